"""Polars frames into tables and joins. Needs no pyarrow."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import polars as pl

if TYPE_CHECKING:
    from .common import Matches

# Exporting to Arrow may copy, so a frame goes in slices.
_SLICE = 1 << 16


def parts(frame: pl.DataFrame | pl.LazyFrame) -> Iterator[pl.DataFrame]:
    schema = frame.collect_schema()
    _check(schema)
    yield pl.DataFrame(schema=schema)
    if isinstance(frame, pl.LazyFrame):
        yield from frame.collect_batches()
    else:
        yield from frame.iter_slices(_SLICE)


def join(frame: pl.DataFrame | pl.LazyFrame, on: list[str], matches: Matches) -> Any:
    if isinstance(frame, pl.DataFrame):
        return _join(frame, on, matches)
    # This also raises now what would else be raised from within a query.
    schema = _join(pl.DataFrame(schema=frame.collect_schema()), on, matches).schema
    return frame.map_batches(
        partial(_join, on=on, matches=matches),
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=False,
        schema=schema,
        streamable=True,
    )


def _join(frame: pl.DataFrame, on: list[str], matches: Matches) -> pl.DataFrame:
    keys = pl.DataFrame([column for column in frame.get_columns() if column.name in on])
    _check(keys.schema)
    added, rows = matches(keys, [name for name in frame.columns if name not in on])
    if rows is not None:
        frame = frame[pl.DataFrame(rows).to_series()]
    return frame.hstack(pl.DataFrame(added)) if added.names else frame.clone()


def _check(schema: pl.Schema) -> None:
    """Refuse the types that Polars exports in ways of its own, such as objects by address."""
    for name, dtype in schema.items():
        types: list[Any] = [dtype]
        while types:
            found = types.pop()
            if str(found) in ("Object", "Int128", "UInt128"):
                raise TypeError(
                    f"the column {name!r} has the type {found}, which Arrow lacks; cast it"
                )
            types += [field.dtype for field in getattr(found, "fields", [])]
            types += [found.inner] if hasattr(found, "inner") else []
