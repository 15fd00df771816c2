"""The library's requests, made through a filesystem of pyarrow or fsspec."""

from __future__ import annotations

import errno
import os
import re
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import pyarrow.fs

from . import FIRST_PROCESS
from .filesystems import Arrow, Fsspec, Step, wrap

_ADDRESS = "endpoint_override", "endpoint_url", "region", "host", "port", "account_name"

# pyarrow gives most failures as a bare OSError. These are its words for S3, GCS, Azure and HDFS.
_MISSING = re.compile(
    r"AWS Error (NO_SUCH_(BUCKET|KEY)|RESOURCE_NOT_FOUND)|^Bucket '.*' not found"
    r"|^Not a regular file|^Cannot open .* is a directory|ContainerNotFound"
)
_DENIED = re.compile(
    r"AWS Error (ACCESS_DENIED|INVALID_ACCESS_KEY_ID|SIGNATURE_DOES_NOT_MATCH)"
    r"|HTTP status 40[13]|(Expired|Invalid)Token|token has expired|Azure Error: \[Auth"
    # An expired token, as pyarrow does not read the body of these answers.
    r"|HTTP status 400\) during (Head|Get)Object"
)
_UNREACHABLE = re.compile(
    r"AWS Error (NETWORK_CONNECTION|INTERNAL_FAILURE|SERVICE_UNAVAILABLE|SLOW_DOWN|THROTTLING"
    r"|REQUEST_TIMEOUT)|HTTP status (5\d\d|429)|When resolving region"
    r"|Status\((UNAVAILABLE|DEADLINE_EXCEEDED|INTERNAL|RESOURCE_EXHAUSTED)|HDFS connection failed"
)
# The classes of botocore and aiohttp, which s3fs lets through.
_UNREACHABLE_CLASS = re.compile("Connect|Timeout|Payload|IncompleteRead|Disconnected")


class Adapter:
    """Of `filesystem`, or else of pyarrow's for HDFS. `path` is what that calls `label`."""

    def __init__(self, filesystem: Any, label: str, options: str) -> None:
        self._given = given = None if filesystem is None else wrap(filesystem)
        # fsspec notes which process made it. Any other may be as old as this package.
        self._clients = {getattr(filesystem, "_pid", FIRST_PROCESS): given}
        host, _, key = label.partition("://")[2].partition("/")
        # As in Spark's own paths, a percent sign stands for itself. So pyarrow never sees the key.
        self._root = f"hdfs://{host or 'default'}/" + f"?{options}" * bool(options)
        self.path = (
            f"/{key}" if given is None else given.path_of(label) if "://" in label else label
        )
        # What tells this store from others. It holds no credentials.
        self.identity = repr(
            (given.kind, given.prefix, *map(given.options.get, _ADDRESS))
            if given
            else ("hdfs", host)
        )

    def start(self, method: str, *arguments: object) -> Request:
        return Request(
            lambda step: getattr(self._client(), method)(*arguments, step), self._explain
        )

    def _client(self) -> Arrow | Fsspec:
        """Return one of this process's own: a forked child must not share connections."""
        pid = os.getpid()
        if self._given is None:
            return _connect(self._root, pid)
        return self._clients.get(pid) or self._clients.setdefault(pid, self._given.for_child())  # type: ignore[return-value]

    def _explain(self, error: BaseException) -> tuple[str, str]:
        text, number = str(error) or type(error).__name__, getattr(error, "errno", None)
        for secret in filter(None, self._secrets()):
            text = text.replace(secret, "...")
        no_file = FileNotFoundError, NotADirectoryError, IsADirectoryError
        if isinstance(error, no_file) or _MISSING.search(text):
            return "missing", text
        if isinstance(error, PermissionError) or _DENIED.search(text):
            return "denied", text
        # s3fs gives a server's errors these numbers.
        if (
            isinstance(error, ConnectionError | TimeoutError)
            or number in (errno.EBUSY, getattr(errno, "EREMOTEIO", errno.EBUSY))
            or _UNREACHABLE.search(text)
            or _UNREACHABLE_CLASS.search(type(error).__name__)
        ):
            return "transient", text
        return "invalid" if isinstance(error, ValueError) else "other", text

    def _secrets(self) -> Iterator[str]:
        yield self._root.partition("?")[2]
        options = self._given.options if self._given else {}
        for name, value in (options | (options.get("proxy_options") or {})).items():
            # A word that short would be struck out all over the message.
            if re.search("key|secret|token|password", name) and len(str(value)) >= 8:
                yield str(value)


class Request:
    """Runs on a thread of its own, since the clients cannot be interrupted."""

    def __init__(
        self, job: Callable[[Step], object], explain: Callable[[BaseException], tuple[str, str]]
    ) -> None:
        self.result: object = None
        self.failure: tuple[str, str] | None = None
        self.is_wanted, self._has_moved, self._done = True, False, threading.Event()

        def run() -> None:
            try:
                self.result = job(self._step)
            except Exception as error:
                self.failure = explain(error)
            self._done.set()

        try:
            threading.Thread(target=run, daemon=True).start()
        except RuntimeError:  # With no thread to be had, this one does it.
            run()

    def wait(self) -> tuple[bool, bool]:
        """Wait a moment. Return whether it is done, and whether bytes have moved."""
        is_done, has_moved, self._has_moved = self._done.wait(0.02), self._has_moved, False
        return is_done, has_moved

    def _step(self) -> None:
        self._has_moved = True
        if not self.is_wanted:
            raise RuntimeError("the request was given up")


def is_local(filesystem: Any) -> bool:
    wrap(filesystem)
    return isinstance(filesystem, pyarrow.fs.LocalFileSystem)


@cache
def _connect(root: str, pid: int) -> Arrow:
    return Arrow(pyarrow.fs.FileSystem.from_uri(root)[0])
