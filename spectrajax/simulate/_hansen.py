"""The task of Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data"."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from spectrajax._core.arguments import whole_number
from spectrajax._results.peaks import Peaks, evaluate
from spectrajax._runtime.sharding import per_shard
from spectrajax.lineshapes._hansen import fwhm_over_gamma
from spectrajax.simulate._common import Batch, Draws, Simulation, leading_axes

_SAMPLES = 500
_MOST_PEAKS = 4
_GAP = 50.0
_NOISE = 0.01


def hansen(key: Array, batch: Batch = (), *, count: int | None = None) -> Simulation:
    """Spectra over 0…499 with no baseline, noise of 0.01, and 0 to 4 peaks of the shape ``hansen_voigt``.

    Positions are uniform and at least 50 apart, heights 0.2 to 0.8, γ 5 to 15 and η 0 to 1. The paper also keeps the
    heights 0.2 apart. That rule is dropped here, because four random heights in this range cannot meet it.

    Args:
        key: A JAX random key.
        batch: The leading axes: a number of spectra, or a shape (static).
        count: The number of peaks, in place of a random one (static).

    Returns:
        A ``Simulation``: ``x``, ``y``, and the true ``peaks``, ``baseline`` and ``noise``.

    Raises:
        ValueError: If ``count`` is not from 0 to 4.

    Examples:
        >>> import jax
        >>> import spectrajax as sj
        >>> task = sj.simulate.hansen(jax.random.key(0), count=3)
        >>> print(task.y.shape, task.peaks.present)
        (500,) [ True  True  True False]

    References:
        Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data".
    """
    if count is not None and whole_number("count", count, 0) > _MOST_PEAKS:
        raise ValueError(f"count must be from 0 to {_MOST_PEAKS}, not {count}")
    return _hansen(key, leading_axes(batch), count)


@per_shard
@functools.partial(jax.jit, static_argnums=(1, 2))
def _hansen(key: Array, batch: tuple[int, ...], given: int | None) -> Simulation:
    draw, slot = Draws(key, batch), jnp.arange(_MOST_PEAKS)
    count = draw.integer(0, _MOST_PEAKS) if given is None else draw.integer(given, given)
    present, eta = slot < count, draw.uniform(0, 1, _MOST_PEAKS)
    share = jnp.sort(jnp.where(present, draw.uniform(0, 1, _MOST_PEAKS), 1))
    peaks = Peaks(
        position=jnp.minimum(_GAP * slot + (_SAMPLES - 1 - _GAP * (count - 1)) * share, _SAMPLES - 1),
        height=draw.uniform(0.2, 0.8, _MOST_PEAKS) * present,
        fwhm=draw.uniform(5, 15, _MOST_PEAKS) * fwhm_over_gamma(eta),
        eta=eta,
        present=present,
        shape="hansen_voigt",
    )
    x = jnp.arange(_SAMPLES, dtype=eta.dtype)
    y = evaluate(peaks, x).sum(-2) + _NOISE * draw.normal(_SAMPLES)
    return Simulation(x, y, peaks, jnp.zeros_like(y), jnp.full_like(y, _NOISE))
