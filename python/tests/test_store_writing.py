import gc
import os
import signal
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import fsspec
import pyarrow as pa
import pytest
import s3
from pyarrow.fs import AwsStandardS3RetryStrategy, FSSpecHandler, PyFileSystem, SubTreeFileSystem
from s3 import Fault
from stored import KEYS, SHARD_GET, build, get, holds, inside, names, put

import hidx


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Every test must leave the local disk as it found it."""
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.delenv("SPARK_LOCAL_DIRS", raising=False)
    yield scratch
    gc.collect()
    assert not list(scratch.iterdir())


def shards_of(url, fs, plan, value, **options):
    receipts = []
    for shard in range(plan.shards):
        builder = hidx.ShardBuilder(url, plan, shard, filesystem=fs, **options)
        builder.update((key, key + value) for key in KEYS if plan.shard_of(key) == shard)
        receipts.append(builder.finish())
    return receipts


def test_the_manifest_comes_last_and_the_directory_is_a_local_one(url, fs, server, path):
    build(url, fs)
    writes = server.seen("^(PUT|POST) .*/(shard-|manifest)")
    assert len(writes) > 4
    assert [it.rpartition("/")[2] for it in writes[-2:]] == ["manifest", "manifest-000001"]
    path.mkdir()
    for name in names(url, fs):
        (path / name).write_bytes(get(url, fs, name))
    assert hidx.verify(path) == [] and holds(hidx.Reader(path))
    assert len(names(url, fs)) == 2 + 4


def test_shards_built_apart(url, fs, server):
    plan = hidx.ShardPlan(3)
    receipts = shards_of(url, fs, plan, b"v", metadata={"a b": "é\n"})
    assert all(receipt.isascii() and receipt.isprintable() for receipt in receipts)
    other = shards_of(url, fs, plan, b"v", metadata={"a b": "è\n"})
    for bad, reason in ((receipts[1:], "no receipt"), (receipts[:2] + other[2:], "metadata")):
        with pytest.raises(ValueError, match=reason):
            plan.publish(url, bad, filesystem=fs)
    plan.publish(url, (receipt + "\n" for receipt in receipts), filesystem=fs)
    assert len(server.seen(SHARD_GET)) == 1  # For the metadata.
    reader = hidx.Reader(url, filesystem=fs)
    assert holds(reader) and reader.metadata == {"a b": "é\n"}


def test_freezing_to_a_url(url, fs, path):
    with hidx.Index(path) as index:
        index["a"] = "1"
        assert index.freeze(url, filesystem=fs)["keys"] == 1
    assert hidx.Reader(url, filesystem=fs) == {b"a": b"1"}
    assert names(url.rpartition("/")[0], fs) == ["an index"]


def test_generations_and_going_back(url, fs):
    readers = []
    for value in (b"a", b"b", b"c"):
        build(url, fs, value, shards=2, keep=1, keep_for=0)
        readers.append(hidx.Reader(url, filesystem=fs))
    assert names(url, fs)[:2] == ["manifest", "manifest-000002"] and len(names(url, fs)) == 7
    with pytest.raises(hidx.CorruptError, match="keep_for="):
        holds(readers[0], b"a")
    assert holds(readers[1], b"b")
    assert holds(hidx.Reader(f"{url}/manifest-000002", filesystem=fs), b"b")
    build(url, fs, b"d", shards=2, keep=2)
    assert len(names(url, fs)) == 10
    fs.move(inside(url, "manifest-000003"), inside(url, "manifest"))
    assert holds(hidx.Reader(url, filesystem=fs), b"c")


def test_keep_on_local_paths(path):
    for value in (b"a", b"b"):
        build(path, None, value, keep=0, keep_for=0)
    assert len(os.listdir(path)) == 6
    reader, plan = hidx.Reader(path), hidx.ShardPlan(4)
    build(path, None, b"c", keep=1)
    plan.publish(path, shards_of(path, None, plan, b"d"), keep=2)
    assert holds(reader, b"b") and len(os.listdir(path)) == 16
    for bad in ({"keep": -1, "shards": 2}, {"keep": "1", "shards": 2}, {"keep": 1}):
        with pytest.raises(ValueError, match="keep"):
            hidx.Builder(path, **bad)


@pytest.mark.parametrize("shards", [None, 2])
@pytest.mark.parametrize("effect", [403, 500])
def test_a_failure_at_any_request_leaves_a_whole_index(url, fs, server, shards, effect):
    build(url, fs, b"0", shards)
    served, failures = b"0", 0
    for step in range(1, 100):
        value, fault = b"%d" % step, Fault("^(PUT|POST)", effect)
        server.faults[:] = [Fault("^(PUT|POST)", lambda: None, step - 1), fault]
        try:
            build(url, fs, value, shards)
            served = value
        except (PermissionError, ConnectionError):
            failures += 1
        server.faults.clear()
        assert holds(hidx.Reader(url, filesystem=fs), served)
        if served == value:
            break
    assert served == value and failures >= 7


def test_uploads_are_retried_and_take_several_parts(url, fs, server):
    value = os.urandom(41 << 20)
    server.faults.append(fault := Fault("partNumber=2", 500, 2))
    with hidx.Builder(url, shards=1, filesystem=fs) as builder:
        builder.insert("key", value)
    assert fault.times == 0 and hidx.Reader(url, filesystem=fs)["key"] == value


@pytest.mark.parametrize("shards", [None, 1])
def test_an_upload_that_breaks_off_publishes_no_part_of_a_file(tmp_path, shards):
    class Breaking(FSSpecHandler):
        def open_output_stream(self, path, metadata):
            with super().open_output_stream(path, metadata) as out:
                out.write(b"the first bytes")
            raise PermissionError("no more")

    def through(handler):
        local = PyFileSystem(handler(fsspec.filesystem("file")))
        return SubTreeFileSystem(str(tmp_path), local)

    build("index", through(FSSpecHandler), shards=shards, seed=1)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(PermissionError, match="no more"):
        build("index", through(Breaking), shards=shards, seed=1)
    assert hidx.verify(tmp_path / "index") == [] and sorted(tmp_path.rglob("*")) == before


def test_a_killed_publisher_leaves_the_old_index(url, fs, server, tmp_path):
    build(url, fs, b"old")
    program = f"import s3, stored; stored.build({url!r}, s3.filesystem({server.port}), b'new')"
    paths = os.pathsep.join(sys.path)
    environment = os.environ | {"PYTHONPATH": paths, "TMPDIR": str(tmp_path)}
    server.faults.append(Fault("^POST .*/shard-00003.*uploadId", lambda: child.kill(), 1))
    child = subprocess.Popen([sys.executable, "-c", program], env=environment)
    assert child.wait(60) == -signal.SIGKILL
    assert holds(hidx.Reader(url, filesystem=fs), b"old")
    build(url, fs, b"newer")
    assert holds(hidx.Reader(url, filesystem=fs), b"newer")


def test_racing_publishers_do_not_remove_each_other_s_shards(url, fs, server):
    build(url, fs, b"old")
    plan = hidx.ShardPlan(2)
    receipts = shards_of(url, fs, plan, b"slow")
    # The rival publishes twice between the last look at the shards and the switch.
    rival = Fault("^PUT .*/manifest$", lambda: [build(url, fs, b"quick", keep=0) for _ in "12"], 1)
    server.faults.append(rival)
    plan.publish(url, receipts, keep=0, filesystem=fs)
    assert rival.times == 0 and holds(hidx.Reader(url, filesystem=fs), b"slow")


def test_a_listing_of_several_pages(url, fs, server):
    from moto.core import DEFAULT_ACCOUNT_ID
    from moto.s3.models import s3_backends

    build(url, fs, b"old")
    bucket, _, prefix = inside(url).partition("/")
    for n in range(1000):  # These come between the manifest and the shards.
        s3_backends[DEFAULT_ACCOUNT_ID]["aws"].put_object(bucket, f"{prefix}/notes{n}", b"")
    build(url, fs, keep=0, keep_for=0)
    assert server.seen("continuation-token") and len(names(url, fs)) == 1006


def test_nothing_else_is_replaced(url, fs, path):
    hidx.Index(path).close()
    for name, data in {"text": b"id\n", "live": path.read_bytes(), "dir/manifest": b"?"}.items():
        put(url, fs, name, data)
    build(f"{url}/frozen", fs, shards=None)
    build(f"{url}/sharded", fs)
    refused = [(name, None) for name in ("", "text", "live", "dir", "sharded", "sharded/manifest")]
    for name, shards in refused + [(name, 2) for name in ("", "text", "dir", "frozen")]:
        with pytest.raises(FileExistsError):
            hidx.Builder(f"{url}/{name}", shards=shards, filesystem=fs)
    late = hidx.Builder(f"{url}/late", filesystem=fs)
    put(url, fs, "late", b"came during the build")
    with pytest.raises(FileExistsError):
        late.finish()
    build(f"{url}/text", fs, shards=None, force=True)
    build(url, fs, force=True)
    assert holds(hidx.Reader(f"{url}/text", filesystem=fs)) and get(url, fs, "live")


def test_a_bad_place_fails_before_the_build(url, fs, server):
    with pytest.raises(FileNotFoundError, match="bucket"):
        hidx.Builder("s3://no-such-bucket/index", shards=2, filesystem=fs)
    server.faults.append(Fault("^POST", 403))
    with pytest.raises(PermissionError):
        hidx.Builder(url, filesystem=fs)


def test_builds_that_are_given_up(url, fs, scratch, in_child):
    failed = hidx.Builder(url, on_duplicate="error", filesystem=fs)
    with pytest.raises(hidx.DuplicateKeyError), failed:
        failed.insert_many(pa.array([1, 1]), pa.array([1, 2]))
    discarded = hidx.Builder(url, shards=2, filesystem=fs)
    discarded.discard()
    hidx.Builder(url, filesystem=fs)
    assert not list(scratch.iterdir()) and not names(url, fs)
    builder = hidx.Builder(url, filesystem=fs)
    in_child(builder.discard)
    assert builder.finish()["keys"] == 0


def test_a_file_too_large_for_s3_to_copy(url, fs, monkeypatch):
    class Huge:
        def __init__(self, path):
            self.read_buffer = lambda: range(5 * 10**9 + 1)

    monkeypatch.setattr(pa, "memory_map", Huge)
    with pytest.raises(ValueError, match="shards="):
        build(url, fs, shards=None)
    assert not fs.get_file_info(inside(url)).is_file


def test_the_manual_s_example(url, fs, examples, server, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.port}")
    exec(examples("stores.md")[0].replace("s3://shop/colours", url), {})
    assert "manifest" in names(url, fs)


def test_a_shard_is_not_put_among_foreign_files(url, fs):
    put(url, fs, "part-0.parquet", b"PAR1")
    with pytest.raises(FileExistsError):
        hidx.ShardBuilder(url, hidx.ShardPlan(2), 0, filesystem=fs)


def test_a_rival_that_goes_back_to_a_retired_generation(url, fs, server):
    build(url, fs, b"old")
    old = get(url, fs, "manifest")
    # Its manifest lands just after ours.
    back = Fault("list-type", lambda: put(url, fs, "manifest", old), 1)
    server.faults.append(Fault("^PUT .*/manifest$", lambda: server.faults.append(back), 1))
    build(url, fs, b"new", keep=0)
    assert holds(hidx.Reader(url, filesystem=fs), b"old")


def test_a_shard_that_a_rival_removes_at_the_last_moment(url, fs, server):
    plan = hidx.ShardPlan(2)
    receipts = shards_of(url, fs, plan, b"v")
    victim = inside(url, names(url, fs)[0])
    server.faults.append(Fault("^PUT .*/manifest$", lambda: fs.delete_file(victim), 1))
    with pytest.raises(FileNotFoundError, match="rival publisher"):
        plan.publish(url, receipts, filesystem=fs)


def test_a_failed_rename_never_costs_the_only_copy(tmp_path):
    class LikeHdfs(type(fsspec.filesystem("file"))):
        def mv(self, old, new):
            Path(new).unlink(missing_ok=True)
            raise OSError("HDFS rename failed")

    build(tmp_path / "index", None, b"old", shards=None)
    with pytest.raises(OSError, match="the new file is at") as caught:
        build(tmp_path / "index", LikeHdfs(), b"new", shards=None)
    (left,) = (it for it in tmp_path.iterdir() if str(it) in str(caught.value))
    assert holds(hidx.Reader(left), b"new")


def test_a_slow_copy_is_looked_up_and_not_reported(url, fs, server):
    hasty = s3.filesystem(
        server.port, request_timeout=1, retry_strategy=AwsStandardS3RetryStrategy(1)
    )
    server.faults.append(Fault("^PUT .*/an index$", "late"))
    build(url, hasty, shards=None)
    assert len(server.seen("^PUT .*/an index$")) == 1 and holds(hidx.Reader(url, filesystem=fs))


def test_a_freeze_frees_the_index_for_its_upload_and_heeds_ctrl_c(url, fs, server, path, request):
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with hidx.Index(path, timeout=5) as index:
        index["a"] = "1"
        server.faults.append(Fault("^HEAD ", lambda: index.update(before=""), 1))
        server.faults.append(Fault("^PUT .*/an index$", lambda: index.update(after=""), 1))
        assert index.freeze(url, filesystem=fs)["keys"] == 2 and len(index) == 3
        for method in ("^HEAD ", "^PUT "):
            server.faults.append(Fault(method, lambda: os.kill(os.getpid(), signal.SIGINT), 1))
            with pytest.raises(KeyboardInterrupt):
                index.freeze(url, filesystem=fs)
