"""Find the visible peaks: maxima of the signal that stand significantly above both their sides.

A misfit of the line shape makes no such maximum, so these peaks are judged against the noise alone.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from spectrajax._core.maxima import CONTRAST_SHARE
from spectrajax._core.numerics import argmax, divide, geometric_mean, root, shifted
from spectrajax._core.pyramid import Pyramid, pyramid, reaches
from spectrajax._engine.screening import Screened

FAINTEST = 2e-5  # of the signal's range: below this, a contrast may be rounding
_WIDTH_PER_REACH = 1.2  # contrast / sqrt(reach) is greatest for peaks of this FWHM
_LOWER_SIDE = 0.75  # a maximum must exceed even its higher side by this fraction of the significant contrast
_TWO_SIDED = 0.2  # and by this fraction of its own contrast, which rules out the corner of an edge
# A jag is a maximum of the noise, which responds most at the finest level. It has under this multiple of the
# significant contrast, and the band under it shows within this many levels.
_JAG, _UNDER_JAG = 2.0, 5
BROAD = 4.0  # a peak over this many usual FWHM wide could be a hump of the baseline
_DISTINCT = 0.3  # it counts as a peak if it falls on both sides by this fraction of its height,
_BESIDE_LINES = 0.2  # and covers no more than this fraction of the axis
WIDEST = 0.5  # of the axis; under a wider band, no baseline could be seen
# A band has a foot on each side, where the signal curves upwards by this fraction of its contrast. An edge has one.
_FOOT = 0.05
_FEET = np.array([0.5, 0.75, 1, 1.25, 1.5, 2])  # where to look for them, in reaches
_CUT_OFF = 1 / 8  # of the axis; a narrower peak needs no foot on a side that an end cuts off
_LOOKS = 8  # the most levels at which one maximum is tried; an EMG with a `tail` of 50 needs seven


class Candidates(NamedTuple):
    """Rough peaks in a fixed number of slots."""

    position: Float[Array, " slots"]
    height: Float[Array, " slots"]
    fwhm: Float[Array, " slots"]
    prominence: Float[Array, " slots"]  # over the higher of the two sides; 0 for a peak that is no maximum
    significance: Float[Array, " slots"]  # of that maximum; 1 is just significant
    present: Bool[Array, " slots"]
    sample: Int[Array, " slots"]  # the index of the nearest sample
    is_band: Bool[Array, " slots"]  # whether it keeps the baseline stiff even if it is no maximum


def no_candidates(count: int, dtype: jnp.dtype) -> Candidates:
    zeros = jnp.zeros(count, dtype)
    return Candidates(zeros, zeros, zeros + 1, zeros, zeros, zeros > 0, jnp.zeros(count, int), zeros > 0)


class _Crests(NamedTuple):
    """The signal at each level of its pyramid."""

    levels: Pyramid
    drop: Float[Array, "levels n"]  # the contrast to the higher of the two sides
    excess: Float[Array, "levels n"]  # its significance; 1 is just significant
    finest: Int[Array, " n"]  # the finest level at which each sample is a significant maximum


def _vertex(before: Array, here: Array, after: Array) -> tuple[Array, Array]:
    """The offset and value of a parabola's top. Without this, noise could move a peak by a whole sample or octave."""
    slope, bend = (after - before) / 2, jnp.maximum(2 * here - before - after, 1e-12)
    offset = jnp.clip(slope / bend, -0.5, 0.5)
    return offset, here + offset * (slope - bend * offset / 2)


def broadest(screened: Screened, usual: Array, asked: Array) -> Array:
    """The FWHM beyond which a hump is baseline, however distinct."""
    return jnp.maximum(jnp.clip(BROAD * usual, _BESIDE_LINES * screened.span, WIDEST * screened.span + 2), asked)


