"""Copies of files from stores, shared by one user's processes on one machine.

A download fills `NAME.part` while it holds a lock on it, and renames it to `NAME`. The system
frees the lock of a process that dies. A copy is never changed, only unlinked, which does not
disturb whoever has it mapped. Its time of modification is the time of its last use.
"""

from __future__ import annotations

import errno
import fcntl
import hashlib
import os
import re
import secrets
import stat
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .transfer import Check

_POLL_SECONDS = 0.02
# A download that writes nothing for so long may belong to a process that is stopped.
_STALL_SECONDS = 60.0
_OURS = re.compile(r"[0-9a-f]{40}(\.part)?")

# A forked child must close these, or its parent's death would not free their locks.
_lockable: set[int] = set()
_fork_guard = threading.RLock()


def _after_fork() -> None:
    while _lockable:
        os.close(_lockable.pop())
    _fork_guard.release()


os.register_at_fork(
    before=_fork_guard.acquire, after_in_parent=_fork_guard.release, after_in_child=_after_fork
)


def name_for(*parts: object) -> str:
    """Return a file name that stands for `parts`, and has nothing of their text in it."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:40]


def scratch() -> str | None:
    """Return where to make a temporary directory, or None for the usual place."""
    # Spark clears its own, even after a worker that was killed.
    spark = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
    return spark if os.path.isdir(spark) else None


class Cache:
    """The cache's directory, open for a `with` block. No path is trusted twice."""

    def __enter__(self) -> Cache:
        self._directory, self._path = _open_directory()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        os.close(self._directory)
        # Calls on descriptors name no file, and a full disk should not look like the store's.
        if type(error) is OSError and error.errno and error.filename is None:
            error.filename = self._path

    @property
    def limit(self) -> int:
        text = os.environ.get("HIDX_CACHE_SIZE", "").strip()
        if not text:
            disk = os.fstatvfs(self._directory)
            return disk.f_blocks * disk.f_frsize // 4
        if not (match := re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KMGT])I?)?B?", text.upper())):
            raise ValueError(f"HIDX_CACHE_SIZE is a size such as 500M or 20G, not {text!r}")
        return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))

    def has(self, name: str) -> bool:
        return self._status(name) is not None

    def discard(self, name: str, copy: int) -> None:
        """Remove `name`, unless it has become another file than the open `copy`."""
        if self._names(name, copy):
            with suppress(FileNotFoundError):
                os.unlink(name, dir_fd=self._directory)

    def open(self, name: str) -> int | None:
        """Return a descriptor of the copy, if there is one, for the caller to close."""
        try:
            copy = os.open(name, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=self._directory)
        except FileNotFoundError:
            return None
        self._touch(copy)
        return copy

    def fetch(self, name: str, size: int, fill: Callable[[int], None], check: Check) -> int:
        """As `open`, but have `fill` write the copy, or wait for another who is doing so."""
        part = f"{name}.part"
        while (copy := self.open(name)) is None:
            with self._lockable(part, os.O_CREAT) as file:
                if not _wait_for_lock(file, check):
                    return self._fetch_unshared(fill)
                # Finished while we waited. It serves us even if it was evicted at once.
                if not os.fstat(file).st_mode & stat.S_IWUSR:
                    return os.dup(file)
                if not self._names(part, file):
                    continue
                try:
                    if self.has(name):
                        continue
                    # At its full size, so that other downloads count it too.
                    os.ftruncate(file, 0)
                    os.ftruncate(file, size)
                    self._evict(wanted=size)
                    fill(file)
                    self._touch(file)
                    with suppress(FileNotFoundError):  # The cache was deleted; the file is sound.
                        directory = self._directory
                        os.rename(part, name, src_dir_fd=directory, dst_dir_fd=directory)
                    os.fchmod(file, 0o400)
                finally:
                    self.discard(part, file)
                self._evict(spared=name)
                return os.dup(file)
        return copy

    def _fetch_unshared(self, fill: Callable[[int], None]) -> int:
        name = f"{secrets.token_hex(20)}.part"
        with self._lockable(name, os.O_CREAT) as file:
            self.discard(name, file)
            fill(file)
            return os.dup(file)

    def _evict(self, wanted: int = 0, spared: str = "") -> None:
        """Get within the limit, and have `wanted` bytes of the disk free, as far as can be."""
        total, copies = 0, []
        for name in filter(_OURS.fullmatch, self._list()):
            if (status := self._status(name)) is None or self._sweep(name):
                continue
            total += status.st_size
            if name != spared and not name.endswith(".part"):
                copies.append((status.st_mtime_ns, name, status.st_size))
        disk = os.fstatvfs(self._directory)
        excess = max(total - self.limit, wanted - disk.f_bavail * disk.f_frsize)
        for _, name, size in sorted(copies):
            if excess <= 0:
                break
            with suppress(FileNotFoundError):
                os.unlink(name, dir_fd=self._directory)
            excess -= size

    def _list(self) -> list[str]:
        # Threads that listed through one descriptor would share its position.
        own = os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=self._directory)
        try:
            return os.listdir(own)
        finally:
            os.close(own)

    def _sweep(self, name: str) -> bool:
        """Remove `name` if it is what a killed download left."""
        if name.endswith(".part"):
            with suppress(FileNotFoundError), self._lockable(name) as file:
                if _lock(file):
                    self.discard(name, file)
                    return True
        return False

    @contextmanager
    def _lockable(self, name: str, flags: int = 0) -> Iterator[int]:
        flags |= os.O_RDWR | os.O_NOFOLLOW
        with _fork_guard:
            try:
                file = os.open(name, flags, 0o600, dir_fd=self._directory)
            except PermissionError:  # It was finished, and made read-only, in mid-call.
                file = os.open(name, flags, 0o600, dir_fd=self._directory)
            except FileNotFoundError:
                if not flags & os.O_CREAT:
                    raise
                # The cache was deleted. Other threads know its directory by this number.
                os.dup2(fresh := _open_directory()[0], self._directory, inheritable=False)
                os.close(fresh)
                file = os.open(name, flags, 0o600, dir_fd=self._directory)
            _lockable.add(file)
        try:
            yield file
        finally:
            with _fork_guard:
                _lockable.discard(file)
                # Closing alone would leave the lock with a duplicate or a map.
                fcntl.flock(file, fcntl.LOCK_UN)
                os.close(file)

    def _status(self, name: str) -> os.stat_result | None:
        try:
            return os.lstat(name, dir_fd=self._directory)
        except FileNotFoundError:
            return None

    def _names(self, name: str, file: int) -> bool:
        status = self._status(name)
        return status is not None and os.path.samestat(status, os.fstat(file))

    @staticmethod
    def _touch(file: int) -> None:
        # The kernel's own stamps are too coarse to order two uses.
        os.utime(file, ns=(time.time_ns(),) * 2)


