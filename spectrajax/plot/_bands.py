"""Draw each band of a map as an image, and each band of a series as a trace."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from spectrajax._core import arguments
from spectrajax._core.spectrum import Spectrum
from spectrajax._results.analysis import Analysis
from spectrajax.io._datasets import flat_coords
from spectrajax.maps._image import band_values, check_field, describe_bands, find_band, labelled, ratio
from spectrajax.plot._common import new_figure, position_text
from spectrajax.plot._quantities import x_symbol

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_FENCE = 1.5  # interquartile ranges beyond a quartile: Tukey's rule for an outlier
_RARE = 0.01  # the fraction of the pixels at each end that may always be treated as outliers
_BLOCK = 9  # the size of a patch: a pixel and its eight neighbours


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of a coordinate, ignoring a stage's jitter, and the index of each spectrum's value."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    levels = distinct[np.append(True, gaps > 0.05 * np.quantile(gaps, 0.99, method="higher"))]
    return levels, np.searchsorted(levels, values, "right") - 1


def _places(spectrum: Spectrum) -> dict[str, np.ndarray]:
    """Two coordinates that span a plane, or else one along which the spectra lie."""
    varying = {
        name + (f" ({unit})" if (unit := spectrum.metadata.get(f"{name} unit")) else ""): values.astype(float)
        for name, values in flat_coords(spectrum).items()
        if values.dtype.kind in "fiu" and np.isfinite(values).all() and np.ptp(values) > 0
    }
    pair = dict([item for item in varying.items() if not item[0].lower().startswith("time")][:2])
    if len(pair) == 2 and abs(np.corrcoef(list(pair.values()))[0, 1]) < 0.99:
        return pair
    return dict(list(varying.items())[:1]) or {"spectrum": np.arange(math.prod(spectrum.y.shape[:-1]))}


def _strays(values: np.ndarray) -> np.ndarray:
    """The spectra that share their value of a coordinate with no other, in a map whose rows are long."""
    level = np.unique(values, return_inverse=True)[1]
    company = np.bincount(level)[level]
    return (company == 1) & (np.median(company) >= 8)


def _with_unit(field: str, spectrum: Spectrum) -> str:
    x, y = x_symbol(spectrum), spectrum.y_unit
    area = f"{y} × {x}" if x and y else ""
    unit = {"position": x, "fwhm": x, "height": y, "area": area, "integrated_area": area}.get(field)
    return f"{field} ({unit})" if unit else field


def _colour_limits(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The range of the values, excluding isolated outliers.

    An outlier is excluded only if no patch of the map has a median that extreme. So a small bright particle is kept,
    because its pixels agree with their neighbours.
    """
    found = np.isfinite(values)
    if not found.any():
        return 0, 1
    first, middle, third = np.quantile(values[found], [0.25, 0.5, 0.75])
    low = max(first - _FENCE * (third - first), np.quantile(values[found], _RARE, method="lower"))
    high = min(third + _FENCE * (third - first), np.quantile(values[found], 1 - _RARE, method="higher"))
    steps = np.stack([_levels(x)[1], _levels(y)[1]], -1)
    blocks = KDTree(steps).query(steps[found], min(_BLOCK, len(values)))[1]
    patches = np.median(np.where(found, values, middle)[blocks], 1)
    low, high = min(low, patches.min()), max(high, patches.max())
    tame = values[(values >= low) & (values <= high)]
    return (tame.min(), tame.max()) if np.ptp(tame) else (values[found].min(), values[found].max())


def _image(
    ax: "Axes", places: dict[str, np.ndarray], values: np.ndarray, label: str, limits: np.ndarray | None
) -> None:
    """Draw an image, with pixels for the spectra that lie on a grid and dots for the others."""
    x, y = places.values()
    low, high = _colour_limits(x, y, values) if limits is None else limits
    dots = _strays(x) | _strays(y)
    (across, column), (up, row) = _levels(x[~dots]), _levels(y[~dots])
    if len(across) * len(up) <= 4 * len(values):
        grid = np.full((len(up), len(across)), np.nan)
        grid[row, column] = values[~dots]
        ax.pcolormesh(across, up, grid, vmin=low, vmax=high, rasterized=True)
    else:
        dots[:] = True
    drawn = ax.scatter(x[dots], y[dots], c=values[dots], vmin=low, vmax=high)
    ax.set(facecolor="0.85", aspect="equal")
    ax.locator_params(nbins=4)
    ax.set_ylabel(list(places)[1], parse_math=False)
    extend = (("neither", "max"), ("min", "both"))[bool(np.any(values < low))][bool(np.any(values > high))]
    ax.figure.colorbar(drawn, ax=ax, shrink=0.8, extend=extend).set_label(label, parse_math=False)


