"""Samples that do not measure the signal: cosmic spikes, dead pixels, gross outliers and clipped tops."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from spectrajax._core.signal import LEAST_SAMPLES, Inputs, Signal
from spectrajax.clean._clipping import clipped_top
from spectrajax.clean._outliers import find_outliers

# The largest fraction of the samples that may lie near a clipped top. Fluorescence can saturate half of a detector, so
# the first limit is generous. The second applies where peaks may point either way: there the flat floor between crowded
# peaks also looks like a clipped top, and must be rejected.
_NEAR_TOP, _NEAR_EITHER_TOP = 2 / 3, 1 / 3


def find_spikes(signal: Signal) -> Bool[Array, " n"]:
    """Find short runs of samples, above or below the signal, that neither a real line nor noise can explain.

    ``signal`` is already scaled, so a gross outlier may have cost the other samples their precision. ``without_spikes``
    avoids that by searching before the scaling.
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
    """Return ``inputs.signal(...)`` with the spikes treated as missing, and the spikes in that signal's order.

    No gradient flows through the spike mask. It is empty for an unusable signal, and for one that would be left with
    too few samples.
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
    """The ``used`` samples on a clipped top, at the extreme that ``sign`` selects or, if ``two_sided``, at either."""
    if not two_sided:
        return clipped_top(sign * signal.y, used, signal.resolution, _NEAR_TOP)
    sides = jnp.stack([signal.y, -signal.y])
    return jax.vmap(lambda y: clipped_top(y, used, signal.resolution, _NEAR_EITHER_TOP))(sides).any(0)
