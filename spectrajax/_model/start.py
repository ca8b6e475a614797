"""Where ``fit`` starts: the given positions, completed from the maxima that are visible in the signal."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spectrajax._core.numerics import bridge, divide, geometric_mean, outermost
from spectrajax._core.pyramid import blur, pyramid, reaches
from spectrajax._model.screening import Screened
from spectrajax._model.steps import find_steps
from spectrajax._model.visible import Candidates, visible
from spectrajax._model.weights import Hyperparameters, first_guess
from spectrajax.clean._noise import Noise

_STRIDE = 8  # samples, which the level is blurred over
_FLOOR = 64  # samples to either side, within which the estimate of the noise is that of the signal's lowest part
_LEAST_LEVEL = 2.0  # standard deviations, as for four counts: any nearer to zero, a baseline has been taken off


def dominant_sign(x: Array, y: Array, valid: Array, position: Array) -> Array:
    """1 where the signal's sharpest features point up, and -1 where they point down."""
    (first, last), index, reach = outermost(valid), np.arange(len(y)), reaches(len(y))[:, None]
    contrast = pyramid(bridge(y, x, valid), False, ends=(first, last)).contrast
    given = jnp.min(jnp.abs(x - position[:, None]), 0) <= reach / 8
    # A peak that is cut off at an end makes a broad dip beside it. There, only the given positions count.
    sure = (jnp.minimum(index - first, last - index) >= 3 * reach) | given
    sure &= valid & (reach <= jnp.maximum((last - first) / 8, 2))
    return jnp.where(jnp.sum(sure * contrast**3 * (1 + 8 * given)) < 0, -1, 1).astype(y.dtype)


def with_shot_noise(screened: Screened, noise: Noise) -> Noise:
    """As if the signal were counts. Until a fit has measured it, the noise on a peak would pass for sharper ones."""
    signal, inside = screened.signal, screened.inside.astype(noise.sigma.dtype)
    if signal.noise is not None:
        return noise
    level = divide(*blur(jnp.stack([screened.raw * inside, inside]), 2, inside))
    level = jnp.where(screened.inside, level + signal.frame.y_origin / signal.frame.y_unit, jnp.inf)
    floor = lax.reduce_window(level, jnp.inf, lax.min, (2 * _FLOOR // _STRIDE + 1,), (1,), "SAME", None, (_STRIDE,))
    above = jnp.where(screened.inside, level - floor, 0) / jnp.maximum(floor, _LEAST_LEVEL * noise.sigma)
    return noise._replace(sigma=noise.sigma * jnp.sqrt(1 + above))


def first_look(
    screened: Screened, noise: Noise, z: Array, sign: Array | None, slots: int, asked: Array, adapts: bool
) -> tuple[Hyperparameters, Candidates]:
    """The maxima of the raw signal, and the steps of its baseline if that ``adapts``."""
    now = first_guess(screened.raw)[0]._replace(noise=noise)
    if adapts:
        now = now._replace(jumps=find_steps(screened, screened.raw, noise, z))
    return now, visible(screened, now.jumps, with_shot_noise(screened, noise).at_levels(z), sign, slots, asked)[0]


def complete(
    seen: Candidates, position: Array, fwhm: Array | None, span: Array
) -> tuple[Candidates, Candidates, Array]:
    """What the signal shows at each given position, the maxima that no position asks for, and each peak's FWHM.

    That is the greater of the given one and the one seen.
    """
    distance = jnp.where(seen.present, jnp.abs(position[:, None] - seen.position) / (seen.fwhm + 2), jnp.inf)
    distance += 0.1 * jnp.log1p(seen.fwhm / 10) if fwhm is None else 0.3 * jnp.abs(jnp.log(seen.fwhm / fwhm[:, None]))
    nearest, shown = jnp.argmin(distance, -1), jnp.min(distance, -1) < 1.5
    claims = jnp.sum(shown[:, None] & (nearest[:, None] == np.arange(len(seen.present))), 0)
    alone = shown & (claims[nearest] == 1)
    usual = jnp.where(seen.present.any(), geometric_mean(seen.fwhm, seen.present), span / 50 + 2)
    listed = Candidates(
        position=jnp.where(alone, seen.position[nearest], position),
        height=shown * seen.height[nearest],
        fwhm=jnp.where(shown, seen.fwhm[nearest] * jnp.where(alone, 1, 0.7), usual) if fwhm is None else fwhm,
        prominence=shown * seen.prominence[nearest],
        significance=shown * seen.significance[nearest],
        present=jnp.ones_like(shown),
    )
    # A maximum that overlaps a given peak may be a part of it.
    overlaps = jnp.abs(listed.position[:, None] - seen.position) < 0.5 * jnp.maximum(listed.fwhm[:, None], seen.fwhm)
    width = jnp.maximum(listed.fwhm, shown * seen.fwhm[nearest])
    return listed, seen._replace(present=seen.present & (claims == 0) & ~overlaps.any(0)), width
