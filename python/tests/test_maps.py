"""Named maps, their types, and keys that expire."""

import json
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta, timezone
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import hidx

GOLDEN = Path(__file__).parents[2] / "tests" / "golden"
MOMENT = 0.002
USER = {"name": "Ada", "tags": ["a", "é"], "age": 36, "debt": -5, "score": 0.5, "boss": None}


@pytest.fixture(params=[hidx.Index, hidx.SharedIndex])
def store(request, path):
    with request.param(path) as store:
        yield store


def saved(store):
    store.sync()
    return hidx.Reader(store.path)


def pass_a_moment():
    time.sleep(2 * MOMENT)


def test_each_map_has_its_own_keys(store):
    users, sessions = store.map("users"), store.map("sessions")
    store["a"], users["a"], sessions["a"], sessions["b"] = "0", "1", "2", "3"
    assert (dict(store), dict(users)) == ({b"a": b"0"}, {b"a": b"1"})
    assert sorted(sessions.items()) == [(b"a", b"2"), (b"b", b"3")]
    assert sessions.get_many(["b", "c"]) == [b"3", None]
    assert (users.popitem(), sessions.pop("b"), len(sessions)) == ((b"a", b"1"), b"3", 1)
    assert users.setdefault("a", "4") == b"4"
    sessions.clear()
    assert (len(store), len(users), len(sessions)) == (1, 1, 0)
    assert dict(saved(store).map("users")) == {b"a": b"4"}
    assert repr(users).endswith(".map('users')")


def test_a_transaction_spans_them(store):
    users, emails = store.map("users"), store.map("emails")
    with pytest.raises(ZeroDivisionError), store.transaction() as all:
        users["7"], all.map("emails")["ada"], all.map("new")["x"] = "Ada", "7", "y"
        assert emails["ada"] == b"7"
        seen = []
        other = threading.Thread(target=lambda: seen.append((len(users), "ada" in emails)))
        other.start()
        other.join()
        assert seen == [(0, False)]
        raise ZeroDivisionError
    assert (len(users), len(emails), list(store.maps())) == (0, 0, ["", "emails", "users"])
    with users.transaction() as same:
        same["7"], emails["ada"] = "Ada", "7"
        late = same.map("emails")
    assert (users["7"], emails["ada"]) == (b"Ada", b"7")
    with pytest.raises(hidx.Error, match="not open"):
        late["bob"] = "8"


def test_a_map_that_is_gone_is_not_taken_for_an_empty_one(store):
    old = store.map("old")
    old["a"] = "1"
    store.rename_map("old", "new")
    for call in (len, list, lambda it: it.get("a"), lambda it: it.pop("a", None), dict):
        with pytest.raises(hidx.NoSuchMapError, match="old"):
            call(old)
    with pytest.raises(hidx.NoSuchMapError):
        saved(store).map("old")
    assert store.map("new")["a"] == b"1"
    assert (store.remove_map("new"), store.remove_map("new")) == (True, False)
    with pytest.raises(ValueError, match="control"):
        store.map("a\nb")


@pytest.mark.parametrize(
    ("name", "item", "text"),
    [
        ("u64", 2**64 - 1, "18446744073709551615"),
        ("i8", -5, "-5"),
        ("i128", -(2**127), str(-(2**127))),
        ("f32", 0.5, "0.5"),
        ("f64", -1e-3, "-0.001"),
        ("string", "é", "é"),
        ("u8[3]", b"\0\1\xff", "[0,1,255]"),
        ("i16[2]", (-1, 2), "[-1,2]"),
        ("none", None, ""),
        ("json", USER, json.dumps(USER, ensure_ascii=False)),
        ("msgpack", USER, json.dumps(USER)),
        ("string,u32", ("a", 7), "a\t7"),
        ("u16,bytes,json,string", (1, b"b", [2], "c"), "1\tb\t[2]\tc"),
    ],
)
def test_python_and_the_tool_store_the_same_bytes(path, tool, name, item, text):
    with hidx.SharedIndex(path) as store:
        typed = store.map("m", key_type="u8", value_type=name)
        typed[1] = item
        tool("put index --map m -- 2", text)
        assert typed.get(2, "absent") == typed[1] == store.map("m")[1] == item
        raw = store.map("m", raw=True)
        assert raw[b"\1"] == raw[b"\2"]
        assert typed.pop(1) == item


