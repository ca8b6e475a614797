"""Corrections for a measured band that departs from a named shape: an asymmetry (``lean``) and two extra wings.

They do not change the apex, the height or the FWHM, unless a wing is both over 1 and long. With all parameters at 0,
the shape is the named one.
"""

import math

import jax.numpy as jnp
from jax import Array

from spectrajax.lineshapes._catalogue import Entry, Parameter
from spectrajax.lineshapes._closed_form import GAUSSIAN_AREA, offset

DEPARTURES = (
    Parameter("lean", 0.0, -0.5, 0.5, 0.3),
    Parameter("left_wing", 0.0, 0.0, 2.0, 0.6),
    Parameter("right_wing", 0.0, 0.0, 2.0, 0.6),
    Parameter("wing_length", 0.0, 0.0, 20.0, 3.0),
)
NAMES = tuple(parameter.name for parameter in DEPARTURES)

# A wing uses a Pearson VII of exponent 2. That decays faster than a Lorentzian, so the wing stays near its peak and
# does not compete with the baseline.
_PEARSON = math.sqrt(2) - 1
_WING_AREA = math.pi / (4 * math.sqrt(_PEARSON)) - GAUSSIAN_AREA
# A long wing adds an exponential tail, which sets in smoothly from half height, at this rate per half width. Its height
# is at most the second number, times the wing's size.
_ONSET, _TAIL = 2.0, 0.3


def _half_widths(entry: Entry, lean: Array, own: dict[str, Array]) -> tuple[Array | float, Array, Array | float]:
    """The half width below the apex, in FWHM, without and with ``lean``, and the named shape's area fraction there."""
    assert entry.lower_side is not None
    half, share = entry.lower_side(**own)
    return half, half * (1 - 2 * lean * (1 - half)), share


def curve(
    entry: Entry,
    x: Array,
    position: Array,
    fwhm: Array,
    lean: Array,
    left_wing: Array,
    right_wing: Array,
    wing_length: Array,
    **own: Array,
) -> Array:
    """The corrected shape at unit height.

    A wing is a Pearson VII minus a Gaussian, so it is zero at the apex and at half height.
    """
    named, leaning, _ = _half_widths(entry, lean, own)
    u = offset(x, position, fwhm)
    below = u < 0
    v = u * jnp.where(below, 1 / leaning, 1 / (1 - leaning))  # in half widths
    wing = (1 + _PEARSON * v**2) ** -2 - jnp.exp(-math.log(2) * v**2)
    past, rate = jnp.maximum(jnp.abs(v) - 1, 0), 1 / (1 + wing_length)
    wing += _TAIL * (1 - rate) * (1 - jnp.exp(-_ONSET * past)) ** 2 * jnp.exp(-rate * past)
    core = entry.function(v * jnp.where(below, named, 1 - named), 0.0, 1.0, 1.0, **own)
    return core + jnp.where(below, left_wing, right_wing) * wing


def unit_area(
    entry: Entry, lean: Array, left_wing: Array, right_wing: Array, wing_length: Array, **own: Array
) -> Array:
    assert entry.unit_area is not None
    named, leaning, share = _half_widths(entry, lean, own)
    core = entry.unit_area(**own) * (share * leaning / named + (1 - share) * (1 - leaning) / (1 - named))
    rate = 1 / (1 + wing_length)
    tail = _TAIL * (1 - rate) * (1 / rate - 2 / (rate + _ONSET) + 1 / (rate + 2 * _ONSET))
    return core + (_WING_AREA + tail) * (left_wing * leaning + right_wing * (1 - leaning))
