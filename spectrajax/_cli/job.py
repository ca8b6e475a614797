"""What all commands do: read the files, stream their spectra through a function, and write the outputs."""

import dataclasses
import errno
import math
import sys
from collections.abc import Callable, Iterator
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, Unpack, cast

import click
import jax
import numpy as np
import pandas

from spectrajax import convert, io
from spectrajax._cli import cache
from spectrajax._cli.options import DATASETS, Reading
from spectrajax._core.replace import write_whole
from spectrajax._core.spectrum import Spectrum
from spectrajax._results.fields import Fields, fields
from spectrajax._runtime.compiling import KEEPER
from spectrajax.batch._map import stream
from spectrajax.batch._rows import rows
from spectrajax.io._datasets import flat_coords

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANELS = 12  # spectra that are printed and drawn one by one

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_READING = ("signal", "format", "decimal", "layout", "sheet")


class Labels(TypedDict, total=False):
    """The keywords of a function of ``plot`` that ``Job.panels`` fills in."""

    where: np.ndarray
    title: str
    x_label: str
    y_label: str
    ax: "Axes"


class Input(NamedTuple):
    file: str
    spectrum: Spectrum  # with its axis and units converted, but y as the file has it
    where: np.ndarray
    full_light: float | None  # the transmittance of no absorbance, if y is to be converted

    @property
    def name(self) -> str:
        return click.format_filename(self.file)

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.spectrum.y.shape[:-1])

    def first(self, count: int) -> np.ndarray:
        return cast(np.ndarray, converted(rows(self.spectrum.y, 0, min(count, self.count)), self.full_light))


def converted(y: np.ndarray | jax.Array, full_light: float | None) -> np.ndarray | jax.Array:
    return y if full_light is None else convert.absorbance(y / full_light)


