"""The command line. Nothing here imports JAX, so that --help and mistakes are answered at once."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Unpack

import click

import spectrajax
from spectrajax._cli.options import (
    OUTPUT,
    POSITIVE,
    AnalyzeOptions,
    BaselineOptions,
    FitOptions,
    TrainOptions,
    check_outputs,
    check_places,
    finite,
    inputs,
    interval,
    shared,
)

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
    "hansen_voigt",
    "broadened_doniach_sunjic",
)
BASELINES = (
    "arpls",
    "asls",
    "airpls",
    "aspls",
    "modpoly",
    "imodpoly",
    "snip",
    "opening",
    "rubberband",
    "wavelet",
    "awfpsi",
    "ctm",
    "resunet",
)
ANODES = ("cr_ka", "fe_ka", "co_ka", "cu_ka", "mo_ka", "ag_ka")
_FIELD = click.option(
    "--field",
    type=click.Choice(["area", "height", "position", "fwhm"]),
    default="area",
    help="What --plot shows of a map's bands.",
)


def _baseline(_: click.Context, __: click.Parameter, value: str) -> str | int | None:
    if value not in ("auto", "none", "shirley", "tougaard") and not (value.isascii() and value.isdigit()):
        raise click.BadParameter("must be auto, none, shirley, tougaard or a polynomial's degree")
    return int(value) if value.isdigit() else None if value == "none" else value


_SHAPE = click.option(
    "--shape", type=click.Choice(SHAPES), default=SHAPES[0], metavar="NAME", help=f"{', '.join(SHAPES)}."
)
_POLARITY = click.option(
    "--polarity", type=click.Choice(["positive", "negative", "both"]), default="positive", help="Of the peaks."
)
_BASELINE = click.option(
    "--baseline", default="auto", callback=_baseline, help="auto, none, shirley, tougaard or a polynomial's degree."
)
_LOSS = click.option(
    "--loss",
    type=click.Choice(["gaussian", "poisson", "student_t"]),
    default="gaussian",
    help="What the noise is like: poisson for raw counts, student_t where there are outliers.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(spectrajax.__version__)
def main() -> None:
    """From a raw spectrum or chromatogram to its peaks, with honest uncertainty."""


@main.command("analyze", context_settings={"show_default": True})
@shared
@_SHAPE
@_POLARITY
@click.option(
    "--false-alarm",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.01,
    callback=finite,
    help="The chance that a blank reports any peak.",
)
@click.option("--min-height", type=click.FloatRange(0), default=0.0, callback=finite, help="Report no smaller peak.")
@click.option(
    "--fwhm-range", type=(float, float), callback=interval, metavar="LOW HIGH", help="Report only these widths."
)
@_BASELINE
@click.option(
    "--lam",
    "--stiffness",
    type=POSITIVE,
    callback=finite,
    help="The baseline's stiffness: it bends over about LAM**0.25 samples. Chosen by default.",
)
@click.option("--max-peaks", type=click.IntRange(1), default=128, help="Report at most this many, the tallest.")
@click.option("--despike/--no-despike", default=True, help="Leave out spikes of one or two samples.")
@click.option("--exact-shape", is_flag=True, help="Fit exactly the named shape, which by default may lean and tail.")
@_LOSS
@click.option(
    "--method",
    type=click.Choice(["least-squares", "nuts", "svi", "amortized"]),
    default="least-squares",
    help="nuts and svi go on to the posterior of the peaks found, and give 95% credible intervals. amortized is "
    "a trained guide, which is faster and says where it is trusted.",
)
@click.option("--guide", metavar="FILE", help="For amortized, as train writes it. By default the shipped one.")
@click.option("--fallback/--no-fallback", default=True, help="Refit by least squares what the guide is not trusted on.")
@click.option("--draws", type=click.IntRange(100), default=1000, help="From each spectrum's posterior.")
@click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, help="Of the posterior's random numbers.")
@_FIELD
@click.option(
    "--multiplet",
    type=click.Choice(ANODES, case_sensitive=False),
    metavar="ANODE",
    help=f"Fit each reflection as a Kα doublet: {', '.join(ANODES)}.",
)
@click.option("--save-model", type=OUTPUT, help="Write what was found in the first spectrum, for fit --model (.json).")
def _analyze(files: tuple[str, ...], **options: Unpack[AnalyzeOptions]) -> None:
    """Print the peaks of each FILE, with standard errors, or the bands of a map.

    A file that cannot be read gets one line on standard error, and the exit status is then 1. The first run compiles
    for some seconds, once for each power of two that the lengths round up to; later runs use a cache.
    """
    check_outputs(
        files, options["output"], options["plot"], options["save_model"], tuple(filter(None, [options["guide"]]))
    )
    if options["lam"] is not None and options["baseline"] != "auto":
        raise click.UsageError("--lam is the stiffness of --baseline auto, and goes with no other")
    if options["method"] == "amortized":
        _check_amortized(options)
    elif options["guide"] is not None:
        raise click.UsageError("--guide is for --method amortized")
    from spectrajax._cli.analyze import run

    sys.exit(run(files, **options))


@main.command("fit", context_settings={"show_default": True})
@shared
@click.option("--model", required=True, metavar="FILE", help="The model, as analyze --save-model writes it.")
@_FIELD
def _fit(files: tuple[str, ...], **options: Unpack[FitOptions]) -> None:
    """Fit a saved model to each FILE. The outputs are those of analyze, with the same rows for every spectrum.

    A file that fails gets one line on standard error, and the exit status is then 1. Give --absorbance and --laser
    again if the model was made with them.
    """
    check_outputs(files, options["output"], options["plot"], read=(options["model"],))
    from spectrajax._cli.analyze import run_model

    sys.exit(run_model(files, **options))


def _check_amortized(options: Mapping[str, object]) -> None:
    context = click.get_current_context()
    defaults = {parameter.name: parameter.to_info_dict()["default"] for parameter in context.command.params}
    names = ("false_alarm", "min_height", "fwhm_range", "lam", "despike", "multiplet")
    unfit = [name for name in names if options[name] != defaults[name]]
    unfit += ["baseline"] * (options["baseline"] in ("shirley", "tougaard"))
    if unfit:
        name = unfit[0].replace("_", "-")
        raise click.UsageError(f"--method amortized cannot take this --{name}; the default method can")


@main.command("train", context_settings={"show_default": True})
@click.option("-o", "--output", type=OUTPUT, required=True, help="Write the guide: .safetensors.")
@inputs
@_SHAPE
@_POLARITY
@_BASELINE
@_LOSS
@click.option("--max-peaks", type=click.IntRange(1), default=8, help="Learn from this many of each spectrum.")
@click.option("--steps", type=click.IntRange(1), default=2000, help="Of the optimizer.")
@click.option("--guide", metavar="FILE", help="Start from this one. By default the shipped one.")
@click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, help="Of the random numbers.")
def _train(files: tuple[str, ...], output: Path, **options: Unpack[TrainOptions]) -> None:
    """Adapt a guide for analyze --method amortized to the spectra of your instrument. They need no labels.

    It takes 32 spectra or more, and some minutes. If it is stopped, the same command resumes from OUTPUT.checkpoint.
    """
    if options["baseline"] in ("shirley", "tougaard"):
        raise click.UsageError(f"a guide cannot take --baseline {options['baseline']}")
    checkpoint = output.parent / f"{output.name}.checkpoint"
    check_places(files, output, checkpoint)
    from spectrajax._cli.train import run

    sys.exit(run(files, output, checkpoint, **options))


def _stiffness(context: click.Context, option: click.Parameter, value: str | None) -> float | None:
    try:
        return None if value in (None, "auto") else finite(context, option, POSITIVE(value, option, context))
    except click.BadParameter:
        raise click.BadParameter(f"lam must be auto, or positive and finite, not {value}") from None


@main.command("baseline", context_settings={"show_default": True})
@shared
@click.option(
    "--method", type=click.Choice(BASELINES), default="arpls", metavar="NAME", help=f"{', '.join(BASELINES)}."
)
@click.option("--lam", callback=_stiffness, help="The stiffness of a penalized method: a number, or auto.")
@click.option("--p", type=click.FloatRange(0, 1, min_open=True, max_open=True), help="The asymmetry of asls.")
@click.option("--poly-order", type=click.IntRange(0), help="Of modpoly and imodpoly.")
@click.option("--half-window", type=click.IntRange(1), help="Of snip and opening, in samples.")
@click.option("--max-iter", type=click.IntRange(1), help="Of an iterative method.")
@click.option("--tol", type=click.FloatRange(0), callback=finite, help="Of an iterative method.")
def _take_baseline(files: tuple[str, ...], **options: Unpack[BaselineOptions]) -> None:
    """Take the baseline off each FILE. A table has a row a sample: x, y, baseline and corrected."""
    check_outputs(files, options["output"], options["plot"])
    if not (options["output"] or options["plot"]):
        raise click.UsageError("give -o for the corrected signal, or --plot for a figure")
    from spectrajax._cli.baseline import run

    sys.exit(run(files, **options))
