"""Bruker OPUS, through the brukeropus library. It trusts the sizes that a file states, so they are checked first."""

import contextlib
import io
from typing import TYPE_CHECKING

import numpy as np

from spectrajax._core.extras import optional
from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.records import array, fields, span
from spectrajax.io._readers.source import Source, damage, pick, picked

if TYPE_CHECKING:
    from brukeropus.file import Data, DataSeries

_UNITS = {"WN": "1/cm", "MI": "µm", "MIN": "min", "PNT": ""}
_RAW = ("sm", "rf", "igsm", "igrf", "phsm", "phrf")  # the raw blocks from which a result is computed


def _unit(block: "Data | DataSeries") -> str | None:
    """The block's unit of x. None for the blocks that a library search leaves in a file, which are not measurements."""
    return dict(block.params.items()).get("dxu")


def read_opus(source: Source) -> Spectrum:
    library, content = optional("brukeropus", "readers"), source.content()
    directory, _, count = fields(content, 12, "<III")
    for _, words, start in array(content, directory, "<u4", 3 * count).reshape(-1, 3).tolist():
        span(content, start, 4 * words)
    with damage("OPUS"), contextlib.redirect_stdout(io.StringIO()):
        file = library.read_opus(str(source.path))
        keys = sorted(file.all_data_keys, key=lambda key: (_unit(getattr(file, key)) is None, key in _RAW))
        blocks = [getattr(file, key) for key in keys]
        metadata = {str(name): str(text) for name, text in file.params.items()}
    if not blocks:
        raise ValueError("the OPUS file holds no spectrum")
    names = [block.label for block in blocks]
    index = pick(names, source.signal)
    x, y, unit = np.array(blocks[index].x, float), np.array(blocks[index].y, float), _unit(blocks[index]) or ""
    return Spectrum(x, y, _UNITS.get(unit, unit), names[index].lower(), {}, metadata | picked(names, index))
