import dbm.dumb
import errno
import os
import random
import shelve
import stat
import time
from functools import partial

import pytest

import hidx
import hidx.shelve


def outcome(call, errors):
    try:
        return call()
    except (KeyError, TypeError) as error:
        return type(error)
    except errors:
        return "error"


@pytest.mark.parametrize("seed", range(3))
def test_does_what_the_standard_library_does(tmp_path, seed):
    calls = [
        lambda db: db[key],
        lambda db: db.get(key),
        lambda db: db.get(key, 7),
        lambda db: key in db,
        lambda db: db.__setitem__(key, value),
        lambda db: db.update({key: value}),
        lambda db: db.__delitem__(key),
        lambda db: db.pop(key, None),
        lambda db: db.setdefault(key, value.encode()),
        lambda db: (len(db), bool(db), sorted(db)),
        lambda db: (type(db.keys()), sorted(db.keys())),
        lambda db: (type(db.items()), sorted(db.items()), sorted(db.values())),
        lambda db: db.sync(),
    ]
    rng = random.Random(seed)
    for flag in ["r", "w", "c", *rng.choices("rwcn", k=20)]:
        ours = outcome(partial(hidx.open, tmp_path / "ours", flag), hidx.error)
        theirs = outcome(partial(dbm.dumb.open, str(tmp_path / "theirs"), flag), dbm.error)
        if isinstance(theirs, str):
            assert ours == theirs
            continue
        for step in range(60):
            key, value = rng.choice(["", "é", b"\xff", "a", b"a", "b"]), "ü" * rng.randrange(3)
            call = rng.choice(calls)
            expected = outcome(partial(call, theirs), dbm.error)
            assert outcome(partial(call, ours), hidx.error) == expected
            if step in (45, 50):
                ours.close()
                theirs.close()


def test_errors(path):
    for flag in ("", "x", "wr", "C"):
        with pytest.raises(hidx.error, match="Flag") as raised:
            hidx.open(path, flag)
        assert isinstance(raised.value, ValueError)
    for flag in ("r", "w", "rw"):
        with pytest.raises(FileNotFoundError):
            hidx.open(path, flag)
    assert not os.listdir(path.parent)
    with hidx.open(path, "c") as database:
        with pytest.raises(hidx.LockedError) as raised:
            hidx.open(path, "w")
        assert raised.value.errno == errno.EAGAIN
    for call in (database.keys, database.firstkey, database.__enter__, hidx.open(path).clear):
        with pytest.raises(hidx.error[0]):
            call()


def test_a_star_import_leaves_open_alone():
    names = {}
    exec("from hidx import *", names)
    assert "Index" in names and "open" not in names


def test_n_replaces_only_a_live_index_without_a_writer(path):
    def refused(error):
        before = path.read_bytes()
        with pytest.raises(error) as raised:
            hidx.open(path, "n")
        assert isinstance(raised.value, hidx.error) and path.read_bytes() == before

    with hidx.open(path, "n") as database:
        database["a"] = "1"
        refused(hidx.LockedError)
    old = hidx.open(path)
    with hidx.open(path, "n") as database:
        assert (database, hidx.open(path), old) == ({}, {}, {b"a": b"1"})
    hidx.Builder(path, force=True).finish()
    refused(hidx.FrozenError)
    path.write_text("precious")
    refused(hidx.FormatError)


@pytest.mark.parametrize("flag", "cn")
@pytest.mark.parametrize(("mode", "expected"), [(0o666, 0o640), (0o600, 0o600), (0o404, 0o400)])
def test_mode_is_for_a_new_file_and_under_the_umask(path, flag, mode, expected):
    umask = os.umask(0o027)
    try:
        with hidx.open(path, flag, mode) as database:
            assert stat.S_IMODE(path.stat().st_mode) == expected
            database.reorganize()
        if expected & 0o200:
            hidx.open(path, flag, 0o777).close()
    finally:
        os.umask(umask)
    assert stat.S_IMODE(path.stat().st_mode) == expected


def test_the_walk_of_dbm_gnu(path):
    keys = [b"%d" % n for n in range(200)]
    with hidx.open(path, "cfu") as database:
        assert database.firstkey() is None
        database.update(dict.fromkeys(keys, ""))
        seen, key = [], database.firstkey()
        while key is not None:
            seen.append(key)
            database.pop(b"100", None)
            key = database.nextkey(key)
        assert seen == keys[:100] + keys[101:]
    with hidx.open(path) as database:
        assert database.nextkey(database.firstkey().decode()) == b"1"


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def test_the_file_stays_small(path, clock):
    largest = 0
    with shelve.Shelf(hidx.open(path, "c")) as shelf:
        for n in range(6000):
            shelf[str(n % 5)] = [*shelf.get(str(n % 5), []), f"entry number {n:07}"]
            largest = max(largest, path.stat().st_size)
        assert sum(map(len, shelf.values())) == 6000
    assert largest < 5 << 20


def test_few_changes_are_pending(path, clock):
    with hidx.open(path, "c") as database:
        database.update((str(n), "") for n in range(100_000))
        assert len(hidx.Reader(path)) > 65_000
        for n in range(100_000):
            del database[str(n)]
        assert len(hidx.Reader(path)) < 35_000


def test_a_slow_writer_commits_too(path, clock, disk_full_at):
    with hidx.open(path, "c") as database:
        database["a"] = ""
        assert len(hidx.Reader(path)) == 0
        clock[0] += 1
        database["b"] = ""
        assert len(hidx.Reader(path)) == 2
        clock[0] += 1
        with disk_full_at(path.stat().st_size):
            database["c"] = ""
            with pytest.raises(hidx.error):
                database["d"] = ""
    with hidx.open(path, "ws") as database:
        database["e"] = ""
        assert set(hidx.Reader(path)) == {b"a", b"b", b"c", b"e"}


def test_shelve(path):
    with hidx.shelve.open(path, writeback=True) as shelf:
        shelf.update(a=[], é={1: 2})
        shelf["a"].append(1)
    with hidx.shelve.open(path, "r") as shelf:
        assert isinstance(shelf, shelve.Shelf) and dict(shelf) == {"a": [1], "é": {1: 2}}
        with pytest.raises(hidx.error):
            shelf["b"] = 1
    with hidx.shelve.open(path, "n", protocol=2) as shelf:
        shelf.update((str(n), n) for n in range(2000))
        for _ in shelf.items():
            shelf.pop("1999", None)
        assert shelf.popitem() == ("0", 0)
        shelf.clear()
        assert not shelf
    with pytest.raises(ValueError, match="closed"):
        list(shelf)


@pytest.mark.parametrize("opener", [hidx.Index, lambda path: hidx.open(path, "c")])
def test_a_standard_shelf_is_popped_and_cleared(path, opener):
    with shelve.Shelf(opener(path)) as shelf:
        shelf.update((str(n), n) for n in range(2000))
        assert [shelf.popitem() for _ in range(3)] == [("0", 0), ("1", 1), ("2", 2)]
        shelf["0"] = "back"
        assert sorted(shelf) == sorted(["0", *map(str, range(3, 2000))])
        shelf.clear()
        assert not shelf and list(shelf) == []


def test_the_files_of_another_dbm_are_pointed_out(path):
    dbm.dumb.open(str(path), "c").close()
    with pytest.warns(RuntimeWarning, match=r"index\.dat") as caught:
        hidx.shelve.open(path).close()
    assert caught[0].filename == __file__
