"""Writing to a store: build on local disk, upload the shards, and put the manifest last."""

from __future__ import annotations

import errno
import json
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from .. import _hidx
from .._errors import CorruptError, FormatError, GoneError
from .cache import scratch
from .transfer import Check, each
from .version import read_manifest

if TYPE_CHECKING:
    from .client import Entry, Store

# A store has no locks, so a younger file that no manifest names may belong to a running build.
_STRAY_SECONDS = 24 * 3600
_UPLOADS_AT_ONCE = 4
_REMOVALS_AT_ONCE = 16
_DEFAULT_KEEP = 1


class Upload:
    """A build at the local `path`, which `deliver` moves to the store."""

    def __init__(self, store: Store, *, seeded: bool) -> None:
        self._store, self._seeded = store, seeded
        directory = tempfile.mkdtemp(prefix="hidx-", dir=scratch())
        self.path = os.path.join(directory, "index")
        self.discard = weakref.finalize(self, _remove, directory, os.getpid())

    def deliver(self, receipt: str | None = None) -> str | None:
        """Upload what was built. For one shard, turn its local receipt into that of the store."""
        try:
            return self._deliver(receipt)
        finally:
            self.discard()

    def _deliver(self, receipt: str | None) -> str | None:
        raise NotImplementedError

    def _upload_shard(self, name: str) -> None:
        # Under a fixed seed, the same content has the same name, and it may be in use.
        upload = self._store.replace if self._seeded else self._store.add
        upload(name, os.path.join(self.path, name))


class FileUpload(Upload):
    def __init__(self, store: Store, *, force: bool) -> None:
        self._force = force
        _check_file(store, force)
        store.parent()[0].try_writing()
        super().__init__(store, seeded=True)

    def _deliver(self, receipt: str | None) -> None:
        _check_file(self._store, self._force)
        directory, name = self._store.parent()
        directory.replace(name, self.path)


class DirectoryUpload(Upload):
    def __init__(self, store: Store, *, seeded: bool, keep: int | None, force: bool) -> None:
        self._keep, self._force = keep, force
        prepare(store, force)
        super().__init__(store, seeded=seeded)

    def _deliver(self, receipt: str | None) -> None:
        def upload(name: str, _: Check) -> None:
            self._upload_shard(name)
            uploaded.append(name)

        with open(os.path.join(self.path, _hidx.MANIFEST), "rb") as file:
            generation, uploaded = _hidx.Generation(file.read(), file.name), list[str]()
        try:
            each(upload, (name for name, _ in generation.files()), _UPLOADS_AT_ONCE)
        except BaseException:
            if not self._seeded:
                _discard(self._store, uploaded)
            raise
        _switch(self._store, generation, self._keep, self._force)


class ShardUpload(Upload):
    def _deliver(self, receipt: str | None) -> str:
        (name,) = os.listdir(self.path)
        shard = _hidx.Reader()
        shard._open(os.path.join(self.path, name))
        metadata = shard._metadata()
        self._upload_shard(name)
        # The manifest needs it, and its writer is spared the download of a shard.
        return f"{receipt} {json.dumps(metadata)}" if metadata else f"{receipt}"


def prepare(store: Store, force: bool = False) -> None:
    """Refuse, before any work is done, a place where a sharded index cannot be published."""
    check_directory(store, force)
    store.try_writing()


def publish(store: Store, plan: _hidx.ShardPlan, receipts: Iterable[str], keep: int | None) -> None:
    lines = [str.partition(receipt, " ") for receipt in map(str.strip, receipts)]
    texts = {text for _, _, text in lines if text}
    if len(texts) > 1:
        raise ValueError("the shards were built with different metadata")
    metadata = json.loads(texts.pop()) if texts else {}
    generation = _hidx.Generation.of(plan, [receipt for receipt, _, _ in lines], metadata)
    _switch(store, generation, keep, force=False)


