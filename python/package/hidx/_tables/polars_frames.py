"""Polars frames into tables and joins. Needs no pyarrow."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import polars as pl

if TYPE_CHECKING:
    from .._hidx import _Batches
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


def join(frame: pl.DataFrame, on: list[str], matches: Matches) -> pl.DataFrame:
    keys = pl.DataFrame({it.name: it for it in frame.get_columns() if it.name in on})
    _check(keys.schema)
    added, rows = matches(keys, [name for name in frame.columns if name not in on])
    if rows is not None:
        frame = frame[pl.DataFrame(rows).to_series()]
    return frame.hstack(_frame(added)) if added.names else frame.clone()


def _frame(batches: _Batches) -> pl.DataFrame:
    """`pl.DataFrame` would make up a name for a column that has none."""
    return pl.Series(batches).struct.unnest()


def join_lazily(
    frame: pl.LazyFrame, on: list[str], matches: Matches, *, drops: bool, repeats: bool
) -> pl.LazyFrame:
    """Join by an expression of the keys alone, so that filters and choices of columns pass it.

    `drops` and `repeats` say whether a row may come out less than once, and more.
    """
    own = frame.collect_schema()
    # This also raises now what would else be raised from within a query.
    whole = join(pl.DataFrame(schema=own), on, matches).schema
    name = "hidx".ljust(max(map(len, whole)) + 1, "_")
    added = {column: dtype for column, dtype in whole.items() if column not in own}
    cell = pl.Struct(added) if added else pl.Boolean()
    # By number, since a name can be taken for a pattern.
    keys = pl.struct(pl.nth(at) for at, column in enumerate(own) if column in on)
    cells = keys.map_batches(
        partial(_cells, matches=matches, repeats=repeats),
        pl.List(cell) if repeats else cell,
        is_elementwise=True,
    )
    frame = frame.with_columns(cells.alias(name))
    frame = frame.filter(pl.col(name).is_not_null()) if drops else frame
    frame = frame.explode(name) if repeats else frame
    return frame.unnest(name) if added else frame.drop(name)


def _cells(keys: pl.Series, matches: Matches, repeats: bool) -> pl.Series:
    """For each key what is added to its row, or a list of that, or null to drop the row."""
    added, rows = matches(keys.struct.unnest(), [])
    sources = pl.int_range(len(keys), eager=True) if rows is None else pl.DataFrame(rows)[:, 0]
    cells = _frame(added).to_struct() if added.names else pl.repeat(True, len(sources), eager=True)
    if repeats:
        pairs = pl.DataFrame({"source": sources.set_sorted(), "cell": cells})
        sources, cells = pairs.group_by("source", maintain_order=True).agg("cell").get_columns()
    if len(cells) == len(keys):
        return cells
    places = pl.repeat(None, len(keys), dtype=pl.Int64, eager=True)
    return cells.gather(places.scatter(sources, pl.int_range(len(cells), eager=True)))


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
