"""`hidx.restore` and `hidx.compact`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ._hidx import Updater

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._hidx import _Path, _Terms, _UpdateReport


def restore(path: _Path, generation: int, **options: Unpack[_Terms]) -> _UpdateReport:
    """Publish a new generation with the content of an earlier one, which `history` lists.

    It removes no generation.
    It takes `Updater`'s `keep`, `keep_for`, `wait`, `timeout`, `only_writer` and `filesystem`.
    """
    with Updater(path, **options) as updater:
        return updater._restore(generation)


def compact(path: _Path, **options: Unpack[_Terms]) -> _UpdateReport:
    """Rewrite each shard that has a delta, so that none is left.

    With `keep=0, keep_for=0`, no file keeps a deleted value. That holds for this once.
    It takes `Updater`'s `keep`, `keep_for`, `wait`, `timeout`, `only_writer` and `filesystem`.
    """
    with Updater(path, **options) as updater:
        return updater._compact()
