"""Fit any number of peaks by solving one window of neighbours at a time, on a grid that is coarse away from them.

Only the curvature of χ² comes from that grid. The gradient comes from every sample and every peak, so sweeps over the
windows converge to the joint optimum, at a cost that grows with the number of peaks present. The named peaks are all in
the last window, where their ties apply.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from spectrajax._core.numerics import divide, flushed, gram, matmul, root
from spectrajax._engine.grid import grid_for
from spectrajax._engine.linear import diagonal, embed, inverse
from spectrajax._engine.model import Data, Marginal, Model, Quadratic, pack, penalty_quadratic
from spectrajax._engine.priors import Ceiling, Prior
from spectrajax._engine.problem import WINDOW, Problem
from spectrajax._engine.slots import Scores
from spectrajax._engine.solver import Objective, final_tolerance, longest_steps, minimise
from spectrajax._runtime.batching import everywhere, repeat, when
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

STEPS = 12  # the most solver steps in a window; the next sweep continues from there
ALL_STEPS = 100  # where one window holds all peaks and all samples
_ROUGH = 1e-3  # while the weights are still to change, stop at this fraction of a window's fall of χ²
_FINAL = 0.05  # tightens the tolerance for a single window with no misfit, since no later sweep will finish its work
# The gradient is exact only where a visit begins, so such a window is visited again. Keyed by the bytes in a float.
_REVISITS = {4: 1, 8: 4}
_TOLERANCE = {4: 5e-3, 8: 1e-10}  # the predicted fall of χ² at which to stop, keyed by the bytes in a float


class Fit(NamedTuple):
    """Peaks, with all that their objective and their covariance depend on."""

    data: Data
    share: Float[Array, " n"]  # the fraction of each sample's variance that is noise, not misfit
    prior: Prior
    ceiling: Ceiling | None
    table: Float[Array, "rows slots"]
    extra: Float[Array, " extra"]
    present: Bool[Array, " slots"]
    order: Int[Array, " slots"]  # the slots by position, with the empty ones last


class Window(NamedTuple):
    slots: Int[Array, " size"]
    central: Bool[Array, " size"]  # the peaks that are nearer to its middle than to an earlier window's
    is_named: Array | bool | None  # whether its first columns are the named peaks; None where they always are

    def of(self, values: Array) -> Array:
        return values.at[..., self.slots].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def put(self, whole: Array, values: Array, where: Array | bool = True) -> Array:
        values = jnp.where(where, values, self.of(whole))
        return whole.at[..., self.slots].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def window_count(problem: Problem, fit: Fit) -> Array | int:
    if not problem.plan.searches:
        return 1
    number, size = fit.present.sum(), problem.window
    sliding = jnp.maximum(number - size + size // 2 - 1, 0) // (size // 2) + ((number > 0) | (len(fit.extra) > 0))
    if problem.named is None:
        return sliding
    return jnp.where(fit.present[problem.names :].sum() > size - problem.names, sliding, 0) + 1


def named_window(problem: Problem, fit: Fit) -> Window:
    """The named peaks, and the others that are nearest to them."""
    names, slots = problem.names, jnp.arange(problem.window)
    if problem.plan.searches:
        position, fwhm = fit.table[POSITION], fit.table[FWHM]
        apart = jnp.abs(position[:names, None] - position[names:]) / (fwhm[:names, None] + fwhm[names:])
        apart = jnp.min(apart, 0, where=fit.present[:names, None] & fit.present[names:], initial=1e30)
        apart = jnp.where(fit.present[names:], lax.stop_gradient(apart), jnp.inf)
        slots = jnp.concatenate([slots[:names], names + lax.top_k(-apart, problem.window - names)[1]])
    return Window(slots, jnp.ones(len(slots), bool), None)


def window(problem: Problem, fit: Fit, k: Array) -> Window:
    """The ``k``-th window. Windows overlap by half, so that each peak has neighbours on both sides in one of them."""
    if not problem.plan.searches:
        return named_window(problem, fit)
    size = problem.window
    ranks = jnp.minimum(k * (size // 2), jnp.maximum(fit.present.sum() - size, 0)) + jnp.arange(size)
    sliding = Window(fit.order[ranks], (k == 0) | (ranks >= k * (size // 2) + size // 4), False)
    if problem.named is None:
        return sliding
    last, named = k + 1 == window_count(problem, fit), named_window(problem, fit)
    central = (named.slots < problem.names) | (k == 0)
    return Window(jnp.where(last, named.slots, sliding.slots), jnp.where(last, central, sliding.central), last)


def total(
    problem: Problem, x: Array, table: Array, chosen: Bool[Array, "*rows slots"], reversible: bool = False
) -> Array:
    """The sum of the ``chosen`` peaks. Slots after the last chosen one cost nothing."""
    size = WINDOW if problem.plan.searches else table.shape[1]

    def add(k: Array, summed: Array) -> Array:
        own, counted = (lax.dynamic_slice_in_dim(values, k * size, size, -1) for values in (table, chosen))
        curves = problem.of_slots(k * size + jnp.arange(size)).shape.curves(x, own)
        return summed + matmul(counted.astype(x.dtype), curves)

    zeros, most = jnp.zeros((*chosen.shape[:-1], len(x)), x.dtype), table.shape[1] // size
    used = jnp.max(chosen * jnp.arange(1, table.shape[1] + 1))
    return repeat(add, zeros, (used + size - 1) // size if most > 1 else 1, most if reversible else None)


class Local(NamedTuple):
    """χ² as a function of one window's parameters, while all other peaks are held."""

    model: Model
    x: Float[Array, " nodes"]
    marginal: Marginal
    origin: Float[Array, " nodes"]  # the curve of the window's peaks about which χ² is expanded
    pull: Float[Array, " nodes"] | None  # -1/2 of χ²'s gradient there; None without a grid, where origin is y - others
    missed: Float[Array, " parameters"] | None  # the part of that gradient that the grid misses
    others: Float[Array, " nodes"]
    ceiling: Ceiling | None
    prior: Prior
    start: Float[Array, " parameters"]
    low: Float[Array, " parameters"]
    high: Float[Array, " parameters"]
    is_named: Array | bool
    is_exact: Array | None  # whether no peak leans or tails, and no ceiling applies. None if the shape cannot depart


