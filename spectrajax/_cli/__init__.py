"""The command line. Nothing here imports JAX, so that --help and mistakes are answered at once."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Unpack

import click
from click.core import ParameterSource

import spectrajax
from spectrajax._cli.options import (
    FORCE,
    OUTPUT,
    POSITIVE,
    AnalyzeOptions,
    BaselineOptions,
    Converting,
    FitOptions,
    QuantifyOptions,
    TrainOptions,
    finite,
    interval,
    of_files,
    of_peaks,
    of_runs,
    peaks,
    shared,
)
from spectrajax._cli.outputs import DATASETS, check_outputs, check_place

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


def _stated_baseline(_: click.Context, __: click.Parameter, value: str | None) -> str | int | None:
    if value is None or value in ("auto", "none", "shirley", "tougaard"):
        return value
    if not (value.isascii() and value.isdigit()):
        raise click.BadParameter("must be auto, none, shirley, tougaard or a polynomial's degree")
    return int(value)


def _baseline(context: click.Context, option: click.Parameter, value: str) -> str | int | None:
    return None if value == "none" else _stated_baseline(context, option, value)


def _settle_conversion(options: Converting) -> None:
    """Decide whether to convert transmittance. A user who gives --polarity means the signal as it is in the file."""
    if options["absorbance"] and options["transmittance"]:
        raise click.UsageError("give --absorbance or --transmittance, not both")
    source = click.get_current_context().get_parameter_source("polarity")
    options["transmittance"] |= source is ParameterSource.COMMANDLINE and not options["absorbance"]


_POLARITIES = click.Choice(["positive", "negative", "both"])
_LOSSES = click.Choice(["gaussian", "poisson", "student_t"])
_SHAPE = click.option(
    "--shape",
    type=click.Choice(SHAPES),
    default=SHAPES[0],
    metavar="NAME",
    help=f"The line shape: {', '.join(SHAPES)}.",
)
_POLARITY = click.option(
    "--polarity",
    type=_POLARITIES,
    default="positive",
    help="Which way the peaks point. If this is given, transmittance is not converted to absorbance.",
)
_BASELINE = click.option(
    "--baseline",
    default="auto",
    callback=_baseline,
    help="The baseline: auto (a smooth curve), none, shirley, tougaard or a polynomial's degree.",
)
_LOSS = click.option(
    "--loss",
    type=_LOSSES,
    default="gaussian",
    help="The distribution of the noise: poisson for raw counts, student_t where there are outliers.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(spectrajax.__version__)
def main() -> None:
    """From a raw spectrum or chromatogram to its peaks, with honest uncertainty."""


@main.command("analyze", context_settings={"show_default": True})
@shared
@of_peaks
@_SHAPE
@_POLARITY
@click.option(
    "--false-alarm",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.01,
    callback=finite,
    help="The chance that any peak is reported in a spectrum of pure noise.",
)
@click.option(
    "--min-height", type=click.FloatRange(0), default=0.0, callback=finite, help="Report only peaks at least this tall."
)
@click.option(
    "--fwhm-range",
    type=(float, float),
    callback=interval,
    metavar="LOW HIGH",
    help="Report only peaks whose FWHM is in this range.",
)
@_BASELINE
@click.option(
    "--lam",
    "--stiffness",
    type=POSITIVE,
    callback=finite,
    help="The baseline's stiffness: it bends over about LAM**0.25 samples. Chosen by default.",
)
@click.option("--max-peaks", type=click.IntRange(1), default=128, help="Report at most this many peaks, the tallest.")
@click.option("--despike/--no-despike", default=True, help="Leave out spikes, and dead stretches.")
@click.option("--exact-shape", is_flag=True, help="Fit exactly the named shape. By default, peaks may lean and tail.")
@_LOSS
@click.option(
    "--method",
    type=click.Choice(["least-squares", "nuts", "svi", "amortized"]),
    default="least-squares",
    help="nuts and svi sample the posterior of the peaks found, and give 95% credible intervals. amortized uses "
    "a trained guide, which is faster and reports for each spectrum whether it is trusted.",
)
@click.option(
    "--guide",
    metavar="FILE",
    help="The guide for --method amortized, as written by train. By default, the shipped one.",
)
@click.option(
    "--fallback/--no-fallback",
    default=True,
    help="Refit by least squares the spectra on which the guide is not trusted.",
)
@click.option(
    "--draws", type=click.IntRange(100), default=1000, help="The number of draws from each spectrum's posterior."
)
@click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, help="The random seed for the posterior.")
@click.option(
    "--multiplet",
    type=click.Choice(ANODES, case_sensitive=False),
    metavar="ANODE",
    help=f"Fit each reflection as a Kα doublet: {', '.join(ANODES)}.",
)
def _analyze(files: tuple[str, ...], **options: Unpack[AnalyzeOptions]) -> None:
    """Print the peaks of each FILE, with standard errors, or the bands of a map.

    If a file cannot be read, one line goes to standard error and the exit status is 1. The first run takes some seconds
    to compile, and does so again for each power of two that the signals' lengths round up to. Later runs use a cache.
    """
    check_outputs(files, options, (options["guide"],))
    _settle_conversion(options)
    if options["lam"] is not None and options["baseline"] != "auto":
        raise click.UsageError("--lam is the stiffness of --baseline auto, and goes with no other")
    if options["curves"] and options["method"] in ("nuts", "svi"):
        raise click.UsageError(f"--curves holds one fit, and --method {options['method']} gives many")
    if options["method"] == "amortized":
        _check_amortized(options)
    elif options["guide"] is not None:
        raise click.UsageError("--guide is for --method amortized")
    from spectrajax._cli.analyze import run

    sys.exit(run(files, **options))


@main.command("fit", context_settings={"show_default": True})
@click.option("--model", metavar="FILE", help="A TOML or JSON model, written by hand or by --save-model.")
@click.option(
    "--peak",
    multiple=True,
    callback=peaks,
    metavar="[NAME=]POSITION",
    help="A peak to fit, in place of --model. Repeat it for each peak.",
)
@shared
@of_peaks
@click.option(
    "--shape", type=click.Choice(SHAPES), metavar="NAME", help="The line shape, as for analyze. Overrides the model's."
)
@click.option("--baseline", callback=_stated_baseline, help="The baseline, as for analyze. Overrides the model's.")
@click.option("--loss", type=_LOSSES, help="The distribution of the noise, as for analyze. Overrides the model's.")
@click.option("--polarity", type=_POLARITIES, help="Which way the peaks point, as for analyze. Overrides the model's.")
def _fit(files: tuple[str, ...], **options: Unpack[FitOptions]) -> None:
    """Fit known peaks to each FILE. The outputs are those of analyze, with the same rows for every spectrum.

    If a file fails, one line goes to standard error and the exit status is 1. If the model was made with --absorbance
    or --laser, give those options again.
    """
    if (options["model"] is None) != bool(options["peak"]):
        raise click.UsageError("give either --model, or --peak for each peak")
    check_outputs(files, options, (options["model"],))
    _settle_conversion(options)
    from spectrajax._cli.analyze import run_model

    sys.exit(run_model(files, **options))


@main.command("quantify", context_settings={"show_default": True})
@click.argument("samples", type=click.Path(path_type=Path, readable=False))
@click.option("--model", required=True, metavar="FILE", help="A model whose peaks have names: TOML or JSON.")
@click.option("--internal-standard", metavar="NAME", help="The peak by which to divide the others in each run.")
@click.option(
    "--weights",
    type=click.Choice(["none", "1/x", "1/x2"]),
    default="none",
    help="How to weight the standards. 1/x2 suits errors proportional to the amount, as over a wide range.",
)
@click.option("--degree", type=click.IntRange(1, 3), default=1, help="The degree of the calibration curve.")
@click.option(
    "--measure", type=click.Choice(["area", "height"]), default="area", help="The property of each peak to calibrate."
)
@click.option("--drift/--no-drift", default=True, help="Follow the peaks' positions as they drift from run to run.")
@click.option("-o", "--output", type=OUTPUT, help="Write the amounts: .csv, .json or .parquet.")
@click.option("--plot", type=OUTPUT, help="Draw the calibration curves to this file (.png, .pdf, .svg).")
@of_runs
def _quantify(samples: Path, **options: Unpack[QuantifyOptions]) -> None:
    """Turn standards into a calibration curve, and read each unknown's amount off it.

    SAMPLES is a sheet in CSV or .xlsx format. It has a column "file", and a column for each named peak of the model.
    That column holds the amount of a standard, and is empty for an unknown. An optional column "spectrum" picks one
    spectrum of a file that has several, counting from 0.
    """
    if options["output"] and options["output"].suffix.lower() in DATASETS:
        raise click.BadParameter("amounts go to .csv, .json or .parquet", param_hint="--output")
    check_outputs((str(samples),), options, (options["model"],))
    _settle_conversion(options)
    from spectrajax._cli.quantify import run

    sys.exit(run(samples, **options))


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
@FORCE
@of_files
@_SHAPE
@_POLARITY
@_BASELINE
@_LOSS
@click.option(
    "--max-peaks", type=click.IntRange(1), default=8, help="Learn from at most this many peaks of each spectrum."
)
@click.option("--steps", type=click.IntRange(1), default=2000, help="The number of optimizer steps.")
@click.option("--guide", metavar="FILE", help="The guide to start from. By default, the shipped one.")
@click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, help="The random seed for training.")
def _train(files: tuple[str, ...], output: Path, force: bool, **options: Unpack[TrainOptions]) -> None:
    """Adapt a guide for analyze --method amortized to the spectra of your instrument. They need no labels.

    It needs at least 32 spectra, and takes some minutes. If it is stopped, the same command resumes from
    OUTPUT.checkpoint.
    """
    if options["baseline"] in ("shirley", "tougaard"):
        raise click.UsageError(f"a guide cannot take --baseline {options['baseline']}")
    _settle_conversion(options)
    checkpoint = output.parent / f"{output.name}.checkpoint"
    check_place(output, files, None if force else "guide")
    check_place(checkpoint, files, None)  # training refuses a file that is not its own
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
    "--method",
    type=click.Choice(BASELINES),
    default="arpls",
    metavar="NAME",
    help=f"The baseline method: {', '.join(BASELINES)}.",
)
@click.option("--lam", callback=_stiffness, help="The stiffness of a penalized method: a number, or auto.")
@click.option("--p", type=click.FloatRange(0, 1, min_open=True, max_open=True), help="The asymmetry of asls.")
@click.option("--poly-order", type=click.IntRange(0), help="The polynomial's degree, for modpoly and imodpoly.")
@click.option("--half-window", type=click.IntRange(1), help="Half the window in samples, for snip and opening.")
@click.option("--max-iter", type=click.IntRange(1), help="The most iterations that an iterative method may take.")
@click.option(
    "--tol", type=click.FloatRange(0), callback=finite, help="The convergence tolerance of an iterative method."
)
def _take_baseline(files: tuple[str, ...], **options: Unpack[BaselineOptions]) -> None:
    """Subtract the baseline from each FILE. The table has one row per sample: x, y, baseline and corrected."""
    check_outputs(files, options)
    _settle_conversion(options)
    if not (options["output"] or options["plot"]):
        raise click.UsageError("give -o for the corrected signal, or --plot for a figure")
    from spectrajax._cli.baseline import run

    sys.exit(run(files, **options))
