"""Float32 rounding errors of positions, which results store so that tables have the precision of float64.

At 1.7e9, neighbouring float32 values lie 128 apart. The kernels measure positions from the start of the axis, so they
keep their precision. It is lost only when the origin is added back for the result. The part that is lost is the
remainder: adding it to the value in float64 restores the precision.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.signal import Frame

Remainders = dict[str, Array]  # keyed by the name that `fields` gives the rounded value


def _rounded(value: Array) -> Array:
    """Return ``value`` through a ``where``, which stops the compiler from reassociating arithmetic across it."""
    return jnp.where(jnp.isnan(value), 0, value)


def remainders_of(frame: Frame, present: Array, **places: tuple[Array, Array]) -> Remainders:
    """Compute the remainders. Each of ``places`` is a pair: the reported value, and the same in the kernels' units."""
    frame, places = lax.stop_gradient((frame, places))

    def remainder(reported: Array, inner: Array) -> Array:
        # The difference of two nearby numbers is exact, provided that the compiler neither reassociates the sum nor
        # rounds it differently.
        lost = _rounded(frame.x_origin - _rounded(reported)) + frame.x_unit * inner + frame.x_remainder
        return jnp.where(present & (not arguments.has_x64()), lost, 0)

    return {name: remainder(*pair) for name, pair in places.items()}


def remainder_of_given(value: ArrayLike) -> np.ndarray | None:
    """What float32 would round off a user's positions. None if they are no more precise than a result's arrays."""
    if arguments.is_traced(value) or arguments.has_x64() or np.asarray(value).dtype == np.float32:
        return None
    return arguments.rounded_off(np.asarray(value, np.float64))


def restored(values: ArrayLike, remainders: Remainders | None, name: str) -> np.ndarray:
    """``values`` in float64, with the remainder of that name if there is one."""
    return np.asarray(values, np.float64) + np.asarray((remainders or {}).get(name, 0))
