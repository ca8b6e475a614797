"""Qian, Wu and Hao's peak recognition: wavelet feature points, judged by their local signal-to-noise ratio."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from spectrajax._core.arguments import static_number
from spectrajax._core.maxima import threshold
from spectrajax._core.numerics import bridge, divide, mean, nearest
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.wavelets import correlate, kernels
from spectrajax._results.detections import Detections
from spectrajax.baseline._wavelets import between_anchors
from spectrajax.detect._edge import FAINTEST, Candidates, Findings, Outline, Preprocessed, run
from spectrajax.detect._summits import between_samples, summits

_FALSE_ALARM = 0.01
_COARSE = 6  # the scale from which every other sample is enough to find the anchors, in half the time
_ON_TOP = 3.5  # σ, which the noise reaches about once in a spectrum
_DEPTH = 3.0  # in σ of the smoothed signal; a shallower valley does not separate two peaks
# A flank ends where its slope falls to this fraction of the steepest. A valley below this fraction of the peak's height
# counts as baseline.
_LEVEL = 0.01
# The widest peak, in scales between its inflections; anything broader is absorbed by the baseline's opening.
_BROADEST = 8


class _Curves(NamedTuple):
    """The wavelet transform of the baseline-corrected signal, and curves derived from it."""

    slope: Array  # the transform, scaled to a derivative
    smooth: Array  # its integral
    slope_noise: Array
    depth: Array


def _baseline(data: Preprocessed, cleaned: Array, scale: Array) -> Array:
    """The AWFPSI baseline, without anchors near significant peaks.

    AWFPSI judges each anchor by three samples, so on its own it would follow a weak peak that is significant only over
    many samples.
    """
    n, contrast = len(cleaned), data.space.levels.contrast
    level = jnp.clip(jnp.round(jnp.log2(scale)).astype(int) - 1, 0, len(contrast) - 2)
    rise = contrast[level] - jnp.maximum(contrast[level + 1], 0) / 4  # this combination is zero for a parabola
    on_top = rise > jnp.maximum(data.space.noise.at_levels(jnp.full_like(scale, _ON_TOP))[level], FAINTEST)
    on_top &= data.space.ends.margin >= 0
    before, after = nearest(on_top, n)
    free = jnp.minimum(jnp.arange(n) - before, after - jnp.arange(n)) > scale
    signal, sigma = lax.stop_gradient(data.signal), data.space.total_noise()

    def anchors(stride: int) -> Array:
        some = signal._replace(x=signal.x[::stride], y=signal.y[::stride], valid=signal.valid[::stride])
        found = between_anchors(some, some.y, sigma[::stride], scale / stride).weights
        return jnp.pad(found[:, None], [(0, 0), (0, stride - 1)]).ravel()[:n]

    found = lax.cond(scale >= _COARSE, lambda: anchors(2), lambda: anchors(1))
    return bridge(
        data.space.ends.three_point_mean(cleaned), signal.x, signal.valid & ((found & free) | (data.margin == 0))
    )


def _transform(data: Preprocessed, corrected: Array, scale: Array) -> _Curves:
    taps = -kernels(scale[None], "bior1.3", len(corrected) // 2 + 1)[0]
    integral = taps / 2 - jnp.cumsum(taps)
    bank = jnp.stack([taps, integral]) / integral.sum()
    noise = jnp.linalg.norm(bank, axis=-1)[:, None] * data.noise_at(scale / 2)
    slope, smooth = data.space.ends.held(correlate(corrected, bank))
    return _Curves(slope, smooth, noise[0], jnp.maximum(_DEPTH * noise[1], FAINTEST))


def _flank(curves: _Curves, inside: Array, peak: Array, neighbour: Array, side: int) -> tuple[Array, Array, Array]:
    """On one side of a peak: its inflection, its foot, and whether the foot is a valley above the baseline."""
    n, smooth, steepness = len(curves.smooth), curves.smooth, -side * curves.slope
    away = side * (jnp.arange(n) - peak)
    lowest = jnp.argmin(jnp.where(inside & (away > 0) & (away < side * (neighbour - peak)), smooth, jnp.inf))
    last = side * (lowest - peak)
    lesser = jnp.minimum(smooth[peak], smooth[jnp.clip(neighbour, 0, n - 1)])
    high = (neighbour >= 0) & (neighbour < n) & (smooth[lowest] > curves.depth[lowest] + _LEVEL * lesser)

    half = jnp.min(away, where=(away > 0) & (2 * smooth < smooth[peak] + jnp.maximum(smooth[lowest], 0)), initial=n)
    steepest = jnp.argmax(jnp.where((away > 0) & (away <= jnp.minimum(2 * half, last)), steepness, -jnp.inf))
    level = steepness < jnp.maximum(_LEVEL * steepness[steepest], curves.slope_noise)
    foot = jnp.min(away, where=level & (away > jnp.maximum(half, side * (steepest - peak))), initial=n)
    return steepest, jnp.where(high, lowest, peak + side * jnp.minimum(foot, last)), high


def _local_snr(data: Preprocessed, y: Array, peak: Array, step: Array) -> tuple[Array, Array]:
    """The numerator of the paper's Eq. 5, from means over about half a step, and its standard deviation in noise."""
    distance, half = jnp.abs(jnp.arange(len(y)) - peak), step // 3
    top, sides = distance <= half, jnp.abs(distance - step) <= half
    noise = data.noise_at(step.astype(y.dtype))[peak]
    return 2 * mean(y, top) - 2 * mean(y, sides), noise * jnp.sqrt(6 / (2 * half + 1))


