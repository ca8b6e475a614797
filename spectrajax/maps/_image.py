"""One band's values over the spectra of a map, blank where it is not detected."""

from typing import TYPE_CHECKING

import numpy as np

from spectrajax._core.arguments import static_number
from spectrajax._results.analysis import Analysis
from spectrajax._results.fields import detected
from spectrajax._results.status import Status
from spectrajax.maps._bands import label_bands

if TYPE_CHECKING:
    import pandas


def has_identities(result: Analysis) -> bool:
    """Whether each slot holds the same band in every spectrum, as after ``fit``, ``bands``, ``track`` or ``match``.

    ``analyze`` only lists each spectrum's peaks. Its results are recognised by their absent slots, which come last and
    are positioned at the start of the axis, or by ``TOO_MANY_PEAKS`` if every slot is filled.
    """
    if result.names:
        return True
    present, position = np.asarray(result.peaks.present), np.asarray(result.peaks.position)
    if np.any(present[..., 1:] > present[..., :-1]):
        return True
    spare = ~present[..., -1]
    overfull = np.any(np.asarray(result.status) & Status.TOO_MANY_PEAKS)
    return not (spare.all() or np.any(spare & (position[..., -1] < position[..., 0])) or overfull)


def labelled(result: "Analysis | pandas.DataFrame") -> "pandas.DataFrame":
    """The peak table with a column ``band``, which holds a different number for each band.

    If slots identify bands, each slot is a band. So is each peak name. Other peaks are grouped by ``label_bands``.
    """
    table = result.table() if isinstance(result, Analysis) else result
    if isinstance(result, Analysis) and has_identities(result):
        return table.assign(band=np.nonzero(np.asarray(result.peaks.present))[-1])
    if "band" in table:
        return table
    names, band = _names(table), np.full(len(table), np.nan)
    named = (names != "").to_numpy()
    band[~named] = label_bands(table[~named])["band"].rank(method="dense")
    band[named] = -1 - names[named].factorize()[0]
    return table.assign(band=band)


def _names(table: "pandas.DataFrame") -> "pandas.Series":
    """The peaks' names. A ``name`` column after ``status`` is a coordinate that names the spectrum, and is ignored."""
    of_peaks = "name" in table and "status" not in table.columns[: table.columns.get_loc("name")]
    return (table["name"].fillna("") if of_peaks else table.assign(name="")["name"]).astype(str)


def describe_bands(table: "pandas.DataFrame") -> "pandas.DataFrame":
    """A row for each band of a labelled table, in the order of their positions.

    The columns are the band's ``name``, its median ``position`` in the spectra where it is detected, and its
    ``strength``, which is the sum of its heights in those spectra.
    """
    table = table.assign(name=_names(table), position=table["position"].astype(float), height=table["height"].abs())
    bands = table.groupby("band").agg(name=("name", "first"), position=("position", "median"))
    found = detected(table).groupby("band").agg(position=("position", "median"), strength=("height", "sum"))
    bands = bands.assign(position=found["position"].combine_first(bands["position"]), strength=found["strength"])
    return bands.fillna({"strength": 0}).sort_values("position", kind="stable")


def find_band(table: "pandas.DataFrame", argument: str, key: float | str, within_fwhm: bool = True) -> float:
    """The label of the band that ``key`` names, or of the band nearest to the position ``key``.

    With ``within_fwhm``, only a band that has a peak within one FWHM of that position qualifies.
    """
    bands = describe_bands(table)
    if isinstance(key, str):
        near = bands[(bands["name"] == key) & bool(key)]
    else:
        key = static_number(argument, key, -np.inf)
        reaching = table["band"][((table["position"] - key).abs() <= table["fwhm"]) | (not within_fwhm)]
        near = bands[bands.index.isin(reaching)].sort_values("position", key=lambda position: (position - key).abs())
    if near.empty:
        known = ", ".join(
            f"{name!r} at {at:g}" if name else f"{at:g}" for name, at in bands[["name", "position"]].values
        )
        kind = "name or position" if bands["name"].any() else "position"
        asked = repr(key) if isinstance(key, str) else f"{key:g}"
        raise ValueError(f"{argument} must be the {kind} of a band ({known or 'none'}), not {asked}")
    return near.index[0]


def check_field(table: "pandas.DataFrame", field: str) -> None:
    if field not in table or not (table.empty or table[field].dtype.kind in "fiub"):
        numeric = ", ".join(table.select_dtypes("number"))
        raise ValueError(f"field must be a column of the table, which has {numeric}, not {field!r}")


def band_values(table: "pandas.DataFrame", band: float, field: str, spectra: int) -> np.ndarray:
    """A column of a labelled table for one band, ``[spectra]``, with NaN where it is not detected."""
    members, values = detected(table[table["band"] == band]), np.full(spectra, np.nan)
    values[members["spectrum"]] = members[field]
    return values


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator == 0, np.nan, denominator)


def image(result: Analysis, band: float | str, *, field: str = "area", over: float | str | None = None) -> np.ndarray:
    """One band's area, position or width in every spectrum, or its ratio to another band's.

    Args:
        result: the analysis of a map or a series. For a result of ``fit``, ``bands`` or ``track``, each slot is a band.
            The peaks of ``analyze`` are first grouped by ``label_bands``.
        band: a peak's name, or a position, which selects the nearest band.
        field: a column of the peak table.
        over: the name or position of a second band. The result is divided by that band's ``field``.

    Returns:
        An array with the leading axes of the signal. It is NaN where a band is absent or flagged ``NOT_DETECTED``.

    Raises:
        ValueError: if no band has the given name or comes within its FWHM of the given position, or if the table has no
            column ``field``.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.fit(y, x, position=[60, 120], shape="gaussian")
        >>> sj.maps.image(result, 120, over=60).round(2).tolist()
        [0.25, 0.5, 0.75]
    """
    if not isinstance(result, Analysis):
        raise ValueError(f"result must be an Analysis, as from analyze or fit, not {type(result).__name__}")
    table, spectra = labelled(result), result.status.size
    check_field(table, field)
    values = band_values(table, find_band(table, "band", band), field, spectra)
    if over is not None:
        values = ratio(values, band_values(table, find_band(table, "over", over), field, spectra))
    return values.reshape(result.status.shape)
