"""Tells URLs from local paths."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, Any

from .. import _hidx
from . import Store, through_pyarrow

if TYPE_CHECKING:
    from .._hidx import _Path

# These need no filesystem=. The first four are never the start of a local path.
_SCHEMES = "s3", "s3a", "gs", "hdfs", "az", "abfs", "abfss", "http", "https"


def locate(path: _Path | Store, filesystem: Any = None) -> Store | str:
    """Return the place in a store that `path` names, or else the local path."""
    if isinstance(path, Store):
        return path
    name = _without_file_scheme(os.fsdecode(path))
    scheme, rest = _scheme(name)
    is_local = filesystem is None or through_pyarrow().is_local(filesystem)
    if not scheme:
        if is_local:
            return name
        return Store(name, "/" * name.startswith("/") + _hidx._tidy_path(name), filesystem)

    # No message repeats the URL before it is known to hold no password.
    if scheme == "file":
        raise ValueError("a file: URL cannot name another host")
    if scheme not in _SCHEMES and filesystem is None:
        raise ValueError(
            f"a {scheme}: URL needs filesystem=; only {', '.join(_SCHEMES)} do without"
        )
    if not rest.startswith("//") and scheme != "hdfs":
        raise ValueError(f"the URL must start with {scheme}://; give it as a str, not as a Path")
    host, key, options = _hidx._split_url(f"{scheme}:{'//' * (not rest.startswith('//'))}{rest}")
    if options and filesystem is not None:
        raise ValueError("give either filesystem= or options in the URL, not both")
    url = f"{scheme}://{host}/{key}".rstrip("/")
    inside = f"/{key}" if scheme == "hdfs" else f"{host}/{key}".rstrip("/")
    if filesystem is not None:
        return Store(url, inside, filesystem)
    # As in Spark's own paths, a percent sign stands for itself. So pyarrow never sees the key.
    root = f"{scheme.replace('s3a', 's3')}://{host or 'default'}/" + f"?{options}" * bool(options)
    return Store(url, inside, root=root)


def local(path: _Path) -> bytes:
    """Return a path that cannot be in a store, as a live index's."""
    name = _without_file_scheme(os.fsdecode(path))
    if scheme := _scheme(name)[0]:
        raise ValueError(f"a live index needs a local path, not a {scheme}: URL")
    return os.fsencode(name)


def _without_file_scheme(name: str) -> str:
    return re.sub("^file:(//(localhost)?)?(?=/(?!/))", "", name, flags=re.IGNORECASE)


def _scheme(name: str) -> tuple[str, str]:
    match = re.match("([A-Za-z][A-Za-z0-9+.-]*):(?=/)", name)
    if not match:
        return "", name
    scheme, rest = match[1].lower(), name[match.end() :]
    # `pathlib` leaves one slash of the two, and such a path must not become a local directory.
    return (scheme, rest) if rest.startswith("//") or scheme in _SCHEMES[:4] else ("", name)
