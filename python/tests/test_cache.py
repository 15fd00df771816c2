import os
import pty
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import s3
from s3 import Fault
from stored import KEYS, SHARD_GET, build, flipped, holds

import hidx


def size(cache):
    return sum(file.stat().st_size for file in cache.iterdir())


def mapped(cache):
    """The copies that this process keeps on disk, evicted or not."""
    lines = Path("/proc/self/maps").read_text().splitlines()
    return {line.split()[4] for line in lines if str(cache) in line}


@pytest.fixture
def start_reader(url, server):
    """Starts a process that reads all keys, after running `before`."""
    children = []

    def start(before="", **options):
        program = (
            f"import hidx, s3, stored, os, threading, time\n{before}\n"
            f"assert stored.holds(hidx.Reader({url!r}, filesystem=s3.filesystem({server.port})))"
        )
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", program]
        children.append(subprocess.Popen(command, env=environment, **options))
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.communicate()


@pytest.fixture
def stall(server):
    """Holds up the first download of a shard. Gives events for its start and its release."""
    begun, release = threading.Event(), threading.Event()
    server.faults.append(Fault(SHARD_GET, lambda: (begun.set(), release.wait(60)), 1))
    yield begun, release
    release.set()


def test_one_download_serves_threads_and_processes(url, fs, server, start_reader, stall):
    build(url, fs)
    children = [start_reader() for _ in range(2)]
    assert stall[0].wait(60)
    server.requests.clear()
    shared = hidx.Reader(url, filesystem=fs)
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(holds, [shared, shared, shared, hidx.Reader(url, filesystem=fs)])
        time.sleep(0.5)
        stall[1].set()
        assert all(results)
    assert [child.wait(60) for child in children] == [0, 0]
    downloads = server.seen(SHARD_GET)
    assert len(downloads) == len(set(downloads)) <= 3


