"""EMSA/MAS, or ISO 22029: keywords, and then either y alone or pairs of x and y, several to a line."""

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.numbers import header_number, plain_numbers
from spectrajax.io._readers.order import is_monotonic
from spectrajax.io._readers.source import Source, pick


def read_emsa(source: Source) -> Spectrum:
    pick([""], source.signal)
    metadata: dict[str, str] = {}
    rows = []
    for line in map(str.strip, split_lines(decode(source.content())).values()):
        if line.startswith("#"):
            keyword, _, text = line.partition(":")
            name, _, unit = (part.strip() for part in keyword.lstrip("#").partition("-"))
            name = name.upper()
            if name == "SPECTRUM" and name in metadata:
                raise ValueError("the EMSA file holds several spectra; only one can be read")
            if not (line.startswith("##") and name in metadata):  # a user's keyword does not override the standard's
                metadata |= {name: text.strip()} | ({f"{name} unit": unit} if unit else {})
        elif "SPECTRUM" in metadata and "ENDOFDATA" not in metadata:
            rows.append(line)
    if "ENDOFDATA" not in metadata:
        raise ValueError("the EMSA file has no #ENDOFDATA, so it is truncated")

    def stated(name: str) -> float:
        return header_number(metadata.get(name, ""), f"#{name}")

    kind, count = metadata.get("DATATYPE", "").upper(), stated("NPOINTS")
    if kind not in ("Y", "XY"):
        raise ValueError(f"#DATATYPE is {kind[:40]!r}, and must be Y or XY")
    values, wanted = plain_numbers(" ".join(rows).replace(",", " ").split()), count * len(kind)
    if 0 < len(values) - wanted < len(rows[-1].replace(",", " ").split() if rows else []):
        values = values if values[int(wanted) :].any() else values[: int(wanted)]  # zeros may fill the last line
    # Pairs carry their own x, so extra ones are accepted. The standard's own example has one more than it states.
    more_pairs = kind == "XY" and len(values) > wanted and len(values) % 2 == 0 and is_monotonic(values[::2])
    if not (len(values) == wanted or more_pairs) or not count.is_integer():
        raise ValueError(f"the file has {len(values) / len(kind):g} of {count:g} points, so it is truncated or corrupt")
    if kind == "XY":
        x, y = values[::2], values[1::2]
    else:
        x, y = stated("OFFSET") + stated("XPERCHAN") * np.arange(len(values)), values
    metadata = {name: text for name, text in metadata.items() if name not in ("SPECTRUM", "ENDOFDATA")}
    return Spectrum(x, y, metadata.get("XUNITS", ""), metadata.get("YUNITS", ""), {}, metadata)
