"""A second reader of hidx files, written from docs/format.md alone to keep that page honest.

It favours clarity over speed, reads whole files, and does not expect a writer beside it.
maps.py builds on it for files that have maps.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

MAGIC = b"\x89hidx\r\n\0"
LIVE, FROZEN, MANIFEST = 1, 2, 3
HEADER, BLOCK = 128, 4096
TOMBSTONE, LINK = 0x40, 0x80
CODED, MORE = 0x40, 0x80
SPANNING_CHECKPOINT, COMPRESSED, SEVERAL_VALUES, METADATA = 1, 2, 4, 8
SHARED_DICTIONARY, DELTA, REVISED = 0x10, 0x20, 0x40
TYPES, MAPS, TIERS = 0x80, 0x100, 0x200
NO_VALUE, TIMED = 0x40, 0x80
NEVER, LEVELS, DAY = 2**48 - 1, 6, 86_400_000
KNOWN_FLAGS = {
    LIVE: SPANNING_CHECKPOINT | MAPS,
    FROZEN: COMPRESSED
    | SEVERAL_VALUES
    | METADATA
    | SHARED_DICTIONARY
    | DELTA
    | TYPES
    | MAPS
    | TIERS,
    MANIFEST: METADATA | SHARED_DICTIONARY | DELTA | REVISED | TIERS,
}
G = 0x9E3779B97F4A7C15
M64 = 2**64


class Damaged(Exception):
    """The bytes do not follow the format."""


class Unsupported(Exception):
    """The file has a version or a feature that this reader does not know."""


def require(condition: bool, reason: str) -> None:
    if not condition:
        raise Damaged(reason)


def take(data: bytes, at: int, size: int) -> bytes:
    require(at + size <= len(data), f"the file ends before {at + size}")
    return data[at : at + size]


def uint(data: bytes, at: int, size: int) -> int:
    return int.from_bytes(take(data, at, size), "little")


def varint(data: bytes, at: int) -> tuple[int, int]:
    """The number and the offset that follows it."""
    number = shift = 0
    while True:
        byte, at = uint(data, at, 1), at + 1
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            return number, at


def up(x: int, n: int) -> int:
    return (x + n - 1) // n * n


def below(h: int, n: int) -> int:
    return h * n >> 64


def salted(seed: int, offset: int, data: bytes) -> int:
    return zlib.crc32(data, (seed ^ offset) * G % M64 >> 32)


@lru_cache(maxsize=4096)
def word(seed: int, n: int) -> int:
    z = (seed + (n + 1) * G) % M64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % M64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % M64
    return z ^ z >> 31


def wide(seed: int, n: int) -> int:
    return word(seed, 8 + 2 * n) + word(seed, 9 + 2 * n) * M64


def piece(seed: int, p: bytes) -> int:
    def pair(i: int, j: int) -> int:
        left = (uint(p, i, 8) + word(seed, j)) % M64
        right = (uint(p, i + 8, 8) + word(seed, j + 1)) % M64
        return left * right

    n = len(p)
    if n == 0:
        a, b = 0, 0
    elif n <= 3:
        a, b = p[0] + (p[n // 2] << 8) + (p[n - 1] << 16), 0
    elif n <= 8:
        a, b = uint(p, 0, 4) + (uint(p, n - 4, 4) << 32), 0
    elif n <= 16:
        a, b = uint(p, 0, 8), uint(p, n - 8, 8)
    else:
        b, a = divmod((pair(0, 0) + pair((n - 16) // 2, 2) + pair(n - 16, 4)) % 2**128, M64)
    return (wide(seed, 2 + n) + wide(seed, 0) * a + wide(seed, 1) * b) % 2**128 >> 64


def hash_key(seed: int, key: bytes, number: int = 0) -> int:
    if len(key) <= 48:
        h = piece(seed, key)
    else:
        prime = 2**61 - 1
        h = len(key)
        for at in range(0, len(key), 48):
            h = (h * (word(seed, 6) % prime) + (piece(seed, key[at : at + 48]) >> 4)) % prime
    h = (h + number * (word(seed, 7) | 1)) % M64
    return (h ^ h >> 32) * 0xD6E8FEB86659FD93 % M64


def intact(header: bytes) -> bool:
    return (
        len(header) == HEADER
        and header.startswith(MAGIC)
        and zlib.crc32(header[:124]) == uint(header, 124, 4)
    )


def header_words(header: bytes, kind: int) -> list[int]:
    require(intact(header), "the header fails its magic or checksum")
    if (version := uint(header, 8, 2)) != 1:
        raise Unsupported(f"version {version}")
    if flags := uint(header, 12, 4) & ~KNOWN_FLAGS[kind]:
        raise Unsupported(f"feature flags {flags:#x}")
    require(uint(header, 10, 2) == kind, "the header is of another kind")
    return [uint(header, 16 + 8 * n, 8) for n in range(13)]


def lengths(data: bytes, at: int) -> tuple[int, int, int, int]:
    """The flags, the key's length, the value's length and the offset that follows them."""
    first = uint(data, at, 1)
    if first & 63 < 63:
        return first & 0xC0, first & 63, uint(data, at + 1, 1), at + 2
    key_len, value_len = uint(data, at + 1, 3), uint(data, at + 4, 4)
    require(key_len <= 2**20 + 64 and value_len <= 2**30 + 64, f"the lengths at {at} are too large")
    return first & 0xC0, key_len, value_len, at + 8


def parse_dictionary(section: bytes, count: int) -> list[bytes]:
    sizes = section[len(section) - count :]
    require(sum(sizes) + count == len(section) and max(sizes, default=0) <= 16, "a bad dictionary")
    return [section[end - size : end] for size, end in zip(sizes, accumulate(sizes), strict=True)]


def decode(coded: bytes, tokens: list[bytes]) -> bytes:
    numbers = [uint(coded, at, 2) for at in range(0, len(coded), 2)]
    require(all(n < len(tokens) and tokens[n] for n in numbers), "a value has an unknown token")
    return b"".join(tokens[n] for n in numbers)


def parse_metadata(section: bytes) -> dict[str, str]:
    metadata, at, previous = {}, 0, b""
    while at < len(section):
        name = take(section, at + 8, uint(section, at, 4))
        value = take(section, at + 8 + len(name), uint(section, at + 4, 4))
        require(name > previous, "the metadata is out of order")
        metadata[name.decode()] = value.decode()
        at, previous = at + 8 + len(name) + len(value), name
    return metadata


class Frozen:
    """A frozen file of either layout. Opening it checks every block."""

    def __init__(self, data: bytes, lender: Frozen | None = None, packed: bool = False) -> None:
        """`lender` is the base of a delta, or the dictionary of a base that borrows one.

        If it is `packed`, other deltas may follow it in `data`.
        """
        self.data, self.tag = data, hash_key(0, data[:HEADER])
        words = header_words(data[:HEADER], FROZEN)
        self.seed, self.keys, self.partitions, self.buckets, self.slots, self.width = words[:6]
        self.key_len, self.offset_bits, self.records_end, self.data_bytes, digest = words[6:11]
        require(min(self.partitions, self.buckets, self.slots) >= 1, "the table is empty")
        if self.key_len:
            require(self.key_len <= self.width <= 64, "the slot width is impossible")
        else:
            require(1 <= self.offset_bits < 8 * self.width <= 64, "the slot width is impossible")

        self.flags = uint(data, 12, 4)
        self.filter_words = words[11] >> 32 if self.flags & TIERS else 0
        self.filter_at = up(self.records_end, 8)
        self.slots_at = up(self.filter_at + 8 * self.filter_words, 64)
        self.pilots_at = self.slots_at + self.partitions * self.slots * self.width
        further = words[11] % 2**32 if self.flags & SEVERAL_VALUES else 0
        metadata_len = words[11] >> 32 if self.flags & METADATA else 0
        borrows = self.flags & (SHARED_DICTIONARY | DELTA)
        has_own = self.flags & COMPRESSED and not borrows
        dictionary_len, tokens = divmod(words[12], 2**32) if has_own else (0, 0)
        self.values = self.keys + further
        dictionary_at = self.pilots_at + self.partitions * self.buckets
        metadata_at = dictionary_at + dictionary_len
        self.content_end = metadata_at + metadata_len
        checksums_at = up(self.content_end + 8, 8)
        blocks = up(checksums_at, BLOCK) // BLOCK
        if packed:
            self.data = data = data[: checksums_at + 4 * blocks]
        require(len(data) == checksums_at + 4 * blocks, "the file has the wrong length")
        require(zlib.crc32(data[checksums_at:]) == digest, "the checksums fail their digest")
        for n in range(blocks):
            start, end = max(BLOCK * n, HEADER), min(BLOCK * (n + 1), checksums_at)
            stored = uint(data, checksums_at + 4 * n, 4)
            require(salted(self.seed, start, data[start:end]) == stored, f"block {n} fails")
        self.tokens = parse_dictionary(data[dictionary_at:metadata_at], tokens)
        if borrows:
            require(lender is not None and lender.tag == words[12], "it needs another file")
            self.tokens = lender.tokens if lender else []
        self.metadata = parse_metadata(data[metadata_at : self.content_end])

    def content_digest(self) -> tuple[int, int]:
        """The digest that the file has, and the one that its content gives."""
        at, digest = self.content_end, 0
        for start in range(0, at, BLOCK):
            block = hash_key(self.seed, self.data[max(start, HEADER) : min(start + BLOCK, at)])
            digest = hash_key(self.seed, (digest + block * M64).to_bytes(16, "little"))
        return uint(self.data, at, 8), digest

    def slot_of(self, h: int) -> int:
        pilot = self.data[self.pilots_at + below(h, self.partitions * self.buckets)]
        x = h * (word(0, pilot) | 1) % M64
        return below(h, self.partitions) * self.slots + below(x, self.slots)

    def may_have(self, h: int) -> bool:
        if not self.filter_words:
            return True
        at = self.filter_at + 8 * below(h, self.filter_words)
        word = uint(self.data, at, 8)
        return all(word >> (h * G % M64 >> 58 - 6 * n & 63) & 1 for n in range(5))

    def slot(self, n: int) -> bytes:
        return take(self.data, self.slots_at + n * self.width, self.width)

    def records(self, offset: int) -> tuple[bytes, list[bytes], int]:
        """A key, its values and the offset of the next key's record. A removed key has none."""
        allowed = CODED * bool(self.flags & (COMPRESSED | DELTA))
        allowed |= MORE * bool(self.flags & SEVERAL_VALUES)
        values: list[bytes] = []
        keys, flags = [], MORE
        while flags & MORE:
            require(offset >= HEADER, "a bad offset")
            flags, key_len, value_len, at = lengths(self.data, offset)
            offset = at + key_len + value_len
            require(flags & ~allowed == 0 and offset <= self.records_end, "a bad record")
            keys.append(self.data[at : at + key_len])
            value = self.data[at + key_len : offset]
            if self.flags & DELTA and flags == CODED and not value and not values:
                return keys[0], [], offset
            values.append(decode(value, self.tokens) if flags & CODED else value)
        require(not any(keys[1:]), "a further value has a key")
        return keys[0], values, offset

    def get(self, key: bytes) -> bytes | None:
        return next(iter(self.get_all(key)), None)

    def get_all(self, key: bytes) -> list[bytes]:
        return self.find(key) or []

    def find(self, key: bytes) -> list[bytes] | None:
        """None if the file has no record of the key."""
        h = hash_key(self.seed, key)
        slot = self.slot(self.slot_of(h))
        if self.key_len:
            return [slot[self.key_len :]] if slot[: self.key_len] == key else None
        tag, offset = divmod(int.from_bytes(slot, "little"), 2**self.offset_bits)
        if offset == 0 or tag != h % 2 ** (8 * self.width - self.offset_bits):
            return None
        found, values, _ = self.records(offset)
        return values if found == key else None

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        if self.key_len:
            for n in range(self.partitions * self.slots):
                slot = self.slot(n)
                if self.slot_of(hash_key(self.seed, slot[: self.key_len])) == n:
                    yield slot[: self.key_len], slot[self.key_len :]
        else:
            at = HEADER
            while at < self.records_end:
                key, values, at = self.records(at)
                yield from ((key, value) for value in values)


