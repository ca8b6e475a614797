"""The pseudo-Voigt of Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data"."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from spectrajax.lineshapes._closed_form import offset, real
from spectrajax.lineshapes._tabulated import half_maximum_width, tabulated


def _exact(eta: float) -> tuple[float]:
    return (half_maximum_width(lambda u: eta / (1 + u**2) + (1 - eta) * math.exp(-(u**2) / 2), 0, 2),)


_width = tabulated(_exact, 0.0, 1.0, 16)


def fwhm_over_gamma(eta: ArrayLike) -> Array:
    return _width(real(eta))[0]


def hansen_voigt(x: ArrayLike, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike, eta: ArrayLike = 0.5) -> Array:
    """A Lorentzian of half width γ, plus a Gaussian of standard deviation γ.

    With ``v = (x - position) / γ``::

        height * (eta / (1 + v**2) + (1 - eta) * exp(-v**2 / 2))

    The paper calls γ the FWHM. Here ``fwhm`` is the true one: 2.355γ at ``eta=0``, and 2γ at ``eta=1``.

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum, in the units of ``x``.
        eta: The Lorentzian's share of the height, η, from 0 to 1.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        Half the height is reached at half a FWHM, whatever ``eta`` is:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y = sj.lineshapes.hansen_voigt(104, position=100, height=10, fwhm=8, eta=[0, 0.5, 1])
        >>> print(np.array(y).round(2))
        [5. 5. 5.]

    References:
        Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data".
    """
    eta = real(eta)
    squared = (offset(x, position, fwhm) * fwhm_over_gamma(eta)) ** 2
    return real(height) * (eta / (1 + squared) + (1 - eta) * jnp.exp(-squared / 2))


def hansen_voigt_area(eta: Array) -> Array:
    return (eta * math.pi + (1 - eta) * math.sqrt(2 * math.pi)) / fwhm_over_gamma(eta)
