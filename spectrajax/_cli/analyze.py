"""The work of ``spectrajax analyze`` and ``spectrajax fit``."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, cast

import click
import numpy as np
import pandas
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spectrajax import maps, plot
from spectrajax._cli.job import PANELS, Input, Job, Labels
from spectrajax._cli.options import GUIDED
from spectrajax._cli.printing import describe, describe_map
from spectrajax._inference.analyze import analyze
from spectrajax._model.fit import fit
from spectrajax._results.analysis import Analysis
from spectrajax._results.fields import peak_table
from spectrajax._results.model import Model
from spectrajax.plot._posterior import posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

    from spectrajax._cli.sampling import Sampler


def _find(y: ArrayLike, x: np.ndarray, where: np.ndarray, options: dict[str, Any]) -> Analysis:
    if "model" in options:
        return fit(y, x, where=where, **options)
    if "fallback" not in options:
        return analyze(y, x, where=where, **options)
    from spectrajax.amortized import infer

    return infer(y, x, where=where, **options)


def _analyze(
    x: np.ndarray, where: np.ndarray, options: dict[str, Any], sampler: "Sampler | None", y: ArrayLike
) -> PyTree:
    result = _find(y, x, where, options)
    if sampler is None:
        return result
    from spectrajax._cli.sampling import summary

    return summary(sampler(result, y, x, where, options), options["max_peaks"]) | {"flags": result.flags}


def _guide(path: str, shape: str) -> object:
    from spectrajax.amortized._guide import Guide, check_shape

    check_shape(guide := Guide.load(path), shape)
    return guide


def run(files: tuple[str, ...], field: str, save_model: Path | None, **options: object) -> int:
    """Returns the exit status."""
    job, sampler = Job(files, options), None
    options["fwhm_range"] = options["fwhm_range"] or (None, None)
    method, draws, seed, fallback, path = (options.pop(n) for n in ("method", "draws", "seed", "fallback", "guide"))
    if method == "amortized":
        guide = path and job.attempt(str(path), functools.partial(_guide, str(path), str(options["shape"])))
        if path and guide is None:
            return job.failed
        options = {name: options[name] for name in GUIDED} | {"fallback": fallback, "guide": guide}
    elif method != "least-squares":
        from spectrajax._cli.sampling import Sampler  # NumPyro takes a second to import

        sampler = Sampler(cast(str, method), cast(int, draws), cast(int, seed))

    def save(one: Input) -> None:
        _find(one.first(1)[0], one.spectrum.x, one.where, options).model().save(cast(Path, save_model))
        if one.count > 1:
            click.echo(f"{save_model} holds the model of the first of {one.count} spectra.")

    _work(job, field, options, sampler)
    if save_model and job.inputs:
        job.attempt(save_model, functools.partial(save, job.inputs[0]))
    return job.failed


def run_model(files: tuple[str, ...], field: str, **options: object) -> int:
    """Returns the exit status."""
    try:
        model = Model.load(cast(str, options["model"]))
    except (OSError, ValueError) as error:
        cause = f"{options['model']}: {error.strerror}" if isinstance(error, OSError) else str(error)
        click.echo(cause, err=True)
        return 1
    job = Job(files, options)
    _work(job, field, {"model": model}, None)
    return job.failed


def _work(job: Job, field: str, options: dict[str, Any], sampler: "Sampler | None") -> None:
    done, labelled = [], []

    def function(one: Input) -> Callable[[ArrayLike], PyTree]:
        return functools.partial(_analyze, one.spectrum.x, one.where, options, sampler)

    def work(one: Input) -> None:
        parts = [
            (peak_table(arrays, start), arrays["status"], np.sum(np.logical_not(arrays.get("trusted", True))))
            for start, arrays in job.chunks(one, function(one))
        ]
        table, status = pandas.concat([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        if one.count > PANELS:
            table = _with_names(table, len(options["model"])) if "model" in options else maps.label_bands(table)
            labelled.append((one, table))
        click.echo((describe_map if one.count > PANELS else describe)(one.name, one.spectrum, table, status))
        if doubted := sum(part[2] for part in parts):
            outcome = "fitted by least squares instead" if options["fallback"] else "see the column trusted"
            click.echo(f"The guide is not trusted on {doubted} of {len(status)}; {outcome}.\n")
        job.add_table(one, table)
        done.append(one)

    def draw_one(one: Input, y: np.ndarray, **labels: Unpack[Labels]) -> None:
        if sampler is None:
            plot.analysis(function(one)(y), y, one.spectrum.x, **labels)
            return
        x, where = one.spectrum.x, labels.pop("where")
        found = analyze(y, x, where=where, **options)
        posterior(sampler(found, y, x, where, options), y, x, where=where, **labels)  # type: ignore[misc]

    def draw() -> "Figure | SubFigure":
        if not labelled:
            return job.panels(done, draw_one)
        one, table = labelled[0]
        if len(done) > 1:
            click.echo(f"{job.figure} shows the bands of {one.name} alone.")
        return plot.bands(table, one.spectrum, field=field, title=click.format_filename(one.file, shorten=True))

    for one in job.inputs:
        job.attempt(one.file, functools.partial(work, one))
    job.finish(draw if done else None)


def _with_names(table: pandas.DataFrame, count: int) -> pandas.DataFrame:
    """Under a model, the band is the row's place among its spectrum's."""
    return table.assign(band=np.arange(len(table)) % count)
