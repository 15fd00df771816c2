"""Holds docs/format.md, reader.py and the tool to one another. Usage: check.py TOOL"""

import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
import zlib
from pathlib import Path

import reader

ROOT = Path(__file__).resolve().parents[2]
PAGE = (ROOT / "docs/format.md").read_text(encoding="utf-8")
GOLDEN = ROOT / "tests/golden"
AND = b" <and> "


def hidx(*args, stdin=b""):
    subprocess.run([TOOL, *map(str, args)], input=stdin, check=True)


def records(pairs):
    """As in the Rust tests, a key that has several values has them joined."""
    return [(key, value) for key, joined in pairs.items() for value in joined.split(AND)]


def write(command, path, pairs, *options):
    lines = "".join(f"{key.hex()}\t{value.hex()}\n" for key, value in records(pairs))
    seed = [] if command == "update" else ["--seed", 7]
    hidx(command, path, "--format", "tsv", "--hex", *seed, *options, stdin=lines.encode())


def assert_holds(path, pairs, absent):
    index = reader.open_index(path)
    assert sorted(index.items()) == sorted(records(pairs)), path
    assert index.keys == len(pairs), path
    assert index.data_bytes == sum(map(len, [*pairs, *(v for _, v in records(pairs))])), path
    for key in [*pairs, *absent]:
        values = pairs[key].split(AND) if key in pairs else []
        assert index.get(key) == next(iter(values), None), (path, key)
        assert isinstance(index, reader.Live) or index.get_all(key) == values, (path, key)
    return index


def assert_raises(error, function, *args):
    try:
        function(*args)
    except error:
        return
    raise AssertionError(f"no {error.__name__} for {args[0]}")


def expected(path):
    """The pairs and the absent keys of a golden index. tests/compat.rs explains the notation."""
    text = (GOLDEN / f"{path.name.split('-')[0]}.txt").read_text()
    rows = [[bytes.fromhex(field) for field in line.split("=")] for line in text.splitlines()]
    return dict(row for row in rows if len(row) == 2), [row[0] for row in rows if len(row) == 1]


def has_list(path):
    return (GOLDEN / f"{path.name.split('-')[0]}.txt").exists()


def random_pairs(seed, count, key_lens, value_lens):
    rng = random.Random(seed)
    return {
        rng.randbytes(rng.choice(key_lens)): rng.randbytes(rng.choice(value_lens))
        for _ in range(count)
    }


def mixed_pairs(seed, count=2000):
    return random_pairs(seed, count, range(1, 150), range(300))


def example(title, scratch, name):
    """Runs the page's commands, and compares the file with the page's dump."""
    text = PAGE.split(f"### {title}\n")[1].split("\n### ")[0]
    script = f'hidx() {{ "$0" "$@"; }}\n{re.search(r"(?s)```sh(.*?)```", text)[1]}'
    subprocess.run(["sh", "-ec", script, TOOL], cwd=scratch, check=True)
    data = (scratch / name).read_bytes()
    assert f"has {len(data):,} bytes" in text
    shown = bytearray(len(data))
    rows = re.findall(r"(?m)^ *(\d+) ((?: [0-9a-f]{2})+)  ", text)
    assert len(rows) > 10
    for offset, digits in rows:
        at, row = int(offset), bytes.fromhex(digits)
        assert data[at : at + len(row)] == row, offset
        shown[at : at + len(row)] = row
    return text, reader.open_index(scratch / name), shown


def check_hash_vectors(_):
    vectors = re.findall(r"(?m)^\| (\d+) \| `([0-9a-f]{16})` \|$", PAGE)
    assert len(vectors) == 11
    for length, digits in vectors:
        assert reader.hash_key(42, bytes(range(int(length)))) == int(digits, 16), length


def check_worked_examples(scratch):
    text, index, shown = example("A frozen file", scratch, "frozen.hidx")
    assert shown == index.data
    h = reader.hash_key(42, b"apple")
    bucket, factor = reader.below(h, 3), reader.word(0, 1) | 1
    steps = [reader.piece(42, b"apple"), h, bucket, factor, h * factor % 2**64, index.slot_of(h)]
    assert [int(number, 0) for number in re.findall(r"(?m)^.{14} = (\w+)", text)] == steps
    assert index.get(b"apple") == b"red"

    text, index, _ = example("A live file", scratch, "live.hidx")
    h = reader.hash_key(index.seed, b"fig")
    assert f"`{h:#x}`" in text and f"`below(h, 64)` = {reader.below(h, 64)}," in text
    assert index.get(b"fig") == b"black"


