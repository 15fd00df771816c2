"""A small application under gunicorn, with the tool beside it."""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPConnection

import pytest

import hidx

APPLICATION = """
import os
import hidx

store = hidx.SharedIndex("app.hidx")

def app(environ, respond):
    key = environ["PATH_INFO"][1:]
    if environ["REQUEST_METHOD"] == "POST":
        with store.transaction() as all:
            all["visits"] = str(int(all.get("visits", b"0")) + 1)
            all[key] = str(os.getpid()).ljust(3000)
    respond("200 OK", [])
    return [store.get(key, b"")]
"""


@pytest.fixture(params=["", "--preload", "--preload --threads 3"])
def ask(request, tmp_path):
    (tmp_path / "application.py").write_text(APPLICATION)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        options = f"--workers 4 --bind fd://{listener.fileno()} --no-control-socket {request.param}"
        command = [sys.executable, "-m", "gunicorn", *options.split(), "application:app"]
        server = subprocess.Popen(
            command, cwd=tmp_path, pass_fds=[listener.fileno()], stderr=subprocess.PIPE, text=True
        )
        address = listener.getsockname()

    def ask(method, key):
        connection = HTTPConnection(*address, timeout=60)
        connection.request(method, f"/{key}", headers={"Connection": "close"})
        with connection.getresponse() as response:
            assert response.status == 200
            return response.read()

    yield ask
    server.terminate()
    log = server.communicate(timeout=60)[1]
    assert server.returncode == 0 and "Traceback" not in log and "hidx" not in log, log
    assert hidx.verify(tmp_path / "app.hidx") == []


def kill(pid):
    """Returns once it can accept no more requests."""
    with suppress(ProcessLookupError):
        while True:
            os.kill(pid, signal.SIGKILL)
            time.sleep(0.01)


def test_workers_and_the_tool_count_exactly(tool, ask, tmp_path):
    def administer():
        for n in range(10):
            tool(f"put app.hidx note{n} {n}")
            assert ask("GET", f"note{n}") == b"%d" % n
            (tmp_path / "more.tsv").write_text("".join(f"row{n}-{m}\t\n" for m in range(50)))
            tool("load app.hidx more.tsv")
            tool(f"del app.hidx row{n}-0")
            tool("compact app.hidx")

    workers = set()
    for half in range(2):
        with ThreadPoolExecutor(7) as pool:
            administered = pool.submit(administer)
            pids = set(pool.map(ask, ["POST"] * 1000, range(1000 * half, 1000 * (half + 1))))
            administered.result()
        workers |= pids
        if half == 0:
            kill(int(pids.pop()))
    assert len(workers) > 2 and ask("GET", "visits") == b"2000"
    assert tool("get app.hidx visits").stdout == "2000\n"
    assert len(hidx.Reader("app.hidx")) == 1 + 2000 + 10 + 10 * 49
