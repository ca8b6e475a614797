"""System suitability, by the half-height formulas of USP <621> and Ph. Eur. 2.2.46."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.ndimage import binary_propagation, uniform_filter1d
from scipy.optimize import brentq, minimize_scalar
from scipy.signal import savgol_filter

from spectrajax._core import arguments
from spectrajax._results.analysis import Analysis
from spectrajax._results.fields import detected
from spectrajax._results.recipe import sampling

if TYPE_CHECKING:
    import pandas

_PLATES, _RESOLUTION = 5.54, 1.18  # 8 ln 2 and √(2 ln 2), as the pharmacopoeias round them
_FOOT = 0.05  # the fraction of the height at which the tailing factor is measured
# The preferred and the least range over which noise is read, in widths at half height.
_NOISE_WINDOW, _LEAST_WINDOW = 20, 5
_SMOOTHING = 0.5  # in FWHM: a parabola over this window follows any misfit of the shape, but not the noise
_UNLISTED = 6.0  # standard deviations, which noise does not reach in a billion samples
_SD_PER_MEDIAN = 1.4826  # the σ of a normal variable, divided by its median absolute value
_MEASURED = ("position", "height", "fwhm", "tailing", "signal_to_noise")


class _Run(NamedTuple):
    """One chromatogram, in ascending order."""

    x: np.ndarray
    model: np.ndarray  # the fitted peaks, without the baseline
    residual: np.ndarray  # zero at a sample that the fit left out
    quiet: np.ndarray  # the samples that are measured, and free of peaks
    blank: np.ndarray | None


def _profile(run: _Run, position: float, height: float, fwhm: float) -> CubicSpline:
    """The signal above the baseline, with the peak made positive.

    Only the residual is smoothed, so the peak is not broadened.
    """
    window = min(int(_SMOOTHING * np.sum(np.abs(run.x - position) <= fwhm / 2)), len(run.x) - 1) | 1
    residual = savgol_filter(run.residual, window, 2, mode="nearest") if window > 3 else run.residual
    return CubicSpline(run.x, np.sign(height) * (run.model + residual), extrapolate=False)


def _edges(profile: CubicSpline, apex: float, level: float, others: pandas.DataFrame) -> tuple[float, float]:
    """Where the signal first falls to ``level`` on each side. NaN if it ends, or another peak rises, before that."""
    x = profile.x
    below = np.flatnonzero(profile(x) < level)
    before, after = below[x[below] < apex], below[x[below] > apex]
    if not (len(before) and len(after)):
        return np.nan, np.nan
    brackets = (x[before[-1]], min(x[before[-1] + 1], apex)), (max(x[after[0] - 1], apex), x[after[0]])
    front, back = (brentq(lambda at: profile(at) - level, a, b, xtol=1e-9 * (b - a)) for a, b in brackets)
    merged = others["position"].between(front, back) & (others["height"].abs() > level)
    return (np.nan, np.nan) if merged.any() else (front, back)


def _under_peaks(
    x: np.ndarray, model: np.ndarray, residual: np.ndarray, noise: np.ndarray, peaks: pandas.DataFrame
) -> np.ndarray:
    """The samples under peaks: where a fitted peak exceeds the noise, and any adjoining tail that the fit missed."""
    extents = ((x >= peaks[["start"]].to_numpy()) & (x <= peaks[["end"]].to_numpy())).any(0)
    return binary_propagation(extents & (np.abs(model) > noise), mask=np.abs(residual) > noise)


def _under_unlisted(residual: np.ndarray, noise: np.ndarray, free: np.ndarray, width: int) -> np.ndarray:
    """Where the signal has a peak that the table lacks, such as one under ``min_height``. ``width`` is in samples."""
    if not free.any():
        return free
    smooth = np.abs(uniform_filter1d(np.where(free, residual, 0), width))
    scatter = np.maximum(_SD_PER_MEDIAN * np.median(smooth[free]), noise / np.sqrt(width))
    return binary_propagation(
        (smooth > _UNLISTED * scatter) | (np.abs(residual) > _UNLISTED * noise), mask=smooth > scatter
    )


def _used(result: Analysis, times: np.ndarray) -> np.ndarray:
    """The ``where`` of the analysis, by ascending time. Raises unless ``times`` are those that it had."""
    if result._recipe is None:
        return np.ones(times.shape, bool)
    (own, where), given = (part.reshape(times.shape) for part in sampling(result._recipe)), np.sort(times)
    half_step = np.ptp(own, -1, keepdims=True) / (2 * times.shape[-1])
    has_peaks = np.asarray(result.peaks.present).any(-1).reshape(-1, 1)
    for k, i in np.argwhere(has_peaks & (np.abs(given - own) > half_step + np.finfo(np.float32).eps * np.abs(own)))[:1]:
        raise ValueError(f"x must be the axis that was analysed, but it has {given[k, i]:g} for {own[k, i]:g}")
    return where


def _noise_range(run: _Run, position: float, fwhm: float) -> float:
    """The peak-to-peak noise, over the peak-free samples nearest to ``position``."""
    free = np.flatnonzero(run.quiet if run.blank is None else np.isfinite(run.blank))
    free = free[np.argsort(np.abs(run.x[free] - position))]
    widths = np.cumsum(np.gradient(run.x)[free]) / fwhm
    window = free[widths <= _NOISE_WINDOW]
    if len(window) < 3 or widths[-1] < _LEAST_WINDOW:
        return np.nan
    if run.blank is None:
        return np.ptp(run.residual[window])
    drift = np.polynomial.Polynomial.fit(run.x[window], run.blank[window], 1)
    return np.ptp(run.blank[window] - drift(run.x[window]))


def _measure(run: _Run, position: float, height: float, fwhm: float, others: pandas.DataFrame) -> tuple[float, ...]:
    """Measure the values of ``_MEASURED`` for the peak with this fitted position, height and FWHM."""
    profile = _profile(run, position, height, fwhm)
    reach = (np.clip(position + np.array([-fwhm, fwhm]) / 2, run.x[0], run.x[-1]) - position) / fwhm
    summit = minimize_scalar(lambda by: -profile(position + by * fwhm), bounds=reach)
    apex, top = position + summit.x * fwhm, -float(summit.fun)
    front, back = _edges(profile, apex, top / 2, others) if top > 0 else (np.nan, np.nan)
    if np.isnan(front):  # the signal does not resolve this peak, so use the fitted position and height
        return position, height, np.nan, np.nan, np.divide(2 * abs(height), _noise_range(run, position, fwhm))
    first, last = _edges(profile, apex, _FOOT * top, others)
    ratio = np.divide(2 * top, _noise_range(run, apex, back - front))
    return apex, np.sign(height) * top, back - front, (last - first) / (2 * (apex - first)), ratio


def _rows(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    values = arguments.numbers(name, value)
    if values.shape[-1:] != shape[-1:] or not arguments.broadcasts(values.shape, shape):
        raise ValueError(f"{name} must match the signal that was analysed, {shape}, not {values.shape}")
    return np.broadcast_to(values, shape).reshape(-1, shape[-1])


def suitability(result: Analysis, y: ArrayLike, x: ArrayLike, *, blank: ArrayLike | None = None) -> pandas.DataFrame:
    """The figures by which the pharmacopoeias judge a chromatographic system, for each peak.

    They are measured on the signal above the fitted baseline, as a chromatography integrator does, so they do not
    depend on the fitted shape. With retention time ``t``, height ``H`` and width at half height ``w``:

    - ``plates`` is ``5.54 (t / w)²``.
    - ``resolution`` is ``1.18 (t - t') / (w + w')``, where the primes mark the previous peak.
    - ``tailing`` is the width at 5% of the height, divided by twice the part of it that lies before the apex.
    - ``signal_to_noise`` is ``2 H / h``, where ``h`` is the range of the noise over ``20 w``, or at least ``5 w``.

    Args:
        result: the analysis of one chromatogram or many.
        y: the signal that was analysed, ``[..., n]``.
        x: the axis that was analysed, which is the time since the injection, ``[n]`` or like ``y``.
        blank: a blank run on the same axis. Its noise is measured around each peak's time, after subtracting a linear
            drift. By default the noise is measured on ``y``, in the nearest stretches without peaks.

    Returns:
        A row for each detected peak, in the order of elution: ``spectrum``, the measured ``position``, ``height`` and
        ``fwhm``, the four figures, and the peak's ``flags``. A figure that cannot be measured is NaN. That applies to
        the first peak's resolution, and to any figure that needs a width at a level which the signal does not reach
        before the next peak rises.

    Raises:
        ValueError: if ``y``, ``x`` or ``blank`` does not match the result, or a time is repeated.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.fit(y, x, position=[60, 120], shape="gaussian")
        >>> last = sj.quantify.suitability(result, y, x).iloc[-1]
        >>> print(f"{last.plates:.1g} plates, resolution {last.resolution:.1f}, tailing {last.tailing:.1f}")
        8e+02 plates, resolution 3.5, tailing 1.0
    """
    if not isinstance(result, Analysis):
        raise ValueError(f"result must be an Analysis, as from analyze or fit, not {type(result).__name__}")
    shape = result.fitted.shape
    if np.shape(y) != shape:
        raise ValueError(f"y must be the signal that was analysed, {shape}, not {np.shape(y)}")
    signal, times = _rows("y", y, shape), _rows("x", arguments.finite("x", x), shape)
    used = _used(result, times)
    blanks = None if blank is None else _rows("blank", blank, shape)
    fitted, baseline, noise, left_out = (
        _rows("result", part, shape)
        for part in (result.fitted, result.baseline, result.noise, result.spikes | result.saturated)
    )
    table = detected(result.table()).sort_values(["spectrum", "position"], ignore_index=True)
    measured = np.empty((len(table), len(_MEASURED)))
    for k, peaks in table.groupby("spectrum"):
        order = np.argsort(times[k])
        axis, model, known = (
            times[k][order],
            (fitted[k] - baseline[k])[order],
            np.isfinite(signal[k]) & (left_out[k] == 0),
        )
        if not np.diff(axis).all():
            raise ValueError("x must not hold the same time twice")
        known = known[order] & used[k]
        residual = np.where(known, (signal[k] - fitted[k])[order], 0)
        quiet = known & ~_under_peaks(axis, model, residual, noise[k][order], peaks)
        width = np.median(peaks["fwhm"] / np.interp(peaks["position"], axis, np.gradient(axis)))
        quiet &= ~_under_unlisted(residual, noise[k][order], quiet, int(np.clip(width, 1, len(axis))))
        run = _Run(axis, model, residual, quiet, None if blanks is None else blanks[k][order])
        with np.errstate(divide="ignore"):  # a simulated run may have no noise
            for row, *peak in peaks[["position", "height", "fwhm"]].itertuples():
                measured[row] = _measure(run, peak[0], peak[1], peak[2], peaks.drop(row))
    table = table.assign(**dict(zip(_MEASURED, measured.T, strict=True)))
    time, width, before = table["position"], table["fwhm"], table.groupby("spectrum")[["position", "fwhm"]].shift()
    table["plates"] = _PLATES * (time.where(time > 0) / width) ** 2
    table["resolution"] = _RESOLUTION * (time - before["position"]) / (width + before["fwhm"])
    return table.filter(["spectrum", *_MEASURED[:3], "plates", "resolution", *_MEASURED[3:], "flags"])
