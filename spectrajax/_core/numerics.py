"""Small array operations whose values and gradients stay finite."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    usable = jnp.not_equal(denominator, 0)
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), 0)


def root(value: Array) -> Array:
    """The square root, or 0 where the value is not positive."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def mean(values: Array, weights: Array) -> Array:
    """The weighted mean along the last axis, or 0 where nothing has weight."""
    return divide(jnp.sum(jnp.where(weights, values * weights, 0), -1), jnp.sum(weights, -1, dtype=values.dtype))


def geometric_mean(values: Array, weights: Array) -> Array:
    """The weighted geometric mean along the last axis, or 1 where nothing has weight."""
    return jnp.exp(mean(jnp.log(jnp.where(weights, values, 1)), weights))


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which accelerators do not use unless asked."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def gram(rows: Array) -> Array:
    """The inner products of all pairs of rows."""
    return matmul(rows, rows.T)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """``jnp.where`` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def cell_widths(x: Array) -> Array:
    """The stretch of an ascending axis that each sample stands for."""
    return jnp.maximum(jnp.asarray(jnp.gradient(x)), 1e-3)  # positive even where x repeats; the mean step is 1


def bend_weights(x: Array) -> Array:
    """``cell_widths``, as a factor of the variance of a smooth curve's bends.

    A stiffness is per sample, so stretching the whole axis leaves the curve alone. The kernels' unit of ``x`` is a
    constant to the derivative, which therefore has to be told so here.
    """
    span = x[-1] - x[0]
    return cell_widths(x) * (lax.stop_gradient(span) / span) ** 3


def running_integral(y: Array, x: Array) -> Array:
    """The trapezoid integral along the last axis, from the first sample to each."""
    pieces = 0.5 * (y[..., 1:] + y[..., :-1]) * jnp.diff(x)
    return jnp.pad(jnp.cumsum(pieces, -1), [(0, 0)] * (y.ndim - 1) + [(1, 0)])


def shifted(values: Array, by: int, fill: ArrayLike | None = None) -> Array:
    """``values[..., i + by]`` at each ``i``. Past the ends it is ``fill``, or else the end's value."""
    n, pads = values.shape[-1], [(0, 0)] * (values.ndim - 1) + [(max(-by, 0), max(by, 0))]
    padded = jnp.pad(values, pads, mode="edge") if fill is None else jnp.pad(values, pads, constant_values=fill)
    return padded[..., max(by, 0) : max(by, 0) + n]


def bridge(y: Array, x: Array, known: Array) -> Array:
    """``y`` with straight lines across its unknown samples, and level beyond the outermost known ones."""
    n = len(y)
    index = jnp.arange(n)
    before = lax.cummax(jnp.where(known, index, -1))
    after = lax.cummin(jnp.where(known, index, n), reverse=True)
    before, after = jnp.where(before < 0, after, before) % n, jnp.where(after == n, before, after) % n
    return y[before] + (y[after] - y[before]) * divide(x - x[before], x[after] - x[before])


def spread(values: Array, x: Array, length: Array) -> Array:
    """The greatest of ``values * exp(-distance / length)`` at each sample."""
    logs, along = jnp.log(values + 1e-20), x / length
    return jnp.exp(jnp.maximum(lax.cummax(logs + along) - along, lax.cummax(logs - along, reverse=True) + along))
