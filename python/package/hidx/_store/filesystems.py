"""Reading, putting, listing and deleting through pyarrow and through fsspec."""

from __future__ import annotations

import errno
import pickle
import posixpath
import secrets
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any

import pyarrow as pa
import pyarrow.fs

# A name, a size or None for a directory, and a time in seconds if the store tells it.
Entry = tuple[str, int | None, int | None]
# Called as bytes move. It raises once the result is no longer wanted.
Step = Callable[[], None]

# The stores that have neither directories nor renaming.
_FLAT = {"s3", "s3a", "gs", "gcs", "abfs", "az"}
# An upload's parts wait in memory until they are flushed.
_FLUSH_BYTES = 40 << 20
# S3 has no rename. pyarrow copies instead, in one request, which takes no more than this.
_S3_COPY_LIMIT = 5 * 10**9
_OPEN_FILES = 256


def wrap(filesystem: Any) -> Arrow | Fsspec:
    if isinstance(filesystem, pyarrow.fs.FileSystem):
        # Its handler for fsspec gives every failure as a missing file.
        handler = getattr(filesystem, "handler", None)
        is_fsspec = isinstance(handler, pyarrow.fs.FSSpecHandler)
        return Fsspec(filesystem.handler.fs) if is_fsspec else Arrow(filesystem)
    if any(base.__module__.startswith("fsspec.") for base in type(filesystem).__mro__):
        return Fsspec(filesystem)
    raise TypeError(f"filesystem= takes one of pyarrow or fsspec, not {type(filesystem).__name__}")


class Arrow:
    def __init__(self, filesystem: Any) -> None:
        self._fs = base = filesystem
        self.prefix = ""
        while isinstance(base, pyarrow.fs.SubTreeFileSystem):
            self.prefix, base = base.base_path + self.prefix, base.base_fs
        self.kind: str = base.type_name
        # pyarrow tells how a client was set up only in order to pickle it.
        has_options = self.kind in ("s3", "gcs", "hdfs", "abfs")
        self.options: dict[str, Any] = dict(base.__reduce__()[1][0]) if has_options else {}
        if isinstance(getattr(base, "handler", None), pyarrow.fs.FSSpecHandler):
            self.options = Fsspec(base.handler.fs).options
        # Opening a file is a request of its own.
        self._files: dict[str, Any] = {}

    def path_of(self, url: str) -> str:
        return _path_of(url)

    def for_child(self) -> Arrow:
        is_native = not self.kind.startswith("py::")
        return Arrow(pickle.loads(pickle.dumps(self._fs)) if is_native else self._fs)

    def read(self, path: str, start: int, end: int, step: Step) -> bytes:
        file = self._files.get(path) if start else None
        try:
            file = file or self._fs.open_input_file(path)
            count = min(end, file.size()) - start
            data: bytes = file.read_at(count, start) if count > 0 else b""
        except BaseException:
            self._files.pop(path, None)
            raise
        # Other files may be replaced, and elsewhere an open one stays the old one.
        if self.kind in _FLAT and posixpath.basename(path).startswith("shard-"):
            if len(self._files) > _OPEN_FILES:
                self._files = {}
            self._files[path] = file
        return data

    def put(self, path: str, source: bytes | str, is_new: bool, step: Step) -> None:
        data = source if isinstance(source, bytes) else pa.memory_map(source).read_buffer()
        if not is_new and len(data) > _S3_COPY_LIMIT and self.kind == "s3":
            raise ValueError("the file would pass 5 GB; give it more shards=, or no filesystem=")
        if self.kind not in _FLAT and posixpath.dirname(path):
            self._fs.create_dir(posixpath.dirname(path))
        # pyarrow cannot abort an upload, and completes it with whatever was written by then.
        first = path if is_new else _temporary(path)
        try:
            with self._fs.open_output_stream(first, compression=None) as out:
                for start in range(0, len(data), _FLUSH_BYTES):
                    if start:
                        out.flush()
                    step()
                    out.write(data[start : start + _FLUSH_BYTES])
            step()
            # There, a move is a copy that reports failure if only the removal failed.
            if not is_new and self.kind in _FLAT:
                self._fs.copy_file(first, path)
                _discard(self, first)
        except BaseException:
            _discard(self, first)
            raise
        if not is_new and self.kind not in _FLAT:
            _rename(self, self._fs.move, first, path)

    def list(self, directory: str, step: Step) -> list[Entry]:
        if self.kind not in _FLAT and self._fs.get_file_info(directory).is_file:
            return []
        found = self._fs.get_file_info(pyarrow.fs.FileSelector(directory, allow_not_found=True))
        return [(it.base_name, it.size if it.is_file else None, _seconds(it.mtime)) for it in found]

    def delete(self, path: str, step: Step) -> None:
        self._fs.delete_file(path)


