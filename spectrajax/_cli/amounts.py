"""Convert one peak's signal in each run to amounts, and flag those that are doubtful."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas
from scipy.special import stdtrit

import spectrajax as sj
from spectrajax._results.status import PeakFlag, Status

if TYPE_CHECKING:  # every command imports this module, and only one should wait for scipy.signal
    from spectrajax.quantify import Calibration

_MEANINGS = {
    "EXTRAPOLATED": "the amount lies outside the range of the standards.",
    "BELOW_LOD": "the amount is under the limit of detection.",
    "BELOW_LOQ": "the amount is under the limit of quantitation.",
    "SHIFTED": "the peak lies over a FWHM from where any standard has it; check that it is the same substance.",
    "LEFT_OUT": "this standard is not in the curve: it has no signal, or is a blank under weights.",
    "INTERNAL_STANDARD": "the internal standard's peak is flagged in this run, or absent.",
    "NO_CURVE": "the peak has no calibration curve.",
}
_LEVEL = 0.95
_UNUSABLE = Status.NO_DATA | Status.INVALID_ARGUMENT


class Curve(NamedTuple):
    """One peak's calibration, with its rows from ``amounts``."""

    name: str
    unit: str
    signal: str  # what is calibrated, in words
    weights: str | None
    calibration: "Calibration"
    rows: pandas.DataFrame

    @property
    def terms(self) -> np.ndarray:
        """The coefficients of the polynomial in the amount, starting with the constant."""
        line = self.calibration
        return np.polynomial.Polynomial(line._terms, line._centre + line._scale * np.array([-1, 1])).convert().coef


def explain(flag: str) -> str:
    """A line of plain words for a flag of an amount, a peak or a spectrum."""
    if flag in _MEANINGS:
        return f"{flag}: {_MEANINGS[flag]}"
    return (PeakFlag[flag] if flag in PeakFlag.__members__ else Status[flag]).explain()


def _is_absent(peak: pandas.DataFrame) -> np.ndarray:
    return peak["flags"].str.contains("NOT_DETECTED").to_numpy(bool)


def _measured(peak: pandas.DataFrame, field: str) -> tuple[np.ndarray, np.ndarray]:
    usable = np.where(peak["status"].to_numpy(int) & int(_UNUSABLE), np.nan, 1)
    return usable * peak[field].to_numpy(float), usable * peak[f"{field}_stderr"].to_numpy(float)


def with_signal(peak: pandas.DataFrame, field: str, internal: pandas.DataFrame | None) -> pandas.DataFrame:
    """Add the signal to calibrate to a peak's rows, one per run: its ``field``, divided by any internal standard's.

    Where the sheet gives the internal standard's amount, the ratio is multiplied by that.
    """
    signal, error = _measured(peak, field)
    if internal is None:
        return peak.assign(signal=signal, signal_stderr=error)
    other, other_error = _measured(internal, field)
    other = np.where(_is_absent(internal) | (other == 0), np.nan, other)
    factor = internal["nominal"].fillna(1).to_numpy(float) / other
    return peak.assign(
        signal=signal * factor,
        signal_stderr=np.hypot(error, signal * other_error / other) * np.abs(factor),
        flags=_joined(peak["flags"], INTERNAL_STANDARD=internal["flags"].to_numpy() != ""),
    )


def _joined(flags: pandas.Series, **conditions: np.ndarray) -> list[str]:
    """The flags of each row, preceded by the names of the ``conditions`` that hold for it."""
    return [
        "|".join(filter(None, [*(name for name, holds in conditions.items() if holds[k]), words]))
        for k, words in enumerate(flags)
    ]


def _counts(peak: pandas.DataFrame, weights: str | None) -> np.ndarray:
    """Which runs are standards of the curve. A blank needs no detected peak, but cannot be weighted by 1/x."""
    nominal = peak["nominal"].to_numpy(float)
    return np.isfinite(peak["signal"].to_numpy()) & np.where(
        nominal == 0, weights is None, (nominal > 0) & ~_is_absent(peak)
    )


def curve_of(peak: pandas.DataFrame, weights: Any, degree: int) -> "Calibration":  # noqa: ANN401
    """The calibration curve of a peak. Raises a ``ValueError`` if the standards do not give one."""
    standards = peak[_counts(peak, weights)]
    if len(standards) < degree + 2:
        stated = int(peak["nominal"].notna().sum())
        lost = f" with a usable peak, of {stated} in all" * (stated > len(standards))
        raise ValueError(
            f"it has {len(standards)} standard{'s' * (len(standards) != 1)}{lost}; a curve of degree {degree} and its "
            f"errors need {degree + 2} or more, at {degree + 1} or more different amounts"
        )
    return sj.quantify.calibrate(
        standards["nominal"].to_numpy(), standards["signal"].to_numpy(), weights=weights, degree=degree
    )


def amounts(peak: pandas.DataFrame, curve: "Calibration | None", weights: str | None) -> pandas.DataFrame:
    """A peak's rows from ``with_signal``, with each run's amount. A standard's is read back off the curve."""
    status = [Status(int(value) & ~Status.SATURATED).name or "" for value in peak["status"]]  # the peak has that flag
    flags = pandas.Series(
        [
            "|".join(filter(None, (own, whole.removeprefix("OK"))))
            for own, whole in zip(peak["flags"], status, strict=True)
        ]
    )
    if curve is None:
        return peak.assign(flags=_joined(flags, NO_CURVE=np.ones(len(peak), bool)))
    signal, error, nominal, position = (
        peak[k].to_numpy(float) for k in ("signal", "signal_stderr", "nominal", "position")
    )
    used, is_standard = _counts(peak, weights), np.isfinite(nominal)
    with warnings.catch_warnings(action="ignore", category=sj.quantify.ExtrapolationWarning):  # a flag says so
        amount, stderr = map(np.asarray, curve.predict(signal))
    # The curve's scatter already includes the standards' noise. A run that is noisier than they are gets the excess
    # added to its error.
    order = np.argsort(signal[used])
    excess = np.maximum(error**2 - np.interp(signal, signal[used][order], error[used][order]) ** 2, 0)
    stderr = np.hypot(stderr, np.sqrt(excess) / curve._slope(amount))
    half = stdtrit(curve.degrees_of_freedom, (1 + _LEVEL) / 2) * stderr
    seen = used & ~_is_absent(peak)
    nearest = np.min(np.abs(position[:, None] - position[seen]), 1, initial=np.inf)
    return peak.assign(
        amount=amount,
        amount_stderr=stderr,
        amount_lower=amount - half,
        amount_upper=amount + half,
        recovery=100 * amount / np.where(nominal > 0, nominal, np.nan),
        flags=_joined(
            flags,
            EXTRAPOLATED=~used & np.isfinite(signal) & ~curve.covers(signal),
            BELOW_LOD=amount < float(curve.lod),
            BELOW_LOQ=(amount >= float(curve.lod)) & (amount < float(curve.loq)),
            SHIFTED=~_is_absent(peak) & (nearest > peak["fwhm"].to_numpy()),
            LEFT_OUT=is_standard & ~used,
        ),
        **{name: float(getattr(curve, name)) for name in ("lod", "loq", "slope", "intercept", "r_squared")},
        degrees_of_freedom=int(curve.degrees_of_freedom),
    )
