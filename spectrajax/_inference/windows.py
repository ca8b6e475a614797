"""Any number of peaks with one solver: a window of neighbours at a time, on a grid that is coarse away from them.

Only the curvature of χ² is taken from that grid. Its slope comes from every sample and every peak, so that sweeps over
the windows converge to the joint optimum, at a cost that follows the peaks that are there.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from spectrajax._core.numerics import cell_widths, divide, gram, matmul, root
from spectrajax._model.linear import embed, inverse
from spectrajax._model.model import Data, Model, Quadratic, pack
from spectrajax._model.priors import Ceiling, Prior
from spectrajax._model.solver import Objective, longest_steps, minimise
from spectrajax._runtime.deferred import sum_over
from spectrajax._runtime.platforms import stored
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

CAPACITY = 6  # peaks in a window
_STRIDE = 3  # so that each peak has neighbours on both sides in one of its windows
_NODES = 192  # a sixth of a FWHM apart on the peaks of a full window
STEPS = 12  # of the solver in a window; the next sweep goes on from there
_TOLERANCE = {4: 5e-3, 8: 1e-10}  # a fall of χ² too small to step for, by the size of a float


class Fit(NamedTuple):
    """Peaks, with all that their objective and their covariance depend on."""

    data: Data
    share: Float[Array, " n"]  # of each sample's variance that is noise, and not misfit
    prior: Prior
    table: Float[Array, "rows slots"]  # by position
    extra: Float[Array, " extra"]
    doubt: Float[Array, " slots"]  # the chance that each peak is not there
    number: Array  # of peaks; the other slots have no height

    @property
    def present(self) -> Array:
        return jnp.arange(self.table.shape[1]) < self.number

    @property
    def parameters(self) -> Array:
        return jnp.sum(self.prior.low < self.prior.high, dtype=self.table.dtype) + len(self.extra)


class Grid(NamedTuple):
    """Some of the samples. What is known at the others is shared between the two nodes around each."""

    nodes: Array
    left: Array | None
    share: Array | None

    def coarsen(self, data: Data, values: Float[Array, "rows n"]) -> tuple[Data, Float[Array, "rows nodes"]]:
        """``data`` on the nodes, and the sums of ``values`` there."""
        if self.left is None or self.share is None:
            return data, values
        cells = cell_widths(data.x)
        values = stored(jnp.stack([data.weights, data.compliance, cells, *values]))
        parts = stored(values * stored(jnp.stack([1 - self.share, self.share]))[:, None]).transpose(2, 0, 1)
        own, passed_on = jax.ops.segment_sum(parts, self.left, len(self.nodes)).transpose(1, 2, 0)
        sums = own + jnp.pad(passed_on[:, :-1], ((0, 0), (1, 0)))
        # A baseline that bent between two nodes would hide a misfit there, and let the solver overshoot.
        compliance = sums[1] / (1 + sums[1] * sums[0] * (sums[2] - cells[self.nodes]) ** 2 / 12)
        return Data(data.x[self.nodes], data.y[self.nodes], sums[0], compliance), sums[3:]


def grid_for(model: Model, data: Data, table: Array, present: Array) -> Grid:
    """Nodes as far apart as a fixed share of the FWHM plus the distance of the nearest peak, or on every sample."""
    x, index = data.x, jnp.arange(len(data.x))
    if model.couples_peaks:
        return Grid(index, None, None)
    x, table = lax.stop_gradient((x, table))
    apart = jnp.abs(x - lax.stop_gradient(model.shape.members(table[POSITION])[0])[..., None])
    scale = jnp.min(jnp.where(present, table[FWHM], 1e9)[:, None] + apart, (0, 1))
    used = data.weights > 0
    wish = stored(used * cell_widths(x) / scale)

    def fill(_: int, factor: Array) -> Array:  # approaches the whole budget from below
        return jnp.minimum(factor * (_NODES - 3) / (jnp.sum(jnp.minimum(factor * wish, 1)) + 1e-20), 1e15)

    density = jnp.minimum(lax.fori_loop(0, 5, fill, jnp.full((), 1e-3, x.dtype)) * wish, 1)
    last = len(x) - 1 - jnp.argmax(used[::-1])
    passed = jnp.cumsum(jnp.round(1024 * density).astype(jnp.int32))  # whole numbers add up alike at any length
    left = jnp.minimum((passed + 1023) // 1024, _NODES - 1) - 1
    left = jnp.where(index >= last, left[jnp.maximum(last - 1, 0)] + 1, jnp.maximum(left, 0))
    nodes = jnp.full(_NODES, last).at[left].min(jnp.where(used, index, last), indices_are_sorted=True)
    at = x[nodes]
    share = jnp.clip(divide(x - at[left], at[jnp.minimum(left + 1, _NODES - 1)] - at[left]), 0, 1)
    return Grid(*stored((nodes, left, share)))


def window_count(fit: Fit) -> Array:
    return jnp.maximum(fit.number - CAPACITY + _STRIDE - 1, 0) // _STRIDE + ((fit.number > 0) | (len(fit.extra) > 0))


def over_windows(visit: Callable[[Array, PyTree], PyTree], start: PyTree, fit: Fit, reversible: bool) -> PyTree:
    """Its cost follows the number of peaks, and so it is ``reversible`` only if asked."""
    count = window_count(fit)
    if not reversible:
        return lax.fori_loop(0, count, visit, start)
    skipping = jax.checkpoint(lambda state, k: (lax.cond(k < count, visit, lambda _, state: state, k, state), None))
    return lax.scan(skipping, start, jnp.arange((fit.table.shape[1] - CAPACITY) // _STRIDE + 1, dtype=count.dtype))[0]


def window(k: Array, count: Array) -> tuple[Array, Array]:
    """The first slot of window ``k``, and the peaks of it that are nearer to its middle than to an earlier one's."""
    first = jnp.minimum(k * _STRIDE, jnp.maximum(count - CAPACITY, 0))
    return first, (k == 0) | claimed(k, first)


