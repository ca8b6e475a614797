"""From a path to a ``Spectrum``."""

import codecs
import os
import re
from pathlib import Path

from spectrajax._results.spectrum import Spectrum
from spectrajax.io._columns import to_spectrum
from spectrajax.io._delimited import find_table

_NARROW = {ord(c) + 0xFEE0: c for c in "0123456789.,+-"}  # full-width digits, as East Asian keyboards type them
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read(
    path: str | os.PathLike,
    *,
    signal: str | int | None = None,
    format: str | None = None,
    decimal: str | None = None,
) -> Spectrum:
    """Read delimited text, as instruments and spreadsheets export it. Samples without an x or any y are left out.

    Args:
        path: the file.
        signal: the column to take as ``y``: (part of) its name, or its index among the columns other than ``x``.
        format: ``"text"``, the only one, or None.
        decimal: ``"."`` or ``","``, for a file whose numbers could be read either way.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if it holds no spectrum, or an ambiguous one. The message names the file and the cause.
    """
    if format not in (None, "text"):
        raise ValueError(f'format must be "text" or None, not {format!r}')
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be ".", "," or None, not {decimal!r}')
    if isinstance(signal, bool) or not (signal is None or isinstance(signal, str) or hasattr(signal, "__index__")):
        raise ValueError(f"signal must be a column's name or index, not {signal!r}")
    content = Path(path).read_bytes()
    try:
        return to_spectrum(find_table(_lines(content), decimal), signal)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _decode(content: bytes) -> str:
    encodings = [name for mark, name in _MARKS.items() if content.startswith(mark)]
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):  # without a mark, every other byte of digits is zero
        if content[start::2].count(0) > 0.45 * len(content):
            encodings.append(name)
    for encoding in [*encodings, "utf-8-sig", "cp1252"]:
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            continue
    return content.decode("latin-1")


def _lines(content: bytes) -> list[str]:
    text = _decode(content).rstrip("\0\x1a")  # padding, and the end mark of DOS
    if len(re.findall(r"[\x00-\x08\x0e-\x1f]", text)) > 0.002 * len(text):
        raise ValueError("the file is binary, and only delimited text can be read; export it as text")
    if not text.strip():
        raise ValueError("the file is empty")
    if re.match(r"\s*##TITLE\s*=", text):  # its rows of numbers are not columns, and would be misread
        raise ValueError("the file is JCAMP-DX, and only delimited text can be read; export it as two columns")
    return re.split(r"\r\r\n|\r\n|\r|\n", text.translate(_NARROW))
