"""Find spikes in repeats and maps: narrow features of one spectrum that the spectra around it lack."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import bridge, divide, mean, shifted
from spectrajax._core.signal import Inputs, Signal
from spectrajax._core.windows import grey_opening, running_minimum
from spectrajax._runtime.batching import map_rows
from spectrajax._runtime.sharding import per_shard
from spectrajax.clean._artefacts import find_spikes
from spectrajax.clean._noise import robust_rms, sampling
from spectrajax.clean._outliers import find_gross_outliers

_PER_AXIS = 4  # neighbours along each axis; the median of four is robust to a spike in one
_CLEAR, _SKIRT = 5.0, 2.5  # thresholds in σ above the neighbours, for a spike's top and for the samples next to it
_BROAD = 4  # features this many times wider than a spike are background, which may differ between neighbours
_STRETCH = 32  # samples to each side, over which the noise is measured
_MISMATCH = 0.5  # the fraction by which a sharp line's height may differ between neighbours
# A band in the mean spectrum must rise above an opening by this many times the noise. Noise alone stays well below
# that.
_BAND = 6.0


class _Parts(NamedTuple):
    """The components of a spectrum that are compared with its neighbours, in the units of its ``Signal``."""

    detail: Float[Array, " n"]  # the signal minus its background
    bands: Float[Array, " n"]  # `detail` without features as narrow as a spike, and with its mean subtracted
    usable: Bool[Array, " n"]
    unit: Float[Array, ""]


class _Consensus(NamedTuple):
    """Statistics of the neighbours' ``detail``, after each neighbour is scaled to match the spectrum."""

    median: Float[Array, " n"]
    spread: Float[Array, " n"]  # about 1.3σ, for any number of neighbours
    compared: Bool[Array, " n"]  # where at least one neighbour is usable


