"""The .xy export of SpecsLab: regions, each with its metadata in comments and a table for each curve."""

from typing import NamedTuple

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.numbers import plain_columns
from spectrajax.io._readers.source import Source, pick, picked, stacked


class _Curve(NamedTuple):
    facts: dict[str, str]
    rows: list[str]


def _regions(lines: dict[int, str]) -> list[list[_Curve]]:
    """Group the curves into signals, one for each quantity of a region.

    External channels and the results of operations are separate signals.
    """
    general: dict[str, str] = {}
    facts, region, fresh, signals = general, 0, True, dict[tuple, list[_Curve]]()
    for line in filter(None, map(str.strip, lines.values())):
        if line.startswith("#"):
            name, _, text = (part.strip() for part in line[1:].partition(":"))
            if name == "Region":
                facts, region = dict(general), region + 1
            if name == "Cycle":
                facts.pop("Operation", None)
            if text:
                (general if name == "Group" else facts)[name] = text
            fresh = fresh or name in ("Region", "Cycle", "Operation", "ColumnLabels")
            continue
        if fresh:
            curve, fresh = _Curve(dict(facts), []), False
            signals.setdefault((region, facts.get("ColumnLabels"), facts.get("Operation")), []).append(curve)
        curve.rows.append(line.replace(",", "."))
    return list(signals.values())


def _spectrum(curve: _Curve) -> Spectrum:
    facts, rows = curve
    stated = facts.get("Values/Curve", "")
    if stated.isdecimal() and len(rows) < int(stated):
        raise ValueError(f"region {facts.get('Region')} has {len(rows)} of {stated} rows, so it is truncated")
    if len(columns := plain_columns(rows)) < 2:
        raise ValueError(f"region {facts.get('Region')} has one column, so it lacks its energies or its counts")
    x, y = columns[:2]
    x_name, y_unit = [*facts.get("ColumnLabels", "").split(), "", ""][:2]
    return Spectrum(x, y, "eV" if x_name == "energy" else "", y_unit, {}, facts)


def _name(facts: dict[str, str], taken: set[str]) -> str:
    name = facts.get("Region", "")
    return f"{name}, {facts.get('Operation') or facts.get('ColumnLabels')}" if name in taken else name


def read_specs(source: Source) -> Spectrum:
    signals = _regions(split_lines(decode(source.content())))
    if not signals:
        raise ValueError("the SPECS export holds no table of numbers")
    names, seen = [], set[str]()
    for curves in signals:
        names.append(_name(curves[0].facts, seen))
        seen.add(names[-1])
    index = pick(names, source.signal)
    spectra = [_spectrum(curve) for curve in signals[index]]
    cycles = np.array([f"Cycle: {one.metadata.get('Cycle', '')}" for one in spectra])
    if (batch := stacked(spectra, {"name": cycles})) is None:
        raise ValueError(f"the curves of region {names[index]} have different axes; export them apart")
    batch.metadata.update(picked(names, index))
    return batch
