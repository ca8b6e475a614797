"""ORTEC's and the IAEA's .Spe: sections named ``$NAME:``, with the counts of each channel and an energy calibration."""

import re

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.numbers import header_number, plain_numbers
from spectrajax.io._readers.source import Source, pick


def _calibration(sections: dict[str, list[str]]) -> tuple[list[float], str]:
    """The energy as a polynomial in the channel, and its unit. ``ENER_FIT`` is only a linear approximation."""
    for name in ("MCA_CAL", "ENER_FIT"):
        words = " ".join(sections.get(name, [])).split()
        unit = words.pop() if words and words[-1].isalpha() else "keV"
        terms = [header_number(word, f"a term of ${name}") for word in words]
        if name == "MCA_CAL" and terms and terms.pop(0) != len(terms):
            raise ValueError("$MCA_CAL does not have the number of terms that it states, so it is truncated or corrupt")
        if any(terms[1:]):
            return terms, unit
    return [0, 1], "channel"


def read_ortec(source: Source) -> Spectrum:
    pick([""], source.signal)
    sections: dict[str, list[str]] = {}
    lines: list[str] = []
    for line in map(str.strip, split_lines(decode(source.content())).values()):
        if title := re.fullmatch(r"\$(\w+):", line):
            lines = sections.setdefault(title[1].upper(), [])
        elif line:
            lines.append(line)
    values = plain_numbers(" ".join(sections.pop("DATA", [])).split())
    if len(values) < 2:
        raise ValueError("the .Spe file has no $DATA, so it is truncated or holds no spectrum")
    first, last, y = values[0], values[1], values[2:]
    if len(y) != last - first + 1:
        raise ValueError(f"the file has {len(y)} of {last - first + 1:g} channels, so it is truncated or corrupt")
    terms, unit = _calibration(sections)
    metadata = {name: "\n".join(lines) for name, lines in sections.items()}
    metadata |= zip(("live time (s)", "real time (s)"), metadata.get("MEAS_TIM", "").split(), strict=False)
    return Spectrum(np.polyval(terms[::-1], first + np.arange(len(y))), y, unit, "counts", {}, metadata)
