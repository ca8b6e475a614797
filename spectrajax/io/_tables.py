"""Tables as CSV, JSON or Parquet."""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spectrajax._core.extras import optional
from spectrajax._core.replace import write_whole
from spectrajax.io._provenance import check_version, provenance

if TYPE_CHECKING:
    import pandas

_VERSION = 1
_FACTS = ("options", "spectrajax_version", "format_version")
# A spreadsheet would run such text as a formula, so it gets a leading apostrophe. Text that already starts with one
# gets another, so that reading can always remove it.
_ACTIVE = re.compile(r"\s*[=+\-@]|['\t\r\n]")


def _escaped(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _ACTIVE.match(cell) else cell


def _unescaped(cell: object) -> object:
    return cell.removeprefix("'") if isinstance(cell, str) else cell


def _encodable(cell: object) -> object:
    return cell.encode(errors="backslashreplace").decode() if isinstance(cell, str) else cell


def _on_text(function: Callable[[object], object], table: "pandas.DataFrame") -> "pandas.DataFrame":
    text = table.select_dtypes(exclude=["number", "bool"])
    return table.assign(**{name: text[name].map(function) for name in text}).rename(columns=function)


def write_table(table: "pandas.DataFrame", path: str | os.PathLike, *, options: dict[str, Any] | None = None) -> None:
    """Write a table as JSON or Parquet if the file name has that suffix, and as UTF-8 CSV otherwise.

    The file also records ``options``, the library's version and the format's version. An existing file is replaced
    atomically.

    Args:
        table: any table, such as a result's ``table()``. Its index is not written.
        path: the file.
        options: the options that produced the table, which are stored as JSON.

    Raises:
        OSError: if the file cannot be written. An existing file is then left unchanged.
        ImportError: for Parquet, if the extra ``datasets`` is not installed.

    Examples:
        >>> import json, pathlib, tempfile
        >>> import pandas, spectrajax as sj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sj.io.write_table(pandas.DataFrame({"area": [2.5]}), path := pathlib.Path(folder, "peaks.json"))
        ...     json.loads(path.read_text())["rows"]
        [{'area': 2.5}]
    """
    facts, suffix = provenance(_VERSION, options), Path(path).suffix.lower()
    table = _on_text(_encodable, table.reset_index(drop=True))
    if suffix == ".parquet":
        optional("pyarrow", "datasets")
        table.attrs = facts
        content = table.to_parquet()
    elif suffix == ".json":
        rows = table.astype(object).where(table.notna() & ~table.isin([float("inf"), -float("inf")]), None)
        whole = facts | {
            "options": json.loads(facts["options"]),
            "columns": list(table),
            "rows": rows.to_dict("records"),
        }
        content = json.dumps(whole, allow_nan=False).encode()
    else:
        content = _on_text(_escaped, table).assign(**facts).to_csv(index=False, lineterminator="\r\n").encode()
    write_whole(path, content)


def read_table(path: str | os.PathLike) -> "pandas.DataFrame":
    """Read a table that ``write_table`` or the command line wrote.

    Args:
        path: the file, which is read as JSON or Parquet if its name has that suffix, and as CSV otherwise.

    Returns:
        The table, with the options and versions in its ``attrs``.

    Raises:
        ValueError: if a later release wrote it in a format that this one does not know.

    Examples:
        >>> import pathlib, tempfile
        >>> import pandas, spectrajax as sj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "peaks.csv")
        ...     sj.io.write_table(pandas.DataFrame({"area": [2.5]}), path, options={"shape": "voigt"})
        ...     table = sj.io.read_table(path)
        >>> table["area"].tolist(), table.attrs["options"]
        ([2.5], {'shape': 'voigt'})
    """
    import pandas

    suffix = Path(path).suffix.lower()
    if suffix == ".parquet":
        optional("pyarrow", "datasets")
        table = pandas.read_parquet(path)
        facts = dict(table.attrs)
    elif suffix == ".json":
        facts = json.loads(Path(path).read_bytes())
        facts = facts if isinstance(facts, dict) else {}
        table = pandas.DataFrame(facts.pop("rows", []), columns=facts.pop("columns", None))
    else:
        text = dict.fromkeys(("file", "name", "x_unit", "y_unit", "spectrajax_version"), str)
        table = pandas.read_csv(path, dtype=text, keep_default_na=False, na_values=[""])
        constant = {name: table.pop(name).tolist() for name in _FACTS if name in table}
        facts = {
            name: max(values, default=_VERSION if name == "format_version" else "{}")
            for name, values in constant.items()
        }
        table = _on_text(_unescaped, table)
        if "flags" in table and all(isinstance(cell, str) for cell in table["flags"].dropna()):
            table["flags"] = table["flags"].astype(object).fillna("").astype(str)  # empty means none, not unknown
    table.attrs = check_version(path, facts, _VERSION)
    return table
