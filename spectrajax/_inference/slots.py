"""The peaks of a search, in a fixed number of slots: how they come and go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import argmax, ascending, shifted
from spectrajax._model.visible import Candidates
from spectrajax._runtime.batching import choose
from spectrajax.lineshapes._shape import FWHM, POSITION, Shape

# A shoulder is a band like its neighbour. What is nearer than this in FWHM, or differs more in width, mends a shape.
_RESOLVED, _ALIKE = 0.55, 2.5
SAME = 0.6  # of a maximum's FWHM, within which a peak stands for it


class Slots(NamedTuple):
    """By position, with the absent ones last."""

    table: Float[Array, "rows slots"]
    seen: Candidates  # each as it was seen or proposed
    score: Float[Array, " slots"]  # Wald's, of the height

    @property
    def present(self) -> Array:
        return self.seen.present

    @property
    def is_visible(self) -> Array:
        return self.seen.prominence > 0

    def touching(self, widths: float = 1.0) -> Bool[Array, " slots"]:
        """Whether each is nearer to the next than so many times the sum of their FWHM."""
        position, fwhm = self.table[POSITION], self.table[FWHM]
        return shifted(self.present, 1, False) & (shifted(position, 1) - position < widths * (fwhm + shifted(fwhm, 1)))

    def shoulders(self) -> tuple[Array, Array]:
        """Whether any peak that is no maximum leans on a neighbour, and whether all such are plausible.

        They are if each is like its neighbour but distinct, and they do not outnumber the maxima.
        """
        position, fwhm = self.table[POSITION], self.table[FWHM]
        pairs = self.touching(1.5) & ~(self.is_visible & shifted(self.is_visible, 1, True))
        wider, narrower = jnp.maximum(fwhm, shifted(fwhm, 1)), jnp.minimum(fwhm, shifted(fwhm, 1))
        plausible = (shifted(position, 1) - position > _RESOLVED * wider) & (wider < _ALIKE * narrower)
        leaning = (pairs | shifted(pairs, -1, False)) & ~self.is_visible
        return pairs.any(), jnp.all(plausible | ~pairs) & (leaning.sum() <= jnp.sum(self.present & self.is_visible))


def no_candidates(count: int, dtype: jnp.dtype) -> Candidates:
    zeros = jnp.zeros(count, dtype)
    return Candidates(zeros, zeros, zeros + 1, zeros, zeros, zeros > 0)


def unfitted(shape: Shape, found: Candidates) -> Slots:
    own = jnp.asarray(shape.facts("start", len(found.present)), found.height.dtype)
    table = jnp.concatenate([jnp.stack([found.position, found.height * found.present, found.fwhm]), own])
    return Slots(table, found, jnp.zeros_like(found.height))


def admit(shape: Shape, peaks: Slots, maxima: Candidates, proposed: Candidates) -> tuple[Slots, Array]:
    """Each maximum claims the nearest peak or is a new one, and the proposed join. Also whether any found no room."""
    slots, known = len(peaks.present), jnp.where(peaks.is_visible, peaks.seen.position, peaks.table[POSITION])
    offered = jax.tree.map(lambda *parts: jnp.concatenate(parts), maxima, proposed)
    order, index = jnp.nonzero(offered.present, size=len(offered.present))[0], jnp.arange(slots)

    def place(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """``source`` is the offer that each slot has taken, or -1."""
        (source, overflow), k = state, order[turn]
        position, height, fwhm, prominence, *_ = jax.tree.map(lambda field: field[k], offered)
        apart = jnp.abs(known - position)
        near = peaks.present & (source < 0) & (apart < SAME * fwhm) & (height * peaks.seen.height > 0)
        # A maximum that has only now been seen may be what the residual asked for.
        fresh = ~peaks.present & (source >= 0) & (source < len(maxima.present))
        repeats = jnp.any(fresh & (jnp.abs(offered.position[source] - position) < offered.fwhm[source] + fwhm))
        claims, empty = near.any() & (prominence > 0), ~peaks.present & (source < 0)
        slot = jnp.where(claims, argmax(jnp.where(near, -apart, -jnp.inf)), argmax(empty))
        wanted = (prominence > 0) | ~repeats
        return jnp.where((index == slot) & wanted & (claims | empty.any()), k, source), overflow | (
            wanted & ~claims & ~empty.any()
        )

    source, overflow = lax.fori_loop(0, offered.present.sum(), place, (jnp.full(slots, -1), jnp.asarray(False)))
    taken = jax.tree.map(lambda field: field[source], offered)
    seen = choose(source >= 0, taken, peaks.seen._replace(prominence=0 * known, significance=0 * known))
    table = jnp.where(peaks.present, peaks.table, unfitted(shape, seen).table)
    order = ascending(jnp.where(seen.present, table[POSITION], jnp.inf))
    return jax.tree.map(lambda field: field[..., order], Slots(table, seen, peaks.score * peaks.present)), overflow


def insignificant(peaks: Slots, tested: Array, needed: Array) -> Bool[Array, " slots"]:
    """Those of the ``tested`` that lack the ``needed`` score. Of two that stand in for each other, only the weaker."""
    margin, touching = jnp.where(peaks.present & tested, peaks.score / needed, jnp.inf), peaks.touching()
    next_is_weaker = shifted(margin, 1) < margin
    return (margin < 1) & ~(touching & next_is_weaker) & ~shifted(touching & ~next_is_weaker, -1, False)
