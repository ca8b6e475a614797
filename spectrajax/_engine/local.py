"""The objective as a function of one window's parameters, while all other peaks are held.

Only its curvature comes from the window's grid. Its gradient at the start comes from every sample and every peak.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from spectrajax._core.numerics import flushed, gram, matmul, taken
from spectrajax._engine.grid import grid_for
from spectrajax._engine.linear import embed
from spectrajax._engine.model import Data, Marginal, Model, Quadratic, pack, penalty_quadratic
from spectrajax._engine.priors import Ceiling, Prior
from spectrajax._engine.problem import Problem
from spectrajax._engine.windows import Fit, Window
from spectrajax._runtime.batching import when


class Whole(NamedTuple):
    """The terms of χ² at every sample, which correct what a grid gets wrong."""

    nodes: Int[Array, " nodes"]
    pull: Float[Array, " nodes"]  # -1/2 of χ²'s gradient in the curve, summed onto the nodes
    # The x, the pull and the weight of all samples, and then of the nodes. Those of the nodes are negated, so that a
    # sum over both gives what the grid misses.
    x: Float[Array, " both"]
    pulls: Float[Array, " both"]
    weights: Float[Array, " both"]


class Local(NamedTuple):
    model: Model
    x: Float[Array, " nodes"]
    marginal: Marginal
    origin: Float[Array, " nodes"]  # the curve of the window's peaks about which χ² is expanded
    whole: Whole | None  # None without a grid, where origin is the signal less the other peaks
    others: Float[Array, " nodes"]
    ceiling: Ceiling | None
    prior: Prior
    start: Float[Array, " parameters"]
    low: Float[Array, " parameters"]
    high: Float[Array, " parameters"]
    is_named: Array | bool

    def is_exact(self, problem: Problem) -> Array:
        """Whether no peak may lean or tail, and no ceiling applies. A tie may set a lean, whatever its bounds."""
        names = self.model.shape.exact().names
        untied = all(name in names or name == "area" for name, _ in problem.ties.targets)
        held = jnp.all(jnp.stack(self.prior[2:])[:, len(names) :] == 0)
        return held & untied & (self.ceiling is None or self.ceiling.sign == 0)

    def exact(self) -> "Local":
        """The same problem without lean and wings. For a pseudo-Voigt, that halves the parameters."""
        model = dataclasses.replace(self.model, shape=self.model.shape.exact())
        rows, parts = len(model.shape.names), map(self.model.unpack, (self.start, self.low, self.high))
        start, low, high = (pack(table[:rows], extra) for table, extra in parts)
        prior = Prior._make(part[:rows] for part in self.prior)
        return self._replace(model=model, ceiling=None, prior=prior, start=start, low=low, high=high)

    def missed(self) -> Float[Array, " parameters"] | None:
        """The part of -1/2 of χ²'s gradient at the start that the grid misses."""
        if self.whole is None:
            return None

        def of(part: tuple[Array, ...]) -> Array:
            return matmul(self.model.jacobian(part[0], self.start)[1], part[1])

        both = self.whole.x, self.whole.pulls
        if not self.model.shape.departs:
            return of(both)
        # With lean and wings the Jacobian is large. Chunks as long as the grid save memory, and reuse its traced code.
        parts = (jnp.pad(part, (0, -len(part) % len(self.x))).reshape(-1, len(self.x)) for part in both)
        return lax.map(of, tuple(parts)).sum(0)

    def error(self, missed: Array, theta: Array, change: Float[Array, " n"]) -> Array:
        """By how much the grid has underestimated χ² at ``theta``, which adds ``change`` to the curve."""
        assert self.whole is not None
        change = jnp.concatenate([change, taken(change, self.whole.nodes)])
        of_curve = jnp.sum(change * (self.whole.weights * change - 2 * self.whole.pulls))
        return of_curve + 2 * jnp.sum(missed * (theta - self.start))


