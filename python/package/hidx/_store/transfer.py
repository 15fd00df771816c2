"""Work that waits for the network: spread over threads, and shown on a terminal."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

_T = TypeVar("_T")

# Called between the steps of a job. It raises once the job's result is no longer wanted.
Check = Callable[[], None]

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.2


class _AbandonedError(Exception):
    """Another job has failed, and its error is the one to raise."""


def each(job: Callable[[_T, Check], object], items: Iterable[_T], threads: int) -> None:
    """Call `job` for all items, until one fails or Ctrl-C comes. No thread outlives the call."""
    queue, errors = deque(items), list[BaseException]()

    def check() -> None:
        if errors:
            raise _AbandonedError

    def work() -> None:
        try:
            while not errors:
                try:
                    item = queue.popleft()
                except IndexError:
                    return
                job(item, check)
        except BaseException as error:
            errors.append(error)

    helpers = []
    try:
        with suppress(RuntimeError):  # With no thread to be had, this one does it all.
            for _ in range(min(threads, len(queue)) - 1):
                helper = threading.Thread(target=work, daemon=True)
                helper.start()
                helpers.append(helper)
        work()
        for helper in helpers:
            # A signal that lands on another thread would not end a wait without a limit.
            while helper.is_alive():
                helper.join(0.05)
    except BaseException as error:
        errors.insert(0, error)
        for helper in helpers:
            helper.join()
    if errors:
        raise next((error for error in errors if not isinstance(error, Exception)), errors[0])


class Progress:
    """A line on standard error, if that is a terminal and the download takes a while."""

    def __init__(self, label: str, total: int) -> None:
        self._label, self._total, self._done = label, total, 0
        self._next_draw, self._drawn = time.monotonic() + _QUIET_SECONDS, False
        self._lock = threading.Lock()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._drawn:
            _draw("")

    def advance(self, count: int) -> None:
        with self._lock:
            self._done = min(self._total, self._done + count)
            if time.monotonic() >= self._next_draw:
                self._next_draw, self._drawn = time.monotonic() + _REDRAW_SECONDS, True
                done, total = self._done / 2**20, self._total / 2**20
                _draw(f"hidx: downloaded {done:,.1f} of {total:,.1f} MiB of {self._label}")


def _draw(line: str) -> None:
    # Standard error may be missing, closed or no file.
    with suppress(AttributeError, OSError, ValueError):
        if sys.stderr.isatty():
            width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            print(f"\r{line[: width - 1]}\x1b[K", end="", file=sys.stderr, flush=True)
