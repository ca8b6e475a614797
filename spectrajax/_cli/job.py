"""What all commands do: read the files, stream their spectra through a function, and write the outputs."""

import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas

from spectrajax import io
from spectrajax._cli import cache, figures
from spectrajax._cli.figures import PANELS
from spectrajax._cli.inputs import Input, converted, load
from spectrajax._cli.outputs import DATASETS
from spectrajax._cli.terminal import is_watched, say, shown
from spectrajax._results.fields import Fields, fields
from spectrajax.batch._map import stream
from spectrajax.io._datasets import flat_coords

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_OUTPUTS = ("output", "plot", "report", "curves")
_READING = ("signal", "format", "decimal", "layout", "sheet", "span", "laser")


class Job:
    """One run of a command.

    It removes the shared options from ``options``. ``failed`` is the exit status, and ``problems`` holds the reasons.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self.drawing = figures.drawing(options)
        self.output, self.figure, self.report, self.curves = (options.pop(name, None) for name in _OUTPUTS)
        self._scheduler, _ = options.pop("scheduler", None), options.pop("force", None)
        self.noted = {
            "range" if name == "span" else name: value for name, value in options.items() if value is not None
        }
        self.noted |= {} if self.drawing.over is None else {"over": self.drawing.over}
        self._reading = {name: options.pop(name) for name in _READING}
        absorbance, as_stored = options.pop("absorbance"), options.pop("transmittance")
        self._reading["absorbance"] = absorbance or (False if as_stored else None)
        self._suffix = self.output.suffix.lower() if self.output else ""
        self._tables: list[pandas.DataFrame] = []
        self._unread = False
        self.inputs: list[Input] = []
        self.problems: list[str] = []
        cache.start()

    @property
    def failed(self) -> int:
        return int(bool(self.problems))

    @property
    def wants_table(self) -> bool:
        return self.output is not None and self._suffix not in DATASETS

    def read(self, file: str, called: str | None = None) -> Input | None:
        """Read a file. On failure, report it under the name ``called`` and return None."""
        one = self.attempt(file, functools.partial(load, file, **self._reading), called)
        if one is not None:
            self.inputs.append(one)
            for note in one.notes:
                self.tell(f"{file}: {note}")
        return one

    def fail(self, problem: str) -> None:
        self.problems.append(" ".join(shown(problem).splitlines()))
        say(self.problems[-1], err=True)

    def attempt(self, name: str | Path, action: Callable[[], Any], called: str | None = None) -> Any:  # noqa: ANN401
        """Return the action's result. On failure, report it and return None."""
        try:
            return action()
        except Exception as error:  # whatever happens to one file, the others' results are kept
            if isinstance(error, OSError) and self.output and error.filename == os.fspath(self.output):
                called = self.output  # a dataset is written while its input is worked on
            self.fail(f"{called or name}: {_cause(name, error)}")
            return None

    def each(self, files: tuple[str, ...], work: Callable[[Input], object]) -> None:
        """Run ``work`` on each file in turn. Stop if standard output has closed and there is no other output."""
        for file in files:
            if self._unread and not (self.output or self.figure or self.report or self.curves):
                return
            if one := self.read(file):
                self.attempt(file, functools.partial(work, one))

    def tell(self, text: str) -> None:
        """Print results. A closed pipe, as ``head`` leaves, is not a failure, but a full disk is."""
        if error := say(text):
            self._unread = True
            if not isinstance(error, BrokenPipeError):
                self.fail(f"standard output: {error.strerror}")

    def chunks(
        self, one: Input, function: Callable[[Any], Any], named: Callable[[Any], Fields] = fields
    ) -> Iterator[tuple[int, Fields]]:
        """``named(function(y))``, a chunk at a time. The arrays go to the output if that is a dataset."""
        full_light, kept = one.full_light, []
        for start, arrays in stream(
            lambda y: function(converted(y, full_light)),
            one.spectrum,
            progress=one.count > PANELS and is_watched(),
            chunk=256 if self._scheduler else None,
            jit=jax.device_count() > 1 and one.count > PANELS,
            out=self.output if self._suffix == ".zarr" else None,
            scheduler=self._scheduler,
            options=self.noted,
            named=named,
        ):
            kept += [arrays] * (self._suffix == ".nc")
            yield start, arrays
        if kept:
            leading = one.spectrum.y.shape[:-1]
            whole = {
                k: np.concatenate([part[k] for part in kept]).reshape(leading + v.shape[1:]) for k, v in kept[0].items()
            }
            io.write_dataset(io.to_dataset(whole, one.spectrum, options=self.noted), self.output)

    def add_table(self, one: Input, table: pandas.DataFrame) -> None:
        coords = {
            f"coord_{name}" if name in (*table, "file") else name: values[table["spectrum"]]
            for name, values in flat_coords(one.spectrum).items()
        }
        table = table.assign(**coords, x_unit=one.spectrum.x_unit, y_unit=one.spectrum.y_unit)
        table.insert(0, "file", one.name)
        self._tables.append(table)

    def finish(self, draw: "Callable[[], Figure | SubFigure] | None", table: pandas.DataFrame | None = None) -> None:
        """Write ``table``, or else the tables that were added, and the figure that ``draw`` returns."""
        if self.wants_table and (tables := self._tables if table is None else [table]):
            self.attempt(self.output, lambda: io.write_table(pandas.concat(tables), self.output, options=self.noted))
        if self.figure and draw:
            self.attempt(self.figure, lambda: figures.save(draw, self.figure, self.drawing))


def _cause(name: str | Path, error: Exception) -> str:
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):  # the latter is XLA's
        return "there is not enough memory for it"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    cause = str(error).removeprefix(f"{name}: ").removeprefix(f"{name} ")
    return cause if isinstance(error, OSError | ValueError | ImportError) else f"{type(error).__name__}: {cause}"
