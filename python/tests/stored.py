"""What the tests of stores share."""

import pyarrow.fs

import hidx

KEYS = [b"key %d" % n for n in range(400)]
SHARD_GET = r"^GET .*/shard-"


def build(url, fs, value=b"v", shards=4, **options):
    with hidx.Builder(url, shards=shards, filesystem=fs, threads=1, **options) as builder:
        builder.update((key, key + value) for key in KEYS)


def holds(reader, value=b"v"):
    return reader.get_many(KEYS) == [key + value for key in KEYS]


def inside(url, name=""):
    return url.partition("://")[2] + f"/{name}" * bool(name)


def names(url, fs):
    selector = pyarrow.fs.FileSelector(inside(url), allow_not_found=True)
    return sorted(info.base_name for info in fs.get_file_info(selector))


def get(url, fs, name=""):
    with fs.open_input_file(inside(url, name)) as file:
        return file.read()


def put(url, fs, name, data):
    with fs.open_output_stream(inside(url, name)) as file:
        file.write(data)


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
