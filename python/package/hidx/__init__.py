"""A persistent on-disk hash index from bytes to bytes. A `str` is taken as UTF-8.

`Index` reads and writes a live file, `Builder` writes a frozen file or a sharded directory,
and `Reader` reads any of them. `open` and `hidx.shelve` stand in for `dbm` and `shelve`, and
`hidx.spark` builds and queries indexes from PySpark. `write_table` stores a data frame by key,
and `Table` adds its columns to other frames.
"""

from . import _reader as _reader
from ._errors import CorruptError, DuplicateKeyError, Error, FormatError, FrozenError, LockedError
from ._hidx import Builder, ShardBuilder, ShardPlan, verify
from ._hidx import __version__ as __version__
from ._mappings.dbm import error as error
from ._mappings.dbm import open as open
from ._mappings.index import Index
from ._mappings.reader import Reader
from ._tables.table import Table, write_table

# Without `open` and `error`: `from hidx import *` must not hide the built-in or a program's own.
__all__ = [
    "Builder",
    "CorruptError",
    "DuplicateKeyError",
    "Error",
    "FormatError",
    "FrozenError",
    "Index",
    "LockedError",
    "Reader",
    "ShardBuilder",
    "ShardPlan",
    "Table",
    "verify",
    "write_table",
]
