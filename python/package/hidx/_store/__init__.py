"""Places in stores. The library has all the rules; this chooses the client that they go through."""

from __future__ import annotations

import os
import tempfile
from contextlib import suppress
from functools import cached_property, lru_cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .. import _hidx
from .progress import Progress

if TYPE_CHECKING:
    from .adapter import Adapter

FIRST_PROCESS = os.getpid()


class Store:
    """The file or directory `path`, in `filesystem` or else in the one of the URL `root`."""

    def __init__(self, url: str, path: str, filesystem: Any = None, *, root: str = "") -> None:
        self.url, self._path, self._root, self._given = url, path, root, filesystem

    def __repr__(self) -> str:
        return f"Store({self.url!r})"

    def __getstate__(self) -> dict[str, Any]:
        # Another machine may have other credentials, and so chooses its own client.
        return {name: getattr(self, name) for name in ("url", "_path", "_root", "_given")}

    def parts(self) -> tuple[object, str, str, str, Progress]:
        """Return the client, the path in it, the URL, a scratch directory and a progress line."""
        # The library's own client belongs to one bucket.
        is_own = isinstance(self._client, _hidx._Client)
        path = self._path.partition("/")[2] if is_own else self._path
        return self._client, path, self.url, _scratch(), Progress(self.url)

    @cached_property
    def _client(self) -> _hidx._Client | Adapter:
        if self._given is None:
            prefixes = "AWS_", "AZURE_", "GOOGLE_", "CLOUD_STORAGE_", "HOME"
            settings = frozenset(it for it in os.environ.items() if it[0].startswith(prefixes))
            if own := _own_client(self._root, settings):
                return own
        return through_pyarrow().Adapter(self._given, self._root)  # type: ignore[no-any-return]


@lru_cache(32)
def _own_client(root: str, settings: frozenset[tuple[str, str]]) -> _hidx._Client | None:
    """Return one that all places of a bucket share, so that it gets its credentials once."""
    if not root.startswith(("s3:", "gs:", "hdfs:")):
        return _hidx._Client(root)
    # pyarrow knows more schemes, options, variables and kinds of credentials.
    if root.startswith("gs:") and "CLOUD_STORAGE_EMULATOR_ENDPOINT" in dict(settings):
        return None
    with suppress(ValueError):
        if not (own := _hidx._Client(root)).needs_help():
            return own
    return None


def through_pyarrow() -> Any:
    """Return the module that needs pyarrow."""
    try:
        import pyarrow  # noqa: F401
    except ImportError as error:
        message = "filesystem=, HDFS and these credentials need pyarrow: pip install pyarrow"
        raise ImportError(message) from error
    return import_module(".adapter", __name__)


def _scratch() -> str:
    # Spark clears its own, even after a worker that was killed.
    spark = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
    return spark if os.path.isdir(spark) else tempfile.gettempdir()
