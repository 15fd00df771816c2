import contextlib
import multiprocessing
import pickle

import pytest

import hidx


def test_publishes_only_at_the_end(path):
    with hidx.Builder(path) as builder:
        builder.insert("a", "old")
        assert not path.exists()
    with pytest.raises(TypeError), hidx.Builder(path) as builder:
        builder.update([("a", "new"), ("b", 2)])
    hidx.Builder(path).insert("a", "dropped")
    assert list(path.parent.iterdir()) == [path]
    assert hidx.Reader(path) == {b"a": b"old"}
    with pytest.raises(ValueError, match="closed"):
        builder.finish()


@pytest.mark.parametrize(("policy", "kept"), [("last", b"2"), ("first", b"1")])
def test_duplicates(path, policy, kept):
    with hidx.Builder(path, on_duplicate=policy, seed=1, threads=1, memory=1 << 26) as builder:
        builder.update([("a", "1"), ["a", "2"]])
        report = builder.finish()
    size = path.stat().st_size
    assert report.pop("removed_generations") == []
    assert report == {"keys": 1, "file_bytes": size, "duplicates": 1, "duplicate_keys": [b"a"]}
    assert hidx.Reader(path) == {b"a": kept}


def test_duplicates_refused(path):
    with pytest.raises(ValueError, match="on_duplicate"):
        hidx.Builder(path, on_duplicate="never")
    builder = hidx.Builder(path, on_duplicate="error")
    builder.update([("twice", "1"), ("twice", "2")])
    with pytest.raises(hidx.DuplicateKeyError, match="twice") as raised:
        builder.finish()
    assert pickle.loads(pickle.dumps(raised.value)).key == b"twice"
    assert not path.exists()


def test_replaces_another_file_only_by_force(path):
    path.write_text("precious")
    with pytest.raises(FileExistsError):
        hidx.Builder(path).finish()
    assert path.read_text() == "precious"
    hidx.Builder(path, force=True).finish()
    assert hidx.Reader(path) == {}


def test_a_forked_child_leaves_the_build_alone(path, in_child):
    builder = hidx.Builder(path)
    builder.insert("a", "1")

    def child():
        nonlocal builder
        with pytest.raises(hidx.Error, match="parent process"):
            builder.finish()
        builder = None

    in_child(child)
    assert not path.exists()
    builder.finish()
    assert hidx.Reader(path) == {b"a": b"1"}


def build_shard(path, plan, shard, records):
    builder = hidx.ShardBuilder(path, plan, shard)
    builder.update((k, v) for k, v in records.items() if plan.shard_of(k) == shard)
    return builder.finish()


def test_processes_build_a_shard_each(path, records):
    plan = hidx.ShardPlan(3)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        receipts = pool.starmap(build_shard, [(path, plan, i, records) for i in range(3)])
    for bad in (receipts[1:], [*receipts[1:], "nonsense"]):
        with pytest.raises((ValueError, hidx.CorruptError)):
            plan.publish(path, bad)
    plan.publish(path, receipts)
    assert hidx.Reader(path) == records

    max(path.iterdir(), key=lambda file: file.stat().st_size).unlink()
    with pytest.raises(hidx.CorruptError, match="shard"):
        hidx.Reader(path).get_many(records)


def test_a_straggler_cannot_change_a_published_index(path):
    plan = hidx.ShardPlan(1)
    straggler = hidx.ShardBuilder(path, plan, 0)
    straggler.insert("a", "late")
    plan.publish(path, [build_shard(path, plan, 0, {"a": "published"})])
    with contextlib.suppress(OSError):  # Publishing may have removed its temporary file.
        straggler.finish()
    assert hidx.Reader(path) == {b"a": b"published"}


def test_a_shard_refuses_the_keys_of_another(path):
    plan = hidx.ShardPlan(2, seed=7)
    with pytest.raises(ValueError, match="shard"):
        hidx.ShardBuilder(path, plan, 1 - plan.shard_of("a")).insert("a", "")
    with pytest.raises(ValueError, match="shard"):
        hidx.ShardBuilder(path, plan, 2)
    with pytest.raises(ValueError, match="shard"):
        hidx.ShardPlan(0)
