"""The Doniach–Šunjić line, broadened by a spectrometer's Gaussian response."""

from __future__ import annotations

import math
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from spectrajax.lineshapes._closed_form import offset, real
from spectrajax.lineshapes._tabulated import half_maximum_width, solve, tabulated

_LARGEST_ALPHA, MOST_BROADENING = 0.6, 0.95
_SIGMAS = math.sqrt(8 * math.log(2))  # a Gaussian's FWHM, in standard deviations
_TERMS = 14  # Chebyshev terms in each parameter, enough for the apex and the FWHM to be accurate to 1e-4
# The line has no pole below the real axis, so the convolution can be integrated along a path shifted 2σ into the
# complex plane. There the trapezoid rule on these nodes is accurate to 1e-6, however sharp the line is.
_NODES = 0.75 * np.arange(-7, 8) + 2j
_WEIGHTS = 0.75 * np.exp(-(_NODES**2) / 2) / math.sqrt(2 * math.pi)
_Real = TypeVar("_Real", np.ndarray, Array)  # NumPy builds the table, and JAX the curves


def _profile(energy: _Real, alpha: _Real, broadening: _Real, xp: ModuleType) -> _Real:
    """The unscaled line for α ≥ 0, with Gaussian FWHM ``broadening`` and Lorentzian FWHM ``1 - broadening``."""
    sigma, alpha = broadening[..., None] / _SIGMAS, alpha[..., None]
    along = energy[..., None] - sigma * _NODES.real
    across = (1 - broadening[..., None]) / 2 + sigma * _NODES.imag
    phase = math.pi * alpha / 2 - (1 - alpha) * xp.arctan(along / across) + np.angle(_WEIGHTS)
    return xp.sum(np.abs(_WEIGHTS) * xp.cos(phase) * (along**2 + across**2) ** ((alpha - 1) / 2), -1)


def _apex_and_log_width(alpha: float, broadening: float) -> tuple[float, float]:
    def profile(energy: float) -> float:
        return float(_profile(np.array(energy), np.array(alpha), np.array(broadening), np))

    apex = solve(lambda energy: profile(energy + 1e-4) - profile(energy - 1e-4), -0.3, 1.5)
    return apex, math.log(half_maximum_width(profile, apex, 1e3))


def _series_in_broadening(alpha: float) -> tuple[float, ...]:
    nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
    values = [_apex_and_log_width(alpha, MOST_BROADENING * (1 + t) / 2) for t in nodes]
    return tuple(np.polynomial.chebyshev.chebfit(nodes, values, _TERMS - 1).T.ravel())


_series = tabulated(_series_in_broadening, 0.0, _LARGEST_ALPHA, _TERMS)


def _clenshaw(series: tuple[Array, ...], t: Array) -> Array:
    later, last = 0 * t, 0 * t
    for term in series[:0:-1]:
        later, last = last, term + 2 * t * last - later
    return series[0] + t * last - later


def broadened_doniach_sunjic(
    x: ArrayLike,
    position: ArrayLike,
    height: ArrayLike,
    fwhm: ArrayLike,
    alpha: ArrayLike = 0.1,
    broadening: ArrayLike = 0.5,
) -> Array:
    """``doniach_sunjic`` convolved with a Gaussian: a metal's photoelectron line as it is measured.

    With the Lorentzian's half width γ and the Gaussian's σ, and α ≥ 0, it is proportional to ::

        ∫ real(exp(1j * π * α / 2) * (γ + 1j * (ε - t))**(α - 1)) * exp(-t**2 / (2 * σ**2)) dt

    At α = 0 that is a Voigt profile. Its integral diverges, so ``area`` needs a ``span``.

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum of the broadened line, in the units of ``x``.
        alpha: The singularity index, as for ``doniach_sunjic``, but limited to ±0.6.
        broadening: The Gaussian's FWHM divided by the sum of the Gaussian's and the Lorentzian's, from 0 to 0.95.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        Two FWHM below the apex, broadening leaves less of the Lorentzian wing:

        >>> import jax
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> line = jax.jit(sj.lineshapes.broadened_doniach_sunjic)
        >>> print(np.array(line(84, position=100, height=10, fwhm=8, alpha=0.2, broadening=[0, 0.8])).round(1))
        [0.4 0.1]

    References:
        Doniach and Šunjić, "Many-electron singularity in X-ray photoemission and X-ray line spectra from metals",
        Journal of Physics C 3, 285 (1970). https://doi.org/10.1088/0022-3719/3/2/010
    """
    alpha, broadening = jnp.broadcast_arrays(real(alpha), real(broadening))
    side = jnp.where(alpha < 0, -1, 1)
    size, broadening = _at_most(side * alpha, _LARGEST_ALPHA), _at_most(broadening, MOST_BROADENING)
    series, t = _series(size), 2 * broadening / MOST_BROADENING - 1
    apex, log_width = _clenshaw(series[:_TERMS], t), _clenshaw(series[_TERMS:], t)
    energy = apex + side * jnp.exp(log_width) * offset(x, position, fwhm)
    return real(height) * _profile(energy, size, broadening, jnp) / _profile(apex, size, broadening, jnp)


def _at_most(value: Array, limit: float) -> Array:
    """Clip to [0, ``limit``]. Unlike ``jnp.clip``, this keeps the full derivative at the limits themselves."""
    return jnp.where(value > limit, limit, jnp.where(value < 0, 0, value))