class Prefix(NamedTuple):
    """What stands before the value in a record of a map."""

    number: int
    deadline: int
    # The length of the key and the value that the record replaces, and the size of their record.
    replaced: tuple[int, int] | None
    steps: list[int]
    rest: bytes


def parse_prefix(stored: bytes) -> Prefix:
    prefix = take(stored, 0, stored[0] & 63)
    deadline, at = (uint(prefix, 5, 6), 11) if stored[0] & TIMED else (NEVER, 5)
    replaced, steps = None, []
    overhead, at = varint(prefix, at)
    if overhead:
        data, at = varint(prefix, at)
        replaced = data, data + overhead
    while at < len(prefix):
        step, at = varint(prefix, at)
        steps.append(step)
    require(len(steps) <= LEVELS and bool(stored[0] & NO_VALUE) != bool(steps), "a bad prefix")
    return Prefix(uint(prefix, 1, 4), deadline, replaced, steps, stored[len(prefix) :])


class Record(NamedTuple):
    """A record of a live file. A tombstone has no value, and a plain record no prefix."""

    checksum: int
    link: int | None
    key: bytes
    value: bytes | None
    prefix: Prefix | None
    offset: int
    end: int

    @property
    def number(self) -> int:
        return self.prefix.number if self.prefix else 0

    @property
    def deadline(self) -> int:
        return self.prefix.deadline if self.prefix else NEVER

    @property
    def sizes(self) -> tuple[int, int]:
        """The length of its key and its value, and its own size."""
        return len(self.key) + len(self.value or b""), self.end - self.offset


