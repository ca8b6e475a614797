"""An axis calibrated against the lines of a standard."""

from __future__ import annotations

import dataclasses
import warnings

import jax
import numpy as np
from jax import Array
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.special import ndtr

from spectrajax._core import arguments
from spectrajax._core.pairing import STRAY, Distortions, Hypotheses, Observed, pair
from spectrajax._results.analysis import Analysis
from spectrajax._results.fields import detected
from spectrajax._results.peaks import Peaks
from spectrajax.convert._standards import STANDARDS

# The search's priors on the axis. Where there are several values, they are alternatives that the data choose between.
# A peak's scatter about its line, in FWHM. Above 1/8, one substance could be mistaken for another.
_SCATTER = 2.0 ** np.arange(-7, -2)
_MISCALIBRATION = (0.005, 0.05)  # shift and stretch of an axis in the standard's unit, as fractions of half its range
_BOWING = np.array([1, 1, 0.2, 0.05])  # the relative size of each Legendre term: a grating's dispersion is smooth
_ZOOM = 1.5  # the ratio between successive ranges that are tried for an axis in another unit
_CELL = 0.2  # the width of each of those priors, as a fraction of half the range; it reaches the next one
_NARROWEST = 1 / 8  # the least fraction of the standard's range that such an axis may cover; fewer lines prove nothing
_BEYOND = 2.0  # in half ranges from the centre; the bowing is capped there, since such lines are not seen anyway
# The bandwidth of the strays' density, as a fraction of the range. Peaks that merely cluster where the lines do are no
# evidence.
_BANDWIDTH = 0.1
_WIDTH = 0.01  # a typical FWHM as a fraction of the range, for positions that are given without one
_HYPOTHESES = 1000, 10_000  # how many the search keeps, for an axis in the standard's unit and in any other
_TALLEST = 20  # among this many tallest peaks, enough are lines to determine an axis in any unit
_CONVINCING = np.log(1000)  # unrelated peaks reach this evidence less than once in a thousand times per search
_DECISIVE = np.log(100)  # the margin by which the best pairing must beat a different one


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AxisCalibration:
    """A polynomial from the measured axis to the true one. Call it on an axis, or on positions.

    Beyond the first and the last matched line it extrapolates.

    Attributes:
        measured: the positions of the peaks that were matched, ascending.
        reference: the true position of each matched peak.
        residuals: each matched peak's calibrated position minus its true one.
    """

    measured: np.ndarray
    reference: np.ndarray
    residuals: np.ndarray
    _terms: np.ndarray = dataclasses.field(repr=False)  # the coefficients, with the range of `measured` mapped to ±1

    @property
    def rms(self) -> float:
        """The root mean square of the residuals."""
        return (self.residuals**2).mean() ** 0.5

    def __call__(self, x: ArrayLike) -> np.ndarray | Array:
        """The true values of the measured ``x``, of any shape. It works under ``jit`` and ``grad``."""
        at = _standardized(arguments.numbers("x", x), self.measured)
        return sum((self._terms[k] * at**k for k in range(1, len(self._terms))), self._terms[0])


