"""`hidx.Cache`, with diskcache as the oracle."""

import io
import os
import pickle
import random
import shutil
import threading
import time
from collections import namedtuple
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from enum import Enum, IntEnum
from fractions import Fraction
from itertools import chain
from multiprocessing import get_context
from pathlib import Path
from uuid import UUID

import diskcache
import numpy as np
import pytest

import hidx

Point = namedtuple("Point", "x y")
Colour = Enum("Colour", "RED BLUE")
Level = IntEnum("Level", "LOW HIGH")
NOON = datetime(2020, 1, 1, 12, tzinfo=timezone.utc)


@dataclass(frozen=True)
class Query:
    words: frozenset
    note: str = field(default="", compare=False)


class Plain:
    def __init__(self, **attributes):
        vars(self).update(attributes)

    def __eq__(self, other):
        return isinstance(other, Plain) and vars(self) == vars(other)


@dataclass
class Base:
    x: int


class Derived(Base):
    def __init__(self, x, y):
        self.x, self.y = x, y


class Money(int):
    def __eq__(self, other):
        return int(self) == int(other) and vars(self) == vars(other)


def money(currency):
    (amount := Money(1)).currency = currency
    return amount


def ring():
    node = Plain()
    node.next = node
    return node


def shared(depth):
    return Plain(left=(below := shared(depth - 1)), right=below) if depth else None


def twin(text):
    return text.encode().decode()


# The keys of a row are equal, and differ from all others.
EQUAL = [
    [1, 1.0, True, Decimal("1.00"), Fraction(2, 2), 1 + 0j, np.int8(1), np.float32(1), Level.LOW],
    [0, -0.0, False],
    [-255],
    [0.5, Decimal("0.5")],
    [2**2000],
    [float("inf"), Decimal("inf")],
    ["1", np.str_("1")],
    ["é" * 200, np.str_("é" * 200)],
    ["x" * 100_000],
    ["\udc80"],
    [""],
    [b"1", bytearray(b"1")],
    [None],
    [("ab", "ab"), ("ab", twin("ab")), Point("ab", "ab")],
    [("a", "bab")],
    [["ab", "ab"]],
    [(1, (2.0,)), (1.0, (2,))],
    [frozenset([0, 8, "a"]), {"a", 8, 0}],
    [{"a": 1, "b": 2}, {"b": 2, "a": 1.0}],
    [NOON, NOON.astimezone(timezone(timedelta(hours=2)))],
    [NOON.replace(tzinfo=None)],
    [date(2020, 1, 1)],
    [Query(frozenset([0, 8])), Query(frozenset([8, 0]), "again")],
    [Plain(a="ab", b="ab"), Plain(b=twin("ab"), a="ab")],
    [Derived(1, 2)],
    [Derived(1, 3)],
    [money("EUR")],
    [money("USD")],
    [ring(), ring()],
    [shared(60), shared(60)],
    [Colour.RED],
    [UUID(int=1)],
    [Path("a/b"), Path("a//b")],
    [len],
    [Plain],
]


@pytest.fixture
def store(path):
    with hidx.Cache(path) as store:
        yield store


def test_equal_keys_find_each_other_and_no_others_do(store):
    for number, row in enumerate(EQUAL):
        store[row[0]] = number
    for number, row in enumerate(EQUAL):
        assert [store.get(key) for key in row] == [number] * len(row), row
    assert sorted(store[key] for key in store) == list(range(len(EQUAL)))


def test_keys_are_the_same_in_another_process(path, run):
    key = "(frozenset('abcdefgh'), {'x': set('ijklm')})"
    run(f"hidx.Cache('index')[{key}] = 1")
    run(f"assert hidx.Cache('index')[{key}] == 1")