def check_golden_files(_):
    paths = sorted(path for path in GOLDEN.glob("*-*") if has_list(path))
    assert len(paths) >= 10
    for path in paths:
        assert_holds(path, *expected(path))


def check_fresh_live_file(scratch):
    path, pairs = scratch / "live", mixed_pairs(1)
    write("load", path, pairs)
    changes = dict.fromkeys(list(pairs)[::5], b"replaced") | mixed_pairs(2, 300)
    write("load", path, changes)
    pairs |= changes
    removed = list(pairs)[::7]
    hidx("del", path, "--hex", "--keys", "-", stdin="\n".join(map(bytes.hex, removed)).encode())
    for key in removed:
        del pairs[key]
    assert_holds(path, pairs, [*removed, *mixed_pairs(3, 300)])
    hidx("compact", path)
    assert_holds(path, pairs, removed)


def check_links_lead_back_to_a_snapshot(scratch):
    """Old headers over new slots are what a reader sees after a writer's checkpoints."""
    path = Path(shutil.copy(GOLDEN / "mixed-closed.hidx", scratch))
    pairs, absent = expected(path)
    headers = path.read_bytes()[: 3 * 4096]
    for value in b"second", b"third":
        write("load", path, dict.fromkeys([*list(pairs)[::9], *absent], value))
    path.write_bytes(headers + path.read_bytes()[3 * 4096 :])
    assert_holds(path, pairs, absent)


def check_fresh_general_file(scratch):
    pairs = mixed_pairs(4) | {bytes(70_000): bytes(100_000)}
    write("build", scratch / "frozen", pairs)
    index = assert_holds(scratch / "frozen", pairs, mixed_pairs(5))
    stored, computed = index.content_digest()
    assert index.key_len == 0 and stored == computed


def check_fresh_fixed_files(scratch):
    for key_len, value_len in (1, 0), (8, 8), (20, 4):
        pairs = random_pairs(6, 500, [key_len], [value_len])
        absent = [*random_pairs(7, 500, [key_len], [0]), bytes(key_len), b""]
        write("build", scratch / "frozen", pairs)
        assert assert_holds(scratch / "frozen", pairs, absent).key_len == key_len


def check_fresh_shards(scratch):
    pairs = mixed_pairs(8)
    write("build", scratch / "shards", pairs, "--shards", 13)
    assert len(assert_holds(scratch / "shards", pairs, mixed_pairs(9, 300)).shards) == 13


def check_the_coded_example(_):
    text = PAGE.split("With the dictionary ")[1].split("\n\n")[0]
    *parts, value = re.findall("`(.*?)`", text)
    tokens, sizes, coded = map(bytes.fromhex, parts)
    dictionary = reader.parse_dictionary(tokens + sizes + bytes(13), 16)
    assert reader.decode(coded, dictionary) == value.encode()


def check_every_combination_of_features(scratch):
    rng = random.Random(12)
    words = [rng.randbytes(rng.randrange(1, 12)) for _ in range(50)]

    def value():
        return b"".join(rng.choices(words, k=rng.randrange(60))) or rng.randbytes(9)

    for n in range(16):
        compress, several, labelled, sharded = (n >> bit & 1 for bit in range(4))
        pairs = {
            b"%d" % key: AND.join(value() for _ in range(1 + several * key % 3))
            for key in range(300)
        }
        options = ["--compress"] * compress + ["--on-duplicate", "all"] + ["--shards", 2] * sharded
        write("build", scratch / f"{n}", pairs, *options, *["--meta", "né=1=2"] * labelled)
        index = assert_holds(scratch / f"{n}", pairs, [b"", b"300"])
        assert index.metadata == ({"né": "1=2"} if labelled else {})
        file = index.shards[0] if sharded else index
        assert file.flags == 2 * (n % 8) and bool(file.tokens) == compress
        assert len(set(file.content_digest())) == 1


