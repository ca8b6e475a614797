"""The linear filters of a guide's pass. Each is one matrix product, so that it costs few kernels on any device."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from spectrajax._core.numerics import binned, matmul
from spectrajax._core.smoother import Smoother, smoother

BLOCK = 32  # outputs in one row of a product; a filter may extend half as far to each side
REACHES = np.array([4.0, 8.0])  # of the two contrasts, which match peaks of about these FWHM
_COARSER = 4  # the two contrasts are repeated on means of this many samples, and so on
_KNOTS, _LEAST_BIN = 64, 4  # a rough baseline has at most this many knots, of at least this many samples
_SPARE = 2  # knots beyond each end, which its interpolation needs


def _contrast(level: int) -> np.ndarray:
    """The filter that gives one level's contrast in ``_core.pyramid``."""
    taps = np.kron([-0.5, 1, -0.5], np.arange(2 ** (level + 1)) == 0)
    for finer in range(level):
        taps = np.convolve(taps, np.kron([1, 4, 6, 4, 1], np.arange(2**finer) == 0) / 16)
    return np.trim_zeros(taps)


TAPS = (np.array([1.0, -4, 6, -4, 1]), _contrast(1), _contrast(2))  # fourth differences, and the two contrasts
RESPONSES = np.array([np.linalg.norm(taps) for taps in TAPS])  # to white noise of unit size


@functools.cache
def _banded(filters: int) -> np.ndarray:
    """The last few of ``TAPS`` as a matrix from two blocks to the middle one, scaled to keep white noise's size."""
    rows = [
        np.roll(np.pad(taps / size, (0, 2 * BLOCK - len(taps))), BLOCK // 2 - len(taps) // 2 + k)
        for taps, size in zip(TAPS[-filters:], RESPONSES[-filters:], strict=True)
        for k in range(BLOCK)
    ]
    return np.stack(rows, 1)


def in_blocks(values: Float[Array, " n"]) -> Float[Array, "blocks 1 32"]:
    """``values`` in the layout of ``filtered``."""
    return jnp.pad(values, (0, -len(values) % BLOCK)).reshape(-1, 1, BLOCK)


def filtered(values: Float[Array, " n"], filters: int) -> Float[Array, "blocks filters 32"]:
    """Apply the last few of ``TAPS``, with zeros beyond the ends."""
    blocks = jnp.pad(values, (BLOCK // 2, BLOCK // 2 + -len(values) % BLOCK)).reshape(-1, BLOCK)
    frames = jnp.concatenate([blocks[:-1], blocks[1:]], 1)
    return matmul(frames, jnp.asarray(_banded(filters), values.dtype)).reshape(-1, filters, BLOCK)


def sums_up_to(values: Float[Array, "*rows n"], index: Float[Array, " places"]) -> Float[Array, "*rows places"]:
    """The sums of the first ``index`` values, of which the last may count in part. XLA's ``cumsum`` is far slower."""
    n, rows = values.shape[-1], values.shape[:-1]
    blocks = jnp.pad(values, [(0, 0)] * len(rows) + [(0, BLOCK - n % BLOCK)]).reshape(*rows, -1, BLOCK)
    within = matmul(blocks, np.triu(np.ones((BLOCK, BLOCK), values.dtype)))
    totals, whole = within[..., -1], jnp.clip(index.astype(int), 0, n)
    before = jnp.cumsum(totals, -1) - totals
    last, passed = (part.reshape(*rows, -1).at[..., whole].get(mode="promise_in_bounds") for part in (blocks, within))
    return before[..., whole // BLOCK] + passed - (whole + 1 - index) * last


def rates(n: int) -> list[int]:
    """How many samples are averaged at each scale. The widest contrast reaches over about an eighth of the signal."""
    return [_COARSER**k for k in range(max(((n - 1).bit_length() - 4) // 2, 1))]


def stacked(parts: list[Array]) -> Float[Array, " places"]:
    """Join the values of all scales, with enough zeros between them that no filter sees two."""
    return jnp.concatenate([jnp.pad(part, (0, BLOCK // 2)) for part in parts])


def at_all_scales(values: Float[Array, " n"]) -> Float[Array, " places"]:
    parts = [values]
    for _ in rates(len(values))[1:]:
        parts.append(binned(parts[-1], _COARSER) / _COARSER)
    return stacked(parts)


def _bin(n: int) -> int:
    return max((1 << (n - 1).bit_length()) // _KNOTS, _LEAST_BIN)


@functools.cache
def _cubic(size: int) -> np.ndarray:
    """Keys' cubic interpolation from five knots to the samples of the middle one. It is exact for a parabola."""
    d = np.abs((np.arange(size) + 0.5) / size - 0.5 - np.arange(-_SPARE, _SPARE + 1)[:, None])
    return np.where(d < 1, 1 + d**2 * (1.5 * d - 2.5), np.where(d < 2, 2 - d * (4 - d * (2.5 - d / 2)), 0))


class Knotted(NamedTuple):
    """The smoother on the means of a few dozen bins, interpolated back to the samples."""

    knots: Smoother

    def smooth(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        size = _bin(len(y))
        levels = self.knots.smooth(jnp.pad(binned(y, size) / size, _SPARE))
        frames = jnp.stack([levels[k : len(levels) - 2 * _SPARE + k] for k in range(2 * _SPARE + 1)], 1)
        return matmul(frames, jnp.asarray(_cubic(size), y.dtype)).ravel()[: len(y)]


def knotted(inside: Float[Array, " n"], lam: Array) -> Knotted:
    """The smoother of stiffness ``lam``, over the bins whose samples are all ``inside``."""
    size = _bin(len(inside))
    weights = jnp.pad(binned(inside, size) == size, _SPARE).astype(inside.dtype)
    compliance = jnp.full_like(weights, float(size) ** 4 / lam)  # as an integer, this power overflows on long signals
    return Knotted(smoother(jnp.arange(len(weights), dtype=inside.dtype), weights, compliance))
