"""Where the named peaks start, and the bounds that keep each one the band that the user meant."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from spectrajax._core.numerics import divide, geometric_mean
from spectrajax._engine.extents import DETECTED
from spectrajax._engine.priors import Prior
from spectrajax._engine.problem import Named, Problem
from spectrajax._engine.slots import Slots, unfitted
from spectrajax._engine.visible import Candidates
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

# Thresholds on a height in standard errors, with all other parameters held. Noise does not reach the first, however
# well the peak adapts to it. Above the second, a peak counts as present even if it is not resolved from its neighbour.
_PLAIN, _STRONG = 6.0, 15.0
# How far a faint peak may move, in FWHM, and by what factor its width may change.
_FAINT_REACH, _FAINT_WIDTHS = 0.5, 2.0
_AT_NAME = 0.01  # how far an absent peak may move, in FWHM; it is not fixed, so that its position keeps an error
_LEEWAY = 1.2  # a named peak may be this much wider than a maximum's bound on width, and still match that maximum
_BROADER = 3.0  # a maximum over this many times as wide as a named peak may be a different band
_GROWTH = 4.0  # a peak may grow to this multiple of its first FWHM; any wider, it would take over from the baseline
_NEAR = 1.5  # a maximum can match a named peak if it lies within this many FWHM


def first_peaks(problem: Problem, named: Named, maxima: Candidates | None, noise: Array) -> Slots:
    """The named peaks before any fit. What the user has not given is taken from the nearest of the ``maxima``."""
    (position, height, fwhm), nothing = named.start[:3], jnp.zeros_like(named.sign)
    x = problem.screened.signal.x
    sample = jnp.minimum(jnp.sum(x < position[:, None], -1), len(x) - 1)
    seen = Candidates(position, height, fwhm, nothing, nothing, named.present, sample, nothing > 0)
    if maxima is not None:
        seen = _completed(named, sample, maxima, problem.screened.span / 50 + 2, noise)
    table = jnp.where(named.held, named.start, unfitted(seen, named.start[3:]).table)
    return unfitted(seen, table[3:])._replace(table=table.at[HEIGHT].multiply(named.present))


def broadest(named: Named | None, dtype: jnp.dtype) -> Array:
    """The FWHM of the widest maximum that each named peak may match."""
    return jnp.zeros(0, dtype) if named is None else jnp.where(named.has_fwhm, _BROADER * named.start[FWHM], jnp.inf)


def _completed(named: Named, sample: Array, maxima: Candidates, blank_width: Array, noise: Array) -> Candidates:
    position, height, fwhm = named.start[:3]
    unlike = jnp.where(
        named.has_fwhm[:, None], 0.3 * jnp.abs(jnp.log(maxima.fwhm / fwhm[:, None])), 0.1 * jnp.log1p(maxima.fwhm / 10)
    )
    width = jnp.minimum(maxima.fwhm, broadest(named, fwhm.dtype)[:, None])
    distance = jnp.abs(position[:, None] - maxima.position) / (width + 2) + unlike
    distance = jnp.where(
        maxima.present & named.present[:, None] & (named.sign[:, None] * maxima.height >= 0), distance, jnp.inf
    )
    depth, breadth = jnp.zeros((2, len(fwhm)), fwhm.dtype) if named.opposite is None else named.opposite
    distance = jnp.where(depth[:, None] == 0, distance, jnp.inf)
    nearest, apart = jnp.argmin(distance, -1), jnp.min(distance, -1)
    there, near = jax.tree.map(lambda field: field[nearest], maxima), apart < _NEAR
    rivals = near & (nearest == nearest[:, None])
    sharing, shown = jnp.sum(rivals, -1), near & ~jnp.any(rivals & (apart < apart[:, None]), -1)
    alone = shown & (sharing == 1) & (~named.has_fwhm | (jnp.abs(jnp.log(there.fwhm / fwhm)) < np.log(_BROADER)))
    # Given heights may come from another signal, so only their proportions are kept.
    both = alone & named.has_height
    gain = jnp.where(both.any(), jnp.abs(divide(jnp.sum(both * there.height), jnp.sum(both * height))), 1)
    gain /= jnp.maximum(jnp.max(jnp.abs(gain * height) * named.has_height) / 2, 1)
    rough = jnp.where(near, there.height / jnp.maximum(sharing, 1), jnp.where(named.sign < 0, -noise, noise))
    usual = jnp.where(maxima.present.any(), geometric_mean(maxima.fwhm, maxima.present), blank_width)
    # A broad band may not be among the maxima. Start from it, unless nearby maxima account for its contrast.
    if named.upright is not None:
        rise, extent = named.upright
        nearby = maxima.present & (jnp.abs(position[:, None] - maxima.position) < extent[:, None])
        explained = jnp.sum(nearby * jnp.abs(maxima.height) * maxima.fwhm, -1)
        is_band = ~near & (extent > _FAINT_WIDTHS * usual) & (jnp.abs(rise) * extent > _BROADER * explained)
        rough, usual = jnp.where(is_band, rise, rough), jnp.where(is_band, extent, usual)
    rough, usual = jnp.where(depth == 0, rough, depth), jnp.where(depth == 0, usual, breadth)
    return Candidates(
        position=jnp.where(alone, there.position, position),
        height=jnp.where(alone | ~named.has_height | (height == 0), rough, gain * height),
        fwhm=jnp.where(alone, there.fwhm, jnp.where(named.has_fwhm, fwhm, jnp.where(near, 0.7 * there.fwhm, usual))),
        prominence=shown * there.prominence,
        significance=shown * there.significance,
        present=named.present,
        sample=sample,
        is_band=jnp.zeros_like(shown),
    )


def _is_judged(problem: Problem, named: Named) -> Array:
    """Which named peaks are tested for presence. One whose height is fixed, tied or shared is not."""
    shared = problem.shared(problem.names)
    return ~named.held[HEIGHT] & (shared is None or ~shared[HEIGHT * problem.names : (HEIGHT + 1) * problem.names])


def _absent(problem: Problem, named: Named, peaks: Slots) -> Bool[Array, " names"]:
    _, held, free = (score[: problem.names] for score in peaks.scores)
    return _is_judged(problem, named) & (free < DETECTED) & (held < _STRONG)


def are_unsettled(problem: Problem, named: Named, before: Slots, after: Slots, prior: Prior, first: Array) -> Array:
    """Whether the fit from ``before`` to ``after`` has changed which bounds apply to any named peak."""
    own = slice(problem.names)
    was_absent, absent = _absent(problem, named, before) & ~first, _absent(problem, named, after)
    table, low, high = (values[::FWHM, own][:2] for values in (after.table, prior.low, prior.high))
    resting = jnp.any(((table <= low) | (table >= high)) & (low < high), 0)
    freed = resting & (after.scores.held[own] > _PLAIN) & (before.scores.held[own] <= _PLAIN)
    return jnp.any(named.present & ((absent != was_absent) | freed))


def constrained(problem: Problem, named: Named, peaks: Slots, prior: Prior, first: Array) -> Prior:
    """Put the bounds of the named peaks into ``prior``. Before the ``first`` fit, the peaks have no scores.

    A clear peak stays within a FWHM of its given position, and a faint one also keeps roughly its width. An absent one
    stays at that position, where its height is an upper limit. A peak that is alone on a maximum also gets the bounds
    that the search would give it. The user's own bounds override all of these.
    """
    own = slice(problem.names)
    seen, (name, _, given), table = jax.tree.map(lambda v: v[own], peaks.seen), named.start[:3], peaks.table[:, own]
    shown, absent = seen.prominence > 0, _absent(problem, named, peaks) & ~first
    plain = (shown | (peaks.scores.held[own] > _PLAIN) | ~_is_judged(problem, named)) & ~absent
    width = jnp.maximum(jnp.maximum(seen.fwhm, given * named.has_fwhm), 2)
    grown = jnp.where(shown | named.has_fwhm, width, jnp.maximum(width, table[FWHM]))
    reach = jnp.where(absent, _AT_NAME * width, jnp.where(plain, grown, _FAINT_REACH * width))
    usual = jnp.where(named.has_fwhm, given, width)
    # A peak narrower than a sample could have any height between two samples.
    cell = jnp.minimum(problem.screened.cells[seen.sample], 1)
    narrowest, widest = jnp.minimum(cell, usual / 2), jnp.maximum(problem.screened.ends[1] + 1, 2 * width)
    together = problem.shared(problem.names)
    if together is not None:  # a shared parameter is left to the joint fit, so its bounds are loose
        together = together[: table.size].reshape(table.shape)
        reach, plain = jnp.where(together[POSITION], grown, reach), plain | together[FWHM]
    endless = jnp.full_like(width, jnp.inf)
    low = jnp.stack(
        [name - reach, jnp.where(named.sign > 0, 0, -endless), jnp.where(plain, narrowest, usual / _FAINT_WIDTHS)]
    )
    high = jnp.stack(
        [name + reach, jnp.where(named.sign < 0, 0, endless), jnp.where(plain, widest, width * _FAINT_WIDTHS)]
    )
    if problem.plan.searches and together is None:
        # With no given FWHM and no maximum to compare with, nothing limits the width.
        has_scale = named.has_fwhm | peaks.is_visible.any()
        high = high.at[FWHM].min(jnp.where(has_scale, _GROWTH * width, jnp.inf))
        found_low, found_high = prior.low[:3, own], prior.high[:3, own]
        crowded = jnp.any(named.present & ~shown & (jnp.abs(name - name[:, None]) < width[:, None]), -1)
        free = jnp.all(~named.held[:3] & (jnp.isnan(named.low[:3]) | (np.arange(3) == FWHM)[:, None]), 0)
        alone = shown & plain & free & ~crowded & (usual <= _LEEWAY * found_high[FWHM]) & (not problem.ties.targets)
        alone &= jnp.all((found_low < high) & (found_high > low), 0)
        low, high = (
            jnp.where(alone, jnp.maximum(low, found_low), low),
            jnp.where(alone, jnp.minimum(high, found_high), high),
        )

    least, most = (problem.facts(side)[:, own] for side in ("low", "high"))
    # The last row, `wing_length`, is free only if it was started above 0.
    loose = named.departs & ((np.arange(len(least)) < len(least) - 1)[:, None] | (named.start[-1] > 0))
    low = jnp.concatenate([low, jnp.where(loose, least, prior.low[3:, own])])
    high = jnp.concatenate([high, jnp.where(loose, most, prior.high[3:, own])])
    # The open end of a user's range extends as far as the axis and the shape allow.
    first_place, last_place = problem.screened.ends[0] - 2 * width, problem.screened.ends[1] + 2 * width
    least = jnp.concatenate([jnp.stack([first_place, -endless, narrowest]), least])
    most = jnp.concatenate([jnp.stack([last_place, endless, widest]), most])
    low = jnp.where(
        jnp.isinf(named.low), jnp.minimum(least, named.high), jnp.where(jnp.isnan(named.low), low, named.low)
    )
    high = jnp.where(jnp.isinf(named.high), jnp.maximum(most, low), jnp.where(jnp.isnan(named.high), high, named.high))
    low, high = low.at[FWHM].max(1e-3).at[3:].max(least[3:]), high.at[3:].min(most[3:])
    pinned = named.held | ~named.present
    start = named.start.at[HEIGHT].multiply(named.present)
    low, high = jnp.where(pinned, start, low), jnp.where(pinned, start, high)
    departures = np.arange(len(low))[:, None] >= len(problem.model.shape.exact().names)
    precision = jnp.where(pinned | (departures & named.departs), 0, prior.precision[:, own])
    parts = zip(prior[1:], (precision, low, high), strict=True)
    return Prior(prior.mean, *(lax.dynamic_update_slice_in_dim(whole, part, 0, 1) for whole, part in parts))
