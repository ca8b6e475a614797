"""The Doniach–Šunjić line of photoelectrons from metals."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from spectrajax.lineshapes._closed_form import offset, real
from spectrajax.lineshapes._tabulated import half_maximum_width, tabulated

_LARGEST_ALPHA = 0.7  # metals lie below 0.3, and the width grows without bound towards 1


def _profile(energy: Any, alpha: Any, xp: Any) -> Any:
    size = alpha * xp.where(alpha < 0, -1, 1)
    return xp.cos(math.pi * alpha / 2 - (1 - size) * xp.arctan(energy)) * (1 + energy**2) ** ((size - 1) / 2)


def _apex(alpha: Any, xp: Any) -> Any:
    return xp.tan(math.pi * alpha / (4 - 2 * alpha * xp.where(alpha < 0, -1, 1)))


_log_width = tabulated(
    lambda alpha: (math.log(half_maximum_width(lambda e: _profile(e, alpha, np), _apex(alpha, np), 1e4)),),
    0.0,
    _LARGEST_ALPHA,
    32,
)


def doniach_sunjic(x: Any, position: Any, height: Any, fwhm: Any, alpha: Any = 0.1) -> Array:
    """A Lorentzian with a power-law tail. ``alpha`` (α, up to 0.7 in size) is the singularity index.

    Positive, the tail lies towards higher ``x``, as on a binding-energy axis; negative, towards lower.
    """
    alpha = jnp.clip(real(alpha), -_LARGEST_ALPHA, _LARGEST_ALPHA)
    apex, width = _apex(alpha, jnp), jnp.exp(_log_width(alpha * jnp.where(alpha < 0, -1, 1))[0])
    return real(height) * _profile(apex + width * offset(x, position, fwhm), alpha, jnp) / _profile(apex, alpha, jnp)
