"""A persistent on-disk hash index from bytes to bytes, or between the types that a map records.

`SharedIndex` reads and writes a live file beside other processes, and `Index` has one to itself.
`Builder` writes a frozen file or a sharded directory, and `Reader` reads any of them.
`open`, `hidx.shelve` and `Cache` stand in for `dbm`, `shelve` and diskcache, and `hidx.spark`
builds and queries indexes from PySpark. `write_table` stores a data frame by key,
`update_table` changes some of its rows, and `Table` adds its columns to other frames. `Updater`
changes a frozen index of bytes, and `history`, `restore` and `compact` look after either kind.
"""

from ._cache.cache import Cache as Cache
from ._cache.cache import Timeout as Timeout
from ._errors import (
    ConflictError,
    CorruptError,
    DuplicateKeyError,
    Error,
    FormatError,
    FrozenError,
    LockedError,
)
from ._errors import NoSuchMapError as NoSuchMapError
from ._errors import WaitError as WaitError
from ._generations import compact as compact
from ._generations import restore as restore
from ._hidx import Builder, ShardBuilder, ShardPlan, Updater, verify
from ._hidx import __version__ as __version__
from ._hidx import history as history
from ._mappings.dbm import error as error
from ._mappings.dbm import open as open
from ._mappings.index import Index
from ._mappings.index import Map as Map
from ._mappings.index import Transaction as Transaction
from ._mappings.reader import Reader
from ._mappings.shared import SharedIndex
from ._tables.table import Table
from ._tables.writing import update_table, write_table

# Without common words such as `open`: `from hidx import *` must not hide a program's own names.
__all__ = [
    "Builder",
    "ConflictError",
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
    "SharedIndex",
    "Table",
    "Updater",
    "update_table",
    "verify",
    "write_table",
]
