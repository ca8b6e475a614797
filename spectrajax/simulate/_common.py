"""What the simulators share."""

from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from spectrajax._core.arguments import whole_number
from spectrajax._results.peaks import Peaks

Batch = int | tuple[int, ...]


class Simulation(NamedTuple):
    """A simulated signal and its true components.

    Apart from any spikes, ``y = baseline + evaluate(peaks, x).sum(-2) + noise * ε``, where ε is standard normal.

    Attributes:
        x: The axis, ``[n]``.
        y: The signals, ``[..., n]``.
        peaks: The true ``Peaks``, sorted by position, with absent slots last.
        baseline: The true baseline, ``[..., n]``.
        noise: The standard deviation of each sample, ``[..., n]``.

    Examples:
        Subtracting the true baseline and peaks from the signal leaves the noise:

        >>> import jax
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, y, peaks, baseline, noise = sj.simulate.standard(jax.random.key(0), 64, n=200)
        >>> print(f"{np.std((y - baseline - sj.evaluate(peaks, x).sum(-2)) / noise):.1f}")
        1.0
    """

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
