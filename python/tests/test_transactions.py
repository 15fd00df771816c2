import asyncio
import contextvars
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from datetime import timedelta

import pytest

import hidx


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


def test_decorates_a_coroutine_and_refuses_a_generator(index):
    @index.transaction()
    async def add(key, value):
        index[key] = "first"
        await asyncio.sleep(0)
        index[key] = value

    asyncio.run(add("a", ""))
    with pytest.raises(TypeError):
        asyncio.run(add("b", None))
    assert keys(index) == "a"
    with pytest.raises(TypeError, match="generator"):
        index.transaction()(lambda: (yield))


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


@pytest.mark.parametrize("write", [inner, lambda index: index.update(b="")])
def test_another_coroutine_is_no_part_of_it(index, write):
    async def owner():
        with index.transaction() as all:
            index["a"] = ""
            await asyncio.sleep(0)
            await asyncio.gather(child(all))

    async def child(all):
        all["c"] = index["a"]

    async def stranger():
        assert "a" not in index
        with pytest.raises(hidx.Error, match="another coroutine"):
            write(index)

    async def both():
        await asyncio.gather(owner(), stranger())

    asyncio.run(both())
    assert keys(index) == "ac"


def test_a_task_that_outlives_its_block_joins_no_other(index):
    async def straggler():
        with pytest.raises(hidx.Error, match="another coroutine"):
            index["late"] = ""

    async def main():
        with index.transaction():
            task = asyncio.create_task(straggler())
        with index.transaction():
            await task

    asyncio.run(main())
    assert keys(index) == ""


@pytest.mark.parametrize("step", [inner, hidx.Index.commit, hidx.Index.clear, hidx.Index.close])
def test_a_task_that_it_starts_writes_only_through_it(index, step):
    async def child():
        step(index)

    async def main():
        with index.transaction(), pytest.raises(hidx.Error, match="another coroutine"):
            await asyncio.create_task(child())

    asyncio.run(main())
    assert keys(index) == ""


def test_a_pool_thread_waits_for_a_block_that_it_began_for_another_job(index):
    """So a web framework runs a dependency that yields."""
    block = index.transaction()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(contextvars.copy_context().run, block.__enter__).result()["a"] = ""
        other = pool.submit(inner, index)
        assert not wait([other], 0.1).done
        block.__exit__(KeyError, None, None)
        other.result()
    assert keys(index) == "b"


def test_a_wait_behind_a_long_call_ends_too(path):
    def copy_until_told():
        for _ in range(50):
            if not told.is_set():
                index.freeze(path.with_name("frozen"))

    told = threading.Event()
    with hidx.Index(path, timeout=0.02) as index, ThreadPoolExecutor(1) as pool:
        index.update((str(n), bytes(1 << 20)) for n in range(200))
        index.commit()
        copying = pool.submit(copy_until_told)
        with pytest.raises(TimeoutError, match="another thread"):
            while not copying.done():
                index.pop("absent", None)
        told.set()
        copying.result()


@pytest.mark.parametrize("step", [inner, hidx.Index.commit])
@pytest.mark.parametrize("closes_the_index", [False, True])
def test_a_generator_that_takes_a_commit_with_it_says_so(index, step, closes_the_index):
    def rows():
        with index.transaction():
            yield

    next(suspended := rows())
    step(index)
    with pytest.warns(RuntimeWarning, match="left open"):
        (index if closes_the_index else suspended).close()


def test_blocks_that_end_out_of_order_are_told(index):
    first, second = (index.transaction().__enter__() for _ in range(2))
    index["a"] = ""
    for block in first, second:
        with pytest.raises(hidx.Error, match="rolled back"):
            block.__exit__(None, None, None)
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


def by_threads(write, items):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, items))


def by_asyncio(write, items):
    async def everything():
        await asyncio.gather(*(asyncio.to_thread(write, it) for it in items))

    asyncio.run(everything())


