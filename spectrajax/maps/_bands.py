"""Find bands that do not move, as the positions at which the peaks of many spectra cluster."""

from typing import TYPE_CHECKING, TypedDict, Unpack

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from spectrajax._core.arguments import static_number
from spectrajax._results.analysis import Analysis

if TYPE_CHECKING:
    import pandas

_MOST_BINS = 100_000


class BandOptions(TypedDict, total=False):
    """The keywords of ``label_bands``."""

    tolerance: float | None
    min_share: float


def _centres(position: np.ndarray, tolerance: float) -> np.ndarray:
    """The modes of the positions' density."""
    step = max(tolerance / 8, np.ptp(position) / _MOST_BINS)
    origin = position.min() - 16 * step
    density = gaussian_filter1d(np.pad(np.bincount(np.round((position - origin) / step).astype(int)), (0, 16)) * 1.0, 4)
    return origin + step * find_peaks(density, distance=8)[0]


def label_bands(
    table: "pandas.DataFrame", *, tolerance: float | None = None, min_share: float = 0.02
) -> "pandas.DataFrame":
    """Tell which peaks of many spectra are the same band.

    The bands are the modes of the density of all peak positions, smoothed by a Gaussian whose standard deviation is
    half the tolerance. Each peak is assigned to the nearest mode. If a spectrum has several peaks in one band, only the
    tallest is assigned.

    Args:
        table: a table with one row per peak, as from ``Analysis.table``, with the columns ``spectrum``, ``position``,
            ``height`` and ``fwhm``.
        tolerance: how far a peak may lie from its band. By default it is half the band's FWHM. A band that shifts by
            more is split into several.
        min_share: the fraction of the spectra in which a band must be found, counting only spectra that have peaks. A
            band must also be in at least two spectra, unless there is only one.

    Returns:
        A copy of the table with one more column, ``band``: the median position of the band that each peak belongs to,
        or NaN.

    Examples:
        Three spectra share a band near 1001, and one has a stray peak:

        >>> import pandas, spectrajax as sj
        >>> peaks = {"spectrum": [0, 1, 1, 2], "position": [1000.6, 1001.0, 1450.0, 1001.5], "height": 5, "fwhm": 8}
        >>> sj.maps.label_bands(pandas.DataFrame(peaks))["band"].tolist()
        [1001.0, 1001.0, nan, 1001.0]
    """
    min_share = static_number("min_share", min_share, 0, 1)
    tolerance = None if tolerance is None else static_number("tolerance", tolerance, 1e-300)
    if table.empty:
        return table.assign(band=np.nan)
    peaks = table.reset_index(drop=True)
    position = peaks["position"].to_numpy(float)
    centres = _centres(position, tolerance or peaks["fwhm"].median() / 2)
    nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, position)
    if tolerance is None:  # a broad band's positions scatter widely and make several modes, so merge those
        own = peaks.groupby(nearest).agg(fwhm=("fwhm", "median"), count=("fwhm", "size"))
        kept: list[int] = []
        for k in own.sort_values("count", ascending=False, kind="stable").index:
            apart = np.abs(centres[kept] - centres[k]) > np.minimum(own["fwhm"][kept], own["fwhm"][k]) / 2
            kept += [k] * bool(apart.all())
        centres = np.sort(centres[kept])
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, position)
    reach = tolerance or peaks.groupby(nearest)["fwhm"].transform("median").to_numpy() / 2
    members = peaks.assign(band=nearest, size=peaks["height"].abs())[np.abs(position - centres[nearest]) <= reach]
    members = members.sort_values("size", ascending=False).drop_duplicates(["spectrum", "band"])
    spectra = peaks["spectrum"].nunique()
    by_band = members.groupby("band")["position"]
    common = by_band.transform("size") >= max(min_share * spectra, min(spectra, 2))
    return table.assign(band=by_band.transform("median")[common].reindex(peaks.index).to_numpy())


def bands(result: Analysis, **options: Unpack[BandOptions]) -> Analysis:
    """Give each band the same slot in every spectrum, so that ``peaks.area[..., k]`` is the image of band ``k``.

    The number of bands depends on the data, so this function cannot be traced. Once the bands' positions are known, use
    ``Analysis.match``, which can.

    Args:
        result: the analysis of a map or a series.
        **options: ``tolerance`` and ``min_share``, as for ``label_bands``.

    Returns:
        ``result`` with a slot for each band, in the order of their positions. Where a spectrum lacks a band, the slot
        is absent, and has no height or area.

    Raises:
        ValueError: if no band is found in enough of the spectra.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.fit(y, x, position=[60, 120], shape="gaussian")
        >>> sj.maps.bands(result).peaks.height[:, 1].round().tolist()
        [2.0, 4.0, 6.0]
    """
    table = label_bands(result.table(), **options)
    centres = np.unique(table["band"].dropna())
    if not len(centres):
        raise ValueError("no band is found in enough of the spectra; lower min_share, or widen tolerance")
    wanted = np.tile(centres, (result.status.size, 1))
    members = table.dropna(subset="band")
    wanted[members["spectrum"], np.searchsorted(centres, members["band"])] = members["position"]
    return result.match(wanted.reshape(*result.status.shape, -1), 0)
