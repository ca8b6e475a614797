"""The figure of a posterior."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from spectrajax._results.posterior import Posterior
from spectrajax.plot._common import axes, caption, one_spectrum, panel_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = 400  # enough for the 2.5% at each edge of a band


def posterior(
    result: Posterior,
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
    """Draw the signal with 95% credible bands of the fit and the baseline. Returns the figure.

    Below is the residual, within the band that should hold 95% of a repeated measurement. The arguments are those of
    ``analysis``.
    """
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
    caption(ax, one.status, title, y_label)

    lower = panel_below(ax, x_label, "residual")
    lower.fill_between(x, *(repeat - fitted), color="0.85", linewidth=0)
    lower.fill_between(x, *(fit - fitted), color="C3", alpha=0.35, linewidth=0)
    lower.plot(x, np.where(used, y - fitted, np.nan), color="0.25", linewidth=0.6)
    return ax.figure
