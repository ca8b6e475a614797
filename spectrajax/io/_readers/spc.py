"""Galactic SPC, after its header file ``spc.h``: the new form in both byte orders, and the old one."""

import re
from typing import NamedTuple

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.records import array, fields, label, span
from spectrajax.io._readers.source import Source, batch_or_one

_LITTLE, _BIG, _OLD = VERSIONS = b"KLM"  # the second byte of a file
_SHORT, _MULTIPLE, _STATED_Z, _LABELLED, _OWN_X, _STATED_X = 1, 4, 8 | 16, 32, 64, 128  # flags in the first byte
_FLOAT = -128  # the exponent that stands for IEEE numbers
_SUBHEADER = 32  # bytes
_X_UNITS = dict(enumerate(["", "1/cm", "µm", "nm", "s", "min", "Hz", "kHz", "MHz", "m/z", "ppm", "d", "a", "1/cm"]))
_X_UNITS |= {14: "eV", 16: "diode", 17: "channel", 18: "deg", 19: "°F", 20: "°C", 21: "K", 23: "ms", 24: "µs"}
_X_UNITS |= {25: "ns", 26: "GHz", 27: "cm", 28: "m", 29: "mm", 30: "h"}
_Y_UNITS = {1: "interferogram", 2: "absorbance", 3: "Kubelka-Munk", 4: "counts", 5: "V", 6: "deg", 7: "mA", 8: "mm"}
_Y_UNITS |= {9: "mV", 10: "log(1/R)", 11: "%", 12: "intensity", 13: "relative intensity", 14: "energy", 16: "dB"}
_Y_UNITS |= {19: "°F", 20: "°C", 21: "K", 128: "transmittance", 129: "reflectance", 131: "emission"}


class _Header(NamedTuple):
    order: str
    size: int
    exponent: int
    points: int  # or, if each subfile has its own x, the offset of their directory
    first: float
    last: float
    subfiles: int
    x_type: int
    y_type: int
    z_type: int
    comment: bytes
    labels: bytes
    log: int = 0
    z_step: float = 0.0
    planes: int = 0
    w_step: float = 0.0
    w_type: int = 0


class _Subfile(NamedTuple):
    exponent: int
    z: float
    next_z: float
    w: float
    x: np.ndarray
    y_start: int


def _header(content: bytes) -> _Header:
    flags, version = fields(content, 0, "BB")
    if version not in VERSIONS:
        raise ValueError(f"the SPC file has the unknown version {version:#x}")
    if version != _OLD:
        order = "<" if version == _LITTLE else ">"
        return _Header(order, 512, *fields(content, 3, f"{order}bIddIBBB57x130s30sI60xfIfB"))
    exponent, points, first, last, x_type, y_type, year, *texts = fields(content, 2, "<hfffBBH44x130s30s")
    if not (0 < points < len(content) and points.is_integer()):
        raise ValueError(f"the SPC file states {points:g} points, so it is truncated or corrupt")
    size, each = 224, _SUBHEADER + int(points) * (2 if flags & _SHORT else 4)
    # The old format states no count. Rounding up makes a partial last subfile fail as truncated.
    count = -((size - len(content)) // each) if flags & _MULTIPLE else 1
    return _Header("<", size, exponent, int(points), first, last, count, x_type, y_type, year >> 12, *texts)


def _y_type(flags: int, exponent: int) -> str:
    return "f4" if exponent == _FLOAT else "i2" if flags & _SHORT else "i4"


def _subfiles(content: bytes, head: _Header) -> list[_Subfile]:
    flags, count, start = content[0], max(head.subfiles, 1), head.size
    span(content, start, count * (_SUBHEADER + (0 if flags & _OWN_X else 2 * head.points)))
    places, x = None, np.empty(0)
    if flags & _OWN_X:
        places = array(content, head.points, f"{head.order}u4", 3 * count)[::3].tolist() if head.points else None
    elif flags & _STATED_X:
        x, start = array(content, start, f"{head.order}f4", head.points).astype(float), start + 4 * head.points
    else:
        x = np.linspace(head.first, head.last, head.points)
    subfiles, used = [], 0
    for k in range(count):
        begin = start = places[k] if places else start
        exponent, z, next_z, points, w = fields(content, start, f"{head.order}xb2xff4xI4xf")
        start += _SUBHEADER
        if flags & _OWN_X:
            x, start = array(content, start, f"{head.order}f4", points).astype(float), start + 4 * points
        # A subfile's own exponent applies only if there are several. Some programs that write floats say so only in the
        # main header.
        if not flags & _MULTIPLE or (head.exponent == _FLOAT and exponent == 0):
            exponent = head.exponent
        subfiles.append(_Subfile(exponent, z, next_z, w, x, start))
        start += len(x) * np.dtype(_y_type(flags, exponent)).itemsize
        span(content, 0, used := used + start - begin)  # so that a directory cannot list the same bytes without limit
    return subfiles


def _ordinates(content: bytes, head: _Header, subfile: _Subfile) -> np.ndarray:
    kind = _y_type(content[0], subfile.exponent)
    stored = array(content, subfile.y_start, head.order + kind, len(subfile.x))
    if kind == "f4":
        return stored.astype(float)
    if kind == "i4" and content[1] == _OLD:  # the upper word comes first
        stored = stored.view("<u2").reshape(-1, 2)[:, ::-1].copy().view("<i4").ravel()
    return np.ldexp(stored.astype(float), subfile.exponent - 8 * stored.itemsize)


def _coords(flags: int, head: _Header, subfiles: list[_Subfile]) -> dict[str, np.ndarray]:
    z, w = np.array([(one.z, one.w) for one in subfiles]).T
    plane, place = np.divmod(np.arange(len(z)), max(len(z) // max(head.planes, 1), 1))
    if not flags & _STATED_Z and (head.z_step or np.all((z[1:] == 0) | (z[1:] == z[0]))):
        z = z[0] + place * (head.z_step or subfiles[0].next_z - z[0])
    return {"z": z} | ({"w": w[0] + plane * head.w_step if head.w_step else w} if head.planes else {})


def _log(content: bytes, head: _Header) -> dict[str, str]:
    """The log's name=value lines. A missing log is not an error, since the spectra do not need it."""
    if not 0 < head.log <= len(content) - 12:
        return {}
    text = label(content[head.log + fields(content, head.log + 8, f"{head.order}I")[0] :])
    pairs = (line.partition("=") for line in re.split(r"[\r\n]+", text))
    return {name.strip(): value.strip() for name, equals, value in pairs if equals}


def read_spc(source: Source) -> Spectrum:
    content = source.content()
    head = _header(content)
    subfiles, metadata = _subfiles(content, head), _log(content, head)
    labels = [label(one) for one in head.labels.split(b"\0")] if content[0] & _LABELLED else []
    x_label, y_label, z_label = [*labels, "", "", ""][:3]
    x_unit, y_unit = x_label or _X_UNITS.get(head.x_type, ""), y_label or _Y_UNITS.get(head.y_type, "")
    facts = {
        "comment": label(head.comment),
        "z unit": z_label or _X_UNITS.get(head.z_type),
        "w unit": _X_UNITS.get(head.w_type),
    }
    metadata |= {name: text for name, text in facts.items() if text}
    spectra = [Spectrum(one.x, _ordinates(content, head, one), x_unit, y_unit, {}, metadata) for one in subfiles]
    return batch_or_one(spectra, "subfile", source.signal, _coords(content[0], head, subfiles))
