"""The figures of a calibration curve and of an axis calibration."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from spectrajax.convert import AxisCalibration
from spectrajax.plot._common import axes, caption, panel_below
from spectrajax.quantify import Calibration

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_LEVEL = 0.95
_POINTS = 200  # enough points for a curve to look smooth


def calibration(
    result: Calibration,
    signal: ArrayLike | None = None,
    *,
    x_label: str = "amount",
    y_label: str = "signal",
    title: str = "",
    ax: Axes | None = None,
) -> Figure | SubFigure:
    """Draw a calibration curve with its standards and its 95% bands, above the residuals.

    The inner band is the confidence band of the curve, and the outer one is the prediction band of a new measurement.
    The residuals are in standard deviations of a signal, so they scatter evenly if the weights are right.

    Args:
        result: from ``quantify.calibrate``.
        signal: the signals of unknown samples, to mark at their predicted amounts with bars of one standard error.
        x_label, y_label, title: plain text.
        ax: Matplotlib axes to draw into. By default, those of a new figure.

    Returns:
        The figure.

    Examples:
        >>> import spectrajax as sj
        >>> line = sj.quantify.calibrate([1, 2, 4, 8], [10.2, 19.7, 40.3, 79.9])
        >>> figure = sj.plot.calibration(line, signal=30, x_label="µM")
        >>> figure.axes[1].get_xlabel()
        'µM'
    """
    ax, used, grid = axes(ax), np.asarray(result.weights) > 0, np.linspace(*result.range, _POINTS)
    amount, residuals = np.asarray(result.amount)[used], np.asarray(result.residuals)[used]
    (curve, error), t = result.curve(grid), stats.t.ppf((1 + _LEVEL) / 2, result.degrees_of_freedom)
    for half, alpha, of in ((np.hypot(error, result.scatter(grid)), 0.12, "a new signal"), (error, 0.3, "the curve")):
        label = f"{_LEVEL:.0%} of {of}"
        ax.fill_between(grid, curve - t * half, curve + t * half, color="C0", alpha=alpha, linewidth=0, label=label)
    ax.plot(grid, curve, color="C0", linewidth=1)
    ax.plot(amount, np.asarray(result.signal)[used], "o", color="k", markersize=4, label="standards")
    if signal is not None:
        found = result.predict(np.ravel(signal))
        ax.errorbar(
            found.amount, np.ravel(signal), xerr=found.stderr, fmt="s", color="C1", markersize=4, label="samples"
        )
    figures = f"R² {result.r_squared:.5f}\nLOD {result.lod:.3g}\nLOQ {result.loq:.3g}"
    ax.text(0.02 if result.slope > 0 else 0.85, 0.97, figures, transform=ax.transAxes, va="top")
    caption(ax, result.status, title, y_label)
    lower = panel_below(ax, x_label, "residual / σ")
    lower.axhline(0, color="C0", linewidth=1)
    scatter = np.asarray(result.scatter(amount))
    lower.plot(amount, residuals / np.where(scatter > 0, scatter, 1), "o", color="k", markersize=4)
    lower.margins(y=0.2)
    return ax.figure


def axis(result: AxisCalibration, *, unit: str = "", title: str = "", ax: Axes | None = None) -> Figure | SubFigure:
    """Draw the correction of an axis and the lines that it was fitted to, above their residuals.

    A bow or a wave in the residuals means that a higher degree is needed.

    Args:
        result: from ``convert.calibrate_axis``.
        unit: the unit of the true axis, as plain text.
        title: plain text.
        ax: Matplotlib axes to draw into. By default, those of a new figure.

    Returns:
        The figure.

    Examples:
        >>> import spectrajax as sj
        >>> found = sj.convert.calibrate_axis([614.8, 996.4, 1026.9, 1150.8, 1599.1], "polystyrene")
        >>> sj.plot.axis(found, unit="1/cm").axes[1].get_ylabel()
        'residual (1/cm)'
    """
    ax, in_unit, measured = axes(ax), f" ({unit})" if unit else "", np.asarray(result.measured)
    grid = np.linspace(measured[0], measured[-1], _POINTS)
    ax.plot(grid, result(grid) - grid, color="C0", linewidth=1, label=f"fit, rms {result.rms:.2g}")
    ax.plot(measured, result.reference - measured, "o", color="k", markersize=4, label=f"{len(measured)} lines")
    caption(ax, 0, title, f"true less measured{in_unit}")
    lower = panel_below(ax, "measured position", "", size="60%")
    lower.set_ylabel(f"residual{in_unit}", parse_math=False)
    lower.axhline(0, color="C0", linewidth=1)
    lower.plot(measured, result.residuals, "o", color="k", markersize=4)
    return ax.figure
