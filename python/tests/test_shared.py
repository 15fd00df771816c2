"""`SharedIndex`, in one process and in several."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import MutableMapping
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest

import hidx


@pytest.fixture
def store(path):
    with hidx.SharedIndex(path) as store:
        yield store


def count(store, times=1):
    for _ in range(times):
        with store.transaction() as all:
            all["visits"] = str(int(all.get("visits", b"0")) + 1)


def test_it_is_a_mapping_whose_writes_another_handle_sees_at_once(store, path, records):
    other = hidx.SharedIndex(path)
    assert isinstance(store, MutableMapping) and not store and store.path == path
    store.update(records)
    assert other == records and len(other) == other.stats()["keys"] == len(records)
    assert sorted(other.values()) == sorted(records.values()) and set(other) == set(records)
    assert other.get_many(["é", "absent"]) == [b"acute", None]
    assert other.get_many(pa.array(["é", None])).to_pylist() == [b"acute", None]
    assert store.pop("é") == b"acute" and other.pop("é", 5) == 5 and "é" not in other
    assert store.setdefault("new", "1") == other.setdefault("new", "2") == b"1"
    del other["new"]
    for call in (store.__getitem__, store.__delitem__, store.pop):
        with pytest.raises(KeyError):
            call("new")
    popped = dict([(store, other)[n % 2].popitem() for n in range(50)])
    assert len(popped) == 50 and not any(key in store for key in popped)
    for key in store:
        other.pop(key)
    assert len(store) == 0
    other["last"] = ""
    store.clear()
    with pytest.raises(KeyError):
        other.popitem()


def test_a_failure_changes_nothing_and_gives_up_the_turn(store, path):
    with pytest.raises(TypeError):
        store.update([("a", "1"), ("b", 2)])
    with pytest.raises(ValueError):
        store[bytes(2 << 20)] = ""
    with pytest.raises(ZeroDivisionError), store.transaction() as all:
        all["a"] = store["b"] = "1"
        assert store["a"] == all["b"] and dict(store.items()) == dict(store.snapshot()) == dict(all)
        all["c"] = str(1 / 0)
    with pytest.raises(hidx.Error, match="not open"):
        all["late"] = ""
    with hidx.Index(path) as index:
        assert len(index) == len(store) == 0


def test_others_read_the_last_commit_and_wait_to_write(store, path):
    store["a"] = "old"
    other, snapshot = hidx.SharedIndex(path, timeout=0.05), store.snapshot()
    with store.transaction() as all, ThreadPoolExecutor() as pool:
        pool.submit(all.__setitem__, "a", "new").result()
        assert other["a"] == pool.submit(store.get, "a").result() == b"old"
        with pytest.raises(hidx.WaitError):
            other["b"] = ""
        with pytest.raises(hidx.Error, match="would wait"):
            store.compact()
    assert other["a"] == b"new" and snapshot["a"] == b"old"
    assert snapshot.refresh() and snapshot["a"] == b"new"


def test_an_index_holds_the_turn_while_it_is_open(path):
    with hidx.Index(path) as index:
        store = hidx.SharedIndex(path, timeout=0.05)
        index["a"] = "1"
        index.commit()
        assert store["a"] == b"1"
        with pytest.raises(hidx.WaitError):
            store["b"] = "2"
    store["b"] = "2"


def test_ctrl_c_ends_a_wait_for_another_process(path):
    store = hidx.SharedIndex(path, timeout=1e9)
    if (pid := os.fork()) == 0:
        with store.transaction():
            os.kill(os.getpid(), signal.SIGSTOP)
        os._exit(0)
    os.waitpid(pid, os.WUNTRACED)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
            store["a"] = "never"
    finally:
        signal.signal(signal.SIGINT, before)
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
    store["b"] = ""
    assert list(store) == [b"b"]


def test_threads_count_exactly(store, path):
    stores = [store, hidx.SharedIndex(path)] * 3
    with ThreadPoolExecutor(7) as pool:
        single = pool.submit(lambda: [store.setdefault(str(n), "") for n in range(100)])
        list(pool.map(count, stores, [50] * 6))
        single.result()
    assert store["visits"] == b"300" and len(store) == 101


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_workers_count_exactly(store, method):
    with multiprocessing.get_context(method).Pool(3) as pool:
        pool.starmap(count, [(store, 25)] * 8)
    assert store["visits"] == b"200"


def test_a_child_writes_and_closes_without_harm_to_its_parent(store, in_child):
    def child():
        count(store)
        in_child(lambda: count(store))
        store.compact()
        store.close()

    count(store)
    in_child(child)
    count(store)
    assert store["visits"] == b"4"


def test_a_child_inherits_no_turn(path, in_child):
    store = hidx.SharedIndex(path, timeout=0.05)

    def child():
        assert "pending" not in store
        with pytest.raises(hidx.WaitError):
            store["child"] = ""
        with pytest.raises(hidx.Error, match="parent"):
            all["child"] = ""

    with store.transaction() as all:
        all["pending"] = ""
        in_child(child)
    assert list(store) == [b"pending"]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_may_come_while_other_threads_write(store, in_child):
    stop, counts = threading.Event(), []

    def work():
        while not stop.is_set():
            count(store)
            counts.append(store.setdefault("single", ""))
            time.sleep(0)

    with ThreadPoolExecutor() as pool:
        working = [pool.submit(work) for _ in range(2)]
        try:
            for _ in range(30):
                in_child(lambda: count(store))
        finally:
            stop.set()
    assert not any(it.exception() for it in working)
    assert int(store["visits"]) == len(counts) + 30


class Named(hidx.SharedIndex):
    def __init__(self, directory, name):
        super().__init__(directory / name, sync=False, timeout=0.05)
        self.name = name


def test_a_pickle_has_the_path_the_terms_and_the_attributes(tmp_path):
    store = Named(tmp_path, "app")
    pickled = pickle.dumps(store)
    store["later"] = ""
    copy = pickle.loads(pickled)
    assert type(copy) is Named and copy.name == "app" and "later" in copy
    with store.transaction(), pytest.raises(hidx.WaitError, match="50ms"):
        copy["a"] = ""
    store.close()
    store.path.unlink()
    with pytest.raises(FileNotFoundError):
        pickle.loads(pickled)


def test_a_closed_one_and_a_wrong_file_are_refused(store, tmp_path):
    store.close()
    store.close()
    for call in (len, list, count, lambda it: it.get("a"), lambda it: it.__setitem__("a", "")):
        with pytest.raises(ValueError, match="closed"):
            call(store)
    hidx.Builder(tmp_path / "frozen").finish()
    (tmp_path / "text").write_text("some notes")
    errors = {"frozen": hidx.FrozenError, "text": hidx.FormatError, "absent": FileNotFoundError}
    for name, error in errors.items():
        with pytest.raises(error):
            hidx.SharedIndex(tmp_path / name, create=False)


def test_one_that_is_left_open_ends_quietly(run, path):
    program = """
        store = hidx.SharedIndex("index", sync=False)
        store["kept"] = ""
        all = store.transaction().__enter__()
        all["lost"] = ""
    """
    assert run(program) == ""
    assert list(hidx.Reader(path)) == [b"kept"]


def test_closing_and_a_transaction_that_waits_for_its_turn_both_end(path):
    store, other = hidx.SharedIndex(path, timeout=20), hidx.SharedIndex(path)
    with ThreadPoolExecutor() as pool:
        with other.transaction():
            counting = pool.submit(count, store)
            time.sleep(0.2)
            closing = pool.submit(store.close)
            time.sleep(0.2)
        closing.result()
    assert counting.exception() is None or "closed" in str(counting.exception())
    count(other)


def test_every_read_fails_once_the_file_is_no_live_index(store, path):
    store["a"] = ""
    hidx.Builder(path.with_name("frozen")).finish()
    path.with_name("frozen").replace(path)
    time.sleep(0.2)
    calls = [lambda it: it.get("a"), lambda it: it.get_many(["a"]), lambda it: it.stats()]
    for call in (len, iter, *calls):
        with pytest.raises(hidx.FrozenError):
            list(call(store))
    with pytest.raises(hidx.FrozenError):
        store.close()


def test_a_write_that_a_generator_takes_with_it_is_reported(store):
    def steps():
        with store.transaction():
            yield

    running = steps()
    next(running)
    store["joined"] = ""
    with pytest.warns(Warning, match="rolled back"):
        running.close()
    assert not store
