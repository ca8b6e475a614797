"""The moves of a search: drop a peak, add a peak or a dip, split a peak, and put a band under it or a tail on it.

A score test on the residual proposes each addition, and Wald's test after the next fit decides whether it stays.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spectrajax._core.numerics import argmax, ramp, taken
from spectrajax._engine import scores, weights
from spectrajax._engine.problem import Problem
from spectrajax._engine.slots import SAME, Slots, background
from spectrajax._engine.state import State
from spectrajax._engine.visible import Candidates, broadest
from spectrajax._runtime.batching import choose, when
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

SURE = 1.4  # a peak is taken as certain from this multiple of the significant score
_WORTH_A_FIT = 0.85  # propose at this fraction of significance, since a rough width and fixed neighbours lower a score
_PROPOSAL = 7.0  # a proposal must exceed this multiple of the usual misfit, which an imperfect shape may reach locally
_ON_A_FLANK = 0.5  # this fraction of the imperfect peaks' curve under a proposal also counts as noise against it
# A valley between peaks looks like a dip. So a dip needs this multiple of a peak's score, if exact and if imperfect.
_DIP = (1.3, 4.0)
_BROAD = 2.4  # in typical FWHM; the baseline could follow a broader lobe, so that one is never a dip
# Misfit drags a stiff baseline, which leaves broad lobes far from their cause. So under imperfect shapes, a broad peak
# needs this multiple of the significant score.
_PLAIN_BAND = 2.0
_CLEAR = 0.5  # a dip must lie this many times the sum of their FWHM from every peak, or the two could cancel

# A fitted peak takes up most of a missing neighbour, so the residual shows only a lobe of it. A lobe within _CORE FWHM
# of the peak stands for its other half. One on its wing, of under _FAINT times its height, stands for a band under the
# peak or a tail on it, if the lobe is at least this many times as wide as the peak.
_CORE, _WING, _FAINT = 0.9, (1.3, 6.0), 0.3
_LOBE_OF_BAND, _LOBE_OF_TAIL = 0.8, 1.6
_HALF = (0.22, 0.65, 0.68)  # the offset, height and FWHM of each half of an even doublet, relative to one fitted peak
_BAND_OFFSET, _BAND_FWHM = 0.3, 2.2  # of a band under a peak, relative to its lobe's distance from the peak
_BAND_HEIGHT = 2.5  # relative to the lobe's height
_PLAIN_TAIL = 3.0  # a tail needs this multiple of the significant score, as a faint one may be baseline or a neighbour
_TAIL = (0.8, 3.0)  # the first size and length of a long wing


def _redundant(peaks: Slots, margin: Array, is_dip: Array) -> tuple[Array, Array]:
    """The peaks to drop, and those whose maximum another peak can take over.

    Of several overlapping peaks whose ``margin`` is under 1, only the weakest is dropped. So is the weaker of a peak
    and a dip that could cancel.
    """
    position, fwhm = peaks.table[POSITION], peaks.table[FWHM]
    others = peaks.present & ~np.eye(len(fwhm), dtype=bool)
    apart = jnp.where(others, jnp.abs(position - position[:, None]) / (fwhm + fwhm[:, None]), jnp.inf)
    alike, weaker = is_dip == is_dip[:, None], margin < margin[:, None]
    weakest = (margin < 1) & ~jnp.any((apart < 1) & weaker, -1)
    cancels = peaks.present & jnp.any((apart < _CLEAR) & ~alike & weaker.T, -1)
    return weakest | cancels, jnp.any((apart < SAME / 2) & alike, -1)


def prune(problem: Problem, state: State) -> State:
    """Mark the unnamed peaks that fail Wald's test, and estimate each one's chance of being absent.

    A peak that has grown into a hump is no longer a maximum. It stays as a part of the baseline if shapes are exact.
    """
    screened = problem.screened
    peaks, noise, fwhm, typical = state.peaks, state.now.noise, state.peaks.table[FWHM], state.envelope.typical
    unnamed = peaks.present & (np.arange(len(fwhm)) >= problem.names)
    level = jnp.clip(jnp.log2(fwhm).astype(int) - 1, 0, len(noise.colour) - 1)
    colour = jnp.maximum(noise.colour_at(fwhm) / noise.colour_at(typical), 1)
    needed = noise.quantile(problem.significance)[level] * colour
    is_dip, is_hump = background(problem, peaks, typical)
    grown = is_hump & (peaks.is_visible | ~state.exact | (fwhm > 2 * peaks.seen.fwhm))

    # The first round has only the raw signal's noise, which is too uncertain to drop a maximum for good.
    judged = unnamed & (~peaks.is_visible | (state.exact & (state.round > 1)))
    lenient = jnp.where(peaks.is_visible, _WORTH_A_FIT, 1)
    margin = jnp.where(judged, peaks.scores.wald / (needed * lenient), jnp.inf)
    none = jnp.zeros_like(is_dip)
    leaving, covered = when(jnp.any((margin < 1) | is_dip), lambda _: _redundant(peaks, margin, is_dip), (none, none))
    barred = jnp.stack([leaving, leaving & peaks.is_visible & ~covered]) | grown
    absent = 0.5 * unnamed * (1 - ramp(jnp.maximum(peaks.seen.significance, peaks.scores.wald / needed), 1, SURE))

    def reject(k: Array, rejected: Array) -> Array:
        there = jnp.abs(screened.signal.x - peaks.seen.position[k]) < 0.5 * peaks.seen.fwhm[k]
        return jnp.minimum(rejected, jnp.where(barred[:, k, None] & there, peaks.seen.fwhm[k], jnp.inf))

    rejected = lax.fori_loop(0, jnp.max(barred[0] * np.arange(1, len(fwhm) + 1)), reject, state.rejected)
    seen = choose(grown, peaks.seen._replace(position=peaks.table[POSITION], fwhm=fwhm, is_band=none), peaks.seen)
    dropped = grown & ~state.exact
    state = state._replace(peaks=peaks._replace(seen=seen), leaving=leaving | dropped, masks=dropped.any())
    # Corners were added to follow the part of a hump that was not masked, so discard them there.
    centre, _, width = peaks.table[:3, argmax(grown)]
    now = state.now._replace(
        corners=state.now.corners * (jnp.abs(screened.signal.x - centre) >= 2 * width * grown.any())
    )
    return state._replace(now=now, rejected=rejected, absent=absent, changed=grown.any())


def wanted(problem: Problem, state: State, found: scores.Scores) -> Candidates:
    """The peaks and dips that the residual calls for."""
    share, curve, envelope, exact = state.fit.share, state.swept.curve, state.envelope, state.exact
    correlated = jnp.maximum(envelope.typical / weights.MISFITS_PER_FWHM, 1)
    on_a_flank = ~exact * (_ON_A_FLANK * curve) ** 2 * correlated * state.fit.data.weights
    needed = _WORTH_A_FIT * jnp.sqrt(share + _PROPOSAL**2 * (1 - share) + on_a_flank)
    narrow = found.fwhm < _BROAD * envelope.typical
    # A dip that is shallower than the peaks or references there are high may be their misfit.
    is_dip = problem.adapts & narrow
    is_dip &= jnp.abs(found.height) > 2 * jnp.abs(curve + problem.model.mixture(state.fit.extra))
    needed *= jnp.where(
        scores.upright(found, problem.settings.sign), 1, jnp.where(is_dip, jnp.where(exact, *_DIP), np.inf)
    )
    needed = jnp.where((3 * found.fwhm > state.rejected[0]) | state.changed, jnp.inf, needed)
    lobes = scores.propose(problem.screened.signal.x, found, exact * envelope.widest, needed)
    # Refuse faint broad lobes after picking, so that they still rule out the weaker lobes of the same misfit.
    return lobes._replace(present=lobes.present & taken(exact | narrow | (found.peak > _PLAIN_BAND), lobes.sample))


def started(problem: Problem, found: scores.Scores, state: State) -> State:
    """Turn the proposals that are lobes of a known peak into a split of that peak, a band under it, or a tail on it."""
    table, lobes, exact = state.peaks.table, state.proposed, state.exact
    hosts = state.bands(problem) & ~state.leaving & (lobes.height[:, None] * table[HEIGHT] > 0)
    distances = jnp.where(hosts, jnp.abs(lobes.position[:, None] - table[POSITION]) / table[FWHM], jnp.inf)
    host, distance = argmax(-distances), jnp.where(lobes.present, jnp.min(distances, -1), jnp.inf)
    place, height, fwhm = table[:3, host]
    offset, nowhere = lobes.position - place, table.shape[1]
    on_wing = (distance > _WING[0]) & (distance < _WING[1]) & (jnp.abs(lobes.height) < _FAINT * jnp.abs(height))

    away = offset  # the side of the new half; a named peak keeps the half that is nearer to its given position
    if problem.named is not None:
        given = problem.named.start[POSITION].at[host].get(mode="clip")
        away = jnp.where((host < problem.names) & (given != place), place - given, offset)
    halves = jnp.stack([_HALF[0] * jnp.sign(away) * fwhm, _HALF[1] * height, _HALF[2] * fwhm])
    band = jnp.stack([place + _BAND_OFFSET * offset, _BAND_HEIGHT * lobes.height, _BAND_FWHM * jnp.abs(offset)])
    # A peak that a user's bound keeps too narrow leaves the lobes of a doublet, and must not be split to evade it.
    splits = exact & (distance < _CORE) & ((host >= problem.names) | (fwhm < state.fit.prior.high[FWHM, host]))
    is_band = exact & on_wing & (lobes.fwhm > _LOBE_OF_BAND * fwhm)
    is_band &= band[FWHM] < broadest(problem.screened, state.envelope.typical, problem.asked_width)
    starts = jnp.where(splits, halves.at[POSITION].add(place), jnp.where(is_band, band, jnp.stack(lobes[:3])))
    table = table.at[:3, jnp.where(splits, host, nowhere)].set(halves.at[POSITION].set(place - halves[0]), mode="drop")
    lobes = lobes._replace(position=starts[POSITION], height=starts[HEIGHT], fwhm=starts[FWHM], is_band=is_band)
    if problem.model.shape.departs:  # the table's last rows are the left wing, the right wing and their length
        tails, rows = ~exact & on_wing & (lobes.fwhm > _LOBE_OF_TAIL * fwhm), jnp.stack([offset > 0, 0 * host + 2])
        tails &= found.peak[lobes.sample] > _PLAIN_TAIL
        tail = np.array(_TAIL, table.dtype)[:, None]
        table = table.at[len(table) - 3 + rows, jnp.where(tails, host, nowhere)].set(tail, mode="drop")
        lobes = lobes._replace(present=lobes.present & ~tails)
    return state._replace(peaks=state.peaks._replace(table=table), proposed=lobes, masks=state.masks | is_band.any())