def check_updates(scratch):
    rng = random.Random(13)
    words = [rng.randbytes(rng.randrange(1, 12)) for _ in range(50)]

    def some(count, length):
        def value():
            return b"".join(rng.choices(words, k=rng.randrange(length)))

        keys = (b"%d" % rng.randrange(2000) for _ in range(count))
        return {key: AND.join(value() for _ in range(rng.randrange(1, 3))) for key in keys}

    # The last is large enough for its shards to share a dictionary.
    for n, (length, *options) in enumerate([[9], [9, "--compress"], [90, "--compress"]]):
        path, pairs, states = scratch / f"{n}", some(1000, length), []
        write("build", path, pairs, "--shards", 3, "--on-duplicate", "all", *options)
        for count in 10, 20, 200:
            states.append(dict(pairs))
            changes = some(count, length)
            removed = [key for key in rng.sample(sorted(pairs), count) if key not in changes]
            (scratch / "gone").write_text("\n".join(map(bytes.hex, removed)))
            write("update", path, changes, "-", "--delete", scratch / "gone", "--meta", "a=b")
            pairs = {key: value for key, value in pairs.items() if key not in removed} | changes
            index = assert_holds(path, pairs, removed)
            assert index.flags == 0x68 | 0x10 * (n == 2) and index.metadata == {"a": "b"}
            stamp = index.number, index.origin, index.changed, index.oldest
            assert stamp == (len(states) + 1, 1, index.number, 1)
            assert abs(index.time / 1000 - time.time()) < 600
        for number, state in enumerate(states, 1):
            kept = reader.Sharded(path, f"manifest-{number:06}")
            assert kept.number == number and sorted(kept.items()) == sorted(records(state))
        hidx("compact", path)
        assert assert_holds(path, pairs, removed).flags == 0x08 | 0x10 * (n == 2)


def check_several_partitions(scratch):
    for key_lens, key_len in ([6], 6), ([5, 6, 7], 0):
        pairs = random_pairs(10, 210_000, key_lens, [2])
        write("build", scratch / "frozen", pairs)
        index = reader.open_index(scratch / "frozen")
        assert index.partitions > 1 and (index.keys, index.key_len) == (len(pairs), key_len)
        for key in [*list(pairs)[::100], *random_pairs(11, 500, key_lens, [0])]:
            assert index.get(key) == pairs.get(key), key


def check_a_damaged_byte_is_an_error(scratch):
    shutil.copytree(GOLDEN, scratch, dirs_exist_ok=True)
    for name in "mixed-frozen.hidx", "even-frozen.hidx", "updated-everything", "mixed-tail.hidx":
        path = scratch / name
        pairs, absent = expected(path)
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            if file.name.startswith("manifest-"):
                continue
            data = file.read_bytes()
            places = range(0, len(data), 397 if path.is_dir() else 97)
            if "tail" in name:
                # A live file outlives the loss of a header, or of a commit that may be torn.
                places = range(3 * 4096, reader.Live(data).checkpoint, 397)
            for at in places:
                file.write_bytes(data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :])
                assert_raises(reader.Damaged, assert_holds, path, pairs, absent)
            file.write_bytes(data)


def check_a_lost_header_or_commit(scratch):
    """The reader and the tool fall back to the same header."""
    marked = (GOLDEN / "mixed-marked-tail.hidx").read_bytes()
    assert_raises(reader.Damaged, reader.Live, marked[:-1] + bytes([marked[-1] ^ 1]))
    path, data = scratch / "live", (GOLDEN / "mixed-tail.hidx").read_bytes()
    end = reader.Live(data).end
    ends = set()
    for at in 40, 4096 + 40, 8192 + 40, end - 1:
        path.write_bytes(data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :])
        hidx("freeze", path, scratch / "frozen")
        pairs = dict(reader.open_index(scratch / "frozen").items())
        ends.add(assert_holds(path, pairs, []).end)
    assert len(ends) == 2


def check_newer_files_are_refused(scratch):
    for name in "mixed-frozen.hidx", "mixed-closed.hidx":
        for at in 9, 15:
            data = bytearray((GOLDEN / name).read_bytes())
            data[at] = 0x80
            data[124:128] = zlib.crc32(data[:124]).to_bytes(4, "little")
            (scratch / name).write_bytes(data)
            assert_raises(reader.Unsupported, reader.open_index, scratch / name)


def main():
    checks = [check for name, check in globals().items() if name.startswith("check_")]
    failed = 0
    for check in checks:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                check(Path(scratch))
            except Exception:
                failed += 1
                traceback.print_exc()
    print(f"{len(checks) - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    TOOL = Path(sys.argv[1]).resolve()
    sys.exit(main())
