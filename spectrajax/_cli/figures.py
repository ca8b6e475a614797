"""The figures of the commands. Matplotlib and the plots load only when one is drawn."""

import copy
import warnings
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas

import spectrajax as sj
from spectrajax._cli.inputs import Input
from spectrajax._cli.outputs import FIGURES
from spectrajax._core.replace import write_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

    from spectrajax._cli.amounts import Curve

PANELS = 12  # the most spectra that are printed and drawn one by one
_PAGE = 10  # the width of a report's figure, in inches
_SCREEN_DPI, _PRINT_DPI = 120, 600  # the second is for a figure of a stated size, as journals require for line art
_MARGIN, _LEAST_MARGIN = 3, 10  # FWHM and samples, shown on each side of a peak
_NARROW = 0.2  # a peak whose margins span less than this fraction of a figure's width gets a close view
_CLOSE_VIEWS = 6


class Fitted(NamedTuple):
    """One spectrum of an input, and its result."""

    one: Input
    index: int  # type: ignore[assignment]
    y: np.ndarray
    result: Any


class Drawing(NamedTuple):
    """The options of figures."""

    field: str = "area"
    band: str | float | None = None
    over: str | float | None = None
    log: bool = False
    flags: bool = True
    title: str | None = None
    x_label: str | None = None
    y_label: str | None = None
    descending: bool | None = None
    size: tuple[float, float] | None = None


def drawing(options: dict[str, Any]) -> Drawing:
    """Remove the figure options from ``options``, and return them."""
    return Drawing(**{name: options.pop(name) for name in Drawing._fields if name in options})


def _labels(one: Input, drawing: Drawing) -> dict[str, Any]:
    """The keywords that all figures of a signal take."""
    stated = {"x_label": drawing.x_label, "y_label": drawing.y_label, "descending": drawing.descending}
    given = {name: value for name, value in stated.items() if value is not None}
    return {"where": one.where, "log": drawing.log, **sj.plot.labels(one.spectrum), **given}


def _title(name: str, drawing: Drawing) -> str:
    return Path(name).name if drawing.title is None else drawing.title


def _draw(fitted: Fitted, drawing: Drawing, ax: "Axes", **options: Any) -> None:  # noqa: ANN401
    result, options = fitted.result, _labels(fitted.one, drawing) | options
    if isinstance(result, sj.Analysis):
        sj.plot.analysis(result, fitted.y, fitted.one.spectrum.x, flags=drawing.flags, ax=ax, **options)
    else:
        draw = sj.plot.baseline if isinstance(result, sj.Baseline) else sj.plot.posterior
        draw(result, fitted.y, fitted.one.spectrum.x, ax=ax, **options)


def _grid(count: int, columns: int, width: float, height: float) -> "tuple[Figure, list[Axes]]":
    """``count`` panels, in rows of this size in inches."""
    from matplotlib.figure import Figure

    rows = -(-count // columns)
    figure = Figure(figsize=(width, height * rows), layout="tight")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def panels(spectra: list[Fitted], drawing: Drawing) -> "Figure":
    width, height = drawing.size or (13, 6)
    figure, axes = _grid(len(spectra), 1, width, height)
    for ax, fitted in zip(axes, spectra, strict=True):
        _draw(fitted, drawing, ax, title=_title(fitted.one.title(fitted.index), drawing))
    return figure


def _stretches(x: np.ndarray, peaks: pandas.DataFrame) -> pandas.DataFrame:
    """The parts of the axis that hold peaks, as ``low`` and ``high``, with the ``height`` of the tallest."""
    margin = np.maximum(_MARGIN * peaks["fwhm"], _LEAST_MARGIN * np.ptp(x) / len(x))
    each = peaks.assign(low=peaks["position"] - margin, high=peaks["position"] + margin, height=peaks["height"].abs())
    each = each.sort_values("low")
    group = (each["low"] > each["high"].cummax().shift()).cumsum()
    parts = each.groupby(group).agg({"low": "min", "high": "max", "height": "max"})
    return parts.assign(low=parts["low"].clip(x.min()), high=parts["high"].clip(upper=x.max()))


def zoomed(fitted: Fitted, peaks: pandas.DataFrame, drawing: Drawing) -> "list[Figure]":
    """The fit from its first peak to its last, and close views of the tallest peaks that look too narrow in it."""
    x, where = fitted.one.spectrum.x, fitted.one.where
    parts = _stretches(x[where], peaks)

    def between(low: float, high: float) -> np.ndarray:
        return inside if (inside := where & (x >= low) & (x <= high)).sum() > 1 else where

    low, high = parts["low"].min(), parts["high"].max()
    whole, (ax,) = _grid(1, 1, _PAGE, 4.4)
    _draw(fitted, drawing, ax, where=between(low, high))
    narrow = parts[parts["high"] - parts["low"] < _NARROW * (high - low)].nlargest(_CLOSE_VIEWS, "height").sort_index()
    if narrow.empty:
        return [whole]
    close, axes = _grid(len(narrow), 2 if len(narrow) in (1, 2, 4) else 3, _PAGE, 3)
    narrow = narrow[::-1] if ax.xaxis_inverted() else narrow
    for ax, (low, high, _) in zip(axes, narrow.to_numpy(), strict=True):
        _draw(fitted, drawing._replace(flags=False), ax, where=between(low, high))
        ax.legend([], [], frameon=False)
        ax.locator_params("x", nbins=4)
    return [whole, close]


def bands(one: Input, table: pandas.DataFrame, drawing: Drawing) -> "Figure | SubFigure":
    import matplotlib

    matplotlib.use("agg")
    options: dict[str, Any] = {"field": drawing.field, "band": drawing.band, "over": drawing.over}
    return sj.plot.bands(table, one.spectrum, title=_title(one.name, drawing), **options)


def calibrations(curves: "list[Curve]") -> "Figure":
    """Each curve with its standards, and the unknowns at their predicted amounts."""
    figure, axes = _grid(len(curves), 1, _PAGE, 5)
    for ax, curve in zip(axes, curves, strict=True):
        unknown = curve.rows[curve.rows["nominal"].isna() & curve.rows["amount"].notna()]
        with warnings.catch_warnings(action="ignore", category=sj.quantify.ExtrapolationWarning):  # the table says so
            sj.plot.calibration(
                curve.calibration,
                unknown["signal"].to_numpy() if len(unknown) else None,
                x_label=f"Amount ({curve.unit})" if curve.unit else "Amount",
                y_label=curve.signal[0].upper() + curve.signal[1:],
                title=curve.name,
                ax=ax,
            )
    return figure


def picture(figure: "Figure | SubFigure", suffix: str, dpi: int) -> bytes:
    """Render the figure in the format ``suffix``, with spectrajax recorded as its creator, and close it."""
    from matplotlib import pyplot

    sj.plot.save(figure, content := BytesIO(), format=suffix[1:], dpi=dpi, **copy.deepcopy(FIGURES[suffix]))
    pyplot.close(figure.get_figure(root=True))
    return content.getvalue()


def save(draw: "Callable[[], Figure | SubFigure]", path: Path, drawing: Drawing) -> None:
    write_whole(path, picture(draw(), path.suffix.lower(), _PRINT_DPI if drawing.size else _SCREEN_DPI))
