"""Scale a spectrum to the size of those that a localizer was trained on, so that its gain has no effect."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from spectrajax._core.numerics import ramp, root

_FLANK = 8  # a peak's height is measured against the samples that lie this far to each side
_TALL = 0.9  # the quantile of the training spectra's heights that counts as tall
# The logarithms of the gains between which the correction sets in. A smaller gain may be an error of its estimate.
_SHOWN = np.log(1.3), np.log(1.8)


class Levels(NamedTuple):
    noise: Float[Array, ""]
    height: Float[Array, ""]


def _sizes(y: Float[Array, " n"]) -> Levels:
    """The noise is the power mean of order ½ of the second differences, to which peaks add little."""
    span, k = jnp.ptp(y), min(_FLANK, (len(y) - 1) // 2)
    y = y / jnp.where(span > 0, span, 1)
    noise, heights = jnp.mean(root(root(jnp.diff(y, 2) ** 2 + 1e-12))) ** 2, y[k:-k] - (y[: -2 * k] + y[2 * k :]) / 2
    return Levels(span * noise, span * jnp.abs(heights).max())


def measured(y: Float[Array, "spectra n"]) -> dict[str, list[float]]:
    """The entry that a recipe needs for ``levels_of``."""
    noise, height = jax.jit(jax.vmap(_sizes))(y)
    return {"levels": [float(np.median(noise)), float(np.quantile(height, _TALL))]}


def levels_of(recipe: dict[str, Any]) -> Levels | None:
    """The levels of the last training that recorded any. None for an untrained localizer."""
    if "levels" in recipe:
        return Levels(*jnp.asarray(recipe["levels"]))
    return levels_of(recipe["started_from"]) if "started_from" in recipe else None


def at_training_gain(y: Float[Array, " n"], levels: Levels | None) -> Float[Array, " n"]:
    """Scale ``y`` so that it has the training noise, or less if its peaks would then be taller than tall ones."""
    if levels is None:
        return y
    own = _sizes(y)
    gain = jnp.maximum(own.noise / levels.noise, own.height / levels.height)
    log_gain = jnp.log(jnp.where(gain > 0, gain, 1))
    return y * jnp.exp(-log_gain * ramp(jnp.abs(log_gain), *_SHOWN))
