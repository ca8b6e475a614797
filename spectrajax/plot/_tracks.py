"""Peaks followed through a series."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._results.analysis import Analysis
from spectrajax._results.fields import detected_slots, fields
from spectrajax.maps import track
from spectrajax.maps._image import has_identities
from spectrajax.plot._common import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_DOTS = 8, 120  # the marker areas in square points, for a peak of zero height and for the tallest


def tracks(
    result: Analysis,
    along: ArrayLike | None = None,
    *,
    x_label: str = "position",
    y_label: str = "spectrum",
    title: str = "",
    ax: Axes | None = None,
) -> Figure | SubFigure:
    """Draw each peak's position through a series, as a line with the peak's name or the number of its slot.

    Each dot's size shows the peak's height. Where a peak is not detected, its line has a gap.

    Args:
        result: a result of ``maps.track``. A result of ``analyze`` is tracked first.
        along: a value for each spectrum, such as its time or temperature. By default, its number.
        x_label, y_label, title: plain text.
        ax: Matplotlib axes to draw into. By default, those of a new figure.

    Returns:
        The figure.

    Raises:
        ValueError: if ``along`` does not have one finite value for each spectrum.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> times = np.outer([1, 1.08, 0.98], [100, 150])
        >>> y = 5 + sj.evaluate(sj.Peaks(times, [8, 2], 6, shape="gaussian"), x).sum(-2) + noise
        >>> result = sj.maps.track(sj.fit(y, x, position=times, shape="gaussian"))
        >>> sj.plot.tracks(result, along=[25, 20, 30]).axes[0].lines[0].get_xydata().round().tolist()
        [[108.0, 20.0], [100.0, 25.0], [98.0, 30.0]]
    """
    spectra = result.status.size
    along = np.arange(spectra) if along is None else arguments.finite("along", along).ravel()
    if np.size(along) != spectra:
        raise ValueError(f"along must have a value for each of the {spectra} spectra, not {np.size(along)}")
    tracked = result if has_identities(result) else track(result)
    arrays, order = fields(tracked), np.argsort(along, kind="stable")
    position, height = (
        np.where(detected_slots(arrays), arrays[name], np.nan).reshape(spectra, -1)[order]
        for name in ("position", "height")
    )
    ax, along, tallest = axes(ax), np.asarray(along)[order], np.nanmax(np.abs(height), initial=0) or 1
    for slot in np.flatnonzero(np.isfinite(position).any(0)):
        own, colour = position[:, slot], f"C{slot}"
        ax.plot(own, along, color=colour, linewidth=1)
        ax.scatter(own, along, np.interp(np.abs(height[:, slot]), (0, tallest), _DOTS), color=colour, linewidths=0)
        last = np.flatnonzero(np.isfinite(own))[-1]
        label, end = (tracked.names and tracked.names[slot]) or str(slot), (own[last], along[last])
        ax.annotate(label, end, (0, 8), textcoords="offset points", ha="center", color=colour, parse_math=False)
    ax.margins(y=0.08)
    ax.set_title(title, parse_math=False, loc="left")
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    return ax.figure
