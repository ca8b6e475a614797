"""The figure of a baseline."""

from typing import TYPE_CHECKING, Any

import numpy as np

from spectrajax._results.baseline import Baseline
from spectrajax.plot._common import axes, caption, one_spectrum, panel_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def baseline(
    result: Baseline,
    y: Any,
    x: Any = None,
    *,
    index: int | None = None,
    where: Any = None,
    title: str = "",
    x_label: str = "",
    y_label: str = "",
    ax: "Axes | None" = None,
) -> Any:
    """Draw the signal with its baseline, and their difference below. The arguments are those of ``analysis``."""
    at, shown, x, y = one_spectrum(result.status, y, x, index, where)
    curve, ax = np.asarray(result.baseline)[at][shown], axes(ax)
    ax.plot(x, y, color="0.25", linewidth=0.8, label="signal")
    ax.plot(x, curve, color="C0", linewidth=1.4, label="baseline")
    ax.margins(x=0.01)
    caption(ax, np.asarray(result.status)[at], title, y_label)
    lower = panel_below(ax, x_label, "corrected", "60%")
    lower.axhline(0, color="C0", linewidth=0.8)
    lower.plot(x, y - curve, color="0.25", linewidth=0.8)
    return ax.figure
