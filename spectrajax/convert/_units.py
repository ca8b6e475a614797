"""Changes of unit, for the signal and for the axis."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core import arguments

_AIR_ABSORBS = 185.0  # in nm; nothing is measured in air below this, and the formula for the index has a pole there


def absorbance(transmittance: ArrayLike, *, percent: bool = False) -> np.ndarray | Array:
    """Absorbance from transmittance: ``A = -log10(T)``.

    By the Beer–Lambert law, absorbance is proportional to concentration and transmittance is not. So bands add up, and
    keep their shape, only after this conversion.

    Args:
        transmittance: the fraction of the light that is transmitted, of any shape.
        percent: whether full transmission is 100 instead of 1.

    Returns:
        The absorbance, of the same shape. Where no light passes it is NaN, which counts as missing.

    Examples:
        >>> import spectrajax as sj
        >>> sj.convert.absorbance([50, 10, 1, 0], percent=True).round(3).tolist()
        [0.301, 1.0, 2.0, nan]
    """
    share = arguments.numbers("transmittance", transmittance) / (100 if percent else 1)
    xp: Any = jnp if arguments.is_traced(share) else np
    return xp.where(share > 0, -xp.log10(xp.where(share > 0, share, 1)), np.nan)


def _in_vacuum(air: np.ndarray | Array) -> np.ndarray | Array:
    """Convert air wavelengths to vacuum, by Piskunov's formula for standard air from the VALD database."""
    xp: Any = jnp if arguments.is_traced(air) else np
    square = (1e3 / xp.maximum(air, _AIR_ABSORBS)) ** 2  # the squared wavenumber, in 1/µm²
    refractivity = 8.336624e-5 + 2.408927e-2 / (130.10659 - square) + 1.599741e-4 / (38.925688 - square)
    return air + air * refractivity


def raman_shift(wavelength: ArrayLike, laser: ArrayLike, *, vacuum: bool = False) -> np.ndarray | Array:
    """The Raman shift of scattered light: ``1e7 / laser - 1e7 / wavelength``, with both as vacuum wavelengths.

    Spectrometers and lasers state their wavelengths in air, while tables of bands use vacuum wavenumbers, so the
    wavelengths are converted first. An axis that is evenly spaced in wavelength is uneven in shift, so pass the result
    to other functions as ``x``.

    Args:
        wavelength: the wavelength of the scattered light, in nm.
        laser: the wavelength of the excitation, in nm. It broadcasts against ``wavelength``.
        vacuum: whether both are vacuum wavelengths already. Static.

    Returns:
        The shift in 1/cm, positive on the Stokes side.

    Raises:
        ValueError: if a wavelength is not positive and finite.

    Examples:
        Silicon's line under a green laser, on the anti-Stokes and on the Stokes side:

        >>> import spectrajax as sj
        >>> sj.convert.raman_shift([517.66, 547.16], laser=532).round().tolist()
        [-521.0, 521.0]
    """
    given = arguments.positive("laser", laser), arguments.positive("wavelength", wavelength)
    exciting, scattered = given if vacuum else map(_in_vacuum, given)
    return 1e7 / exciting - 1e7 / scattered