def claimed(k: Array, first: Array) -> Array:
    """Which of the slots from ``first`` on are nearer to the middle of window ``k`` than to an earlier one's."""
    return first + jnp.arange(CAPACITY) >= k * _STRIDE + (CAPACITY - _STRIDE) // 2


def part(tree: PyTree, first: Array) -> PyTree:
    return jax.tree.map(lambda whole: lax.dynamic_slice_in_dim(whole, first, CAPACITY, -1), tree)


def put(whole: Array, values: Array, first: Array, where: Array | bool = True) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, jnp.where(where, values, part(whole, first)), first, -1)


def total(model: Model, x: Array, table: Array, chosen: Bool[Array, "*rows slots"]) -> Array:
    """The sum of the ``chosen`` peaks. Its cost follows the last of them."""

    def some(k: Array) -> Array:
        own, counted = part((table, chosen), k * CAPACITY)
        return jnp.sum(counted[..., None] * stored(model.shape.curves(x, own)), -2)

    return sum_over(some, (jnp.max(chosen * jnp.arange(1, table.shape[1] + 1)) + CAPACITY - 1) // CAPACITY)


class Sweep(NamedTuple):
    table: Array
    extra: Array
    curve: Float[Array, " n"]
    score: Float[Array, " slots"]  # Wald's, of each height
    fall: Float[Array, ""]  # of χ² in this sweep
    remaining: Float[Array, ""]


def _wald(table: Array, covariance: Array) -> Array:
    """Each height in units of its error, with the peak's own form held and all other peaks free to make up for it."""
    rows, count = table.shape
    blocks = jnp.einsum("akbk->kab", covariance[: table.size, : table.size].reshape(rows, count, rows, count))

    def hold(row: Array, blocks: Array) -> Array:
        column = lax.dynamic_index_in_dim(blocks, row, 1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(column, row, 1)
        return blocks - (row != HEIGHT) * column[:, :, None] * divide(column, pivot)[:, None, :]

    return divide(jnp.abs(table[HEIGHT]), root(lax.fori_loop(0, rows, hold, blocks)[:, HEIGHT, HEIGHT]))


def sweep(model: Model, fit: Fit, ceiling: Ceiling, steps: int = STEPS) -> Sweep:
    """Fit each window once, in so many ``steps`` at most. The curve is that of the peaks as they are observed."""
    data, count, endless = fit.data, fit.number, jnp.full_like(fit.extra, jnp.inf)
    marginal = model.marginal(data)

    def visit(k: Array, state: Sweep) -> Sweep:
        first, central = window(k, count)
        before, known = part((state.table, fit.prior), first)
        grid = grid_for(model, data, before, first + jnp.arange(CAPACITY) < count)
        seen = model.observed(data.x, state.curve)
        rest = data.y - seen - model.background(data.x, seen, state.extra)
        pull = data.weights * (rest - marginal.smooth(rest)) - jnp.multiply(*ceiling.residuals(seen))
        coarse, (pull, firmness) = grid.coarsen(data, jnp.stack([pull, ceiling.precision]))
        whiten, own = model.marginal(coarse).whiten, model.shape.curves(data.x, before).sum(0)
        limit, others = Ceiling(ceiling.height[grid.nodes], firmness, ceiling.sign), (state.curve - own)[grid.nodes]
        pull += jnp.multiply(*limit.residuals(seen[grid.nodes]))  # which the nodes' own ceiling takes back
        origin = own[grid.nodes] if model.response is None else seen - others
        origin += model.background(coarse.x, seen[grid.nodes], state.extra)

        def expand(theta: Array) -> Quadratic:
            """Of χ² less its value at the start, which is quadratic in the change of the mean."""
            mean, slopes = model.jacobian(coarse.x, theta, others)
            rows = stored(jnp.concatenate([stored(slopes), (mean - origin)[None]]))
            inner, along = gram(whiten(rows)), matmul(rows, pull)
            over, scale = limit.residuals(mean + others)
            inner = lax.cond(over.any(), lambda: inner + gram((rows * scale).at[-1].set(over)), lambda: inner)
            apart, scale = (pack(v, jnp.zeros_like(endless)) for v in known.residuals(model.unpack(theta)[0]))
            cost = inner[-1, -1] - 2 * along[-1] + jnp.sum(apart**2)
            return Quadratic(cost, inner[-1, :-1] - along[:-1] + apart * scale, inner[:-1, :-1] + embed(scale**2))

        low, high = pack(known.low, -endless), pack(known.high, endless)
        objective = Objective(expand, low, high, functools.partial(longest_steps, model))
        best = minimise(objective, pack(before, state.extra), _TOLERANCE[data.y.dtype.itemsize], steps)
        after, extra = model.unpack(best.theta)
        return Sweep(
            table=put(state.table, after, first),
            extra=extra,
            curve=state.curve - own + model.shape.curves(data.x, after).sum(0),
            score=put(state.score, _wald(after, inverse(best.curvature, low < high)), first, central),
            fall=jnp.maximum(state.fall, best.fall),
            remaining=jnp.maximum(state.remaining, best.remaining),
        )

    table, zero = jnp.clip(fit.table, fit.prior.low, fit.prior.high), jnp.zeros_like(data.y[0])
    start = Sweep(table, fit.extra, total(model, data.x, table, fit.present), jnp.zeros_like(table[0]), zero, zero)
    last = lax.fori_loop(0, window_count(fit), visit, start) if steps else start
    return last._replace(curve=model.observed(data.x, last.curve))
