"""Tells URLs from local paths. Only a URL makes the package import pyarrow."""

from __future__ import annotations

import os
import re
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from typing_extensions import TypeIs

    from .._hidx import _Path
    from .client import Store
    from .publish import Upload

# Each scheme, and pyarrow's name for it.
_SCHEMES = {"s3": "s3", "s3a": "s3", "gs": "gs", "hdfs": "hdfs"}


def locate(path: _Path | Store, filesystem: Any = None) -> Store | str:
    """Return the place in a store that `path` names, or else the local path."""
    if is_store(path):
        return path
    name = _without_file_scheme(os.fsdecode(path))
    scheme, rest = _scheme(name)
    if not scheme and filesystem is None:
        return name
    try:
        from .client import Store, is_local
    except ImportError as error:
        raise ImportError("URLs and filesystem= need pyarrow: pip install pyarrow") from error
    if not scheme:
        return name if is_local(filesystem) else Store(name, _tidy(name), filesystem)

    # No message repeats the URL before it is known to hold no password.
    if scheme == "file":
        raise ValueError("a file: URL cannot name another host")
    if scheme not in _SCHEMES and filesystem is None:
        raise ValueError(f"a {scheme}: URL needs filesystem=; only s3, s3a, gs and hdfs do without")
    if not rest.startswith("//") and scheme != "hdfs":
        raise ValueError(f"the URL must start with {scheme}://; give it as a str, not as a Path")
    rest, _, options = rest.partition("?")
    host, _, key = rest[2:].partition("/") if rest.startswith("//") else ("", "", rest[1:])
    allowed = r"([\w.-]+@)?([\w.-]*|\[[\w:]+\])(:\d+)?" if scheme == "hdfs" else r"[\w.-]+"
    if not re.fullmatch(allowed, host) or "@" in options:
        raise ValueError(
            "the URL's bucket or host is not valid; credentials go in filesystem=, not in the URL"
        )
    if options and filesystem is not None:
        raise ValueError("give either filesystem= or options in the URL, not both")
    # As in Spark's own paths, a percent sign stands for itself. So pyarrow never sees the key.
    key = _tidy(key).lstrip("/")
    url, inside = f"{scheme}://{host}/{key}", f"/{key}" if scheme == "hdfs" else f"{host}/{key}"
    if filesystem is not None:
        return Store(url.rstrip("/"), _tidy(inside), filesystem)
    root = f"{_SCHEMES[scheme]}://{host or 'default'}/" + f"?{options}" * bool(options)
    return Store(url.rstrip("/"), _tidy(inside), root=root)


def is_store(path: object) -> TypeIs[Store]:
    return isinstance(path, getattr(sys.modules.get("hidx._store.client"), "Store", ()))


def destination(
    path: _Path, filesystem: Any, shards: int | None, keep: int | None, seeded: bool, force: bool
) -> tuple[str, Upload | None]:
    """Return the local path at which to build an index, and what then takes it to its store."""
    if keep and shards is None:
        raise ValueError("keep= needs shards=: a single file has no earlier generations")
    if isinstance(place := locate(path, filesystem), str):
        return place, None
    from .publish import DirectoryUpload, FileUpload

    upload: Upload
    if shards is None:
        upload = FileUpload(place, force=force)
    else:
        upload = DirectoryUpload(place, seeded=seeded, keep=keep, force=force)
    return upload.path, upload


def shard_destination(path: _Path, filesystem: Any, seeded: bool) -> tuple[str, Upload | None]:
    """As `destination`, for one shard."""
    if isinstance(place := locate(path, filesystem), str):
        return place, None
    from .publish import ShardUpload, check_directory

    # Spark's driver has checked a `Store`, once for all its tasks.
    if not is_store(path):
        check_directory(place, force=False)
    upload = ShardUpload(place, seeded=seeded)
    return upload.path, upload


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
    return (scheme, rest) if rest.startswith("//") or scheme in _SCHEMES else ("", name)


def _tidy(key: str) -> str:
    parts = [part for part in key.split("/") if part]
    if "." in parts or ".." in parts:
        raise ValueError("a path in a store cannot have . or .. in it")
    return "/" * key.startswith("/") + "/".join(parts)
