"""The continuous wavelet transform of one signal."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array
from jaxtyping import Float

WAVELETS = ("ricker", "bior1.3")
RICKER_NORM = 2 / (math.sqrt(3) * math.pi**0.25)
_LEVELS = 10


@functools.cache
def _biorthogonal() -> tuple[np.ndarray, np.ndarray]:
    """The running integral of bior1.3's analysing wavelet about its centre, by the cascade algorithm."""
    low, values = np.array([-1, 1, 8, 8, 1, -1]) / 8, np.array([1.0, -1.0])
    for _ in range(_LEVELS - 1):
        values = np.convolve(np.stack([values, 0 * values], 1).ravel()[:-1], low)
    return (np.arange(len(values) + 1) - len(values) / 2) / 2**_LEVELS, np.append(0, np.cumsum(values)) / 2**_LEVELS


def _integral(wavelet: str, t: Array) -> Array:
    if wavelet == "ricker":
        return RICKER_NORM * t * jnp.exp(-(t**2) / 2)
    return jnp.interp(t, *(jnp.asarray(table, t.dtype) for table in _biorthogonal()))


def kernels(scales: Float[Array, " scales"], wavelet: str, reach: int) -> Float[Array, "scales 2*reach+1"]:
    """Each tap is the wavelet's integral over one sample, so even the finest scale sums to zero."""
    edges = jnp.arange(-reach, reach + 2, dtype=scales.dtype) - 0.5
    return jnp.sqrt(scales)[:, None] * jnp.diff(_integral(wavelet, edges / scales[:, None]))


def correlate(y: Float[Array, " n"], taps: Float[Array, "... odd"]) -> Float[Array, "... n"]:
    """Correlate ``y`` with centred ``taps``, taking ``y`` as zero past its ends."""
    reach = taps.shape[-1] // 2
    size = scipy.fft.next_fast_len(max(len(y), reach + 1) + reach, real=True)
    return jnp.fft.irfft(jnp.fft.rfft(y, size) * jnp.fft.rfft(taps[..., ::-1], size), size)[..., reach : reach + len(y)]
