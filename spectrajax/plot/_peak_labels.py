"""Place peak labels so that they cover neither each other nor the signal, and make room for them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points.
_SIZE = 8
_LINE = 1.2 * _SIZE  # the height of a line of text
_GAP = 4  # between a label and the curve, the frame or a label beside it
_SHIFTS = 2  # how many lines sideways an optional label may move to find room
_MOST_ROOM = 0.45  # the largest fraction of the axes' height for labels, so that the signal stays dominant


class Label(NamedTuple):
    text: str
    x: float
    y: float  # of the peak's top
    up: bool  # whether the peak points up
    needed: bool  # a name is always drawn, and a position only where there is room
    colour: str | None = None


def draw(ax: "Axes", labels: list[Label], x: np.ndarray, curves: np.ndarray) -> None:
    """Draw the labels in order of priority, and widen the limits of y to hold them.

    Args:
        ax: the axes, with their final scale and limits of x, and with limits of y that hold the signal.
        labels: the labels, most important first.
        x: the axis, ascending.
        curves: ``[curves, n]``, which no label may cover.
    """
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    labels = [label for label in labels if min(ax.get_xlim()) <= label.x <= max(ax.get_xlim())]
    if not labels:
        return
    (left, right), font = ax.get_xlim(), FontProperties(size=_SIZE)
    width, height = _size(ax)
    lengths = np.array([text_to_path.get_text_width_height_descent(one.text, font, False)[0] for one in labels])
    per_unit = width / (right - left)
    wanted = (np.array([label.x for label in labels]) - left) * per_unit
    level = _fit_side_by_side(wanted, lengths + _GAP, width)
    across, along = (lengths, np.full(len(labels), _LINE)) if level else (np.full(len(labels), _LINE), lengths)
    places = wanted if level else _spread(wanted, labels, width)
    feet = {}
    for k in np.flatnonzero(np.isfinite(places)):
        covered = curves[:, np.abs((x - left) * per_unit - places[k]) <= across[k] / 2]
        outermost = (np.nanmax if labels[k].up else np.nanmin)(covered, initial=labels[k].y)
        feet[k] = float(np.clip(outermost, *ax.get_ylim()))
    tops = {k: float(np.clip(labels[k].y, *ax.get_ylim())) for k in feet}
    _make_room(ax, [(foot, labels[k].up, (along[k] + 3 * _GAP) / height) for k, foot in feet.items()])
    for k in sorted(feet, key=lambda k: labels[k].x):
        rise, shift = abs(_share(ax, feet[k]) - _share(ax, tops[k])) * height, places[k] - wanted[k]
        _annotate(ax, labels[k]._replace(y=tops[k]), feet[k], shift, level, np.hypot(shift, rise) > _GAP)


def _size(ax: "Axes") -> tuple[float, float]:
    """The axes' width and height in points, after the panels below have been split off."""
    locator: Any = ax.get_axes_locator()
    box = locator(ax, None) if locator else ax.get_position()
    whole = ax.figure.bbox
    return box.width * whole.width * 72 / ax.figure.dpi, box.height * whole.height * 72 / ax.figure.dpi


def _fit_side_by_side(centres: np.ndarray, lengths: np.ndarray, width: float) -> bool:
    order = np.argsort(centres)
    edges = np.stack([centres - lengths / 2, centres + lengths / 2], -1)[order].ravel()
    return bool(np.all(np.diff(np.r_[0, edges, width]) >= 0))


def _spread(wanted: np.ndarray, labels: list[Label], width: float) -> np.ndarray:
    """The free position nearest to each vertical label's peak, or NaN. Labels keep their peaks' order if they can."""
    places = np.full(len(labels), np.nan)
    for k, label in enumerate(labels):
        rivals = np.isfinite(places) & np.array([other.up == label.up for other in labels])
        taken = places[rivals]
        free = np.r_[np.clip(wanted[k], _LINE / 2, width - _LINE / 2), taken - _LINE, taken + _LINE]
        free = free[(np.abs(free[:, None] - taken) > 0.99 * _LINE).all(1) & (free > 0) & (free < width)]
        crosses = ((free[:, None] - taken) * (wanted[k] - wanted[rivals]) < 0).any(1)
        cost = np.abs(free - wanted[k]) + width * crosses
        if len(free) and (label.needed or cost.min() <= _SHIFTS * _LINE):
            places[k] = free[np.argmin(cost)]
        elif label.needed:
            places[k] = wanted[k]
    return places


def _share(ax: "Axes", y: float) -> float:
    """The value ``y`` as a fraction of the axes' height, on a linear or a logarithmic scale."""
    low, high, value = ax.yaxis.get_transform().transform(np.array([*ax.get_ylim(), y]))
    return float((value - low) / (high - low))


def _make_room(ax: "Axes", needs: list[tuple[float, bool, float]]) -> None:
    """Widen the limits of y.

    Each need is a label's foot, whether it points up, and its length as a fraction of the axes' height.
    """
    feet, up, lengths = (np.array(column) for column in zip(*needs, strict=True))
    scale, lengths = ax.yaxis.get_transform(), np.minimum(lengths, _MOST_ROOM)
    (low, high), feet = scale.transform(np.array(ax.get_ylim())), scale.transform(feet)
    for _ in range(8):  # each limit moves the other a little, by under half as much in each round
        high = np.max((low + (feet - low) / (1 - lengths))[up], initial=high)
        low = np.min((high - (high - feet) / (1 - lengths))[~up], initial=low)
    ax.set_ylim(*scale.inverted().transform(np.array([low, high])))


def _annotate(ax: "Axes", label: Label, foot: float, shift: float, level: bool, apart: bool) -> None:
    """A label that stands ``apart`` from its peak gets a line to it."""
    from matplotlib.transforms import offset_copy

    line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "shrinkA": 0, "relpos": (0.5, 0 if label.up else 1)}
    style: dict[str, Any] = {
        "rotation": 0 if level else 90,
        "horizontalalignment": "center",
        "verticalalignment": "bottom" if label.up else "top",
        "fontsize": _SIZE,
        "color": label.colour,
        "arrowprops": line if apart else None,
    }
    moved = offset_copy(
        ax.transData, ax.get_figure(root=True), shift, _GAP * (1 + apart) * (1 if label.up else -1), "points"
    )
    text = ax.annotate(label.text, (label.x, label.y), (label.x, foot), textcoords=moved, **style)
    text.set_parse_math(False)
    text.set_in_layout(False)
