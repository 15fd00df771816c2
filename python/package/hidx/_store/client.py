"""A place in a store, through `pyarrow.fs`: whole files in and out, retries, and plain errors."""

from __future__ import annotations

import errno
import os
import pickle
import posixpath
import random
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa
import pyarrow.fs

from .._errors import printable
from .transfer import Check, each

_T = TypeVar("_T")

# Between attempts. pyarrow's clients retry too, but S3's only for about a second.
_PAUSES = (1.0, 4.0)
_RANGE_BYTES = 16 << 20
_RANGES_AT_ONCE = 4
# An upload's parts wait in memory until they are flushed.
_FLUSH_BYTES = 80 << 20
# S3 has no rename. pyarrow copies instead, in one request, which takes no more than this.
_S3_COPY_LIMIT = 5 * 10**9
# The stores that have neither directories nor renaming.
_FLAT = ("s3", "gcs")
_TEMPORARY = re.compile(r"\.[0-9a-f]{16}\.hidx-upload")

# pyarrow gives most failures as a bare OSError. These are its words for S3, GCS and HDFS.
_MISSING = re.compile(r"AWS Error (NO_SUCH_(BUCKET|KEY)|RESOURCE_NOT_FOUND)|^Bucket '.*' not found")
_DIRECTORY = re.compile("Not a regular file|Cannot open .* is a directory")
_DENIED = re.compile(
    r"AWS Error (ACCESS_DENIED|INVALID_ACCESS_KEY_ID|SIGNATURE_DOES_NOT_MATCH)"
    r"|HTTP status 40[13]|ExceptionName: (Expired|Invalid)Token"
)
_UNREACHABLE = re.compile(
    r"AWS Error (NETWORK_CONNECTION|INTERNAL_FAILURE|SERVICE_UNAVAILABLE|SLOW_DOWN|THROTTLING"
    r"|REQUEST_TIMEOUT)|HTTP status (5\d\d|429)|When resolving region"
    r"|Status\((UNAVAILABLE|DEADLINE_EXCEEDED|INTERNAL|RESOURCE_EXHAUSTED)|HDFS connection failed"
)


class Entry(NamedTuple):
    size: int
    # By the store's clock, in seconds.
    written: float | None


