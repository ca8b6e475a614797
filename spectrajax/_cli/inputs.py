"""A file as the commands take it: read, converted, and limited to a range."""

import dataclasses
import math
import re
import warnings
from pathlib import Path
from typing import NamedTuple, Unpack, cast

import jax
import numpy as np

import spectrajax as sj
from spectrajax._cli.options import Reading
from spectrajax._cli.terminal import shown
from spectrajax._core.signal import LEAST_SAMPLES, MOST_SAMPLES, check_length
from spectrajax._core.spectrum import Spectrum
from spectrajax.batch._rows import rows

_TRANSMITTANCE = re.compile(r"^(?!.*absorbance).*(transmi(ttance|ssion)|%\s*t\b|\bt\W*%)")
_MOST_AS_SHARE = 2.0  # a transmittance above this is in percent
_BLOCKS, _BLOCK = 64, 32  # the approximate number of blocks that a mean reads, and the spectra in each


class Input(NamedTuple):
    file: str
    spectrum: Spectrum  # with its axis and units converted, but y as the file has it
    where: np.ndarray
    full_light: float | None  # the transmittance at zero absorbance (1 or 100), if y is to be converted
    notes: tuple[str, ...]  # messages for the user about how the file was read

    @property
    def name(self) -> str:
        return shown(self.file)

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.spectrum.y.shape[:-1])

    def title(self, index: int) -> str:
        return self.name + f", spectrum {index}" * (self.count > 1)

    def signal(self, index: int) -> np.ndarray:
        """One spectrum, converted."""
        return cast(np.ndarray, converted(rows(self.spectrum.y, index, index + 1), self.full_light))[0]

    def mean(self) -> np.ndarray:
        """The mean spectrum, converted. For a large file, only evenly spaced blocks of spectra are averaged."""
        starts = range(0, self.count, max(self.count // _BLOCKS, _BLOCK))
        y = np.concatenate([rows(self.spectrum.y, start, min(start + _BLOCK, self.count)) for start in starts])
        return np.ma.masked_invalid(np.asarray(converted(y, self.full_light), float)).mean(0).filled(np.nan)


def _quantity(spectrum: Spectrum) -> str:
    """What the file says that y is: its unit, and the name of its column."""
    names = [value for key, value in spectrum.metadata.items() if key.lower() == "ylabel"]
    return " ".join([*names, spectrum.y_unit]).lower()


def _renamed(spectrum: Spectrum, label: str, name: str) -> dict[str, str]:
    """The metadata, with another name for an axis."""
    return {key: value for key, value in spectrum.metadata.items() if key.lower() != label} | {label: name}


def converted(y: np.ndarray | jax.Array, full_light: float | None) -> np.ndarray | jax.Array:
    return y if full_light is None else sj.convert.absorbance(y / full_light)


def load(
    file: str,
    span: tuple[float, float] | None = None,
    absorbance: bool | None = None,
    laser: float | None = None,
    **reading: Unpack[Reading],
) -> Input:
    """With ``absorbance`` None, a file that states transmittance is converted."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        spectrum = sj.read(file, lazy=True, **reading)
    full_light, notes = None, [str(warning.message).removeprefix(f"{Path(file)}: ") for warning in caught or ()]
    if "signals" in spectrum.metadata and reading.get("signal") is None:
        notes.append(f"reading {spectrum.metadata['signal']}; --signal picks another")
    if spectrum.metadata.get("kind") == "peak list":
        notes.append("it lists peaks, and has no sampled signal in which to find them")
    if laser:
        if spectrum.x_unit.lower() not in ("", "nm", "nanometers"):
            raise ValueError(f"--laser needs x in nm, but it is in {spectrum.x_unit}")
        shift = cast(np.ndarray, sj.convert.raman_shift(spectrum.x, laser))
        spectrum = dataclasses.replace(
            spectrum, x=shift, x_unit="1/cm", metadata=_renamed(spectrum, "xlabel", "Raman shift")
        )
    if absorbance is None and (absorbance := bool(_TRANSMITTANCE.search(_quantity(spectrum)))):
        notes.append("its transmittance is converted to absorbance; --transmittance keeps it")
    if absorbance:
        if "absorbance" in spectrum.y_unit.lower():
            raise ValueError("--absorbance needs transmittance, but y is absorbance already")
        full_light = 100.0 if np.any(rows(spectrum.y, 0, 1) > _MOST_AS_SHARE) else 1.0
        spectrum = dataclasses.replace(
            spectrum, y_unit="absorbance", y_error=None, metadata=_renamed(spectrum, "ylabel", "Absorbance")
        )
    x, (low, high) = spectrum.x, span or (-math.inf, math.inf)
    where = (x >= low) & (x <= high)
    if span and where.sum() < LEAST_SAMPLES:
        raise ValueError(
            f"--range {low:g} {high:g} holds {where.sum()} samples; x runs from {x.min():g} to {x.max():g}"
        )
    if len(x) > MOST_SAMPLES and where.sum() <= MOST_SAMPLES and math.prod(spectrum.y.shape[:-1]) == 1:
        y = rows(spectrum.y, 0, 1)[0, where].reshape(*spectrum.y.shape[:-1], -1)
        spectrum, where = dataclasses.replace(spectrum, x=x[where], y=y, y_error=None), where[where]
    check_length(where.shape)
    return Input(file, spectrum, where, full_light, tuple(notes))
