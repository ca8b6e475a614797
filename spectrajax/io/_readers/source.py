"""The input of a reader, and the size limits that all readers enforce. docs/files.md states those limits."""

import contextlib
import dataclasses
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spectrajax._core.spectrum import Spectrum

LARGEST_FILE = 2**31  # bytes, on disk or expanded, of anything that is read into memory
LARGEST_XML = 2**29  # the most bytes that an archive of XML may expand to; parsing takes many times as much
LONGEST_LINE = 2**24  # bytes
MOST_SAMPLES = 2**24  # in one spectrum of a compressed format, or cells in one sheet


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

    def warn(self, message: str) -> None:
        """Warn at the caller of ``read``. The stack level is right only if a reader's top function calls this."""
        warnings.warn(f"{self.path}: {message}", stacklevel=4)


def check_size(size: int, what: str, limit: int = LARGEST_FILE) -> None:
    if size > limit:
        raise ValueError(f"{what} takes {size:,} bytes, over the limit of {limit:,} ({limit // 2**20:,} MiB)")


def check_archive(path: Path, limit: int = LARGEST_FILE) -> None:
    """Check an archive's expanded size. The declared sizes suffice, since ``zipfile`` never returns more than those."""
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


def stacked(spectra: Sequence[Spectrum], coords: dict[str, np.ndarray]) -> Spectrum | None:
    """The spectra as a batch with the first one's metadata, or None if they differ in their axes or units."""
    first = spectra[0]
    if not all(one.y_unit == first.y_unit and (one.x is first.x or np.array_equal(one.x, first.x)) for one in spectra):
        return None
    if len(spectra) == 1:
        return first
    errors = [one.y_error for one in spectra if one.y_error is not None]
    y_error = np.stack(errors) if len(errors) == len(spectra) else None
    return dataclasses.replace(first, y=np.stack([one.y for one in spectra]), coords=coords, y_error=y_error)


def batch_or_one(
    spectra: Sequence[Spectrum], noun: str, signal: str | int | None, coords: dict[str, np.ndarray]
) -> Spectrum:
    """Stack spectra that share an axis into a batch. Otherwise ``signal`` picks one, by index or as "``noun`` 2"."""
    if signal is None and (batch := stacked(spectra, coords)):
        return batch
    names = [f"{noun} {k + 1}" for k in range(len(spectra))]
    index = pick(names, signal)
    return dataclasses.replace(spectra[index], metadata=spectra[index].metadata | picked(names, index))


@contextlib.contextmanager
def damage(kind: str) -> Iterator[None]:
    """Turn whatever exception another library raises on a broken file into a ``ValueError``."""
    try:
        yield
    except (ImportError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"the {kind} file is truncated, corrupt or of a kind not supported ({error})") from None
