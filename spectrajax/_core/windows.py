"""Filters over windows of samples, whose size may be traced."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import divide, mean

Samples = Float[Array, " n"]


def at_offset(y: Samples, offset: Array | int) -> Samples:
    """``y[i + offset]``, or the end's value past an end."""
    return y.at[jnp.clip(jnp.arange(len(y)) + offset, 0, len(y) - 1)].get(mode="promise_in_bounds")


def running_minimum(y: Samples, half: Array | int, most: int) -> Samples:
    """The minimum over ``half`` samples to each side, where ``half <= most``. Each pass triples the window."""

    def widen(y: Samples, size: Array) -> tuple[Samples, None]:
        step = jnp.clip(half - size // 2, 0, size)
        return jnp.minimum(y, jnp.minimum(at_offset(y, -step), at_offset(y, step))), None

    # A scan, because XLA would fuse unrolled passes into one expression that triples in size with each.
    return lax.scan(widen, y, 3 ** jnp.arange(math.ceil(math.log(2 * most + 1, 3) + 1e-9)))[0]


def grey_opening(y: Samples, half: Array | int, most: int) -> Samples:
    """The running maximum of the running minimum: ``y`` without what is narrower than the window."""
    return -running_minimum(-running_minimum(y, half, most), half, most)


def extended(y: Samples, window: Array | int, by: int) -> Array:
    """``y`` with ``by`` more samples at each end, on the straight line through its outermost ``window``."""
    index = jnp.arange(len(y), dtype=y.dtype)
    inside = index < window
    centre = mean(index, inside)

    def before(y: Array) -> Array:
        level = mean(y, inside)
        slope = divide(mean((index - centre) * (y - level), inside), mean((index - centre) ** 2, inside))
        return level + slope * (jnp.arange(-by, 0) - centre)

    return jnp.concatenate([before(y), y, before(y[::-1])[::-1]])


def three_point_mean(y: Samples) -> Samples:
    """A three-point running mean that leaves the end samples unchanged."""
    return y.at[1:-1].set((y[:-2] + y[1:-1] + y[2:]) / 3)


def quantile(values: Samples, valid: Array, share: float) -> Array:
    """A quantile of the ``valid`` values, without interpolation."""
    return jnp.sort(jnp.where(valid, values, jnp.inf))[(share * (jnp.sum(valid) - 1)).astype(int)]
