"""The options and versions that are recorded with every stored result."""

import json
import os
from typing import Any

import spectrajax


def provenance(version: int, options: dict[str, Any] | None) -> dict[str, Any]:
    text = json.dumps(options or {}, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
    return {"options": text, "spectrajax_version": spectrajax.__version__, "format_version": version}


def check_version(path: str | os.PathLike, facts: dict[Any, Any], version: int) -> dict[Any, Any]:
    """Check the format version, and return ``facts`` with the options parsed to a dictionary."""
    if "format_version" not in facts:
        raise ValueError(f"{os.fspath(path)}: not a result of spectrajax, as it has no format_version")
    if facts["format_version"] != version:
        raise ValueError(f"{os.fspath(path)}: written by a later release; this one reads format version {version}")
    options = facts.get("options", {})
    return facts | {"options": json.loads(options) if isinstance(options, str) else options}