def bands(
    result: "Analysis | pandas.DataFrame",
    spectrum: Spectrum,
    *,
    field: str = "area",
    band: float | str | None = None,
    over: float | str | None = None,
    most: int = 6,
    limits: tuple[float, float] | None = None,
    title: str = "",
    ax: "Axes | None" = None,
) -> "Figure | SubFigure":
    """Draw the strongest bands over the spectra's coordinates: as images for a map, or as traces for a series.

    A band's title is its name or its position. Where it is absent or flagged ``NOT_DETECTED``, an image is grey and a
    trace has a gap. Isolated outliers do not set an image's colour scale, and an arrow on the colour bar shows that
    some values lie beyond it. A trace has bars of one standard error, unless it shows a ratio.

    Args:
        result: an ``Analysis`` or its table, with or without the column that ``maps.label_bands`` adds. For a result of
            ``fit``, ``maps.bands`` or ``maps.track``, each slot is a band. In a table, so is each name.
        spectrum: the ``Spectrum`` that was analysed. It supplies the coordinates and the unit of the axis.
        field: the column of the table to show.
        band: a name or a position, to draw only that band or the nearest one.
        over: the name or position of a band. The other bands are drawn as ratios to it.
        most: how many bands to draw. Those with the greatest sum of heights over all spectra are chosen.
        limits: ``(low, high)`` of an image's colour scale, or of a trace's vertical axis.
        title: the title of a new figure.
        ax: Matplotlib axes to draw a single band into. By default, a new figure is made with a panel for each band.

    Returns:
        The figure.

    Raises:
        ValueError: if the table has no column ``field``, no band has a given name, or none comes within its FWHM
            of ``over``.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.fit(y, x, position=[60, 120], shape="gaussian")
        >>> series = sj.Spectrum(x, y, coords={"time": np.array([0, 30, 60])})
        >>> figure = sj.plot.bands(result, series, field="height", band=120)
        >>> figure.axes[0].lines[0].get_xydata().round().tolist()
        [[0.0, 2.0], [30.0, 4.0], [60.0, 6.0]]
    """
    table = labelled(result)
    check_field(table, field)
    ends = None if limits is None else arguments.finite("limits", limits)
    if ends is not None and not (ends.shape == (2,) and ends[0] < ends[1]):
        raise ValueError(f"limits must be (low, high), not {limits!r}")
    known, divisor = describe_bands(table), None if over is None else find_band(table, "over", over)
    if band is None or known.empty:
        others = known.drop([] if divisor is None else divisor)
        chosen = list(others.index[others.index.isin(others["strength"].nlargest(most if ax is None else 1).index)])
    else:
        chosen = [find_band(table, "band", band, within_fwhm=False)]
    if ax is None:
        columns, lines = min(max(len(chosen), 1), 3), max(-(-len(chosen) // 3), 1)
        figure = new_figure(5 * columns, 4.2 * lines, "constrained")
        figure.suptitle(title + ("" if chosen else "  (no band is found)"), parse_math=False)
        panels = [figure.add_subplot(lines, columns, k + 1) for k in range(len(chosen))]

    def called(label: float) -> str:
        name, position = known.loc[label, ["name", "position"]]
        return name or f"{position_text(position, spectrum.x)} {x_symbol(spectrum)}".strip()

    places = _places(spectrum)
    for panel, one in zip(panels if ax is None else [ax], chosen, strict=False):
        (name, along), place = next(iter(places.items())), called(one)
        values, errors, label = band_values(table, one, field, len(along)), None, _with_unit(field, spectrum)
        if divisor is not None:
            values, label = ratio(values, band_values(table, divisor, field, len(along))), f"ratio of {field}"
            place += f" over {called(divisor)}"
        elif f"{field}_stderr" in table:
            errors = band_values(table, one, f"{field}_stderr", len(along))
        if len(places) == 2:
            _image(panel, places, values, label, ends)
        else:
            panel.errorbar(along, values, errors, fmt=".", elinewidth=0.5, ecolor="0.6")
            panel.set_ylabel(label, parse_math=False)
            if ends is not None:
                panel.set_ylim(*ends)
        panel.set_xlabel(name, parse_math=False)
        panel.set_title(f"{place}\nin {np.isfinite(values).sum()} of {len(along)} spectra", parse_math=False)
    return figure if ax is None else ax.figure
