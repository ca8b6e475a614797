"""The task of Schmidt et al., "Peak detection and baseline correction using a convolutional neural network"."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import matmul
from spectrajax._results.peaks import Peaks, evaluate
from spectrajax._runtime.sharding import per_shard
from spectrajax.simulate._common import Batch, Draws, Simulation, leading_axes

_SAMPLES = 200
_FIRST, _LAST = 39.0, 159.0  # the paper's 40 and 160, counted from 0
# The Voigt with σ = γ = 1, whose Lorentzian and Gaussian FWHMs are in the ratio eta / sqrt(1 - eta).
_FWHM = 3.6011357
_RATIO_SQUARED = 1 / (2 * math.log(2))
_ETA = (math.sqrt(_RATIO_SQUARED**2 + 4 * _RATIO_SQUARED) - _RATIO_SQUARED) / 2


def schmidt(
    key: Array,
    batch: Batch = (),
    *,
    psnr: ArrayLike = 9.0,
    peaks: int | tuple[int, int] = 1,
    fwhm: float | tuple[float, float] = _FWHM,
) -> Simulation:
    """Spectra of 200 samples: a Voigt peak of height 1, anywhere from 39 to 159, on a smoothed random walk.

    The walk has unit steps, and goes forward and back through a second-order Butterworth filter with a cutoff of 0.01.
    The noise has a standard deviation of ``10 ** (-psnr / 20)``.

    Beyond the paper, ``peaks`` and ``fwhm`` may be ranges ``(least, most)``, drawn uniformly. Neighbours then stand at
    least twice their mean FWHM apart.

    Args:
        key: A JAX random key.
        batch: The leading axes: a number of spectra, or a shape (static).
        psnr: The peak's signal-to-noise ratio in dB, a number or one for each spectrum.
        peaks: The number of peaks, or its range (static).
        fwhm: The FWHM in samples, or its range. The default is that of the paper's Voigt, with σ = γ = 1 (static).

    Returns:
        A ``Simulation``: ``x``, ``y``, and the true ``peaks``, ``baseline`` and ``noise``.

    Raises:
        ValueError: If a range is reversed, its peaks do not fit, or ``psnr`` does not broadcast to ``batch``.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> task = sj.simulate.schmidt(jax.random.key(0), 64, psnr=20)
        >>> print(task.y.shape, f"{np.mean(task.peaks.fwhm):.1f} {np.mean(task.noise):.2f}")
        (64, 200) 3.6 0.10

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """
    batch = leading_axes(batch)
    counts = tuple(arguments.whole_number("peaks", count, 0) for count in _range("peaks", peaks))
    widths = tuple(arguments.static_number("fwhm", width, 0.1) for width in _range("fwhm", fwhm))
    if counts[0] > counts[1] or widths[0] > widths[1]:
        raise ValueError(f"peaks and fwhm must give the least value first, not {peaks} and {fwhm}")
    if 2 * widths[1] * (counts[1] - 1) > _LAST - _FIRST:
        raise ValueError(f"{counts[1]} peaks with an fwhm of {widths[1]:g} do not fit from {_FIRST:g} to {_LAST:g}")
    psnr = arguments.finite("psnr", psnr)
    if not arguments.broadcasts(psnr.shape, batch):
        raise ValueError(f"psnr has shape {psnr.shape}, and must broadcast to {batch}")
    return _schmidt(key, psnr, batch, counts, widths)


def _range(name: str, value: object) -> tuple:
    ends = tuple(value) if isinstance(value, tuple | list) else (value, value)
    if len(ends) != 2:
        raise ValueError(f"{name} must be one value or a pair (least, most), not {value!r}")
    return ends


@functools.cache
def walk_responses() -> np.ndarray:
    """Row ``i`` is the baseline's response to the walk's step ``i``. The walk and its filter are both linear."""
    from scipy import signal

    return signal.filtfilt(*signal.butter(2, 0.01), np.cumsum(np.eye(_SAMPLES), axis=1))


@per_shard
@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _schmidt(key: Array, psnr: Array, batch: tuple[int, ...], counts: tuple, widths: tuple) -> Simulation:
    draw, slots = Draws(key, batch), max(counts[1], 1)
    baseline = matmul(draw.normal(_SAMPLES), jnp.asarray(walk_responses()))
    present = jnp.arange(slots) < draw.integer(*counts)
    fwhm = draw.uniform(widths[0], widths[1], slots)
    gaps = jnp.cumsum((present * (fwhm + jnp.roll(fwhm, 1, -1))).at[..., 0].set(0), -1)
    share = jnp.sort(jnp.where(present, draw.uniform(0, 1, slots), 1))
    position = _FIRST + gaps + (_LAST - _FIRST - gaps[..., -1:]) * share
    peaks = Peaks(position, 1.0 * present, fwhm, present=present, shape="voigt", eta=_ETA)
    x = jnp.arange(_SAMPLES, dtype=baseline.dtype)
    noise = jnp.broadcast_to(10 ** (-psnr[..., None] / 20), baseline.shape)
    y = baseline + evaluate(peaks, x, shape="voigt").sum(-2) + noise * draw.normal(_SAMPLES)
    return Simulation(x, y, peaks, baseline, noise)