@pytest.mark.parametrize(
    ("name", "item", "error"),
    [
        ("u64", -5, ValueError),
        ("u8", 256, ValueError),
        ("u64", "7", TypeError),
        ("i32", 1.5, TypeError),
        ("f32", 1e300, ValueError),
        ("f64", "1.5", TypeError),
        ("string", b"\xff", ValueError),
        ("string", 7, TypeError),
        ("u8[3]", b"ab", ValueError),
        ("string,u32", "a7", TypeError),
        ("bytes,u32", (3, 3), TypeError),
        ("none", 0, TypeError),
        ("json", float("nan"), ValueError),
        ("json", {1}, TypeError),
        ("json", json.loads("[" * 128 + "]" * 128), ValueError),
        ("msgpack", json.loads("[" * 129 + "]" * 129), ValueError),
        ("msgpack", 2**64, ValueError),
        ("msgpack", {1}, TypeError),
    ],
)
def test_what_does_not_fit_is_refused(store, name, item, error):
    typed = store.map("m", value_type=name)
    with pytest.raises(error, match=name.replace("[", r"\[")):
        typed["a"] = item
    assert len(typed) == 0


def test_the_deepest_message_pack_reads_back(store):
    typed = store.map("m", value_type="msgpack")
    for item in (json.loads("[" * 128 + '"a"' + "]" * 128), {(1, 2): b"a", 3: np.int8(4)}):
        typed["a"] = item
        assert typed["a"] == item
    by_pair = store.map("pairs", key_type="msgpack")
    by_pair[1, ("a",)] = b""
    assert dict(by_pair) == {(1, ("a",)): b""}


def test_other_types_are_an_error_until_they_are_changed(store):
    numbers = store.map("n", key_type="string", value_type="i64")
    numbers["a"] = -5
    with pytest.raises(TypeError, match=r"string to i64.*string to u64"):
        store.map("n", value_type="u64")
    with pytest.raises(ValueError, match="the types are"):
        store.map("n", value_type="int")
    reader = saved(store).map("n")
    assert store.set_types("n", "string", "u64")["a"] == 2**64 - 5
    with pytest.raises(TypeError):
        numbers["a"]
    store.sync()
    assert (reader["a"], reader.refresh(), reader["a"]) == (-5, True, 2**64 - 5)
    with pytest.raises(ValueError, match="raw=True"):
        store.set_types("n", "string", "u32").pop("a")
    with pytest.raises(ValueError, match="raw=True"):
        store.map("n").popitem()
    assert len(store.map("n")) == 1


def test_bytes_are_not_written_to_a_map_that_has_got_types_since(path):
    with hidx.SharedIndex(path) as early, hidx.SharedIndex(path) as other:
        reader = hidx.Reader(path)
        other.map("", key_type="u64", value_type="string")[7] = "Ada"
        with pytest.raises(TypeError, match="u64 to string"):
            early["a"] = "b"
        reader.refresh()
        assert early.snapshot()[7] == "Ada"
        assert dict(early.map("")) == dict(reader) == {7: "Ada"}


@pytest.mark.parametrize("name", ["types-live.hidx", "types-frozen.hidx"])
def test_it_reads_the_types_that_rust_recorded(name):
    reader = hidx.Reader(GOLDEN / name)
    assert (reader[7], reader.get_all(7), 7 in reader) == ("Ada", ["Ada"], True)
    assert (7, "Ada") in list(reader.items())
    assert reader.get_many([7, None, 2**60, pd.NA]) == ["Ada", None, None, None]
    assert reader.get_many(np.array([7, -7])) == ["Ada", None]
    assert reader.get_many(pa.array([7, None])).to_pylist() == [b"Ada", None]
    assert reader.map("", raw=True)[(7).to_bytes(8, "little")] == b"Ada"
    with pytest.raises(ValueError, match="row 0"):
        reader.get_many(pa.array(["Ada"]))


