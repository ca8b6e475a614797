"""Line shapes whose apex and width have closed forms, and their areas at unit height and FWHM."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike

from spectrajax._core.arguments import float_type, is_traced, numbers

GAUSSIAN_AREA = math.sqrt(math.pi / math.log(16))
LORENTZIAN_AREA = math.pi / 2


def real(value: ArrayLike) -> Array:
    return jnp.asarray(value, float_type())


def offset(x: ArrayLike, position: ArrayLike, fwhm: ArrayLike) -> Array:
    """The distance from the apex in FWHM. NumPy input is subtracted in float64."""
    if is_traced((x, position)):
        return (real(x) - real(position)) / real(fwhm)
    return real(numbers("x", x) - numbers("position", position)) / real(fwhm)


def _mixture(u: Array, eta: ArrayLike) -> Array:
    return real(eta) / (1 + 4 * u**2) + (1 - real(eta)) * jnp.exp(-math.log(16) * u**2)


def gaussian(x: ArrayLike, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike) -> Array:
    """The Gaussian, the line of Doppler and of most instrumental broadening.

    With ``u = (x - position) / fwhm``::

        height * 2**(-4 * u**2)

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum, in the units of ``x``.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        At the apex, at half a FWHM from it, and at a whole one:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y = sj.lineshapes.gaussian([100, 104, 108], position=100, height=16, fwhm=8)
        >>> print(np.array(y).round(2))
        [16.  8.  1.]
    """
    return real(height) * jnp.exp(-math.log(16) * offset(x, position, fwhm) ** 2)


def lorentzian(x: ArrayLike, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike) -> Array:
    """The Lorentzian, the line of a state with a finite lifetime.

    With ``u = (x - position) / fwhm``::

        height / (1 + 4 * u**2)

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum, in the units of ``x``.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        At the apex, at half a FWHM from it, and at a whole one:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y = sj.lineshapes.lorentzian([100, 104, 108], position=100, height=10, fwhm=8)
        >>> print(np.array(y).round(2))
        [10.  5.  2.]
    """
    return real(height) / (1 + 4 * offset(x, position, fwhm) ** 2)


def pseudo_voigt(x: ArrayLike, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike, eta: ArrayLike = 0.5) -> Array:
    """A weighted sum of a Gaussian and a Lorentzian with the same FWHM: a cheap approximation of ``voigt``.

    With ``u = (x - position) / fwhm``::

        height * (eta / (1 + 4 * u**2) + (1 - eta) * 2**(-4 * u**2))

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum, in the units of ``x``.
        eta: The Lorentzian's share of the height, η, from 0 to 1.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        One FWHM from the apex, the wing grows with ``eta``:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y = sj.lineshapes.pseudo_voigt(108, position=100, height=16, fwhm=8, eta=[0, 0.5, 1])
        >>> print(np.array(y).round(2))
        [1.  2.1 3.2]

    References:
        Wertheim, Butler, West and Buchanan, "Determination of the Gaussian and Lorentzian content of experimental line
        shapes", Review of Scientific Instruments 45, 1369 (1974). https://doi.org/10.1063/1.1686503
    """
    return real(height) * _mixture(offset(x, position, fwhm), eta)


def pseudo_voigt_area(eta: Array, asymmetry: Array | float = 0.0) -> Array:
    """The area does not depend on ``asymmetry``, which only moves area from one side to the other."""
    return eta * LORENTZIAN_AREA + (1 - eta) * GAUSSIAN_AREA


def split_pseudo_voigt(
    x: ArrayLike,
    position: ArrayLike,
    height: ArrayLike,
    fwhm: ArrayLike,
    eta: ArrayLike = 0.5,
    asymmetry: ArrayLike = 0.0,
) -> Array:
    """A pseudo-Voigt with a different width on each side of the apex.

    ::

        pseudo_voigt(x, position, height, fwhm * (1 + sign(x - position) * asymmetry), eta)

    Its area does not depend on ``asymmetry``.

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum, in the units of ``x``.
        eta: The Lorentzian's share of the height, η, from 0 to 1.
        asymmetry: Between -1 and 1. A positive value makes the line wider towards higher ``x``.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        Half the height is reached 2 below the apex, and 6 above it:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y = sj.lineshapes.split_pseudo_voigt([98, 100, 106], 100, height=10, fwhm=8, asymmetry=0.5)
        >>> print(np.array(y).round(2))
        [ 5. 10.  5.]
    """
    u = offset(x, position, fwhm)
    return real(height) * _mixture(u / (1 + jnp.sign(u) * real(asymmetry)), eta)


def pearson_vii(
    x: ArrayLike, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike, exponent: ArrayLike = 2.0
) -> Array:
    """A Lorentzian raised to a power, which sets the weight of its wings. It is common in X-ray diffraction.

    With ``u = (x - position) / fwhm``::

        height * (1 + 4 * (2**(1 / exponent) - 1) * u**2)**-exponent

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum, in the units of ``x``.
        exponent: The power m, which must exceed 1/2. The line is Lorentzian at 1, and tends to a Gaussian as m grows.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        One FWHM from the apex, where a Lorentzian has 3.2 and a Gaussian 1:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y = sj.lineshapes.pearson_vii(108, position=100, height=16, fwhm=8, exponent=[1, 2, 1000])
        >>> print(np.array(y).round(1))
        [3.2 2.3 1. ]

    References:
        Hall, Veeraraghavan, Rubin and Winchell, "The approximation of symmetric X-ray peaks by Pearson type VII
        distributions", Journal of Applied Crystallography 10, 66 (1977). https://doi.org/10.1107/S0021889877012849
    """
    m = real(exponent)
    return real(height) * jnp.exp(-m * jnp.log1p(4 * jnp.expm1(math.log(2) / m) * offset(x, position, fwhm) ** 2))


def pearson_vii_area(exponent: Array) -> Array:
    gammas = jnp.exp(gammaln(exponent - 0.5) - gammaln(exponent))
    return gammas * jnp.sqrt(math.pi / (4 * jnp.expm1(math.log(2) / exponent)))


def fano(x: ArrayLike, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike, coupling: ArrayLike = 0.0) -> Array:
    """The Fano resonance: a sharp state that interferes with a continuum.

    With the reduced energy ε shifted and scaled to give the apex and the FWHM, the line is proportional to ::

        (q + ε)**2 / (1 + ε**2) - 1

    It tends to zero far from the apex, but so slowly that ``area`` needs a ``span``.

    Args:
        x: Where to evaluate the line.
        position: The apex, in the units of ``x``.
        height: The value at the apex.
        fwhm: The full width at half maximum, in the units of ``x``.
        coupling: 1/q. At 0 the line is Lorentzian; above 0 it dips on the side of lower ``x``.

    Returns:
        The line's values, in the shape to which the arguments broadcast.

    Examples:
        The dip goes down to ``-height * coupling**2``:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y = sj.lineshapes.fano([92, 100, 108], position=100, height=10, fwhm=8, coupling=0.5)
        >>> print(np.array(y).round(1))
        [-2.5 10.   3.8]

    References:
        Fano, "Effects of configuration interaction on intensities and phase shifts", Physical Review 124, 1866 (1961).
        https://doi.org/10.1103/PhysRev.124.1866
    """
    b = real(coupling)
    energy = b + 2 * jnp.sqrt(1 + 2 * b**2) * offset(x, position, fwhm)
    return real(height) * (1 - b**2 + 2 * b * energy) / (1 + energy**2)
