"""The exceptions that have no fitting built-in, and warnings."""

import sys
import warnings


class Error(Exception):
    """The base of hidx's own exceptions."""


class CorruptError(Error):
    """The index is damaged, or a shard is missing, swapped or stale."""


class GoneError(CorruptError, FileNotFoundError):
    """A file of the generation that is being read has been removed or replaced."""


class FormatError(Error):
    """The file is not an index, or is of a newer format."""


class FrozenError(Error):
    """A frozen index was opened for writing."""


class NoSuchMapError(Error, LookupError):
    """The index has no map of this name. A `KeyError` would pass for an absent key."""


class LockedError(Error):
    """Another writer has the index open."""


class ConflictError(LockedError):
    """Another writer changed the index first, so nothing was published."""


class WaitError(LockedError, TimeoutError):
    """A wait for a turn or a lock has reached its time limit."""


class DuplicateKeyError(Error, ValueError):
    """A build that refuses duplicates met `key` twice."""

    def __init__(self, message: str, key: bytes) -> None:
        super().__init__(message, key)
        self.key = key

    def __str__(self) -> str:
        return str(self.args[0])


def printable(text: str) -> str:
    """Return text that a terminal will not interpret."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def warn(message: str) -> None:
    """Issue a `RuntimeWarning` at the line that called into hidx."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("hidx."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
