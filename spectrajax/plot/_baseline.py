"""The figure of a baseline."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from spectrajax._core.spectrum import SignalLike
from spectrajax._results.baseline import Baseline
from spectrajax.plot._common import axes, caption, frame_signal, one_spectrum, panel_below, signal_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure


def baseline(
    result: Baseline,
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    index: int | None = None,
    where: ArrayLike | None = None,
    title: str = "",
    x_label: str = "",
    y_label: str = "",
    descending: bool | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Figure | SubFigure:
    """Draw the signal with its baseline, and below them their difference.

    Args:
        result: from a method of ``spectrajax.baseline``.
        y, x: the signal and the axis that gave ``result``.
        index: which spectrum of a batch to draw, counted along the flattened leading axes from 0.
        where: False for samples not to draw.
        title: the figure's title. The names of any status flags are appended to it.
        x_label, y_label, descending: the axes' labels, and whether x runs from high to low. If ``y`` is a
            ``Spectrum``, they default to its ``labels``.
        log: whether the signal has a logarithmic scale, which suits counts.
        ax: Matplotlib axes to draw into, from which the lower panel is split off. By default, a new figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: if ``y`` does not match ``result``, or ``index`` picks no spectrum of a batch.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> figure = sj.plot.baseline(sj.baseline.rubberband(y, x), y, x, y_label="Counts")
        >>> [panel.get_ylabel() for panel in figure.axes]
        ['Counts', 'corrected']
        >>> round(float(figure.axes[1].lines[-1].get_ydata().max()))  # the peak's height
        8
    """
    named = signal_labels(y, x, x_label, y_label, descending)
    at, shown, x, y = one_spectrum(result.status, y, x, index, where)
    curve, ax = np.asarray(result.baseline)[at][shown], axes(ax)
    ax.plot(x, y, color="0.25", linewidth=0.8, label="signal")
    ax.plot(x, curve, color="C0", linewidth=1.4, label="baseline")
    frame_signal(ax, x, np.r_[y, curve], named["descending"], log)
    caption(ax, np.asarray(result.status)[at], title, named["y_label"])
    lower = panel_below(ax, named["x_label"], "corrected", "60%")
    lower.axhline(0, color="C0", linewidth=0.8)
    lower.plot(x, y - curve, color="0.25", linewidth=0.8)
    return ax.figure