class Live:
    """A live file. Records and slots are checked as they are read."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        headers = live_headers(data)
        good = [header for header in headers if intact(header)]
        require(bool(good), "no header is intact")
        candidates = [[*header_words(header, LIVE), uint(header, 12, 4)] for header in good]
        foreign = sum(not intact(h) and constant(h) != constant(good[0]) for h in headers)
        require(foreign < 2, "two headers are overwritten")
        candidates.sort(key=lambda words: (words[2], words[5]), reverse=True)
        self.seed, self.slots = candidates[0][:2]
        require(self.slots > 0 and self.slots % 512 == 0, "the slot count is impossible")
        self.records_at = 3 * BLOCK + 8 * self.slots

        for words in candidates:
            self.checkpoint, synced, self.end, chain, self.keys, _, self.data_bytes = words[4:11]
            require(self.records_at <= self.checkpoint <= synced <= self.end, "offsets cross")
            if candidates[0][5] <= self.end <= len(data) and self.whole(synced, self.end, chain):
                break
        else:
            raise Damaged("no header has all its records")
        self.record_bytes, self.flags = words[11], words[13]
        self.catalog = words[3] >> 8 if self.flags & MAPS else None
        self.tail = {(it.number, it.key): it for it in self.walk(self.checkpoint, self.end)}

    def record(self, offset: int) -> Record:
        flags, key_len, value_len, at = lengths(self.data, offset + 4)
        link = None
        if flags & LINK:
            link, at = uint(self.data, at, 6), at + 6
            require(link < offset, f"the link at {offset} does not lead back")
        key, value = take(self.data, at, key_len), take(self.data, at + key_len, value_len)
        end = at + key_len + value_len
        checksum = salted(self.seed, offset, self.data[offset + 4 : end])
        require(checksum == uint(self.data, offset, 4), f"the record at {offset} fails")
        if not flags & TOMBSTONE:
            return Record(checksum, link, key, value, None, offset, end)
        prefix = parse_prefix(value) if value else None
        rest = prefix.rest if prefix and prefix.steps else None
        return Record(checksum, link, key, rest, prefix, offset, end)

    def walk(self, at: int, end: int) -> Iterator[Record]:
        while at < end:
            record = self.record(at)
            require(record.end <= end, f"the record at {at} runs past {end}")
            yield record
            at = record.end

    def whole(self, synced: int, end: int, chain: int) -> bool:
        c = 0
        try:
            for record in self.walk(synced, end):
                c = ((c << 32 | c >> 32) ^ record.checksum ^ 2**32) * G % M64
        except Damaged:
            return False
        return c == chain

    def line(self, n: int) -> Iterator[tuple[int, int]]:
        """The tag and the offset of each slot in a line."""
        for at in range(3 * BLOCK + 64 * n, 3 * BLOCK + 64 * (n + 1), 8):
            require(sum(take(self.data, at, 8)) % 256 == 0xA5, f"the slot at {at} fails")
            yield divmod(uint(self.data, at, 7), 2**44)

    def checkpointed(self, offset: int) -> Record | None:
        """What a slot that holds `offset` pointed at when the last checkpoint ended."""
        record = self.record(offset)
        while offset >= self.checkpoint:
            if record.link is None:
                return None
            offset = record.link
            record = self.record(offset)
        return record

    def get(self, key: bytes) -> bytes | None:
        record = self.find(key)
        return record.value if record else None

    def find(self, key: bytes, number: int = 0) -> Record | None:
        """The key's last record in the map with this number."""
        if (number, key) in self.tail:
            return self.tail[number, key]
        h = hash_key(self.seed, key, number)
        lines = self.slots // 8
        for step in range(lines):
            line = list(self.line((below(h, lines) + step) % lines))
            for tag, offset in line:
                record = self.checkpointed(offset) if tag == max(h % 2**12, 1) else None
                if record and (record.number, record.key) == (number, key):
                    return record
            if any(tag == 0 for tag, _ in line):
                return None
        raise Damaged("no slot is empty")

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        last = {record.key: record.value for record in self.walk(self.records_at, self.end)}
        return ((key, value) for key, value in last.items() if value is not None)


