"""However Python ends, it ends cleanly and keeps its writes."""

import os
import subprocess
import sys

import pytest

import hidx

DAEMON = """
    import sys, threading
    def hold(work):
        def daemon():
            for _ in work():
                ready.set()
        ready = threading.Event()
        threading.Thread(target=daemon, daemon=True).start()
        ready.wait()
"""


@pytest.mark.parametrize("busy", ["threading.Event().wait()", "index.get_many(['a'] * 999)"])
@pytest.mark.parametrize("opener", ["hidx.Index('index')", "hidx.open('index', 'c')"])
def test_exit_commits_what_a_daemon_thread_holds(path, run, opener, busy):
    busy = busy if "Index" in opener else busy.replace("get_many(['a'] * 999)", "keys()")
    assert not run(f"""{DAEMON}
    @hold
    def work():
        index = {opener}
        index["a"] = "1"
        yield
        while True:
            {busy}
    """)
    assert hidx.Reader(path) == {b"a": b"1"}


def test_exit_keeps_no_half_of_a_transaction_or_a_build(path, run):
    assert not run(f"""{DAEMON}
    @hold
    def work():
        index, builder = hidx.Index("index"), hidx.Builder("frozen")
        index["a"] = "1"
        with index.transaction():
            index["half"] = ""
            yield
            threading.Event().wait()
    """)
    assert (hidx.Reader(path), os.listdir(path.parent)) == ({b"a": b"1"}, [path.name])


def test_a_finalizer_does_not_wait_for_a_daemon_s_transaction(path, run):
    assert not run(f"""{DAEMON}
    class Last:
        def __del__(self):
            self.index["a"] = "1"
            with self.index.transaction():
                self.index["b"] = "2"
            self.index.close()

    hidx.last = Last()
    hidx.last.index = hidx.Index("index", timeout=0.1)

    @hold
    def work():
        with hidx.last.index.transaction() as all:
            all["half"] = ""
            yield
            threading.Event().wait()

    sys.modules["kept"] = type(sys)("kept")
    sys.modules["kept"].last = hidx.last
    del hidx.last
    """)
    assert hidx.Reader(path) == {b"a": b"1", b"b": b"2"}


def test_exit_functions_and_finalizers_may_still_write(path, run):
    assert not run("""
        import atexit
        from hidx import shelve
        shelf = shelve.open("index", writeback=True)
        shelf["a"] = []
        atexit.register(lambda: shelf["a"].append(1))
        atexit.register(shelf.__setitem__, "b", 2)
    """)
    assert set(hidx.Reader(path)) == {b"a", b"b"}


@pytest.mark.parametrize("end", ["", "del index", "ctypes.pythonapi.Py_IncRef(py_object(index))"])
def test_a_full_disk_at_the_end_is_printed(run, end):
    printed = run(f"""
        import ctypes, os, resource
        from ctypes import py_object
        index = hidx.Index("index")
        index["a"] = "1"
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize("index"),) * 2)
        {end}
    """)
    assert "File too large" in printed and "index" in printed


DAEMON_CALLS = {
    "update": "hidx.Builder(f'frozen{n}').update(endless((str(n), '') for n in range(9)))",
    "items": "hidx.Builder(f'frozen{n}').update(Slow())",
    "get_many": "reader.get_many(endless('a'))",
    "get_many of an index": "index.get_many(endless('a'))",
    "batches": "reader.get_many(['a'] * 999)",
    "verify": "hidx.verify('frozen')",
    "a path": "hidx.Reader(Slow())",
    "history": "hidx.history(Slow())",
    "an Arrow array": "reader.get_many(Slow())",
    "a buffer": "reader.get(SlowBuffer(b'a'))",
    "builds": "hidx.Builder(f'frozen{n}').finish()",
    "compact": "index.compact()",
    "transactions": "index.transaction()(len)(index)",
    "an error": "hidx.Index('frozen')",
}


@pytest.mark.parametrize("call", DAEMON_CALLS)
def test_a_daemon_thread_may_be_in_any_call(path, run, call):
    assert not run(f"""
        import contextlib, itertools, threading, time

        def endless(items):
            for item in itertools.cycle(items):
                ready.set()
                time.sleep(0.0001)
                yield item

        class Slow:
            def forever(self, *_):
                for _ in endless("a"):
                    pass
            items = __fspath__ = __arrow_c_array__ = forever

        class SlowBuffer(bytearray):
            ndim = property(Slow.forever)

        class Late:
            def __del__(self, sleep=time.sleep):
                sleep(0.05)  # The daemons wake while Python is ending.

        def daemon(n):
            while True:
                with contextlib.suppress(hidx.FrozenError, hidx.LockedError):
                    {DAEMON_CALLS[call]}
                ready.set()

        hidx.Builder("frozen").finish()
        reader, index, ready = hidx.Reader("frozen"), hidx.Index("index"), threading.Event()
        for n in range(3):
            threading.Thread(target=daemon, args=[n], daemon=True).start()
        ready.wait()
        index["a"] = "1"
        hidx.late = Late()
    """)
    assert hidx.Reader(path) == {b"a": b"1"}
    assert not list(path.parent.glob(".*"))


WORKER = """
import multiprocessing, os, sys, threading, time
from concurrent.futures import ProcessPoolExecutor

import hidx
from hidx import shelve

method, job = sys.argv[1:]
kept = [hidx.Index("index")] if job == "imported" and __name__ != "__main__" else []


def plain():
    kept[:] = kept or [hidx.Index("index")]
    kept[0].update((str(n), "") for n in range(1000))


def raises():
    plain()
    sys.exit(0)


def shelf():
    kept.append(shelve.open("index", writeback=True))
    kept[0].update((str(n), []) for n in range(999))
    kept[0].cache["999"] = []


def late(opens_first=True):
    def write():
        threading.main_thread().join()
        time.sleep(0.05)
        plain()

    kept.extend([hidx.Index("index")] if opens_first else [])
    threading.Thread(target=write).start()


def opened_late():
    late(False)


def daemon():
    def write():
        while True:
            kept[0]["0"] = ""

    plain()
    threading.Thread(target=write, daemon=True).start()
    threading.Thread(target=time.sleep, args=[0.05]).start()


imported = pooled = plain

if __name__ == "__main__":
    context = multiprocessing.get_context(method)
    context.set_forkserver_preload([])
    if job == "pooled":
        with ProcessPoolExecutor(1, context) as pool:
            pool.submit(plain).result()
    else:
        worker = context.Process(target=globals()[job])
        worker.start()
        worker.join()
        sys.exit(worker.exitcode)
"""


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
@pytest.mark.parametrize(
    "job", ["plain", "raises", "pooled", "imported", "shelf", "late", "opened_late", "daemon"]
)
def test_a_worker_keeps_its_writes(path, method, job):
    path.with_name("program.py").write_text(WORKER)
    command = [sys.executable, "program.py", method, job]
    done = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr, len(hidx.Reader(path))) == (0, "", 1000)
