"""What a reader is given, and the limits that all of them keep. docs/files.md states those."""

import contextlib
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

LARGEST_FILE = 2**31  # bytes, on disk or expanded, of anything that is read into memory
LONGEST_LINE = 2**24  # bytes
MOST_SAMPLES = 2**24  # in one spectrum of a compressed text format, or cells in one sheet


class Source(NamedTuple):
    path: Path
    signal: str | int | None = None
    decimal: str | None = None
    layout: str | None = None
    sheet: str | int | None = None
    lazy: bool = False

    def content(self) -> bytes:
        with open(self.path, "rb") as stream:
            check_size(self.path.stat().st_size, "the file")
            return stream.read()


def check_size(size: int, what: str, limit: int = LARGEST_FILE) -> None:
    if size > limit:
        raise ValueError(f"{what} takes {size / 2**20:,.0f} MiB, over the limit of {limit // 2**20:,} MiB")


def check_archive(path: Path, limit: int = LARGEST_FILE) -> None:
    """``zipfile`` gives no member more bytes than it declares."""
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "the expanded file", limit)


def pick(names: Sequence[str], wanted: str | int | None, option: str = "signal") -> int:
    """The index that a name, a part of one or an index stands for. The first is the default."""
    listed = ", ".join(f"{k} {name!r}" if name else str(k) for k, name in enumerate(names[:12]))
    if isinstance(wanted, str):
        found = [k for k, name in enumerate(names) if name.lower() == wanted.lower()]
        found = found or [k for k, name in enumerate(names) if wanted.lower() in name.lower()]
        if len(found) != 1:
            raise ValueError(f"{option} {wanted!r} matches {len(found) or 'none'} of the file's, which are {listed}")
        return found[0]
    if not -len(names) <= (wanted or 0) < len(names):
        raise ValueError(f"{option} {wanted} is not among the file's, which are {listed}")
    return (wanted or 0) % len(names)


def picked(names: Sequence[str], index: int) -> dict[str, str]:
    """Metadata that say which of a file's signals was read."""
    return {"signal": names[index], "signals": ", ".join(names)} if len(names) > 1 else {}


@contextlib.contextmanager
def damage(kind: str) -> Iterator[None]:
    """Other libraries meet a broken file with any kind of exception."""
    try:
        yield
    except (ImportError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"the {kind} file is truncated, corrupt or of a kind not supported ({error})") from None
