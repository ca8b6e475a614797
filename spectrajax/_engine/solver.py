"""The one solver: Levenberg–Marquardt within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.numerics import divide
from spectrajax._engine.linear import Shared, apply, diagonal, embed, pool, solver
from spectrajax._engine.model import Model, Quadratic, pack
from spectrajax._runtime.batching import choose
from spectrajax.lineshapes._shape import FWHM


class Objective(NamedTuple):
    """A smooth cost, given by its local quadratic expansion. A parameter whose bounds are equal is fixed."""

    expand: Callable[[Array], Quadratic]
    low: Array
    high: Array
    longest: Callable[[Array], Array]  # how far each parameter may move at once
    shared: Shared = None


class State(NamedTuple):
    steps: Array
    theta: Array
    local: Quadratic  # the expansion about theta
    trial: Array
    promised: Array  # the fall of the cost from theta to the trial that the quadratic predicts
    damping: Array
    length: Array  # the fraction of the damped step that the trial takes
    fall: Array  # the total fall of the cost so far

    @property
    def remaining(self) -> Array:
        """The predicted fall, scaled down where the cost is huge: without noise, χ² is dominated by rounding."""
        return jnp.nan_to_num(jnp.abs(self.promised) / (1 + 1e-4 * jnp.abs(self.local.cost)), nan=jnp.inf)


class Optimum(NamedTuple):
    theta: Array
    fall: Array
    curvature: Array
    remaining: Array


def final_tolerance(dtype: jnp.dtype) -> float:
    """The predicted fall in χ² at which to stop. That last step is still taken, so far less than this remains."""
    return 1e-3 if dtype == jnp.float32 else 1e-12


def longest_steps(model: Model, theta: Array) -> Array:
    """How far each parameter may move in one step. Any further, a peak's linearisation is no longer valid."""
    table, extra = model.unpack(theta)
    width = jnp.abs(table[FWHM])
    common = jnp.stack([0.5 * width, jnp.full_like(width, jnp.inf), 0.5 * width])
    own = jnp.asarray(model.shape.facts("spread", len(width)), table.dtype)
    return pack(jnp.concatenate([common, own]), jnp.full_like(extra, jnp.inf))


def _propose(
    objective: Objective, theta: Array, local: Quadratic, damping: Array, length: Array
) -> tuple[Array, Array]:
    _, low, high, longest, shared = objective
    reach, slope = longest(theta), pool(local.gradient, shared)
    lowest, highest = jnp.maximum(low, theta - reach), jnp.minimum(high, theta + reach)
    free = (low < high) & ~((theta <= low) & (slope > 0)) & ~((theta >= high) & (slope < 0))
    matrix = local.curvature + embed(damping * diagonal(local.curvature) + (0.03 + damping) / reach**2)

    def settle(state: tuple) -> tuple:
        # Parameters that overshoot are held at their limits, and a second pass lets the others adjust.
        passes, trial, free = state
        held = jnp.where(free, 0, trial - theta)
        wanted = jnp.where(free, theta - solver(matrix, free, shared)(local.gradient + apply(matrix, held)), trial)
        inside = (wanted >= lowest) & (wanted <= highest)
        return passes + 1 + jnp.all(inside), jnp.clip(wanted, lowest, highest), free & inside

    trial = lax.while_loop(lambda state: state[0] < 2, settle, (0, theta, free))[1]
    trial -= (1 - length) * (trial - theta)
    move = trial - theta
    return trial, -jnp.sum(move * (2 * local.gradient + apply(local.curvature, move)))


def init(objective: Objective, start: Array) -> State:
    """The initial state. The first ``step`` expands the cost at the start, so the expansion is compiled only once."""
    chex.assert_equal_shape([start, objective.low, objective.high])
    start, zero = jnp.clip(start, objective.low, objective.high), jnp.zeros((), start.dtype)
    nothing = Quadratic(zero, jnp.zeros_like(start), embed(jnp.zeros_like(start)))
    return State(jnp.asarray(0), start, nothing, start, zero + jnp.inf, zero + 1e-3, zero + 1, zero)


def step(objective: Objective, state: State) -> State:
    first, there = state.steps == 0, objective.expand(state.trial)
    chex.assert_trees_all_equal_shapes(there, state.local)
    fall, rounding = state.local.cost - there.cost, 30 * jnp.finfo(state.theta.dtype).eps * jnp.abs(state.local.cost)
    # A predicted fall below the cost's rounding error cannot be checked, so trust the gradient and accept the step.
    unchecked = first | ((state.promised > 0) & (state.promised < rounding) & (fall > -10 * rounding))
    accepted, quality = (fall > 0) | unchecked, jnp.where(unchecked, 1, divide(fall, state.promised))
    factor = jnp.where(quality > 0.7, 0.2, jnp.where(quality > 0.3, 1, 3))
    damping = jnp.where(accepted, state.damping * factor, jnp.maximum(8 * state.damping, 1e-3))
    theta, local = choose(accepted, (state.trial, there), (state.theta, state.local))
    # Damping hardly shortens a step until it nears 1. So a step that meets a kink of the cost is also cut back.
    length = jnp.minimum(state.length * jnp.where(quality > 0.7, 2, jnp.where(quality > 0.3, 1, 0.4)), 1)
    trial, promised = _propose(objective, theta, local, damping, length)
    return State(
        state.steps + 1,
        theta,
        local,
        trial,
        promised,
        damping,
        length,
        state.fall + jnp.where(accepted & ~first, fall, 0),
    )


def minimise(
    objective: Objective, start: Array, tolerance: Array | float, steps: Array | int, share: Array | float = 0
) -> Optimum:
    """Step until the predicted fall is under ``tolerance`` or under ``share`` of the fall so far, or ``steps`` end."""

    def is_near(state: State) -> Array:
        return state.remaining < jnp.maximum(tolerance, share * state.fall)

    def unfinished(state: State) -> Array:
        return (state.steps < steps) & ~is_near(state) & (state.damping < 1e9)

    last = lax.while_loop(unfinished, lambda state: step(objective, state), init(objective, start))
    theta = jnp.where(is_near(last), last.trial, last.theta)
    return Optimum(theta, last.fall, last.local.curvature, last.remaining)
