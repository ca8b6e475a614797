"""The loop that the penalized methods share: smooth, compute new weights from the residual, and repeat."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from spectrajax._core.signal import Signal
from spectrajax._core.smoother import smooth_once
from spectrajax._runtime.batching import choose
from spectrajax._runtime.iteration import iterate
from spectrajax.baseline._edge import Curve, level, rounding
from spectrajax.clean._scale_space import scale_space

_LEAST_ALPHA = 1e-7  # a floor on alpha; at this value the curve already passes through the sample
_NARROWEST = 40  # for lam="auto", the peak width is capped at the signal's length divided by this


class Problem(NamedTuple):
    y: Float[Array, " n"]  # NaN where a sample is missing
    lam: Array
    tol: Array
    parameter: PyTree  # the rule's own parameter, such as p for AsLS
    size: Array  # the sum of |y|
    rounding: Array


class Update(NamedTuple):
    """What a weighting rule returns for a residual."""

    weights: Float[Array, " n"]
    change: Array | None = None  # the quantity to compare with `tol`; None means the relative change of the weights
    possible: Array | bool = True
    alpha: Float[Array, " n"] | None = None  # each sample's factor on λ
    invalid: Array | None = None  # set only by a rule whose weights have to be checked


class _State(NamedTuple):
    weights: Float[Array, " n"]
    alpha: Float[Array, " n"] | None
    invalid: Array | None = None


Rule = Callable[[Float[Array, " n"], Bool[Array, " n"], Problem, Array], Update]


def _solve(problem: Problem, state: _State) -> Array:
    weights = state.weights if state.alpha is None else state.weights / jnp.maximum(state.alpha, _LEAST_ALPHA)
    return smooth_once(jnp.where(jnp.isnan(problem.y), 0, problem.y), weights, problem.lam)


def _step(rule: Rule, max_iter: int, problem: Problem, state: _State, done: Array) -> tuple[_State, Array]:
    valid = ~jnp.isnan(problem.y)
    residual = jnp.where(valid, problem.y - _solve(problem, state), 0)
    update = rule(residual, valid, problem, done)
    weights = jnp.where(valid, update.weights, 0)
    if update.change is None:
        converged = jnp.sum((weights - state.weights) ** 2) < problem.tol**2 * jnp.sum(state.weights**2)
    else:
        converged = update.change < problem.tol
    converged |= ~jnp.asarray(update.possible) | (jnp.max(jnp.abs(residual)) < problem.rounding)
    keep = converged | (done == max_iter)
    weights, alpha = choose(keep, (state.weights, state.alpha), (weights, update.alpha))
    return _State(weights, alpha, update.invalid), converged


def reweigh(
    signal: Signal,
    *,
    rule: Rule,
    reach: float,
    lam: Array | None,
    max_iter: int,
    tol: Array,
    weights: Array,
    alpha: Array | None = None,
    checked: bool = False,
    **own: PyTree,
) -> Curve:
    """Alternate smoothing and reweighting, at most ``max_iter`` times, and return the final curve.

    ``own`` holds the rule's parameter, if it has one. With ``checked``, the rule sets ``invalid`` in each update.
    """
    size = jnp.sum(jnp.abs(signal.y + level(signal)), where=signal.valid)
    parameter = next(iter(own.values()), jnp.zeros_like(tol))
    if lam is None:
        lam = (reach * jnp.minimum(scale_space(signal).width(), max(len(weights) / _NARROWEST, 1))) ** 4
    problem = Problem(jnp.where(signal.valid, signal.y, jnp.nan), lam, tol, parameter, size, rounding(signal))
    weights = weights * signal.valid
    start = _State(
        jnp.where(jnp.sum(weights > 0) >= 2, weights, signal.valid), alpha, jnp.array(False) if checked else None
    )
    run = iterate(functools.partial(_step, rule, max_iter), problem, start, max_iter + 1)
    return Curve(_solve(problem, run.state), run.state.weights, run.steps, run.converged, lam, run.state.invalid)
