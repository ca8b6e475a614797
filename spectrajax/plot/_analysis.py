"""The figure of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from spectrajax._core.spectrum import SignalLike, with_axis
from spectrajax._core.types import ShapeLike
from spectrajax._results.analysis import Analysis
from spectrajax._results.curves import line_curves
from spectrajax._results.remainders import restored
from spectrajax._results.status import PeakFlag
from spectrajax.plot import _peak_labels
from spectrajax.plot._common import axes, caption, frame_signal, one_spectrum, panels_below, signal_labels
from spectrajax.plot._peak_labels import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_FLAGGED = "darkmagenta"  # no curve has this colour
_FLAG_ROW = 0.13  # inches, for a line of small text
_VISIBLE = 0.005  # a peak is shaded only where it exceeds this fraction of its height


def analysis(
    result: Analysis,
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    index: int | None = None,
    shape: ShapeLike | None = None,
    where: ArrayLike | None = None,
    title: str = "",
    x_label: str = "",
    y_label: str = "",
    descending: bool | None = None,
    log: bool = False,
    flags: bool = True,
    ax: Axes | None = None,
) -> Figure | SubFigure:
    """Draw the signal, the baseline and each peak with its name or position, and below them the residual.

    In a good fit, about 95% of the residual lies in the shaded band of twice the noise. Each line of a multiplet is
    drawn in its peak's colour. A strip under the signal has a row for each flag, with a mark at each peak that has the
    flag. The label of a peak that is not detected is grey. If there is no room for all labels, the smallest peaks get
    none. Peaks that were fitted but are not in the table are drawn dashed, and are not part of the residual.

    Args:
        result: from ``analyze``, ``fit`` or ``amortized.infer``.
        y, x: the signal and the axis that gave ``result``.
        index: which spectrum of a batch to draw, counted along the flattened leading axes from 0.
        shape: the line shape, which is needed only if it is a user's own function.
        where: False for samples not to draw.
        title: the figure's title. The names of any status flags are appended to it.
        x_label, y_label, descending: the axes' labels, and whether x runs from high to low. If ``y`` is a
            ``Spectrum``, they default to its ``labels``.
        log: whether the signal has a logarithmic scale, which suits counts. The residual is then in units of the
            noise.
        flags: False to leave off the strip of flags, and the status in the title.
        ax: Matplotlib axes to draw into, from which the lower panel is split off. By default, a new figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: if ``y`` does not match ``result``, or ``index`` picks no spectrum of a batch.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.fit(y, x, position=[60, 120], shape="gaussian")
        >>> figure = sj.plot.analysis(result, y, x, index=2, x_label="Time (s)")
        >>> [round(float(label.get_text())) for label in figure.axes[0].texts]
        [60, 120]
    """
    named = signal_labels(y, x, x_label, y_label, descending)
    y, x = with_axis(y, x)
    if np.shape(y) != result.fitted.shape:
        raise ValueError(f"y must be the signal that was analysed, of shape {result.fitted.shape}, not {np.shape(y)}")
    at, shown, x, y = one_spectrum(result.status, y, x, index, where)
    one, ax = jax.tree.map(lambda leaf: np.asarray(leaf)[at], result), axes(ax)
    baseline, fitted, noise, left_out = (
        v[shown] for v in (one.baseline, one.fitted, one.noise, one.spikes | one.saturated)
    )
    ax.plot(x, y, color="0.25", linewidth=0.8, label="signal")
    for k, lines in enumerate(line_curves(one, x, shape)):
        for curve in lines:
            visible = np.abs(curve) > _VISIBLE * np.minimum(
                np.abs(curve).max(initial=0), abs(baseline) if log else np.inf
            )
            ax.fill_between(x, baseline, baseline + curve, visible, color=f"C{k % 10}", alpha=0.3, linewidth=0)
    ax.plot(x, fitted, color="C3", linewidth=0.8, label="fit")
    others = np.zeros_like(fitted) if one._weighting is None else one._weighting.unreported[shown]
    if (plain := np.abs(others) > noise).any():
        ax.plot(x, np.where(plain, fitted + others, np.nan), "--", color="C3", linewidth=0.8, label="unreported peaks")
    ax.plot(x, baseline, color="C0", linewidth=1.2, label="baseline")
    if left_out.any():
        ax.plot(x[left_out], y[left_out], "x", color="C1", markersize=4, label="spike or clipped")
    # Limits ignore spikes and the fit, as a clipped peak's may be far too tall.
    sound = np.where(one.spikes[shown], np.nan, y)
    frame_signal(ax, x, sound if log else np.r_[sound, baseline], named["descending"], log)
    caption(ax, one.status if flags else 0, title, named["y_label"])

    position = restored(one.peaks.position, one._remainders, "position")
    raised = np.where(one.peaks.present, 0 if one.flags is None else one.flags, 0)
    drawn = (position >= x.min(initial=np.inf)) & (position <= x.max(initial=-np.inf))
    rows = [flag for flag in PeakFlag if flags and np.any(raised[drawn] & flag)]
    label = "residual\nin σ" if log else "residual\nand ±2σ"
    lower, strip = panels_below(ax, named["x_label"], label, "25%", _FLAG_ROW * len(rows))
    unit = np.where(noise > 0, noise, 1) if log else 1
    lower.fill_between(x, -2 * noise / unit, 2 * noise / unit, color="C0", alpha=0.3, linewidth=0)
    lower.plot(x, np.where(left_out, np.nan, y - fitted - others) / unit, color="0.25", linewidth=0.6)
    if strip is not None:
        _draw_flags(strip, {flag: position[drawn & (raised & flag > 0)] for flag in rows})
    if np.isfinite(y).any():
        _peak_labels.draw(
            ax, _labels(one, position, raised, np.interp(position, x, fitted)), x, np.stack([sound, fitted])
        )
    return ax.figure


def _draw_flags(ax: Axes, positions: dict[PeakFlag, np.ndarray]) -> None:
    for row, flagged in enumerate(positions.values()):
        ax.plot(flagged, np.full(len(flagged), row), "D", color=_FLAGGED, markersize=3, scalex=False)
    ax.set_yticks(range(len(positions)), [str(flag.name).lower().replace("_", " ") for flag in positions], fontsize=7)
    ax.set_ylim(len(positions) - 0.5, -0.5)
    ax.tick_params(left=False, labelcolor=_FLAGGED)
    ax.grid(axis="y", color="0.9", linewidth=0.5)
    ax.set_frame_on(False)


def _labels(one: Analysis, position: np.ndarray, flags: np.ndarray, tops: np.ndarray) -> list[Label]:
    """The peaks' labels in order of priority: the named peaks first, and then the tallest."""
    height, slots = np.asarray(one.peaks.height), np.flatnonzero(one.peaks.present)
    names = one.names or ("",) * len(height)
    decimals = max(int(np.ceil(1 - np.log10(np.median(one.peaks.fwhm[slots])))), 0) if len(slots) else 0
    absent = flags & PeakFlag.NOT_DETECTED > 0  # the sign of such a peak means nothing
    up = np.where(absent, np.sum(height[slots]) >= 0, height >= 0)
    return [
        Label(
            names[k] or f"{position[k]:.{decimals}f}",
            position[k],
            tops[k],
            up[k],
            bool(names[k]),
            "0.55" if absent[k] else None,
        )
        for k in sorted(slots, key=lambda k: (not names[k], -abs(height[k])))
    ]
