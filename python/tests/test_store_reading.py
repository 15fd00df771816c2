import os
import pickle
import socket
import traceback

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import s3
import servers
from s3 import Fault
from stored import KEYS, SHARD_GET, build, flipped, get, holds, inside, names, put

import hidx

# With it, an index is two pieces of a download.
PADDING = os.urandom(22_000)


@pytest.mark.parametrize("shards", [None, 3])
@pytest.mark.parametrize("limit", ["1G", "1"])
def test_a_reader_of_a_url_is_like_a_local_one(url, fs, path, records, shards, limit, monkeypatch):
    monkeypatch.setenv("HIDX_CACHE_SIZE", limit)
    options = {"shards": shards, "compress": True, "metadata": {"a": "é"}, "on_duplicate": "all"}
    for builder in (
        hidx.Builder(path, seed=1, **options),
        hidx.Builder(url, seed=1, filesystem=fs, **options),
    ):
        builder.update(records)
        builder.insert("key 1", "second")
        assert builder.finish()["keys"] == len(records)
    local, remote = hidx.Reader(path), hidx.Reader(url, filesystem=fs)
    keys = ["key 1", None, "", "absent", "empty value", *(f"key {n}" for n in range(40))]
    for ask in (
        len,
        list,
        lambda it: (it.stats(), it.metadata, list(it.items()), it.refresh()),
        lambda it: (it[""], it.get("absent", 5), "key 2" in it, "x" in it, it.get_all("key 1")),
        lambda it: (it.get_many(keys), it.get_many(iter(keys)), it.get_many(pd.Series(keys))),
        lambda it: (it.get_many(pa.array(keys)), it.get_many(pa.chunked_array([keys, keys]))),
        lambda it: pl.Series(it.get_many(pl.Series(keys))).to_list(),
        lambda it: (it.get_many([]), it.get_many([None]), it.get_many(pa.array([1, 2]))),
    ):
        assert ask(remote) == ask(local)
    assert remote.path == url and repr(remote) == f"hidx.Reader({url!r})"
    assert hidx.verify(url, filesystem=fs) == []
    with pytest.raises(KeyError):
        remote["absent"]
    with pytest.raises(TypeError):
        remote.get(5)
    records = iter(remote)
    remote.close()
    assert len(list(records)) == len(local.keys())
    with pytest.raises(ValueError, match="closed"):
        remote.get("")


def test_a_shard_is_downloaded_when_a_key_first_needs_it(url, fs, server):
    build(url, fs, metadata={"a": "b"})
    reader = hidx.Reader(url, filesystem=fs)
    assert len(reader) == 400 and reader.metadata and not server.seen(SHARD_GET)
    assert reader[KEYS[0]] and reader.get_many([KEYS[0], None])[0]
    assert len(server.seen(SHARD_GET)) == 1
    assert holds(reader) and holds(hidx.Reader(url, filesystem=fs, preload=True))
    assert len(server.seen(SHARD_GET)) == 4


def test_a_large_file_comes_in_ranges(url, fs, server):
    build(url, fs, PADDING, shards=1)
    server.faults.append(Fault(SHARD_GET, "cut", 2))
    reader = hidx.Reader(url, filesystem=fs)
    assert holds(reader, PADDING) and len(server.seen(SHARD_GET)) == 2 + 2


@pytest.mark.parametrize("effect", ["cut", "flip", 500, 503])
@pytest.mark.parametrize("target", ["shard-", "manifest"])
def test_a_passing_fault_is_not_noticed(url, fs, server, effect, target):
    build(url, fs, shards=1)
    server.faults.append(fault := Fault(f"^GET .*/{target}", effect, 2))
    assert holds(hidx.Reader(url, filesystem=fs)) and fault.times == 0


@pytest.mark.parametrize(
    ("effect", "error"),
    [
        ("cut", ConnectionError),
        (500, ConnectionError),
        (503, ConnectionError),
        (403, PermissionError),
        ("flip", hidx.CorruptError),
    ],
)
def test_a_lasting_fault_is_never_absent(url, fs, server, cache, effect, error):
    build(url, fs)
    reader = hidx.Reader(url, filesystem=fs)
    server.faults.append(Fault(SHARD_GET, effect))
    for ask in (reader.get, reader.__contains__, reader.get_all, lambda _: next(iter(reader))):
        with pytest.raises(error, match="an index/shard-"):
            ask("absent")
    server.requests.clear()
    with pytest.raises(error):
        reader.get_many(KEYS)
    assert len(server.seen(SHARD_GET)) <= 4 * 3 and not list(cache.iterdir())
    server.faults.clear()
    assert holds(reader)


