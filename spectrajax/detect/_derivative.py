"""Peaks as minima of a Savitzky-Golay second derivative, whose window the Durbin-Watson statistic chooses."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from spectrajax._core.arguments import whole_number
from spectrajax._core.numerics import divide, mean, nearest, outermost
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.wavelets import correlate
from spectrajax._results.detections import Detections
from spectrajax.detect._edge import FAINTEST, Candidates, Findings, Preprocessed, run
from spectrajax.detect._summits import between_samples, summits

_WINDOWS = 12
# The widest half window is the signal's length divided by this; a wider one picks up the baseline's curvature.
_SHARE = 40
_ABOVE_INFLECTIONS = 1 - math.exp(-0.5)  # the fraction of a Gaussian's height that lies above its inflection points


def _savitzky_golay(halves: Array, reach: int) -> tuple[Array, Array]:
    """The filter taps, ``[window, tap]``, for the least-squares parabola's value and for its second derivative."""
    offset = jnp.arange(-reach, reach + 1, dtype=halves.dtype)
    inside, count = jnp.abs(offset) <= halves[:, None], 2 * halves[:, None] + 1
    centre = (count**2 - 1) / 12  # the mean of the squared offsets
    bow = inside * (offset**2 - centre)
    bow /= jnp.sum(bow**2, -1, keepdims=True)
    return inside / count - centre * bow, 2 * bow


def _durbin_watson(residual: Array, used: Array) -> Array:
    """The Durbin-Watson statistic of a smoothing residual.

    It is 2 for white noise, higher if the filter follows the noise, and lower if the filter distorts the signal.
    """
    return divide(mean(jnp.diff(residual) ** 2, used[1:] & used[:-1]), mean(residual**2, used))


def _minima(data: Preprocessed, padded: Array, smooth: Array, taps: Array, half: Array, min_snr: Array) -> tuple:
    """The peaks found with one window, and the samples that bound each one's negative second derivative."""
    n, reach = len(smooth), len(taps) // 2
    curvature = jnp.where(data.margin > 0, -correlate(padded, taps)[reach:-reach], 0)
    # Reflection about an end sample repeats that sample's noise under every tap that extends past the end.
    overhang = 2 * jnp.pad(jnp.cumsum(taps), (1, 0))[jnp.maximum(reach - data.margin, 0)]
    noise = jnp.sqrt(jnp.sum(taps**2) + overhang**2) * data.noise_at(half)
    limit = jnp.maximum(data.quantile_at(min_snr, half) * noise, 0.1 * FAINTEST / half**2)
    tops = summits(curvature, limit, data.slots)
    index = jnp.minimum(tops, n - 1)
    left, right = (jnp.clip(side[index], 0, n - 1) for side in nearest(curvature <= 0))
    inflections = (_at_zero(smooth, curvature, left, 1) + _at_zero(smooth, curvature, right, -1)) / 2
    chord = inflections + divide(smooth[right] - smooth[left], right - left + 0.0) * (index - (left + right) / 2)
    height = (smooth[index] - chord) / _ABOVE_INFLECTIONS
    present = (tops < n) & (curvature > limit)[index] & (height > FAINTEST)
    position, score = between_samples(curvature[None], 0, index), (curvature / noise)[index]
    return Candidates(position, height, 1.18 * (right - left), score, present), left, right


