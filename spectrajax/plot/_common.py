"""What the figures share."""

from typing import TYPE_CHECKING, SupportsInt

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core.spectrum import SignalLike, Spectrum, with_axis
from spectrajax._results.status import Status
from spectrajax.plot._quantities import Labels, labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DECADES = 7  # the most that a log scale shows, as float32 has no more digits


def one_spectrum(
    status: Array, y: SignalLike, x: ArrayLike | None, index: int | None, where: ArrayLike | None = None
) -> tuple[tuple[np.intp, ...], np.ndarray, np.ndarray, np.ndarray]:
    """The spectrum's index in the leading axes, the samples to show in ascending order, and its x and y there."""
    y, x = with_axis(y, x)
    y = np.asarray(y, float)
    if y.shape[:-1] != status.shape:
        raise ValueError(f"y must be the signal that was analysed, with leading axes {status.shape}, not {y.shape}")
    index = 0 if index is None and status.size == 1 else index
    if index is None or not 0 <= index < status.size:
        raise ValueError(f"index must pick a spectrum, from 0 to {status.size - 1}, not {index}")
    at = np.unravel_index(index, status.shape)
    x = np.broadcast_to(np.arange(y.shape[-1]) if x is None else np.asarray(x, float), y.shape)[at]
    shown = np.flatnonzero(np.broadcast_to(True if where is None else where, y.shape)[at])
    shown = shown[np.argsort(x[shown])]
    return at, shown, x[shown], y[at][shown]


def position_text(position: float, x: np.ndarray) -> str:
    """Format a position to five significant digits, plus as many as the offset of the axis ``x`` takes up."""
    span = np.ptp(x) or np.inf
    return f"{position:.{5 + int(np.log10(max(abs(position) / span, 1)))}g}"


def new_figure(width: float, height: float, layout: str | None = None) -> "Figure":
    from matplotlib import pyplot

    from spectrajax.plot._figure import TextFigure

    return pyplot.figure(figsize=(width, height), layout=layout, FigureClass=TextFigure)


def axes(ax: "Axes | None") -> "Axes":
    return new_figure(12, 6).add_subplot() if ax is None else ax


def signal_labels(y: SignalLike, x: ArrayLike | None, x_label: str, y_label: str, descending: bool | None) -> Labels:
    """The labels that the caller gave, with defaults from ``y`` if it is a ``Spectrum``.

    Its x label and direction apply only to its own axis.
    """
    known: Labels = labels(y) if isinstance(y, Spectrum) else {"x_label": "", "y_label": "", "descending": False}
    if isinstance(y, Spectrum) and x is not None and not np.array_equal(x, y.x):
        known |= {"x_label": "", "descending": False}
    return {
        "x_label": x_label or known["x_label"],
        "y_label": y_label or known["y_label"],
        "descending": known["descending"] if descending is None else descending,
    }


def frame_signal(ax: "Axes", x: np.ndarray, values: np.ndarray, descending: bool, log: bool) -> None:
    """Set the scale, the direction, and limits that hold ``x`` and ``values``."""
    values = values[np.isfinite(values)]
    if log:
        if len(values) and not np.any(values > 0):
            raise ValueError("log needs a signal with positive values")
        values = values[values > 10.0**-_DECADES * values.max(initial=0)]
        ax.set_yscale("log")
    if len(values) and np.ptp(values) > 0:
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(np.array([values.min(), values.max()]))
        ax.set_ylim(*scale.inverted().transform(np.array([low, high]) + 0.04 * (high - low) * np.array([-1, 1])))
    if len(x) > 1:
        ax.set_xlim(x[0] - 0.01 * np.ptp(x), x[-1] + 0.01 * np.ptp(x))
    ax.xaxis.set_inverted(descending)


def caption(ax: "Axes", status: SupportsInt, title: str, y_label: str) -> None:
    flags = (f"[{flag.name}]" for flag in Status(int(status)))
    ax.set_title("  ".join([title, *flags]).strip(), parse_math=False, loc="left")
    ax.set_ylabel(y_label, parse_math=False)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small", borderaxespad=0)


def panel_below(ax: "Axes", x_label: str, y_label: str, size: str = "25%") -> "Axes":
    return panels_below(ax, x_label, y_label, size)[0]


def panels_below(ax: "Axes", x_label: str, y_label: str, size: str, strip: float = 0) -> "tuple[Axes, Axes | None]":
    """Add a panel below ``ax`` and, if ``strip`` is a height in inches, a narrow one between them. Return both."""
    from mpl_toolkits.axes_grid1 import make_axes_locatable

    ax.tick_params(labelbottom=False)
    divider = make_axes_locatable(ax)
    between = divider.new_vertical(strip, pad=0.04, pack_start=True, sharex=ax) if strip else None
    lower = divider.append_axes("bottom", size, pad=0.04 if strip else 0.08, sharex=ax)
    if between is not None:
        ax.figure.add_axes(between).tick_params(labelbottom=False, bottom=False)
    lower.set_ylabel(y_label)
    lower.set_xlabel(x_label, parse_math=False)
    return lower, between
