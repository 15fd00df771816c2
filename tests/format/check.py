"""Holds docs/format.md, its readers and the tool to one another. Usage: check.py TOOL"""

import json
import random
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import zlib
from base64 import b64decode, b64encode
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import maps
import reader

ROOT = Path(__file__).resolve().parents[2]
PAGE = (ROOT / "docs/format.md").read_text(encoding="utf-8")
GOLDEN = ROOT / "tests/golden"
AND = b" <and> "
EPOCH, MILLISECOND = datetime(1970, 1, 1), timedelta(milliseconds=1)
YEAR_3000 = 32_503_680_000_000


def hidx(*args, stdin=b"", env=None):
    subprocess.run([TOOL, *map(str, args)], input=stdin, env=env, check=True)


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


def assert_deltas_add_up(path, index):
    """Checks what a lookup does not need, and tells whether a pack has a dead delta."""
    for n, deltas in enumerate(index.deltas):
        for depth, delta in enumerate(deltas, 2):
            found = list(reader.visible(index.layers(n)[:depth]))
            keys = {key for key, _ in found}
            data_bytes = sum(map(len, [*keys, *(value for _, value in found)]))
            assert delta.counts == (len(keys), len(found), data_bytes), (path, n, depth)
            assert not (delta.file.flags ^ index.shards[n].flags) & reader.COMPRESSED
            assert len(set(delta.file.content_digest())) == 1
    named = {(delta.name, delta.offset) for deltas in index.deltas for delta in deltas}
    bases, present = {shard.tag: shard for shard in index.shards}, set()
    for name in {name for name, _ in named}:
        data, at = (path / name).read_bytes(), 0
        while at < len(data):
            present.add((name, at))
            tag = reader.header_words(data[at : at + reader.HEADER], reader.FROZEN)[12]
            if tag not in bases:
                # Its shard was written anew, and only an earlier generation has that.
                file = next(path.glob(f"shard-*-{tag:016x}.hidx")).read_bytes()
                shared = [reader.Frozen(it.read_bytes()) for it in path.glob("dictionary-*")]
                bases[tag] = reader.Frozen(file, *shared)
            at += len(reader.Frozen(data[at:], bases[tag], packed=True).data)
    assert named <= present
    return named < present


def assert_is_copy(copy, manifest):
    data, original = copy.read_bytes(), manifest.read_bytes()
    assert (reader.uint(data, 120, 4), reader.uint(original, 120, 4)) == (1, 0)
    assert reader.intact(data[:128]) and data[:120] + data[128:] == original[:120] + original[128:]


def assert_raises(error, function, *args):
    try:
        function(*args)
    except error as raised:
        return raised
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


