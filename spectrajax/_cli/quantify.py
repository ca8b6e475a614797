"""The work of ``spectrajax quantify``."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas

import spectrajax as sj
from spectrajax._cli import amounts, drift, figures, models, printing
from spectrajax._cli.amounts import Curve
from spectrajax._cli.figures import Fitted
from spectrajax._cli.inputs import Input
from spectrajax._cli.job import Job
from spectrajax._cli.outputs import check_outputs
from spectrajax._cli.report import Report
from spectrajax._cli.sheet import Row, Sheet, read_sheet
from spectrajax._cli.terminal import shown

_MOST_RUNS = 1000  # the most spectra for one row; more would be a map, not replicates
_COLUMNS = (
    *("file", "spectrum", "name", "amount", "amount_stderr", "amount_lower", "amount_upper", "unit", "flags"),
    *("nominal", "recovery", "signal", "signal_stderr", "position", "lod", "loq", "slope", "intercept", "r_squared"),
    *("degrees_of_freedom", "status"),
)
_RESERVED = (*_COLUMNS, "options", "spectrajax_version", "format_version")


class _Run(NamedTuple):
    row: Row
    one: Input
    index: int  # type: ignore[assignment]


def _runs(job: Job, path: Path, sheet: Sheet, model: "sj.Model") -> list[_Run]:
    """Each spectrum that the sheet names. A file is read once, however many rows it has."""
    inputs: dict[str, Input] = {}

    def of_row(row: Row, one: Input) -> list[_Run]:
        if row.spectrum is not None and row.spectrum >= one.count:
            raise ValueError(f"spectrum must be from 0 to {one.count - 1}, not {row.spectrum}")
        if row.spectrum is None and one.count > _MOST_RUNS:
            raise ValueError(f"it has {one.count} spectra, and a row takes at most {_MOST_RUNS}; pick by 'spectrum'")
        one = models.within(model, one)
        return [_Run(row, one, k) for k in (range(one.count) if row.spectrum is None else [row.spectrum])]

    runs: list[_Run] = []
    for row in sheet.rows:
        called = f"{path}: row {row.number}: {row.path}"
        if one := inputs.get(row.path) or job.read(row.path, called):
            inputs[row.path] = one
            runs += job.attempt(row.path, functools.partial(of_row, row, one), called) or []
    return runs


def _models(job: Job, runs: list[_Run], model: "sj.Model") -> dict[int, "sj.Model"]:
    """The model for each run that can be analysed, moved to where that run has its peaks, keyed by the run's number."""
    settings = {name: model._record[name] for name in ("loss", "multiplet", "despike")}

    def peaks(run: _Run) -> pandas.DataFrame:
        y, x = run.one.signal(run.index), run.one.spectrum.x
        return sj.analyze(y, x, where=run.one.where, polarity=models.polarity(model), **settings).table()

    found = {k: job.attempt(run.one.file, functools.partial(peaks, run)) for k, run in enumerate(runs)}
    tables = {k: table for k, table in found.items() if table is not None}
    nominal = np.array([[runs[k].row.amounts.get(name, np.nan) for name in model.names] for k in tables])
    span = max(float(np.ptp(run.one.spectrum.x)) for run in runs)
    return dict(zip(tables, drift.followed(model, list(tables.values()), nominal, span), strict=True))


def _fit(run: _Run, model: "sj.Model", report: Report | None) -> pandas.DataFrame:
    one, y = run.one, run.one.signal(run.index)
    result = sj.fit(y, one.spectrum.x, where=one.where, model=model)
    table = result.table()
    if report:
        report.add_fit(Fitted(one, run.index, y, result), table, int(result.status))
    others = {
        f"sheet_{title}" if title in (*_RESERVED, *table) else title: cell for title, cell in run.row.others.items()
    }
    nominal = [run.row.amounts.get(name, np.nan) for name in table["name"]]
    table = table.assign(file=shown(run.row.file), spectrum=run.index, nominal=nominal)
    return table.join(pandas.DataFrame(others, table.index))