def _lock(file: int) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _wait_for_lock(file: int, check: Check) -> bool:
    """Lock `file`, unless whoever has the lock has stopped writing to it."""
    written, deadline = None, 0.0
    while not _lock(file):
        if written != (written := os.fstat(file).st_mtime_ns):
            deadline = time.monotonic() + _STALL_SECONDS
        elif time.monotonic() > deadline:
            return False
        check()
        time.sleep(_POLL_SECONDS)
    return True


def _open_directory() -> tuple[int, str]:
    if given := os.environ.get("HIDX_CACHE"):
        return _private_directory(os.path.expanduser(given))
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    base = os.environ.get("XDG_CACHE_HOME", "")
    base = base if os.path.isabs(base) else os.path.expanduser(usual)
    if os.path.isabs(base):
        with suppress(OSError):
            return _private_directory(os.path.join(base, "hidx"))
    # An executor in a container often has no home to write to.
    return _private_directory(tempfile.gettempdir())


def _private_directory(parent: str) -> tuple[int, str]:
    """Open the user's own directory in `parent`, which others may be sharing."""
    # Anyone may delete a cache, also between two steps of making it.
    for _ in range(2):
        with suppress(FileNotFoundError):
            return _make_private_directory(parent)
    return _make_private_directory(parent)


def _make_private_directory(parent: str) -> tuple[int, str]:
    path = os.path.join(parent, f"hidx-{os.geteuid()}")
    os.makedirs(parent, 0o700, exist_ok=True)
    with suppress(FileExistsError):
        os.mkdir(path, 0o700)
    reason = "The cache must be a directory of this user's alone; remove it or set HIDX_CACHE"
    if not stat.S_ISDIR(os.lstat(path).st_mode):
        raise PermissionError(errno.EACCES, reason, path)
    directory = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    status = os.fstat(directory)
    if status.st_uid != os.geteuid() or status.st_mode & 0o077:
        os.close(directory)
        raise PermissionError(errno.EACCES, reason, path)
    return directory, path
