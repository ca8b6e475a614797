"""The work of ``spectrajax analyze`` and ``spectrajax fit``."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas
from jaxtyping import PyTree
from numpy.typing import ArrayLike

import spectrajax as sj
from spectrajax._cli import derived, figures, models, printing
from spectrajax._cli.figures import PANELS, Fitted
from spectrajax._cli.inputs import Input
from spectrajax._cli.job import Job
from spectrajax._cli.options import GUIDED
from spectrajax._cli.report import Report
from spectrajax._results.fields import Fields, fields, peak_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

    from spectrajax._cli.sampling import Sampler

_MOST_CURVES = 2_000_000  # samples in --curves: twice what a spreadsheet opens


def _find(y: ArrayLike, x: np.ndarray, where: np.ndarray, options: dict[str, Any]) -> "sj.Analysis":
    if "model" in options:
        return sj.fit(y, x, where=where, **options)
    return (sj.amortized.infer if "fallback" in options else sj.analyze)(y, x, where=where, **options)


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


def run(files: tuple[str, ...], save_model: Path | None, **options: Any) -> int:  # noqa: ANN401
    """Returns the exit status."""
    job, sampler = Job(options), None
    options["fwhm_range"] = options["fwhm_range"] or (None, None)
    method, draws, seed, fallback, path = (options.pop(n) for n in ("method", "draws", "seed", "fallback", "guide"))
    if method == "amortized":
        guide = path and job.attempt(path, functools.partial(_guide, path, options["shape"]))
        if path and guide is None:
            return job.failed
        options = {name: options[name] for name in GUIDED} | {"fallback": fallback, "guide": guide}
    elif method != "least-squares":
        from spectrajax._cli.sampling import Sampler  # NumPyro takes a second to import

        sampler = Sampler(method, draws, seed)
    return _Work(job, options, sampler).run(files, save_model, path)


def run_model(files: tuple[str, ...], save_model: Path | None, **options: Any) -> int:  # noqa: ANN401
    """Returns the exit status."""
    path, peaks = options["model"], options["peak"]
    if (model := models.loaded(path) if path else models.of_options(peaks)) is None:
        return 1
    model = models.with_settings(model, options)
    options |= {"peak": " ".join(map(str, peaks)) or None}
    options["transmittance"] |= models.has_negative_peaks(model)
    slot = None if options["over"] is None else models.slot(model, options["over"], "--over")
    if options["band"] is not None:
        models.slot(model, options["band"], "--band")
    return _Work(Job(options), {"model": model}, None, slot).run(files, save_model, path)


class _Work:
    """The work on all files.

    ``options`` go to the function that finds the peaks, and ``over`` is the slot to divide the others by.
    """

    def __init__(self, job: Job, options: dict[str, Any], sampler: "Sampler | None", over: int | None = None) -> None:
        self._job, self._drawing, self._options, self._sampler, self._over = job, job.drawing, options, sampler, over
        self._model: sj.Model | None = options.get("model")
        self._report = Report(job) if job.report else None
        self._drawn: list[Fitted] = []
        self._maps: list[tuple[Input, pandas.DataFrame]] = []
        self._curves: list[pandas.DataFrame] = []
        self._counts: list[int] = []  # the number of spectra in each finished file

    def run(self, files: tuple[str, ...], save_model: Path | None, source: str | None) -> int:
        """``source`` is the file of the model or the guide."""
        job = self._job
        job.each(files, self._do)
        job.finish(self._figure if self._counts else None)
        if self._curves:
            job.attempt(job.curves, self._write_curves)
        if save_model and self._counts:
            job.attempt(save_model, functools.partial(self._save_model, job.inputs[0], save_model))
        if self._report and self._counts:
            job.attempt(
                job.report, functools.partial(self._report.write, source, model=source if self._model else None)
            )
        return job.failed

    def _do(self, one: Input) -> None:
        job, is_map = self._job, one.count > PANELS
        one = models.within(self._model, one) if self._model else one
        options = {"model": models.with_mean_widths(self._model, one)} if self._model and is_map else self._options
        function = functools.partial(_analyze, one.spectrum.x, one.where, options, self._sampler)
        parts = [
            (peak_table(arrays, start), arrays["status"], np.sum(np.logical_not(arrays.get("trusted", True))))
            for start, arrays in job.chunks(one, function, self._named(one))
        ]
        table, status = pandas.concat([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        if is_map:
            table = _with_slots(table, len(self._model)) if self._model else sj.maps.label_bands(table)
            self._maps = self._maps or [(one, table)]
        job.add_table(one, table)
        self._counts.append(one.count)
        if is_map:
            job.tell(printing.bands(one.spectrum, table, status).text(one.name))
        else:
            job.tell(printing.describe(one.name, one.spectrum, table, status))
        if doubted := sum(part[2] for part in parts):
            outcome = "fitted by least squares instead" if self._options["fallback"] else "see the column trusted"
            job.tell(f"The guide is not trusted on {doubted} of {len(status)}; {outcome}.\n")
        if not (is_map or self._model) and (self._drawing.over, self._drawing.band) != (None, None):
            job.tell("--band and --over are for the figure of a map. For ratios with their errors, use fit --over.\n")
        if is_map and self._report:
            self._report.add_map(one, table, status)
        self._show(one, options, table, status)

    def _named(self, one: Input) -> Callable[[PyTree], Fields]:
        counts = derived.has_channels(one, (self._model._record if self._model else self._options).get("loss"))

        def named(result: PyTree) -> Fields:
            arrays = fields(result)
            arrays |= derived.net_counts(arrays, one.spectrum.x) if counts else {}
            return arrays | ({} if self._over is None else derived.ratios(result, arrays, self._over))

        return named

    def _show(self, one: Input, options: dict[str, Any], table: pandas.DataFrame, status: np.ndarray) -> None:
        """Make the outputs that need a spectrum's curves.

        The fit is repeated, since a map's curves would not fit in memory.
        """
        job, x, is_map = self._job, one.spectrum.x, one.count > PANELS
        if job.curves and sum(map(len, self._curves)) + one.count * one.where.sum() > _MOST_CURVES:
            raise ValueError(f"--curves holds at most {_MOST_CURVES:,} samples; for more, give -o with a .zarr store")
        for index in range(one.count):
            is_drawn = job.figure and not is_map and len(self._drawn) < PANELS
            if not (is_drawn or job.curves or (self._report and not is_map)):
                return
            found = _find(y := one.signal(index), x, one.where, options)
            result = self._sampler(found, y, x, one.where, options) if self._sampler else found
            fitted = Fitted(one, index, y, result)
            self._drawn += [fitted] * bool(is_drawn)
            self._curves += [derived.curves(fitted)] if job.curves else []
            if self._report and not is_map:
                self._report.add_fit(fitted, table[table["spectrum"] == index], status[index])

    def _figure(self) -> "Figure | SubFigure":
        if not self._maps:
            if sum(self._counts) > PANELS:
                self._job.tell(f"{self._job.figure} shows the first {PANELS} of {sum(self._counts)} spectra.")
            return figures.panels(self._drawn, self._drawing)
        if len(self._counts) > 1:
            self._job.tell(f"{self._job.figure} shows the bands of {self._maps[0][0].name} alone.")
        return figures.bands(*self._maps[0], self._drawing)

    def _write_curves(self) -> None:
        table = pandas.concat(self._curves)
        sj.io.write_table(table[sorted(table, key=lambda name: name in ("x_unit", "y_unit"))], self._job.curves)

    def _save_model(self, one: Input, path: Path) -> None:
        _find(one.signal(0), one.spectrum.x, one.where, self._options).model().save(path)
        if one.count > 1:
            self._job.tell(f"{path} holds the model of the first of {one.count} spectra.")


def _with_slots(table: pandas.DataFrame, count: int) -> pandas.DataFrame:
    """Label the bands of a model's fit, in which a peak's band is its index among its spectrum's rows."""
    return table.assign(band=np.arange(len(table)) % count)
