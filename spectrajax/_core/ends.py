"""The ends of a signal, defined as its outermost used samples, however many missing samples lie beyond them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from spectrajax._core.numerics import divide, mean, outermost
from spectrajax._core.windows import three_point_mean


class Ends(NamedTuple):
    first: Int[Array, ""]
    last: Int[Array, ""]
    margin: Int[Array, " n"]  # each sample's distance from the nearer end; negative outside the ends

    @property
    def length(self) -> Int[Array, ""]:
        return self.last - self.first + 1

    def held(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """``values``, held constant past the ends."""
        index = jnp.arange(values.shape[-1])
        inner = jnp.where(index < self.first, values[..., self.first, None], values)
        return jnp.where(index > self.last, values[..., self.last, None], inner)

    def extended(self, y: Float[Array, " n"], window: Array | int, by: int) -> Array:
        """Pad ``y`` by ``by`` samples on each side, extrapolating past each end a line fitted to ``window`` samples."""
        index, wider = jnp.arange(len(y)), jnp.arange(-by, len(y) + by)

        def line(end: Array) -> Array:
            near, offset = (self.margin >= 0) & (jnp.abs(index - end) < window), (index - end).astype(y.dtype)
            centre, level = mean(offset, near), mean(y, near)
            slope = divide(mean((offset - centre) * (y - level), near), mean((offset - centre) ** 2, near))
            return level + slope * ((wider - end).astype(y.dtype) - centre)

        inner = jnp.where(wider < self.first, line(self.first), jnp.pad(y, by))
        return jnp.where(wider > self.last, line(self.last), inner)

    def three_point_mean(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """A three-point running mean that leaves the end samples unchanged."""
        return jnp.where(self.margin > 0, three_point_mean(y), y)


def ends_of(used: Bool[Array, " n"]) -> Ends:
    (first, last), index = outermost(used), jnp.arange(len(used))
    return Ends(first, last, jnp.minimum(index - first, last - index))