def _standardized(values: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return (2 * values - (ascending[0] + ascending[-1])) / (ascending[-1] - ascending[0])


def _lines(reference: str | ArrayLike) -> np.ndarray:
    if isinstance(reference, str):
        return np.array(STANDARDS[arguments.choice("reference", reference, STANDARDS)])
    lines = arguments.finite("reference", reference)
    if lines.ndim > 1:
        raise ValueError(f"reference must be a standard's name or a list of positions, not of shape {lines.shape}")
    return np.unique(lines)


def _positions(peaks: Analysis | Peaks | ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The positions and widths of one spectrum's peaks, tallest first."""
    if arguments.is_traced(peaks):
        raise ValueError("peaks must not be traced, since the number of matches depends on them: calibrate outside jit")
    whole = peaks.peaks if isinstance(peaks, Analysis) else peaks
    position = whole.position if isinstance(whole, Peaks) else arguments.finite("peaks", whole)
    if np.prod(position.shape[:-1]) != 1:
        raise ValueError(f"peaks must be those of one spectrum, not of leading axes {position.shape[:-1]}")
    if isinstance(peaks, Analysis):
        position, height, fwhm = detected(peaks.table())[["position", "height", "fwhm"]].to_numpy(float).T
    elif isinstance(peaks, Peaks):
        position, height, fwhm = np.array([peaks.position, peaks.height, peaks.fwhm], float)[:, np.array(peaks.present)]
    else:
        position = np.unique(position)
        height, fwhm = np.ones_like(position), np.full_like(position, _WIDTH * np.ptp(position) if position.size else 1)
    order = np.argsort(-np.abs(height), kind="stable")
    return arguments.finite("peaks", position[order]), fwhm[order]


def _observed(position: np.ndarray, fwhm: np.ndarray) -> Observed:
    """The peaks for the search. The density of strays is an equal mix of the peaks' own density and a uniform one."""
    margin = max(np.ptp(position) / len(position), fwhm.max())
    low, high = position.min() - margin, position.max() + margin
    sd = _BANDWIDTH * (high - low)
    inside = ndtr((high - position) / sd) - ndtr((low - position) / sd)
    kernels = np.exp(-0.5 * ((position[:, None] - position) / sd) ** 2) / (np.sqrt(2 * np.pi) * sd * inside)
    return Observed(position, fwhm, (low, high), (kernels.mean(-1) + 1 / (high - low)) / 2)


def _distortions(lines: np.ndarray, window: tuple[float, float], views: np.ndarray) -> Distortions:
    """The priors for a list of views.

    A view is a true centre and half range for the window, and their relative uncertainty.
    """
    centre, half, share = np.repeat(views, len(_SCATTER), 0).T[..., None]
    at, reach = (lines - centre) / half, (window[1] - window[0]) / 2
    modes = legendre.legvander(np.clip(at, -_BEYOND, _BEYOND), len(_BOWING) - 1) * _BOWING * (reach * share)[..., None]
    return Distortions(window[0] + reach * (at + 1), modes, np.tile(_SCATTER, len(views))[:, None])


def _any_unit(lines: np.ndarray) -> np.ndarray:
    """Views that cover every part of the standard at every zoom, in both directions of the axis."""
    halves = np.ptp(lines) / 2 * _ZOOM ** np.arange(2, np.log(_NARROWEST) / np.log(_ZOOM), -1)
    return np.array(
        [
            (centre, direction * half, _CELL)
            for half in halves
            for centre in np.arange(lines[0], lines[-1] + _CELL * half, 2 * _CELL * half)
            for direction in (1, -1)
        ]
    )


def _is_ambiguous(found: Hypotheses) -> bool:
    """Whether a pairing that shares under half of the best one's pairs is about as likely."""
    paired = found.lines[0] != STRAY
    shared = np.mean(found.lines[:, paired] == found.lines[0, paired], -1)
    return bool(np.any((shared < 0.5) & (found.evidence > found.evidence[0] - _DECISIVE)))


def _identify(position: np.ndarray, fwhm: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The line of each peak. The search first assumes the standard's unit, and tries any other only if that fails."""
    window = _observed(position, fwhm).window
    same_unit = np.array([(np.mean(window), np.ptp(window) / 2, share) for share in _MISCALIBRATION])
    # With an unknown scale, a pair predicts only its neighbours, so the search works outwards from the tallest peak.
    by_height = np.arange(len(position))
    outwards = np.r_[np.argsort(np.abs(position[:_TALLEST] - position[0])), by_height[_TALLEST:]]
    for views, order, most in zip((same_unit, _any_unit(lines)), (by_height, outwards), _HYPOTHESES, strict=True):
        found = pair(_observed(position[order], fwhm[order]), _distortions(lines, window, views), expected=1, most=most)
        if found.highest[0] < _CONVINCING:
            continue
        if _is_ambiguous(found):
            raise ValueError(
                "the peaks match the lines of the reference in more than one way, as evenly spaced lines do: "
                "correct the axis roughly first, or give lines that break the pattern"
            )
        return found.lines[0, np.argsort(order)]
    raise ValueError(
        f"too few lines match: the {len(position)} peaks, from {position.min():g} to {position.max():g}, fit the "
        f"{len(lines)} lines of the reference, from {lines[0]:g} to {lines[-1]:g}, no better than chance may. "
        "Check that it is the right standard, and measure more of its lines"
    )


def calibrate_axis(
    peaks: Analysis | Peaks | ArrayLike, reference: str | ArrayLike, *, degree: int = 1
) -> AxisCalibration:
    """Calibrate an axis: match a standard's peaks to its known lines, and fit a polynomial to the pairs.

    The polynomial gives the true axis from the measured one. Some lines may be missing, and there may be extra peaks.
    The search considers shifts, stretches and gentle bends of the axis, and accepts a pairing only if it is a thousand
    times as likely as chance. An axis that is accurate to a few percent needs three to five lines for that. An axis in
    another unit, such as pixels, needs eight or more, and takes seconds.

    A peak that lies several times as far from its line as the others do, as a blend may, is treated as an extra peak.
    The matched peaks have equal weight in the fit. The search cannot be traced, but its result can.

    Args:
        peaks: the peaks of one spectrum of the standard: an ``Analysis``, ``Peaks``, or an array of positions.
        reference: the true positions, or a name. In nm, in air: ``"neon"``, ``"argon"``, ``"mercury"`` and
            ``"mercury_argon"``. In 1/cm, from ASTM E1840: ``"polystyrene"``, ``"acetaminophen"``, ``"benzonitrile"``,
            ``"cyclohexane"``, ``"naphthalene"``, ``"sulfur"`` and ``"toluene_acetonitrile"``.
        degree: the degree of the polynomial. It needs ``degree + 2`` matched lines, so that there is a residual.

    Returns:
        A function from the measured axis to the true one, with the matched lines and their ``residuals``.

    Raises:
        ValueError: if too few lines match, if the match could be chance, or if the peaks match in more than one way.

    Warns:
        UserWarning: if a calibrated peak is over half its FWHM from its line, which means that the degree is too low.

    Examples:
        The axis reads 0.3% high and 8 too low. The peak at 1300 is not a line of polystyrene, and six lines are
        missing:

        >>> import spectrajax as sj
        >>> axis = sj.convert.calibrate_axis([614.8, 996.4, 1026.9, 1150.8, 1300.0, 1599.1], "polystyrene")
        >>> axis.reference.tolist()
        [620.9, 1001.4, 1031.8, 1155.3, 1602.3]
        >>> axis([500, 1300]).round().tolist()
        [506.0, 1304.0]
    """
    degree, lines = arguments.whole_number("degree", degree, 1), _lines(reference)
    position, fwhm = _positions(peaks)
    needs = f"too few lines match: a calibration of degree {degree} needs {degree + 2}"
    if min(len(np.unique(position)), len(lines)) < degree + 2:
        raise ValueError(f"{needs}, and there are {len(position)} peaks and {len(lines)} lines in the reference")
    line = _identify(position, fwhm, lines)
    matched = np.flatnonzero(line != STRAY)
    if len(matched) < degree + 2:
        raise ValueError(f"{needs}, and only {len(matched)} are found among the peaks")
    matched = matched[np.argsort(position[matched])]
    measured, true = position[matched], lines[line[matched]]
    at = _standardized(measured, measured)
    terms = np.polynomial.polynomial.polyfit(at, true, degree)
    residuals = np.polynomial.polynomial.polyval(at, terms) - true
    if np.any(np.abs(residuals) > fwhm[matched] / 2 * np.ptp(true) / np.ptp(measured)):
        warnings.warn(
            f"degree {degree} leaves a line {np.abs(residuals).max():.3g} off, over half its width: raise degree",
            stacklevel=2,
        )
    return AxisCalibration(measured, true, residuals, terms)
