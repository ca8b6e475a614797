"""The Doniach–Šunjić line of photoelectrons from metals."""

from __future__ import annotations

import math
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from spectrajax.lineshapes._closed_form import offset, real
from spectrajax.lineshapes._tabulated import half_maximum_width, tabulated

_LARGEST_ALPHA = 0.7  # metals have α below 0.3, and the width diverges as α approaches 1
_Real = TypeVar("_Real", float, Array)  # NumPy builds the table, and JAX the curves


def _profile(energy: _Real, alpha: _Real, xp: ModuleType) -> _Real:
    size = alpha * xp.where(alpha < 0, -1, 1)
    return xp.cos(math.pi * alpha / 2 - (1 - size) * xp.arctan(energy)) * (1 + energy**2) ** ((size - 1) / 2)


def _apex(alpha: _Real, xp: ModuleType) -> _Real:
    return xp.tan(math.pi * alpha / (4 - 2 * alpha * xp.where(alpha < 0, -1, 1)))


_log_width = tabulated(
    lambda alpha: (math.log(half_maximum_width(lambda e: _profile(e, alpha, np), _apex(alpha, np), 1e4)),),
    0.0,
    _LARGEST_ALPHA,
    32,
)


def doniach_sunjic(
    x: ArrayLike, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike, alpha: ArrayLike = 0.1
) -> Array:
    """The line of photoelectrons from a metal: a Lorentzian with a power-law tail.

    With the energy ε shifted and scaled to give the apex and the FWHM, and α ≥ 0, the line is proportional to ::

        cos(π * α / 2 - (1 - α) * arctan(ε)) / (1 + ε**2)**((1 - α) / 2)

    Its integral diverges, so ``area`` needs a ``span``.

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum, in the units of ``x``.
        alpha: The singularity index α, clipped to ±0.7. A positive value puts the tail towards higher ``x``, as on a
            binding-energy axis. A negative value mirrors the line.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        Two FWHM to each side of the apex:

        >>> import jax
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y = jax.jit(sj.lineshapes.doniach_sunjic)([84, 100, 116], position=100, height=10, fwhm=8, alpha=0.2)
        >>> print(np.array(y).round(1))
        [ 0.4 10.   1.8]

    References:
        Doniach and Šunjić, "Many-electron singularity in X-ray photoemission and X-ray line spectra from metals",
        Journal of Physics C 3, 285 (1970). https://doi.org/10.1088/0022-3719/3/2/010
    """
    alpha = jnp.clip(real(alpha), -_LARGEST_ALPHA, _LARGEST_ALPHA)
    apex, width = _apex(alpha, jnp), jnp.exp(_log_width(alpha * jnp.where(alpha < 0, -1, 1))[0])
    return real(height) * _profile(apex + width * offset(x, position, fwhm), alpha, jnp) / _profile(apex, alpha, jnp)
