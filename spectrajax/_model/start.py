"""Where ``fit`` starts: the given positions, completed from the maxima that are visible in the signal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.maxima import maxima, threshold
from spectrajax._core.numerics import bridge, geometric_mean
from spectrajax._core.pyramid import Pyramid, pyramid, reaches
from spectrajax._model import conditions
from spectrajax._model.conditions import Conditions
from spectrajax._model.screening import Screened
from spectrajax._model.survey import envelope, take_survey

_MAXIMA = 64


class Sighting(NamedTuple):
    """What the raw signal shows at each given position."""

    common: Float[Array, "3 peaks"]  # position, height and FWHM
    seen: Float[Array, " peaks"]  # the FWHM of the maximum there, or 0
    clutter: Float[Array, " n"]  # the envelope of the maxima that no position asks for
    conditions: Conditions
    levels: Pyramid


def dominant_sign(x: Array, y: Array, valid: Array, position: Array) -> Array:
    """1 where the signal's sharpest features point up, and -1 where they point down."""
    contrast = pyramid(bridge(y, x, valid), False).contrast
    count, index = max(len(contrast) - 2, 1), np.arange(len(y))
    reach, apart = reaches(len(y))[:count, None], jnp.min(jnp.abs(x - position[:, None]), 0)
    # A peak that is cut off at an end makes a broad dip beside it. There, only the given positions count.
    sure = (np.minimum(index, index[::-1]) >= 3 * reach) | (apart <= reach / 8)
    return jnp.where(jnp.sum(sure * contrast[:count] ** 3 * (1 + 8 * (apart <= reach / 8))) < 0, -1, 1).astype(y.dtype)


def sight(screened: Screened, sign: Array, position: Array, fwhm: Array | None) -> Sighting:
    x = screened.signal.x
    first = conditions.first_conditions(screened)
    nothing = take_survey(screened, jnp.ones((3, 1), x.dtype), 0, jnp.zeros(1))
    now, levels = conditions.look(screened, first, nothing, screened.raw(), True)
    z = threshold(jnp.sum(screened.used), jnp.asarray(0.01))
    limit = jnp.maximum(jnp.maximum(now.noise.at_levels(z), conditions.shot_limit(screened, now, z)), 1e-5)
    found = maxima(x, levels, sign, limit, jnp.asarray(True), True, _MAXIMA, _MAXIMA)

    apart = jnp.abs(position[:, None] - found.position)
    distance = jnp.where(found.present, apart / (found.fwhm + 2), jnp.inf)
    distance += (
        0.3 * jnp.abs(jnp.log(found.fwhm / fwhm[:, None])) if fwhm is not None else 0.1 * jnp.log1p(found.fwhm / 10)
    )
    nearest, seen = jnp.argmin(distance, -1), jnp.min(distance, -1) < 1.5
    claims = jnp.sum(seen[:, None] & (nearest[:, None] == np.arange(_MAXIMA)), 0)
    alone = seen & (claims[nearest] == 1)
    usual = jnp.where(found.present.any(), geometric_mean(found.fwhm, found.present), screened.span / 50 + 2)
    width = jnp.where(seen, found.fwhm[nearest] * jnp.where(alone, 1, 0.7), usual) if fwhm is None else fwhm
    common = jnp.stack([jnp.where(alone, found.position[nearest], position), seen * found.height[nearest], width])

    # A maximum that overlaps a given peak may be a part of it.
    overlaps = jnp.abs(common[0, :, None] - found.position) < 0.5 * jnp.maximum(width[:, None], found.fwhm)
    unlisted = found.present & (claims == 0) & ~overlaps.any(0)

    def add(k: Array, clutter: Array) -> Array:
        around = envelope(jnp.abs(x - found.position[k]), found.height[k], found.fwhm[k])
        return jnp.maximum(clutter, 0.5 * unlisted[k] * around)

    return Sighting(
        common, seen * found.fwhm[nearest], lax.fori_loop(0, found.present.sum(), add, jnp.zeros_like(x)), now, levels
    )
