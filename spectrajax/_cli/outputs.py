"""Where a command may write, checked before any work is done. Nothing here imports JAX."""

import itertools
import mmap
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

DATASETS = (".zarr", ".nc")
CREATOR = "Drawn by spectrajax"
# For each format of figure, the keywords of `savefig` that note the creator in the file.
FIGURES: dict[str, dict[str, Any]] = {
    ".png": {"metadata": {"Software": CREATOR}},
    **dict.fromkeys((".pdf", ".svg", ".eps"), {"metadata": {"Creator": CREATOR}}),
    **dict.fromkeys((".jpg", ".jpeg"), {"pil_kwargs": {"comment": CREATOR}}),
    **dict.fromkeys((".tif", ".tiff"), {"pil_kwargs": {"software": CREATOR}}),
}

# How each kind of output begins. A table with further columns, or a paper that holds a figure, does not match.
_SIGNATURES = {
    "table": (
        rb"[^\n]*,options,spectrajax_version,format_version\r?\n",
        rb"(\{|PAR1|\x89HDF).*?spectrajax_version",  # JSON or a store's zarr.json, Parquet, netCDF
    ),
    "figure": (rb".{0,1000}?" + CREATOR.encode(), rb"%PDF-1\.4\n%\xac\xdc \xab\xba.*?" + CREATOR.encode()),
    "model": (rb'\{?\s*"?format"?\s*[:=] "spectrajax model"',),
    "report": (rb'<!DOCTYPE html>.{0,100}<meta name="generator" content="spectrajax',),
    "guide": (rb'.{8}\{"__metadata__":.*?"format":"spectrajax\.weights"',),
}
_KINDS = {"output": "table", "plot": "figure", "save_model": "model", "curves": "table", "report": "report"}
_SUFFIXES = {"plot": tuple(FIGURES), "curves": (".csv", ".json", ".parquet"), "report": (".html", ".htm")}


def _is_ours(path: Path, kind: str) -> bool:
    """Whether ``path`` is safe to replace: it is absent, empty, or an earlier output of this kind."""
    if path.is_dir():
        return not os.listdir(path) or ((path / "zarr.json").is_file() and _is_ours(path / "zarr.json", kind))
    if not path.is_file() or not path.stat().st_size:  # a pipe or a device is written to, not replaced
        return True
    with open(path, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return any(bool(re.match(pattern, content, re.DOTALL)) for pattern in _SIGNATURES[kind])


def _overlap(one: Path, other: Path) -> bool:
    """Whether writing one would change the other, which may be a store."""
    if os.path.exists(one) and os.path.exists(other) and one.samefile(other):
        return True
    first, second = (Path(os.path.realpath(path)) for path in (one, other))
    return second.is_relative_to(first) or (first.is_relative_to(second) and second.suffix == ".zarr")


def check_outputs(files: tuple[str, ...], options: Mapping[str, Any], read: tuple[str | None, ...] = ()) -> None:
    """Check the outputs that a command's ``options`` name.

    ``read`` lists further inputs that must not be overwritten.
    """
    outputs = {name: options[name] for name in _KINDS if options.get(name)}
    table = outputs.get("output")
    if "save_model" in outputs and len(files) > 1:
        raise click.UsageError("--save-model takes one FILE; apply the model to the others with fit --model")
    for (first, one), (second, other) in itertools.combinations(outputs.items(), 2):
        if _overlap(one, other) or _overlap(other, one):
            raise click.UsageError(f"{one} cannot hold both --{first} and --{second}".replace("save_", "save-"))
    if table and table.suffix.lower() in DATASETS and len(files) > 1:
        raise click.UsageError(f"{table} can hold the results of one FILE; use .csv, .json or .parquet for several")
    if table and table.suffix.lower() in (".xlsx", ".xls", ".npy", ".npz", ".h5"):
        raise click.UsageError(f"{table} must be .csv, .json, .parquet, .nc or .zarr")
    for name, suffixes in _SUFFIXES.items():
        if name in outputs and outputs[name].suffix.lower() not in suffixes:
            raise click.BadParameter(
                f"{outputs[name]} must end in one of {', '.join(suffixes)}", param_hint=f"--{name}"
            )
    for name, path in outputs.items():
        check_place(path, (*files, *filter(None, read)), None if options["force"] else _KINDS[name])


def check_place(output: Path, read: tuple[str, ...], kind: str | None) -> None:
    """Check that ``output`` can be written.

    Anything there must be an earlier output of this ``kind``, unless that is None.
    """
    folder = Path(os.path.realpath(output)).parent
    if os.path.isdir(output) and (output.suffix.lower() != ".zarr" or kind not in (None, "table")):
        raise click.UsageError(f"{output} is a folder")
    if any(_overlap(output, Path(file)) for file in read):
        raise click.UsageError(f"{output} is an input, and will not be overwritten")
    if not os.path.isdir(output.parent):
        raise click.UsageError(f"{output} cannot be written: there is no folder {output.parent}")
    try:
        is_stream = output.exists() and not (output.is_file() or output.is_dir())
        if not is_stream and not os.access(folder, os.W_OK):
            raise click.UsageError(f"{output} cannot be written: its folder is read-only")
        if kind and not _is_ours(output, kind):
            raise click.UsageError(
                f"{output} exists, and is no {kind} that spectrajax wrote; name another output, or give --force"
            )
    except OSError as error:
        raise click.UsageError(f"{output} cannot be written: {error.strerror}") from error
