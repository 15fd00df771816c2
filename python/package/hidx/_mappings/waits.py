"""Whether the thread that has a transaction is waiting for this one, which wants to write.

Python has no call that tells, so this reads the two threads' stacks. A write joins a transaction
only on evidence, since a rollback would take a stranger's write with it.
"""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from itertools import chain, islice
from types import FrameType
from typing import Any
from weakref import WeakKeyDictionary

from .._errors import Error

# A wait with a shorter timeout is only a look.
_PATIENT = 1.0
# After so many seconds of one endless wait, the two threads count as stuck.
_STUCK = 30.0
_ADVICE = (
    "in the transaction, wait with Future.result(), Executor.map(), Thread.join() or Queue.join(),"
    " or have the other threads return what it should write"
)

_LOCKED = {"threading.wait", "threading.join", "threading._wait_for_tstate_lock"}
_FUTURES, _POOL = "concurrent.futures._base.", "multiprocessing.pool."
_TASKS = (threading.Thread, Future)

# Each task that a transaction's block keeps beside one that it has waited for.
_siblings: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


class Waiter:
    """Follows one write's wait for its turn."""

    def __init__(self) -> None:
        self._ours = list(_stack(sys._getframe().f_back))
        self._tasks = [it for it in _tasks(self._ours) if it is not None]
        self._transaction, self._began, self._has_warned = -1, 0.0, False
        self._wait: FrameType | None = None
        self._since = 0.0

    def is_awaited(self, transaction: int, owner: int, waited: float) -> bool:
        stack = list(_stack(sys._current_frames().get(owner)))
        top = _name(stack[0]) if stack else None
        if top in _LOCKED:
            waits = [it for it in stack if _is_patient(it)]
            if any(map(self._ends_with_us, waits)) or self._is_sibling(transaction, waits, stack):
                return True
        elif top == "selectors.select" and len(stack) > 1:
            loop = stack[1].f_locals.get("self", self)
            if any(it is loop for task in self._tasks for it in _told_when_done(task)):
                return True
        if transaction != self._transaction:
            self._transaction, self._began = transaction, waited
        is_endless = top in _LOCKED and stack[0].f_locals.get("timeout") in (None, -1)
        if not is_endless or stack[0] is not self._wait:
            self._wait, self._since = stack[0] if is_endless else None, waited
        if waited - self._since > _STUCK:
            raise Error(
                "this write waits for another thread's transaction, which seems to be waiting for"
                f" it in turn; {_ADVICE}"
            )
        # A block that polls cannot be told from one that is slow.
        if waited - self._began > _STUCK and not (is_endless or self._has_warned):
            self._has_warned = True
            warnings.warn(
                f"this write has waited {_STUCK:g} s for another thread's transaction. If that is"
                f" waiting for it in turn, neither will end; {_ADVICE}",
                RuntimeWarning,
                stacklevel=2,
            )
        return False

    def _ends_with_us(self, wait: FrameType) -> bool:
        name, variables = _name(wait), wait.f_locals
        this = variables.get("self")
        if name == "queue.join":
            return any(_finishes_items_of(this, frame) for frame in self._ours)
        if name == _POOL + "join":
            return threading.current_thread() in getattr(this, "_pool", ())
        if name.startswith(_POOL):
            return getattr(this, "_job", None) in self._tasks
        # `map` keeps the futures that come next at the end of its list.
        futures = variables.get("fs", ())
        return any(
            it is this or it in (reversed(futures) if isinstance(futures, list) else futures)
            for it in self._tasks
        )

    def _is_sibling(self, transaction: int, waits: list[FrameType], stack: list[FrameType]) -> bool:
        """The task that is waited for first may need ours to end, for its lock or its thread."""
        for task in (it.f_locals.get("self") for it in waits):
            if isinstance(task, _TASKS) and _siblings.get(task) != transaction:
                for group in _groups(stack):
                    if task in group:
                        _siblings.update(dict.fromkeys(group, transaction))
        return any(
            isinstance(it, _TASKS) and _siblings.get(it) == transaction for it in self._tasks
        )


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _name(frame: FrameType) -> str:
    return f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"


def _is_patient(frame: FrameType) -> bool:
    """Whether it is a wait that shows whom it is for, and more than a look."""
    if not _name(frame).startswith(("threading.join", "queue.join", _FUTURES, _POOL)):
        return False
    timeout = frame.f_locals.get("timeout")
    return timeout is None or timeout > _PATIENT


def _tasks(stack: list[FrameType]) -> Iterator[Any]:
    """What another thread could wait for that cannot end before this call does."""
    yield threading.current_thread()
    for frame in stack:
        if _name(frame) == "concurrent.futures.thread.run":
            yield getattr(frame.f_locals.get("self"), "future", None)
        elif _name(frame) == _POOL + "worker":
            yield frame.f_locals.get("job")


def _at_hand(frame: FrameType) -> list[Any]:
    """The values of its variables, of the globals that it names, and of `self`'s attributes."""
    variables = frame.f_locals
    return [
        *variables.values(),
        *map(frame.f_globals.get, frame.f_code.co_names),
        *getattr(variables.get("self"), "__dict__", {}).values(),
    ]


def _finishes_items_of(queue: object, frame: FrameType) -> bool:
    return "task_done" in frame.f_code.co_names and any(it is queue for it in _at_hand(frame))


def _told_when_done(task: object) -> Iterator[object]:
    """What a future's callbacks hold. asyncio's has the loop that handed the work over."""
    for callback in getattr(task, "_done_callbacks", ()):
        if getattr(callback, "__module__", None) == "asyncio.futures":
            yield from (cell.cell_contents for cell in callback.__closure__ or ())


def _groups(stack: list[FrameType]) -> Iterator[list[Any]]:
    """The collections of threads or futures that these frames have at hand."""
    # That module lists all threads.
    frames = (it for it in stack if not _name(it).startswith("threading."))
    for value in chain.from_iterable(map(_at_hand, frames)):
        parts: Iterable[Any] = (value, value.values()) if type(value) is dict else (value,)
        for part in parts if type(value) in (list, tuple, set, dict) else ():
            try:
                if any(isinstance(it, _TASKS) for it in islice(part, 1)):
                    yield [it for it in list(part) if isinstance(it, _TASKS)]
            except RuntimeError:  # Another thread has changed it.
                continue
