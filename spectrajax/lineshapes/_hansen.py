"""The pseudo-Voigt of Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data"."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from spectrajax.lineshapes._closed_form import offset, real
from spectrajax.lineshapes._tabulated import half_maximum_width, tabulated


def _exact(eta: float) -> tuple[float]:
    return (half_maximum_width(lambda u: eta / (1 + u**2) + (1 - eta) * math.exp(-(u**2) / 2), 0, 2),)


_width = tabulated(_exact, 0.0, 1.0, 16)


def fwhm_over_gamma(eta: Any) -> Array:
    return _width(real(eta))[0]


def hansen_voigt(x: Any, position: Any, height: Any, fwhm: Any, eta: Any = 0.5) -> Array:
    """A Lorentzian of half width γ and a Gaussian of standard deviation γ, in the shares ``eta`` and ``1 - eta``.

    The paper calls γ the FWHM. Here ``fwhm`` is the true one: 2.355γ at ``eta=0``, and 2γ at ``eta=1``.
    """
    eta = real(eta)
    squared = (offset(x, position, fwhm) * fwhm_over_gamma(eta)) ** 2
    return real(height) * (eta / (1 + squared) + (1 - eta) * jnp.exp(-squared / 2))


def hansen_voigt_area(eta: Array) -> Array:
    return (eta * math.pi + (1 - eta) * math.sqrt(2 * math.pi)) / fwhm_over_gamma(eta)