@pytest.mark.parametrize("hand_over", [by_threads, by_asyncio])
def test_any_thread_may_write_through_it(index, hand_over):
    with ThreadPoolExecutor(1) as pool:
        with suppress(ZeroDivisionError), index.transaction() as all:
            stranger = pool.submit(index.transaction()(index.setdefault), "x")
            hand_over(all.setdefault, "abcdefgh")
            assert len(index) == len(all) == 8 and hidx.Reader(index.path) == {}
            raise ZeroDivisionError
        stranger.result()
    with index.transaction() as all:
        hand_over(all.setdefault, "ijkl")
    assert keys(index) == "ijklx"


def test_it_is_a_mapping_within_its_block_only(index):
    index.update(a="1", b="2", c="3")
    unentered = index.transaction()
    with index.transaction() as all:
        all.clear()
        all.rollback()
        assert (all.pop("a"), all.get("a"), "b" in all) == (b"1", None, True)
        del all["b"]
        assert (all.popitem(), all.stats()["keys"]) == ((b"c", b"3"), 0)
        all.update(d="4")
        assert all == index == {b"d": b"4"} and all.get_many(["d", "a"]) == [b"4", None]
        assert not any(hasattr(all, name) for name in ("commit", "close", "compact", "sync"))
    with index.transaction():
        for late in all, unentered:
            for call in (late.setdefault, late.get, lambda _, late=late: len(late)):
                with pytest.raises(hidx.Error, match="not open"):
                    call("late")
    assert keys(index) == "d"


def test_a_rollback_spares_another_thread_s_transaction(index):
    def own():
        with index.transaction():
            index["theirs"] = ""

    with ThreadPoolExecutor(2) as pool:
        with suppress(ZeroDivisionError), index.transaction():
            futures = [pool.submit(time.sleep, 0.1), pool.submit(own)]
            futures[0].result()
            raise ZeroDivisionError
        futures[1].result()
    assert keys(index) == "theirs"


def test_other_threads_read_the_last_commit(index):
    def look():
        found = index.get("a"), "b" in index, len(index), index.get_many(["c"])
        return *found, dict(index.items()), index.stats()["keys"]

    index.update(a="old", c="old")
    with ThreadPoolExecutor(1) as pool:
        with index.transaction():
            index.update(a="new", b="x" * 3_000_000)
            for _ in index:
                index.pop("c", None)
                before = pool.submit(look).result()
                assert before == (b"old", False, 2, [b"old"], {b"a": b"old", b"c": b"old"}, 2)
            assert sorted(index) == [b"a", b"b"]
        assert pool.submit(look).result()[:4] == (b"new", True, 2, [None])


def test_a_write_that_the_block_waits_for_ends_with_an_error(path):
    with hidx.Index(path, timeout=0.05) as index, ThreadPoolExecutor(1) as pool:
        with index.transaction():
            index["a"] = ""
            for call, _ in CALLS.values():
                with pytest.raises(TimeoutError, match="50ms for another thread's transaction"):
                    pool.submit(call, index).result()
        assert keys(index) == "a"


def test_threads_that_write_to_each_other_s_index_are_told(tmp_path):
    def cross(ours, theirs):
        with ours.transaction():
            both.wait()
            with pytest.raises(hidx.LockedError, match=theirs.path.name):
                theirs["crossed"] = ""
            both.wait()
            ours["own"] = ""

    both, limit = threading.Barrier(2), timedelta(milliseconds=50)
    a, b = (hidx.Index(tmp_path / name, timeout=limit) for name in ("first", "second"))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(cross, [a, b], [b, a]))
    assert keys(a) == keys(b) == "own"


@pytest.mark.parametrize("timeout", [-1, float("nan"), "1"])
def test_a_time_limit_must_be_one(path, timeout):
    with pytest.raises((TypeError, ValueError)):
        hidx.Index(path, timeout=timeout)


def test_a_busy_thread_does_not_keep_the_turn(index):
    with ThreadPoolExecutor(1) as pool:
        # From within a turn, or the rival could be done before there is one.
        with index.transaction():
            rival = pool.submit(lambda: [inner(index) for _ in range(20)])
        while not rival.done():
            with index.transaction():
                index["a"] = "busy"
                time.sleep(0.001)
    assert len(rival.result()) == 20 and "b" in index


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
