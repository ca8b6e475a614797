"""What the simulators share."""

from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from spectrajax._core.arguments import whole_number
from spectrajax._results.peaks import Peaks

Batch = int | tuple[int, ...]


class Simulation(NamedTuple):
    """A signal ``y`` over ``x``, and what it was made of. Peaks are sorted by position, absent slots last."""

    x: Float[Array, " n"]
    y: Float[Array, "... n"]
    peaks: Peaks
    baseline: Float[Array, "... n"]
    noise: Float[Array, "... n"]


def leading_axes(batch: Batch) -> tuple[int, ...]:
    return tuple(whole_number("batch", size, 0) for size in (batch if isinstance(batch, tuple | list) else (batch,)))


class Draws:
    """Random arrays ``[*batch, size]``, each from a key of its own."""

    def __init__(self, key: Array, batch: tuple[int, ...]) -> None:
        self._keys, self._batch = iter(jax.random.split(key, 48)), batch

    def uniform(self, low: float | Array, high: float | Array, size: int = 1) -> Array:
        return jax.random.uniform(next(self._keys), (*self._batch, size), minval=low, maxval=high)

    def log_uniform(self, low: float | Array, high: float | Array, size: int = 1) -> Array:
        return low * (high / low) ** self.uniform(0, 1, size)

    def normal(self, size: int = 1) -> Array:
        return jax.random.normal(next(self._keys), (*self._batch, size))

    def integer(self, low: int, high: int, size: int = 1) -> Array:
        """Both ends included."""
        return jax.random.randint(next(self._keys), (*self._batch, size), low, high + 1)
