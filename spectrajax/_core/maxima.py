"""Peaks as maxima of the pyramid's contrast over position and scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import argmax, cell_widths, divide, shifted
from spectrajax._core.pyramid import Pyramid, reaches

CONTRAST_SHARE = 0.68  # a peak's contrast as a fraction of its height, at the level that matches its width
_WIDTH_PER_REACH = 1.2  # contrast / sqrt(reach) is greatest for peaks of this FWHM


class Maxima(NamedTuple):
    """Rough estimates of peaks, in ``capacity`` slots, with the most distinct first."""

    position: Float[Array, " capacity"]
    height: Float[Array, " capacity"]
    fwhm: Float[Array, " capacity"]
    prominence: Float[Array, " capacity"]  # the height above the higher side; 0 unless it is clearly significant
    present: Bool[Array, " capacity"]
    overflow: Bool[Array, ""]
    claimed: Float[Array, " n"]  # the contrast of the maximum that covers each sample


def threshold(samples: Array, false_alarm: Array) -> Array:
    """The signal-to-noise ratio that the best-fitting peak in pure noise exceeds with chance ``false_alarm``.

    The expected number of maxima above z, over position and scale, is proportional to ``samples * z * exp(-z²/2)``. The
    constant of proportionality is calibrated on simulated blanks.
    """
    log_trials = jnp.log(0.06 * samples / -jnp.log1p(-false_alarm))
    z = jnp.sqrt(jnp.maximum(2 * log_trials, 1))
    return jnp.sqrt(jnp.maximum(2 * (log_trials + jnp.log(z)), 4))


def maxima(
    x: Float[Array, " n"],
    levels: Pyramid,
    sign: Float[Array, "#levels #n"],
    limit: Float[Array, "levels n"],
    allowed: Bool[Array, "#levels n"],
    visible: Array | bool,
    room: Array | int,
    capacity: int,
) -> Maxima:
    """Pick up to ``room`` maxima of ``sign * contrast`` that exceed ``limit``.

    With ``visible``, the signal is raw and a maximum must stand above both its sides, which excludes the corners and
    steps of a baseline. Otherwise the signal is a residual. One missing peak leaves several lobes in a residual, so the
    picks are kept further apart.
    """
    reach = jnp.asarray(reaches(len(x)), x.dtype)
    contrast, drop = sign * levels.contrast, sign * levels.contrast - jnp.abs(levels.tilt)
    score = (contrast - limit) / jnp.sqrt(reach)[:, None]
    finer, coarser = shifted(score, -1, -jnp.inf, 0), shifted(score, 1, jnp.inf, 0)
    crest = (contrast >= shifted(contrast, -1)) & (contrast > shifted(contrast, 1, -jnp.inf))
    needed = jnp.maximum(0.7 * limit, 0.25 * contrast)  # a filter's overshoot at a step is a small fraction of the step
    two_sided = (drop > needed) | shifted(drop > needed, -1, axis=0)
    eligible = (
        allowed & crest & (score > 0) & (score >= finer) & (score > coarser) & (two_sided | ~jnp.asarray(visible))
    )
    score = jnp.where(eligible, score, 0)
    best = jnp.max(score, 0)
    leading = (score == best) & (score > 0)
    rough_width = jnp.max(jnp.where(leading, reach[:, None], 0), 0) * cell_widths(x)
    strength = jnp.max(jnp.where(leading, contrast, 0), 0)

    def pick(state: tuple) -> tuple:
        count, i, best, picked, claimed = state
        distance, width = jnp.abs(x - x[i]), rough_width[i]
        same = distance <= jnp.where(visible, 0.5 * jnp.minimum(width, rough_width), 1.5 * width)
        same &= (rough_width < 3 * width) | ~jnp.asarray(visible)
        halo = (rough_width > width) & (distance < 0.5 * rough_width) & (strength < 1.5 * strength[i])
        best = jnp.where(same | halo, 0, best)
        claimed = jnp.maximum(claimed, jnp.where(distance <= 0.5 * width, strength[i], 0))
        return count + 1, argmax(best), best, picked.at[count].set(i), claimed

    start = (0, argmax(best), best, jnp.zeros(capacity, int), jnp.zeros_like(x))
    count, _, left, index, claimed = lax.while_loop(lambda s: (s[2][s[1]] > 0) & (s[0] < room), pick, start)

    level = jnp.argmax(score[:, index], 0)
    around = jnp.clip(level + jnp.arange(-1, 2)[:, None], 0, len(reach) - 1)
    polarity = jnp.sign(levels.contrast[level, index])
    tiny = 0.1 * strength[index] + jnp.finfo(x.dtype).tiny
    below, at, above = jnp.log(jnp.maximum(polarity * levels.contrast[around, index], tiny) / jnp.sqrt(reach[around]))
    octaves = jnp.clip(divide(above - below, 2 * jnp.maximum(2 * at - above - below, 0.1)), -0.6, 0.6)
    certain = jnp.where(drop[around[:2], index] > 2 * limit[around[:2], index], drop[around[:2], index], 0)
    return Maxima(
        position=x[index],
        height=polarity * strength[index] / CONTRAST_SHARE,
        fwhm=_WIDTH_PER_REACH * rough_width[index] * 2 ** jnp.where(level > 0, octaves, 0),
        prominence=jnp.where(visible, jnp.max(certain, 0), 0),
        present=jnp.arange(capacity) < count,
        overflow=jnp.any(left > 0),
        claimed=claimed,
    )