class Fsspec:
    def __init__(self, filesystem: Any) -> None:
        self._fs, protocol = filesystem, filesystem.protocol
        self.kind: str = protocol if isinstance(protocol, str) else protocol[0]
        given = getattr(filesystem, "storage_options", {})
        self.options: dict[str, Any] = {**given, **(given.get("client_kwargs") or {})}
        self.prefix = str(getattr(filesystem, "path", ""))

    def path_of(self, url: str) -> str:
        protocols = self._fs.protocol
        if url.partition("://")[0] in ([protocols] if isinstance(protocols, str) else protocols):
            return str(self._fs._strip_protocol(url))
        return _path_of(url)

    def for_child(self) -> Fsspec:
        # fsspec keeps its instances for one process only.
        is_async = getattr(self._fs, "async_impl", False)
        return Fsspec(pickle.loads(pickle.dumps(self._fs)) if is_async else self._fs)

    def read(self, path: str, start: int, end: int, step: Step) -> bytes:
        if self.kind in _FLAT and "/" not in path:
            raise IsADirectoryError("it is a bucket")
        if not getattr(self._fs, "async_impl", False):
            # These open a file to read it, by the size in a listing that they remember.
            self._fs.invalidate_cache()
        try:
            return bytes(self._fs.cat_file(path, start=start, end=end))
        except OSError as error:
            if error.errno == errno.EINVAL and "range" in str(error).lower():
                return b""
            raise

    def put(self, path: str, source: bytes | str, is_new: bool, step: Step) -> None:
        from fsspec.callbacks import Callback

        # In a flat store this would make a bucket, and a file there appears whole.
        if self.kind not in _FLAT and posixpath.dirname(path):
            self._fs.makedirs(posixpath.dirname(path), exist_ok=True)
        first = path if is_new or self.kind in _FLAT else _temporary(path)
        try:
            if isinstance(source, bytes):
                self._fs.pipe_file(first, source)
            else:
                hooks = {"step": lambda *_, **__: step()}
                self._fs.put_file(source, first, callback=Callback(hooks=hooks))
        except BaseException:
            if is_new or first != path:
                _discard(self, first)
            raise
        if first != path:
            _rename(self, self._fs.mv, first, path)

    def list(self, directory: str, step: Step) -> list[Entry]:
        self._fs.invalidate_cache()
        try:
            found = self._fs.ls(directory, detail=True)
        except (FileNotFoundError, NotADirectoryError):
            return []
        own, times = self._fs._strip_protocol(directory), ("mtime", "LastModified", "last_modified")
        return [
            (
                posixpath.basename(it["name"].rstrip("/")),
                it["size"] if it["type"] == "file" else None,
                _seconds(next((it[name] for name in times if name in it), None)),
            )
            for it in found
            if it["name"].strip("/") != own.strip("/")
        ]

    def delete(self, path: str, step: Step) -> None:
        self._fs.rm_file(path)


def _path_of(url: str) -> str:
    """pyarrow's filesystems take no URLs, so this reads one as its `from_uri` does."""
    scheme, _, rest = url.partition("://")
    host, _, key = rest.partition("/")
    if scheme in ("hdfs", "viewfs", "file"):
        return f"/{key}"
    # Azure's host is CONTAINER@ACCOUNT, the account's server, or the container.
    if scheme in ("abfs", "abfss") and "." in host.partition("@")[0]:
        return key
    return f"{host.partition('@')[0]}/{key}".rstrip("/")


def _temporary(path: str) -> str:
    return posixpath.join(posixpath.dirname(path), f".{secrets.token_hex(8)}.hidx-upload")


def _discard(client: Arrow | Fsspec, path: str) -> None:
    with suppress(Exception):
        client.delete(path, lambda: None)


def _rename(client: Arrow | Fsspec, move: Callable[[str, str], object], old: str, new: str) -> None:
    try:
        move(old, new)
    except Exception as error:
        # HDFS removes the target first, and then the temporary file is the only copy.
        try:
            client.read(new, 0, 1, lambda: None)
        except Exception:
            raise OSError(f"{error}; the new file is at {old}") from None
        _discard(client, old)
        raise


def _seconds(time: object) -> int | None:
    if isinstance(time, datetime):
        return int(time.timestamp())
    return int(time) if isinstance(time, int | float) else None
