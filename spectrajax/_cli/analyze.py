"""The work of ``spectrajax analyze``."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import click
import jax.numpy as jnp
import numpy as np
import pandas

from spectrajax import maps, plot
from spectrajax._cli.job import PANELS, Input, Job
from spectrajax._cli.printing import describe, describe_map
from spectrajax._core.arguments import is_traced
from spectrajax._inference.analyze import analyze
from spectrajax._results.analysis import Analysis
from spectrajax._results.fields import peak_table

_OVER_SAMPLES = ("baseline", "fitted", "noise", "spikes", "saturated")


def _analyze(x: np.ndarray, where: np.ndarray, length: int, options: dict[str, Any], y: Any) -> Analysis:
    n, extra = len(x), length - len(x)
    if extra:
        x = np.append(x, x.max() + np.ptp(x) / (n - 1) * np.arange(1, extra + 1))
        y, where = (
            (jnp if is_traced(y) else np).pad(y, [(0, 0)] * (y.ndim - 1) + [(0, extra)]),
            np.pad(where, (0, extra)),
        )
    result = analyze(y, x, where=where, **options)
    return dataclasses.replace(result, **{name: getattr(result, name)[..., :n] for name in _OVER_SAMPLES if extra})


def run(files: tuple[str, ...], field: str, **options: Any) -> int:
    """Returns the exit status."""
    job, done, labelled = Job(files, options), [], []
    options["fwhm_range"] = options["fwhm_range"] or (None, None)

    def function(one: Input) -> Callable[[Any], Analysis]:
        return functools.partial(_analyze, one.spectrum.x, one.where, job.shared_length(one), options)

    def work(one: Input) -> None:
        parts = [(peak_table(arrays, start), arrays["status"]) for start, arrays in job.chunks(one, function(one))]
        table, status = pandas.concat([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        if one.count > PANELS:
            table = maps.label_bands(table)
            labelled.append((one, table))
        click.echo((describe_map if one.count > PANELS else describe)(one.name, one.spectrum, table, status))
        job.add_table(one, table)
        done.append(one)

    def draw_one(one: Input, y: np.ndarray, **labels: Any) -> None:
        plot.analysis(function(one)(y), y, one.spectrum.x, **labels)

    def draw() -> Any:
        if not labelled:
            return job.panels(done, draw_one)
        one, table = labelled[0]
        if len(done) > 1:
            click.echo(f"{job.figure} shows the bands of {one.name} alone.")
        return plot.bands(table, one.spectrum, field=field, title=click.format_filename(one.file, shorten=True))

    for one in job.inputs:
        job.attempt(one.file, functools.partial(work, one))
    return job.finish(draw if done else None)
