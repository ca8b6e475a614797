"""Divide the peaks into windows of neighbours, which are fitted one at a time.

The named peaks are all in the last window, where their ties apply.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from spectrajax._core.numerics import matmul, quotient, taken
from spectrajax._engine.model import Data
from spectrajax._engine.priors import Ceiling, Prior
from spectrajax._engine.problem import WINDOW, Problem
from spectrajax._runtime.batching import repeat
from spectrajax.lineshapes._shape import FWHM, POSITION


class Fit(NamedTuple):
    """Peaks, with all that their objective and their covariance depend on."""

    data: Data
    share: Float[Array, " n"]  # the fraction of each sample's variance that is noise, not misfit
    prior: Prior
    ceiling: Ceiling | None
    table: Float[Array, "rows slots"]
    extra: Float[Array, " extra"]
    present: Bool[Array, " slots"]
    to_clip: Float[Array, " n"]  # the distance from the nearest clipped sample
    order: Int[Array, " slots"]  # the slots by position, with the empty ones last


class Window(NamedTuple):
    slots: Int[Array, " size"]
    central: Bool[Array, " size"]  # the peaks that are nearer to its middle than to an earlier window's
    is_named: Array | bool | None  # whether its first columns are the named peaks; None where they always are

    def of(self, values: Array) -> Array:
        return taken(values, self.slots)

    def put(self, whole: Array, values: Array, where: Array | bool = True) -> Array:
        values = jnp.where(where, values, self.of(whole))
        return whole.at[..., self.slots].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def window_count(problem: Problem, fit: Fit) -> Array | int:
    if not problem.plan.searches:
        return 1
    number, size = fit.present.sum(), problem.window
    sliding = quotient(jnp.maximum(number - size + size // 2 - 1, 0), size // 2)
    sliding += (number > 0) | (len(fit.extra) > 0)
    if problem.named is None:
        return sliding
    return jnp.where(fit.present[problem.names :].sum() > size - problem.names, sliding, 0) + 1


@jax.jit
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
    return repeat(add, zeros, quotient(used + size - 1, size) if most > 1 else 1, most if reversible else None)
