"""The exponentially modified Gaussian."""

from __future__ import annotations

import math

import jax.numpy as jnp
import scipy.special
from jax import Array
from jax.scipy.special import erfcx
from numpy.typing import ArrayLike

from spectrajax.lineshapes._closed_form import offset, real
from spectrajax.lineshapes._tabulated import half_maximum_width, solve, tabulated

_LONGEST_TAIL = 1000.0
_ROOT_HALF_PI = math.sqrt(math.pi / 2)
# Beyond this argument, Mills' ratio is computed from its asymptotic series, which is accurate to rounding or 1e-10
# there. The derivative of erfcx would suffer cancellation, and in float32 erfcx itself fails near 9.3, where exp(t²)
# overflows or erfc underflows.
_ASYMPTOTIC = {4: 10.0, 8: 16.0}  # keyed by the float's size in bytes


def _exact(log_tail: float) -> tuple[float, ...]:
    """The EMG's geometry at τ/σ = sinh(log_tail).

    It returns the apex and the log FWHM in units of σ, the log height, and the fractions of the FWHM and of the area
    that lie below the apex.
    """
    ratio = abs(math.sinh(log_tail))

    def profile(z: float) -> float:
        t = (1 / ratio - z) / math.sqrt(2)
        if t > 0:
            return _ROOT_HALF_PI / ratio * math.exp(-(z**2) / 2) * scipy.special.erfcx(t)
        return _ROOT_HALF_PI / ratio * math.exp(0.5 / ratio**2 - z / ratio) * math.erfc(t)

    apex = solve(lambda z: profile(z) - math.exp(-(z**2) / 2), 0, 10)  # the apex lies on the unmodified Gaussian
    width = half_maximum_width(profile, apex, 10 + 2 * ratio)
    front = solve(lambda z: profile(apex - z) - profile(apex) / 2, 0, 10) / width
    passed = scipy.special.ndtr(apex) - ratio * profile(apex) / math.sqrt(2 * math.pi)
    shares = (front, passed) if log_tail > 0 else (1 - front, 1 - passed)
    return math.copysign(apex, log_tail), math.log(width), -(apex**2) / 2, *shares


_geometry = tabulated(_exact, -math.asinh(1.1 * _LONGEST_TAIL), math.asinh(1.1 * _LONGEST_TAIL), 192)


def _profile(z: Array, ratio: Array) -> Array:
    """``exp(-z²/2)`` convolved with a unit-area exponential of length ``ratio``, which may be 0."""
    gauss, room = jnp.exp(-(z**2) / 2), 1 - ratio * z
    limit = _ASYMPTOTIC[z.dtype.itemsize]
    far = room > limit * ratio
    far_room, near_ratio = jnp.where(far, room, 1), jnp.where(far, 1, ratio)

    s = (jnp.where(far, ratio, 0) / far_room) ** 2
    series = (1 - s * (1 - 3 * s * (1 - 5 * s * (1 - 7 * s * (1 - 9 * s))))) / far_room

    t = jnp.where(far, 1, room) / near_ratio
    past = t < 0
    # Far out on the tail this term is negligible beside `decay`, so its argument can be capped.
    mills = gauss * erfcx(jnp.where(past, jnp.minimum(-t, limit), t) / math.sqrt(2))
    decay = 2 * jnp.exp(jnp.where(past, (t - 0.5 / near_ratio) / near_ratio, 0))
    return jnp.where(far, gauss * series, _ROOT_HALF_PI / near_ratio * jnp.where(past, decay - mills, mills))


def emg(x: ArrayLike, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike, tail: ArrayLike = 1.0) -> Array:
    """The exponentially modified Gaussian, the usual chromatographic peak.

    It is a Gaussian (σ) convolved with an exponential decay (τ). With ``z`` the distance from the Gaussian's centre in
    σ, shifted and scaled to give the apex and the FWHM, and ``tail`` > 0, it is proportional to ::

        exp(-z / tail) * erfc((1 / tail - z) / sqrt(2))

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum, in the units of ``x``.
        tail: τ/σ, clipped to ±1,000. A positive value makes the peak tail towards higher ``x``, and a negative value
            makes it front. At 0 the peak is Gaussian.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        One FWHM to each side of the apex:

        >>> import jax
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y = jax.jit(sj.lineshapes.emg)([92, 100, 108], position=100, height=10, fwhm=8, tail=2)
        >>> print(np.array(y).round(1))
        [ 0.1 10.   2.4]

    References:
        Grushka, "Characterization of exponentially modified Gaussian peaks in chromatography", Analytical Chemistry 44,
        1733 (1972). https://doi.org/10.1021/ac60319a011
    """
    tail = jnp.clip(real(tail), -_LONGEST_TAIL, _LONGEST_TAIL)
    apex, log_width, log_height = _geometry(jnp.arcsinh(tail))[:3]
    side = jnp.where(tail < 0, -1, 1)
    z = apex + jnp.exp(log_width) * offset(x, position, fwhm)
    return real(height) * jnp.exp(-log_height) * _profile(side * z, side * tail)


def emg_area(tail: Array) -> Array:
    _, log_width, log_height = _geometry(jnp.arcsinh(jnp.clip(tail, -_LONGEST_TAIL, _LONGEST_TAIL)))[:3]
    return math.sqrt(2 * math.pi) * jnp.exp(-log_height - log_width)


def emg_lower_side(tail: Array) -> tuple[Array, ...]:
    return _geometry(jnp.arcsinh(jnp.clip(tail, -_LONGEST_TAIL, _LONGEST_TAIL)))[3:]
