"""Wavelet baselines: an iterated low-pass filter, and linear interpolation between feature points."""

from __future__ import annotations

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from spectrajax._core.arguments import whole_number
from spectrajax._core.ends import Ends, ends_of
from spectrajax._core.numerics import bridge, mean, shifted
from spectrajax._core.signal import Signal
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.wavelets import correlate, kernels
from spectrajax._core.windows import at_offset, extended, grey_opening
from spectrajax._results.baseline import Baseline
from spectrajax._runtime.iteration import iterate
from spectrajax.baseline._edge import Curve, rounding, run
from spectrajax.clean._narrow import without_narrow_maxima
from spectrajax.clean._scale_space import scale_space


def _low_pass(y: Array, level: int) -> Array:
    """The à-trous wavelet approximation at ``level``, applied as a single filter."""
    taps, reach = np.ones(1), 2 * 2**level - 2
    for step in (2**k for k in range(level)):
        taps = np.array([1, 4, 6, 4, 1]) / 16 @ [np.pad(taps, (k * step, (4 - k) * step)) for k in range(5)]
    return correlate(extended(y, 2**level, reach), jnp.asarray(taps, y.dtype))[reach:-reach]


def _cut(level: int, problem: tuple, before: Array, _: Array) -> tuple[Array, Array]:
    y, valid, allowance, tol, least = problem
    curve = _low_pass(jnp.where(valid, jnp.minimum(y, before + allowance), before), level)
    return curve, mean((curve - before) ** 2, valid) < jnp.maximum(
        tol * jnp.sqrt(mean((y - curve) ** 2, valid)), least
    ) ** 2


def _wavelet(signal: Signal, *, level: int | None, num_std: Array, tol: Array, max_iter: int) -> Curve:
    octaves = math.log2(len(signal.y))
    level, space = min(level or max(round(octaves) - 4, 1), int(octaves)), scale_space(signal)
    y, allowance = bridge(signal.y, signal.x, space.used), num_std * space.total_noise()
    problem = (y, space.used, allowance, tol, rounding(signal) / 8)
    done = iterate(functools.partial(_cut, level), problem, _low_pass(y, level), max_iter)
    return Curve(done.state, space.used & (y <= done.state + allowance), done.steps, done.converged)


def wavelet(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    level: int | None = None,
    num_std: ArrayLike = 1.0,
    tol: ArrayLike = 1e-3,
    max_iter: int = 100,
) -> Baseline:
    """An iterated wavelet low pass: take the coarsest approximation, clip the signal to it, and repeat.

    ::

        z = approximation(min(y, z + num_std * noise), level)

    This differs from the paper in two ways. It uses the undecimated B3 spline transform, so that the curve does not
    depend on where a peak falls on the grid. It also clips the signal above the noise, not at the curve.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis. It only sets the order of the samples; scales are measured in samples.
        where: False at the samples to leave out.
        level: The curve keeps features wider than about ``2**level`` samples. By default that is a sixteenth of the
            signal's length (static).
        num_std: How far above the curve to clip, in units of the estimated noise. At 0 the curve runs below the noise.
        tol: Stop when the curve changes by less than this fraction of the corrected signal.
        max_iter: The maximum number of iterations (static).

    Returns:
        A ``Baseline``, whose ``weights`` are 1 at the samples that are not clipped.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        The line under the peak is at 6, and the peak is clipped:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8)
        >>> result = sj.baseline.wavelet(y, level=5)
        >>> print(f"{result.baseline[100]:.1f} {result.weights[100]:.1f}")
        6.0 0.0

    References:
        Galloway, Le Ru and Etchegoin, "An iterative algorithm for background removal in spectroscopy by wavelet
        transforms", Applied Spectroscopy 63, 1370 (2009).
    """
    level, max_iter = level if level is None else whole_number("level", level, 1), whole_number("max_iter", max_iter, 1)
    return run(_wavelet, y, x, where, level=level, num_std=num_std, tol=tol, max_iter=max_iter)


def _slope_at_scale(y: Array, ends: Ends, scale: Array) -> Array:
    """The bior1.3 transform, with the sign of the slope. ``scale`` is at most a quarter of the samples."""
    reach = len(y) // 2 + 1
    taps = kernels(scale[None], "bior1.3", reach)[0]
    return -correlate(ends.extended(y, jnp.maximum(2 * scale, 2), reach), taps)[reach:-reach]


def between_anchors(signal: Signal, y: Array, sigma: Array, scale: Array) -> Curve:
    """AWFPSI for a despiked ``y`` with noise ``sigma``."""
    ends = ends_of(signal.valid)
    smooth, most = ends.three_point_mean(y), len(y)
    fixed, reach = lax.stop_gradient(smooth), jnp.clip(jnp.round(2 * scale).astype(int), 2, ends.length // 2)
    size = jnp.abs(_slope_at_scale(fixed, ends, lax.stop_gradient(scale)))
    anchors = (size <= shifted(size, -1) + signal.resolution) & (size <= shifted(size, 1) + signal.resolution)

    padded = ends.extended(fixed, reach, most)
    near, far = (fixed - (at_offset(padded, -k) + at_offset(padded, k))[most:-most] / 2 for k in (reach, 2 * reach))
    doubt = sigma / math.sqrt(3) + rounding(signal)
    on_top = near - far / 4 > 3 * doubt  # this combination is zero for a parabola
    opened = grey_opening(ends.extended(fixed, 2 * reach, most), 2 * reach, most)[most:-most]
    on_top |= fixed - opened > 5 * doubt  # a valley within a group of peaks
    rank = jnp.cumsum(signal.valid)
    anchors = signal.valid & ((anchors & ~on_top) | (rank == 1) | (rank == rank[-1]))
    return Curve(bridge(smooth, signal.x, anchors), anchors)


def _awfpsi(signal: Signal, *, scale: Array | None) -> Curve:
    space = scale_space(signal)
    scale = jnp.clip(space.width() if scale is None else scale, 1, jnp.maximum(space.ends.length / 5, 1))
    cleaned = without_narrow_maxima(signal._replace(valid=space.used), 2.0)[0]
    return between_anchors(signal._replace(valid=space.used), cleaned, space.total_noise(), scale)


def awfpsi(
    y: SignalLike, x: ArrayLike | None = None, *, where: ArrayLike | None = None, scale: ArrayLike | None = None
) -> Baseline:
    """Wavelet feature points and segment interpolation (AWFPSI): straight lines between the signal's flat points.

    After despiking and a three-point mean, the anchors are both ends and the local minima of ::

        |cwt(y, scale, wavelet="bior1.3")|

    Peak tops are minima too, and the paper does not say how to recognise them. Here a minimum is a peak top, and so not
    an anchor, if it is significantly higher than the samples two scales away or than a morphological opening. This
    method is the first step of ``detect.cwt_lsnr``.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis, which may be uneven. By default the sample indices.
        where: False at the samples to leave out.
        scale: The wavelet's scale in samples, a number or ``[...]``. By default the FWHM of the strong peaks.

    Returns:
        A ``Baseline``, whose ``weights`` mark the anchors.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        The line under the peak is at 6, and the peak's top is not an anchor:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8)
        >>> result = sj.baseline.awfpsi(y, scale=8)
        >>> print(f"{result.baseline[100]:.1f} {result.weights[95:106].sum():.0f}")
        6.0 0

    References:
        Qian, Wu and Hao, "An automated algorithm of peak recognition based on continuous wavelet transformation and
        local signal-to-noise ratio", Applied Spectroscopy 71, 1947 (2017). https://doi.org/10.1177/0003702817700656
    """
    return run(_awfpsi, y, x, where, scale=scale)
