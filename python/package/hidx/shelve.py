"""The standard `shelve` on an index: replace `import shelve` by `from hidx import shelve`."""

from __future__ import annotations

from contextlib import ExitStack
from shelve import Shelf
from typing import TYPE_CHECKING, Any

from ._mappings import dbm, exits

if TYPE_CHECKING:
    from ._hidx import _Path, _Time

__all__ = ["Shelf", "open"]


def open(
    filename: _Path,
    flag: str = "c",
    protocol: int | None = None,
    writeback: bool = False,
    *,
    wait: bool = False,
    timeout: _Time | None = None,
) -> Shelf[Any]:
    """Open a shelf as `shelve.open` does. `flag`, `wait` and `timeout` are those of `hidx.open`."""
    return _Shelf(dbm.open(filename, flag, wait=wait, timeout=timeout), protocol, writeback)


class _Shelf(Shelf[Any]):
    """A plain shelf copies all keys for each pop that follows a new key."""

    def __init__(self, database: dbm.Database, protocol: int | None, writeback: bool) -> None:
        super().__init__(database, protocol, writeback)
        self._database = database
        if writeback:
            exits.shelves[id(self)] = self

    def close(self) -> None:
        """A plain shelf whose last commit fails lets go of its changes, but not of its lock."""
        with ExitStack() as last_first:
            last_first.callback(self._follow_the_database)
            last_first.callback(self._database.close)
            if self.writeback and self._database._index is not None:
                self.sync()

    def _follow_the_database(self) -> None:
        if self._database._index is None:
            self.writeback = False
            super().close()

    def popitem(self) -> tuple[str, Any]:
        if (key := self._database.firstkey()) is None:
            raise KeyError("the shelf is empty")
        return key.decode(), self.pop(key.decode())
