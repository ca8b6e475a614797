"""Add and remove the peaks of a search, which are held in a fixed number of slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import argmax, ascending, divide, shifted, taken
from spectrajax._engine.model import SMOOTH
from spectrajax._engine.problem import Problem
from spectrajax._engine.visible import WIDEST, Candidates, broadest
from spectrajax._runtime.batching import choose
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

# A shoulder may be no more than a patch on its neighbour's shape. It is a peak of its own in three cases.
# A neighbour is at least this many FWHM away, and within this factor in width.
RESOLVED, _ALIKE = 0.55, 2.5
# The same for half of a close doublet, and the least ratio of the heights. A patch on a tail would be lower.
_TWINS = (0.35, 1.15, 0.3)
# A band is this many times as wide as a line on it, which is this many samples wide. A cusp's tip would be narrower.
_PEDESTAL, _LINE = 3.3, 2.5
_OUTGROWN = 1.5  # a fitted peak may be this many times as wide as the broadest maximum that counts as a peak
SAME = 0.6  # a peak can match a maximum if it lies within this fraction of the maximum's FWHM
_PREFERRED = 0.3  # a named peak wins a maximum even if it is further than another peak by this fraction of the FWHM


class Scores(NamedTuple):
    """Each peak's height divided by its standard error, under three assumptions."""

    wald: Float[Array, " slots"]  # with the peak's other parameters held, and all other peaks free to compensate
    held: Float[Array, " slots"]  # with all else held
    free: Float[Array, " slots"]  # with all else free


class Slots(NamedTuple):
    """The named peaks come first, then the others by position, and last the empty slots."""

    table: Float[Array, "rows slots"]
    seen: Candidates  # each peak's values when it was first seen, named or proposed
    scores: Scores

    @property
    def present(self) -> Array:
        return self.seen.present

    @property
    def is_visible(self) -> Array:
        return self.seen.prominence > 0


def unfitted(found: Candidates, own: Float[Array, "own slots"]) -> Slots:
    """Slots for peaks that are not yet fitted. ``own`` holds the starts of the shape's own parameters."""
    table = jnp.concatenate([jnp.stack([found.position, found.height * found.present, found.fwhm]), own])
    return Slots(table, found, Scores(*[jnp.zeros_like(found.height)] * 3))


def by_position(table: Array, present: Array, names: int) -> Array:
    """The slots in order of position, with the empty ones last. Without named peaks, they are in order already."""
    return ascending(jnp.where(present, table[POSITION], jnp.inf)) if names else jnp.arange(len(present))


def admit(peaks: Slots, maxima: Candidates, proposed: Candidates, own: Array, widest: Array) -> tuple[Slots, Array]:
    """Match each maximum to the nearest peak or add it, add the proposals, and say whether any found no free slot.

    ``widest`` has an entry for each named peak: the FWHM of the widest maximum that it may match.
    """
    slots, known = len(peaks.present), jnp.where(peaks.is_visible, peaks.seen.position, peaks.table[POSITION])
    offered, index = jax.tree.map(lambda *parts: jnp.concatenate(parts), maxima, proposed), jnp.arange(slots)
    names, widest = len(widest), jnp.pad(widest, (0, slots - len(widest)), constant_values=jnp.inf)

    def place(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Place one candidate. ``source`` is the index of the candidate that each slot has taken, or -1."""
        waiting, source, overflow = state
        k = argmax(waiting)
        position, height, fwhm, prominence, *_ = (taken(field, k) for field in offered)
        apart = jnp.abs(known - position)
        near = (source < 0) & (apart < SAME * jnp.minimum(fwhm, widest)) & (height * peaks.seen.height > 0)
        near &= peaks.present
        apart -= _PREFERRED * fwhm * (index < names)
        # Skip a proposal that duplicates a maximum which has only just been admitted.
        fresh = ~peaks.present & (source >= 0) & (source < len(maxima.present))
        repeats = jnp.any(fresh & (jnp.abs(offered.position[source] - position) < offered.fwhm[source] + fwhm))
        claims, empty = near.any() & (prominence > 0), ~peaks.present & (source < 0) & (index >= names)
        slot, wanted = argmax(jnp.where(claims, jnp.where(near, -apart, -jnp.inf), empty)), (prominence > 0) | ~repeats
        source = jnp.where((index == slot) & wanted & (claims | empty.any()), k, source)
        return waiting & (jnp.arange(len(waiting)) != k), source, overflow | (wanted & ~claims & ~empty.any())

    start = (offered.present, jnp.full(slots, -1), jnp.asarray(False))
    _, source, overflow = lax.while_loop(lambda state: state[0].any(), place, start)
    placed = Candidates._make(taken(field, jnp.maximum(source, 0)) for field in offered)
    seen = choose(source >= 0, placed, peaks.seen._replace(prominence=0 * known, significance=0 * known))
    table = jnp.where(peaks.present, peaks.table, unfitted(seen, own).table)
    order = ascending(jnp.where(index < names, -jnp.inf, jnp.where(seen.present, table[POSITION], jnp.inf)))
    scores = jax.tree.map(lambda score: score * peaks.present, peaks.scores)
    return jax.tree.map(lambda field: taken(field, order), Slots(table, seen, scores)), overflow


@jax.jit
def background(problem: Problem, peaks: Slots, typical: Array) -> tuple[Array, Array]:
    """The dips, which point away from the peaks, and the humps, which are too broad. They count as baseline."""
    screened, sign, asked = problem.screened, problem.settings.sign, problem.asked_width
    unnamed = peaks.present & (np.arange(len(peaks.present)) >= problem.names)
    widest = jnp.minimum(_OUTGROWN * broadest(screened, typical, asked), jnp.maximum(WIDEST * screened.span + 2, asked))
    is_hump = (problem.model.kind == SMOOTH) & (peaks.table[FWHM] > widest)
    return unnamed & (sign is not None and sign * peaks.seen.height < 0), unnamed & is_hump


def shoulders(peaks: Slots, present: Array, names: int, widest: Array) -> tuple[Array, Array]:
    """Whether there is any shoulder (an unnamed peak beside another, with no maximum), and whether all are plausible.

    They are plausible if each is a peak of its own, and they do not outnumber the visible and named peaks. A peak
    that its bound ``widest`` keeps too narrow has no twin, since any two like it would fill its band.
    """
    order = ascending(jnp.where(present, peaks.table[POSITION], jnp.inf))
    table, present, widest = (taken(part, order) for part in (peaks.table[:3], present, widest))
    sure = taken(peaks.is_visible, order) | (order < names)
    following = shifted(table, 1)
    apart, heights = following[POSITION] - table[POSITION], divide(following[HEIGHT], table[HEIGHT])
    wider, narrower = jnp.maximum(table[FWHM], following[FWHM]), jnp.minimum(table[FWHM], following[FWHM])
    pairs = shifted(present, 1, False) & (apart < 1.5 * (wider + narrower))
    pairs &= ~(sure & shifted(sure, 1, True))
    plausible = (apart > RESOLVED * wider) & (wider < _ALIKE * narrower)
    held = table[FWHM] >= widest
    even = (heights > _TWINS[2]) & (heights < 1 / _TWINS[2]) & ~(held | shifted(held, 1))
    plausible |= (apart > _TWINS[0] * wider) & (wider < _TWINS[1] * narrower) & even
    plausible |= (wider > _PEDESTAL * narrower) & (narrower > _LINE)
    leaning = (pairs | shifted(pairs, -1, False)) & ~sure
    return pairs.any(), jnp.all(plausible | ~pairs) & (leaning.sum() <= jnp.sum(present & sure))
