"""Output files that are replaced whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` once it is complete. Links are followed, and permissions kept."""
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device cannot be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_replaceable(path: str | os.PathLike) -> None:
    """A Zarr store may take the place of another, but of nothing else."""
    target = Path(path)
    is_store = any((target / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
    if target.exists() and not is_store and not (target.is_dir() and not any(target.iterdir())):
        raise FileExistsError(errno.EEXIST, "it exists and is no Zarr store, so it is not replaced", os.fspath(path))


def replace_store(draft: Path, path: str | os.PathLike) -> None:
    check_replaceable(path)
    target = Path(path).resolve()
    old = target.with_name(f".{secrets.token_hex(8)}.old")
    if target.exists():
        target.rename(old)
    draft.rename(target)
    shutil.rmtree(old, ignore_errors=True)
