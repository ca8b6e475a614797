"""A signal at every octave of scale, and how far each sample stands above its surroundings there.

Level ``j`` is the signal smoothed ``j`` times by the à-trous B3 spline. The level's *reach* is ``2**(j + 1)`` samples.
Its *contrast* at a sample is its value minus the mean of its values one reach to either side. That is a matched filter
for a peak whose FWHM is about one reach, and it ignores linear trends.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

_SPLINE = np.array([1, 4, 6, 4, 1]) / 16


class Pyramid(NamedTuple):
    smooth: Float[Array, "levels n"]
    contrast: Float[Array, "levels n"]
    tilt: Float[Array, "levels n"]  # half the difference of the two sides


def reaches(n: int) -> np.ndarray:
    """The reach of each level in samples, for a signal of ``n`` samples."""
    return 2.0 ** np.arange(1, max((n - 1).bit_length(), 3))


@functools.cache
def white_response(n: int) -> np.ndarray:
    """The standard deviation of each level's contrast under white noise of unit variance."""
    kernel, response = np.ones(1), []
    for reach in reaches(n).astype(int):
        copies = [np.pad(kernel, (k * reach // 2, (4 - k) * reach // 2)) for k in range(5)]
        response.append(np.linalg.norm(copies[2] - (copies[0] + copies[4]) / 2))
        kernel = _SPLINE @ copies
    return np.array(response)


def relief(levels: Pyramid, inside: Float[Array, " n"]) -> Float[Array, "levels n"]:
    """The amount to subtract from a contrast to get the height above the higher side, which is 0 at a step's edge.

    A slope that continues at the next two scales is not subtracted, provided that the sample lies far enough ``inside``
    the signal.
    """
    tilt, reach = levels.tilt, jnp.asarray(reaches(len(inside)), inside.dtype)[:, None]
    next_scale, after_that = (jnp.abs(2 * tilt - 2 * jnp.roll(tilt, -k, 0) / 2**k) for k in (1, 2))
    local = jnp.maximum(next_scale, after_that).at[-2:].set(jnp.inf)
    return jnp.minimum(jnp.abs(tilt), jnp.where(inside > 4 * reach, local, jnp.inf))


def _spline(values: Array, step: Array, ends: tuple = (0, 0)) -> tuple[Array, Array, Array]:
    """Smooth once more along the last axis, and also return the values two steps to either side.

    ``ends`` holds the values with which the two ends are padded.
    """
    n, margin = values.shape[-1], int(reaches(values.shape[-1])[-1]) + 8
    before, after = (jnp.full((*values.shape[:-1], margin), end, values.dtype) for end in ends)
    padded = jnp.concatenate([before, values, after], -1)
    # The middle tap also reads the padded copy, because a kernel that overwrites its own argument is not vectorised.
    taps = [
        lax.dynamic_slice_in_dim(padded, margin + k * step, n, -1, allow_negative_indices=False) for k in range(-2, 3)
    ]
    return (taps[0] + taps[4] + 4 * (taps[1] + taps[3]) + 6 * taps[2]) / 16, taps[0], taps[4]


@functools.cache
def _kernel(levels: int) -> np.ndarray:
    """The filter that equals ``levels`` successive smoothings."""
    kernel = np.ones(1)
    for level in range(levels):
        kernel = np.convolve(kernel, np.kron(_SPLINE, np.arange(2**level) == 0)[: 4 * 2**level + 1])
    return kernel


def blur(values: Float[Array, "*rows n"], levels: Array | int, inside: Array | int) -> Float[Array, "*rows n"]:
    """A running mean over about ``2**(levels + 1)`` samples. ``values`` must be 0 wherever ``inside`` is not set."""
    if not isinstance(levels, int):
        levels = jnp.minimum(levels, jnp.log2(jnp.maximum(jnp.sum(inside), 8)).astype(int) - 1)
        return lax.fori_loop(0, levels, lambda level, values: inside * _spline(values, 1 << level)[0], values)
    kernel, rows = jnp.asarray(_kernel(levels), values.dtype), values.reshape(-1, 1, values.shape[-1])
    return inside * lax.conv(rows, kernel[None, None], (1,), "SAME", precision="highest").reshape(values.shape)


def pyramid(y: Float[Array, "*rows n"], centred: bool, levels: int | None = None, ends: tuple | None = None) -> Pyramid:
    """Build the pyramid.

    Past the samples ``ends``, a ``centred`` signal (a residual) is continued with zeros, and any other with its end
    values.
    """
    n = y.shape[-1]
    index, (first, last) = jnp.arange(n), (0, n - 1) if ends is None else ends

    def descend(level: Array, step: Array) -> tuple[Array, Pyramid]:
        beyond = (0, 0) if centred else (level[first], level[last])
        level = jnp.where(index < first, beyond[0], jnp.where(index > last, beyond[1], level))
        coarser, left, right = _spline(level, step, beyond)
        return coarser, Pyramid(level, level - (left + right) / 2, (right - left) / 2)

    return lax.scan(descend, y, jnp.asarray(reaches(n)[:levels] // 2, np.int32))[1]