def tied(problem: Problem, theta: Array, is_named: Array | bool = True) -> Array:
    table, extra = problem.model.unpack(theta)
    return jnp.where(is_named, pack(problem.tied(table, extra), extra), theta) if problem.is_tied else theta


def localise(problem: Problem, fit: Fit, marginal: Marginal, curve: Array, window: Window) -> Local:
    """Set up the local problem of a ``window``. ``curve`` is the sum of all peaks, before any response."""
    model, data, ceiling = problem.of_slots(window.slots), fit.data, fit.ceiling
    table, prior = jax.tree.map(window.of, (fit.table, fit.prior))
    start, (extra_low, extra_high) = pack(table, fit.extra), problem.extra_bounds()
    is_named = window.is_named is None or window.is_named
    low, high = pack(prior.low, extra_low), pack(prior.high, extra_high)
    if problem.is_tied or problem.ties.penalty is not None:  # outside their own window, the named peaks are held
        held = pack(jnp.broadcast_to(window.slots < problem.names, table.shape), np.ones(len(fit.extra), bool))
        low, high = (jnp.where(held & ~jnp.asarray(is_named), start, side) for side in (low, high))
    is_exact = None
    if model.shape.departs:  # a tie may set a lean, whatever its bounds
        is_exact = jnp.all(jnp.stack(prior[2:])[:, len(model.shape.exact().names) :] == 0)
        is_exact &= (ceiling is None or ceiling.sign == 0) & all(
            name in model.shape.exact().names or name == "area" for name, _ in problem.ties.targets
        )
    rest_of = (prior, start, low, high, is_named, is_exact)
    grid = grid_for(problem, model, data, table, window.of(fit.present))
    if grid is None:
        others = curve - model.shape.summed(data.x, table) if problem.plan.searches else jnp.zeros_like(curve)
        return Local(model, data.x, marginal, data.y - others, None, None, others, ceiling, *rest_of)
    pull = data.weights * (data.y - curve - marginal.smooth(data.y - curve))
    if ceiling is None:
        coarse, (shared,) = grid.coarsen(data, pull[None])
    else:
        pull -= jnp.multiply(*ceiling.residuals(curve))
        coarse, (shared, firmness) = grid.coarsen(data, jnp.stack([pull, ceiling.precision]))
        ceiling = Ceiling(ceiling.height[grid.nodes], firmness, ceiling.sign)

    def slope_missed(zeros: Array) -> Array:
        exact = dataclasses.replace(model, shape=model.shape.exact())
        slopes = exact.jacobian(jnp.concatenate([data.x, coarse.x]), table[: len(exact.shape.names)].ravel())[1]
        return zeros.at[: len(slopes)].set(matmul(slopes, jnp.concatenate([pull, -shared])))

    # With imperfect shapes, the grid's error is negligible beside the misfit.
    missed = slope_missed(0 * start) if is_exact is None else when(is_exact, slope_missed, 0 * start)
    if ceiling is not None:
        shared += jnp.multiply(*ceiling.residuals(curve[grid.nodes]))  # `expand` applies the ceiling on the nodes
    own = model.shape.summed(coarse.x, table)
    return Local(
        model, coarse.x, model.marginal(coarse), own, shared, missed, curve[grid.nodes] - own, ceiling, *rest_of
    )


