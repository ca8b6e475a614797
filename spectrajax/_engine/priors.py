"""The priors on peaks: on their parameters, under exact and imperfect shapes, and on the sum of their curves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import ramp, root
from spectrajax._core.pyramid import blur
from spectrajax._engine.problem import Problem
from spectrajax._engine.screening import Screened
from spectrajax._engine.slots import Slots
from spectrajax._engine.weights import Envelope
from spectrajax.lineshapes._shape import FWHM, Shape

_VAGUE = 1e-2  # the precision of a vague prior, on the parameter's own scale; it only keeps the curvature invertible
_WIDTH = 0.4  # the standard deviation of an imperfect peak's log FWHM, about the one that was seen
_SCATTER = 0.5  # the assumed scatter of a shape parameter among exact peaks, relative to its `spread`
_LEAN, _WING = 0.15, 0.15  # the standard deviations of an imperfect peak's lean and wings
_OF_TAIL = (0.7, 0.7, 5.0)  # those of the two wings and their length, for a peak that has a tail
_TALLEST_TAIL = 1.0  # the largest wing that may be long; a larger one could rise above half height
_LEAN_OF_TAILED = 0.01  # a shape with a `tail` leans by that parameter, which `lean` would be confounded with
_STRONG = 3.0  # a strong maximum has this multiple of the significant contrast
_NARROWEST = 1.2  # samples; a narrower peak could have any height between two samples
_TALLEST = 30.0  # the greatest height, relative to the signal's range, which a clipped peak may exceed
_UNSCALED = 1e3  # the most by which a response is expected to weaken a peak; it widens the prior on heights
_DISTINCT = (5.0, 30.0)  # between these Wald scores, a peak's weight in the hierarchical prior rises from 0 to 1
_MANY = (6.0, 12.0)  # between these numbers of exact peaks, their scatter gains full weight as a prior

_VALLEY = 12.0  # the signal is expected to return to the baseline within this many typical FWHM
_SLACK = 0.12  # the ceiling's standard deviation, as a fraction of the signal's height above its valleys
_AT_FOOT = 2e-3  # a further deviation, relative to the envelope; without noise, a steep foot would stall the solver
_LONGEST_WINGS = 2.0  # a valley may hold this multiple of the starting wings: for a pseudo-Voigt, a Lorentzian's
_HIGHEST_WINGS = 0.02  # but only this fraction of the tallest peak nearby, as crowded starting shapes are unreliable


class Prior(NamedTuple):
    """Independent truncated normal priors, as tables. For the FWHM, the normal is on its logarithm."""

    mean: Array
    precision: Array
    low: Array
    high: Array

    def residuals(self, table: Array) -> tuple[Array, Array]:
        """The whitened residuals of the prior, and their derivatives."""
        is_width = (jnp.arange(len(table)) == FWHM)[:, None]
        width, scale = jnp.where(is_width, table, 1), root(self.precision)
        apart = jnp.where(is_width, jnp.log(width / jnp.where(is_width, self.mean, 1)), table - self.mean)
        return apart * scale, scale / width

    def within(self, low: Float[Array, " rows"], high: Float[Array, " rows"], present: Array) -> "Prior":
        """Apply a user's bounds, which override the prior's own. They are infinite where none is given."""
        ends = (jnp.where(present, jnp.clip(end, low[:, None], high[:, None]), end) for end in (self.low, self.high))
        return Prior(self.mean, self.precision, *ends)


def with_departures(shape: Shape, own: Prior, table: Array, exact: Array) -> Prior:
    """Add the prior on lean and wings to ``own``, that of the shape's parameters. Exact shapes hold them at 0.

    A wing's length is held at 0 too, unless the peak in ``table`` has been given a tail.
    """
    if not shape.departs:
        return own
    tailed, lean = table[-1] > 0, _LEAN_OF_TAILED if "tail" in shape.names else _LEAN
    deviations = jnp.where(tailed, np.array([lean, *_OF_TAIL])[:, None], np.array([lean, _WING, _WING, 1])[:, None])
    free = ~exact & (tailed | (np.arange(len(deviations)) < len(deviations) - 1)[:, None])
    low, high = (jnp.where(free, side[-len(free) :], 0) for side in own[2:])
    mine = Prior(
        0 * low,
        deviations.astype(low.dtype) ** -2,
        low.at[-1].set(free[-1] * 1e-3),
        high.at[1:3].min(jnp.where(tailed, _TALLEST_TAIL, np.inf)),
    )
    return jax.tree.map(lambda whole, rows: whole.at[-len(rows) :].set(rows), own, mine)


def flat(problem: Problem, peaks: Slots, exact: Array) -> Prior:
    """The prior for plain least squares, which is flat except on lean and wings."""
    common, start = jnp.ones_like(peaks.table[:3]), problem.facts("start")
    own = with_departures(
        problem.model.shape, Prior(start, 0 * start, problem.facts("low"), problem.facts("high")), peaks.table, exact
    )
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), Prior(common, 0 * common, common, common), own)


def of_search(problem: Problem, peaks: Slots, typical: Array, exact: Array) -> Prior:
    """The prior for a search, which keeps each peak near where it was seen. ``typical`` is the usual FWHM."""
    (table, seen, scores), screened = peaks, problem.screened
    ones, is_visible = jnp.ones_like(seen.fwhm), peaks.is_visible
    start, low, high, spread = map(problem.facts, ("start", "low", "high", "spread"))

    # The peaks of one instrument resemble each other: a hierarchical prior, with its mean and scatter plugged in.
    counts = seen.present * ramp(scores.wald, *_DISTINCT) * (low < high)
    count = jnp.sum(counts, -1, keepdims=True)
    centre = (jnp.sum(table[3:] * counts, -1, keepdims=True) + 0.3 * start) / (count + 0.3)
    scatter = (jnp.sum(counts * (table[3:] - centre) ** 2, -1, keepdims=True) + (_SCATTER * spread) ** 2) / (count + 1)
    precision = jnp.where(exact, ramp(count, *_MANY) / scatter + _VAGUE / spread**2, spread**-2)
    own = with_departures(problem.model.shape, Prior(centre, precision, low, high), table, exact)

    width = jnp.where(is_visible | (np.arange(len(ones)) < problem.names), seen.fwhm, jnp.sqrt(seen.fwhm * typical))
    precisions = [_VAGUE / width**2, _VAGUE * ones / _TALLEST**2, jnp.where(exact, _VAGUE, _WIDTH**-2) * ones]

    # A visible peak must stay on its maximum, and account for at least half of that maximum's prominence. A strong
    # exact one may have been split, and then needs the room to become either half.
    stays = is_visible & ~(exact & (seen.significance > _STRONG))
    reach, least = jnp.where(stays, 0.5, 1.5) * jnp.maximum(seen.fwhm, 2), 0.5 * seen.prominence
    tallest = _TALLEST
    if problem.model.response is not None:  # a response may shift, broaden and scale the peaks, so loosen the prior
        reach, least, tallest = 3 * jnp.maximum(seen.fwhm, 2), 0 * least, np.inf
        precisions[1:] = [precisions[1] * _UNSCALED**-2, _VAGUE * ones]
    cell = screened.cells[seen.sample]
    widest, up = jnp.where(exact, 4, 2) * jnp.maximum(seen.fwhm, typical), seen.height > 0
    widest = jnp.maximum(widest, problem.asked_width)
    first, last = screened.ends
    lowest = [jnp.maximum(seen.position - reach, first - 1), jnp.where(up, least, -tallest), _NARROWEST * cell]
    highest = [jnp.minimum(seen.position + reach, last + 1), jnp.where(up, tallest, -least), widest]
    common = Prior(*map(jnp.stack, ([seen.position, 0 * ones, width], precisions, lowest, highest)))
    mean, precision, low, high = jax.tree.map(lambda *rows: jnp.concatenate(rows), common, own)
    low, high = (jnp.where(seen.present, side, table) for side in (low, jnp.maximum(high, low)))
    prior = Prior(mean, precision * seen.present, low, high)
    return prior if problem.settings.bounds is None else prior.within(*problem.settings.bounds, seen.present)


class Ceiling(NamedTuple):
    """A half-normal prior against peaks that add up to more than ``height``."""

    height: Float[Array, " n"]
    precision: Float[Array, " n"]
    sign: Float[Array, ""]

    def residuals(self, curve: Array) -> tuple[Array, Array]:
        """The whitened residuals of the prior, and their derivatives."""
        scale = root(self.precision) * (self.sign * (curve - self.height) > 0)
        return (curve - self.height) * scale, scale


def ceiling(screened: Screened, sign: Array, peaks: Envelope, named: Array, variance: Array) -> Ceiling:
    """The prior that stops the peaks' wings, a formula's least accurate part, from pushing the baseline down.

    It assumes that within ``_VALLEY`` widths of any place, the signal comes down to the baseline, except for the wings
    of the ``named`` shapes. It also assumes that the baseline is nowhere under the signal's lowest point.
    """
    n, inside = len(variance), screened.inside.astype(variance.dtype)
    sums = blur((jnp.stack([sign * screened.raw * inside, inside])), 1, inside)
    level = sums[0] / jnp.maximum(sums[1], 0.1)
    rows = jnp.where(screened.inside, jnp.stack([level, sign * named, -sign * named]), jnp.inf)
    reach = jnp.minimum(_VALLEY * peaks.typical, screened.span).astype(int)

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, lowest = state
        by = jnp.minimum(done + 1, reach - done)
        padded = jnp.pad(lowest, ((0, 0), (n, n)), constant_values=jnp.inf)
        sides = [lax.dynamic_slice_in_dim(padded, n + side * by, n, -1) for side in (-1, 1)]
        return done + by, jnp.minimum(lowest, jnp.minimum(*sides))

    valley, lowest, minus_top = lax.while_loop(lambda state: state[0] < reach, widen, (0 * reach, rows))[1]
    wings = jnp.minimum(_LONGEST_WINGS * lowest, -_HIGHEST_WINGS * minus_top)
    room = jnp.where(screened.used, level - jnp.maximum(valley - wings, jnp.min(rows[0])), 0)
    binding = screened.used & (4 * peaks.widest < reach)  # a broad peak has no valley within reach
    return Ceiling(sign * room, binding / (variance + (_SLACK * room) ** 2 + _AT_FOOT**2 * peaks.variance), sign)
