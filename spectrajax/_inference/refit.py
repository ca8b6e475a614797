"""The fits of the search, on a grid that is fine across the peaks and coarse between them."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.numerics import divide, root
from spectrajax._inference.roster import Roster
from spectrajax._inference.sizes import at_size, widen
from spectrajax._model import errors
from spectrajax._model.linear import embed, sandwich
from spectrajax._model.model import FUNCTION, Data, Marginal, Model, pack, quadratic
from spectrajax._model.optimum import Optimum, longest_steps, minimise
from spectrajax.lineshapes._shape import HEIGHT

_BINS_PER_PEAK = 40


def condense(model: Model, data: Data, theta: Array, nearest: Array, bins: int) -> Data:
    """``data`` on ``bins`` samples, each as wide as a fixed share of ``nearest``, and none narrower than before.

    The residual is averaged, and the model added back at the bins' centres, so that it is unbiased at ``theta``.
    """
    if bins > 0.7 * len(data.x) or model.kind == FUNCTION:  # a user's function may hold arrays as long as the signal
        return data
    wish = 1 / nearest + 0.2 * jnp.mean(1 / nearest)

    def fill(_: int, density: Array) -> Array:  # approaches the whole budget from below
        return jnp.minimum(density * (bins - 1) / density.sum(), 1)

    density = lax.fori_loop(0, 4, fill, wish)
    member = jnp.clip((jnp.cumsum(density) - density / 2).astype(int), 0, bins - 1)
    weights, residual = data.weights, data.y - model.mean(data.x, theta)
    columns = jnp.stack(
        [weights, weights * data.x, weights * residual, data.compliance, data.x, jnp.ones_like(weights)]
    )
    sums = [jax.ops.segment_sum(column, member, bins, indices_are_sorted=True) for column in columns]
    x = lax.cummax(jnp.where(sums[0] > 0, divide(sums[1], sums[0]), divide(sums[4], sums[5])))
    return Data(x, model.mean(x, theta) + divide(sums[2], sums[0]), sums[0], sums[3])


def narrowed(size: int, extra: Array, table: Array, limits: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """The parameters of the first ``size`` slots, and their bounds."""
    endless = jnp.full_like(extra, jnp.inf)
    return pack(table[:, :size], extra), pack(limits[0][:, :size], -endless), pack(limits[1][:, :size], endless)


def descend(
    model: Model, data: Data, marginal: Marginal, problem: tuple[Array, ...], tolerance: Array | float, steps: int
) -> Optimum:
    start, low, high = problem
    return minimise(
        lambda theta: quadratic(model, data, marginal, theta),
        start,
        low,
        high,
        lambda theta: longest_steps(model, theta),
        tolerance,
        steps,
    )


def _scores(model: Model, optimum: Optimum, free: Array, n: int) -> Array:
    """Each height in units of its error, with the peak's own form held and all other peaks free to make up for it."""
    table = model.unpack(optimum.theta)[0]
    rows, count = table.shape
    curvature = optimum.curvature + embed(errors.prior_precision(model, optimum.theta, n))
    covariance = sandwich(curvature, curvature, free, None)[: table.size, : table.size]
    blocks = jnp.einsum("akbk->kab", covariance.reshape(rows, count, rows, count))
    for row in (r for r in range(rows) if r != HEIGHT):
        blocks -= divide(blocks[:, :, row, None] * blocks[:, None, row, :], blocks[:, row, row, None, None])
    return divide(jnp.abs(table[HEIGHT]), root(blocks[:, HEIGHT, HEIGHT]))


def refit(
    model: Model, data: Data, roster: Roster, extra: Array, limits: tuple[Array, Array], nearest: Array
) -> tuple[Roster, Array, Array]:
    """The roster with its peaks fitted and scored, the baseline's own parameters, and the peaks' sum."""
    slots = len(roster.present)

    def fit(size: int) -> tuple[Array, Array, Array, Array]:
        start, low, high = narrowed(size, extra, roster.table, limits)
        coarse = condense(model, data, start, nearest, 32 + _BINS_PER_PEAK * size)
        optimum = descend(model, coarse, model.marginal(coarse), (start, low, high), 0.1 * roster.count + 0.1, 20)
        table, fitted_extra = model.unpack(optimum.theta)
        score = widen(_scores(model, optimum, low < high, len(data.x)), slots)
        return roster.table.at[:, :size].set(table), score, fitted_extra, model.shape.curves(data.x, table).sum(0)

    table, score, extra, curve = at_size(fit, roster.count, slots)
    return roster._replace(table=table, score=score), extra, curve
