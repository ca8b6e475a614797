"""Raman spectra of many kinds, to train on."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spectrajax._core.arguments import whole_number
from spectrajax._core.numerics import matmul
from spectrajax._results.peaks import Peaks, evaluate
from spectrajax._runtime.sharding import per_shard
from spectrajax.simulate._common import Batch, Draws, Simulation, leading_axes

_SLOTS = 48
_KNOTS = 16  # the most knots that a spline has
_DEGREE = 5


def raman(key: Array, batch: Batch = (), *, n: int = 1000) -> Simulation:
    """Raman spectra of many kinds, to train on. The axis runs from 0 to 1, and the noise has a mean variance near 1.

    The baseline is one or two fluorescence humps, a polynomial of degree up to 5, a cubic spline of up to 16 knots, or
    a sum of those. It may have a scattering tail and a filter's edge at one end, and is 0.1 to 30 times as high as the
    peaks. There are up to 48 pseudo-Voigt peaks, spread out or in groups. Their greatest height is drawn from 5 to
    5,000, and their typical FWHM from 0.2% to 3% of the axis. The noise is white or shot noise, and is sometimes
    smoothed.

    Args:
        key: A JAX random key.
        batch: The leading axes: a number of spectra, or a shape (static).
        n: The number of samples (static).

    Returns:
        A ``Simulation``: ``x``, ``y``, and the true ``peaks``, ``baseline`` and ``noise``.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> task = sj.simulate.raman(jax.random.key(0), n=200)
        >>> print(task.peaks.position.shape, f"{np.mean(np.square(task.noise)):.2f}")
        (48,) 1.00
    """
    return _raman(key, leading_axes(batch), whole_number("n", n, 2))


@per_shard
@functools.partial(jax.jit, static_argnums=(1, 2))
def _raman(key: Array, batch: tuple[int, ...], n: int) -> Simulation:
    draw, for_baseline = (Draws(part, batch) for part in jax.random.split(key))
    x, tallest = jnp.linspace(0, 1, n), 5 * 1000 ** (draw.uniform(0, 1) ** 1.3)
    peaks = _peaks(draw, tallest)
    baseline = tallest * _baseline(for_baseline, x)
    clean = baseline + evaluate(peaks, x).sum(-2)

    counts = clean - clean.min(-1, keepdims=True) + 1e-3
    shot = jnp.maximum(draw.uniform(-1, 0.95), 0)
    noise = jnp.sqrt(1 - shot + shot * counts / counts.mean(-1, keepdims=True))
    white, blur = draw.normal(n + 2), jnp.maximum(draw.uniform(-1.5, 0.7), 0)
    ripple = (white[..., 1:-1] + blur * (white[..., 2:] + white[..., :-2])) / jnp.sqrt(1 + 2 * blur**2)
    return Simulation(x, clean + noise * ripple, peaks, baseline, noise)


def _peaks(draw: Draws, tallest: Array) -> Peaks:
    present = jnp.arange(_SLOTS) + 0.7 < 0.5 + _SLOTS * draw.uniform(0, 1) ** 1.7
    # Uniform positions are warped, so that peaks cluster in some stretches and leave others empty.
    even = jnp.sort(jnp.where(present, draw.uniform(0, 1, _SLOTS), 1))
    turns, phase = draw.uniform(4, 20), draw.uniform(0, 2 * np.pi)
    bent = even + jnp.maximum(draw.uniform(-1, 1), 0) * (jnp.sin(turns * even + phase) - jnp.sin(phase)) / turns
    position = bent * jnp.minimum(draw.uniform(0.5, 2), 1)
    fwhm = draw.log_uniform(0.002, 0.03) * jnp.exp(draw.uniform(0.1, 0.6) * draw.normal(_SLOTS))
    height = tallest * draw.log_uniform(3, 100) ** -draw.uniform(0, 1, _SLOTS)
    eta = jnp.clip(draw.uniform(0, 1, _SLOTS) + 0.3 * draw.normal(), 0, 1)
    return Peaks(position, height * present, jnp.minimum(fwhm, 0.08), present=present, eta=eta)


def _baseline(draw: Draws, x: Array) -> Array:
    def sometimes(chance: float) -> Array:
        return draw.uniform(0, 1) < chance

    def hump(narrowest: float) -> Array:
        return jnp.exp(-0.5 * ((x - draw.uniform(-0.1, 1.1)) / draw.log_uniform(narrowest, 0.7)) ** 2)

    x = jnp.where(sometimes(0.85), x, 1 - x)
    humps = sometimes(0.75) * (hump(0.18) + sometimes(0.3) * draw.uniform(0, 0.6) * hump(0.08))
    order = jnp.arange(_DEGREE + 1)
    terms = draw.normal(_DEGREE + 1) * (order <= jnp.where(sometimes(0.35), draw.integer(2, _DEGREE), 1)) / (1 + order)
    polynomial = 0.3 * jnp.sum(terms[..., None] * (2 * x[..., None, :] - 1) ** order[:, None], -2)
    spans = draw.log_uniform(2, _KNOTS - 3)
    distance = jnp.abs((x * spans + 1)[..., None, :] - jnp.arange(_KNOTS)[:, None])
    basis = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
    spline = (
        sometimes(0.3) * draw.log_uniform(0.1, 2) / spans * matmul(draw.normal(_KNOTS)[..., None, :], basis)[..., 0, :]
    )
    tail = sometimes(0.25) * draw.log_uniform(0.1, 3) * jnp.exp(-x / draw.log_uniform(0.02, 0.3))
    curve = humps + polynomial + spline + tail
    curve = curve - curve.min(-1, keepdims=True) + draw.uniform(0, 0.5)
    edge = jax.nn.sigmoid((x - draw.uniform(0, 0.12)) / draw.log_uniform(0.001, 0.01))
    return draw.log_uniform(0.1, 30) * curve * jnp.where(sometimes(0.15), edge, 1)
