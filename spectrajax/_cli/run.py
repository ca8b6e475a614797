"""The work of ``spectrajax analyze``."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax
import numpy as np
import pandas

from spectrajax import plot
from spectrajax._cli import cache
from spectrajax._cli.printing import describe
from spectrajax._core.compiling import KEEPER
from spectrajax._inference.analyze import analyze
from spectrajax._results.analysis import Analysis
from spectrajax._results.spectrum import Spectrum
from spectrajax.io import read, write_table
from spectrajax.io._replace import replacing

_PANELS = 12


class _Done(NamedTuple):
    file: str
    spectrum: Spectrum
    where: np.ndarray
    result: Analysis


def _one(file: str, span: tuple[float, float] | None, signal: str | None, decimal: str | None, **options: Any) -> _Done:
    index = signal is not None and signal.removeprefix("-").isdecimal()
    spectrum = read(file, signal=int(signal) if signal and index else signal, decimal=decimal)
    x, (low, high) = spectrum.x, span or (-math.inf, math.inf)
    where = (x >= low) & (x <= high)
    if span and where.sum() < 5:
        raise ValueError(
            f"--range {low:g} {high:g} holds {where.sum()} samples; x runs from {x.min():g} to {x.max():g}"
        )
    options["fwhm_range"] = options["fwhm_range"] or (None, None)
    return _Done(file, spectrum, where, analyze(spectrum.y, x, where=where, **options))


def _complain(name: str | Path, error: Exception) -> int:
    cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error).removeprefix(f"{name}: ")
    click.echo(" ".join(f"{click.format_filename(name)}: {cause}".splitlines()), err=True)
    return 1


def _draw(done: list[_Done], path: Path) -> None:
    from matplotlib.figure import Figure

    spectra = [(one, index) for one in done for index in range(one.result.status.size)]
    if len(spectra) > _PANELS:
        click.echo(f"{path} shows the first {_PANELS} of {len(spectra)} spectra.")
    figure = Figure(figsize=(13, 6 * len(spectra[:_PANELS])), layout="tight")
    for ax, (one, index) in zip(figure.subplots(len(spectra[:_PANELS]), squeeze=False).flat, spectra, strict=False):
        spectrum, name = one.spectrum, click.format_filename(one.file, shorten=True)
        plot.analysis(
            one.result,
            spectrum.y,
            spectrum.x,
            index=index,
            where=one.where,
            title=name if spectrum.y.ndim == 1 else f"{name}, spectrum {index}",
            x_label=spectrum.x_unit,
            y_label=spectrum.y_unit,
            ax=ax,
        )
    with replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=120)


def _write(done: list[_Done], path: Path) -> None:
    table = pandas.concat([one.result.table().assign(file=one.file) for one in done])
    write_table(table[["file", *table.columns.drop("file")]], path)


def run(files: tuple[str, ...], table: Path | None, figure: Path | None, **options: Any) -> int:
    """Returns the exit status."""
    if home := cache.folder():
        jax.config.update("jax_enable_compilation_cache", False)  # or each program would be kept twice
        KEEPER.set(cache.keeper(home))
    done, failed = [], 0
    for file in files:
        try:
            done.append(_one(file, **options))
        except (OSError, ValueError) as error:
            failed = _complain(file, error)
        else:
            click.echo(describe(click.format_filename(file), done[-1].spectrum, done[-1].result))
    for path, save in ((table, _write), (figure, _draw)):
        try:
            if path and done:
                save(done, path)
        except OSError as error:
            failed = _complain(str(path), error)
    return failed
