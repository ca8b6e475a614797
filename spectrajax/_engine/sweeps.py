"""Fit any number of peaks by solving one window at a time.

Sweeps over the windows converge to the joint optimum, at a cost that grows with the number of peaks present.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import divide, root
from spectrajax._engine.linear import diagonal, inverse
from spectrajax._engine.local import Local, expand, localise, tied, unpack
from spectrajax._engine.model import Marginal, pack
from spectrajax._engine.problem import Problem
from spectrajax._engine.slots import Scores
from spectrajax._engine.solver import Objective, Optimum, final_tolerance, longest_steps, minimise
from spectrajax._engine.windows import Fit, Window, total, window, window_count
from spectrajax._runtime.batching import everywhere, repeat, when
from spectrajax.lineshapes._shape import HEIGHT

STEPS = 12  # the most solver steps in a window; the next sweep continues from there
ALL_STEPS = 100  # where one window holds all peaks and all samples
# A visit that another will follow stops when the next step promises less than this fraction of its fall of χ² so far.
# The first value is for exact shapes. It is tighter, because their residual decides which peaks to add.
_ROUGH = (1e-3, 0.02)
_FINAL = 0.05  # tightens the tolerance for a single window with no misfit, since no later sweep will finish its work
# The gradient is exact only where a visit begins, so such a window is visited again. Keyed by the bytes in a float.
_REVISITS = {4: 1, 8: 4}
_HARMLESS = 1.0  # a rise of χ² that a visit may cause: one standard error
_SHORTEST = 0.1  # the least fraction to which one attempt shortens a visit's move
_TOLERANCE = {4: 5e-3, 8: 1e-10}  # the predicted fall of χ² at which to stop, keyed by the bytes in a float


def tolerance(problem: Problem) -> float:
    dtype = problem.screened.raw.dtype
    return _TOLERANCE[dtype.itemsize] if problem.plan.searches else final_tolerance(dtype)


class Sweep(NamedTuple):
    table: Array
    extra: Array
    curve: Float[Array, " n"]
    scores: Scores
    own: Float[Array, "rows rows slots"]  # each peak's block of the inverse curvature
    sharpness: Float[Array, " parameters"]  # the diagonal of the last window's curvature
    falls: Float[Array, " slots"]  # the largest fall of χ² in this sweep, among the windows that hold each peak
    remaining: Float[Array, ""]

    def unsettled(self, anew: Array | bool = True) -> "Sweep":
        """Mark the problem as changed, so that the next sweep skips no window."""
        return self._replace(falls=jnp.where(anew, 1, self.falls))


def _scores(table: Array, sharpness: Array, own: Array) -> Scores:
    def hold(row: Array, own: Array) -> Array:
        column = lax.dynamic_index_in_dim(own, row, 0, keepdims=False)
        return own - (row != HEIGHT) * column[:, None] * divide(column, lax.dynamic_index_in_dim(column, row, 0))

    height, information = jnp.abs(table[HEIGHT]), sharpness[: table.size].reshape(table.shape)[HEIGHT]
    wald, free = (
        divide(height, root(blocks[HEIGHT, HEIGHT])) for blocks in (lax.fori_loop(0, len(own), hold, own), own)
    )
    return Scores(wald, height * root(information), free)


def moved(problem: Problem, state: Sweep, window: Window, local: Local, theta: Array, x: Array) -> Sweep:
    """Update ``state`` with the peaks of a ``window`` moved to ``theta``."""
    after, extra = unpack(problem, tied(problem, theta, local.is_named))
    rows, summed = len(local.model.shape.names), functools.partial(local.model.shape.summed, x)
    curve = summed(after[:rows])
    if problem.plan.searches:
        curve = state.curve + (curve - summed(window.of(state.table)[:rows]))
    return state._replace(table=window.put(state.table, after), extra=extra, curve=curve)


def _descended(
    problem: Problem, state: Sweep, window: Window, local: Local, missed: Array | None, best: Optimum, x: Array
) -> Sweep:
    """Move a window's peaks to the ``best`` place on its grid, or back from there until χ² falls on all samples too.

    A peak may have become too steep for the grid. Its misfit between the nodes would then grow from sweep to sweep.
    """
    if missed is None:
        return moved(problem, state, window, local, best.theta, x)

    def attempt(carry: tuple) -> tuple:
        length = carry[0]
        theta = best.theta - (1 - length) * (best.theta - local.start)
        after = moved(problem, state, window, local, theta, x)
        fall = best.fall * length * (2 - length) + _HARMLESS
        error = local.error(missed, tied(problem, theta, local.is_named), after.curve - state.curve)
        # The next length is at the lowest point of a parabola. A length of 0 ends the loop.
        return (error > fall) * length * jnp.maximum(fall / (fall + jnp.abs(error)), _SHORTEST), *after[:3]

    start = (jnp.ones((), x.dtype), *state[:3])
    _, table, extra, curve = lax.while_loop(lambda carry: carry[0] > _SHORTEST**3, attempt, start)
    return state._replace(table=table, extra=extra, curve=curve)


def unswept(problem: Problem, fit: Fit, curve: Array) -> Sweep:
    table, size = fit.table, len(fit.table) * problem.window + len(fit.extra)
    zeros = jnp.zeros((len(table), *table.shape), table.dtype)
    zero = zeros[0, 0, 0]
    return Sweep(table, fit.extra, curve, Scores(*[zeros[0, 0]] * 3), zeros, jnp.full(size, zero), zeros[0, 0], zero)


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
    is_rough = rough | (problem.plan.searches & ~is_final)
    turns = (
        count + _REVISITS[fit.table.dtype.itemsize] * (is_final & ~jnp.asarray(rough)) if problem.plan.searches else 1
    )

    def visit(k: Array, state: Sweep) -> Sweep:
        part = window(problem, fit._replace(table=state.table), jnp.minimum(k, count - 1))
        if not problem.plan.searches:
            return solve(part, state)
        return when(jnp.any(part.of(last.falls * (k < count) + state.falls) > 0), functools.partial(solve, part), state)

    def solve(part: Window, state: Sweep) -> Sweep:
        local = localise(problem, fit._replace(table=state.table, extra=state.extra), marginal, state.curve, part)
        is_exact = not local.model.shape.departs or local.is_exact(problem)
        solved = functools.partial(solve_for, part, state, is_rough * jnp.where(is_exact, *_ROUGH))
        if not local.model.shape.departs:
            return solved(local)
        return lax.cond(everywhere(is_exact), lambda: solved(local.exact()), lambda: solved(local))

    def solve_for(part: Window, state: Sweep, share: Array, local: Local) -> Sweep:
        missed = local.missed()
        expansion = functools.partial(expand, problem, fit.data, local, missed)
        objective = Objective(expansion, local.low, local.high, functools.partial(longest_steps, local.model))
        best = minimise(objective, local.start, least, steps, share)
        after, sharpness = local.model.unpack(best.theta)[0], diagonal(best.curvature)
        covariance = inverse(best.curvature, local.low < local.high)[: after.size, : after.size]
        own = jnp.einsum("akbk->abk", covariance.reshape(*after.shape, *after.shape))
        put, lacking = functools.partial(part.put, where=part.central), (0, len(state.own) - len(own))
        return _descended(problem, state, part, local, missed, best, fit.data.x)._replace(
            scores=jax.tree.map(put, state.scores, _scores(after, sharpness, own)),
            own=put(state.own, jnp.pad(own, (lacking, lacking, (0, 0)))),
            sharpness=pack(*unpack(problem, sharpness)),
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
