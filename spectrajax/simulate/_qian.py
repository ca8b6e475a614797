"""The spectrum on which Qian, Wu and Hao compare detectors."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._results.peaks import Peaks, evaluate
from spectrajax._runtime.sharding import per_shard
from spectrajax.simulate._common import Batch, Simulation, leading_axes

_SAMPLES = 3000
_PEAKS = ((645, 1090, 1535, 2130, 2200, 2270), (3, 6, 9, 6, 6, 6), (25, 30, 35, 40, 45, 50))  # the paper's Table 2
SPIKES = {400: 9.0, 800: 15.0, 1200: 10.0, 2000: 12.0, 2400: 15.0}  # the height at each position


def qian(key: Array, batch: Batch = (), *, snr: ArrayLike = 13.0, spikes: bool = True) -> Simulation:
    """Three single and three overlapping Gaussians: the spectrum on which Qian, Wu and Hao compare detectors.

    The paper gives the peaks and the spikes, but not the axis, the baseline or the definition of its signal-to-noise
    ratio. Here the axis is 0 to 2999 in steps of 1. The baseline is a slope and a broad hump, which together span about
    the height of the tallest peak. The ratio is ::

        snr = 10 * log10(mean square of the peaks / variance of the noise)

    Args:
        key: A JAX random key.
        batch: The leading axes: a number of spectra, or a shape (static).
        snr: The signal-to-noise ratio in dB, a number or one for each spectrum.
        spikes: Add spikes of one sample at 400, 800, 1200, 2000 and 2400 (static).

    Returns:
        A ``Simulation``: ``x``, ``y``, and the true ``peaks``, ``baseline`` and ``noise``.

    Raises:
        ValueError: If ``snr`` does not broadcast to ``batch``.

    Examples:
        20 dB more is a tenth of the noise:

        >>> import jax
        >>> import spectrajax as sj
        >>> task = sj.simulate.qian(jax.random.key(0), 2, snr=[10, 30])
        >>> print(f"{task.noise[0, 0]:.2f} {task.noise[1, 0]:.3f}")
        0.48 0.048

    References:
        Qian, Wu and Hao, "An automated algorithm of peak recognition based on continuous wavelet transformation and
        local signal-to-noise ratio", Applied Spectroscopy 71, 1947 (2017). https://doi.org/10.1177/0003702817700656
    """
    batch, snr = leading_axes(batch), arguments.finite("snr", snr)
    if not arguments.broadcasts(snr.shape, batch):
        raise ValueError(f"snr has shape {snr.shape}, and must broadcast to {batch}")
    return _qian(key, snr, batch, bool(spikes))


@per_shard
@functools.partial(jax.jit, static_argnums=(2, 3))
def _qian(key: Array, snr: Array, batch: tuple[int, ...], spikes: bool) -> Simulation:
    x, shape = jnp.arange(float(_SAMPLES)), (*batch, _SAMPLES)
    peaks = Peaks(*_PEAKS, shape="gaussian")
    pure = evaluate(peaks, x).sum(-2)
    baseline = 2 + 3 * x / _SAMPLES + 8 * jnp.exp(-0.5 * ((x - 1300) / 700) ** 2)
    noise = jnp.broadcast_to(jnp.sqrt(jnp.mean(pure**2)) * 10 ** (-snr[..., None] / 20), shape)
    y = pure + baseline + noise * jax.random.normal(key, shape)
    y = y.at[..., np.array(list(SPIKES))].add(spikes * jnp.array(list(SPIKES.values())))
    peaks = jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape), peaks)
    return Simulation(x, y, peaks, jnp.broadcast_to(baseline, shape), noise)
