"""What float32 rounds off a place on the axis, kept beside it so that tables have the precision of float64.

At 1.7e9, neighbouring values of float32 lie 128 apart. The kernels work from the start of the axis and lose nothing; a
result loses it when the origin is added back. A value plus its remainder, summed in float64, is whole again.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.signal import Frame

Remainders = dict[str, Array]  # by the name that `fields` gives the rounded value


def _rounded(value: Array) -> Array:
    """``value`` as it is, through a choice that arithmetic cannot be regrouped across."""
    return jnp.where(jnp.isnan(value), 0, value)


def remainders_of(frame: Frame, present: Array, **places: tuple[Array, Array]) -> Remainders:
    """Each of ``places`` is a pair: as the result reports it, and on the kernels' axis."""
    frame, places = lax.stop_gradient((frame, places))

    def remainder(reported: Array, inner: Array) -> Array:
        # The difference of two near numbers is exact, if the compiler neither regroups the sum nor rounds anew.
        lost = _rounded(frame.x_origin - _rounded(reported)) + frame.x_unit * inner + frame.x_remainder
        return jnp.where(present & (not arguments.has_x64()), lost, 0)

    return {name: remainder(*pair) for name, pair in places.items()}


def remainder_of_given(value: ArrayLike) -> np.ndarray | None:
    """Of a user's positions. None if they have no more digits than a result's arrays."""
    if arguments.is_traced(value) or arguments.has_x64() or np.asarray(value).dtype == np.float32:
        return None
    return arguments.rounded_off(np.asarray(value, np.float64))


def restored(values: ArrayLike, remainders: Remainders | None, name: str) -> np.ndarray:
    """``values`` in float64, with the remainder of that name if there is one."""
    return np.asarray(values, np.float64) + np.asarray((remainders or {}).get(name, 0))
