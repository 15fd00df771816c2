"""When a `Reader` or an `Index` opens its file.

A subclass may take arguments of its own and pass a path to `super().__init__`. One that never
does is opened with the arguments of `__new__`: at its first use, or else when its `__init__` ends.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

_ARGUMENTS = "_hidx_arguments"


def postpone(instance: object, base: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Note the arguments of `__new__`, and use them now unless an `__init__` may bring others."""
    vars(instance)[_ARGUMENTS] = base, args, kwargs
    if type(instance).__init__ is base.__init__ and (args or kwargs):
        open_late(instance)


def is_due(instance: object, base: Any, path: object) -> bool:
    """Say whether `base.__init__` is to open `path`."""
    if path is None:
        if _ARGUMENTS in vars(instance):
            open_late(instance)
        return False
    waiting = vars(instance).pop(_ARGUMENTS, None) is not None
    return waiting or type(instance).__init__ is not base.__init__


def open_late(instance: object) -> None:
    if not _has_path(instance):
        raise TypeError(f"{type(instance).__name__} is not open: its __init__ needs a path")
    base, args, kwargs = vars(instance)[_ARGUMENTS]
    base.__init__(instance, *args, **kwargs)


def watch_init(subclass: Any, base: Any) -> None:
    """Have the subclass's own `__init__`, if any, leave the instance open."""
    init = subclass.__init__
    if init is base.__init__:
        if "__new__" not in vars(subclass):
            return
        init = _ignore_arguments

    @wraps(init)
    def init_and_open(self: object, /, *args: Any, **kwargs: Any) -> None:
        init(self, *args, **kwargs)
        if type(self).__init__ is init_and_open and _has_path(self):
            open_late(self)

    subclass.__init__ = init_and_open


def _ignore_arguments(self: object, /, *args: object, **kwargs: object) -> None:
    """The arguments are meant for the subclass's own `__new__`."""


def _has_path(instance: object) -> bool:
    _, args, kwargs = vars(instance).get(_ARGUMENTS, (None, (), {}))
    return (args[0] if args else kwargs.get("path")) is not None
