"""Chromatograms with the faults that Herrnberger and Groß list."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from spectrajax._core.arguments import static_number, whole_number
from spectrajax._results.peaks import Peaks, evaluate
from spectrajax._runtime.sharding import per_shard
from spectrajax.simulate._common import Batch, Draws, Simulation, leading_axes

_MINUTES = 30.0
_MOST_PEAKS = 20


def chromatogram(
    key: Array, batch: Batch = (), *, n: int = 2000, negative: float = 0.2, ruptures: int = 2
) -> Simulation:
    """Simulate 30-minute chromatograms with drift, overlap, negative peaks, baseline steps and unit Gaussian noise.

    There are 8 to 20 EMG peaks, anywhere from minute 1.5 to 28.5. Their heights are log-uniform from 10 to 300, and
    their FWHM starts at about 0.13 and doubles along the run. The baseline has a slope, a rise or fall of up to 80 from
    a solvent gradient, a slow wave, and steps ("ruptures") of up to 20. These are the faults that Herrnberger and Groß
    list.

    Args:
        key: A JAX random key.
        batch: The leading axes: a number of spectra, or a shape (static).
        n: The number of samples (static).
        negative: The chance that a peak points down (static).
        ruptures: The maximum number of steps in a baseline (static).

    Returns:
        A ``Simulation``: ``x``, ``y``, and the true ``peaks``, ``baseline`` and ``noise``.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> task = sj.simulate.chromatogram(jax.random.key(0), 64, n=200, negative=0.3)
        >>> heights = np.asarray(task.peaks.height)[task.peaks.present]
        >>> print(f"{np.mean(heights < 0):.1f}")
        0.3

    References:
        Herrnberger and Groß, "Constrained topological mapping for baseline construction".
    """
    options = whole_number("n", n, 2), static_number("negative", negative, 0, 1), whole_number("ruptures", ruptures, 0)
    return _chromatogram(key, leading_axes(batch), *options)


@per_shard
@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _chromatogram(key: Array, batch: tuple[int, ...], n: int, negative: float, ruptures: int) -> Simulation:
    draw, along = Draws(key, batch), jnp.linspace(0, 1, n)
    baseline = draw.uniform(0, 50) + draw.uniform(-40, 40) * along
    baseline += draw.uniform(-80, 80) * jax.nn.sigmoid((along - draw.uniform(0.2, 0.8)) / draw.uniform(0.04, 0.15))
    baseline += draw.uniform(0, 8) * jnp.sin(2 * jnp.pi * (draw.uniform(0.5, 2.5) * along + draw.uniform(0, 1)))
    steps = draw.uniform(-20, 20, ruptures) * (jnp.arange(ruptures) < draw.integer(0, ruptures))
    baseline += jnp.sum(
        steps[..., None] * jax.nn.sigmoid((along - draw.uniform(0.1, 0.9, ruptures)[..., None]) / 1e-3), -2
    )

    present = jnp.arange(_MOST_PEAKS) < draw.integer(8, _MOST_PEAKS)
    share = jnp.sort(jnp.where(present, draw.uniform(0.05, 0.95, _MOST_PEAKS), 1))
    sign = jnp.where(draw.uniform(0, 1, _MOST_PEAKS) < negative, -1, 1)
    peaks = Peaks(
        position=_MINUTES * share,
        height=sign * draw.log_uniform(10, 300, _MOST_PEAKS) * present,
        fwhm=draw.uniform(0.1, 0.16, _MOST_PEAKS) * (1 + share),
        tail=draw.uniform(0.2, 1.5, _MOST_PEAKS),
        present=present,
    )
    y = baseline + evaluate(peaks, _MINUTES * along).sum(-2) + draw.normal(n)
    return Simulation(_MINUTES * along, y, peaks, baseline, jnp.ones_like(y))