def _neighbours(batch: tuple[int, ...]) -> np.ndarray:
    """The indices of each spectrum's neighbours, ``[spectra, neighbours]``.

    At the edge of an axis, all of them lie on one side.
    """
    grid, found = np.arange(math.prod(batch)).reshape(batch), []
    for axis, size in enumerate(batch):
        count, at = min(_PER_AXIS, size - 1), np.arange(size)
        first = np.clip(at - count // 2, 0, size - 1 - count)
        found += [np.take(grid, first + k + (first + k >= at), axis).ravel() for k in range(count)]
    return np.stack(found, -1)


def _running_mean(values: Array, weights: Array, half: int) -> Array:
    sums = lax.reduce_window(jnp.stack([values * weights, weights]), 0.0, lax.add, (1, 2 * half + 1), (1, 1), "SAME")
    return divide(sums[0], sums[1])


def _opened(y: Array, half: int) -> Array:
    return grey_opening(y, half, half)


def _plausible(inputs: Inputs) -> tuple[Signal, Array]:
    """The signal without gross outliers, which would otherwise set its scale, and the mask of those outliers."""
    gross = find_gross_outliers(lax.stop_gradient(inputs.y), jnp.logical_and(inputs.where, jnp.isfinite(inputs.y)))
    return inputs._replace(where=inputs.where & ~gross).signal(least=1), gross[inputs.order]


def _parts(signal: Signal, half: int) -> _Parts:
    y = bridge(signal.y, signal.x, signal.valid)
    background = _running_mean(_opened(y, _BROAD * half), jnp.ones_like(y), _BROAD * half)
    bands = _opened(y, half) - background
    usable = signal.valid & jnp.any(signal.y > 0)  # a map's unmeasured spectra are constant
    return _Parts(y - background, bands - mean(bands, usable), usable, signal.frame.y_unit)


def _consensus(own: _Parts, others: _Parts, noise: Array) -> _Consensus:
    both, same_scale = others.usable & own.usable, others.unit / own.unit
    # A neighbour without bands does not constrain the gain, so a prior keeps that at 1 in the user's units.
    prior = (noise / same_scale) ** 2
    gain = divide(mean(others.bands * own.bands, both) + prior * same_scale, mean(others.bands**2, both) + prior)
    scaled = lax.stop_gradient(jnp.maximum(gain, 0))[:, None] * others.detail
    scaled -= lax.stop_gradient(mean(jnp.clip(scaled - own.detail, -3 * noise, 3 * noise), both))[:, None]
    count, ranked = others.usable.sum(0), jnp.sort(jnp.where(others.usable, scaled, jnp.inf), 0)

    def at(rank: Array) -> Array:
        return jnp.where(count > 0, jnp.take_along_axis(ranked, jnp.maximum(rank, 0)[None], 0)[0], 0)

    # Of only two neighbours the lower is taken, since the other may hold a spike.
    median = (at((count - 1) // 2) + at(jnp.where(count > 2, count // 2, 0))) / 2
    return _Consensus(median, at(3 * count // 4 - 1) - at(count // 4 - 1), count > 0)


def _on_band(detail: Array, bands: Array, half: int) -> Array:
    """Where the other spectra have a band. ``detail`` and ``bands`` are sums over the spectra."""
    noise = robust_rms(jnp.diff(detail, 2) / 6**0.5, jnp.ones(len(detail) - 2, bool), 1e-6 * jnp.ptp(detail))
    return bands - _opened(bands, _BROAD * half) > _BAND * noise


def _rises(residual: Array, others: _Consensus, on_band: Array, known: Array, floor: Array, half: int) -> Array:
    """The spikes in a spectrum's ``residual`` from the median of its neighbours."""
    median, spread = others.median, others.spread
    base = -_opened(-_opened(residual, _BROAD * half), _BROAD * half)
    overall = jnp.maximum(robust_rms(jnp.diff(residual, prepend=residual[0]), known, floor), floor)
    excess = residual - base
    excess -= _running_mean(excess, known & (excess < 6 * overall), _STRETCH)
    overall = jnp.maximum(robust_rms(excess, known, floor), floor)
    sigma = jnp.sqrt(_running_mean(jnp.minimum(excess**2, (4 * overall) ** 2), known, _STRETCH))
    # Shot noise on a narrow band shows only in how the neighbours differ there.
    sigma = jnp.maximum(jnp.maximum(sigma, floor), 0.7 * _running_mean(spread, known, 2))

    def widened(values: Array) -> Array:
        return -running_minimum(-values, 1, 1)

    # A band may move by a sample between neighbours, and a sharp line may change its height.
    allowance = widened(median) - median + _MISMATCH * widened(median - _opened(median, half))
    # In a map, a band may be several times as strong as in the neighbours. On a band, only a sharper rise counts as a
    # spike.
    narrow, sharp = (residual - _opened(residual, k) for k in (half, 1))
    spikes = known & (excess > _CLEAR * sigma + allowance) & (excess >= widened(excess))
    spikes &= (sharp > 0.6 * excess) | ((narrow > 0.45 * excess) & ~on_band)
    ends = np.array([0, -1])  # at an end, an optical filter's edge is also a narrow rise, but a gradual one
    spikes = spikes.at[ends].min(4 * excess[np.array([1, -2])] < excess[ends])
    skirt = known & (excess > _SKIRT * sigma + allowance)
    return lax.fori_loop(0, 2 * half, lambda _, s: s | (skirt & (shifted(s, -1) | shifted(s, 1))), spikes)


@per_shard
@functools.partial(jax.jit, static_argnames=("batch", "max_fwhm"))
def despike_among_neighbours(rows: Inputs, batch: tuple[int, ...], max_fwhm: float) -> tuple[Array, Array]:
    half = math.ceil(max_fwhm / 2)
    parts = map_rows(lambda inputs: _parts(_plausible(inputs)[0], half), rows, (math.prod(batch),))
    detail, bands = (jnp.sum(part, 0, where=parts.usable) for part in (parts.detail, parts.bands))

    def one(row: tuple[Inputs, _Parts, Array]) -> tuple[Array, Array]:
        inputs, own, neighbours = row
        signal, gross = _plausible(inputs)
        fixed = lax.stop_gradient(signal)
        samples = sampling(fixed, fixed.valid)
        noise = jnp.maximum(robust_rms(samples.roughness(fixed.y), samples.inner, samples.floor), samples.floor)
        others = _consensus(own, jax.tree.map(lambda a: a[neighbours], parts), noise)
        median, compared = others.median, others.compared
        known, floor = compared & own.usable, jnp.maximum(samples.floor, 0.5 * samples.quantum)
        residual = bridge(own.detail - median, signal.x, known)
        on_band = _on_band(detail, bands - jnp.where(own.usable, own.bands, 0), half)
        spikes = _rises(*lax.stop_gradient((residual, others)), on_band, known, floor, half)
        spikes |= gross | (find_spikes(fixed) & ~compared)
        kept = signal.valid & ~spikes
        restored = median + bridge(_running_mean(signal.y - median, kept, _BROAD * half), signal.x, kept)
        cleaned = jnp.where(spikes & compared, restored, bridge(signal.y, signal.x, kept))
        return (signal.frame.y_origin + signal.frame.y_unit * cleaned)[inputs.rank], spikes[inputs.rank]

    return map_rows(one, (rows, parts, jnp.asarray(_neighbours(batch))), batch)