def unpack(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """A window's table and the extra parameters. If ``theta`` has no lean and wings, they are 0."""
    table, extra = jnp.split(theta, [len(theta) - len(problem.model.first_extra())])
    table = table.reshape(-1, problem.window)
    return jnp.pad(table, ((0, len(problem.model.shape.names) - len(table)), (0, 0))), extra


def tied(problem: Problem, theta: Array, is_named: Array | bool = True) -> Array:
    if not problem.is_tied:
        return theta
    table, extra = unpack(problem, theta)
    return jnp.where(is_named, pack(problem.tied(table, extra).ravel()[: len(theta) - len(extra)], extra), theta)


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
    rest_of = (prior, start, low, high, is_named)
    grid = grid_for(problem, model, data, table, window.of(fit.present), fit.to_clip)
    if grid is None:
        others = curve - model.shape.summed(data.x, table) if problem.plan.searches else jnp.zeros_like(curve)
        return Local(model, data.x, marginal, data.y - others, None, others, ceiling, *rest_of)
    pull = data.weights * (data.y - curve - marginal.smooth(data.y - curve))
    if ceiling is None:
        coarse, (shared,) = grid.coarsen(data, pull[None])
    else:
        pull -= jnp.multiply(*ceiling.residuals(curve))
        coarse, (shared, firmness) = grid.coarsen(data, jnp.stack([pull, ceiling.precision]))
        ceiling = Ceiling(taken(ceiling.height, grid.nodes), firmness, ceiling.sign)
    both = [jnp.concatenate(pair) for pair in ((data.x, coarse.x), (pull, -shared), (data.weights, -coarse.weights))]
    on_nodes = taken(curve, grid.nodes)
    if ceiling is not None:
        shared += jnp.multiply(*ceiling.residuals(on_nodes))  # `expand` applies the ceiling on the nodes
    own, whole = model.shape.summed(coarse.x, table), Whole(grid.nodes, shared, *both)
    return Local(model, coarse.x, model.marginal(coarse), own, whole, on_nodes - own, ceiling, *rest_of)


def _in_free(problem: Problem, free: Array, is_named: Array | bool, local: Quadratic) -> Quadratic:
    """Convert an expansion in the model's parameters to one in the parameters that the ties leave free."""
    if not problem.is_tied:
        return local
    slopes = jax.jacfwd(lambda free: tied(problem, free, is_named))(free)
    return Quadratic(local.cost, matmul(local.gradient, slopes), matmul(slopes.T, matmul(local.curvature, slopes)))


def of_penalty(problem: Problem, free: Array, is_named: Array | bool) -> Quadratic:
    return penalty_quadratic(
        lambda v: jnp.where(is_named, problem.penalty(*unpack(problem, tied(problem, v))), 0), free
    )


def _squares(residual: Array, slopes: Array) -> Quadratic:
    slopes = flushed(slopes)
    return Quadratic(jnp.sum(residual**2), matmul(slopes, residual), gram(slopes))


def _sum(*parts: Quadratic) -> Quadratic:
    return jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *parts)


def expand(problem: Problem, data: Data, local: Local, missed: Array | None, free: Array) -> Quadratic:
    """The Gauss–Newton expansion of the one objective: χ², the priors and the penalty."""
    theta = tied(problem, free, local.is_named)
    mean, slopes = local.model.jacobian(local.x, theta, local.others)
    change = mean - local.origin
    found = _squares(*map(local.marginal.whiten, (change, slopes)))
    if local.ceiling is not None:
        over, scale = local.ceiling.residuals(mean + local.others)
        found = when(over.any(), lambda found: _sum(found, _squares(over, slopes * scale)), found)
    if local.whole is not None and missed is not None:
        pull = local.whole.pull
        fall = jnp.sum(change * pull) + jnp.sum(missed * (theta - local.start))
        found = Quadratic(found.cost - 2 * fall, found.gradient - matmul(slopes, pull) - missed, found.curvature)
    table, extra = local.model.unpack(free)
    apart, scale = (pack(part, jnp.zeros_like(extra)) for part in local.prior.residuals(table))
    parts = [
        _in_free(problem, free, local.is_named, found),
        Quadratic(jnp.sum(apart**2), apart * scale, embed(scale**2)),
    ]
    # A penalty is in the units of the loss, so it is left out of the least squares that only precede another loss.
    if problem.ties.penalty is not None and (problem.posed.terms is None) == (data.terms is None):
        parts.append(jax.tree.map(lambda part: data.strength * part, of_penalty(problem, free, local.is_named)))
    return _sum(*parts)
