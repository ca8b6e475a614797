"""A signal at every octave of scale, and how far each sample stands above its surroundings there.

Level ``j`` is the signal smoothed ``j`` times by the à-trous B3 spline. Its contrast at a sample is its value less the
mean of its values ``2**(j + 1)`` samples to either side: a matched filter, blind to straight lines, for a peak of about
that FWHM.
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
    """The distance in samples at which each level compares, for a signal of ``n`` samples."""
    return 2.0 ** np.arange(1, max(int(np.log2(n)), 3))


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
    """What to take off a contrast for the height over the higher side. The edge of a step is then left with nothing.

    A slope that carries on at the next two scales does not count, where a sample lies far enough ``inside`` the signal.
    """
    tilt, reach = levels.tilt, jnp.asarray(reaches(len(inside)), inside.dtype)[:, None]
    next_scale, after_that = (jnp.abs(2 * tilt - 2 * jnp.roll(tilt, -k, 0) / 2**k) for k in (1, 2))
    local = jnp.maximum(next_scale, after_that).at[-2:].set(jnp.inf)
    return jnp.minimum(jnp.abs(tilt), jnp.where(inside > 4 * reach, local, jnp.inf))


def pyramid(y: Float[Array, " n"], centred: Array | bool, levels: int | None = None) -> Pyramid:
    """Past its ends, a ``centred`` signal (a residual) continues at zero, and any other at the level it has there."""
    n, index = len(y), jnp.arange(len(y))
    margin = int(reaches(n)[:levels][-1])

    def descend(level: Array, reach: Array) -> tuple[Array, Pyramid]:
        padded, ends = jnp.pad(level, margin), jnp.where(centred, 0, level[np.array([0, -1])])

        def at(offset: Array) -> Array:
            inside = lax.dynamic_slice(padded, (margin + offset,), (n,))
            return jnp.where(index + offset < 0, ends[0], jnp.where(index + offset >= n, ends[1], inside))

        left, right = at(-reach), at(reach)
        coarser = (left + right + 4 * (at(-reach // 2) + at(reach // 2)) + 6 * level) / 16
        return coarser, Pyramid(level, level - (left + right) / 2, (right - left) / 2)

    return lax.scan(descend, y, jnp.asarray(reaches(n)[:levels], np.int32))[1]