def _derivative(data: Preprocessed, *, min_snr: Array, half_window: int | None) -> Findings:
    y, n = data.signal.y, len(data.signal.y)
    if half_window is None:
        reach, widest = math.ceil(max(n / _SHARE, 4)), jnp.maximum(data.space.ends.length / _SHARE, 4)
        sizes = jnp.round(2 * (widest / 2) ** jnp.linspace(0, 1, _WINDOWS)).astype(y.dtype)
    else:
        reach = min(half_window, n)
        sizes = jnp.minimum(reach, data.space.ends.length)[None].astype(y.dtype)
    smoothing, bending = _savitzky_golay(sizes, reach)
    padded = _reflected(y, data.signal.valid, reach)
    smooth = correlate(padded, smoothing)[:, reach:-reach]
    chosen = jnp.argmin(jnp.abs(_durbin_watson(y - smooth, data.signal.valid) - 2))
    windows = jnp.stack([chosen, jnp.argmin(jnp.abs(sizes - 2 * sizes[chosen]))])
    peaks, left, right = lax.map(lambda k: _minima(data, padded, smooth[k], bending[k], sizes[k], min_snr), windows)

    # The wider window adds only what the chosen one has missed.
    taken = jnp.cumsum(jnp.zeros(n, int).at[peaks.index[0].astype(int)].add(peaks.present[0].astype(int)))
    peaks = peaks._replace(present=peaks.present.at[1].min(taken[left[1]] == taken[right[1]]))
    return Findings(jax.tree.map(jnp.ravel, peaks))


def _reflected(y: Array, used: Array, reach: int) -> Array:
    """Pad ``y`` by ``reach`` samples on each side, by point reflection about its outermost used samples.

    This continues a slope.
    """
    (first, last), index = outermost(used), jnp.arange(-reach, len(y) + reach)
    pivot = jnp.clip(index, first, last)
    return 2 * y[pivot] - y[jnp.clip(2 * pivot - index, first, last)]


def _at_zero(smooth: Array, curvature: Array, outside: Array, inwards: int) -> Array:
    """The signal where the curvature changes sign, between a sample and the next one inwards."""
    inside = jnp.clip(outside + inwards, 0, len(smooth) - 1)
    share = jnp.clip(divide(curvature[outside], curvature[outside] - curvature[inside]), 0, 1)
    return smooth[outside] + share * (smooth[inside] - smooth[outside])


def derivative(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    max_peaks: int = 128,
    min_snr: ArrayLike = 5.0,
    half_window: int | None = None,
    polarity: str = "positive",
    where: ArrayLike | None = None,
) -> Detections:
    """Peaks as minima of a Savitzky-Golay second derivative.

    The window is the one whose residuals ``r`` look most like white noise, in that the Durbin-Watson statistic is
    nearest to 2::

        mean(diff(r)**2) / mean(r**2)

    A shoulder counts as a peak if it has a minimum of its own. The edge of a step and the rim of a dip are reported as
    peaks too. ``score`` is the depth of the minimum divided by the derivative's noise. ``height`` is that of a Gaussian
    that rises equally far above its inflection points.

    Differences from the paper: two minima count as two peaks if the second derivative rises by the threshold between
    them, whereas the paper counts the third derivative's sign changes. The Durbin-Watson window suits the strongest
    peaks, so a second window, twice as wide, adds weak peaks that the first missed. The noise comes from the library's
    own estimator, and spikes are removed first.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis, which gives the positions their units. By default the sample indices.
        max_peaks: The number of slots. If there are more peaks, the tallest are kept and the status has
            ``TOO_MANY_PEAKS`` (static).
        min_snr: The threshold on ``score`` for Gaussian noise. It is raised if the noise is skewed or poorly estimated.
        half_window: The half window in samples, to override the automatic choice (static).
        polarity: ``"positive"`` or ``"negative"`` (static).
        where: False at the samples to leave out.

    Returns:
        ``Detections``: ``position``, ``height``, ``score`` and ``present`` for each slot, the ``spikes`` that were
        left out, and ``status``.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = sj.lineshapes.gaussian(x, 60, 10, 8) + sj.lineshapes.gaussian(x, 140, 5, 8)
        >>> y += 0.01 * x + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> found = sj.detect.derivative(y)
        >>> print(np.asarray(found.position)[found.present].round())
        [ 60. 140.]

    References:
        Vivó-Truyols and others, "Automatic program for peak detection and deconvolution of multi-overlapped
        chromatographic signals. Part I: peak detection", Journal of Chromatography A 1096, 133 (2005).
    """
    half_window = None if half_window is None else whole_number("half_window", half_window, 1)
    return run(_derivative, y, x, where, polarity, max_peaks, min_snr=min_snr, half_window=half_window)
