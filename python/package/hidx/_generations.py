"""`hidx.restore` and `hidx.compact`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ._hidx import Updater

if TYPE_CHECKING:
    from ._hidx import _Path, _Time, _UpdateReport


def restore(
    path: _Path,
    generation: int,
    *,
    keep: int | None = None,
    keep_for: _Time | None = None,
    wait: bool = False,
    timeout: _Time | None = None,
    only_writer: bool = False,
    filesystem: Any = None,
) -> _UpdateReport:
    """Publish a new generation with the content of an earlier one, which `history` lists.

    The options and the result are those of `Updater`.
    """
    with Updater(
        path,
        keep=keep,
        keep_for=keep_for,
        wait=wait,
        timeout=timeout,
        only_writer=only_writer,
        filesystem=filesystem,
    ) as updater:
        return updater._restore(generation)


def compact(
    path: _Path,
    *,
    keep: int | None = None,
    keep_for: _Time | None = None,
    wait: bool = False,
    timeout: _Time | None = None,
    only_writer: bool = False,
    filesystem: Any = None,
) -> _UpdateReport:
    """Rewrite each shard that has a delta, so that none is left.

    The options and the result are those of `Updater`.
    """
    with Updater(
        path,
        keep=keep,
        keep_for=keep_for,
        wait=wait,
        timeout=timeout,
        only_writer=only_writer,
        filesystem=filesystem,
    ) as updater:
        return updater._compact()
