"""Parameters that a group of spectra shares. Each spectrum is first fitted alone, and then the named peaks together.

Arrays have a leading axis over the group.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spectrajax._core.numerics import divide
from spectrajax._engine import windows
from spectrajax._engine.linear import diagonal
from spectrajax._engine.local import Local, expand, localise
from spectrajax._engine.model import Marginal, Quadratic
from spectrajax._engine.problem import Problem
from spectrajax._engine.solver import Objective, longest_steps, minimise
from spectrajax._engine.sweeps import ALL_STEPS, Sweep, moved, tolerance
from spectrajax._engine.windows import Fit
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

_VISITS = 3  # solves of the joint window; each starts from the exact gradient at the previous optimum


class Units(NamedTuple):
    """A value ``p`` in the units of the group's strongest spectrum is ``scale * p + shift`` in each one's own."""

    scale: Array
    shift: Array

    def common(self, own: Array) -> Array:
        return (own - self.shift) / self.scale

    def own(self, common: Array) -> Array:
        return self.scale * common + self.shift


def units(problems: Problem, columns: int) -> Units:
    """The conversions to the group's units, for the first ``columns`` slots and the extra parameters."""
    frame, usable, shared = lax.stop_gradient(problems.posed.signal.frame), problems.usable, problems.shared(columns)
    assert shared is not None
    leader = jnp.argmax(jnp.where(usable, frame.y_unit, 0))
    row = np.repeat(np.arange(len(problems.model.shape.names)), columns)
    row, moves = np.append(row, np.full(len(shared) - len(row), -1)), shared & usable[:, None]
    along_x, along_y = (frame.x_unit[leader] / frame.x_unit)[:, None], (frame.y_unit[leader] / frame.y_unit)[:, None]
    scale = jnp.where(moves & np.isin(row, (POSITION, FWHM)), along_x, jnp.where(moves & (row == HEIGHT), along_y, 1))
    shift = jnp.where(moves & (row == POSITION), ((frame.x_origin[leader] - frame.x_origin) / frame.x_unit)[:, None], 0)
    return Units(scale, shift)


def with_common_bounds(problems: Problem, fits: Fit) -> Fit:
    """Give each shared parameter the widest bounds that any spectrum of the group allows."""
    slots, usable, prior = problems.plan.slots, problems.usable[:, None], fits.prior
    size = prior.low[0].size
    unit, shared = jax.tree.map(lambda values: values[..., :size], (units(problems, slots), problems.shared(slots)))

    def widest(side: Array, direction: int) -> Array:
        own = side.reshape(len(side), size)
        common = direction * jnp.max(direction * unit.common(own), 0, where=usable, initial=-jnp.inf)
        return jnp.where(shared & usable, unit.own(common), own).reshape(side.shape)

    return fits._replace(prior=prior._replace(low=widest(prior.low, -1), high=widest(prior.high, 1)))


def sweep_together(problems: Problem, fits: Fit, before: Sweep) -> Sweep:
    """Fit the named peaks of all spectra jointly. ``before`` is the end of each spectrum's last sweep."""
    each, shared, usable = jax.vmap, problems.shared(problems.window), problems.usable[:, None]
    assert shared is not None
    unit, marginals = units(problems, problems.window), each(lambda p, fit: p.model.marginal(fit.data))(problems, fits)
    parts = each(windows.named_window)(problems, fits)

    def local_to(problem: Problem, fit: Fit, marginal: Marginal, state: Sweep, part: windows.Window) -> Local:
        fit = fit._replace(table=state.table, extra=state.extra)
        return localise(problem, fit, marginal, state.curve, part)

    def visit(_: int, state: Sweep) -> Sweep:
        local = each(local_to)(problems, fits, marginals, state, parts)
        missed = each(Local.missed)(local)

        def expansion(free: Array) -> Quadratic:
            cost, gradient, curvature = each(expand)(problems, fits.data, local, missed, unit.own(free))
            gradient, curvature = gradient * unit.scale, curvature * unit.scale[:, None] * unit.scale[..., None]
            parts = (cost[:, None], gradient, curvature.swapaxes(0, 1))
            cost, gradient, curvature = (jnp.where(usable, part, 0) for part in parts)
            return Quadratic(cost.sum(), gradient, curvature.swapaxes(0, 1))

        def longest(free: Array) -> Array:
            reach = each(longest_steps)(local.model, unit.own(free)) / unit.scale
            return jnp.where(shared, jnp.min(reach, 0, where=usable, initial=jnp.inf), reach)

        start, low, high = map(unit.common, (local.start, local.low, local.high))
        # A shared parameter starts at the mean of the separate estimates, weighted by their curvatures.
        sharpness = usable * (state.sharpness * unit.scale**2 + 1e-20)
        start = jnp.where(shared, divide(jnp.sum(sharpness * start, 0), sharpness.sum(0)), start)
        low, high = (jnp.where(shared, side[jnp.argmax(usable)], side) for side in (low, high))
        best = minimise(Objective(expansion, low, high, longest, shared), start, tolerance(problems), ALL_STEPS)
        # A parameter that rests on a bound is put exactly there, whatever the change of units has rounded.
        theta = jnp.where(best.theta <= low, local.low, unit.own(best.theta))
        theta = jnp.where(best.theta >= high, local.high, theta)
        state = each(moved)(problems, state, parts, local, jnp.where(usable, theta, local.start), fits.data.x)
        remaining = jnp.full_like(state.remaining, best.remaining)
        return state._replace(sharpness=diagonal(best.curvature) / unit.scale**2, remaining=remaining)

    curves = each(lambda p, fit: windows.total(p, fit.data.x, fit.table, fit.present))(problems, fits)
    state = before._replace(table=fits.table, extra=fits.extra, curve=curves)
    state = lax.fori_loop(0, _VISITS if problems.plan.searches else 1, visit, state)
    return state._replace(
        curve=each(lambda p, x, curve: p.model.observed(x, curve))(problems, fits.data.x, state.curve)
    )
