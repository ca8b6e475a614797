"""VAMAS, or ISO 14976: one item per line, in an order that depends on the experiment's mode and the technique."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.numbers import header_number, plain_numbers
from spectrajax.io._readers.source import Source, pick, picked, stacked

_MODES = ("NORM", "MAP", "MAPDP", "SDP", "SDPSV")  # the others hold images
_MAPS, _PROFILES = ("MAP", "MAPDP"), ("MAPDP", "SDP", "SDPSV")
_IONS = ("FABMS", "FABMS energy spec", "ISS", "SIMS", "SIMS energy spec", "SNMS", "SNMS energy spec")
_UNKNOWN = 1e37
_UNITS = {"d": "", "n": "", "c/s": "counts/s"}  # dimensionless, and not defined


class _Items:
    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = itertools.dropwhile(lambda line: not line, map(str.strip, lines))

    def take(self, count: int) -> list[str]:
        if len(items := list(itertools.islice(self._lines, count))) < count:
            raise ValueError("the VAMAS file ends early, so it is truncated or corrupt")
        return items

    def named(self, *names: str) -> dict[str, str]:
        """Read one item for each name. An item whose name is empty is skipped."""
        return {name: item for name, item in zip(names, self.take(len(names)), strict=True) if name and item}

    def count(self, what: str) -> int:
        if not ((item := self.take(1)[0]).isdecimal() and len(item) < 10):
            raise ValueError(f"the VAMAS file has {item[:40]!r} for its number of {what}, so it is corrupt")
        return int(item)

    def listed(self, what: str, each: int = 1) -> list[str]:
        return self.take(each * self.count(what))


class _Experiment(NamedTuple):
    mode: str
    regular: bool
    variables: list[str]
    later_items: int  # the number of items in each block that a later version of the format defines
    facts: dict[str, str]


def _experiment(items: _Items) -> _Experiment:
    facts = items.named("", "institution", "instrument", "operator", "experiment")
    items.listed("comment lines")
    mode, scan = items.take(2)
    if mode not in _MODES or scan not in ("REGULAR", "IRREGULAR"):
        raise ValueError(
            f"the VAMAS file has the modes {mode[:20]!r} and {scan[:20]!r}, which are not those of spectra"
        )
    items.take((mode != "SDPSV") + 3 * (mode in _MAPS))
    variables = items.listed("experimental variables", 2)
    facts |= {
        f"{name} unit": _UNITS.get(unit, unit) for name, unit in zip(variables[::2], variables[1::2], strict=True)
    }
    if items.take(1) != ["0"]:
        raise ValueError("the VAMAS file leaves items out of its later blocks, which ISO 14976 does not allow")
    items.listed("manually entered items")
    here, in_blocks = items.count("future entries"), items.count("future entries of a block")
    items.take(here)
    return _Experiment(mode, scan == "REGULAR", variables[::2], in_blocks, facts)


def _conditions(items: _Items, experiment: _Experiment) -> dict[str, str]:
    """A block's items before its axis."""
    facts = items.named("block", "sample")
    facts["date"] = "{}-{:0>2}-{:0>2} {:0>2}:{:0>2}:{:0>2}".format(*items.take(7))
    facts["comment"] = "\n".join(items.listed("comment lines"))
    facts["technique"] = technique = items.take(1)[0]
    facts |= items.named(*["X", "Y"] * (experiment.mode in _MAPS), *experiment.variables, "source")
    items.take(3 * (experiment.mode in _PROFILES or technique in _IONS))
    facts |= items.named("source energy (eV)", "source strength")
    items.take(4 + 2 * (experiment.mode in _MAPS))
    facts |= items.named("analyser mode", "pass energy", *[""] * (1 + (technique == "AES diff")), "work function")
    items.take(5)
    return facts | items.named("species", "transition", "")


def _block(items: _Items, experiment: _Experiment) -> dict[str, Spectrum]:
    """Read a block as a spectrum for each recorded variable, keyed by the variable's name."""
    facts = _conditions(items, experiment)
    abscissa = items.take(4 * experiment.regular)
    variables = items.listed("corresponding variables", 2)
    facts |= items.named("signal mode", "collection time (s)", "scans", "")
    items.take(3 + 7 * (experiment.mode in _PROFILES and facts["technique"] not in _IONS))
    items.listed("additional parameters", 3)
    items.take(experiment.later_items)
    count, width = items.count("values"), len(variables) // 2
    if width < 2 - experiment.regular or count % width:
        raise ValueError(f"block {facts.get('block')} has {count} values of {width} variables, so it is corrupt")
    values = plain_numbers(items.take(2 * width + count)[2 * width :])  # skip each variable's minimum and maximum
    table = np.where(values == _UNKNOWN, np.nan, values).reshape(-1, width).T
    columns = list(zip(variables[::2], variables[1::2], table, strict=True))
    if experiment.regular:
        start, step = (header_number(item, "the abscissa's start or step") for item in abscissa[2:])
        columns.insert(0, (abscissa[0], abscissa[1], start + step * np.arange(count // width)))
    facts["axis"], x_unit, x = columns.pop(0)
    metadata = experiment.facts | {name: text for name, text in facts.items() if text.upper() not in ("", "1E+37")}
    labels = [name for name, *_ in columns]
    counted = _UNITS | ({"d": "counts"} if facts.get("signal mode") == "pulse counting" else {})
    return {
        f"{name} {k + 1}" if labels.index(name) < k else name: Spectrum(
            x, y, _UNITS.get(x_unit, x_unit), (_UNITS if k else counted).get(unit, unit), {}, metadata
        )
        for k, (name, unit, y) in enumerate(columns)
    }


def _series(spectra: list[Spectrum], names: list[str]) -> Spectrum:
    coords = {
        name: np.array([header_number(one.metadata.get(name, "0"), name) for one in spectra])
        for name in names
        if name in spectra[0].metadata
    }
    batch = stacked(spectra, coords)
    assert batch is not None, "the blocks of a signal share their axis and unit"
    return batch


def read_vamas(source: Source) -> Spectrum:
    """Read a VAMAS file.

    Each block is a signal, except in a map or a depth profile, where all blocks of one region form one signal.
    """
    items = _Items(split_lines(decode(source.content())).values())
    experiment = _experiment(items)
    regions: dict[object, list[dict[str, Spectrum]]] = {}
    for k in range(items.count("blocks")):
        block = _block(items, experiment)
        one = next(iter(block.values()))
        variables = [(name, spectrum.y_unit) for name, spectrum in block.items()]
        region = (one.metadata.get("species"), one.metadata.get("transition"), one.x.tobytes(), *variables)
        regions.setdefault(k if experiment.mode == "NORM" else region, []).append(block)
    if items.take(1)[0].lower() != "end of experiment" or not regions:
        raise ValueError("the VAMAS file does not end after its blocks, or has none, so it is truncated or corrupt")
    first, others = [], []
    for k, blocks in enumerate(regions.values(), 1):
        main, *rest = blocks[0]
        first.append((blocks[0][main].metadata.get("block", ""), [block[main] for block in blocks]))
        others += [(f"{name} of block {k}", [block[name] for block in blocks]) for name in rest]
    names = [name for name, _ in first + others]
    index = pick(names, source.signal)
    found = _series((first + others)[index][1], ["X", "Y", *experiment.variables])
    return dataclasses.replace(found, metadata=found.metadata | picked(names, index))
