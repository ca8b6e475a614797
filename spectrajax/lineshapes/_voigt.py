"""The Voigt profile."""

from __future__ import annotations

import math

import jax.numpy as jnp
import scipy.special
from jax import Array, lax
from jax.scipy.special import wofz
from numpy.typing import ArrayLike

from spectrajax.lineshapes._closed_form import offset, real
from spectrajax.lineshapes._tabulated import half_maximum_width, tabulated

_SIGMAS = math.sqrt(8 * math.log(2))  # a Gaussian's FWHM, in standard deviations
# Beyond this |z|², five terms of the Faddeeva function's asymptotic series are accurate to 1e-10, while the derivative
# of the function itself suffers cancellation.
_ASYMPTOTIC = 200.0


def _density(u: Array, eta: Array) -> Array:
    """The unit-area profile whose Lorentzian FWHM is ``eta`` and whose Gaussian FWHM is ``sqrt(1 - eta)``."""
    u, eta = jnp.broadcast_arrays(u, eta)
    spread = 2 * (1 - eta) / _SIGMAS**2  # 2σ²
    far = u**2 + eta**2 / 4 > _ASYMPTOTIC * spread
    point = lax.complex(u, eta / 2)

    inverse = 1 / jnp.where(far, point, 1)
    s = jnp.where(far, spread, 0) * inverse**2 / 2
    series = -jnp.imag(inverse * (1 + s * (1 + 3 * s * (1 + 5 * s * (1 + 7 * s))))) / math.pi

    width = jnp.sqrt(jnp.where(far, 1, spread))
    return jnp.where(far, series, jnp.real(wofz(jnp.where(far, 0, point) / width)) / (width * math.sqrt(math.pi)))


def _exact(eta: float) -> tuple[float]:
    return (half_maximum_width(lambda u: scipy.special.voigt_profile(u, math.sqrt(1 - eta) / _SIGMAS, eta / 2), 0, 2),)


_width = tabulated(_exact, 0.0, 1.0, 64)


def voigt(x: ArrayLike, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike, eta: ArrayLike = 0.5) -> Array:
    """A Gaussian convolved with a Lorentzian: a line that is broadened in both ways.

    With the Faddeeva function ``w``, the Gaussian's σ and the Lorentzian's half width γ, it is proportional to ::

        real(w((x - position + 1j * γ) / (sqrt(2) * σ)))

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum, in the units of ``x``.
        eta: From 0 (Gaussian) to 1 (Lorentzian): the FWHMs of the Lorentzian and of the Gaussian are in the ratio of
            ``eta`` to ``sqrt(1 - eta)``. It is within 0.04 of the Lorentzian's share of ``fwhm``.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        One FWHM from the apex, the wing grows from the Gaussian's to the Lorentzian's:

        >>> import jax
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y = jax.jit(sj.lineshapes.voigt)(108, position=100, height=16, fwhm=8, eta=[0, 0.5, 1])
        >>> print(np.array(y).round(1))
        [1.  2.1 3.2]

    References:
        NIST Digital Library of Mathematical Functions, section 7.19, "Voigt functions". https://dlmf.nist.gov/7.19
    """
    eta = real(eta)
    return real(height) * _density(offset(x, position, fwhm) * _width(eta)[0], eta) / _density(real(0), eta)


def voigt_area(eta: Array) -> Array:
    return 1 / (_density(real(0), eta) * _width(eta)[0])
