"""From a path to a ``Spectrum``."""

import os
from pathlib import Path

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._formats import READERS, format_of
from spectrajax.io._readers.source import Source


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
    """Read a spectrum, a chromatogram or a map from a file.

    The format is recognised from the file's content. docs/files.md lists the formats.

    Args:
        path: the file, or the folder of a Zarr store.
        signal: the column or channel to take as ``y``: its name, a part of its name, or its index among those other
            than ``x``.
        format: the format's name, to override the one that is recognised from the content.
        decimal: the decimal mark, ``"."`` or ``","``, for a file whose numbers could be read either way.
        layout: ``"rows"`` or ``"columns"``, to say how the spectra lie in a table where that is ambiguous; or
            ``"pairs"`` for columns x, y, x, y.
        sheet: the name or index of the sheet, for a workbook with several tables.
        lazy: whether to leave the spectra of a ``.npy`` file or a Zarr store on disk, for ``batch.map``.

    Returns:
        A ``Spectrum`` in the file's order and units: ``x`` is ``[n]``, and ``y`` is ``[n]`` or, for a series or a map,
        ``[..., n]``.

    Raises:
        OSError: if the file cannot be opened.
        ImportError: if its reader is not installed. The message names the extra.
        ValueError: if it holds no spectrum, or an ambiguous one. The message names the file and the cause.

    Examples:
        >>> import pathlib, tempfile
        >>> import spectrajax as sj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "scan.csv")
        ...     _ = path.write_text("Time (min);Signal\\n0,5;3\\n1,0;8\\n1,5;2\\n")
        ...     spectrum = sj.read(path)
        >>> spectrum.x.tolist(), spectrum.y.tolist(), spectrum.x_unit
        ([0.5, 1.0, 1.5], [3.0, 8.0, 2.0], 'min')
    """
    for name, value, allowed in (
        ("format", format, READERS),
        ("decimal", decimal, ".,"),
        ("layout", layout, ("rows", "columns", "pairs")),
    ):
        if value is not None and value not in list(allowed):
            raise ValueError(f"{name} must be None or one of {', '.join(map(repr, allowed))}, not {value!r}")
    for name, which in (("signal", signal), ("sheet", sheet)):
        if isinstance(which, bool) or not (which is None or isinstance(which, str) or hasattr(which, "__index__")):
            raise ValueError(f"{name} must be a name or an index, not {which!r}")
    try:
        os.stat(path)
        with np.errstate(all="ignore"):  # a damaged file may hold any bits
            spectrum = READERS[format or format_of(Path(path))](
                Source(Path(path), signal, decimal, layout, sheet, lazy)
            )
        if spectrum.x.shape != spectrum.y.shape[-1:] or len(spectrum.x) < 2 or 0 in spectrum.y.shape:
            raise ValueError(
                f"the file holds no spectrum: x has the shape {spectrum.x.shape}, and y {spectrum.y.shape}"
            )
        if not np.isfinite(spectrum.x).any() or np.nanmin(spectrum.x) == np.nanmax(spectrum.x):
            raise ValueError(f"the file states no axis: x is {spectrum.x[0]:g} throughout")
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    return spectrum
