"""Samples that do not measure the signal: cosmic spikes, dead and absurd samples, and clipped tops."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from spectrajax._core.signal import LEAST_SAMPLES, Inputs, Signal
from spectrajax.clean._clipping import clipped_top
from spectrajax.clean._outliers import find_outliers

# The greatest share of the samples that lies near a clipped top. Fluorescence can saturate half of a detector. But
# where peaks may point either way, the floor between crowded ones is as good a candidate, and must lose.
_NEAR_TOP, _NEAR_EITHER_TOP = 2 / 3, 1 / 3


def find_spikes(signal: Signal) -> Bool[Array, " n"]:
    """Short runs of samples, of either sign, that no line and no noise could make.

    Scaling may already have lost the rest of a signal to an absurd sample. ``without_spikes`` looks before that.
    """
    return find_outliers(signal.y, signal.valid, signal.resolution)


def without_spikes(
    inputs: Inputs,
    *,
    centre: bool = True,
    invalid: Array | bool = False,
    least: int = LEAST_SAMPLES,
    despike: Array | bool | None = True,
) -> tuple[Signal, Bool[Array, " n"]]:
    """``inputs.signal(...)`` as if the spikes were missing, and the spikes, in the order of that signal.

    The spikes are constant to the derivative. An unusable signal has none, nor has one that they would make unusable.
    """
    if despike is None:
        return inputs.signal(centre=centre, invalid=invalid, least=least), jnp.zeros(len(inputs.y), bool)
    y = inputs.y[inputs.order]
    valid = inputs.where[inputs.order] & jnp.isfinite(y)
    spikes = find_outliers(y, valid & despike, 0.0)
    spikes &= jnp.sum(valid & ~spikes) >= least
    kept = inputs._replace(where=inputs.where & ~spikes[inputs.rank])
    signal = kept.signal(centre=centre, invalid=invalid, least=least)
    return signal, spikes & ~signal.invalid


def find_saturated(signal: Signal, used: Array, sign: Array, two_sided: bool) -> Bool[Array, " n"]:
    """The ``used`` samples on a clipped top: at the extreme that ``sign`` points to, or at either."""
    if not two_sided:
        return clipped_top(sign * signal.y, used, signal.resolution, _NEAR_TOP)
    sides = jnp.stack([signal.y, -signal.y])
    return jax.vmap(lambda y: clipped_top(y, used, signal.resolution, _NEAR_EITHER_TOP))(sides).any(0)
