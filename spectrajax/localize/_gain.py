"""Scale a spectrum to the size of those that a localizer was trained on, so that its gain has no effect."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from spectrajax._core.numerics import root


class Levels(NamedTuple):
    noise: Float[Array, ""]  # the median over the training spectra
    largest_range: Float[Array, ""]


def _sizes(y: Float[Array, " n"]) -> Levels:
    """The noise is the power mean of order ½ of the second differences, to which peaks add little."""
    span = jnp.ptp(y)
    bends = jnp.diff(y / jnp.where(span > 0, span, 1), 2)
    return Levels(span * jnp.mean(root(root(bends**2 + 1e-12))) ** 2, span)


def measured(y: Float[Array, "spectra n"]) -> dict[str, list[float]]:
    """The entry that a recipe needs for ``levels_of``."""
    noise, span = jax.jit(jax.vmap(_sizes))(y)
    return {"levels": [float(np.median(noise)), float(np.max(span))]}


def levels_of(recipe: dict[str, Any]) -> Levels | None:
    """The levels of the last training that recorded any. None for an untrained localizer."""
    if "levels" in recipe:
        return Levels(*jnp.asarray(recipe["levels"]))
    return levels_of(recipe["started_from"]) if "started_from" in recipe else None


def at_training_gain(y: Float[Array, " n"], levels: Levels | None) -> Float[Array, " n"]:
    """Scale ``y`` so that it has the training noise, or less if its range would then exceed the training's largest."""
    if levels is None:
        return y
    own = _sizes(y)
    gain = jnp.maximum(own.noise / levels.noise, own.largest_range / levels.largest_range)
    return y / jnp.where(gain > 0, gain, 1)
