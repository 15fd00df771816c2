"""A line on standard error, if that is a terminal and a transfer takes a while."""

from __future__ import annotations

import os
import sys
import time
from contextlib import suppress

from .._errors import printable

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.2


class Progress:
    def __init__(self, label: str) -> None:
        self._label, self._is_drawn = printable(label), False
        self._next_draw: float | None = None

    def __call__(self, done: int, total: int) -> None:
        if done == total:
            if self._is_drawn:
                _draw("")
            self._next_draw, self._is_drawn = None, False
            return
        self._next_draw = self._next_draw or time.monotonic() + _QUIET_SECONDS
        if time.monotonic() >= self._next_draw:
            self._next_draw, self._is_drawn = time.monotonic() + _REDRAW_SECONDS, True
            _draw(f"hidx: moved {done / 2**20:,.1f} of {total / 2**20:,.1f} MiB of {self._label}")


def _draw(line: str) -> None:
    # Standard error may be missing, closed or no file.
    with suppress(AttributeError, OSError, ValueError):
        if sys.stderr.isatty():
            width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            print(f"\r{line[: width - 1]}\x1b[K", end="", file=sys.stderr, flush=True)
