"""The figure of a detector's peaks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from spectrajax._core.spectrum import SignalLike
from spectrajax._results.detections import Detections
from spectrajax._results.remainders import restored
from spectrajax.plot import _peak_labels
from spectrajax.plot._common import axes, caption, frame_signal, one_spectrum, panel_below, position_text, signal_labels
from spectrajax.plot._peak_labels import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure


def detections(
    result: Detections,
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
    """Draw the signal with its peaks, its spikes and any baseline and feature points, and the peaks' scores below.

    The peaks are labelled with their positions. If there is no room for all labels, the tallest peaks have priority.

    Args:
        result: from a detector of ``spectrajax.detect``.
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
        >>> figure = sj.plot.detections(sj.detect.matched_filter(y, x), y, x)
        >>> [round(float(label.get_text())) for label in figure.axes[0].texts]
        [60]
    """
    named = signal_labels(y, x, x_label, y_label, descending)
    at, shown, x, y = one_spectrum(result.status, y, x, index, where)
    one, ax = jax.tree.map(lambda a: np.asarray(a)[at], result), axes(ax)
    position = restored(one.position, one._remainders, "position")[one.present]
    height, spikes = one.height[one.present], one.spikes[shown]
    sound = np.isfinite(y) & ~spikes

    def on_signal(points: np.ndarray) -> np.ndarray:
        return np.interp(points, x[sound], y[sound]) if points.size else points

    def mark(points: np.ndarray, values: np.ndarray, marker: str, color: str, label: str) -> None:
        if points.size:
            ax.plot(points, values, marker, color=color, markersize=6, markeredgewidth=1.5, label=label)

    ax.plot(x, y, color="0.45", linewidth=0.7)
    if one.baseline is not None:
        ax.plot(x, one.baseline[shown], color="C0", linewidth=1, label="baseline")
    mark(x[spikes], y[spikes], "x", "C4", "spike")
    if (features := one.features) is not None:
        feet = np.append(features.start[one.present], features.end[one.present])
        inflections = np.append(features.left_inflection[one.present], features.right_inflection[one.present])
        valleys = features.valley[features.overlaps]
        feet = feet[~np.isin(feet, valleys)]
        mark(feet, on_signal(feet), "s", "C2", "start, end")
        mark(inflections, on_signal(inflections), ".", "C1", "inflection")
        mark(valleys, on_signal(valleys), "^", "C9", "valley")
    ax.plot(position, on_signal(position), "o", color="C3", markersize=6, label="peak")
    frame_signal(ax, x, y if one.baseline is None else np.r_[y, one.baseline[shown]], named["descending"], log)
    caption(ax, one.status, title, named["y_label"])

    lower = panel_below(ax, named["x_label"], "score")
    tops, order = on_signal(position), np.argsort(-np.abs(height))
    labels = [Label(position_text(position[k], x), position[k], tops[k], height[k] > 0, False) for k in order]
    _peak_labels.draw(ax, labels, x, np.where(spikes, np.nan, y)[None])
    lower.vlines(position, 0, one.score[one.present], color="C3")
    lower.set_ylim(bottom=0)
    return ax.figure