class Store:
    """The file or directory `path`, in `filesystem` or else in the one that the URL `root` names.

    Methods take the name of a file in the directory, or "" for the place itself.
    """

    __module__ = "hidx._store"

    def __init__(self, url: str, path: str, filesystem: Any = None, *, root: str = "") -> None:
        self.url, self._path, self._root = url, path, root
        self._given = None if filesystem is None else _as_pyarrow(filesystem)
        self._clients = {os.getpid(): self._given}

    def __repr__(self) -> str:
        return f"Store({self.url!r})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_clients": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _clients={os.getpid(): state["_given"]})

    def label(self, name: str = "") -> str:
        return printable(f"{self.url}/{name}" if name else self.url)

    def parent(self) -> tuple[Store, str]:
        """Return the directory that holds this place, and its name there."""
        path, slash, name = self._path.rpartition("/")
        url = self.url.removesuffix(name).rstrip("/")
        given = None if self._given is None else self._client()
        return Store(url, path or slash, given, root=self._root), name

    @cached_property
    def identity(self) -> str:
        """What tells this place from the same path in another store. It holds no credentials."""
        return repr((self._call("", _address), self._path))

    def listing(self) -> dict[str, Entry]:
        """Return all that is in the directory. A directory in it has size -1."""
        selector = pyarrow.fs.FileSelector(self._path, allow_not_found=True)
        return {
            info.base_name: Entry(
                info.size if info.is_file else -1, info.mtime and info.mtime.timestamp()
            )
            for info in self._call("", lambda client: client.get_file_info(selector))
        }

    def is_directory(self) -> bool:
        info = self._call("", lambda client: client.get_file_info(self._path))
        # Where there are no directories, pyarrow leaves a marker for one after each removal.
        is_real = self._call("", _kind) not in _FLAT
        return info.type == pyarrow.fs.FileType.Directory and (is_real or bool(self.listing()))

    def size(self, name: str = "") -> int | None:
        """Return a file's size, or None if no file has that name."""
        info = self._call(name, lambda client: client.get_file_info(self._inside(name)))
        return int(info.size) if info.is_file else None

    def read(self, name: str, limit: int) -> tuple[bytes, int]:
        """Return the first `limit` bytes of a file, and its size."""

        def read(client: Any) -> tuple[bytes, int]:
            with self._open(client, name) as file:
                size = file.size()
                return file.read_at(min(size, limit), 0), size

        return self._call(name, read)

    def download(self, name: str, out: int, size: int, advance: Callable[[int], None]) -> bool:
        """Copy a file to the descriptor `out` if it has `size` bytes, and say whether it has."""

        def copy(start: int, _: Check) -> None:
            count = min(_RANGE_BYTES, size - start)
            data = memoryview(self._call(name, lambda _: file.read_at(count, start)))
            while data:
                written = os.pwrite(out, data, start)
                data, start = data[written:], start + written
            advance(count)

        with self._call(name, lambda client: self._open(client, name)) as file:
            if file.size() != size:
                return False
            each(copy, range(0, size, _RANGE_BYTES), _RANGES_AT_ONCE)
        return True

    def add(self, name: str, source: str) -> None:
        """Upload a local file under a name that nothing refers to yet."""
        with _mapped(source) as data:
            self._upload(name, data, self.label(name))

    def replace(self, name: str, source: str | bytes) -> None:
        """Upload a local file, or bytes, so that `name` is never seen with a part of them.

        pyarrow cannot abort an upload, and completes it with whatever was written by then.
        """
        temporary, kind = _temporary_name(), self._call("", _kind)
        with _mapped(source) as data:
            if len(data) > _S3_COPY_LIMIT and kind == "s3":
                raise ValueError(f"{self.label(name)} would pass 5 GB; give it more shards=")
            self._upload(temporary, data, self.label(name))
        paths = self._inside(temporary), self._inside(name)
        try:
            # There, a move is a copy that reports failure if only the removal failed.
            self._call(name, lambda fs: (fs.copy_file if kind in _FLAT else fs.move)(*paths))
        finally:
            self.discard(temporary)

    def try_writing(self) -> None:
        """Fail now, and not after a long build, if nothing can be put here."""
        name = _temporary_name()
        self._upload(name, b"", self.label())
        self.discard(name)

    def discard(self, name: str) -> None:
        """Remove a file if that can be done."""
        with suppress(OSError, pa.ArrowException):
            self._client().delete_file(self._inside(name))

    @staticmethod
    def is_temporary(name: str) -> bool:
        return bool(_TEMPORARY.fullmatch(name))

    def _open(self, client: Any, name: str) -> Any:
        try:
            return client.open_input_file(self._inside(name))
        except FileNotFoundError:
            if not isinstance(client, pyarrow.fs.PyFileSystem):
                raise
        # Through fsspec, any failure to look at a file is given as that. This call tells the cause.
        if client.get_file_info(self._inside(name)).is_file:
            raise ConnectionError("the file is there, but could not be opened")
        raise FileNotFoundError(name)

    def _upload(self, name: str, data: Any, label: str) -> None:
        def upload(client: Any) -> None:
            if self._path and _kind(client) not in _FLAT:
                client.create_dir(self._path)
            with client.open_output_stream(self._inside(name), compression=None) as out:
                for start in range(0, len(data), _FLUSH_BYTES):
                    if start:
                        out.flush()
                    out.write(data[start : start + _FLUSH_BYTES])

        try:
            self._retry(label, upload)
        except BaseException:
            self.discard(name)
            raise

    def _inside(self, name: str) -> str:
        return posixpath.join(self._path, name) if name else self._path

    def _client(self) -> Any:
        """Return a filesystem of this process's own: a forked child must not share connections."""
        pid = os.getpid()
        if self._given is None:
            return _connect(self._root, pid)
        if pid not in self._clients:
            own = isinstance(self._given, pyarrow.fs.PyFileSystem)
            self._clients[pid] = self._given if own else pickle.loads(pickle.dumps(self._given))
        return self._clients[pid]

    def _call(self, name: str, action: Callable[[Any], _T]) -> _T:
        return self._retry(self.label(name), action)

    def _retry(self, label: str, action: Callable[[Any], _T]) -> _T:
        pauses = iter(_PAUSES)
        while True:
            try:
                return action(self._client())
            except (OSError, pa.ArrowException) as error:
                failures = [self._explain(label, error)]
            # Out here, it has no context in which a secret could travel along. And no variable
            # keeps it, as that cycle would keep the callers' files until the next collection.
            if (
                not isinstance(failures[0], ConnectionError)
                or (pause := next(pauses, None)) is None
            ):
                raise failures.pop()
            time.sleep(pause * random.uniform(0.5, 1.5))

    def _explain(self, url: str, error: Exception) -> Exception:
        text = str(error)
        for secret in filter(None, _secrets(self._given, self._root)):
            text = text.replace(secret, "...")
        text = printable(text)
        no_file = FileNotFoundError, NotADirectoryError, IsADirectoryError
        if isinstance(error, no_file) or _DIRECTORY.match(text):
            return FileNotFoundError(errno.ENOENT, "No such file in the store", url)
        if _MISSING.search(text):
            return FileNotFoundError(errno.ENOENT, f"No such file or bucket ({text})", url)
        if isinstance(error, PermissionError) or _DENIED.search(text):
            return PermissionError(errno.EACCES, f"The store denied access ({text})", url)
        if isinstance(error, ConnectionError | TimeoutError) or _UNREACHABLE.search(text):
            reason = f"The store is unreachable or failing ({text})"
            return ConnectionError(errno.EHOSTUNREACH, reason, url)
        if isinstance(error, ValueError):
            return ValueError(f"{url}: {text}")
        return OSError(getattr(error, "errno", None) or errno.EIO, text, url)