def _switch(store: Store, generation: _hidx.Generation, keep: int | None, force: bool) -> None:
    entries, written = check_directory(store, force), 0.0
    for name, size in generation.files():
        if name not in entries or entries[name].size != size:
            reason = "The shard is missing or cut short, so nothing was published"
            raise GoneError(errno.ENOENT, reason, store.label(name))
        written = max(written, entries[name].written or 0)
    names, manifests = [name for name, entry in entries.items() if entry.size >= 0], {}
    texts = set()
    for name in filter(_hidx.is_manifest_name, names):
        try:
            manifests[name] = _hidx.Generation(read_manifest(store, name), name)
        except FileNotFoundError:  # Another publisher is at work, so no shard counts as a stray.
            written = 0.0
        except (CorruptError, FormatError):  # What is not a manifest is left alone.
            if re.fullmatch(rb"[\t\n\r -~]+", store.read(name, _hidx.HEADER_LEN)[0]):
                texts.add(name)
    keep = _DEFAULT_KEEP if keep is None else keep
    keep_as = generation.succession([*entries], manifests, keep)[0]
    # Nothing goes while a kept manifest cannot be read, but a text file is none.
    _, retired, strays = generation.succession([*entries.keys() - texts], manifests, keep)
    if keep_as:
        store.replace(keep_as, bytes(manifests[_hidx.MANIFEST]))
    store.replace(_hidx.MANIFEST, bytes(generation))

    # The index is published, and a file that stays is tried again the next time.
    strays += filter(store.is_temporary, names)
    old = [name for name in strays if (entries[name].written or written) < written - _STRAY_SECONDS]
    with suppress(PermissionError, ConnectionError):
        _tidy_up(store, generation, retired + old)


def _tidy_up(store: Store, ours: _hidx.Generation, unwanted: list[str]) -> None:
    """Remove files, minding a rival publisher as far as a store without locks allows."""
    present, entries = read_manifest(store, _hidx.MANIFEST), store.listing()
    needed = {name for name, _ in _hidx.Generation(present, _hidx.MANIFEST).files()}
    if present == bytes(ours) and (gone := needed - entries.keys()):
        reason = "A rival publisher removed this shard of the published index; build it again"
        raise GoneError(errno.ENOENT, reason, store.label(min(gone)))
    _discard(store, [name for name in unwanted if name not in needed])


def check_directory(store: Store, force: bool) -> dict[str, Entry]:
    if store.size() is not None:
        raise _exists(store, "", "a file, where shards need a directory")
    entries = store.listing()
    if manifest := entries.get(_hidx.MANIFEST):
        if manifest.size < 0:
            raise _exists(store, _hidx.MANIFEST, "a directory")
        _check_kind(store, _hidx.MANIFEST, "sharded", force)
    elif not force and not all(_hidx.is_part(name) or store.is_temporary(name) for name in entries):
        raise _exists(store, "", "a directory with other files in it")
    return entries


def _check_file(store: Store, force: bool) -> None:
    if store.is_directory():
        raise _exists(store, "", "a directory")
    _check_kind(store, "", "frozen", force)


def _check_kind(store: Store, name: str, wanted: str, force: bool) -> None:
    try:
        head, size = store.read(name, _hidx.HEADER_LEN)
    except FileNotFoundError:
        return
    if force or not size:
        return
    try:
        kind = _hidx.kind_of(head, store.label(name))
    except (CorruptError, FormatError) as error:
        raise _exists(store, name, f"no {wanted} index ({error})") from None
    if kind != wanted:
        raise _exists(store, name, f"a {kind} index")


def _exists(store: Store, name: str, found: str) -> FileExistsError:
    return FileExistsError(f"{store.label(name)} already exists and is {found}")


def _discard(store: Store, names: list[str]) -> None:
    each(lambda name, _: store.discard(name), names, _REMOVALS_AT_ONCE)


def _remove(directory: str, owner: int) -> None:
    # A forked child must leave its parent's build alone.
    if os.getpid() == owner:
        shutil.rmtree(directory, ignore_errors=True)