def test_it_answers_as_diskcache_does(tmp_path):
    rng = random.Random(1)
    both = hidx.Cache(tmp_path / "ours"), diskcache.Cache(tmp_path / "theirs")

    def outcome(store, name, arguments):
        try:
            answer = getattr(store, name)(*arguments)
            return None if name == "__delitem__" else answer
        except (KeyError, TypeError) as error:
            return type(error)

    for _ in range(3000):
        key, value = rng.choice(["a", b"a", 7, (1, "b"), None]), rng.choice([1, 2.5, 40])
        expire, tag = rng.choice([None, 3600, -1]), rng.choice([None, "x", 3])
        name, *arguments = rng.choice(
            [
                ("set", key, value, expire, False, tag),
                ("add", key, value, expire, False, tag),
                ("__setitem__", key, value),
                ("get", key, "none"),
                ("get", key, "none", False, False, True),
                ("__getitem__", key),
                ("__contains__", key),
                ("incr", key, 2, rng.choice([None, 5])),
                ("decr", key),
                ("pop", key, "none", False, True),
                ("touch", key, expire),
                ("delete", key),
                ("__delitem__", key),
                ("evict", "x"),
                ("__len__",),
                ("clear",),
            ]
        )
        ours, theirs = (outcome(store, name, arguments) for store in both)
        assert ours == theirs, (name, arguments)
        both[1].expire()
        assert sorted(map(repr, both[0])) == sorted(map(repr, both[1]))


def test_values_of_any_kind_come_back(store):
    for value in (None, b"W", "text", {"a": [Point(1, 2)]}, os.urandom(3 << 20)):
        store["key"] = store["a", "tuple"] = value
        assert store["key"] == store["a", "tuple"] == value
    store.set("file", io.BytesIO(b"bytes"), read=True)
    assert store.get("file", read=True).read() == store.read("file").read() == b"bytes"


def test_entries_expire(store):
    store.set("soon", 1, expire=0.002)
    store.set("later", 1, expire=3600, tag="t")
    assert store.incr("later") == 2
    value, ends, tag = store.get("later", expire_time=True, tag=True)
    assert (value, tag) == (2, "t") and 3000 < ends - time.time() <= 3600
    time.sleep(0.004)
    assert store.get("soon", expire_time=True) == (None, None)
    store.expire()
    assert (len(store), store.expire(now=ends + 1), len(store)) == (1, 1, 0)


def test_the_limit_is_kept_and_stored(path):
    store = hidx.Cache(path, size_limit=1e6)
    for number in range(10_000):
        store[number] = bytes(1000)
    assert 900 < len(store) < 1000 and 9999 in store
    assert hidx.Cache(path).size_limit == 1_000_000
    assert not store.set(9999, bytes(2_000_000)) and not store.add("new", bytes(2_000_000))
    assert 9999 not in store and len(store) > 900
    assert hidx.Cache(path / "other").size_limit == 2**30


def test_a_default_limit_does_not_replace_one_that_is_set_meanwhile(path, monkeypatch):
    transact = hidx.Cache.transact

    def after_a_rival(store):
        hidx.Cache(path, size_limit=5000)
        return transact(store)

    monkeypatch.setattr(hidx.Cache, "transact", after_a_rival)
    assert hidx.Cache(path).size_limit == 5000


def test_a_block_is_all_or_nothing(store):
    with store.transact(), store.transact(retry=True):
        with pytest.raises(KeyError):
            store.incr("absent", default=None)
        assert (store.pop("absent"), store.incr("n")) == (None, 1)
    with pytest.raises(ZeroDivisionError), store.transact():
        assert (store.incr("n"), store.get("n", tag=True), store.clear()) == (2, (2, None), 1)
        raise ZeroDivisionError
    assert store.transact(retry=True)(store.incr)("n") == 2


def test_only_a_write_with_retry_outwaits_the_limit(store):
    hasty, outcomes = hidx.Cache(store.directory, timeout=0.01), []
    with store.transact():
        with pytest.raises(hidx.Timeout):
            hasty.set("a", 1)
        patient = threading.Thread(target=lambda: outcomes.append(hasty.set("a", 2, retry=True)))
        patient.start()
        time.sleep(0.05)
    patient.join()
    assert (outcomes, store["a"]) == ([True], 2)


