"""Small array operations whose values and gradients stay finite.

Those that a program uses dozens of times are jitted, so that each is traced and lowered only once.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_FEW_VALUES = 256


@jax.jit
def divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    usable = jnp.not_equal(denominator, 0)
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), 0)


@jax.jit
def root(value: Array) -> Array:
    """The square root, or 0 where the value is not positive."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def moving(value: Array) -> Array:
    """A factor that equals 1 but has the derivative of ``log(value)``. A constant times it scales with ``value``."""
    return 1 + divide(value - lax.stop_gradient(value), lax.stop_gradient(value))


@jax.jit
def ramp(value: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    """Rise linearly from 0 at ``low`` to 1 at ``high``: a soft threshold, which a small change cannot flip."""
    return jnp.clip((jnp.asarray(value) - low) / (jnp.asarray(high) - low), 0, 1)


@jax.jit
def mean(values: Array, weights: Array) -> Array:
    """The weighted mean along the last axis, or 0 where nothing has weight."""
    return divide(jnp.sum(jnp.where(weights, values * weights, 0), -1), jnp.sum(weights, -1, dtype=values.dtype))


@jax.jit
def geometric_mean(values: Array, weights: Array) -> Array:
    """The weighted geometric mean along the last axis, or 1 where nothing has weight."""
    return jnp.exp(mean(jnp.log(jnp.where(weights, values, 1)), weights))


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    """A matrix product in full precision, which accelerators do not use unless asked."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def quotient(counts: Array, by: int) -> Array:
    """``counts // by`` for counts that are not negative, which takes one operation instead of fourteen."""
    return lax.div(counts, np.asarray(by, counts.dtype))


def flushed(values: Array) -> Array:
    """Zero the values whose products would be subnormal, which slow a CPU's matrix product twentyfold."""
    return jnp.where(jnp.abs(values) < np.finfo(values.dtype).tiny ** 0.4, 0, values)


def binned(values: Array, size: int) -> Array:
    """The sums over each ``size`` samples."""
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % size)])
    return matmul(padded.reshape(*values.shape[:-1], -1, size), jnp.ones(size, values.dtype))


def unbinned(values: Array, size: int, n: int) -> Array:
    """Repeat each bin's value at its samples. It uses a product, since XLA does not vectorise a fused ``repeat``."""
    pairs = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, values.shape[-1] % 2)]).reshape(-1, 2)
    return matmul(pairs, np.repeat(np.eye(2, dtype=values.dtype), size, 1)).reshape(*values.shape[:-1], -1)[..., :n]


def gram(rows: Array) -> Array:
    """The inner products of all pairs of rows."""
    return products(rows, rows)