def _with_internal_amounts(sheet: Sheet, name: str) -> Sheet:
    """Fill in the internal standard's amount.

    A single amount applies to all rows. If amounts differ, each row needs its own.
    """
    stated = {row.amounts.get(name, np.nan) for row in sheet.rows if row.amounts.get(name, np.nan) >= 0}
    if len(stated) == 1:
        return sheet._replace(rows=[row._replace(amounts=row.amounts | {name: min(stated)}) for row in sheet.rows])
    lacking = [row for row in sheet.rows if stated and not row.amounts[name] > 0]
    mistake = f"the internal standard {name!r} needs an amount above 0 in every row, since its amounts differ"
    return Sheet(
        [row for row in sheet.rows if row not in lacking],
        sheet.units,
        sheet.mistakes + [f"row {row.number}: {mistake}" for row in lacking],
    )


def _check_columns(job: Job, path: Path, sheet: Sheet, names: list[str]) -> None:
    """Report named peaks that have no column.

    That is an error if a column also matches no peak, since one of the two is probably misspelt.
    """
    lacking, spare = [name for name in names if name not in sheet.units], list(sheet.rows[0].others)
    for name in lacking:
        if spare:
            job.fail(f"{path}: the peak {name!r} has no column; these name no peak: {', '.join(map(repr, spare))}")
        else:
            job.tell(f"{path}: the peak {name!r} has no column, and so gets no amounts")


def run(path: Path, **options: Any) -> int:  # noqa: ANN401
    """Returns the exit status."""
    given = dict(options)
    if (model := models.loaded(options["model"])) is None:
        return 1
    options["transmittance"] |= models.has_negative_peaks(model)
    job, names, internal = Job(options), list(filter(None, model.names)), options["internal_standard"]
    if not names:
        job.fail(f'{options["model"]}: no peak has a name, such as name = "caffeine", for a column of the sheet')
        return 1
    if internal is not None and internal not in names:
        raise click.BadParameter(f"must be one of {', '.join(map(repr, names))}", param_hint="--internal-standard")
    if (sheet := job.attempt(path, functools.partial(read_sheet, path, names))) is None:
        return 1
    check_outputs((str(path),), given, (options["model"], *(row.path for row in sheet.rows)))
    sheet = sheet if internal is None else _with_internal_amounts(sheet, internal)
    for mistake in sheet.mistakes or ["it has no row under its header"] * (not sheet.rows):
        job.fail(f"{path}: {mistake}")
    if not (runs := _runs(job, path, sheet, model)):
        return 1
    _check_columns(job, path, sheet, [name for name in names if name != internal])

    report = Report(job) if job.report else None
    own = _models(job, runs, model) if options["drift"] else dict.fromkeys(range(len(runs)), model)
    tables = {k: job.attempt(runs[k].one.file, functools.partial(_fit, runs[k], own[k], report)) for k in own}
    if all(table is None for table in tables.values()):
        return 1
    peaks = pandas.concat(tables.values(), ignore_index=True)
    table, curves = _amounts(job, path, sheet, peaks[peaks["name"] != ""], options)
    others = list(peaks)[list(peaks).index("nominal") + 1 :]
    draw = functools.partial(figures.calibrations, curves) if curves else None
    job.finish(draw, table.reindex(columns=[*_COLUMNS, *others]))
    if report:
        for curve in curves:
            job.attempt(job.report, functools.partial(report.add_amounts, curve))
        job.attempt(job.report, functools.partial(report.write, path, options["model"], model=options["model"]))
    return job.failed


def _amounts(
    job: Job, path: Path, sheet: Sheet, peaks: pandas.DataFrame, options: dict[str, Any]
) -> tuple[pandas.DataFrame, list[Curve]]:
    """The rows of ``peaks`` with their amounts, and the curve of each peak that has one."""
    internal, field, parts, curves = options["internal_standard"], options["measure"], [], []
    weights = None if options["weights"] == "none" else options["weights"]
    divisor = None if internal is None else peaks[peaks["name"] == internal]
    for name, rows in peaks.groupby("name", sort=False):
        peak, curve = amounts.with_signal(rows, field, None if name == internal else divisor), None
        if name != internal and name in sheet.units:
            fit = functools.partial(amounts.curve_of, peak, weights, options["degree"])
            curve = job.attempt(path, fit, f"{path}: column {name!r}")
        peak = peak if name == internal else amounts.amounts(peak, curve, weights)
        parts.append(peak.assign(unit=sheet.units.get(str(name), "")))
        if curve is not None:
            signal = field if internal is None else f"{field} over that of {internal}"
            curves.append(Curve(str(name), sheet.units[str(name)], signal, weights, curve, parts[-1]))
            job.tell(printing.amounts(curves[-1]).text(str(name)))
    return pandas.concat(parts).sort_index(), curves
