"""Samples that do not measure the signal: cosmic spikes and clipped tops."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from spectrajax._core.numerics import bridge, shifted
from spectrajax._core.signal import Signal
from spectrajax.clean._noise import robust_rms, sampling

# A spike's rise over its neighbours, against their rise over the next ones. A peak of FWHM 2 reaches 3.2.
_ABRUPTNESS = 4.0


def find_spikes(signal: Signal) -> Bool[Array, " n"]:
    """Runs of one or two samples, or ragged ones of four, of either sign, that no peak and no noise could make."""
    y, samples = bridge(signal.y, signal.x, signal.valid), sampling(signal, signal.valid)
    rough = jnp.abs(samples.roughness(y))
    overall = jnp.maximum(robust_rms(rough, samples.inner, samples.floor), samples.floor)
    ahead = jnp.asarray(sum(shifted(rough, k, 0) for k in range(6))) / 6

    spikes = jnp.zeros_like(signal.valid)
    for width in (1, 2, 4):
        first, last, left, right = y, shifted(y, width - 1), shifted(y, -1), shifted(y, width)
        left, right = left.at[0].set(right[0]), right.at[-width].set(left[-width])
        shoulder = (left - shifted(y, -2) + right - shifted(y, width + 1)) / 2
        local = jnp.maximum(overall, 0.8 * (shifted(ahead, -7) + shifted(ahead, width + 1)))  # shot noise on a peak
        for sign in (1, -1):
            lowest = jnp.minimum(sign * first, sign * last)
            rise, clear = lowest - sign * (left + right) / 2, lowest - jnp.maximum(sign * left, sign * right)
            found = (clear > 7 * local) & (rise > _ABRUPTNESS * jnp.abs(shoulder))
            found &= shifted(signal.valid, -1, True) & shifted(signal.valid, width, True) | (clear > 50 * local)
            if width == 4:  # a narrow peak has edges as abrupt, but its logarithm never sags
                a, b, c, d = (sign * (shifted(y, k) - (left + right) / 2) for k in range(4))
                found &= (jnp.minimum(b, c) > 0.5 * rise) & ((b**2 < 0.6 * a * c) | (c**2 < 0.6 * b * d))
            for k in range(width):
                spikes |= shifted(found, -k, False)
    return spikes & signal.valid


def find_saturated(signal: Signal, used: Array, sign: Array, two_sided: bool) -> Bool[Array, " n"]:
    """Samples on a flat top at the signal's extreme, with edges too sharp for the top of a peak."""
    if two_sided:  # the baseline itself may then be the flat extreme
        tops = [find_saturated(signal, used, side * sign, False) for side in (1, -1)]
        return (tops[0] & (4 * tops[0].sum() < used.sum())) | (tops[1] & (4 * tops[1].sum() < used.sum()))
    y = sign * signal.y
    top = jnp.max(y, where=used, initial=-jnp.inf)
    depth = jnp.where(used, top - y, jnp.inf)
    span = jnp.max(depth, where=used, initial=0)

    def flat_top(tolerance: Array, least: int) -> Array:
        near = depth <= tolerance
        in_runs = jnp.sum(near & shifted(near, 1, False) & shifted(near, -1, False))
        # Nine times further down a rounded top is three times as wide.
        sharp = jnp.sum(depth <= 9 * tolerance) < 1.6 * jnp.sum(near)
        return near & (in_runs >= least - 2) & sharp & (span > 20 * tolerance)

    exact = flat_top(jnp.maximum(2 * signal.resolution, 0.6 * sampling(signal, used).quantum), 3)
    noisy = flat_top(0.01 * span, 10)  # a dark spectrum, subtracted, leaves a clipped top rough, with hot pixels in it
    before, after = (sum(shifted(noisy, side * k, False) for k in (1, 2, 3)) > 0 for side in (-1, 1))
    return exact | noisy | (used & before & after)
