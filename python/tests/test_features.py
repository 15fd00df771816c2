"""Compression, several values a key, and metadata."""

import json
import pickle

import polars as pl
import pyarrow as pa
import pytest

import hidx

USERS = {
    str(n).encode(): json.dumps({"id": n, "plan": "free", "city": "Zürich"}).encode()
    for n in range(2000)
} | {b"empty": b"", b"long": b"la " * 100_000}


@pytest.mark.parametrize("shards", [None, 3])
def test_a_compressed_index_reads_like_any_other(tmp_path, shards):
    with hidx.Builder(tmp_path / "i", shards=shards, compress=True) as builder:
        builder.update(USERS)
    reader = pickle.loads(pickle.dumps(hidx.Reader(tmp_path / "i")))
    stats = reader.stats()
    assert stats["compressed"] and stats["file_bytes"] < stats["data_bytes"] / 2
    assert reader == USERS and dict(reader) == USERS and b"7" in reader
    assert reader.get("absent") is None and reader.get_all("7") == [USERS[b"7"]]
    keys = ["long", None, "5", "absent", "empty"]
    values = [USERS[b"long"], None, USERS[b"5"], None, b""]
    assert reader.get_many(keys) == values
    assert reader.get_many(pa.array(keys)).to_pylist() == values
    assert list(reader.get_many(pl.Series(keys))) == values
    assert hidx.verify(tmp_path / "i") == []


def test_freeze_compresses_and_labels(tmp_path):
    with hidx.Index(tmp_path / "live") as index:
        index.update(USERS)
        index.freeze(tmp_path / "i", compress=True, metadata={"source": "live"})
    reader = hidx.Reader(tmp_path / "i")
    assert reader == USERS and reader.stats()["dictionary_bytes"] > 0
    assert reader.metadata == {"source": "live"}
    assert hidx.Reader(tmp_path / "live").metadata == {}


def test_a_seeded_index_freezes_to_the_same_bytes(tmp_path):
    with hidx.Index(tmp_path / "live", seed=1) as index:
        index.update(USERS)
        for compress in False, True:
            for name in "ab":
                index.freeze(tmp_path / name, compress=compress)
            assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_several_values(tmp_path):
    records = [(b"a", b"1"), (b"b", b"2"), (b"a", b""), (b"a", b"3")]
    builder = hidx.Builder(tmp_path / "i", on_duplicate="all")
    builder.update(records)
    report = builder.finish()
    assert (report["keys"], report["duplicates"]) == (2, 0)
    reader = hidx.Reader(tmp_path / "i")
    assert reader.get_all("a") == [b"1", b"", b"3"] and reader.get_all("c") == []
    assert reader["a"] == b"1" and reader.get_many(["a"]) == [b"1"]
    assert dict(reader) == {b"a": b"1", b"b": b"2"} and len(reader) == 2
    assert reader.stats()["values"] == 4 and reader == dict(reader)
    with hidx.Builder(tmp_path / "firsts") as builder:
        builder.update(dict(reader))
    assert reader == hidx.Reader(tmp_path / "i") and reader != hidx.Reader(tmp_path / "firsts")
    assert sorted(reader.items()) == sorted(records)
    assert list(zip(reader.keys(), reader.values(), strict=True)) == list(reader.items())
    assert len(reader.keys()) == len(reader.values()) == len(reader.items()) == 4
    assert (b"a", b"3") in reader.items() and (b"b", b"3") not in reader.items()
    assert b"3" in reader.values()


def test_metadata_follows_a_refresh_and_must_be_text(tmp_path):
    path = tmp_path / "i"
    hidx.Builder(path, metadata={"date": "May"}).finish()
    reader = hidx.Reader(path)
    assert reader.metadata == {"date": "May"}
    hidx.Builder(path, metadata={"date": "Juni ☀"}).finish()
    assert reader.refresh() and reader.metadata == {"date": "Juni ☀"}
    for wrong in {"n": 1}, {b"n": "1"}, "n=1":
        with pytest.raises(TypeError, match="from str to str"):
            hidx.Builder(path, metadata=wrong)
    for wrong in {"": "1"}, {"n": "x" * 2**20}:
        with pytest.raises(ValueError, match="metadata"):
            hidx.Builder(path, metadata=wrong)


def test_a_subclass_keeps_its_own_attribute_named_metadata(tmp_path):
    class Labelled(hidx.Reader):
        def __init__(self, path):
            super().__init__(path)
            self.metadata = "mine"

    hidx.Builder(tmp_path / "i").finish()
    assert Labelled(tmp_path / "i").metadata == "mine"
