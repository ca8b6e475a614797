"""The spectra that the shipped guide is trained on. They have no labels."""

import jax.numpy as jnp
from jax import Array

from spectrajax._results.peaks import Peaks, evaluate
from spectrajax.simulate._common import Draws

_SAMPLES = 512
MOST_PEAKS = 4


def practice(key: Array, batch: int, with_baseline: bool) -> Array:
    """Up to four pseudo-Voigt peaks under unit noise: 3 to 45 samples wide, one FWHM apart or more, up to 400 high."""
    draw, slot, x = Draws(key, (batch,)), jnp.arange(MOST_PEAKS), jnp.arange(_SAMPLES, dtype=float)
    present = slot < jnp.minimum(draw.integer(0, MOST_PEAKS + 1), MOST_PEAKS)
    fwhm = draw.log_uniform(4.5, 25 if with_baseline else 30) * draw.log_uniform(1 / 1.5, 1.5, MOST_PEAKS)
    fwhm = jnp.where(draw.uniform(0, 1) < 0.3, draw.uniform(4, 22, MOST_PEAKS), fwhm)
    least = 11 / jnp.sqrt(fwhm)
    height = draw.log_uniform(jnp.maximum(least, draw.log_uniform(1, 30)), draw.log_uniform(50, 400), MOST_PEAKS)

    # The room beyond the least gaps is shared at random, and in some spectra little of it lies between the peaks.
    gaps = draw.uniform(1, 2) * (fwhm + jnp.roll(fwhm, 1, -1)) / 2 * (present & (slot > 0))
    room = _SAMPLES - 1 - gaps.sum(-1, keepdims=True)
    used = jnp.minimum(draw.log_uniform(0.1, 4), 1)
    shares = used * jnp.sort(jnp.where(present, draw.uniform(0, 1, MOST_PEAKS), 1)) + (1 - used) * draw.uniform(0, 1)
    position = jnp.cumsum(gaps, -1) + room * shares

    # A peak that an end of the axis cuts is the hardest, so a third of the spectra have one.
    first, last = position[:, :1], jnp.max(position, -1, where=present, initial=0, keepdims=True)
    side, margin = draw.uniform(0, 6), draw.uniform(0, 1) * fwhm[:, :1]
    position += jnp.where(side < 1, jnp.minimum(margin - first, 0), 0)
    position += jnp.where(side > 5, jnp.maximum(_SAMPLES - 1 - margin - last, 0), 0)
    peaks = Peaks(position, height, fwhm, present=present, eta=draw.uniform(0, 1, MOST_PEAKS))
    y = evaluate(peaks, x).sum(-2) + draw.normal(_SAMPLES)
    if not with_baseline:
        return y
    hump = jnp.exp(-0.5 * ((x - draw.uniform(-200, 700)) / draw.log_uniform(180, 600)) ** 2)
    return y + draw.uniform(0, 250) * hump + draw.uniform(-0.2, 0.2) * x