def pick(x: Array, priority: Array, radius: Array, reach: Array, slots: int) -> tuple[Array, Array, Array]:
    """Pick samples by falling positive ``priority``. Return them, the mask of filled slots, and whether any remain.

    A pick rules out the samples within its own ``radius``, and those that have it within their ``reach``.
    """

    def take(state: tuple) -> tuple:
        count, i, priority, picked = state
        priority = jnp.where(jnp.abs(x - x[i]) <= jnp.maximum(radius[i], reach), 0, priority)
        return count + 1, argmax(priority), priority, picked.at[count].set(i)

    start = (0, argmax(priority), priority, jnp.zeros(slots, int))
    count, _, left, picked = lax.while_loop(lambda s: (s[2][s[1]] > 0) & (s[0] < slots), take, start)
    return picked, jnp.arange(slots) < count, jnp.any(left > 0)


def visible(
    screened: Screened, known: Array, limit: Float[Array, "levels n"], sign: Array | None, slots: int, asked: Array
) -> tuple[Candidates, Array]:
    """The maxima whose contrast exceeds ``limit``, each at the finest level that shows it, and whether any are left.

    A maximum with no foot on one side is either an edge's corner or the tip of a tailing peak. Only the peak has feet
    at a coarser level, so such a maximum is tried again there.

    ``known`` is a part of the baseline. Up to the width that the user ``asked`` for, every hump counts.
    """
    x, inside = screened.signal.x, screened.inside
    levels = pyramid(screened.raw - known, False, ends=screened.outermost)
    reach, cells = jnp.asarray(reaches(len(x)), x.dtype)[:, None], screened.cells
    level, fits = np.arange(len(reach))[:, None], reach < jnp.maximum(jnp.sum(inside), 5)
    contrast = jnp.abs(levels.contrast) if sign is None else sign * levels.contrast
    drop = contrast - jnp.abs(levels.tilt)
    crest = (drop >= shifted(drop, -1)) & (drop > shifted(drop, 1)) & inside
    excess = jnp.minimum(contrast, drop / _LOWER_SIDE) / jnp.maximum(limit, FAINTEST)
    # The noise on a band is not yet known well, so a marginal jag on its top must not hide the band.
    is_jag = (excess[0] < _JAG) & (2 * contrast[0] ** 2 > contrast[1] ** 2)
    crest = crest.at[0].min(~is_jag | (jnp.max(excess[1:_UNDER_JAG], 0) < _JAG * excess[0]))
    # Rank the maxima by the finest level that shows them, and then by their significance.
    rank = jnp.where(
        crest & (excess > 1) & (drop > _TWO_SIDED * contrast) & shifted(fits, 1, False, 0), 32 - level - 1 / excess, 0
    )
    priority = functools.reduce(jnp.maximum, rank)  # jnp.max over so short an axis is not vectorised
    crests = _Crests(levels, drop, excess, (31 - jnp.floor(priority)).astype(int))
    within = cells * 2 ** jnp.minimum(crests.finest + 1, 20) * 0.75

    def look(state: tuple) -> tuple:
        looks, priority, *_ = state
        index, present, overflow = pick(x, priority, 0 * x, within, slots)
        found, footless = _measured(screened, crests, sign, asked, index, present)
        left = priority.at[jnp.where(footless, index, len(x))].set(0, mode="drop")
        return jnp.where(footless.any(), looks + 1, _LOOKS), left, found, overflow

    start = (0, priority, no_candidates(slots, x.dtype), jnp.asarray(False))
    return lax.while_loop(lambda state: state[0] < _LOOKS, look, start)[2:]


