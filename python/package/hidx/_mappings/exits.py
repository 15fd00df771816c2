"""Keeps the writes that Python's exit would lose: those in a shelf's cache, and those of a forked
`multiprocessing` worker, which ends with `os._exit`.
"""

from __future__ import annotations

import atexit
import os
import sys
import threading
from contextlib import ExitStack
from typing import Any
from weakref import WeakValueDictionary

from .. import _hidx

# Shelves that have changes of their own, by their `id`. Their finalizers may come too late.
shelves: WeakValueDictionary[int, Any] = WeakValueDictionary()
os.register_at_fork(after_in_child=shelves.clear)

_seen = _armed = 0


@atexit.register
def _sync_shelves() -> None:
    with ExitStack() as each:
        for shelf in list(shelves.values()):
            each.callback(shelf.sync)


def watch() -> None:
    global _seen
    if "multiprocessing.util" in sys.modules and _seen != os.getpid():
        from multiprocessing import util

        _seen = os.getpid()
        _arm()
        # A worker imports the main module before it counts as one.
        util.register_after_fork(_arm, lambda arm: arm())


def _arm() -> None:
    global _armed
    import multiprocessing
    from multiprocessing import util

    is_forked = multiprocessing.get_start_method(allow_none=True) in (None, "fork", "forkserver")
    if is_forked and multiprocessing.parent_process() and _armed != os.getpid():
        _armed = os.getpid()
        if util.is_exiting():
            threading.Thread(target=_close, daemon=False).start()
        else:
            util.Finalize(None, _close_after_the_threads, exitpriority=-sys.maxsize)


def _close_after_the_threads() -> None:
    """A worker runs its finalizers first, and then waits for its threads, which may still write."""
    if _other_threads():
        threading.Thread(target=_close, daemon=False).start()
    else:
        _close()


def _other_threads() -> list[threading.Thread]:
    running = (it for it in threading.enumerate() if it.is_alive() and not it.daemon)
    return [it for it in running if it is not threading.current_thread()]


def _close() -> None:
    while others := _other_threads():
        others[0].join()
    try:
        _sync_shelves()
    finally:
        _hidx._close_writers()