def constant(header: bytes) -> bytes:
    """What all headers of one live file share."""
    return header[:12] + header[16:32]


def live_headers(data: bytes) -> list[bytes]:
    return [data[at : at + HEADER] for at in (0, BLOCK, 2 * BLOCK)]


class Delta(NamedTuple):
    """A delta and its entry in the manifest."""

    file: Frozen
    # The keys, values and `data_bytes` of the shard up to and with this delta.
    counts: tuple[int, int, int]
    # The name of the file that it lies in, and its offset there.
    name: str
    offset: int


class Sharded:
    """A directory of frozen files and their manifest."""

    def __init__(self, directory: Path, name: str = "manifest") -> None:
        data = (directory / name).read_bytes()
        words, self.flags = header_words(data[:HEADER], MANIFEST), uint(data, 12, 4)
        self.seed, count, digest, metadata_len, deltas = words[:5]
        self.number, self.time, self.origin, self.changed, self.oldest = words[5:10]
        self.keep = words[10] - 1 if words[10] else 1
        self.keep_for = words[11] - 1 if words[11] else DAY
        self.trained, self.is_early_copy = words[12], uint(data, 120, 4) == 1
        entry_len, most = (192, 4) if self.flags & TIERS else (168, 1)
        metadata_at = HEADER * (1 + count)
        dictionary_at = metadata_at + (metadata_len if self.flags & METADATA else 0)
        deltas_at = dictionary_at + (HEADER if self.flags & SHARED_DICTIONARY else 0)
        size = deltas_at + (entry_len * deltas if self.flags & DELTA else 0)
        require(1 <= count <= 4096 and len(data) == size, "a bad shard count")
        require(hash_key(0, data[HEADER:]) == digest, "the manifest fails its digest")
        self.metadata = parse_metadata(data[metadata_at:dictionary_at])

        def read(name: str) -> bytes:
            require((directory / name).is_file(), f"{name} is missing")
            return (directory / name).read_bytes()

        def name_of(stem: str, at: int) -> str:
            return f"{stem}-{hash_key(0, take(data, at, HEADER)):016x}.hidx"

        def open_file(stem: str, at: int, lender: Frozen | None) -> Frozen:
            file = read(name_of(stem, at))
            require(file.startswith(take(data, at, HEADER)), f"{stem} is another file")
            return Frozen(file, lender)

        shared = open_file("dictionary", dictionary_at, None) if deltas_at > dictionary_at else None
        self.shards = [open_file(f"shard-{n:05}", HEADER * (1 + n), shared) for n in range(count)]
        # Those of each shard, the oldest first.
        self.deltas: list[list[Delta]] = [[] for _ in self.shards]
        counts = [(shard.keys, shard.values, shard.data_bytes) for shard in self.shards]
        for at in range(deltas_at, size, entry_len):
            entry = data[at : at + entry_len].ljust(192, b"\0")
            n, keys, values, data_bytes, _, tag, offset, pack_len = (
                uint(entry, field, 8) for field in range(HEADER, 192, 8)
            )
            require(n < count, "a delta has no shard")
            require(len(self.deltas[n]) < most, "a shard has too many deltas")
            if pack_len:
                name = f"pack-{tag:016x}.hidx"
                pack = read(name)
                require(len(pack) == pack_len, f"{name} has the wrong length")
                require(pack.startswith(entry[:HEADER], offset), f"{name} has another delta")
                file = Frozen(pack[offset:], self.shards[n], packed=True)
            else:
                name, offset = name_of(f"delta-{n:05}", at), 0
                file = open_file(f"delta-{n:05}", at, self.shards[n])
            require(bool(file.flags & DELTA), "a delta lacks its flag")
            counts[n] = keys, values, data_bytes
            self.deltas[n].append(Delta(file, counts[n], name, offset))
        self.keys, self.values, self.data_bytes = map(sum, zip(*counts, strict=True))

    def layers(self, shard: int) -> list[Frozen]:
        """The shard's own file and its deltas, the oldest first."""
        return [self.shards[shard], *(delta.file for delta in self.deltas[shard])]

    def shard_of(self, key: bytes) -> int:
        state, shard = hash_key(self.seed, key), 0
        while True:
            state = (state * 2862933555777941757 + 1) % M64
            jump = (shard + 1) * 2**31 // ((state >> 33) + 1)
            if jump >= len(self.shards):
                return shard
            shard = jump

    def get(self, key: bytes) -> bytes | None:
        return next(iter(self.get_all(key)), None)

    def get_all(self, key: bytes) -> list[bytes]:
        layers = self.layers(self.shard_of(key))
        h = hash_key(layers[0].seed, key)
        found = (file.find(key) for file in reversed(layers) if file.may_have(h))
        return next((values for values in found if values is not None), [])

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        for shard in range(len(self.shards)):
            yield from visible(self.layers(shard))


def visible(layers: list[Frozen]) -> Iterator[tuple[bytes, bytes]]:
    """The records that no later layer replaces or removes."""
    for n, file in enumerate(layers, 1):
        for key, value in file.items():
            if all(newer.find(key) is None for newer in layers[n:]):
                yield key, value


def present_copy(directory: Path) -> Sharded | None:
    """What stands in for a lost `manifest`, if the copies leave no doubt."""

    def highest(pattern: str) -> int:
        matches = (re.fullmatch(pattern, path.name) for path in directory.iterdir())
        return max((int(match[1]) for match in matches if match), default=0)

    number = highest(r"manifest-(\d{6,})")
    if number == 0 or highest(r"pending-(\d{6,})-[0-9a-f]{16}\.hidx") > number:
        return None
    copy = Sharded(directory, f"manifest-{number:06}")
    return copy if copy.is_early_copy else None


def open_index(path: Path) -> Frozen | Live | Sharded:
    if path.is_dir():
        return Sharded(path)
    data = path.read_bytes()
    first = next((header for header in live_headers(data) if intact(header)), None)
    return Live(data) if first and uint(first, 10, 2) == LIVE else Frozen(data)
