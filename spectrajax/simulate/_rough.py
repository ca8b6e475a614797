"""Signals with the faults of instruments, on which the shipped guides are trained."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from spectrajax._core.arguments import choice, whole_number
from spectrajax._results.peaks import Peaks, evaluate
from spectrajax._runtime.sharding import per_shard
from spectrajax.simulate._common import Batch, Draws, Simulation, leading_axes

_FLAWLESS = 0.2  # the fraction of signals that have none of the faults
_TAPS = 6  # samples to either side, over which noise may be correlated

_Fault = Callable[[float], Array]  # takes a probability, and picks which of the flawed signals have that fault


def rough(
    key: Array,
    batch: Batch = (),
    *,
    n: int = 512,
    most_peaks: int = 6,
    shape: str = "pseudo_voigt",
    faults: bool = True,
) -> Simulation:
    """Simulate signals with the faults of real instruments, in noise of standard deviation 1 or more.

    The axis is uneven, with a mean step of 1. The peaks are 2 to 60 wide and up to 100,000 high. Some are cut off by an
    end of the axis, or are too faint to see. One signal in five has no faults: its peaks have exact line shapes and are
    at least a FWHM apart, on a sloping hump in white noise. Each of the others has some of these faults:

    - peaks that are asymmetric, have extra wings, are as close as 0.6 FWHM, or differ widely in width;
    - shot noise, smoothed noise, resampled noise, and spikes;
    - fluorescence, ripples, the edge of a filter, and a step.

    Args:
        key: A JAX random key.
        batch: The leading axes: a number of spectra, or a shape (static).
        n: The number of samples (static).
        most_peaks: The maximum number of peaks. Each count from 0 to this is equally likely (static).
        shape: ``"pseudo_voigt"`` for spectra, or ``"emg"`` for chromatograms (static).
        faults: If False, no signal has faults (static).

    Returns:
        A ``Simulation``: ``x``, ``y``, and the true ``peaks``, ``baseline`` and ``noise``.

    Examples:
        >>> import jax
        >>> import spectrajax as sj
        >>> task = sj.simulate.rough(jax.random.key(0), 64, shape="emg")
        >>> print(task.y.shape, task.peaks.height.max() > 10_000, task.peaks.lean.any())
        (64, 512) True True
    """
    sizes = whole_number("n", n, 2), whole_number("most_peaks", most_peaks, 1)
    return _rough(key, leading_axes(batch), *sizes, choice("shape", shape, ("pseudo_voigt", "emg")), bool(faults))


def _positions(draw: Draws, fault: _Fault, n: int, fwhm: Array, present: Array) -> Array:
    """Place the peaks with minimum gaps, and divide the spare room at random. In some signals the peaks bunch up."""
    most, least = present.shape[-1], jnp.where(fault(0.4), draw.uniform(0.6, 1.2), draw.uniform(1, 2))
    gaps = least * (fwhm + jnp.roll(fwhm, 1, -1)) / 2 * (present & (jnp.arange(most) > 0))
    gaps *= jnp.minimum((n - 1) / (gaps.sum(-1, keepdims=True) + 1), 1)
    used = jnp.minimum(draw.log_uniform(0.1, 4), 1)
    shares = used * jnp.sort(jnp.where(present, draw.uniform(0, 1, most), 1)) + (1 - used) * draw.uniform(0, 1)
    position = jnp.cumsum(gaps, -1) + (n - 1 - gaps.sum(-1, keepdims=True)) * shares

    # A peak that is cut off by an end of the axis is the hardest case, so a third of the signals have one.
    first, last = position[..., :1], jnp.max(position, -1, where=present, initial=0, keepdims=True)
    side, margin = draw.uniform(0, 6), draw.uniform(0, 1) * fwhm[..., :1]
    position += jnp.where(side < 1, jnp.minimum(margin - first, 0), 0)
    return position + jnp.where(side > 5, jnp.maximum(n - 1 - margin - last, 0), 0)


def _peaks(draw: Draws, fault: _Fault, n: int, most: int, shape: str, tallest: Array) -> Peaks:
    present, unlike = jnp.arange(most) < draw.integer(0, most), jnp.where(fault(0.2), 3, 1.5)
    fwhm = jnp.clip(draw.log_uniform(4, 30) * draw.log_uniform(1 / unlike, unlike, most), 2, 60)
    height = draw.log_uniform(jnp.maximum(4 / jnp.sqrt(fwhm), tallest / draw.log_uniform(2, 300)), tallest, most)
    form, departs = draw.uniform(0, 1, most), fault(0.6) * draw.uniform(0, 1)
    own: dict[str, Any] = {"tail": jnp.sinh(3 * form - 0.7)} if shape == "emg" else {"eta": form}
    return Peaks(
        _positions(draw, fault, n, fwhm, present),
        height * present,
        fwhm,
        present=present,
        shape=shape,
        **own,
        lean=departs * draw.uniform(-0.3, 0.3, most),
        left_wing=departs * draw.uniform(0, 1, most) ** 2,
        right_wing=departs * draw.uniform(0, 1, most) ** 2,
    )


def _baseline(draw: Draws, fault: _Fault, along: Array, tallest: Array) -> Array:
    n = len(along)

    def hump(narrowest: float) -> Array:
        return jnp.exp(-0.5 * ((along - draw.uniform(-0.4, 1.4)) / draw.log_uniform(narrowest, 1.2)) ** 2)

    plain = draw.uniform(0, 250) * hump(0.35) + draw.uniform(-100, 100) * along
    glow = fault(0.4) * tallest * draw.log_uniform(0.03, 10) * hump(0.15)
    turns = draw.log_uniform(1, 4, 2)[..., None] * along + draw.uniform(0, 1, 2)[..., None]
    ripples = fault(0.3) * draw.log_uniform(0.3, 3) * jnp.sin(2 * jnp.pi * turns).sum(-2)
    rise = jax.nn.sigmoid((along - draw.uniform(0, 0.2)) * n / draw.log_uniform(1.5, 15))
    edge = fault(0.12) * tallest * draw.log_uniform(0.05, 2) * rise
    step = fault(0.08) * draw.uniform(-30, 30) * (along > draw.uniform(0, 1))
    return plain + glow + ripples + edge + step


def _unit_noise(draw: Draws, fault: _Fault, n: int) -> Array:
    """Correlated noise of unit variance: white noise that is blurred, and interpolated as resampling would do."""
    taps, white = jnp.arange(-_TAPS, _TAPS + 1), draw.normal(n + 2 * _TAPS)
    place = fault(0.2) * ((jnp.arange(n) * draw.log_uniform(0.01, 0.3)) % 1)
    blur = jnp.where(fault(0.3), draw.log_uniform(0.4, 1.8), 0.1)
    weights = jnp.exp(-0.5 * (taps / blur) ** 2)[..., None, :]
    weights = (1 - place[..., None]) * weights + place[..., None] * jnp.roll(weights, 1, -1)
    return jnp.sum(weights * white[..., jnp.arange(n)[:, None] + _TAPS + taps], -1) / jnp.linalg.norm(weights, axis=-1)


@per_shard
@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4, 5))
def _rough(key: Array, batch: tuple[int, ...], n: int, most: int, shape: str, faults: bool) -> Simulation:
    for_axis, *keys = jax.random.split(key, 3)
    draw, more = (Draws(key, batch) for key in keys)
    flawed, along = (draw.uniform(0, 1) > _FLAWLESS) & faults, jnp.linspace(0, 1, n)

    def fault(chance: float) -> Array:
        return flawed & (more.uniform(0, 1) < chance)

    x = (n - 1) * along * (1 + jax.random.uniform(for_axis, minval=-0.25, maxval=0.25) * (1 - along))
    tallest = jnp.where(fault(0.45), draw.log_uniform(100, 1e5), draw.log_uniform(8, 400))
    peaks, baseline = _peaks(draw, fault, n, most, shape, tallest), _baseline(more, fault, along, tallest)
    mean = baseline + evaluate(peaks, x).sum(-2)
    noise = jnp.sqrt(1 + fault(0.45) * draw.log_uniform(1e-3, 1) * (mean - mean.min(-1, keepdims=True)))
    spikes = fault(0.15) * (draw.uniform(0, 1, n) < 2 / n) * draw.log_uniform(10, 1000, n)
    return Simulation(x, mean + noise * (_unit_noise(draw, fault, n) + spikes), peaks, baseline, noise)
