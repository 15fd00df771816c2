"""Imitations of stores, each started on loopback, and the ways to reach them."""

import base64
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow.fs
import pytest
import s3

ACCOUNT, KEY = "dummy", base64.b64encode(b"dummy-account-key").decode()


@dataclass
class Way:
    """Where an index is written and read. It is another URL only for a web server."""

    url: str
    filesystem: Any = None
    written_at: str = ""

    def __post_init__(self):
        self.written_at = self.written_at or self.url


def program(name):
    """CI sets `HIDX_SERVERS`, and then a missing server is a failure."""
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    assert found or not os.environ.get("HIDX_SERVERS"), f"{name} is not installed"
    return found or pytest.skip(f"{name} is not installed")


@contextmanager
def running(command):
    """Gives the port of the server whose arguments are `command(port)`."""
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    server = subprocess.Popen([*map(str, command(port))], stdout=subprocess.DEVNULL)
    try:
        while server.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.05)
        assert server.poll() is None
        yield port
    finally:
        server.kill()
        server.wait()


def azurite():
    start = ["env", f"AZURITE_ACCOUNTS={ACCOUNT}:{KEY}", program("azurite-blob"), "--silent"]
    start += ["--disableTelemetry", "--skipApiVersionCheck", "--inMemoryPersistence"]
    return running(lambda port: [*start, "--blobHost", "127.0.0.1", "--blobPort", port])


def azure_client(port):
    server = f"127.0.0.1:{port}"
    return pyarrow.fs.AzureFileSystem(
        ACCOUNT,
        account_key=KEY,
        blob_storage_authority=server,
        dfs_storage_authority=server,
        blob_storage_scheme="http",
        dfs_storage_scheme="http",
    )


def gcs():
    serve = (
        "import sys, threading; from gcp_storage_emulator.server import create_server;"
        "import http.server as it; it.HTTPServer = it.ThreadingHTTPServer;"
        "create_server('127.0.0.1', int(sys.argv[1]), True, 'bucket').start();"
        "threading.Event().wait()"
    )
    return running(lambda port: [sys.executable, "-c", serve, port])


def gcs_client(port):
    server = f"127.0.0.1:{port}"
    return pyarrow.fs.GcsFileSystem(anonymous=True, scheme="http", endpoint_override=server)


def s3fs_client(port):
    import s3fs

    return s3fs.S3FileSystem(
        key="dummy-access-key",
        secret=s3.SECRET,
        endpoint_url=f"http://127.0.0.1:{port}",
        client_kwargs={"region_name": "us-east-1"},
        skip_instance_cache=True,
    )


def nginx(root):
    def command(port):
        kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
        paths = "".join(f"{kind}_temp_path {root}/.{kind};" for kind in kinds)
        (root / ".conf").write_text(
            f"daemon off; master_process off; pid {root}/.pid; events {{}}"
            f"http {{ access_log off; {paths} server {{ listen 127.0.0.1:{port}; root {root}; }} }}"
        )
        return [program("nginx"), "-e", os.devnull, "-c", root / ".conf"]

    return running(command)