def test_denied_missing_and_unreachable_differ(url, fs, server):
    for missing in (url, "s3://no-such-bucket/index", url.rpartition("/day")[0]):
        with pytest.raises(FileNotFoundError, match="no index") as caught:
            hidx.Reader(missing, filesystem=fs)
        assert caught.value.filename == missing
    server.faults.append(Fault("", 403))
    with pytest.raises(PermissionError, match="denied"):
        hidx.Reader(url, filesystem=fs)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    with pytest.raises(ConnectionError, match="unreachable"):
        hidx.Reader(url, filesystem=s3.filesystem(port))


def test_a_file_can_be_read_by_those_who_may_not_list(url, fs, server):
    build(url, fs, shards=None)
    server.faults.append(Fault("/manifest|list-type", 403))
    assert holds(hidx.Reader(url, filesystem=fs))


def test_damage_in_the_store(url, fs):
    build(url, fs, shards=1)
    assert holds(hidx.Reader(url, filesystem=fs))
    shard = names(url, fs)[-1]
    data = get(url, fs, shard)
    for bad in (flipped(data, 1000), data[:-1], flipped(data, 20), bytes(len(data))):
        put(url, fs, shard, bad)
        with pytest.raises(hidx.CorruptError, match=shard):
            hidx.verify(url, filesystem=fs)
    fs.delete_file(inside(url, shard))
    with pytest.raises(hidx.CorruptError, match="missing") as caught:
        hidx.verify(url, filesystem=fs)
    assert isinstance(caught.value, FileNotFoundError)
    put(url, fs, "manifest", flipped(get(url, fs, "manifest"), 200))
    with pytest.raises(hidx.CorruptError, match="manifest"):
        hidx.Reader(url, filesystem=fs)


def test_what_is_no_frozen_index_is_refused(url, fs, path):
    hidx.Index(path).close()
    put(url, fs, "", path.read_bytes())
    with pytest.raises(ValueError, match="is a live index"):
        hidx.Reader(url, filesystem=fs)
    for data in (b"", b"id,name\n"):
        put(url, fs, "", data)
        with pytest.raises(hidx.FormatError, match=r"an index is an? (empty|text) file"):
            hidx.Reader(url, filesystem=fs)


@pytest.mark.parametrize("shards", [None, 4])
def test_a_reader_keeps_its_version_until_it_refreshes(url, fs, shards):
    build(url, fs, b"old", shards)
    # A single file has no earlier generation in the store.
    reader = hidx.Reader(url, filesystem=fs, preload=not shards)
    build(url, fs, b"new", shards)
    assert holds(reader, b"old")
    assert reader.refresh() and holds(reader, b"new") and not reader.refresh()


def test_a_file_that_is_replaced_during_its_download(url, fs, server, path):
    build(path, None, b"new" + PADDING, None, seed=1)
    build(url, fs, b"old" + PADDING, None, seed=1)
    server.faults += [
        Fault("^GET .*index$", lambda: None, 2),
        Fault("^GET .*index$", lambda: put(url, fs, "", path.read_bytes()), 1),
    ]
    assert holds(hidx.Reader(url, filesystem=fs, preload=True), b"new" + PADDING)
    assert not any(fault.times for fault in server.faults)


class Named(hidx.Reader):
    def __init__(self, name, fs):
        super().__init__(name, filesystem=fs)
        self.name = name


def test_pickling_and_forking(url, fs, in_child):
    build(url, fs)
    reader = Named(url, fs)

    def child():
        copies = []
        real = pickle.loads
        pickle.loads = lambda data: copies.append(real(data)) or copies[-1]
        # It makes a client of its own, as it must not share connections.
        assert holds(reader) and {type(it) for it in copies} == {type(fs)}

    in_child(child)
    copy = pickle.loads(pickle.dumps(reader))
    assert type(copy) is Named and copy.name == url and holds(copy)


def test_credentials_are_not_shown_or_stored(url, fs, server, cache, monkeypatch):
    build(url, fs)
    client = servers.s3fs_client(server.port)
    reader = hidx.Reader(url, filesystem=client)
    assert holds(reader)

    def fail(*_, **__):
        raise OSError("a careless server says " + s3.SECRET + "\x1b[2J")

    monkeypatch.setattr(client, "cat_file", fail)
    with pytest.raises(OSError, match=r"careless server says \.\.\.") as caught:
        reader.refresh()
    assert caught.value.__context__ is None
    text = "".join([repr(reader), *traceback.format_exception(caught.value)])
    assert "dummy" not in text and "\x1b" not in text
    stored = [file.read_bytes() for file in cache.iterdir()]
    assert not any(b"dummy" in data for data in stored + [get(url, fs, n) for n in names(url, fs)])
