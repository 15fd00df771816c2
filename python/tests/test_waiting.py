"""Long calls and waits for a lock: other threads run meanwhile, and Ctrl-C ends them."""

import fcntl
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

import hidx
from hidx import shelve

MANY = pa.array(np.arange(400_000))


@contextmanager
def handling(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


@contextmanager
def when_the_gil_is_free(action):
    # With an endless switch interval, the thread gets past `go` only if a call gives up the GIL.
    go, interval = threading.Event(), sys.getswitchinterval()
    thread = threading.Thread(target=lambda: go.wait() and action())
    sys.setswitchinterval(1000)
    try:
        thread.start()
        go.set()
        yield
    finally:
        sys.setswitchinterval(interval)
        thread.join()


@contextmanager
def interrupted():
    main = threading.get_ident()
    with (
        pytest.raises(KeyboardInterrupt),
        handling(signal.SIGINT, signal.default_int_handler),
        when_the_gil_is_free(lambda: signal.pthread_kill(main, signal.SIGINT)),
    ):
        yield


@contextmanager
def sigint_on_writes(directory, handler, every=False):
    """Has the kernel send the signal from within the write, so that no timing is involved."""
    watch = os.open(directory, os.O_RDONLY)
    with handling(signal.SIGINT, handler):
        try:
            fcntl.fcntl(watch, fcntl.F_SETSIG, signal.SIGINT)
            fcntl.fcntl(watch, fcntl.F_NOTIFY, fcntl.DN_MODIFY | every * fcntl.DN_MULTISHOT)
            yield
        finally:
            os.close(watch)


def build(path, value, **options):
    builder = hidx.Builder(path, seed=1, **options)
    builder.update((str(n), value) for n in range(100))
    return builder


@pytest.mark.parametrize("shards", [None, 3])
def test_ctrl_c_leaves_the_old_index(path, shards):
    build(path, "old", shards=shards).finish()
    files, builder = set(path.parent.rglob("*")), build(path, "new", shards=shards)
    with (
        pytest.raises(KeyboardInterrupt),
        sigint_on_writes(path if shards else path.parent, signal.default_int_handler),
    ):
        builder.finish()
    assert (hidx.Reader(path)["0"], set(path.parent.rglob("*"))) == (b"old", files)


def test_ctrl_c_at_the_very_last_write(path):
    def handler(*_):
        if [file.read_bytes() for file in path.parent.glob(".*")] == [complete]:
            raise KeyboardInterrupt

    build(path, "new").finish()
    complete = path.read_bytes()
    build(path, "old").finish()
    builder = build(path, "new")
    with pytest.raises(KeyboardInterrupt), sigint_on_writes(path.parent, handler, every=True):
        builder.finish()
    assert hidx.Reader(path)["0"] == b"old"


@pytest.mark.parametrize("call", ["compact", "freeze"])
def test_ctrl_c_while_an_index_is_copied(path, call):
    def copy():
        index.compact() if call == "compact" else index.freeze(path.with_name("frozen"))

    with hidx.Index(path) as index:
        index["a"] = "1"
        index.commit()
        before = path.stat().st_ino, [path.name]
        with (
            pytest.raises(KeyboardInterrupt),
            sigint_on_writes(path.parent, signal.default_int_handler),
        ):
            copy()
        assert (path.stat().st_ino, os.listdir(path.parent)) == before
        # A handler that does not raise may use the index, and does not end the call.
        with sigint_on_writes(path.parent, lambda *_: index.update(handled="")):
            copy()
        assert (path.stat().st_ino, os.listdir(path.parent)) != before
        assert set(index) == {b"a", b"handled"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("call", ["commit", "close"])
def test_ctrl_c_does_not_cut_a_commit_short(path, call):
    records = {b"%d" % n: b"" for n in range(20_000)}  # Enough for a rebuild.
    with hidx.Index(path) as index:
        index.update(records)
        with (
            pytest.raises(KeyboardInterrupt) as raised,
            sigint_on_writes(path.parent, signal.default_int_handler),
        ):
            getattr(index, call)()
        assert (hidx.Reader(path), raised.value.__context__) == (records, None)
    assert os.listdir(path.parent) == [path.name]


def test_ctrl_c_ends_insert_many(path):
    builder = hidx.Builder(path)
    column = pa.chunked_array([MANY.cast(pa.string())] * 10)
    # Exported ahead, since pyarrow gives up the GIL for that.
    streams = [column.__arrow_c_stream__() for _ in range(2)]
    column = SimpleNamespace(__arrow_c_stream__=streams.pop)
    with interrupted():
        builder.insert_many(column, column)
    report = builder.finish()
    assert report["keys"] + report["duplicates"] < 10 * len(MANY)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "index"
    with hidx.Builder(path) as builder:
        builder.insert_many(MANY, MANY)
    return path


@pytest.mark.parametrize("kind", [hidx.Reader, hidx.Index])
def test_ctrl_c_ends_a_long_get_many(path, kind):
    # Were the call to go on to its last key, it would meet the damage.
    hidx.Index(path).update(a="", damaged="acute")
    path.write_bytes(path.read_bytes().replace(b"acute", b"grave"))
    keys, index = ["a"] * 1_000_000 + ["damaged"], kind(path)

    def errors():
        seen = []
        with interrupted():
            try:
                index.get_many(keys)
            except BaseException as error:
                seen += [type(error)]
                raise
        return seen

    # On a busy machine, the signal may come too late.
    assert any(errors() == [KeyboardInterrupt] for _ in range(20))


def test_refresh_lets_other_threads_use_the_reader_while_it_preloads(path, large):
    def seen_meanwhile():
        build(path, "old").finish()
        reader, seen = hidx.Reader(path, preload=True), []
        os.link(large, path.with_name("new"))
        os.replace(path.with_name("new"), path)
        with when_the_gil_is_free(lambda: seen.append(reader["0"])):
            assert reader.refresh()
        assert reader["0"] == b"0"
        return seen

    # On a busy machine, the other thread may come too late.
    assert any(seen_meanwhile() == [b"old"] for _ in range(1000))


OPENERS = [lambda path: hidx.Index(path, wait=True), lambda path: hidx.open(path, "w", wait=True)]


@pytest.mark.parametrize("opener", OPENERS)
def test_waits_for_the_writer(path, opener):
    with ThreadPoolExecutor(1) as pool, hidx.Index(path) as first:
        second = pool.submit(opener, path)
        assert not wait([second], 0.1).done
        first["a"] = "1"
        first.compact()
    with second.result() as index:
        assert index["a"] == b"1"


@pytest.mark.parametrize("opener", OPENERS)
def test_ctrl_c_ends_the_wait_for_a_writer(path, opener, in_child):
    def child():
        with hidx.Index(path), interrupted():
            opener(path)

    in_child(child)


def test_a_thread_does_not_wait_for_its_own_handle(path):
    with shelve.open(path, wait=True), pytest.raises(hidx.error, match="this same thread"):
        shelve.open(path, wait=True)


def test_a_wait_for_another_process_has_the_limit_that_it_is_given(path, tmp_path):
    hidx.Index(path).close()
    hidx.Builder(frozen := tmp_path / "frozen").finish()
    openers = {
        path: [hidx.Index, shelve.open, lambda path, **more: hidx.open(path, "w", **more)],
        frozen: [hidx.Updater],
    }
    for target, calls in openers.items():
        with target.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            for call in calls:
                with pytest.raises(TimeoutError, match="another process"):
                    call(target, wait=True, timeout=0.01)


def test_an_alarm_ends_the_wait_for_a_writer(run):
    run("""
        import signal, sys
        signal.signal(signal.SIGALRM, lambda *_: sys.exit(0))
        first = hidx.Index("index")
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        hidx.Index("index", wait=True)
        sys.exit(1)
    """)


def test_ctrl_c_ends_the_wait_for_a_transaction(path, in_child):
    def child():
        index = hidx.Index(path)
        block = index.transaction()
        with ThreadPoolExecutor(1) as pool:
            pool.submit(block.__enter__).result()
            for call in (lambda: index.update(a=""), index.transaction().__enter__):
                with interrupted():
                    call()
            block.__exit__(None, None, None)
            pool.submit(index.transaction()(len), index).result()
        assert index == {}

    in_child(child)


def test_a_lock_on_a_frozen_target(path, in_child):
    def child():
        with interrupted():
            hidx.Builder(path)
        with pytest.raises(hidx.LockedError):
            hidx.Builder(path)

    build(path, "old").finish()
    with path.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        in_child(child)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_fork_while_another_thread_publishes(tmp_path, in_child):
    def publish():
        while not done.is_set():
            hidx.Builder(tmp_path / "parent", threads=1).finish()

    done = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        publisher = pool.submit(publish)
        try:
            for _ in range(100):
                in_child(lambda: hidx.Builder(tmp_path / "child", threads=1).finish())
        finally:
            done.set()
    publisher.result()
