"""From a path to a ``Spectrum``."""

import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from spectrajax._results.spectrum import Spectrum
from spectrajax.io._readers import arrays, binary, chromatography, jcamp, text, workbook, xrdml
from spectrajax.io._readers.source import Source, damage

_READERS: dict[str, Callable[[Source], Spectrum]] = {
    "text": text.read_text,
    "shimadzu": chromatography.read_shimadzu,
    "ezchrom": chromatography.read_ezchrom,
    "andi": chromatography.read_andi,
    "jcamp": jcamp.read_jcamp,
    "xrdml": xrdml.read_xrdml,
    "spc": binary.read_spc,
    "wdf": binary.read_wdf,
    "opus": binary.read_opus,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "zarr": arrays.read_zarr,
    "xlsx": workbook.read_xlsx,
}
_MAGIC = {b"WDF1": "wdf", b"\n\n\xfe\xfe": "opus", b"CDF\x01": "andi", b"CDF\x02": "andi", b"\x93NUMPY": "npy"}
_TELLTALES = {
    "jcamp": r"\A\s*(\$\$.*\s*)*##\s*TITLE\s*=",
    "xrdml": r"<(\w+:)?xrdMeasurements\b|<!DOCTYPE",
    "shimadzu": r"\[Header\]\W*Application Name|\[LC Chromatogram\(",
    "ezchrom": r"Total Data Points:[\s\S]*Y Axis Multiplier:",
}


def _format(path: Path) -> str:
    if path.is_dir() and any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        return "zarr"
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError("it is a pipe or a device; save it to a file first")
    with open(path, "rb") as stream:
        head = stream.read(8192)
    if head.startswith(b"PK\x03\x04"):
        with damage("zip"), zipfile.ZipFile(path) as archive:
            return "xlsx" if "xl/workbook.xml" in archive.namelist() else "npz"
    if found := [name for magic, name in _MAGIC.items() if head.startswith(magic)]:
        return found[0]
    start = text.decode(head)
    if text.is_binary(start) and head[1:2] in (b"K", b"L", b"M"):
        return "spc"
    return next((name for name, pattern in _TELLTALES.items() if re.search(pattern, start)), "text")


def read(
    path: str | os.PathLike,
    *,
    signal: str | int | None = None,
    format: str | None = None,
    decimal: str | None = None,
    layout: str | None = None,
    sheet: str | int | None = None,
    lazy: bool = False,
) -> Spectrum:
    """Read a spectrum, a chromatogram or a map. docs/files.md lists the formats, which are told by their content.

    Args:
        path: the file, or the folder of a Zarr store.
        signal: the column or channel to take as ``y``: (part of) its name, or its index among those other than ``x``.
        format: to overrule what the content suggests.
        decimal: ``"."`` or ``","``, for a file whose numbers could be read either way.
        layout: ``"rows"`` or ``"columns"``, whichever the spectra of a table are, where that is open.
        sheet: of a workbook with several tables, by name or index.
        lazy: leave the spectra of a ``.npy`` file or a Zarr store on disk, for ``batch.map``.

    Raises:
        OSError: if the file cannot be opened.
        ImportError: if its reader is not installed. The message names the extra.
        ValueError: if it holds no spectrum, or an ambiguous one. The message names the file and the cause.
    """
    for name, value, allowed in (
        ("format", format, _READERS),
        ("decimal", decimal, ".,"),
        ("layout", layout, ("rows", "columns")),
    ):
        if value is not None and value not in list(allowed):
            raise ValueError(f"{name} must be None or one of {', '.join(map(repr, allowed))}, not {value!r}")
    for name, which in (("signal", signal), ("sheet", sheet)):
        if isinstance(which, bool) or not (which is None or isinstance(which, str) or hasattr(which, "__index__")):
            raise ValueError(f"{name} must be a name or an index, not {which!r}")
    try:
        os.stat(path)
        spectrum = _READERS[format or _format(Path(path))](Source(Path(path), signal, decimal, layout, sheet, lazy))
        if spectrum.x.shape != spectrum.y.shape[-1:] or len(spectrum.x) < 2 or 0 in spectrum.y.shape:
            raise ValueError(
                f"the file holds no spectrum: x has the shape {spectrum.x.shape}, and y {spectrum.y.shape}"
            )
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    return spectrum
