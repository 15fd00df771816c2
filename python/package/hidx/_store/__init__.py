"""Where an index lies. The library has all the rules; this adds Python's own clients."""

from __future__ import annotations

import os
import tempfile
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from .. import _hidx
from .progress import Progress

if TYPE_CHECKING:
    from .._hidx import _Path

FIRST_PROCESS = os.getpid()


class Place:
    """A path or a URL that means the same in any process, and the filesystem that reaches it."""

    def __init__(self, name: str, filesystem: Any) -> None:
        self.filesystem = filesystem
        if self._needs_pyarrow(name):
            self.name, self.label = name, _checked(name, filesystem)
        else:
            self.label = _hidx._label(name)
            self.name = self.label if os.path.isabs(self.label) else name

    def _needs_pyarrow(self, name: str) -> bool:
        return self.filesystem is not None or name.lower().startswith("hdfs:/")

    @property
    def path(self) -> Path | str:
        """The absolute `Path`, or the URL without its options."""
        is_local = self.filesystem is None and os.path.isabs(self.label)
        return Path(self.label) if is_local else self.label

    def __repr__(self) -> str:
        return f"Place({self.label!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Place, (self.name, self.filesystem)

    def parts(self) -> tuple[str, tuple[object, str, str] | None, str, Progress]:
        """Return the name, any client of Python's, a scratch directory and a progress line."""
        # Spark clears its own, even after a worker that was killed.
        spark = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
        scratch = spark if os.path.isdir(spark) else tempfile.gettempdir()
        return self.name, self._client, scratch, Progress(self.label)

    @cached_property
    def _client(self) -> tuple[object, str, str] | None:
        """With the path that it knows this place by, and the label."""
        if not self._needs_pyarrow(self.name):
            return None
        adapter = _through_pyarrow().Adapter(
            self.filesystem, self.label, self.name.partition("?")[2]
        )
        return adapter, adapter.path, self.label


def locate(path: _Path | Place, filesystem: Any = None) -> Place:
    if isinstance(path, Place):
        return path
    name = os.fsdecode(path)
    is_local = filesystem is None or _through_pyarrow().is_local(filesystem)
    return Place(name, None if is_local else filesystem)


def _checked(name: str, filesystem: Any) -> str:
    """Return it without options and empty parts. It may hold a password, so no message has it."""
    if name.lower().startswith("hdfs:/") and "://" not in name:
        name = f"hdfs://{name[5:]}"
    scheme, has_host, rest = name.partition("://")
    start = "/" * name.startswith("/")
    if has_host:
        rest, _, options = rest.partition("?")
        host, _, name = rest.partition("/")
        start = f"{scheme.lower()}://{host}/"
        if options and filesystem is not None:
            raise ValueError("give either filesystem= or options in the URL, not both")
        if "@" in options or (":" in host and "@" in name) or not _is_server(host):
            raise ValueError("the URL's host is not valid; credentials do not go in the URL")
    parts = [it for it in name.split("/") if it]
    if {".", ".."} & set(parts):
        raise ValueError("a path in a store cannot have . or .. in it")
    return (start + "/".join(parts)).rstrip("/") if parts or has_host else start


def _is_server(host: str) -> bool:
    """The start of a password that has a slash in it looks like a port."""
    try:
        server = urlsplit(f"//{host}")
        return server.password is None and server.port != 0
    except ValueError:
        return False


def _through_pyarrow() -> Any:
    """Return the module that needs pyarrow."""
    try:
        import pyarrow  # noqa: F401
    except ImportError as error:
        raise ImportError("filesystem= and HDFS need pyarrow: pip install pyarrow") from error
    return import_module(".adapter", __name__)