def in_free(problem: Problem, free: Array, is_named: Array | bool, local: Quadratic) -> Quadratic:
    """Convert an expansion in the model's parameters to one in the parameters that the ties leave free."""
    if not problem.is_tied:
        return local
    slopes = jax.jacfwd(lambda free: tied(problem, free, is_named))(free)
    return Quadratic(local.cost, matmul(local.gradient, slopes), matmul(slopes.T, matmul(local.curvature, slopes)))


def of_penalty(problem: Problem, free: Array, is_named: Array | bool) -> Quadratic:
    return penalty_quadratic(
        lambda v: jnp.where(is_named, problem.penalty(*problem.model.unpack(tied(problem, v))), 0), free
    )


def expand(problem: Problem, data: Data, local: Local, free: Array) -> Quadratic:
    """The Gauss–Newton expansion of the one objective: χ², the priors and the penalty."""
    theta = tied(problem, free, local.is_named)

    def products(model: Model, theta: Array, ceiling: Ceiling | None) -> Array:
        """The Gram matrix of the Jacobian and the mean's change, plus a last row of their products with the pull."""
        mean, slopes = model.jacobian(local.x, theta, local.others)
        rows = jnp.concatenate([slopes, (mean - local.origin)[None]])
        inner = gram(flushed(local.marginal.whiten(rows)))
        if ceiling is not None:
            over, scale = ceiling.residuals(mean + local.others)
            inner = when(
                over.any(), lambda inner: inner + gram(flushed(jnp.concatenate([slopes * scale, over[None]]))), inner
            )
        return jnp.concatenate(
            [inner, (jnp.zeros_like(inner[0]) if local.pull is None else matmul(rows, local.pull))[None]]
        )

    def of_exact_shapes() -> Array:
        """The same without the derivatives in lean and wings, which are held at 0. That saves half of the time."""
        (table, extra), shape = local.model.unpack(theta), local.model.shape
        model = dataclasses.replace(local.model, shape=shape.exact())
        kept = len(model.shape.names) * table.shape[1]
        inner = products(model, pack(table[: len(model.shape.names)], extra), None)
        for axis in (0, 1):
            first, last = jnp.split(inner, [kept], axis)
            gap = jnp.zeros(np.where(np.arange(2) == axis, table.size - kept, inner.shape), inner.dtype)
            inner = jnp.concatenate([first, gap, last], axis)
        return inner

    whole = functools.partial(products, local.model, theta, local.ceiling)
    inner = whole() if local.is_exact is None else lax.cond(everywhere(local.is_exact), of_exact_shapes, whole)
    found = Quadratic(inner[-2, -1] - 2 * inner[-1, -1], inner[-2, :-1] - inner[-1, :-1], inner[:-2, :-1])
    if local.missed is not None:
        found = Quadratic(
            found.cost - 2 * matmul(local.missed, theta - local.start), found.gradient - local.missed, found.curvature
        )
    table, extra = local.model.unpack(free)
    apart, scale = (pack(part, jnp.zeros_like(extra)) for part in local.prior.residuals(table))
    parts = [
        in_free(problem, free, local.is_named, found),
        Quadratic(jnp.sum(apart**2), apart * scale, embed(scale**2)),
    ]
    # A penalty is in the units of the loss, so it is left out of the least squares that only precede another loss.
    if problem.ties.penalty is not None and (problem.posed.terms is None) == (data.terms is None):
        parts.append(jax.tree.map(lambda part: data.strength * part, of_penalty(problem, free, local.is_named)))
    return jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *parts)


def tolerance(problem: Problem) -> float:
    dtype = problem.screened.raw.dtype
    return _TOLERANCE[dtype.itemsize] if problem.plan.searches else final_tolerance(dtype)


class Sweep(NamedTuple):
    table: Array
    extra: Array
    curve: Float[Array, " n"]
    scores: Scores
    own: Float[Array, "rows rows slots"]  # each peak's block of the inverse curvature
    curvature: Array  # of the last window
    falls: Float[Array, " slots"]  # the largest fall of χ² in this sweep, among the windows that hold each peak
    remaining: Float[Array, ""]

    def unsettled(self, anew: Array | bool = True) -> "Sweep":
        """Mark the problem as changed, so that the next sweep skips no window."""
        return self._replace(falls=jnp.where(anew, 1, self.falls))


