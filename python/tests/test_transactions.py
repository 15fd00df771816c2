import asyncio
import queue
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextlib import suppress
from multiprocessing.pool import ThreadPool

import pytest

import hidx
from hidx._mappings import waits


@pytest.fixture
def index(path):
    with hidx.Index(path, sync=False) as index:
        yield index


def keys(index):
    """Those of the file, which must be those of the handle."""
    assert hidx.Reader(index.path) == index
    return b"".join(sorted(index)).decode()


def test_commits_or_rolls_back(index):
    index["a"] = ""
    with pytest.raises(KeyboardInterrupt), index.transaction():
        index["b"] = ""
        raise KeyboardInterrupt
    with index.transaction() as same:
        same["c"] = ""
    assert keys(index) == "ac"


def test_decorates_a_function(index):
    @index.transaction()
    def add(key, value):
        index[key] = "first"
        index[key] = value

    add("a", value="")
    with pytest.raises(TypeError):
        add("b", None)
    assert keys(index) == "a"


def inner(index):
    with index.transaction():
        index["b"] = ""


@pytest.mark.parametrize("step", [inner, hidx.Index.commit, hidx.Index.sync, hidx.Index.compact])
def test_what_would_commit_within_it_joins_it(index, step):
    with pytest.raises(ZeroDivisionError), index.transaction():
        index["a"] = ""
        step(index)
        raise ZeroDivisionError
    assert keys(index) == ""
    with index.transaction():
        index.update([("a", "garbage"), ("a", "")])
        step(index)
        assert hidx.Reader(index.path) == {}
    assert keys(index) == ("ab" if step is inner else "a")
    assert (index.stats()["garbage_bytes"] == 0) == (step is hidx.Index.compact)


def inner_failure(index):
    with suppress(KeyError), index.transaction():
        del index["absent"]


def inner_rollback(index):
    with index.transaction():
        index.rollback()


def commit_and_rollback(index):
    index.commit()
    index.rollback()


@pytest.mark.parametrize("step", [inner_failure, inner_rollback, commit_and_rollback])
def test_cannot_commit_once_a_part_has_failed(index, step):
    with pytest.raises(hidx.Error, match="rolled back"), index.transaction():
        index["a"] = ""
        step(index)
        index["c"] = ""
    assert keys(index) == ""
    inner(index)
    assert keys(index) == "b"


def test_may_start_over(index):
    with index.transaction():
        index["a"] = ""
        index.rollback()
        index["b"] = ""
    assert keys(index) == "b"


def test_closing_within_it_keeps_nothing(index):
    with pytest.raises(ValueError, match="closed"), index.transaction():
        index["a"] = ""
        index.close()
    assert hidx.Reader(index.path) == {}


def test_one_that_is_dropped_is_rolled_back(index):
    block = index.transaction()
    block.__enter__()["a"] = ""
    del block
    index["b"] = ""
    index.commit()
    assert keys(index) == "b"


def test_coroutines_that_overlap_are_told(index):
    async def add(key):
        with index.transaction():
            index[key] = ""
            await asyncio.sleep(0)

    async def both():
        return await asyncio.gather(add("a"), add("b"), return_exceptions=True)

    assert [type(outcome) for outcome in asyncio.run(both())] == [hidx.Error] * 2
    assert keys(index) == ""


CALLS = {
    "set": (lambda index: index.update(b=""), "bx"),
    "del": (lambda index: index.__delitem__("x"), ""),
    "pop": (lambda index: index.pop("x"), ""),
    "popitem": (lambda index: index.popitem(), ""),
    "setdefault": (lambda index: index.setdefault("a"), "ax"),
    "clear": (lambda index: index.clear(), ""),
    "transaction": (inner, "bx"),
    "freeze": (lambda index: index.freeze(f"{index.path}.frozen"), "x"),
    **{
        name: (getattr(hidx.Index, name), "x")
        for name in ("commit", "rollback", "compact", "close")
    },
}


@pytest.mark.parametrize("name", CALLS)
def test_other_threads_wait(index, name):
    call, left = CALLS[name]
    index["x"] = ""
    with ThreadPoolExecutor(2) as pool:
        with suppress(ZeroDivisionError), index.transaction():
            index["a"] = ""
            other = pool.submit(call, index)
            assert pool.submit(index.get, "x").result() == b""
            assert not wait([other], 0.1).done
            raise ZeroDivisionError
        other.result()
    index.close()
    assert b"".join(sorted(hidx.Reader(index.path))).decode() == left


def with_threads(_, write, items):
    threads = [threading.Thread(target=write, args=[it]) for it in items]
    [it.start() for it in threads]
    [it.join() for it in threads]


def with_a_pool_of_its_own(_, write, items):
    with ThreadPoolExecutor(3) as pool:
        [pool.submit(write, it) for it in items]


def with_multiprocessing(_, write, items):
    with ThreadPool(3) as pool:
        pool.map(write, items)


