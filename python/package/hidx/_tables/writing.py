"""`hidx.write_table` and `hidx.update_table`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from .. import _hidx
from .._columns import is_a
from .common import Names, as_stream, is_polars, names

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from .._hidx import _BuildReport, _OnDuplicate, _Path, _Terms, _Time, _UpdateReport


def write_table(
    data: Any,
    path: _Path,
    *,
    key: Names,
    shards: int | None = None,
    compress: bool = True,
    on_duplicate: _OnDuplicate = "error",
    seed: int | None = None,
    memory: int | None = None,
    threads: int | None = None,
    force: bool = False,
    keep: int | None = None,
    keep_for: _Time | None = None,
    filesystem: Any = None,
) -> _BuildReport:
    """Write `data` as a table whose rows are found by the column or columns `key`.

    `data` is a pandas, Polars or pyarrow frame, a DuckDB relation or any other Arrow stream, and
    is read batch by batch. `on_duplicate="all"` lets a key have several rows. The other options
    and the result are those of `Builder`. The table appears whole or not at all.
    """
    return _hidx._write_table(
        _parts(data),
        path,
        key=names(key, "key"),
        shards=shards,
        compress=compress,
        on_duplicate=on_duplicate,
        seed=seed,
        memory=memory,
        threads=threads,
        force=force,
        keep=keep,
        keep_for=keep_for,
        filesystem=filesystem,
    )


def update_table(
    path: _Path,
    *,
    upsert: Any = None,
    delete: Any = None,
    snapshot: Any = None,
    on_duplicate: _OnDuplicate | None = None,
    metadata: Mapping[str, str] | None = None,
    memory: int | None = None,
    threads: int | None = None,
    **options: Unpack[_Terms],
) -> _UpdateReport:
    """Change some rows of the table at `path`, all or nothing.

    The rows of `upsert` take the place of all rows with their keys, and the keys in `delete` go.
    Either is any data that `write_table` takes. Columns are matched by name, and a new one is null
    in the old rows. The report counts the rows `added`, `replaced` and `removed`.

    `snapshot`, in place of both, makes the table equal to that data, and writes only the rows that
    differ. `keep` and `keep_for` change which generations the table keeps. `wait=True` queues
    behind another writer. The other options are those of `Updater`.
    """
    upsert = new_rows(upsert, delete, snapshot)
    upserts, deletes = (iter(()) if it is None else _parts(it) for it in (upsert, delete))
    with _hidx.Updater(
        path,
        snapshot=snapshot is not None,
        on_duplicate=on_duplicate,
        metadata=metadata,
        memory=memory,
        threads=threads,
        **options,
    ) as updater:
        return updater._change_table(upserts, deletes)


def new_rows(upsert: Any, delete: Any, snapshot: Any) -> Any:
    if snapshot is None:
        return upsert
    if isinstance(snapshot, bool) or upsert is not None or delete is not None:
        raise ValueError("snapshot= is all of the new rows; give it without upsert= and delete=")
    return snapshot


def _parts(data: Any) -> Iterator[Any]:
    if is_a(data, "pandas", "DataFrame"):
        from . import pandas_frames

        return pandas_frames.parts(data)
    if is_polars(data):
        from . import polars_frames

        return polars_frames.parts(data)
    return iter([as_stream(data)])