def is_local(filesystem: Any) -> bool:
    return isinstance(_as_pyarrow(filesystem), pyarrow.fs.LocalFileSystem)


@cache
def _connect(root: str, pid: int) -> Any:
    return _from_uri(root)


def _from_uri(root: str) -> Any:
    return pyarrow.fs.FileSystem.from_uri(root)[0]


def _as_pyarrow(filesystem: Any) -> Any:
    if isinstance(filesystem, pyarrow.fs.FileSystem):
        return filesystem
    if any(base.__module__.startswith("fsspec.") for base in type(filesystem).__mro__):
        return pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(filesystem))
    raise TypeError(f"filesystem= takes one of pyarrow or fsspec, not {type(filesystem).__name__}")


def _options(filesystem: Any) -> dict[str, Any]:
    """Return how a client was set up. pyarrow tells that only in order to pickle it."""
    if isinstance(filesystem, pyarrow.fs.SubTreeFileSystem):
        return _options(filesystem.base_fs)
    if isinstance(filesystem, pyarrow.fs.PyFileSystem):
        given = getattr(getattr(filesystem.handler, "fs", None), "storage_options", {})
        return {**given, **(given.get("client_kwargs") or {})}
    if filesystem is not None and filesystem.type_name in ("s3", "gcs", "hdfs", "abfs"):
        return dict(filesystem.__reduce__()[1][0])
    return {}


def _temporary_name() -> str:
    return f".{secrets.token_hex(8)}.hidx-upload"


def _kind(filesystem: Any) -> object:
    return _address(filesystem)[0]


def _address(filesystem: Any) -> tuple[object, ...]:
    if isinstance(filesystem, pyarrow.fs.SubTreeFileSystem):
        return *_address(filesystem.base_fs), filesystem.base_path
    names = "endpoint_override", "endpoint_url", "region", "host", "port", "account_name"
    return filesystem.type_name, *map(_options(filesystem).get, names)


def _secrets(filesystem: Any, root: str) -> Iterator[str]:
    yield root.partition("?")[2]
    options = _options(filesystem)
    for name, value in (options | (options.get("proxy_options") or {})).items():
        # A word that short would be struck out all over the message.
        if re.search("key|secret|token|password", name) and len(str(value)) >= 8:
            yield str(value)


@contextmanager
def _mapped(source: str | bytes) -> Iterator[Any]:
    if isinstance(source, bytes):
        yield source
        return
    with pa.memory_map(source) as file:
        yield file.read_buffer()