def test_a_killed_download_is_taken_over(url, fs, cache, start_reader, stall):
    build(url, fs, shards=1)
    # Its forked child lives on, and must not keep the lock.
    fork = """
def fork():
    input()
    if os.fork() == 0:
        print(flush=True)
        os.read(0, 1)
        os._exit(0)
threading.Thread(target=fork).start()
"""
    child = start_reader(fork, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    assert stall[0].wait(60)
    child.stdin.write(b"\n")
    child.stdout.readline()
    child.kill()
    child.wait()
    with ThreadPoolExecutor() as pool:
        try:
            assert pool.submit(holds, hidx.Reader(url, filesystem=fs)).result(30)
        finally:
            child.stdin.write(b"\n")
    assert [file.suffix for file in cache.iterdir()] == [""]


def test_ctrl_c_ends_a_wait_and_leaves_the_reader_usable(url, fs, start_reader, stall, request):
    build(url, fs)
    child, reader = start_reader(), hidx.Reader(url, filesystem=fs)
    assert stall[0].wait(60)
    timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
    # A shell's background job starts with the signal ignored.
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        reader.get_many(KEYS)
    timer.join()
    assert child.poll() is None
    stall[1].set()
    assert holds(reader) and child.wait(60) == 0


def test_closing_during_a_download(url, fs, stall):
    build(url, fs)
    reader = hidx.Reader(url, filesystem=fs)
    with ThreadPoolExecutor() as pool:
        value = pool.submit(reader.get, KEYS[0])
        assert stall[0].wait(60)
        reader.close()
        stall[1].set()
        assert value.result() == KEYS[0] + b"v"


@pytest.mark.parametrize("shards", [None, 1])
def test_a_damaged_copy_is_fetched_again(url, fs, server, cache, shards):
    build(url, fs, shards=shards)
    assert holds(hidx.Reader(url, filesystem=fs))
    (copy,) = cache.iterdir()
    good = copy.read_bytes()
    damaged = [
        good[:-1],
        b"",
        bytes(len(good)),
        *(flipped(good, n) for n in (20, 5000, -2 % len(good))),
    ]
    for bad in damaged:
        for works in (
            holds,
            lambda it: len(dict(it.items())) == 400,
            lambda it: all(map(it.get, KEYS)),
        ):
            copy.unlink()
            copy.write_bytes(bad)
            assert works(hidx.Reader(url, filesystem=fs))
            assert copy.read_bytes() == good


def test_the_least_recently_used_goes_and_its_reader_goes_on(url, fs, server, cache, monkeypatch):
    for name in "abc":
        build(f"{url}/{name}", fs, shards=1)

    def read(name):
        server.requests.clear()
        reader = hidx.Reader(f"{url}/{name}", filesystem=fs)
        assert holds(reader)
        return reader, len(server.seen(SHARD_GET))

    read("a")
    monkeypatch.setenv("HIDX_CACHE_SIZE", f"{size(cache) * 2.5 / 1024:.1f} KiB")
    (cache / "notes").write_text("not ours")
    (cache / f"{'0' * 40}.part").write_text("left by a killed process")
    evicted, _ = read("b")
    assert [read(name)[1] for name in "acac"] == [0, 1, 0, 0]
    assert len(list(cache.iterdir())) == 2 + 1 and (cache / "notes").exists()
    server.faults.append(Fault("", 500))
    assert holds(evicted)


def test_an_index_four_times_the_limit(url, fs, server, cache, monkeypatch):
    build(url, fs, shards=12)
    limit = hidx.Reader(url, filesystem=fs).stats()["file_bytes"] // 4
    monkeypatch.setenv("HIDX_CACHE_SIZE", str(limit))
    looks = []
    server.faults.append(Fault(SHARD_GET, lambda: looks.append((size(cache), len(mapped(cache))))))
    reader = hidx.Reader(url, filesystem=fs)
    assert holds(reader) and len(server.seen(SHARD_GET)) == 12
    assert all(maps <= 4 for _, maps in looks)
    assert max(len(mapped(cache)) for _ in hidx.Reader(url, filesystem=fs)) <= 6 + 4
    server.requests.clear()
    # A reader that goes round and round comes to hold all shards.
    assert all(holds(reader) for _ in range(10)) and len(server.seen(SHARD_GET)) <= 2 * 12
    assert all(reader[key] == key + b"v" for key in KEYS[:20])
    assert all(used <= limit for used, _ in looks)
    reader.close()
    assert not mapped(cache)


def test_the_same_name_in_two_stores(url, fs, cache):
    other = s3.Server()  # It shares moto's buckets, so only the address differs.
    try:
        build(url, fs, shards=1)
        for client in (fs, s3.filesystem(other.port)):
            assert holds(hidx.Reader(url, filesystem=client))
        assert len(other.seen(SHARD_GET)) == 1 and len(list(cache.iterdir())) == 2
    finally:
        other.stop()


def test_the_cache_is_private(url, fs, cache, tmp_path):
    build(url, fs)
    assert holds(hidx.Reader(url, filesystem=fs))
    assert not any(file.stat().st_mode & 0o077 for file in [cache, *cache.iterdir()])

    def is_refused():
        with pytest.raises(PermissionError, match="HIDX_CACHE"):
            holds(hidx.Reader(url, filesystem=fs))

    cache.chmod(0o2770)
    assert holds(hidx.Reader(url, filesystem=fs)) and not cache.stat().st_mode & 0o077
    if os.geteuid() == 0:
        os.chown(cache, 12345, -1)
        is_refused()
        os.chown(cache, 0, -1)
    cache.symlink_to(cache.rename(tmp_path / "moved"))
    is_refused()


def test_where_the_cache_is_and_how_large(url, fs, tmp_path, monkeypatch):
    build(url, fs)
    own = f"hidx-{os.geteuid()}"
    monkeypatch.delenv("HIDX_CACHE")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    (tmp_path / "file").touch()
    for home, xdg, expected in (
        ("home", "", "home/.cache/hidx"),
        ("home", tmp_path / "xdg", "xdg/hidx"),
        ("file", "", ""),
    ):
        monkeypatch.setenv("HOME", str(tmp_path / home))
        monkeypatch.setenv("XDG_CACHE_HOME", str(xdg))
        assert holds(hidx.Reader(url, filesystem=fs))
        assert (tmp_path / expected / own).is_dir()
    for text, fits in {"0": False, "12": False, "1.5k": False, "20G": True, "1 TiB": True}.items():
        monkeypatch.setenv("HIDX_CACHE", str(tmp_path / text))
        monkeypatch.setenv("HIDX_CACHE_SIZE", text)
        assert holds(hidx.Reader(url, filesystem=fs))
        assert (len(list((tmp_path / text / own).iterdir())) == 4) == fits
    monkeypatch.setenv("HIDX_CACHE_SIZE", "-1")
    with pytest.raises(ValueError, match="HIDX_CACHE_SIZE"):
        hidx.Reader(url, filesystem=fs)


def test_a_full_disk_is_not_blamed_on_the_store(url, fs, cache, disk_full_at):
    build(url, fs)
    reader = hidx.Reader(url, filesystem=fs)
    with disk_full_at(100), pytest.raises(OSError, match="too large") as caught:
        holds(reader)
    assert caught.value.filename == str(cache)
    assert not list(cache.iterdir()) and holds(reader)


def test_progress_shows_on_a_terminal_only(url, fs, server, monkeypatch, capsys):
    build(url, fs)
    server.faults.append(Fault(SHARD_GET, lambda: time.sleep(1.3)))
    assert hidx.Reader(url, filesystem=fs)[KEYS[0]] and capsys.readouterr().err == ""
    screen, terminal = pty.openpty()
    with open(terminal, "w") as stderr, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stderr)
        assert holds(hidx.Reader(url, filesystem=fs))
    shown = b""
    while not shown.endswith(b"\r\x1b[K"):
        shown += os.read(screen, 1000)
    os.close(screen)
    assert shown.startswith(b"\rhidx: moved 0.0 of 0.0 MiB of s3://bucket")


def test_a_stopped_download_does_not_hold_others_up(
    url, fs, cache, start_reader, stall, monkeypatch
):
    build(url, fs, shards=1)
    child = start_reader()
    assert stall[0].wait(60)
    monkeypatch.setenv("HIDX_STORE_TIMEOUT", "2")
    assert holds(hidx.Reader(url, filesystem=fs)) and child.poll() is None
    assert len(list(cache.glob("*.part"))) == 1


@pytest.mark.parametrize("limit", ["1G", "1K"])
def test_the_cache_may_be_deleted_in_mid_download(url, fs, server, cache, monkeypatch, limit):
    build(url, fs, shards=12)
    monkeypatch.setenv("HIDX_CACHE_SIZE", limit)
    fault = Fault(SHARD_GET, lambda: shutil.rmtree(cache, ignore_errors=True), 1)
    server.faults.append(fault)
    assert holds(hidx.Reader(url, filesystem=fs)) and fault.times == 0
