"""A command's results as one page, which holds its own figures and needs no network."""

import base64
import datetime
import hashlib
import importlib.metadata
import json
import shlex
from collections.abc import Iterator
from importlib import resources
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click
import numpy as np
import pandas
from click.core import ParameterSource

import spectrajax as sj
from spectrajax._cli import figures, printing
from spectrajax._cli.figures import Fitted
from spectrajax._cli.inputs import Input
from spectrajax._cli.job import Job
from spectrajax._cli.printing import Table
from spectrajax._cli.terminal import shown
from spectrajax._core.replace import write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

    from spectrajax._cli.amounts import Curve

_DPI = 130  # 1,300 pixels across a page, which prints at about 180 to the inch


class _Section(NamedTuple):
    title: str
    table: Table
    pictures: list[str]  # PNG, in Base64


def _encoded(figure: "Figure | SubFigure") -> str:
    """Encode a figure as a PNG of 256 colours, which is plenty for line art and a third of the size."""
    from PIL import Image

    picture = Image.open(BytesIO(figures.picture(figure, ".png", _DPI))).convert("RGB")
    picture.quantize(dither=Image.Dither.NONE, method=Image.Quantize.MAXCOVERAGE).save(content := BytesIO(), "png")
    return base64.b64encode(content.getvalue()).decode()


def _checksum(path: Path) -> str:
    """The SHA-256 of a file. For a store, it covers the names and checksums of the files in it."""
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        lines = "".join(f"{_checksum(file)}  {shown(file.relative_to(path).as_posix())}\n" for file in files)
        return hashlib.sha256(lines.encode()).hexdigest()
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _words(context: click.Context) -> Iterator[str]:
    """Reconstruct the command line from the values that it set."""
    yield from ("spectrajax", str(context.command.name))
    for parameter in sorted(context.command.params, key=lambda one: isinstance(one, click.Option)):
        if context.get_parameter_source(str(parameter.name)) is not ParameterSource.COMMANDLINE:
            continue
        given = context.params[str(parameter.name)]
        for value in given if parameter.multiple else [given]:
            if isinstance(parameter, click.Option):
                yield (parameter.secondary_opts if value is False else parameter.opts)[0]
            if not isinstance(value, bool):
                parts = value if parameter.nargs != 1 else [value]
                none = "auto" if parameter.name == "lam" else "none"
                yield from (none if part is None else shown(str(part)) for part in parts)


class Report:
    """An HTML report. Each figure is drawn when its section is added, so that results need not be kept."""

    def __init__(self, job: Job) -> None:
        self._job, self._drawing = job, job.drawing
        self._amounts: list[_Section] = []
        self._fits: list[_Section] = []

    def add_fit(self, fitted: Fitted, peaks: pandas.DataFrame, status: int) -> None:
        pictures = list(map(_encoded, figures.zoomed(fitted, peaks, self._drawing)))
        self._add(
            fitted.one, fitted.one.title(fitted.index), printing.peaks(fitted.one.spectrum, peaks, status), pictures
        )

    def add_map(self, one: Input, table: pandas.DataFrame, status: np.ndarray) -> None:
        picture = _encoded(figures.bands(one, table, self._drawing))
        self._add(one, one.name, printing.bands(one.spectrum, table, status), [picture])

    def _add(self, one: Input, title: str, table: Table, pictures: list[str]) -> None:
        notes = [f"{note[0].upper()}{note[1:]}." for note in one.notes]
        self._fits.append(_Section(title, table._replace(remarks=table.remarks + notes), pictures))

    def add_amounts(self, curve: "Curve") -> None:
        self._amounts.append(_Section(curve.name, printing.amounts(curve), [_encoded(figures.calibrations([curve]))]))

    def write(self, *sources: str | Path | None, model: str | None = None) -> None:
        """Write the page.

        ``sources`` are the files read besides the signals. The text of the file ``model`` is shown.
        """
        import jinja2

        files = dict.fromkeys([*map(str, filter(None, sources)), *(one.file for one in self._job.inputs)])
        content = Path(model).read_bytes() if model else b""
        template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True).from_string(
            resources.files(__package__).joinpath("report.html").read_text("utf-8")
        )
        page = template.render(
            amounts=self._amounts,
            fits=self._fits,
            problems=self._job.problems,
            command=shlex.join(_words(click.get_current_context())),
            options={name.replace("_", "-"): shown(str(value)) for name, value in self._job.noted.items()},
            model=content.decode(json.detect_encoding(content), "replace"),
            checksums={shown(file): _checksum(Path(file)) for file in files},
            version=sj.__version__,
            jax=importlib.metadata.version("jax"),
            made=datetime.datetime.now().astimezone().isoformat(" ", "minutes"),
        )
        write_whole(self._job.report, page.encode())
