"""Find clipped tops: flat stretches at a signal's maximum that are not a rounded peak, the baseline, or padding."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import shifted

# A clipped top is either exactly flat or, if a dark spectrum was subtracted, rough by up to this fraction of the
# signal's range.
_ROUGH = 0.01
# The least width in samples of an exactly flat top and of a rough one. Two samples can be equal on any symmetric peak,
# and noise has short runs.
_LEAST_WIDTH = np.array([3, 10])
_LEAST_RANGE = 20  # the least range of the signal, in tolerances; in a signal of a few counts, every level looks flat
# At nine times the depth, a rounded top is three times as wide, while a clipped one is hardly wider.
_DEEPER, _WIDER = 9, 1.6
_UPPER = 0.25  # the fraction of the range that counts as near the top
_HOT_PIXELS = 3  # the longest run of hot pixels, which dark subtraction leaves as holes in a rough top


def clipped_top(y: Float[Array, " n"], used: Bool[Array, " n"], resolution: Array, most: float) -> Bool[Array, " n"]:
    """Find the ``used`` samples that lie on a clipped top. ``resolution`` is the rounding error of ``y``.

    If more than the fraction ``most`` of the samples is near the maximum, the flat part is taken to be the baseline.
    """
    y, place = lax.stop_gradient(y), jnp.arange(len(y))
    depth = jnp.where(used, jnp.max(y, where=used, initial=-jnp.inf) - y, jnp.inf)
    span = jnp.max(depth, where=used, initial=0)
    padded = jnp.pad(depth, 1, constant_values=jnp.inf)
    step = jnp.abs(jnp.where(used, depth, 0) - padded[2:])
    quantum = jnp.minimum(jnp.min(step, where=used & (step > 8 * resolution), initial=jnp.inf), span)
    tolerance = jnp.maximum(jnp.stack([2 * resolution, _ROUGH * span]), quantum / 2)[:, None]

    flat, within = depth <= tolerance, jnp.maximum(depth, jnp.maximum(padded[:-2], padded[2:])) <= tolerance
    width, wider = jnp.sum(flat, -1), jnp.sum(depth <= _DEEPER * tolerance, -1)
    upper = jnp.sum(depth <= _UPPER * span)
    clipped = (jnp.sum(within, -1) >= _LEAST_WIDTH - 2) & (span > _LEAST_RANGE * tolerance[:, 0])
    clipped &= wider < _WIDER * width
    clipped &= upper < most * jnp.sum(used)
    # Padding and steps also give a flat level that reaches an end of the signal. Such a level counts as clipped only if
    # it has a flank that is no wider than itself.
    lower = used & (depth > _DEEPER * tolerance)
    first, last = jnp.min(jnp.where(lower, place, len(y)), -1), jnp.max(jnp.where(lower, place, 0), -1)
    inside = (place > first[:, None]) & (place < last[:, None])
    clipped &= jnp.any(within & inside, -1) | ((upper > wider) & (upper < 2 * width))

    exact, rough = flat & clipped[:, None]
    before, after = (sum(shifted(rough, side * (k + 1), False) for k in range(_HOT_PIXELS)) > 0 for side in (-1, 1))
    return exact | rough | (used & before & after)