def products(left: Array, right: Array) -> Array:
    """``left @ right.T``."""
    return matmul(left, right.T)


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, by a loop that tolerates a matrix which rounding has made singular."""
    index, least = jnp.arange(len(matrix)), 10 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix) + 1e-30

    def column(k: Array, factor: Array) -> Array:
        rest = matrix[k] - jnp.sum(factor * factor[k], -1)
        pivot = jnp.sqrt(jnp.maximum(rest[k], least[k]))
        below = jnp.where((index > k) & (rest[k] > least[k]), rest / pivot, 0)
        return factor.at[:, k].set(jnp.where(index == k, pivot, below))

    return lax.fori_loop(0, len(matrix), column, jnp.zeros_like(matrix))


@jax.jit
def argmax(values: Array) -> Array:
    """The argmax along the last axis, for values without NaN. On a CPU, ``jnp.argmax`` takes several times as long."""
    n = values.shape[-1]
    return jnp.min(jnp.where(values == jnp.max(values, -1, keepdims=True), np.arange(n), n - 1), -1)


def taken(values: Array, index: Array) -> Array:
    """``values[..., index]`` for an index that is in range, without the operations that wrap or clip it."""
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def of_greatest(values: Array, *others: Array) -> tuple[Array, ...]:
    """The maximum over a few rows of ``values``, and the entries of ``others`` there. Ties go to the first row."""
    best = tuple(array[0] for array in (values, *others))
    for k in range(1, len(values)):
        best = tuple(
            jnp.where(values[k] > best[0], array[k], old) for array, old in zip((values, *others), best, strict=True)
        )
    return best


def ascending(values: Array) -> Array:
    """A stable ``argsort`` along the last axis. Up to a few hundred values, comparing all pairs is faster."""
    if values.shape[-1] > _FEW_VALUES:
        return jnp.argsort(values)
    index, values = np.arange(values.shape[-1]), jnp.where(jnp.isnan(values), jnp.inf, values)
    own, other = values[..., None], values[..., None, :]
    rank = matmul(
        jnp.where(index < index[:, None], other <= own, other < own).astype(np.float32), np.ones(len(index), np.float32)
    )
    return jnp.put_along_axis(jnp.zeros(values.shape, int), rank.astype(int), index, -1, inplace=False)


@jax.jit
def cell_widths(x: Array) -> Array:
    """The stretch of an ascending axis that each sample stands for."""
    steps = jnp.diff(x)
    widths = (jnp.concatenate([steps[:1], steps]) + jnp.concatenate([steps, steps[-1:]])) / 2
    return jnp.maximum(widths, 1e-3)  # positive even where x repeats; the mean step is 1


def bend_weights(x: Array) -> Array:
    """``cell_widths``, as a factor of the variance of a smooth curve's bends.

    A stiffness is per sample, so stretching the whole axis leaves the curve alone. No gradient flows through the
    kernels' unit of ``x``, so a factor that equals 1 gives the derivative that invariance.
    """
    span = x[-1] - x[0]
    return cell_widths(x) * (lax.stop_gradient(span) / span) ** 3


def running_integral(y: Array, x: Array) -> Array:
    """The trapezoid integral along the last axis, from the first sample to each."""
    pieces = 0.5 * (y[..., 1:] + y[..., :-1]) * jnp.diff(x)
    return jnp.pad(jnp.cumsum(pieces, -1), [(0, 0)] * (y.ndim - 1) + [(1, 0)])


def shifted(values: Array, by: int, fill: ArrayLike | None = None, axis: int = -1) -> Array:
    """``values[..., i + by]`` at each ``i``. Past the ends it is ``fill``, or else the end's value."""
    if by == 0:
        return values
    axis, n = axis % values.ndim, values.shape[axis]
    if axis < values.ndim - 1:  # whole rows move, which a gather does without a branch for each sample
        source = np.arange(by, n + by)
        moved = jnp.take(values, source, axis, mode="clip")
        inside = ((source >= 0) & (source < n)).reshape(n, *[1] * (values.ndim - 1 - axis))
        return moved if fill is None else jnp.where(inside, moved, fill)
    margin = 8 * -(-abs(by) // 8)  # so that several shifts share one copy
    ends = (lax.index_in_dim(values, end, axis) if fill is None else fill for end in (0, -1))
    shape = (*values.shape[:axis], margin, *values.shape[axis + 1 :])
    before, after = (jnp.full(shape, end, values.dtype) for end in ends)
    padded = jnp.concatenate([before, values, after], axis)
    return lax.slice_in_dim(padded, margin + by, margin + by + n, axis=axis)


def nearest(marked: Array, beyond: int = 1) -> tuple[Array, Array]:
    """The indices of the nearest marked samples at or before, and at or after, each sample.

    Where there is none, the index lies ``beyond`` samples past that end.
    """
    n, index = len(marked), jnp.arange(len(marked))
    before, after = jnp.where(marked, index, -beyond), jnp.where(marked, index, n - 1 + beyond)
    return lax.cummax(before), lax.cummin(after, reverse=True)


def nearest_known(known: Array) -> tuple[Array, Array]:
    """``nearest``, but faster where no sample is missing."""
    return lax.cond(known.all(), lambda: (jnp.arange(len(known)),) * 2, lambda: nearest(known))


def outermost(known: Array) -> tuple[Array, Array]:
    """The first and the last known sample, or the ends if there is none."""
    index = np.arange(len(known))
    behind, last = jnp.max((known | ~known.any()) * np.stack([index[::-1], index]), -1)
    return len(known) - 1 - behind, last


def bridge(y: Array, x: Array, known: Array) -> Array:
    """``y`` with straight lines across its unknown samples, and level beyond the outermost known ones."""
    n, (before, after) = len(y), nearest_known(known)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == n, before, after)
    (y0, y1), (x0, x1) = ([v.at[at].get(mode="clip") for at in (before, after)] for v in (y, x))
    return y0 + (y1 - y0) * divide(x - x0, x1 - x0)


def spread(values: Array, x: Array, length: Array) -> Array:
    """The greatest of ``values * exp(-distance / length)`` at each sample."""
    logs, along = jnp.log(values + 1e-20), x / length
    return jnp.exp(jnp.maximum(lax.cummax(logs + along) - along, lax.cummax(logs - along, reverse=True) + along))
