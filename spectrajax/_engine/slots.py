"""Add and remove the peaks of a search, which are held in a fixed number of slots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import argmax, ascending, shifted
from spectrajax._engine.visible import Candidates
from spectrajax._runtime.batching import choose
from spectrajax.lineshapes._shape import FWHM, POSITION

# A real shoulder is at least this many FWHM from its neighbour, and within this factor of its width. Any other only
# patches the neighbour's shape.
_RESOLVED, _ALIKE = 0.55, 2.5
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


def no_candidates(count: int, dtype: jnp.dtype) -> Candidates:
    zeros = jnp.zeros(count, dtype)
    return Candidates(zeros, zeros, zeros + 1, zeros, zeros, zeros > 0, jnp.zeros(count, int))


def unfitted(found: Candidates, own: Float[Array, "own slots"]) -> Slots:
    """Slots for peaks that are not yet fitted. ``own`` holds the starts of the shape's own parameters."""
    table = jnp.concatenate([jnp.stack([found.position, found.height * found.present, found.fwhm]), own])
    return Slots(table, found, Scores(*[jnp.zeros_like(found.height)] * 3))


def by_position(table: Array, present: Array, names: int) -> Array:
    """The slots in order of position, with the empty ones last. Without named peaks, they are in order already."""
    return ascending(jnp.where(present, table[POSITION], jnp.inf)) if names else jnp.arange(len(present))


def admit(peaks: Slots, maxima: Candidates, proposed: Candidates, own: Array, broadest: Array) -> tuple[Slots, Array]:
    """Match each maximum to the nearest peak or add it, add the proposals, and say whether any found no free slot.

    ``broadest`` has an entry for each named peak: the FWHM of the widest maximum that it may match.
    """
    slots, known = len(peaks.present), jnp.where(peaks.is_visible, peaks.seen.position, peaks.table[POSITION])
    offered, index = jax.tree.map(lambda *parts: jnp.concatenate(parts), maxima, proposed), jnp.arange(slots)
    names, broadest = len(broadest), jnp.pad(broadest, (0, slots - len(broadest)), constant_values=jnp.inf)

    def place(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Place one candidate. ``source`` is the index of the candidate that each slot has taken, or -1."""
        waiting, source, overflow = state
        k = argmax(waiting)
        position, height, fwhm, prominence, *_ = jax.tree.map(lambda field: field[k], offered)
        apart = jnp.abs(known - position)
        near = (source < 0) & (apart < SAME * jnp.minimum(fwhm, broadest)) & (height * peaks.seen.height > 0)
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
    taken = jax.tree.map(lambda field: field[source], offered)
    seen = choose(source >= 0, taken, peaks.seen._replace(prominence=0 * known, significance=0 * known))
    table = jnp.where(peaks.present, peaks.table, unfitted(seen, own).table)
    order = ascending(jnp.where(index < names, -jnp.inf, jnp.where(seen.present, table[POSITION], jnp.inf)))
    scores = jax.tree.map(lambda score: score * peaks.present, peaks.scores)
    return jax.tree.map(lambda field: field[..., order], Slots(table, seen, scores)), overflow


def _touching(table: Array, present: Array, widths: float) -> Bool[Array, " slots"]:
    """Whether each peak is nearer to the next than ``widths`` times the sum of their FWHM."""
    position, fwhm = table[POSITION], table[FWHM]
    return shifted(present, 1, False) & (shifted(position, 1) - position < widths * (fwhm + shifted(fwhm, 1)))


def shoulders(peaks: Slots, names: int) -> tuple[Array, Array]:
    """Whether there is any shoulder (an unnamed peak beside another, with no maximum), and whether all are plausible.

    They are plausible if each is resolved from its neighbour and of similar width, and they do not outnumber the
    visible and named peaks.
    """
    order = by_position(peaks.table, peaks.present, names)
    table, present, sure = peaks.table[:, order], peaks.present[order], peaks.is_visible[order] | (order < names)
    position, fwhm = table[POSITION], table[FWHM]
    pairs = _touching(table, present, 1.5) & ~(sure & shifted(sure, 1, True))
    wider, narrower = jnp.maximum(fwhm, shifted(fwhm, 1)), jnp.minimum(fwhm, shifted(fwhm, 1))
    plausible = (shifted(position, 1) - position > _RESOLVED * wider) & (wider < _ALIKE * narrower)
    leaning = (pairs | shifted(pairs, -1, False)) & ~sure
    return pairs.any(), jnp.all(plausible | ~pairs) & (leaning.sum() <= jnp.sum(present & sure))


def insignificant(peaks: Slots, tested: Array, needed: Array) -> Bool[Array, " slots"]:
    """The ``tested`` peaks that lack the ``needed`` score. Of two that overlap, only the weaker is returned."""
    margin = jnp.where(peaks.present & tested, peaks.scores.wald / needed, jnp.inf)
    touching, next_is_weaker = _touching(peaks.table, peaks.present, 1.0), shifted(margin, 1) < margin
    return (margin < 1) & ~(touching & next_is_weaker) & ~shifted(touching & ~next_is_weaker, -1, False)
