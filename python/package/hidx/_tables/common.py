"""What joins share, whatever the kind of frame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

if TYPE_CHECKING:
    from .._hidx import _Batches

How: TypeAlias = Literal["left", "inner", "semi", "anti"]
Names: TypeAlias = str | Sequence[str]
# `_Table.matches`, with all given but the frame's key columns and the names of its others.
Matches: TypeAlias = "Callable[[Any, list[str]], tuple[_Batches, _Batches | None]]"


def names(given: Names, argument: str) -> list[str]:
    """Return one name or several as a list."""
    is_several = hasattr(given, "__iter__") and not isinstance(given, str | bytes)
    listed: list[Any] = list(given) if is_several else [given]
    for name in listed:
        if not isinstance(name, str):
            raise TypeError(f"{argument}= takes the names of columns, not {type(name).__name__}")
    return listed


def pyarrow() -> Any:
    try:
        import pyarrow
    except ImportError as error:
        raise ImportError("this needs pyarrow: pip install pyarrow") from error
    return pyarrow