class Job:
    """Takes the shared options out of ``options``. ``failed`` is the exit status."""

    def __init__(self, files: tuple[str, ...], options: dict[str, Any]) -> None:
        self.output, self.figure, self._scheduler = (options.pop(name) for name in ("output", "plot", "scheduler"))
        self._noted = {
            "range" if name == "span" else name: value for name, value in options.items() if value is not None
        }
        self._suffix = self.output.suffix.lower() if self.output else ""
        self._tables: list[pandas.DataFrame] = []
        self.inputs: list[Input] = []
        self.failed = 0
        if home := cache.folder():
            jax.config.update("jax_enable_compilation_cache", False)  # or each program would be kept twice
            KEEPER.set(cache.keeper(home))
        reading = {name: options.pop(name) for name in (*_READING, "span", "absorbance", "laser")}
        for file in files:
            self.attempt(file, lambda file=file: self.inputs.append(_load(file, **reading)))  # type: ignore[misc]

    @property
    def wants_table(self) -> bool:
        return self.output is not None and self._suffix not in DATASETS

    def attempt(self, name: str | Path, action: Callable[[], Any]) -> Any:  # noqa: ANN401
        """The action's result, or None once its failure is reported."""
        try:
            return action()
        except (OSError, ValueError, ImportError) as error:
            cause = str(error).removeprefix(f"{name}: ").removeprefix(f"{name} ")
            if isinstance(error, OSError) and error.strerror:
                cause, name = error.strerror, error.filename if isinstance(error, FileExistsError) else name
                if error.errno in _NO_ROOM and self._suffix in DATASETS and name != self.figure:
                    name = self.output  # a dataset is written while its input is worked on
            click.echo(" ".join(f"{click.format_filename(name)}: {cause}".splitlines()), err=True)
            self.failed = 1
            return None

    def chunks(self, one: Input, function: Callable[[Any], Any]) -> Iterator[tuple[int, Fields]]:
        """Named arrays from ``function(y)``, a chunk at a time. They go to the output if that is a dataset."""
        full_light, kept = one.full_light, []
        for start, result in stream(
            lambda y: function(converted(y, full_light)),
            one.spectrum,
            progress=one.count > PANELS and sys.stderr.isatty(),
            chunk=256 if self._scheduler else None,
            jit=jax.device_count() > 1 and one.count > PANELS,
            out=self.output if self._suffix == ".zarr" else None,
            scheduler=self._scheduler,
            options=self._noted,
        ):
            arrays = fields(result)
            kept += [arrays] * (self._suffix == ".nc")
            yield start, arrays
        if kept:
            leading = one.spectrum.y.shape[:-1]
            whole = {
                k: np.concatenate([part[k] for part in kept]).reshape(leading + v.shape[1:]) for k, v in kept[0].items()
            }
            io.write_dataset(io.to_dataset(whole, one.spectrum, options=self._noted), self.output)

    def add_table(self, one: Input, table: pandas.DataFrame) -> None:
        coords = {
            f"coord_{name}" if name in (*table, "file") else name: values[table["spectrum"]]
            for name, values in flat_coords(one.spectrum).items()
        }
        table = table.assign(**coords, x_unit=one.spectrum.x_unit, y_unit=one.spectrum.y_unit)
        table.insert(0, "file", one.file)
        self._tables.append(table)

    def finish(self, draw: Callable[[], Any] | None) -> int:
        """``draw`` gives the figure."""

        def save_figure() -> None:
            assert draw is not None
            import matplotlib

            matplotlib.use("agg")
            draw().savefig(picture := BytesIO(), format=self.figure.suffix[1:].lower(), dpi=120)
            write_whole(self.figure, picture.getvalue())

        if self.wants_table and self._tables:
            self.attempt(
                self.output, lambda: io.write_table(pandas.concat(self._tables), self.output, options=self._noted)
            )
        if self.figure and draw:
            self.attempt(self.figure, save_figure)
        return self.failed

    def panels(self, done: list[Input], draw: Callable[..., object]) -> "Figure":
        """A figure of the first spectra. ``draw(input, y, **labels)`` draws one."""
        from matplotlib.figure import Figure

        spectra = [(one, index, y) for one in done[:PANELS] for index, y in enumerate(one.first(PANELS))][:PANELS]
        if (count := sum(one.count for one in done)) > PANELS:
            click.echo(f"{self.figure} shows the first {PANELS} of {count} spectra.")
        figure = Figure(figsize=(13, 6 * len(spectra)), layout="tight")
        for ax, (one, index, y) in zip(figure.subplots(len(spectra), squeeze=False).flat, spectra, strict=True):
            title = click.format_filename(one.file, shorten=True) + f", spectrum {index}" * (one.count > 1)
            draw(one, y, where=one.where, title=title, x_label=one.spectrum.x_unit, y_label=one.spectrum.y_unit, ax=ax)
        return figure


def _load(
    file: str, span: tuple[float, float] | None, absorbance: bool, laser: float | None, **reading: Unpack[Reading]
) -> Input:
    spectrum, full_light = io.read(file, lazy=True, **reading), None
    if "signals" in spectrum.metadata and reading["signal"] is None:
        click.echo(f"{click.format_filename(file)}: reading {spectrum.metadata['signal']}; --signal picks another")
    if spectrum.metadata.get("kind") == "peak list":
        click.echo(f"{click.format_filename(file)}: it lists peaks, and has no sampled signal in which to find them")
    if laser:
        if spectrum.x_unit.lower() not in ("", "nm", "nanometers"):
            raise ValueError(f"--laser needs x in nm, but it is in {spectrum.x_unit}")
        spectrum = dataclasses.replace(
            spectrum, x=cast(np.ndarray, convert.raman_shift(spectrum.x, laser)), x_unit="1/cm"
        )
    if absorbance:
        if "absorbance" in spectrum.y_unit.lower():
            raise ValueError("--absorbance needs transmittance, but y is absorbance already")
        full_light = 100.0 if np.any(rows(spectrum.y, 0, 1) > 2) else 1.0
        spectrum = dataclasses.replace(spectrum, y_unit="absorbance", y_error=None)
    x, (low, high) = spectrum.x, span or (-math.inf, math.inf)
    where = (x >= low) & (x <= high)
    if span and where.sum() < 5:
        raise ValueError(
            f"--range {low:g} {high:g} holds {where.sum()} samples; x runs from {x.min():g} to {x.max():g}"
        )
    return Input(file, spectrum, where, full_light)