def test_memoize(store):
    calls = []

    def add(a, b=0, log=None):
        calls.append((a, b))
        return a + b or None

    loose, typed = store.memoize(ignore={"log"})(add), store.memoize("typed", typed=True)(add)
    assert [loose(0), loose(0), loose(1, b=2, log=1), loose(1.0, log=2, b=2)] == [None, None, 3, 3]
    assert [repr(typed(it)) for it in (1, 1.0, 1)] == ["1", "1.0", "1"]
    assert (len(calls), store[loose.__cache_key__(1, b=2)], loose.__wrapped__) == (4, 3, add)
    take_last = store.memoize("last")(lambda items: items.pop())
    assert (take_last([1, 2]), take_last([1])) == (2, 1)
    with pytest.raises(TypeError, match="brackets"):
        store.memoize(add)


def test_memoize_tells_apart_what_a_function_can(store):
    describe = store.memoize()(lambda it: repr([it, getattr(it, "__dict__", None)]))
    later = NOON.astimezone(timezone(timedelta(hours=9)))
    items = [NOON, later, Decimal("1.0"), Decimal("1.00"), {"on": 1}, {"on": True}, (1, 2)]
    items += [Point(1, 2), [1, 2], Level.LOW, 1, True, Derived(1, 2), Derived(1, 3), np.arange(2)]
    assert [*map(describe, items)] == [*map(describe.__wrapped__, items)]
    for one, other in [({0, 8}, {8, 0}), (("ab", "ab"), ("ab", twin("ab"))), (ring(), ring())]:
        assert describe.__cache_key__(one) == describe.__cache_key__(other)


def test_it_goes_on_when_its_directory_is_removed(path):
    store = hidx.Cache(path, size_limit=5000)
    store["old"] = 1
    shutil.rmtree(path)
    store["new"] = 2
    assert (list(store), hidx.Cache(path)["new"], store.size_limit) == (["new"], 2, 5000)


def compete(store):
    return [store.incr("n") for _ in range(200)], store.add("winner", os.getpid())


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_processes_lose_no_step(store, method):
    with ProcessPoolExecutor(4, get_context(method)) as pool:
        counts, wins = zip(*pool.map(compete, [store] * 4), strict=True)
    assert (sorted(chain(*counts)), sum(wins)) == (list(range(1, 801)), 1)


def test_its_files_are_private(path):
    umask = os.umask(0)
    try:
        store = hidx.Cache(path, size_limit=100_000)
        for number in range(3000):
            store[number] = bytes(1000)
            assert all(it.stat().st_mode & 0o077 == 0 for it in [path, *path.iterdir()])
    finally:
        os.umask(umask)
    (file := path / "cache.hidx").chmod(0o644)
    assert 2999 in pickle.loads(pickle.dumps(store)) and file.stat().st_mode & 0o077 == 0
    file.chmod(0o660)
    with pytest.raises(PermissionError, match="another user"):
        hidx.Cache(path)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_it_never_reads_the_file_of_another_user(store, tmp_path):
    hidx.Cache(tmp_path / "theirs")["key"] = "planted"
    try:
        os.chown(planted := tmp_path / "theirs" / "cache.hidx", 1234, 1234)
    except OSError:
        pytest.skip("there is no second user here")
    planted.replace(Path(store.directory, "cache.hidx"))
    time.sleep(0.15)
    for call in (
        lambda: store.get("key"),
        lambda: store.set(1, 2),
        lambda: hidx.Cache(store.directory),
    ):
        with pytest.raises(PermissionError, match="another user"):
            call()
    os.chown(Path(store.directory, "cache.hidx"), 0, 0)


def test_settings_that_would_change_its_answers_are_refused(path):
    hidx.Cache(path, sqlite_mmap_size=0, eviction_policy="least-recently-stored")
    for settings in ({"eviction_policy": "none"}, {"statistics": True}, {"size": 1}):
        with pytest.raises(TypeError, match=next(iter(settings))):
            hidx.Cache(path, **settings)