def _recognise(data: Preprocessed, y: Array, curves: _Curves, scale: Array) -> tuple[Array, Outline, Array, Array]:
    """For each maximum: its sample, its feature points, its local signal-to-noise ratio, and whether it is a peak."""
    n, tops = len(y), summits(curves.smooth, curves.depth, data.slots)
    inside = data.space.ends.margin >= 0
    bounds = jnp.concatenate([jnp.array([-1]), tops, jnp.array([n])])
    z = threshold(jnp.sum(data.signal.valid), jnp.asarray(_FALSE_ALARM, y.dtype))

    def judge(k: Array) -> tuple[Outline, Array, Array]:
        peak = tops[k]
        left, start, _ = _flank(curves, inside, peak, bounds[k], -1)
        right, end, high = _flank(curves, inside, peak, bounds[k + 2], 1)
        step = jnp.minimum(right - left, jnp.minimum(peak - start, end - peak))
        step = jnp.maximum(jnp.minimum(step, (3 * data.margin[peak] + 2) // 4), 1)
        difference, spread = _local_snr(data, y, peak, step)
        limit = data.quantile_at(z, step.astype(y.dtype)) * spread
        accepted = (difference > jnp.maximum(limit, FAINTEST)) & (curves.smooth[peak] > curves.depth[peak])
        accepted &= right - left < _BROADEST * scale
        return Outline(start, left, right, end, high), difference / data.space.noise.sigma[peak], accepted

    count = jnp.sum(tops < n)
    blank = jax.tree.map(lambda a: jnp.zeros(data.slots, a.dtype), jax.eval_shape(judge, count))
    judged: tuple[Outline, Array, Array]
    judged = lax.fori_loop(0, count, lambda k, all_: jax.tree.map(lambda a, b: a.at[k].set(b), all_, judge(k)), blank)
    return jnp.minimum(tops, n - 2), *judged


def _height(corrected: Array, index: Array, width: Array) -> Array:
    """A peak's height: the top of the parabola that matches the signal's means over two nested windows."""
    total, n = jnp.pad(jnp.cumsum(corrected), (1, 0)), len(corrected)
    halves = jnp.stack([width // 6, 2 * (width // 6) + 1])
    near, far = (total[jnp.minimum(index + halves + 1, n)] - total[jnp.maximum(index - halves, 0)]) / (2 * halves + 1)
    inner, outer = halves * (halves + 1.0)
    return (near * outer - far * inner) / (outer - inner)


def _cwt_lsnr(data: Preprocessed, *, scale: Array | None = None) -> Findings:
    signal, cleaned = data.signal, data.signal.y
    scale = jnp.clip(data.space.width() if scale is None else scale, 2, jnp.maximum(data.space.ends.length / 5, 2))
    baseline = _baseline(data, cleaned, scale)
    corrected = jnp.where(data.space.ends.margin >= 0, cleaned - baseline, 0)
    curves = _transform(data, corrected, scale)
    fixed = data._replace(signal=lax.stop_gradient(signal))
    top, outline, score, present = _recognise(fixed, *lax.stop_gradient((cleaned, curves)), scale)

    before = top - (curves.slope[top] < 0)
    index = before + jnp.clip(divide(curves.slope[before], curves.slope[before] - curves.slope[before + 1]), 0, 1)
    width, steepness = outline.right_inflection - outline.left_inflection, jnp.stack([curves.slope, -curves.slope])
    outline = outline._replace(
        left_inflection=between_samples(steepness, 0, outline.left_inflection),
        right_inflection=between_samples(steepness, 1, outline.right_inflection),
    )
    # The piecewise-linear baseline cuts the corner of a step, and the remainder there looks like a peak.
    present &= data.is_two_sided(top, 1.18 * width)
    peaks = Candidates(index, _height(corrected, top, width), 1.18 * width, score, present, outline)
    return Findings(peaks, baseline)


def cwt_lsnr(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    max_peaks: int = 128,
    scale: ArrayLike | None = None,
    max_spike_fwhm: float = 2.0,
    polarity: str = "positive",
    where: ArrayLike | None = None,
) -> Detections:
    """Find peaks and their feature points by a wavelet transform and a local signal-to-noise ratio, without tuning.

    The result holds what each of the four steps found:

    1. ``baseline``, estimated by the method of ``baseline.awfpsi``.
    2. ``spikes``, found by the ``"abrupt"`` and ``"qian"`` rules of ``clean.despike``.
    3. ``features``, from the bior1.3 transform of the corrected signal. The transform crosses zero at peaks and
       valleys, has extrema at the inflections, and falls to its noise level at a peak's start and end.
    4. ``score``, the local signal-to-noise ratio ``(2 S[p] - S[p - k] - S[p + k]) / noise`` at the peak ``p``, which is
       about twice the peak's height divided by the noise. ``k`` is the distance between the inflections, or the
       distance to the nearer foot if that is shorter.

    Differences from the paper, which states no scale, step or threshold: ``S`` is the despiked signal, averaged over
    two thirds of ``k``. The noise is a robust spread of the residuals around ``p``, whereas the paper uses a single
    residual. The threshold is that of ``matched_filter`` for a 1% chance of a false alarm. A valley within the noise
    does not separate two peaks, and the edge of a step is not a peak. The baseline has no anchor within one scale of a
    significant peak top.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis, which gives the positions their units. By default the sample indices.
        max_peaks: The number of slots. If there are more peaks, the tallest are kept and the status has
            ``TOO_MANY_PEAKS`` (static).
        scale: The wavelet's scale in samples; by default the FWHM of the strong peaks.
        max_spike_fwhm: A maximum that is no wider than this many samples is treated as a spike (static).
        polarity: ``"positive"`` or ``"negative"`` (static).
        where: False at the samples to leave out.

    Returns:
        ``Detections``, which here also have a ``baseline`` and ``features``.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = sj.lineshapes.gaussian(x, 60, 10, 8) + sj.lineshapes.gaussian(x, 140, 5, 8)
        >>> y += 0.01 * x + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> found = sj.detect.cwt_lsnr(y, scale=8)
        >>> print(np.asarray(found.position)[found.present].round())
        [ 60. 140.]

    References:
        Qian, Wu and Hao, "An automated algorithm of peak recognition based on continuous wavelet transformation and
        local signal-to-noise ratio", Applied Spectroscopy 71, 1947 (2017). https://doi.org/10.1177/0003702817700656
    """
    options = {} if scale is None else {"scale": scale}
    return run(
        _cwt_lsnr, y, x, where, polarity, max_peaks, static_number("max_spike_fwhm", max_spike_fwhm, 1), **options
    )
