"""Peak tables as CSV."""

import os
import re
from typing import TYPE_CHECKING, Any

from spectrajax.io._replace import replacing

if TYPE_CHECKING:
    import pandas

_VERSION = 1
# A spreadsheet would run such text as a formula. An apostrophe keeps it text, and is itself escaped, to be undone.
_ACTIVE = re.compile(r"\s*[=+\-@]|['\t\r\n]")


def _escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _ACTIVE.match(cell) else cell


def _unescaped(cell: Any) -> Any:
    return cell.removeprefix("'") if isinstance(cell, str) else cell


def write_table(table: "pandas.DataFrame", path: str | os.PathLike) -> None:
    """Write a peak table as UTF-8 CSV, with the column ``format_version``. The file is replaced whole or not at all."""
    text = table.select_dtypes(exclude=["number", "bool"])
    safe = table.assign(**{name: text[name].map(_escaped) for name in text}, format_version=_VERSION)
    content = safe.rename(columns=_escaped).to_csv(index=False, lineterminator="\r\n")
    with replacing(path) as stream:
        stream.write(content.encode(errors="backslashreplace"))


def read_table(path: str | os.PathLike) -> "pandas.DataFrame":
    """The table that ``write_table`` or the command line wrote."""
    import pandas

    table = pandas.read_csv(path, dtype={"file": str}, keep_default_na=False, na_values=[""])
    if "format_version" not in table:
        raise ValueError(f"{os.fspath(path)}: not a peak table, as it has no column format_version")
    if (table.pop("format_version") != _VERSION).any():
        raise ValueError(f"{os.fspath(path)}: written by a later release; this one reads format version {_VERSION}")
    text = table.select_dtypes(exclude=["number", "bool"])
    return table.assign(**{name: text[name].map(_unescaped) for name in text}).rename(columns=_unescaped)
