"""The maps of an index, written from docs/format.md alone, like reader.py below it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import reader
from reader import LEVELS, MAPS, NEVER, TYPES, Record, require, take, uint, varint

CATALOG = 2**32 - 1
GONE, TALLY, TALLY_AND_SPEC = range(3)
UNNAMED_TAG, TIMED_TAG = 1 << 14, 1 << 15

# A value and its deadline.
Entry = tuple[bytes, int]


class Spec(NamedTuple):
    key_type: str
    value_type: str
    bound: int


class Maps:
    """What is the same in all kinds of index. `stored` and `find` include expired entries."""

    specs: dict[str, Spec]

    def get(self, name: str, key: bytes) -> Entry | None:
        entry = self.find(name, key)
        return entry if entry and entry[1] > time.time() * 1000 else None

    def items(self, name: str) -> Iterator[tuple[bytes, Entry]]:
        return ((key, entry) for key, entry in self.stored(name) if entry[1] > time.time() * 1000)

    def name_them(self, maps: list[tuple[str, Spec]]) -> None:
        self.specs = dict(maps)
        require("" in self.specs and len(self.specs) == len(maps) <= 4096, "a bad list of maps")


class FrozenMaps(Maps):
    """Those of a frozen file or of shards."""

    def __init__(self, index: reader.Frozen | reader.Sharded) -> None:
        self.index = index
        self.files = index.shards if isinstance(index, reader.Sharded) else [index]
        self.flags = self.files[0].flags & (TYPES | MAPS)
        self.tags, self.counts = {"": b""}, {"": (index.keys, index.data_bytes)}
        entry = {0: None, TYPES: "hidx.types", MAPS: "hidx.maps"}.get(self.flags, "")
        require(entry is None or entry in index.metadata, "the flags and the metadata disagree")
        if self.flags != MAPS:
            types = index.metadata[entry].split("\t") if entry else ["", ""]
            require(len(types) == 2, "bad types")
            self.name_them([("", Spec(*types, 0))])
            return
        *lines, last = (line.split("\t") for line in index.metadata[entry].split("\n"))
        require(last == [""] and all(len(line) == 7 for line in lines), "a bad line of a map")
        self.name_them([(line[0], Spec(line[1], line[2], int(line[3]))) for line in lines])
        for n, (name, *_, timed, keys, data_bytes) in enumerate(lines):
            tag = n | UNNAMED_TAG * (name == "") | TIMED_TAG * int(timed)
            self.tags[name] = tag.to_bytes(2, "little")
            self.counts[name] = int(keys), int(data_bytes)

    def entry(self, name: str, value: bytes) -> Entry:
        is_timed = int.from_bytes(self.tags[name], "little") & TIMED_TAG
        return (value[6:], uint(value, 0, 6)) if is_timed else (value, NEVER)

    def find(self, name: str, key: bytes) -> Entry | None:
        value = self.index.get(self.tags[name] + key)
        return None if value is None else self.entry(name, value)

    def stored(self, name: str) -> Iterator[tuple[bytes, Entry]]:
        tag = self.tags[name]
        for key, value in self.index.items():
            if key.startswith(tag):
                yield key[len(tag) :], self.entry(name, value)

    def audit(self) -> None:
        """Holds the flags, the tags and the counts to the records."""
        require({it.flags & (TYPES | MAPS) for it in self.files} == {self.flags}, "shards differ")
        for name, counts in self.counts.items():
            sizes = [len(key) + len(value) for key, (value, _) in self.stored(name)]
            require((len(sizes), sum(sizes)) == counts, f"the counts of {name!r} are wrong")
        for file in self.files if self.flags == MAPS else []:
            excluded = reader.SEVERAL_VALUES | reader.DELTA
            require(not file.flags & excluded and not file.key_len, "it cannot have tags")
            pairs = list(file.items())
            require({key[:2] for key, _ in pairs} <= {*self.tags.values()}, "a tag is of no map")
            lines = [uint(key, 0, 2) % UNNAMED_TAG for key, _ in pairs]
            require(lines == sorted(lines), "the maps are out of order")
            sizes = [len(key) + len(value) for key, value in pairs]
            require((len(sizes), sum(sizes)) == (file.keys, file.data_bytes), "wrong counts")


@dataclass
class Tally:
    keys: int
    data_bytes: int
    record_bytes: int
    oldest: int
    listed: int
    soonest: int
    swept: int
    spared: int
    heads: list[int]

    def count(self, sign: int, sizes: tuple[int, int]) -> None:
        self.keys += sign
        self.data_bytes += sign * sizes[0]
        self.record_bytes += sign * sizes[1]

    def apply(self, record: Record) -> None:
        if record.prefix.replaced:
            self.count(-1, record.prefix.replaced)
        if record.value is not None:
            self.count(1, record.sizes)
            self.listed, self.soonest = self.listed + 1, min(self.soonest, record.deadline)
            levels = len(record.prefix.steps)
            self.heads[:levels] = [record.offset] * levels
        elif self.keys == 0:
            self.oldest, self.listed, self.swept, self.soonest = record.end, 0, 0, NEVER


class Varints:
    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def number(self) -> int:
        number, self.at = varint(self.data, self.at)
        return number

    def numbers(self, count: int) -> list[int]:
        return [self.number() for _ in range(count)]

    def text(self) -> str:
        size = self.number()
        self.at += size
        return take(self.data, self.at - size, size).decode()


class Catalog:
    """The state after some record of a live file. It starts as that of a file without one."""

    def __init__(self) -> None:
        self.next, self.plain_end, self.spare_len = 1, 0, 0
        self.maps = {0: ("", Spec("", "", 0))}
        self.tallies: dict[int, Tally] = {}

    def apply(self, record: Record) -> bool:
        """Returns whether it was a whole record of the catalog."""
        require(record.prefix is not None, f"the record at {record.offset} lacks a prefix")
        if record.number != CATALOG:
            require(record.number in self.tallies, f"the record at {record.offset} has no map")
            self.tallies[record.number].apply(record)
            return False
        require((record.key, record.link, record.value) == (b"", None, None), "a bad catalog")
        body, unused = Varints(record.prefix.rest), self.next
        whole, self.next, self.plain_end, _, _, self.spare_len = body.numbers(6)
        if whole:
            self.maps, self.tallies = {}, {}
        while body.at < len(body.data):
            number, kind = body.numbers(2)
            if number not in self.maps:
                is_new = kind == TALLY_AND_SPEC and max(self.maps, default=-1) < number < self.next
                require(is_new and (whole or number >= unused), f"the number {number} is wrong")
            require(kind <= TALLY_AND_SPEC, "an entry of the catalog has an unknown kind")
            if kind == GONE:
                del self.maps[number], self.tallies[number]
                continue
            self.tallies[number] = Tally(*body.numbers(8), body.numbers(LEVELS))
            if kind == TALLY_AND_SPEC:
                bound, name = body.number(), body.text()
                self.maps[number] = name, Spec(body.text(), body.text(), bound)
        return whole == 1


class LiveMaps(Maps):
    """Those of a live file."""

    def __init__(self, file: reader.Live) -> None:
        self.file, self.catalog = file, Catalog()
        if file.catalog is not None:
            require(file.records_at <= file.catalog < file.end, "the catalog is out of range")
            first = file.record(file.catalog)
            require(self.catalog.apply(first), "the header leads to no whole catalog")
            for record in file.walk(first.end, file.end) if self.catalog.plain_end else []:
                require(not self.catalog.apply(record), "the header's catalog is not the last")
        self.name_them(list(self.catalog.maps.values()))
        self.numbers = {name: number for number, (name, _) in self.catalog.maps.items()}
        is_plain = self.numbers == {"": 0} and self.specs[""].bound == 0
        require(is_plain or self.catalog.plain_end > 0, "these maps need prefixes")

    def find(self, name: str, key: bytes) -> Entry | None:
        record = self.file.find(key, self.numbers[name])
        return (record.value, record.deadline) if record and record.value is not None else None

    def listed(self, number: int) -> Iterator[Record]:
        """Records of a map, among them all current ones, found without those of other maps."""
        plain_end = self.catalog.plain_end or self.file.end
        if number == 0:
            yield from (
                it for it in self.file.walk(self.file.records_at, plain_end) if not it.prefix
            )
        if self.catalog.plain_end:
            tally = self.catalog.tallies[number]
            at = tally.heads[0]
            while at and at >= tally.oldest:
                record = self.file.record(at)
                require(record.number == number, f"a step leads to another map at {at}")
                yield record
                at = at - record.prefix.steps[0] if record.prefix.steps[0] else 0

    def stored(self, name: str) -> Iterator[tuple[bytes, Entry]]:
        for record in self.listed(self.numbers[name]):
            if record.value is not None and self.file.find(record.key, record.number) == record:
                yield record.key, (record.value, record.deadline)

    def audit(self) -> None:
        """Holds each prefix, each tally and the header's counts to a walk of the whole log."""
        file, plain_end = self.file, self.catalog.plain_end or self.file.end
        current: dict[tuple[int, bytes], Record] = {}
        lists: dict[int, list[list[int]]] = {}
        for record in file.walk(file.records_at, file.end):
            if record.number == CATALOG:
                continue
            at, old = record.offset, current.pop((record.number, record.key), None)
            if record.value is not None:
                current[record.number, record.key] = record
            require(bool(record.prefix) == (at >= plain_end), f"the wrong form of record at {at}")
            if not record.prefix:
                continue
            require(record.number < self.catalog.next, f"the number at {at} was never given")
            require(record.prefix.replaced == (old and old.sizes), f"wrong sizes replaced at {at}")
            levels = lists.setdefault(record.number, [[] for _ in range(LEVELS)])
            for level, step in zip(levels, record.prefix.steps, strict=False):
                require(step == (at - level[-1] if level else 0), f"a wrong step at {at}")
                level.append(at)
            word = reader.word(file.seed, at)
            height = min(1 + ((word & -word).bit_length() - 1) // 4, LEVELS)
            require(len(record.prefix.steps) in (0, height), f"the wrong levels at {at}")

        alive = [record for record in current.values() if record.number in self.catalog.maps]
        require(counts(alive) == (file.keys, file.data_bytes, file.record_bytes), "wrong counts")
        for number, tally in self.catalog.tallies.items() if self.catalog.plain_end else []:
            name, spec = self.catalog.maps[number]
            own = [record for record in alive if record.number == number]
            levels = lists.get(number, [[]] * LEVELS)
            agrees = (
                counts(own) == (tally.keys, tally.data_bytes, tally.record_bytes)
                and tally.heads == [level[-1] if level else 0 for level in levels]
                and tally.listed == sum(at >= tally.oldest for at in levels[0])
                and all(it.offset >= tally.oldest and it.deadline >= tally.soonest for it in own)
            )
            require(agrees, f"the tally of {name!r} disagrees with its records: {tally}")
            charge = tally.data_bytes + 64 * tally.keys
            require(not spec.bound or charge <= spec.bound, f"{name!r} is over its bound")
        if self.catalog.spare_len:
            spare = file.record(file.records_at)
            is_right = Catalog().apply(spare) and spare.sizes[1] == self.catalog.spare_len
            require(is_right, "the spare copy of the catalog is missing")


def counts(records: list[Record]) -> tuple[int, int, int]:
    return len(records), sum(it.sizes[0] for it in records), sum(it.sizes[1] for it in records)


def open_maps(path: Path) -> FrozenMaps | LiveMaps:
    index = reader.open_index(path)
    return LiveMaps(index) if isinstance(index, reader.Live) else FrozenMaps(index)
