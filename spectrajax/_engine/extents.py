"""Find where each fitted peak starts and ends, and which flags it gets."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import argmax, ascending, divide, mean, nearest, root, shifted
from spectrajax._core.pyramid import blur
from spectrajax._engine.model import Data
from spectrajax._engine.screening import Screened
from spectrajax._results.status import peak_flags
from spectrajax.lineshapes._shape import FWHM, POSITION

FOOT = 1e-3  # a peak starts and ends where it has fallen to this share of its height
NEAR = 1.25  # a peak's flags are judged within this many FWHM of its position
MISFIT, MISFIT_SHOWN = 0.02, 4.0  # excess residual that sets MISFIT: relative to the height, and in standard errors
_FLANK = 3.0  # a corner of the baseline within this many FWHM is attributed to the peak
OVERLAPPED = 0.2  # a peak is OVERLAPPED if others hold this fraction of the area near it
CUT_OFF = 0.1  # a peak is AT_EDGE if it still has this fraction of its height beside an end or a gap
GAP = 0.5  # a stretch of this many FWHM without a sample is a gap
DETECTED = 3.0  # standard errors of a height: the usual limit of detection
_UNEXPLAINED = 0.1  # a fit is poor if its excess residual is more than this fraction of the peaks' area


class Extents(NamedTuple):
    first: Array  # the samples at which each peak starts and ends
    last: Array
    flags: Array


class Residual(NamedTuple):
    values: Float[Array, " n"]
    counted: Bool[Array, " n"]
    noise: Float[Array, " n"]  # the variance of each sample
    white: Float[Array, " n"]  # the variance of white noise that would disturb a typical peak as much
    sigma: Float[Array, " n"] | None = None  # the noise to report, where a loss has its own

    def about(self, screened: Screened, data: Data, fitted: Array, noise: Array) -> "Residual":
        """The residual about another ``fitted`` curve, for ``noise`` of this standard deviation.

        Outliers are not misfit, so a robust loss keeps the old residual, in which they were winsorised.
        """
        if data.terms is not None and data.terms.loss.is_robust:
            return self
        values = jnp.where(screened.used, data.measured - fitted, 0)
        return Residual(values, self.counted, noise**2, self.white * divide(noise**2, self.noise))


def extents(
    screened: Screened, table: Array, present: Array, curve_of: Callable, curve: Array, residual: Residual
) -> Extents:
    """Find each peak's limits and flags. A peak runs from foot to foot, or to a perpendicular drop at a neighbour."""
    x, index, inside = screened.signal.x, jnp.arange(len(curve)), screened.inside
    order = ascending(jnp.where(present, table[POSITION], jnp.inf))
    known = screened.signal.valid | screened.spikes
    gap = jnp.maximum(x[screened.samples.after] - x, x - x[screened.samples.before])
    clipped_beside = shifted(screened.saturated, 1, False) | shifted(screened.saturated, -1, False)
    gap = jnp.where(screened.used & ~clipped_beside, jnp.where(screened.samples.inner, gap, jnp.inf), 0)
    squares, gap = (residual.values**2 - residual.noise, gap)

    def visit(rank: Array, state: tuple[Extents, Array]) -> tuple[Extents, Array]:
        (first, last, flags), before = state
        k, previous = order[rank], order[jnp.maximum(rank - 1, 0)]
        size, (position, height, fwhm) = (jnp.abs(curve_of(k))), table[:3, k]
        above = inside & (size > FOOT * jnp.abs(height))
        start = jnp.maximum(jnp.min(jnp.where(above, index, len(x))) - 1, screened.outermost[0])
        end = jnp.minimum(jnp.max(jnp.where(above, index, -1)) + 1, screened.outermost[1])
        between = (x >= table[POSITION, previous]) & (x <= position)
        low, valley = (
            jnp.sum(x < table[POSITION, previous]),
            argmax(jnp.where(between, -jnp.abs(curve), -jnp.inf)),
        )
        crossing = jnp.minimum(low + jnp.sum(between & (before > size)), len(x) - 1)  # a shoulder has no valley
        drop = jnp.where((valley > low) & (valley < low + jnp.sum(between) - 1), valley, crossing)
        touching = (rank > 0) & (last[previous] >= start)

        near = jnp.abs(x - position) <= NEAR * jnp.maximum(fwhm, 2)
        judged = near & residual.counted
        excess, chance = jnp.sum(judged * squares), root(2 * jnp.sum(judged * residual.noise * residual.white))
        # Without the noise, the faintest wing of another peak would overlap a peak that is absent.
        whole = jnp.maximum(jnp.sum(near * jnp.abs(curve)), jnp.sum(judged * jnp.sqrt(residual.noise)))
        own = peak_flags(
            misfit=excess > jnp.maximum((MISFIT * height) ** 2 * jnp.sum(judged), MISFIT_SHOWN * chance),
            overlapped=jnp.sum(near * jnp.abs(jnp.abs(curve) - size)) > OVERLAPPED * whole,
            saturated=jnp.any(near & screened.saturated),
            at_edge=jnp.any((gap > jnp.maximum(GAP * fwhm, 4)) & (size > CUT_OFF * jnp.abs(height)))
            | ~jnp.any(near & known),
        )
        last = last.at[previous].set(jnp.where(touching, drop, last[previous])).at[k].set(jnp.maximum(end, 0))
        return Extents(first.at[k].set(jnp.where(touching, drop, start)), last, flags.at[k].set(own)), size

    nothing = jnp.zeros(table.shape[1], int)
    found = lax.fori_loop(0, present.sum(), visit, (Extents(nothing, nothing, nothing.astype(jnp.int32)), curve))[0]
    return found._replace(first=jnp.minimum(found.first, found.last))


def with_hidden_misfit(found: Extents, x: Array, index: Array, table: Array, corners: Bool[Array, " n"]) -> Extents:
    """Flag a peak that has ``corners`` of the baseline on both flanks: the baseline has absorbed its misfit.

    ``index`` is the sample at which each peak was seen.
    """
    reach = _FLANK * table[FWHM]
    before, after = (side[index] for side in nearest(corners))
    both = (before >= 0) & (after < len(x)) & (x[after % len(x)] - x[before] < 2 * reach)
    return found._replace(flags=found.flags | peak_flags(misfit=both))


def parameter_flags(table: Array, low: Array, high: Array, absent: Array) -> Array:
    """The flag for a peak that rests on a bound, unless it is ``absent``."""
    resting = ((table <= low) | (table >= high)) & (low < high)
    return peak_flags(at_bound=resting[: FWHM + 1].any(0) & ~absent)


def is_poor(screened: Screened, curve: Array, residual: Residual) -> Array:
    """Whether the residual's excess over the noise is a large fraction of the peaks' total area."""
    weights = residual.counted * screened.cells
    smooth = blur(residual.values * residual.counted, 1, screened.inside)
    beyond = jnp.maximum(jnp.abs(smooth) - 2 * jnp.sqrt(residual.noise), 0)
    return divide(mean(beyond, weights), mean(jnp.abs(curve) + jnp.sqrt(residual.noise) + 1e-4, weights)) > _UNEXPLAINED