def with_a_pool_that_is_joined(_, write, items):
    pool = ThreadPool(3)
    [pool.apply_async(write, [it]) for it in items]
    pool.close()
    pool.join()


def with_a_queue(_, write, items):
    def work():
        while (item := jobs.get()) is not None:
            write(item)
            jobs.task_done()

    jobs = queue.Queue()
    [threading.Thread(target=work, daemon=True).start() for _ in range(3)]
    [jobs.put(it) for it in items]
    jobs.join()
    [jobs.put(None) for _ in range(3)]


def with_asyncio(_, write, items):
    async def everything():
        await asyncio.gather(*(asyncio.to_thread(write, it) for it in items))

    asyncio.run(everything())


def with_threads_that_end_last_first(pool, write, items):
    def in_turn(n):
        if n + 1 < len(items):
            done[n + 1].wait()
        write(items[n])
        done[n].set()

    done = [threading.Event() for _ in items]
    with_threads(pool, in_turn, range(len(items)))


def with_the_last_future_first(pool, write, items):
    futures = {it: pool.submit(write, it) for it in items}
    [futures[it].result() for it in reversed(items)]


def submit(pool, write, items):
    return [pool.submit(write, it) for it in items]


HANDOVERS = {
    "map": lambda pool, *job: list(pool.map(*job)),
    "result": lambda *job: [it.result() for it in submit(*job)],
    "result in time": lambda *job: [it.result(60) for it in submit(*job)],
    "wait": lambda *job: wait(submit(*job)),
    "as_completed": lambda *job: list(as_completed(submit(*job))),
    "threads": with_threads,
    "shutdown": with_a_pool_of_its_own,
    "multiprocessing": with_multiprocessing,
    "Pool.join": with_a_pool_that_is_joined,
    "Queue.join": with_a_queue,
    "asyncio": with_asyncio,
    "the last thread first": with_threads_that_end_last_first,
    "the last future first": with_the_last_future_first,
}


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("name", HANDOVERS)
def test_the_writes_that_it_waits_for_join_it(index, name, is_nested):
    def write(key):
        index[key] = ""

    write = index.transaction()(write) if is_nested else write
    with ThreadPoolExecutor(3) as pool:
        with suppress(ZeroDivisionError), index.transaction():
            stranger = pool.submit(write, "x")
            HANDOVERS[name](pool, write, "abcdefgh")
            assert len(index) == 8 and hidx.Reader(index.path) == {}
            raise ZeroDivisionError
        stranger.result()
        with index.transaction():
            HANDOVERS[name](pool, write, "ijkl")
    assert keys(index) == "ijklx"


def test_a_thread_that_it_does_not_wait_for_stays_out(index):
    def block():
        with suppress(ZeroDivisionError), index.transaction():
            stranger.start()
            with_threads(None, lambda key: (time.sleep(0.1), index.update({key: ""})), "ab")
            raise ZeroDivisionError

    stranger = threading.Thread(target=index.update, args=[{"x": ""}])
    with_threads(None, lambda _: block(), "1")
    stranger.join()
    index.commit()
    assert keys(index) == "x"


def test_a_wait_that_cannot_be_traced_ends_with_an_error(index, monkeypatch):
    monkeypatch.setattr(waits, "_STUCK", 0.1)
    done = threading.Event()
    with ThreadPoolExecutor(1) as pool, index.transaction():
        write = pool.submit(index.update, a="")
        write.add_done_callback(lambda _: done.set())
        done.wait()
    with pytest.raises(hidx.Error, match=r"Future\.result"):
        write.result()
    assert keys(index) == ""


def test_a_block_that_polls_is_named_in_a_warning(index, monkeypatch, recwarn):
    monkeypatch.setattr(waits, "_STUCK", 0.1)
    with ThreadPoolExecutor(1) as pool, index.transaction():
        write, deadline = pool.submit(index.update, a=""), time.monotonic() + 60
        while not recwarn and time.monotonic() < deadline:
            time.sleep(0.01)
        assert not write.done()
    assert "neither will end" in str(recwarn.pop(RuntimeWarning).message)
    index.commit()
    assert keys(index) == "a"


def test_threads_take_turns(index):
    def rival():
        asking.set()
        inner(index)

    # With an endless switch interval, `wait` returns only when the rival is waiting its turn.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        for _ in range(300):
            asking, thread = threading.Event(), threading.Thread(target=rival)
            with index.transaction():
                thread.start()
                asking.wait()
            with index.transaction():
                assert index.pop("b", None) == b""
            thread.join()
    finally:
        sys.setswitchinterval(interval)


def test_each_key_is_popped_by_one_thread(index):
    def drain(_):
        taken = []
        with suppress(KeyError):
            while True:
                taken.append(index.popitem()[0])
                index.commit()
        return taken

    index.update((str(n), "") for n in range(2000))
    with ThreadPoolExecutor(4) as pool:
        taken = [int(key) for keys in pool.map(drain, range(4)) for key in keys]
    assert sorted(taken) == list(range(2000))
