"""A call that fails has changed nothing."""

import errno
import itertools
import os
import resource
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pyarrow as pa
import pytest

import hidx
from hidx import shelve

OLD = {b"count": b"0", b"gone": b""}
ADDED = {b"%d" % n: b"x" * 40 for n in range(300)}
NEW = {b"count": b"1"} | ADDED

pytestmark = pytest.mark.filterwarnings("ignore:the changes are committed")


@contextmanager
def files_left(count):
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    os.close(free := os.dup(0))
    resource.setrlimit(resource.RLIMIT_NOFILE, (free + count, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


@pytest.fixture(params=["bytes", "files"])
def limits(request, disk_full_at):
    """Ever looser limits, which move the failure through each step of a call."""
    if request.param == "files":
        return map(files_left, itertools.count())
    return map(disk_full_at, itertools.count(0, 509))


def fails(limit, call):
    try:
        with limit:
            call()
    except OSError as error:
        assert error.errno in (errno.EFBIG, errno.EMFILE)
        return True
    return False


def apply(index):
    index["count"] = str(int(index["count"]) + 1)
    del index["gone"]
    index.update(ADDED)


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("rivals", [0, 2])
def test_a_transaction_is_applied_once_or_not_at_all(path, disk_full_at, compact, rivals):
    def transact():
        with index.transaction():
            if "gone" in index:
                apply(index)
                if compact:
                    index.compact()

    def race():
        with ThreadPoolExecutor(1 + rivals) as pool:
            for attempt in [pool.submit(transact) for _ in range(1 + rivals)]:
                attempt.result()

    with hidx.Index(path) as index:
        index.update(OLD)
        index.commit()
        size = start = path.stat().st_size
        while fails(disk_full_at(size), race):
            assert index == hidx.Reader(path) == OLD
            size += 509
        assert size > start
        assert index == hidx.Reader(path) == NEW


def test_a_commit_whose_header_cannot_be_written(path, disk_full_at):
    for size in range(0, 16384, 2048):
        with hidx.open(path, "n") as database:
            database.update(OLD)
        index = hidx.Index(path)
        with pytest.raises(OSError), disk_full_at(size), index.transaction():
            apply(index)
        index.close()
        assert hidx.Reader(path) == OLD


@pytest.mark.parametrize("call", ["commit", "compact"])
def test_changes_stay_pending(path, disk_full_at, call):
    with hidx.Index(path) as index:
        index.update(OLD)
        index.commit()
        apply(index)
        size = 0
        while fails(disk_full_at(size), getattr(index, call)):
            assert (index, hidx.Reader(path), os.listdir(path.parent)) == (NEW, OLD, [path.name])
            size += 509
        assert size > 0
        assert hidx.Reader(path) == NEW


@pytest.mark.parametrize("how", ["file", "shards", "columns", "freeze", "n"])
def test_a_replacement_leaves_the_old_index_or_the_new(tmp_path, limits, how):
    def replace(records):
        if how == "freeze":
            source.clear()
            source.update(records)
            source.freeze(path)
        elif how == "n":
            hidx.open(path, "n").close()
        else:
            with hidx.Builder(path, shards=2 if how == "shards" else None) as builder:
                if how == "columns":
                    builder.insert_many(pa.array(records), pa.array(records.values()))
                else:
                    builder.update(records)

    path, new = tmp_path / "out/index", {} if how == "n" else NEW
    path.parent.mkdir()
    source = hidx.Index(tmp_path / "source")
    hidx.Index(path).update(OLD) if how == "n" else replace(OLD)
    failures = 0
    for limit in limits:
        if not fails(limit, lambda: replace(NEW)):
            break
        failures += 1
        # The directory's sync comes after the rename.
        assert hidx.Reader(path) in (OLD, new)
        assert not list(tmp_path.rglob("*tmp"))
    assert failures > 0
    assert (hidx.Reader(path), hidx.verify(path)) == (new, [])


@pytest.mark.parametrize("flag", ["c", "cs"])
@pytest.mark.parametrize("room", [0, 100_000, 1_500_000])
def test_a_dbm_write_that_raises_was_not_made(path, disk_full_at, flag, room):
    written = {}
    with hidx.open(path, flag) as database:
        with pytest.raises(hidx.error), disk_full_at(path.stat().st_size + room):
            for key in (b"%d" % n for n in range(1000)):
                database[key] = written[key] = key * 20_000
        assert database == written
    assert hidx.Reader(path) == written


def outgrow(index):
    index.update((str(n), "") for n in range(len(index), len(index) + 2000))


@pytest.fixture
def stranded(tmp_path):
    """An index that cannot be rebuilt, since its directory has another name now."""
    (tmp_path / "a").mkdir()
    index = hidx.Index(tmp_path / "a/index")
    shutil.move(tmp_path / "a", tmp_path / "b")
    outgrow(index)
    return [index]


def transact(index):
    with index.transaction():
        pass


@pytest.mark.parametrize("commit", [hidx.Index.commit, transact])
def test_failed_rebuilds_warn_once(stranded, tmp_path, commit):
    index = stranded.pop()
    assert index.maintenance_error is None
    with pytest.warns(RuntimeWarning, match="rebuild") as caught:
        for _ in range(3):
            commit(index)
            outgrow(index)
    assert [warning.filename for warning in caught] == [__file__]
    assert isinstance(index.maintenance_error, OSError)
    assert "moved" in str(index.maintenance_error)
    shutil.move(tmp_path / "b", tmp_path / "a")
    index.compact()
    assert index.maintenance_error is None


@pytest.mark.parametrize("close", [hidx.Index.close, id])
def test_a_failed_rebuild_warns_on_closing(stranded, tmp_path, close):
    with pytest.warns(RuntimeWarning, match="rebuild"):
        close(stranded.pop())
    assert len(hidx.Reader(tmp_path / "b/index")) == 2000


def test_a_warning_that_raises_leaves_no_transaction_open(stranded, tmp_path):
    index, block = stranded[0], stranded[0].transaction()
    with warnings.catch_warnings(), pytest.raises(RuntimeWarning):
        warnings.simplefilter("error")
        block.__enter__()
    index["after"] = ""
    index.close()
    assert "after" in hidx.Reader(tmp_path / "b/index")


def test_a_write_to_a_removed_file_raises_and_can_be_saved(path, tmp_path):
    index = hidx.Index(path)
    index["a"] = "1"
    path.unlink()
    for call in (index.commit, index.close, index.transaction().__enter__):
        with pytest.raises(hidx.Error, match="removed"):
            call()
    index.freeze(tmp_path / "saved")
    index.close()
    assert hidx.Reader(tmp_path / "saved") == {b"a": b"1"}
    with pytest.raises(ValueError, match="closed"):
        len(index)


@pytest.mark.parametrize("writeback", [False, True])
def test_a_shelf_whose_file_was_removed_can_be_copied(path, writeback):
    shelf = shelve.open(path, writeback=writeback)
    shelf["a"] = [1]
    path.unlink()
    with pytest.raises(hidx.Error, match="removed"):
        shelf.close()
    assert dict(shelf) == {"a": [1]}
    with suppress(hidx.Error):
        shelf.close()
    with pytest.raises(ValueError, match="closed"):
        shelf["a"] = [2]


def test_removing_a_file_with_nothing_pending_is_not_printed(run):
    assert not run("index = hidx.Index('index'); index.path.unlink()")


def test_a_dropped_commit_is_warned_of(path, tmp_path):
    with hidx.Index(tmp_path / "open", sync=False) as index:
        index.update(a="1", b="2")
        index.commit()
        path.write_bytes(index.path.read_bytes()[:-1])
    with pytest.warns(RuntimeWarning, match=r"dropped.*index\.torn-"):
        assert hidx.Index(path) == {}
