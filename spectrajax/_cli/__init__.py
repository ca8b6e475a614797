"""The command line. Nothing here imports JAX, so that --help and mistakes are answered at once."""

import math
import os
import sys
from pathlib import Path
from typing import Any

import click

import spectrajax

SHAPES = (
    "pseudo_voigt",
    "gaussian",
    "lorentzian",
    "voigt",
    "emg",
    "split_pseudo_voigt",
    "pearson_vii",
    "fano",
    "doniach_sunjic",
)
_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".eps")


def _finite(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter("must be finite")
    return value


def _interval(_: click.Context, option: click.Parameter, value: tuple[float, float] | None) -> Any:
    if value is not None and not abs(value[0] - value[1]) > 0:
        raise click.BadParameter("LOW and HIGH must be two different numbers")
    if value is not None and option.name == "fwhm_range" and min(value) < 0:
        raise click.BadParameter("widths cannot be negative")
    return value and tuple(sorted(value))


def _baseline(_: click.Context, __: click.Parameter, value: str) -> str | int | None:
    if value not in ("auto", "none", "shirley") and not (value.isascii() and value.isdigit()):
        raise click.BadParameter("must be auto, none, shirley or a polynomial's degree")
    return int(value) if value.isdigit() else None if value == "none" else value


def _same(one: Path, other: Path) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def _check_outputs(files: tuple[str, ...], table: Path | None, figure: Path | None) -> None:
    if figure and figure.suffix.lower() not in _FIGURES:
        raise click.BadParameter(f"{figure} must end in one of {', '.join(_FIGURES)}", param_hint="--plot")
    if table and figure and _same(table, figure):
        raise click.UsageError(f"{table} cannot hold both the table and the plot")
    for output in filter(None, (table, figure)):
        if any(_same(output, Path(file)) for file in files):
            raise click.UsageError(f"{output} is an input, and will not be overwritten")
        if not os.path.isdir(output.parent):
            raise click.UsageError(f"{output} cannot be written: there is no folder {output.parent}")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(spectrajax.__version__)
def main() -> None:
    """From a raw spectrum or chromatogram to its peaks, with honest uncertainty."""


_OUTPUT = click.Path(dir_okay=False, writable=True, readable=False, path_type=Path)


@main.command(context_settings={"show_default": True})
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("-o", "--output", type=_OUTPUT, help="Write all peaks to this CSV file.")
@click.option("--plot", type=_OUTPUT, help="Draw the fits to this file (.png, .pdf, .svg).")
@click.option("--shape", type=click.Choice(SHAPES), default=SHAPES[0], metavar="NAME", help=f"{', '.join(SHAPES)}.")
@click.option(
    "--polarity", type=click.Choice(["positive", "negative", "both"]), default="positive", help="Of the peaks."
)
@click.option(
    "--range", "span", type=(float, float), callback=_interval, metavar="LOW HIGH", help="Use only this part of x."
)
@click.option(
    "--false-alarm",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.01,
    callback=_finite,
    help="The chance that a blank reports any peak.",
)
@click.option("--min-height", type=click.FloatRange(0), default=0.0, callback=_finite, help="Report no smaller peak.")
@click.option(
    "--fwhm-range", type=(float, float), callback=_interval, metavar="LOW HIGH", help="Report only these widths."
)
@click.option("--baseline", default="auto", callback=_baseline, help="auto, none, shirley or a polynomial's degree.")
@click.option(
    "--lam",
    "--stiffness",
    type=click.FloatRange(0, min_open=True),
    callback=_finite,
    help="The baseline's stiffness: it bends over about LAM**0.25 samples. Chosen by default.",
)
@click.option("--max-peaks", type=click.IntRange(1), default=128, help="Report at most this many, the tallest.")
@click.option("--despike/--no-despike", default=True, help="Leave out spikes of one or two samples.")
@click.option("--signal", help="The column to analyse: part of its name, or its index.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where a file leaves it open.")
def analyze(files: tuple[str, ...], output: Path | None, plot: Path | None, **options: Any) -> None:
    """Print the peaks of each FILE, with standard errors.

    A file that cannot be read gets one line on standard error, and the exit status is then 1. The first run on a signal
    of a new length compiles for about half a minute; later runs use a cache.
    """
    _check_outputs(files, output, plot)
    if options["lam"] is not None and options["baseline"] != "auto":
        raise click.UsageError("--lam is the stiffness of --baseline auto, and goes with no other")
    from spectrajax._cli.run import run

    sys.exit(run(files, output, plot, **options))
