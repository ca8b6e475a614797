"""The figure of a posterior."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from spectrajax._core.spectrum import SignalLike, with_axis
from spectrajax._results.posterior import Posterior
from spectrajax.plot._common import axes, caption, frame_signal, one_spectrum, panel_below, signal_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_CURVES = 400  # enough for the 2.5% at each edge of a band


def posterior(
    result: Posterior,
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
    """Draw the signal with 95% credible bands of the fit and the baseline.

    The lower panel shows the residual, with the band that should hold 95% of a repeated measurement. The bands are
    quantiles at each sample, over 400 of the posterior's draws.

    Args:
        result: from a method of ``spectrajax.bayes``.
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
        >>> import jax, numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.bayes.laplace(jax.random.key(0), y, x, position=[60, 120], shape="gaussian")
        >>> figure = sj.plot.posterior(result, y, x, index=0)
        >>> [entry.get_text() for entry in figure.axes[0].get_legend().texts]
        ['signal', 'baseline, 95%', 'fit, 95%']
    """
    named = signal_labels(y, x, x_label, y_label, descending)
    y, x = with_axis(y, x)
    if np.shape(y) != result.fitted.shape:
        raise ValueError(f"y must be the signal that was analysed, of shape {result.fitted.shape}, not {np.shape(y)}")
    at, shown, x, y = one_spectrum(result.status, y, x, index, where)
    one, ax = jax.tree.map(lambda leaf: np.asarray(leaf)[at], result), axes(ax)
    curves = one.predictive(jax.random.key(0), _CURVES)
    baseline, fit, repeat = (np.quantile(np.asarray(c)[:, shown], [0.025, 0.975], 0) for c in curves)
    fitted, used = one.fitted[shown], one.used[shown]

    ax.plot(x, y, color="0.25", linewidth=0.6, label="signal")
    for band, middle, colour, label in ((baseline, one.baseline[shown], "C0", "baseline"), (fit, fitted, "C3", "fit")):
        ax.fill_between(x, *band, color=colour, alpha=0.35, linewidth=0, label=f"{label}, 95%", zorder=3)
        ax.plot(x, middle, color=colour, linewidth=0.7, zorder=3)
    if not used.all():
        ax.plot(x[~used], y[~used], ".", color="C1", markersize=3, label="left out")
    frame_signal(ax, x, np.r_[y, baseline.ravel(), fit.ravel()], named["descending"], log)
    caption(ax, one.status, title, named["y_label"])

    lower = panel_below(ax, named["x_label"], "residual")
    lower.fill_between(x, *(repeat - fitted), color="0.85", linewidth=0)
    lower.fill_between(x, *(fit - fitted), color="C3", alpha=0.35, linewidth=0)
    lower.plot(x, np.where(used, y - fitted, np.nan), color="0.25", linewidth=0.6)
    return ax.figure