def _scores(table: Array, curvature: Array, own: Array) -> Scores:
    def hold(row: Array, own: Array) -> Array:
        column = lax.dynamic_index_in_dim(own, row, 0, keepdims=False)
        return own - (row != HEIGHT) * column[:, None] * divide(column, lax.dynamic_index_in_dim(column, row, 0))

    height, information = jnp.abs(table[HEIGHT]), diagonal(curvature)[: table.size].reshape(table.shape)[HEIGHT]
    wald, free = (
        divide(height, root(blocks[HEIGHT, HEIGHT])) for blocks in (lax.fori_loop(0, len(own), hold, own), own)
    )
    return Scores(wald, height * root(information), free)


def moved(problem: Problem, state: Sweep, window: Window, theta: Array, x: Array) -> Sweep:
    """Update ``state`` with the peaks of a ``window`` moved to ``theta``."""
    model = problem.of_slots(window.slots)
    after, extra = model.unpack(tied(problem, theta, window.is_named is None or window.is_named))
    if problem.plan.searches:  # add the new curves and subtract the old ones
        both = jnp.concatenate([after, window.of(state.table)], 1)
        curves = problem.of_slots(jnp.tile(window.slots, 2)).shape.curves(x, both)
        curve = state.curve + matmul(np.repeat([1, -1], len(window.slots)).astype(x.dtype), curves)
    else:
        curve = model.shape.summed(x, after)
    return state._replace(table=window.put(state.table, after), extra=extra, curve=curve)


def unswept(problem: Problem, fit: Fit, curve: Array) -> Sweep:
    table, size = fit.table, len(fit.table) * problem.window + len(fit.extra)
    zeros = jnp.zeros((len(table), *table.shape), table.dtype)
    zero = zeros[0, 0, 0]
    return Sweep(
        table, fit.extra, curve, Scores(*[zeros[0, 0]] * 3), zeros, jnp.full((size, size), zero), zeros[0, 0], zero
    )


def sweep(
    problem: Problem,
    fit: Fit,
    marginal: Marginal,
    last: Sweep,
    steps: int = STEPS,
    wanted: Array | bool = True,
    rough: Array | bool = False,
) -> Sweep:
    """Fit each window in at most ``steps`` steps. The returned curve includes the instrument's response.

    A window is skipped if none of its peaks moved in the ``last`` sweep or so far in this one. If the peaks are not
    ``wanted``, nothing is fitted and the curve is zero. A ``rough`` sweep stops early, because another will follow.
    """
    steps = steps if problem.plan.searches else ALL_STEPS

    count = window_count(problem, fit)
    is_final = problem.plan.searches & (count == 1) & jnp.all(fit.share == 1)
    least = tolerance(problem) * jnp.where(is_final, _FINAL, 1)
    turns = (
        count + _REVISITS[fit.table.dtype.itemsize] * (is_final & ~jnp.asarray(rough)) if problem.plan.searches else 1
    )

    def visit(k: Array, state: Sweep) -> Sweep:
        part = window(problem, fit._replace(table=state.table), jnp.minimum(k, count - 1))
        if not problem.plan.searches:
            return solve(part, state)
        return when(jnp.any(part.of(last.falls * (k < count) + state.falls) > 0), functools.partial(solve, part), state)

    def solve(part: Window, state: Sweep) -> Sweep:
        now = fit._replace(table=state.table, extra=state.extra)
        local = localise(problem, now, marginal, state.curve, part)
        expansion, longest = (
            functools.partial(expand, problem, fit.data, local),
            functools.partial(longest_steps, local.model),
        )
        best = minimise(Objective(expansion, local.low, local.high, longest), local.start, least, steps, _ROUGH * rough)
        after = local.model.unpack(best.theta)[0]
        covariance = inverse(best.curvature, local.low < local.high)[: after.size, : after.size]
        own = jnp.einsum("akbk->abk", covariance.reshape(*after.shape, *after.shape))
        put = functools.partial(part.put, where=part.central)
        return moved(problem, state, part, best.theta, fit.data.x)._replace(
            scores=jax.tree.map(put, state.scores, _scores(after, best.curvature, own)),
            own=put(state.own, own),
            curvature=best.curvature,
            falls=part.put(
                state.falls, jnp.maximum(part.of(state.falls), best.fall * (best.fall > tolerance(problem)))
            ),
            remaining=jnp.maximum(state.remaining, best.remaining),
        )

    extra = jnp.clip(fit.extra, *problem.extra_bounds())
    fit = fit._replace(table=problem.tied(jnp.clip(fit.table, fit.prior.low, fit.prior.high), extra), extra=extra)
    curve = total(problem, fit.data.x, fit.table, fit.present & wanted)
    state = last._replace(
        table=fit.table,
        extra=extra,
        curve=curve,
        falls=jnp.zeros_like(last.falls),
        remaining=jnp.zeros_like(last.remaining),
    )
    state = repeat(visit, state, turns * wanted) if steps else state
    return state._replace(curve=problem.model.observed(fit.data.x, state.curve))
