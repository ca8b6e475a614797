"""Attach derivatives to a finished fit: those of its optimum and of its errors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spectrajax._core.numerics import divide, root
from spectrajax._engine import scatter, sharing, weights, windows
from spectrajax._engine.conclusion import Finished
from spectrajax._engine.derivative import differentiable, gauss_newton, with_slope
from spectrajax._engine.model import Data, pack
from spectrajax._engine.problem import Problem
from spectrajax._engine.scatter import Scatter
from spectrajax._engine.uncertainty import Uncertainty, uncertainty
from spectrajax._engine.windows import Fit


def _mean(problem: Problem, x: Array, table: Array, extra: Array, present: Array) -> tuple[Array, Array]:
    """The sum of the peaks, without and with the parametric part of the baseline."""
    curve = problem.model.observed(x, windows.total(problem, x, table, present, reversible=True))
    return curve, curve + problem.model.background(x, curve, extra)


def _cost(problem: Problem, fit: Fit, data: Data, theta: Array) -> Array:
    """The solver's objective, evaluated over all peaks and all samples."""
    table, extra = problem.model.unpack(theta)
    tied = problem.tied(table, extra)
    curve, mean = _mean(problem, data.x, tied, extra, fit.present)
    priors = [fit.prior.residuals(table)[0], *([] if fit.ceiling is None else [fit.ceiling.residuals(curve)[0]])]
    cost = data.cost(problem.model.marginal(data), mean) + sum(jnp.sum(part**2) for part in priors)
    return problem.usable * cost + 2 * data.strength * problem.penalty(tied, extra)


def _bounds(problem: Problem, fit: Fit) -> tuple[Array, Array]:
    """The parameters' bounds. Those that the user gave, including fixed values, carry their gradients."""
    sides, named = [fit.prior.low, fit.prior.high], problem.named
    if named is not None:
        stated = [
            jnp.pad(side, ((0, 0), (0, problem.plan.slots - problem.names)), constant_values=np.nan)
            for side in (named.low, named.high)
        ]
    else:
        stated = [side[:, None] for side in problem.settings.bounds or ()]
    for k, side in enumerate(stated):
        sides[k] = jnp.where(sides[k] == side, side, sides[k])
    low, high = map(pack, sides, problem.extra_bounds())
    return low, high


def _last_window(problem: Problem, fit: Fit) -> Array:
    """The indices of the last window's parameters in the vector of all parameters."""
    window = windows.window(problem, fit, jnp.maximum(windows.window_count(problem, fit) - 1, 0))
    rows = np.arange(len(fit.table))[:, None] * problem.plan.slots
    return pack(rows + window.slots, fit.table.size + np.arange(len(fit.extra)))


def _precondition(free: Array, arguments: tuple) -> tuple[Array, Callable[[Array], Array]]:
    """Precondition by the inverse curvature of the last window, and by its own covariance for each other peak."""
    problem, done, *_ = arguments
    each, own = problem.plan.each, done.uncertainty.own
    index = each(_last_window)(problem, done.fit)
    errors = root(jnp.einsum("...aak->...ak", own))
    correlations = divide(own, errors[..., None, :] * errors[..., None, :, :])
    scale, solve = gauss_newton(
        done.uncertainty.curvature, problem.shared(problem.window), jnp.take_along_axis(free, index, -1)
    )

    def merged(of_peaks: Array, of_window: Array) -> Array:
        return jnp.put_along_axis(each(pack)(of_peaks, 0 * done.fit.extra), index, of_window, -1, inplace=False)

    def roughly(right: Array) -> Array:
        table = right[..., : errors.shape[-2] * errors.shape[-1]].reshape(errors.shape)
        return (scale > 0) * merged(
            jnp.sum(correlations * table[..., None, :, :], -2), solve(jnp.take_along_axis(right, index, -1))
        )

    scale = free * merged(errors, scale)
    return scale, roughly


def _optimum(problem: Problem, done: Finished, data: Data) -> tuple[Array, Array]:
    each, shared = problem.plan.each, problem.shared(problem.plan.slots)
    theta, bounds = each(pack)(done.fit.table, done.fit.extra), each(_bounds)(problem, done.fit)
    # Shared parameters are differentiated in the units that the whole group has in common.
    unit = 1.0 if shared is None else sharing.units(problem, problem.plan.slots).scale

    def cost(common: Array, arguments: tuple) -> Array:
        problem, done, data, unit = arguments
        return each(_cost)(problem, done.fit, data, common * unit).sum()

    common = differentiable(
        cost, _precondition, theta / unit, (bounds[0] / unit, bounds[1] / unit), (problem, done, data, unit), shared
    )

    def parts(problem: Problem, theta: Array) -> tuple[Array, Array]:
        table, extra = problem.model.unpack(theta)
        return problem.tied(table, extra), extra

    return each(parts)(problem, common * unit)


def _weights_again(problem: Problem, done: Finished, data: Data, fit: Fit) -> Scatter:
    known = Scatter(fit.data, fit.share, done.noise, done.error_inputs.strength)
    mean = _mean(problem, data.x, fit.table, fit.extra, fit.present)[1]
    return scatter.with_gradient(known, problem.model, data, problem.posed.signal, mean)


def _errors_again(problem: Problem, done: Finished, fit: Fit, strength: Array) -> tuple:
    """Recompute the errors differentiably. No gradient flows through the part due to the rejected hypothesis."""
    found = uncertainty(problem, fit, done.error_inputs._replace(strength=strength), done.uncertainty.own, True)
    return found[:5], root(found.fields**2 - done.uncertainty.fields**2 + done.fields**2)


def with_derivative(problem: Problem, done: Finished) -> Finished:
    each, posed = problem.plan.each, problem.posed
    data = each(weights.with_gradient)(done.data, posed.signal, posed.settings.lam, posed.terms)
    table, extra = _optimum(problem, done, data)
    fit = done.fit._replace(table=table, extra=extra)
    known = Scatter(fit.data, fit.share, done.noise, done.error_inputs.strength)
    now = with_slope(known, jax.checkpoint(each(_weights_again)), problem, done, data, fit)
    fit = fit._replace(data=now.data, share=now.share)
    spread, fields = with_slope(
        (done.uncertainty[:5], done.fields), jax.checkpoint(_errors_again), problem, done, fit, now.strength
    )
    spread = Uncertainty._make((*spread, *done.uncertainty[len(spread) :]))
    return done._replace(fit=fit, data=data, smooth=None, uncertainty=spread, fields=fields, noise=now.noise)
