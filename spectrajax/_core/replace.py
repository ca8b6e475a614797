"""Atomic replacement of output files, and locks for outputs that take long to write.

Each output is first written as a hidden draft in the same folder. Drafts that a killed process left behind are removed
by the next process that writes there.
"""

import contextlib
import ctypes
import errno
import hashlib
import os
import platform
import re
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_HOST = f"{zlib.crc32(platform.node().encode(errors='replace')):08x}"
_DRAFT = re.compile(r"\.(?:([0-9a-f]{8})-(\d{1,9})-)?[0-9a-f]{16}\.part")  # with its host and process, if known
_ABANDONED = 24 * 3600  # seconds without a change after which a draft is removed, even if its process cannot be checked
_AT_FDCWD, _EXCHANGE = -100, 2  # constants of Linux's renameat2; macOS's RENAME_SWAP is also 2


def _remove(draft: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(draft) if draft.is_dir() else draft.unlink()


def _clear(folder: Path) -> None:
    import psutil

    with contextlib.suppress(OSError):
        for found in filter(None, map(_DRAFT.fullmatch, os.listdir(folder))):
            draft = folder / found[0]
            if (found[1] == _HOST and not psutil.pid_exists(int(found[2]))) or (
                time.time() - draft.lstat().st_mtime > _ABANDONED
            ):
                _remove(draft)


@contextlib.contextmanager
def naming(path: str | os.PathLike) -> Iterator[None]:
    """Make an ``OSError`` name ``path``, instead of a hidden file that is used to write it."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


@contextlib.contextmanager
def locked(path: str | os.PathLike) -> Iterator[None]:
    """Refuse a second writer of ``path``. The operating system holds the lock, and releases it if the process dies."""
    import filelock

    target = Path(path).resolve()
    digest = hashlib.sha256(os.fsencode(target.name.casefold())).hexdigest()  # the file system may ignore case
    lock = filelock.FileLock(target.with_name(f".{digest[:16]}.lock"), blocking=False, thread_local=False)
    try:
        with naming(path):
            lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(errno.EAGAIN, "another run is writing it", os.fspath(path)) from None
    try:
        yield
    finally:
        _remove(Path(lock.lock_file))  # removed while still held; filelock does not accept a lock on a removed file
        lock.release()


@contextlib.contextmanager
def drafting(path: str | os.PathLike) -> Iterator[Path]:
    """Yield an unused name beside ``path``, for a file or a folder. Whatever has that name on exit is removed."""
    folder = Path(path).resolve().parent
    _clear(folder)
    draft = folder / f".{_HOST}-{os.getpid()}-{secrets.token_hex(8)}.part"
    try:
        with naming(path):
            yield draft
    finally:
        _remove(draft)


@contextlib.contextmanager
def replacing(path: str | os.PathLike, mode: int = 0o666) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` once it is complete.

    Symbolic links are followed, and an existing file's permissions are kept. A new file gets ``mode``.
    """
    target = Path(path)
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    with drafting(path) as draft:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target.resolve())


def write_whole(path: str | os.PathLike, content: bytes, mode: int = 0o666) -> None:
    with replacing(path, mode) as stream:
        stream.write(content)


def check_replaceable(path: str | os.PathLike) -> None:
    """Raise unless ``path`` is free, an empty folder, or a Zarr store. A new store must not replace anything else."""
    target = Path(path)
    is_store = any((target / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
    if target.exists() and not is_store and not (target.is_dir() and not any(target.iterdir())):
        raise FileExistsError(errno.EEXIST, "it exists and is no Zarr store, so it is not replaced", os.fspath(path))


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders atomically. Return False if the operating system or the file system cannot."""
    libc = None if sys.platform == "win32" else ctypes.CDLL(None)
    if renameat2 := getattr(libc, "renameat2", None):
        return renameat2(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _EXCHANGE) == 0
    renamex = getattr(libc, "renamex_np", None)
    return renamex is not None and renamex(bytes(one), bytes(other), _EXCHANGE) == 0


def replace_store(draft: Path, path: str | os.PathLike) -> None:
    """Move the store ``draft`` to ``path``. The old store takes the draft's name, so that ``drafting`` removes it."""
    check_replaceable(path)
    target = Path(path).resolve()
    if not target.exists():
        draft.rename(target)
    elif not _exchange(draft, target):
        # A visible name, so that the user can find the old store if the process is killed now.
        old = target.rename(target.with_name(f"{target.name}.{secrets.token_hex(4)}.old"))
        draft.rename(target)
        old.rename(draft)