@pytest.mark.parametrize("name", ["maps-frozen.hidx", "maps-sharded"])
def test_frozen_maps_read_as_the_live_ones(name):
    live, frozen = hidx.Reader(GOLDEN / "maps-live.hidx"), hidx.Reader(GOLDEN / name)
    assert list(frozen.maps()) == list(live.maps()) != [""]
    for name in live.maps():
        ours, theirs = frozen.map(name), live.map(name)
        assert dict(pickle.loads(pickle.dumps(ours))) == dict(theirs)
        assert [*map(ours.deadline, theirs)] == [*map(theirs.deadline, theirs)]


@pytest.mark.parametrize("shards", [None, 3])
def test_builds_and_updates_go_by_the_types(path, shards):
    with hidx.Builder(path, shards=shards, key_type="i16", value_type="string") as builder:
        builder.insert(-1, "a")
        builder.insert_many(pa.array([-(2**15), 3, 4]), pa.array(["b", "c", "d"]))
        with pytest.raises(ValueError, match="i16"):
            builder.insert_many(pa.array([2**15]), pa.array(["e"]))
    with hidx.Updater(path) as updater:
        updater.insert(5, "e")
        updater.remove(-1)
        updater.remove_many(pa.array([3]))
        with pytest.raises(TypeError, match="i16"):
            updater.insert("6", "f")
    assert dict(hidx.Reader(path)) == {-(2**15): "b", 4: "d", 5: "e"}


@pytest.mark.parametrize("name", ["", "sessions"])
def test_an_expired_key_is_absent_for_every_call(store, name):
    sessions = store.map(name)
    sessions.set("stays", "1", ttl=timedelta(hours=1))
    sessions.set("goes", "2", ttl=3600)
    keys = iter(sessions) if isinstance(store, hidx.Index) else [b"stays"]
    sessions.set_ttl("goes", MOMENT)
    pass_a_moment()
    for view in (sessions, saved(store).map(name)):
        assert (view.get("goes"), "goes" in view, view.get_many(["goes"])) == (None, False, [None])
        assert dict(view.items()) == {b"stays": b"1"}
        with pytest.raises(KeyError):
            view.deadline("goes")
        left = view.deadline("stays") - datetime.now(timezone.utc)
        assert timedelta(minutes=50) < left <= timedelta(hours=1)
    assert list(keys) == [b"stays"]
    assert (sessions.set_ttl("goes", 60), sessions.pop("goes", None)) == (False, None)
    assert (sessions.set_ttl("stays", None), sessions.deadline("stays")) == (True, None)
    sessions.set("stays", "3", ttl=MOMENT)
    pass_a_moment()
    with pytest.raises(KeyError):
        sessions.popitem()
    store.remove_expired()
    assert len(sessions) == 0
    with pytest.raises(ValueError, match="ttl"):
        sessions.set("a", "b", ttl=-1)


def test_the_bound_is_stored(store):
    cache = store.map("cache", key_type="u32", max_bytes=10_000)
    cache.update((n, b"x" * 32) for n in range(1000))
    assert 90 <= len(cache) <= 100
    assert sorted(cache) == list(range(1000 - len(cache), 1000))
    assert store.map("cache").maps()["cache"]["max_bytes"] == 10_000
    assert store.map("cache", max_bytes=None).maps()["cache"]["max_bytes"] is None


def count(counters):
    for _ in range(50):
        with counters.transaction():
            counters["n"] = counters.get("n", 0) + 1


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_other_processes_get_a_map(path, method):
    with hidx.SharedIndex(path, sync=False) as store:
        counters = store.map("counters", key_type="string", value_type="u64")
        with ProcessPoolExecutor(2, get_context(method)) as pool:
            list(pool.map(count, [counters] * 4))
        assert dict(counters.snapshot()) == {"n": 200}
        store.remove_map("counters")
        with pytest.raises(hidx.NoSuchMapError):
            len(pickle.loads(pickle.dumps(counters)))