def _measured(
    screened: Screened, crests: _Crests, sign: Array | None, asked: Array, index: Array, present: Array
) -> tuple[Candidates, Array]:
    """Rough peaks for the maxima at ``index``, and a mask of those that are refused for want of a foot."""
    (levels, drop, excess, finest), x, cells = crests, screened.signal.x, screened.cells
    reach = jnp.asarray(reaches(len(x)), x.dtype)[:, None]
    level, fits = np.arange(len(reach))[:, None], reach < jnp.maximum(jnp.sum(screened.inside), 5)
    polarity = jnp.sign(levels.contrast[finest[index], index]) if sign is None else sign
    own = jnp.where(fits, polarity * levels.contrast[:, index], 0)
    response = jnp.log(jnp.maximum(own, 1e-3 * FAINTEST) / jnp.sqrt(reach))
    coarser = shifted(response, 1, -50.0, 0)
    best = jnp.min(jnp.where((level >= finest[index]) & (response >= coarser), level, len(reach) - 1), 0)

    def at(values: Array, offset: int = 0) -> Array:
        return jnp.sum(jnp.where(level == jnp.clip(best + offset, 0, len(reach) - 1), values, 0), 0)

    here, best_contrast = at(response), at(own)
    below, above = (jnp.maximum(at(response, k), here - 2) for k in (-1, 1))
    octaves, summit = _vertex(below, here, above)
    scale = 2 ** (best + 1 + jnp.where(best > 0, octaves, 0))
    fwhm = _WIDTH_PER_REACH * cells[index] * scale
    present &= at(fits, 1) > 0  # a hump that is still growing at the coarsest level is baseline
    if sign is None:  # the valley between two peaks is part of a hump at coarser levels
        present &= jnp.minimum(at(own, 1), at(own, 2)) > -0.02 * best_contrast
    apart = jnp.abs(x[index] - jnp.where(present, x[index], jnp.inf)[:, None])
    neighbour = jnp.min(jnp.where(apart > 0, apart, jnp.inf), 0)
    prominence = jnp.max(jnp.where(level <= best, own - jnp.abs(levels.tilt[:, index]), 0), 0)
    height = polarity * jnp.where(best > 0, jnp.exp(summit) * jnp.sqrt(scale), best_contrast) / CONTRAST_SHARE
    beside = (polarity * levels.smooth[finest[index], jnp.clip(index + k, 0, len(x) - 1)] for k in (-1, 0, 1))
    position = x[index] + cells[index] * _vertex(*beside)[0]
    narrower = jnp.minimum(fwhm, 1.5 * neighbour)  # cap the width, as a doublet is one hump at the coarser levels
    usual = geometric_mean(narrower, root(prominence / narrower) * present)
    fwhm = jnp.where(narrower > BROAD * usual, fwhm, narrower)
    coarse = jnp.minimum(best + 1, len(reach) - 1)  # a maximum may be the corner of a broader band
    band = jnp.max(drop[coarse, jnp.clip(index + np.arange(-2, 3)[:, None] * 2**best, 0, len(x) - 1)], 0)
    present &= (jnp.maximum(prominence, band) > _DISTINCT * abs(height)) | (fwhm <= jnp.maximum(BROAD * usual, asked))

    # Near an end, the contrast shows the padding, so no foot can be seen there.
    finer, (first, last) = jnp.maximum(best - 1, 0), screened.outermost
    sides = index + jnp.round(np.stack([-_FEET, _FEET]).astype(x.dtype)[..., None] * 2 ** (best + 1)).astype(int)
    seen = jnp.minimum(sides - first, last - sides) >= 2 ** (finer + 1)
    feet = jnp.where(seen, -polarity * levels.contrast[finer, jnp.clip(sides, 0, len(x) - 1)], 0)
    footed = jnp.any(
        (feet > _FOOT * best_contrast) | (~seen & (_FEET <= 1)[:, None] & (fwhm < _CUT_OFF * screened.span + 4)), 1
    ).all(0)
    footless = present & ~footed & (fwhm > asked)
    present &= (footed & (fwhm < broadest(screened, usual, asked))) | (fwhm <= asked)
    significance = jnp.max(jnp.where(level <= best, excess[:, index], 0), 0)
    # On top of an edge, most of the contrast is due to the edge. So limit the peak's height by its prominence.
    share = jnp.minimum(divide(prominence, _TWO_SIDED * CONTRAST_SHARE * abs(height)), 1)
    fwhm = jnp.clip(_WIDTH_PER_REACH * cells[index] * reach[finest[index], 0], share * fwhm, fwhm)
    found = Candidates(position, share * height, fwhm, prominence, significance, present, index, present & False)
    return found, footless
