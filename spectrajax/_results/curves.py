"""The curves of one spectrum's peaks."""

import numpy as np

from spectrajax._core.types import ShapeLike
from spectrajax._results.analysis import Analysis
from spectrajax._results.peaks import evaluate
from spectrajax._results.remainders import restored
from spectrajax.lineshapes import _multiplets


def line_curves(result: Analysis, x: np.ndarray, shape: ShapeLike | None = None) -> np.ndarray:
    """The curve of each line of each peak, ``[present peaks, lines, n]``, for a result without leading axes.

    A peak has one line unless it is a multiplet.
    """
    peaks, present = result.peaks, np.asarray(result.peaks.present)
    if not present.any() or not len(x):
        return np.zeros((present.sum(), 1, len(x)))
    position, lines = restored(peaks.position, result._remainders, "position"), [(0.0, 1.0)]
    if (multiplet := _multiplets.resolve(result.model()._record["multiplet"])) is not None:
        lines += zip(np.asarray(multiplet.shifts(peaks.position)), np.asarray(multiplet.ratios), strict=True)
    # Shifting the axis preserves float32 precision, but a user's function must get the true axis.
    origin = x[0] if shape is None else 0
    curves = [
        ratio * np.asarray(evaluate(peaks.replace(position=position + shift - origin), x - origin, shape=shape))
        for shift, ratio in lines
    ]
    return np.stack(curves, 1)[present]
