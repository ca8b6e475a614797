"""Line shapes whose apex and width have closed forms, and their areas at unit height and FWHM."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from spectrajax._core.arguments import float_type, is_traced, numbers

GAUSSIAN_AREA = math.sqrt(math.pi / math.log(16))
LORENTZIAN_AREA = math.pi / 2


def real(value: Any) -> Array:
    return jnp.asarray(value, float_type())


def offset(x: Any, position: Any, fwhm: Any) -> Array:
    """The distance from the apex in FWHM. NumPy input is subtracted in float64."""
    if is_traced((x, position)):
        return (real(x) - real(position)) / real(fwhm)
    return real(numbers("x", x) - numbers("position", position)) / real(fwhm)


def _mixture(u: Array, eta: Any) -> Array:
    return real(eta) / (1 + 4 * u**2) + (1 - real(eta)) * jnp.exp(-math.log(16) * u**2)


def gaussian(x: Any, position: Any, height: Any, fwhm: Any) -> Array:
    """``height * 2**(-4 u²)``, where ``u = (x - position) / fwhm``."""
    return real(height) * jnp.exp(-math.log(16) * offset(x, position, fwhm) ** 2)


def lorentzian(x: Any, position: Any, height: Any, fwhm: Any) -> Array:
    """``height / (1 + 4 u²)``, where ``u = (x - position) / fwhm``."""
    return real(height) / (1 + 4 * offset(x, position, fwhm) ** 2)


def pseudo_voigt(x: Any, position: Any, height: Any, fwhm: Any, eta: Any = 0.5) -> Array:
    """A Gaussian and a Lorentzian of one FWHM. ``eta`` (η, 0 to 1) is the Lorentzian's share of the height."""
    return real(height) * _mixture(offset(x, position, fwhm), eta)


def pseudo_voigt_area(eta: Any, asymmetry: Any = 0.0) -> Any:
    """Splitting moves area from one side to the other, and leaves the sum."""
    return eta * LORENTZIAN_AREA + (1 - eta) * GAUSSIAN_AREA


def split_pseudo_voigt(x: Any, position: Any, height: Any, fwhm: Any, eta: Any = 0.5, asymmetry: Any = 0.0) -> Array:
    """A pseudo-Voigt whose half width is ``(1 + asymmetry) * fwhm / 2`` above the apex, and the rest below it."""
    u = offset(x, position, fwhm)
    return real(height) * _mixture(u / (1 + jnp.sign(u) * real(asymmetry)), eta)


def pearson_vii(x: Any, position: Any, height: Any, fwhm: Any, exponent: Any = 2.0) -> Array:
    """A Lorentzian raised to ``exponent`` (m, above 1/2): Lorentzian at 1, and Gaussian in the limit."""
    m = real(exponent)
    return real(height) * jnp.exp(-m * jnp.log1p(4 * jnp.expm1(math.log(2) / m) * offset(x, position, fwhm) ** 2))


def pearson_vii_area(exponent: Array) -> Array:
    gammas = jnp.exp(gammaln(exponent - 0.5) - gammaln(exponent))
    return gammas * jnp.sqrt(math.pi / (4 * jnp.expm1(math.log(2) / exponent)))


def fano(x: Any, position: Any, height: Any, fwhm: Any, coupling: Any = 0.0) -> Array:
    """The Fano resonance ``(q + ε)² / (1 + ε²) - 1``, which tends to zero far from the line.

    ``coupling`` is 1/q. At 0 the line is Lorentzian; above 0 it dips on the side of lower ``x``.
    """
    b = real(coupling)
    energy = b + 2 * jnp.sqrt(1 + 2 * b**2) * offset(x, position, fwhm)
    return real(height) * (1 - b**2 + 2 * b * energy) / (1 + energy**2)
