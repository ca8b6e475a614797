"""A peak table for the terminal."""

import math

import numpy as np

from spectrajax._results.analysis import Analysis
from spectrajax._results.spectrum import Spectrum
from spectrajax._results.status import Status

_COLUMNS = ("position", "height", "fwhm", "area")


def with_error(value: float, error: float) -> tuple[str, str]:
    """Both rounded to the error's second digit, and to no more than the seven digits of float32."""
    size = max(abs(value), error)
    if not 0 < size < math.inf:
        return f"{value:g}", f"{error:g}"
    first, last = math.floor(math.log10(size)), math.floor(math.log10(max(error, 1e-5 * size))) - 1
    if first < -4 or first > 8:
        return f"{value:.{max(first - last, 0)}e}", f"{error:.1e}"
    own = max(-last, 1 - math.floor(math.log10(error)) if 0 < error < 1e-5 * size else 0, 0)
    return f"{value:.{max(-last, 0)}f}", f"{error:.{own}f}" if own < 9 else f"{error:.1e}"


def describe(name: str, spectrum: Spectrum, result: Analysis) -> str:
    table, lines = result.table(), []
    units = "".join(f", {axis} in {unit}" for axis, unit in (("x", spectrum.x_unit), ("y", spectrum.y_unit)) if unit)
    for index, status in enumerate(np.ravel(result.status)):
        peaks = table[table["spectrum"] == index]
        which = f", spectrum {index}" if spectrum.y.ndim > 1 else ""
        lines.append(f"{name}{which}: {len(peaks)} peak{'s' * (len(peaks) != 1)}{units}; ± is one standard error")
        columns = []
        for field in _COLUMNS if len(peaks) else ():
            pairs = [with_error(*pair) for pair in zip(peaks[field], peaks[f"{field}_stderr"], strict=True)]
            left, right = max(len(field), *(len(v) for v, _ in pairs)), max(len(e) for _, e in pairs)
            columns.append([f"{field:>{left}}   {'':{right}}", *(f"{v:>{left}} ± {e:<{right}}" for v, e in pairs)])
        lines += ["  " + "   ".join(row).rstrip() for row in zip(*columns, strict=True)]
        if status:
            lines.append(Status(int(status)).explain())
        lines.append("")
    return "\n".join(lines)
