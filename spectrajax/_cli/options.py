"""The options that the commands share, and their checks. Nothing here imports JAX."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

import click

DATASETS = (".zarr", ".nc")
_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".eps")
GUIDED = ("shape", "polarity", "baseline", "loss", "exact_shape", "max_peaks")  # the options that a guide takes
POSITIVE = click.FloatRange(0, min_open=True)


class Reading(TypedDict):
    """The options that go to ``read``."""

    signal: str | int | None
    format: str | None
    decimal: str | None
    layout: str | None
    sheet: str | int | None


class Converting(Reading):
    """What ``inputs`` gives a command, beside its files."""

    span: tuple[float, float] | None
    absorbance: bool
    laser: float | None


class Shared(Converting):
    """What ``shared`` gives."""

    output: Path | None
    plot: Path | None
    scheduler: str | None


class AnalyzeOptions(Shared):
    shape: str
    polarity: str
    false_alarm: float
    min_height: float
    fwhm_range: tuple[float, float] | None
    baseline: str | int | None
    lam: float | None
    max_peaks: int
    despike: bool
    exact_shape: bool
    loss: str
    method: str
    fallback: bool
    guide: str | None
    draws: int
    seed: int
    field: str
    multiplet: str | None
    save_model: Path | None


class TrainOptions(Converting):
    shape: str
    polarity: str
    baseline: str | int | None
    loss: str
    max_peaks: int
    steps: int
    guide: str | None
    seed: int


class FitOptions(Shared):
    model: str
    field: str


class BaselineOptions(Shared):
    method: str
    lam: float | None
    p: float | None
    poly_order: int | None
    half_window: int | None
    max_iter: int | None
    tol: float | None


def finite(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter("must be finite")
    return value


def interval(_: click.Context, option: click.Parameter, value: tuple[float, float] | None) -> tuple[float, ...] | None:
    if value is not None and not abs(value[0] - value[1]) > 0:
        raise click.BadParameter("LOW and HIGH must be two different numbers")
    if value is not None and option.name == "fwhm_range" and min(value) < 0:
        raise click.BadParameter("widths cannot be negative")
    return value and tuple(sorted(value))


def _name_or_index(_: click.Context, __: click.Parameter, value: str | None) -> str | int | None:
    return int(value) if value and value.removeprefix("-").isdecimal() else value


def _overlap(one: Path, other: Path) -> bool:
    """Whether writing one would change the other, which may be a store."""
    if os.path.exists(one) and os.path.exists(other) and one.samefile(other):
        return True
    first, second = (Path(os.path.realpath(path)) for path in (one, other))
    return second.is_relative_to(first) or (first.is_relative_to(second) and second.suffix == ".zarr")


def check_outputs(
    files: tuple[str, ...],
    table: Path | None,
    figure: Path | None,
    model: Path | None = None,
    read: tuple[str, ...] = (),
) -> None:
    """``model`` is a further output, and ``read`` are further inputs."""
    if model and len(files) > 1:
        raise click.UsageError("--save-model takes one FILE; apply the model to the others with fit --model")
    if model and any(_overlap(model, other) for other in filter(None, (table, figure))):
        raise click.UsageError(f"{model} cannot hold both the model and another output")
    if figure and figure.suffix.lower() not in _FIGURES:
        raise click.BadParameter(f"{figure} must end in one of {', '.join(_FIGURES)}", param_hint="--plot")
    if table and figure and _overlap(table, figure):
        raise click.UsageError(f"{table} cannot hold both the table and the plot")
    if table and table.suffix.lower() in DATASETS and len(files) > 1:
        raise click.UsageError(f"{table} can hold the results of one FILE; use .csv, .json or .parquet for several")
    if table and table.suffix.lower() in (".xlsx", ".xls", ".npy", ".npz", ".h5"):
        raise click.UsageError(f"{table} must be .csv, .json, .parquet, .nc or .zarr")
    check_places(files + read, *filter(None, (table, figure, model)))


def check_places(read: tuple[str, ...], *outputs: Path) -> None:
    for output in outputs:
        if os.path.isdir(output) and output.suffix.lower() != ".zarr":
            raise click.UsageError(f"{output} is a folder")
        if any(_overlap(output, Path(file)) for file in read):
            raise click.UsageError(f"{output} is an input, and will not be overwritten")
        if not os.path.isdir(output.parent):
            raise click.UsageError(f"{output} cannot be written: there is no folder {output.parent}")


OUTPUT = click.Path(writable=True, readable=False, path_type=Path)
_RESULTS = (
    click.option("-o", "--output", type=OUTPUT, help="Write the results: .csv, .json, .parquet, .nc or .zarr."),
    click.option("--plot", type=OUTPUT, help="Draw them to this file (.png, .pdf, .svg)."),
    click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster."),
)
_INPUTS = (
    click.argument("files", nargs=-1, required=True, metavar="FILE..."),
    click.option(
        "--range", "span", type=(float, float), callback=interval, metavar="LOW HIGH", help="Use only this part of x."
    ),
    click.option("--signal", callback=_name_or_index, help="The column or channel: part of its name, or its index."),
    click.option("--format", metavar="NAME", help="The file's format, where its content misleads."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where a file leaves it open."),
    click.option("--layout", type=click.Choice(["rows", "columns"]), help="Which the spectra are, where that is open."),
    click.option("--sheet", callback=_name_or_index, help="Of a workbook with several tables."),
    click.option("--absorbance", is_flag=True, help="Convert from transmittance, as a share or in percent."),
    click.option("--laser", type=POSITIVE, callback=finite, metavar="NM", help="Convert x from nm to Raman shift."),
)


def _with_all(*decorators: Callable) -> Callable[[Callable], Callable]:
    return lambda command: functools.reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


inputs, shared = _with_all(*_INPUTS), _with_all(*_RESULTS, *_INPUTS)
