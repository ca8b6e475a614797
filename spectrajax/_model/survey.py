"""The peaks as a whole: their envelope and their typical width."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import geometric_mean
from spectrajax._model.screening import Screened
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

_FOOT = 6.0  # FWHM from a peak, beyond which the baseline bends as freely as anywhere


class Survey(NamedTuple):
    """The peaks, as each sample sees them."""

    envelope: Float[Array, " n"]  # flat across each peak: weights that followed the curve would let it overshoot
    wings: Float[Array, " n"]  # the same, flat out to where a formula's tails are least right
    apron: Float[Array, " n"]  # the wings, levelled off over each peak's foot
    nearest: Float[Array, " n"]  # the least of FWHM plus distance: the scale on which the peaks' sum changes
    widest: Float[Array, " n"]  # the greatest FWHM of the anchored peaks nearby, tapering off over three of them
    typical: Float[Array, ""]  # FWHM

    @property
    def loose(self) -> Array:
        """The wings, less on the cores. A peak's form is to come from its core: its wings are long, and mixed up with
        its neighbours' and the baseline."""
        return self.wings - 0.7 * self.envelope


def envelope(distance: Array, height: Array, fwhm: Array) -> Array:
    return jnp.minimum(jnp.abs(height), 1) / jnp.maximum((distance / (0.75 * fwhm)) ** 2, 1)


def typical_width(table: Array, present: Array, seen: Array, span: Array) -> Array:
    """The FWHM of the peaks that were ``seen``, mostly. The others may be baseline, and cannot raise it far."""
    weights, fwhm = jnp.sqrt(jnp.abs(table[HEIGHT])) * present, _anchored_width(table, seen)
    sure = weights * (seen > 0)
    usual = jnp.maximum(jnp.where(sure.any(), geometric_mean(fwhm, sure), span / 100), 2)
    fwhm = jnp.where(seen > 0, fwhm, jnp.minimum(table[FWHM], 1.5 * usual))
    return jnp.where(weights.any(), geometric_mean(fwhm, weights), usual)


def _anchored_width(table: Array, seen: Array) -> Array:
    """Not far above the width that was seen: a peak that stiffened the baseline as it grew would grow further."""
    return jnp.minimum(table[FWHM], 1.4 * seen)


def take_survey(screened: Screened, table: Array, count: Array | int, seen: Array) -> Survey:
    """Of the first ``count`` peaks. ``seen`` is the FWHM of each in the raw signal, or 0 if it is no maximum there."""
    x, anchored = screened.signal.x, _anchored_width(table, seen)

    def add(k: Array, state: list[Array]) -> list[Array]:
        distance, fwhm = jnp.abs(x - table[POSITION, k]), table[FWHM, k]
        own = (
            envelope(distance, table[HEIGHT, k], fwhm),
            envelope(distance, table[HEIGHT, k], 1.5 * fwhm),
            envelope(jnp.maximum(distance, _FOOT * fwhm), table[HEIGHT, k], 1.5 * fwhm),
            -fwhm - distance,
            jnp.minimum(anchored[k], 2 * anchored[k] - distance / 1.5),
        )
        # A change of shape keeps XLA from updating the arrays in place, which it does without vectorising.
        return [jnp.maximum(lax.optimization_barrier(old[0]), new)[None] for old, new in zip(state, own, strict=True)]

    start = [jnp.full_like(x, least)[None] for least in (0, 0, 0, -len(x), 0)]
    envelopes, wings, apron, near, widest = (row[0] for row in lax.fori_loop(0, count, add, start))
    typical = typical_width(table, jnp.arange(table.shape[1]) < count, seen, screened.span)
    return Survey(envelopes, wings, apron, -near, widest, typical)