def encode(name, item):
    """The bytes that the page's codecs give for what a dump shows."""
    if "," in name:
        parts = list(zip(name.split(","), item.split("\t"), strict=True))
        stored = b""
        for n, (kind, text) in enumerate(parts, 1):
            part = encode(kind, text)
            has_length = kind in ("string", "bytes") and n < len(parts)
            stored += len(part).to_bytes(4, "little") * has_length + part
        return stored
    if name.startswith("u8["):
        return bytes(item)
    if re.fullmatch(r"[ui]\d+", name):
        return int(item).to_bytes(int(name[1:]) // 8, "little", signed=name[0] == "i")
    return b"" if name == "none" else item.encode()


def parse_dump(text):
    """Each map's spec, and the value and the deadline of each of its keys."""
    head, *rows, end = map(json.loads, text.splitlines())
    assert end == {"end": len(rows)}
    model = {}
    for it in head["maps"]:
        spec = maps.Spec(it["key_type"] or "", it["value_type"] or "", it["max_bytes"] or 0)
        model[it["name"]] = spec, {}
    for row in rows:
        spec, entries = model[row.get("map", "")]
        key, value = (
            encode(kind, row[field]) if field in row else b64decode(row[f"{field}_base64"])
            for field, kind in (("key", spec.key_type), ("value", spec.value_type))
        )
        entries[key] = value, reader.NEVER
        if "expires" in row:
            entries[key] = (
                value,
                (datetime.fromisoformat(row["expires"][:-1]) - EPOCH) // MILLISECOND,
            )
    return model


def load_maps(path, model):
    specs = [
        {
            "name": name,
            "key_type": key or None,
            "value_type": value or None,
            "max_bytes": bound or None,
        }
        for name, ((key, value, bound), _) in model.items()
    ]
    rows = [{"hidx": 1, "maps": specs}]
    for name, (_, entries) in model.items():
        for key, (value, deadline) in entries.items():
            row = {"key_base64": b64encode(key).decode(), "value_base64": b64encode(value).decode()}
            if deadline != reader.NEVER:
                row["expires"] = (EPOCH + deadline * MILLISECOND).isoformat() + "Z"
            rows.append(row | {"map": name})
    rows.append({"end": len(rows) - 1})
    lines = "".join(json.dumps(row, separators=(",", ":")) + "\n" for row in rows)
    hidx("load", path, stdin=lines.encode())


def assert_has_maps(path, model, absent=()):
    """A key of one map is also looked up in the others."""
    index = maps.open_maps(path)
    index.audit()
    assert index.specs == {name: spec for name, (spec, _) in model.items()}, path
    shared = [key for _, entries in model.values() for key in list(entries)[:20]]
    for name, (_, entries) in model.items():
        assert dict(index.items(name)) == entries, (path, name)
        for key in [*entries, *shared, *absent]:
            assert index.get(name, key) == entries.get(key), (path, name, key)
    return index


def check_hash_vectors(_):
    vectors = re.findall(r"(?m)^\| (\d+) \| `([0-9a-f]{16})` \|$", PAGE)
    assert len(vectors) == 11
    for length, digits in vectors:
        assert reader.hash_key(42, bytes(range(int(length)))) == int(digits, 16), length
    assert f"length 8 hashes to `{reader.hash_key(42, bytes(range(8)), 3):016x}`" in PAGE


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


def check_the_golden_tiers(_):
    path = GOLDEN / "tiered-everything"
    index = reader.Sharded(path)
    assert index.flags & reader.TIERS and max(map(len, index.deltas)) == 4
    assert assert_deltas_add_up(path, index)
    assert (index.keep, index.keep_for) == (7, 90 * 60 * 1000)
    assert reader.present_copy(path).number == index.number == 6
    for number in range(1, 7):
        assert reader.Sharded(path, f"manifest-{number:06}").get(b"generation") == b"%d" % number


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
        options = ["--compress"] * compress + ["--shards", 2] * sharded
        options += ["--on-duplicate", "all"] * several
        write("build", scratch / f"{n}", pairs, *options, *["--meta", "né=1=2"] * labelled)
        index = assert_holds(scratch / f"{n}", pairs, [b"", b"300"])
        assert json.loads(index.metadata.pop("hidx.input"))["hex"]
        assert index.metadata.pop("hidx.several", None) == ("" if several else None)
        assert index.metadata == ({"né": "1=2"} if labelled else {})
        file = index.shards[0] if sharded else index
        # The entry that remembers --hex is metadata too.
        assert file.flags == 2 * (n % 4) | reader.METADATA and bool(file.tokens) == compress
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
        gone, depths, has_dead = [], set(), False
        # Small updates stack on larger ones, and are merged when the stack is full.
        for step, count in enumerate([60, 20, 8, 3, 2, 1, 3, 10, 200, 300, 5, 2]):
            states.append(dict(pairs))
            changes = some(count, length) | dict.fromkeys(gone[-1:], b"back")
            removed = [key for key in rng.sample(sorted(pairs), count) if key not in changes]
            pairs = {key: value for key, value in pairs.items() if key not in removed} | changes
            gone += removed
            if step % 5 == 2:
                write("update", path, pairs, "--snapshot")
            else:
                (scratch / "gone").write_text("\n".join(map(bytes.hex, removed)))
                write("update", path, changes, "-", "--delete", scratch / "gone", "--meta", "a=b")
            index = assert_holds(path, pairs, gone)
            assert index.flags == 0x48 | 0x10 * (n == 2) | 0x220 * any(index.deltas)
            assert index.metadata.items() >= {("a", "b"), ("hidx.several", "")}
            stamp = index.number, index.origin, index.changed, index.oldest
            assert stamp == (len(states) + 1, 1, index.number, 1)
            assert abs(index.time / 1000 - time.time()) < 600
            assert_is_copy(path / f"manifest-{index.number:06}", path / "manifest")
            has_dead |= assert_deltas_add_up(path, index)
            depths.update(map(len, index.deltas))
        assert depths == {0, 1, 2, 3, 4} and has_dead
        for number, state in enumerate(states, 1):
            kept = reader.Sharded(path, f"manifest-{number:06}")
            assert kept.number == number and sorted(kept.items()) == sorted(records(state))
        hidx("restore", path, 5)
        assert assert_holds(path, states[4], gone).origin == 3
        hidx("compact", path)
        index = assert_holds(path, states[4], gone)
        assert (index.flags, index.origin) == (0x08 | 0x10 * (n == 2), 2)
        assert index.changed == index.number - 1


def check_a_large_delta_has_its_own_file(scratch):
    path, pairs = scratch / "shards", random_pairs(16, 2000, [8], [4000, 4001])
    write("build", path, pairs, "--shards", 1)
    for count, names in (280, ["delta"]), (3, ["delta", "pack"]):
        changes = {key: pairs[key][::-1] for key in list(pairs)[:count]}
        write("update", path, changes)
        pairs |= changes
        index = assert_holds(path, pairs, [b""])
        assert [delta.name.split("-")[0] for delta in index.deltas[0]] == names
        assert index.flags & 0x220 == 0x220 and not assert_deltas_add_up(path, index)


def check_deltas_stack_on_those_of_an_earlier_release(scratch):
    path = shutil.copytree(GOLDEN / "updated-everything", scratch / "updated-everything")
    pairs, absent = expected(path)
    # Its highest copy is of the generation before.
    assert reader.present_copy(path) is None
    old = [deltas[0].name for deltas in reader.Sharded(path).deltas]
    write("update", path, {b"a": b""})
    index = assert_holds(path, pairs | {b"a": b""}, absent)
    assert [deltas[0].name for deltas in index.deltas] == old
    assert sorted(map(len, index.deltas)) == [1, 2] and not assert_deltas_add_up(path, index)
    assert reader.present_copy(path).number == 3
    assert sorted(reader.Sharded(path, "manifest-000002").items()) == sorted(records(pairs))


def check_copies_and_pending_files(scratch):
    path = scratch / "shards"
    write("build", path, mixed_pairs(17, 100), "--shards", 2)
    assert_is_copy(path / "manifest-000001", path / "manifest")
    assert reader.present_copy(path).number == 1
    # With its temporary name taken, the writer gets no further than step 3.
    obstacle = path / ".manifest-000002.hidx-tmp"
    (obstacle / "full").mkdir(parents=True)
    write("update", path, {b"a": b"1"})
    digest = reader.hash_key(0, (path / "manifest").read_bytes())
    assert_is_copy(path / f"pending-000002-{digest:016x}.hidx", path / "manifest")
    assert reader.present_copy(path) is None

    shutil.rmtree(obstacle)
    write("update", path, {b"b": b"2"})
    assert not any(path.glob("pending-*"))
    (path / "manifest").unlink()
    copy = reader.present_copy(path)
    assert (copy.number, copy.get(b"a"), copy.get(b"b")) == (3, b"1", b"2")


def check_the_stored_rule(scratch):
    path, pairs = scratch / "shards", mixed_pairs(18, 100)

    def stored():
        index = reader.Sharded(path)
        return index.keep, index.keep_for, index.oldest, index.changed, index.trained

    write("build", path, pairs, "--shards", 2)
    assert stored() == (1, reader.DAY, 1, 0, 0)
    write("update", path, {b"a": b"1"}, "--keep", 2, "--keep-for", "90s")
    assert stored() == (2, 90_000, 1, 2, 0)
    write("update", path, {b"a": b"2"}, "--keep-for", "0s")
    write("update", path, {b"a": b"3"})
    assert stored() == (2, 0, 2, 4, 0)
    assert sorted(it.name[-1] for it in path.glob("manifest-*")) == ["2", "3", "4"]
    # This one holds only once.
    hidx("compact", path, "--keep", 0, "--keep-for", "0s")
    assert stored() == (2, 0, 5, 5, 5)
    write("build", path, pairs, "--shards", 3)
    assert stored()[:2] == (2, 0)


def check_the_entries_for_writers(scratch):
    (scratch / "in.csv").write_text("n;id;name\n1;a;Ada\n")
    columns = "--key", "id", "--value", "name", "--delimiter", ";"
    for n, options in enumerate([[], ["--shards", 2]]):
        path = scratch / f"{n}"
        hidx("build", path, scratch / "in.csv", *columns, "--on-duplicate", "all", *options)
        metadata = assert_holds(path, {b"a": b"Ada"}, []).metadata
        assert metadata.keys() == {"hidx.input", "hidx.several"} and not metadata["hidx.several"]
        assert json.loads(metadata["hidx.input"])["format"] == "csv"
        # Only those two say how to read this.
        hidx("update", path, stdin=b"n;id;name\n2;b;Bo\n3;b;Bea\n")
        index = assert_holds(path, {b"a": b"Ada", b"b": b"Bo" + AND + b"Bea"}, [])
        assert index.metadata == metadata


class Store(BaseHTTPRequestHandler):
    """As much of S3 as one writer of one small file needs."""

    def do_PUT(self):
        data, tag = self.rfile.read(int(self.headers["Content-Length"])), self.tag()
        if self.headers.get("If-Match", tag) != tag or (tag and "If-None-Match" in self.headers):
            self.reply(412)
        else:
            self.server.files[self.path] = data
            self.reply(200)

    def do_GET(self):
        data = self.server.files.get(self.path)
        if "list-type" in self.path:
            self.reply(200, b"<ListBucketResult></ListBucketResult>")
        elif data is None:
            self.reply(404)
        elif span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            start, end = int(span[1]), min(int(span[2]), len(data) - 1)
            self.reply(206, data[start : end + 1], f"bytes {start}-{end}/{len(data)}")
        else:
            self.reply(200, data)

    do_HEAD = do_GET

    def tag(self):
        data = self.server.files.get(self.path)
        return "" if data is None else f'"{reader.hash_key(0, data)}"'

    def reply(self, status, body=b"", span=None):
        self.send_response(status)
        self.send_header("ETag", self.tag())
        self.send_header("Last-Modified", self.date_time_string())
        self.send_header("Content-Length", len(body))
        if span:
            self.send_header("Content-Range", span)
        self.end_headers()
        self.wfile.write(body * (self.command != "HEAD"))

    def log_message(self, *_):
        pass


def check_the_ancestors_of_a_file_in_a_store(scratch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Store) as store:
        store.files, tags = {}, []
        threading.Thread(target=store.serve_forever, daemon=True).start()
        # It leads nowhere but to this server.
        env = dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION"], "test")
        env |= {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{store.server_port}", "HOME": scratch}
        env |= {"AWS_EC2_METADATA_DISABLED": "true"}
        try:
            for n, command in enumerate(["build", *["update"] * 34]):
                hidx(command, "s3://bucket/index", stdin=b"a\t%d\n" % n, env=env)
                file = reader.Frozen(store.files["/bucket/index"])
                assert (file.get(b"a"), reader.uint(file.data, 120, 4)) == (b"%d" % n, n)
                assert file.metadata.get("hidx.ancestors", "") == " ".join(tags[-32:])
                tags.append(f"{file.tag:016x}")
        finally:
            store.shutdown()


def check_several_partitions(scratch):
    for key_lens, key_len in ([6], 6), ([5, 6, 7], 0):
        pairs = random_pairs(10, 210_000, key_lens, [2])
        write("build", scratch / "frozen", pairs)
        index = reader.open_index(scratch / "frozen")
        assert index.partitions > 1 and (index.keys, index.key_len) == (len(pairs), key_len)
        for key in [*list(pairs)[::100], *random_pairs(11, 500, key_lens, [0])]:
            assert index.get(key) == pairs.get(key), key


def check_golden_maps(_):
    model = parse_dump((GOLDEN / "maps.jsonl").read_text(encoding="utf-8"))
    expired = [encode("string,u16", f"web\t{n}") for n in (40, 41, 42)]
    for name in "maps-frozen.hidx", "maps-sharded", "maps-live.hidx":
        index = assert_has_maps(GOLDEN / name, model, [*expired, b"soon", b"removed"])
        assert dict(index.stored("sessions")).keys() - model["sessions"][1].keys() == {*expired}
    # The live file has all that its reader must handle.
    live, catalog = index.file, index.catalog
    assert live.records_at < catalog.plain_end < live.checkpoint < live.end
    assert len(catalog.tallies) + 3 == catalog.next
    assert any(tally.heads[1] for tally in catalog.tallies.values())

    names = {7: "Ada", 8: "Grace", 2**64 - 1: "Émilie"}
    entries = {encode("u64", n): (name.encode(), reader.NEVER) for n, name in names.items()}
    model = {"": (maps.Spec("u64", "string", 0), entries)}
    for name in "types-frozen.hidx", "types-live.hidx":
        assert_has_maps(GOLDEN / name, model, [encode("u64", 9)])


def check_fresh_maps(scratch):
    path, rng = scratch / "live", random.Random(14)
    words = [rng.randbytes(rng.randrange(1, 12)) for _ in range(50)]

    def some(count, timed):
        def entry():
            deadline = YEAR_3000 + rng.randrange(10**9) if rng.random() < timed else reader.NEVER
            return b"".join(rng.choices(words, k=rng.randrange(50))), deadline

        return {b"%d" % n * (1 + n % 30): entry() for n in rng.sample(range(3000), count)}

    plain = mixed_pairs(15, 200)
    write("load", path, plain)
    specs = {"": ("", "", 0), "né": ("string", "bytes", 0), "timed": ("bytes", "custom", 2**40)}
    model = {name: (maps.Spec(*spec), {}) for name, spec in specs.items()}
    model[""][1].update((key, (value, reader.NEVER)) for key, value in plain.items())
    removed = []
    for count in 1000, 200, 20:
        changes = {name: (model[name][0], some(count, 0.7 * (name != "né"))) for name in specs}
        load_maps(path, changes)
        for name, (_, entries) in changes.items():
            model[name][1].update(entries)
            gone = rng.sample(sorted(model[name][1]), count // 10)
            lines = "\n".join(map(bytes.hex, gone)).encode()
            hidx("del", path, *["--map", name] * bool(name), "--hex", "--keys", "-", stdin=lines)
            for key in gone:
                del model[name][1][key]
            removed += gone
        index = assert_has_maps(path, model, removed)
    assert any(tally.heads[2] for tally in index.catalog.tallies.values())
    assert index.file.catalog > index.catalog.plain_end

    for n, options in enumerate([[], ["--compress"], ["--compress", "--shards", 3]]):
        hidx("freeze", path, scratch / f"{n}", *options)
        files = assert_has_maps(scratch / f"{n}", model, removed).files
        assert all(file.flags & reader.MAPS and bool(file.tokens) == (n > 0) for file in files)
    hidx("thaw", scratch / "2", scratch / "thawed")
    assert_has_maps(scratch / "thawed", model, removed)

    removed += [*model[""][1], *model["timed"][1]][::10]
    hidx("map", path, "", "--clear")
    hidx("map", path, "timed", "--remove")
    hidx("map", path, "né", "--rename", "timed", "--retype", "--key-type", "bytes")
    model = {"": (model[""][0], {}), "timed": (maps.Spec("bytes", "bytes", 0), model["né"][1])}
    assert assert_has_maps(path, model, removed).numbers[""] == 3
    hidx("compact", path)
    assert assert_has_maps(path, model, removed).catalog.spare_len > 0


def check_fresh_evictions_and_expiry(scratch):
    path, spec = scratch / "live", maps.Spec("", "", 100 * (4 + 64))
    entries = {b"%04d" % n: (b"", reader.NEVER) for n in range(500)}
    load_maps(path, {"cache": (spec, entries)})
    kept = len(list(maps.open_maps(path).items("cache")))
    assert 90 < kept <= 100
    model = {"": (maps.Spec("", "", 0), {}), "cache": (spec, dict(list(entries.items())[-kept:]))}
    assert_has_maps(path, model, entries)

    hidx("load", path, "--ttl", "1s", stdin=b"a\t1\nb\t2\n")
    time.sleep(1.1)
    assert_has_maps(path, model, [b"a", b"b"])
    hidx("put", path, "c", "3")
    model[""][1][b"c"] = b"3", reader.NEVER
    assert len(list(assert_has_maps(path, model, [b"a", b"b"]).stored(""))) == 1


def check_fresh_types(scratch):
    entries = {encode("string,i16", f"k\t{-n}"): (encode("u8", n), reader.NEVER) for n in range(99)}
    model = {"": (maps.Spec("string,i16", "u8", 0), entries)}
    types = "--key-type", "string,i16", "--value-type", "u8"
    rows = (json.dumps({"key": f"k\t{-n}", "value": n}) for n in range(99))
    (scratch / "in.jsonl").write_text("\n".join(rows))
    for n, (command, *options) in enumerate([["load"], ["build"], ["build", "--shards", 2]]):
        hidx(command, scratch / f"{n}", scratch / "in.jsonl", *types, *options)
        assert_has_maps(scratch / f"{n}", model, [b"k"])
        # Their records are plain.
        assert_holds(scratch / f"{n}", {key: entry[0] for key, entry in entries.items()}, [b"k"])
    hidx("update", scratch / "2", "-", "--format", "jsonl", stdin=b'{"key":"new\\t1","value":2}')
    entries[encode("string,i16", "new\t1")] = b"\2", reader.NEVER
    assert any(assert_has_maps(scratch / "2", model).index.deltas)


def check_a_wrong_tally_or_step_is_an_error(scratch):
    """Each record keeps a right checksum, so only the audit can tell."""
    path = Path(shutil.copy(GOLDEN / "maps-live.hidx", scratch))
    hidx("compact", path)
    index = maps.open_maps(path)
    live, data = index.file, path.read_bytes()
    catalog = live.record(live.catalog)
    at = catalog.end - len(catalog.prefix.rest)
    places = []
    for _ in range(6 + 2 + 14):
        places.append(at)
        at = reader.varint(data, at)[1]
    # The first map's three counts, `listed` and its first head; then a record's last step.
    edits = [(catalog, places[6 + 2 + n], "tally") for n in (0, 1, 2, 4, 8)]
    record = live.find(encode("u64", 7), index.numbers["users"])
    edits.append((record, record.end - len(record.value) - 1, "step"))
    for record, at, words in edits:
        forged = bytearray(data)
        forged[at] ^= 1
        checksum = reader.salted(live.seed, record.offset, forged[record.offset + 4 : record.end])
        forged[record.offset : record.offset + 4] = checksum.to_bytes(4, "little")
        path.write_bytes(forged)
        assert words in str(
            assert_raises(reader.Damaged, maps.LiveMaps.audit, maps.open_maps(path))
        )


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


def check_a_damaged_pack_is_an_error(scratch):
    path = shutil.copytree(GOLDEN / "tiered-everything", scratch / "tiered-everything")
    for delta in (delta for deltas in reader.Sharded(path).deltas for delta in deltas):
        pack = path / delta.name
        data = pack.read_bytes()
        places = range(delta.offset, delta.offset + len(delta.file.data), 97)
        flipped = [data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :] for at in places]
        for damaged in *flipped, data[:-1], data + b"\0":
            pack.write_bytes(damaged)
            assert_raises(reader.Damaged, reader.Sharded, path)
        pack.write_bytes(data)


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
