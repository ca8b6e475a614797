"""The options that the commands share, and their checks. Nothing here imports JAX."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypedDict

import click

GUIDED = ("shape", "polarity", "baseline", "loss", "exact_shape", "max_peaks")  # the options that a guide takes
POSITIVE = click.FloatRange(0, min_open=True)


class Reading(TypedDict):
    """The options that go to ``read``."""

    signal: str | int | None
    format: str | None
    decimal: str | None
    layout: str | None
    sheet: str | int | None


class Peak(NamedTuple):
    """A peak, as ``--peak`` gives it."""

    name: str | None
    position: float

    def __str__(self) -> str:
        return f"{self.name}=" * (self.name is not None) + repr(self.position)


class Converting(Reading):
    """The options that ``of_files`` adds to a command, apart from its files."""

    span: tuple[float, float] | None
    absorbance: bool
    transmittance: bool
    laser: float | None


class Shared(Converting):
    """What all commands with results and figures take."""

    output: Path | None
    plot: Path | None
    force: bool
    log: bool
    x_label: str | None
    y_label: str | None
    descending: bool | None


class OfFiles(Shared):
    """The options that ``shared`` adds to a command."""

    scheduler: str | None
    title: str | None
    size: tuple[float, float] | None


class OfPeaks(OfFiles):
    """The options that ``shared`` and ``of_peaks`` add to a command."""

    report: Path | None
    curves: Path | None
    save_model: Path | None
    flags: bool
    field: str
    band: str | float | None
    over: str | float | None


class AnalyzeOptions(OfPeaks):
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
    multiplet: str | None


class TrainOptions(Converting):
    shape: str
    polarity: str
    baseline: str | int | None
    loss: str
    max_peaks: int
    steps: int
    guide: str | None
    seed: int


class FitOptions(OfPeaks):
    model: str | None
    peak: tuple[Peak, ...]
    shape: str | None
    baseline: str | int | None
    loss: str | None
    polarity: str | None


class QuantifyOptions(Shared):
    report: Path | None
    flags: bool
    model: str
    internal_standard: str | None
    weights: str
    degree: int
    measure: str
    drift: bool


class BaselineOptions(OfFiles):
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


def peaks(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> tuple[Peak, ...]:
    parts = [value.rpartition("=") for value in values]
    try:
        return tuple(Peak(name.strip() or None, float(position)) for name, _, position in parts)
    except ValueError:
        raise click.BadParameter("must be a position, as 1001.5, or a name and a position, as G=1582") from None


def _name_or_position(_: click.Context, __: click.Parameter, value: str | None) -> str | float | None:
    try:
        return value and float(value)
    except ValueError:
        return value


OUTPUT = click.Path(writable=True, readable=False, path_type=Path)
FORCE = click.option("--force", is_flag=True, help="Overwrite a file even if it is not an earlier output.")
_RESULTS = (
    click.option("-o", "--output", type=OUTPUT, help="Write the results: .csv, .json, .parquet, .nc or .zarr."),
    click.option("--plot", type=OUTPUT, help="Draw the results to this file (.png, .pdf, .svg)."),
    FORCE,
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)
_FILES = click.argument("files", nargs=-1, required=True, metavar="FILE...")
_READING = (
    click.option(
        "--range", "span", type=(float, float), callback=interval, metavar="LOW HIGH", help="Use only this part of x."
    ),
    click.option(
        "--signal", callback=_name_or_index, help="The column or channel to read: part of its name, or its index."
    ),
    click.option("--format", metavar="NAME", help="The file's format, if it is not detected correctly."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if a file is ambiguous."),
    click.option(
        "--layout",
        type=click.Choice(["rows", "columns", "pairs"]),
        help="How a table holds its spectra, if that is ambiguous.",
    ),
    click.option("--sheet", callback=_name_or_index, help="The name or index of the sheet to read from a workbook."),
    click.option(
        "--absorbance", is_flag=True, help="Convert transmittance, as a fraction or in percent, to absorbance."
    ),
    click.option("--transmittance", is_flag=True, help="Do not convert a file of transmittance to absorbance."),
    click.option(
        "--laser",
        type=POSITIVE,
        callback=finite,
        metavar="NM",
        help="Convert x from nm to Raman shift, for this laser wavelength.",
    ),
)


_AXES = (
    click.option("--log", is_flag=True, help="Draw the signal on a logarithmic scale."),
    click.option(
        "--x-label",
        metavar="TEXT",
        help="The x label of figures. By default, the quantity and unit that the file implies.",
    ),
    click.option("--y-label", metavar="TEXT", help="The y label of figures. By default, it follows from the file."),
    click.option(
        "--descending/--ascending",
        default=None,
        help="The direction of x in figures. By default, the usual one for its quantity.",
    ),
)
_SIZE = click.option(
    "--size",
    type=(click.FloatRange(2, 20), click.FloatRange(2, 20)),
    metavar="WIDTH HEIGHT",
    help="The size of each spectrum in --plot, in inches, at 600 dots per inch.",
)
_TITLE = click.option(
    "--title", metavar="TEXT", help="The title of --plot, in place of the file's name. It may be empty."
)
_FLAGS = click.option("--flags/--no-flags", default=True, help="Show the peaks' flags in figures.")
_REPORT = click.option("--report", type=OUTPUT, help="Write a page with every fit and table (.html).")
_OF_PEAKS = (
    _REPORT,
    click.option("--curves", type=OUTPUT, help="Write the signal, the fit and each peak's curve (.csv)."),
    click.option(
        "--save-model", type=OUTPUT, help="Write the first spectrum's peaks as a model for fit --model (.toml, .json)."
    ),
    _FLAGS,
    click.option(
        "--field",
        type=click.Choice(["area", "height", "position", "fwhm"]),
        default="area",
        help="The property of a map's bands to draw.",
    ),
    click.option("--band", callback=_name_or_position, metavar="PEAK", help="Draw only this band of a map."),
    click.option(
        "--over",
        callback=_name_or_position,
        metavar="PEAK",
        help="Draw a map's bands as ratios to this peak, a name or a position. With fit, tables get the ratios too.",
    ),
)


def _with_all(*decorators: Callable) -> Callable[[Callable], Callable]:
    return lambda command: functools.reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


of_files = _with_all(_FILES, *_READING)
shared = _with_all(*_RESULTS, _FILES, *_READING, *_AXES, _TITLE, _SIZE)
of_peaks = _with_all(*_OF_PEAKS)
of_runs = _with_all(_REPORT, FORCE, *_READING, *_AXES, _FLAGS)
