"""The work of ``spectrajax baseline``."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import click
import numpy as np
import pandas
from jax import Array

from spectrajax._cli import figures
from spectrajax._cli.figures import PANELS, Fitted
from spectrajax._cli.inputs import Input
from spectrajax._cli.job import Job
from spectrajax._cli.printing import describe_statuses
from spectrajax._results.baseline import Baseline
from spectrajax.baseline._methods import METHODS

_MOST_ROWS = 20_000_000
_OWN = ("lam", "p", "poly_order", "half_window", "max_iter", "tol")


def _settings(method: str, given: dict[str, Any]) -> dict[str, Any]:
    known, settings = inspect.signature(METHODS[method]).parameters, {}
    for name, value in given.items():
        keyword = "max_half_window" if (method, name) == ("snip", "half_window") else name
        if keyword not in known:
            raise click.UsageError(f"--{name.replace('_', '-')} is no option of {method}")
        settings[keyword] = value
    return settings


def _correct(method: Callable[..., Baseline], y: np.ndarray | Array) -> dict[str, np.ndarray | Array]:
    result = method(y)
    curve = np.asarray(result.baseline) if isinstance(y, np.ndarray) else result.baseline  # to keep y's precision
    return {"baseline": curve, "corrected": y - curve, "iterations": result.iterations, "status": result.status}


def run(files: tuple[str, ...], **options: object) -> int:
    """Returns the exit status."""
    settings = _settings(
        cast(str, options["method"]), {name: options[name] for name in _OWN if options[name] is not None}
    )
    job, drawn, counts = Job(options), list[Fitted](), []

    def method(one: Input) -> Callable[..., Baseline]:
        return functools.partial(METHODS[cast(str, options["method"])], x=one.spectrum.x, where=one.where, **settings)

    def work(one: Input) -> None:
        x, tables, status = one.spectrum.x[one.where], [], []
        if job.wants_table and one.count * len(x) > _MOST_ROWS:
            raise ValueError(f"a table would have more than {_MOST_ROWS:,} rows; write to a .zarr store")
        for start, arrays in job.chunks(one, functools.partial(_correct, method(one))):
            status.append(arrays["status"])
            if job.wants_table:
                columns = {
                    "spectrum": start + np.arange(len(status[-1])).repeat(len(x)),
                    "x": np.tile(x, len(status[-1])),
                }
                curve, corrected = (arrays[name][:, one.where].ravel() for name in ("baseline", "corrected"))
                columns |= {"y": curve + corrected, "baseline": curve, "corrected": corrected}
                tables.append(pandas.DataFrame(columns | {"status": status[-1].repeat(len(x))}))
        if tables:
            job.add_table(one, pandas.concat(tables))
        counted = f"{one.count} spectra" if one.count > 1 else "one spectrum"
        job.tell(
            "\n".join([f"{one.name}: {options['method']} on {counted}", *describe_statuses(np.concatenate(status))])
        )
        counts.append(one.count)
        for index in range(min(one.count, PANELS - len(drawn)) if job.figure else 0):
            drawn.append(Fitted(one, index, y := one.signal(index), method(one)(y)))

    job.each(files, work)
    if drawn and sum(counts) > PANELS:
        job.tell(f"{job.figure} shows the first {PANELS} of {sum(counts)} spectra.")
    job.finish(functools.partial(figures.panels, drawn, job.drawing) if drawn else None)
    return job.failed
