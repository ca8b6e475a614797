"""The maxima of a signal whose peaks are groups of lines."""

import jax
import jax.numpy as jnp

from spectrajax._engine.visible import Candidates
from spectrajax.lineshapes._shape import Shape

_SAME = 0.6  # of a maximum's FWHM, within which a line stands for it
_TALLER = 2.0  # times the line's height, beyond which the maximum holds something more. Both heights are rough


def all_lines(shape: Shape, peaks: Candidates) -> Candidates:
    """A slot for each line of each of the ``peaks``."""
    if shape.lines is None:
        return peaks
    position, shares = shape.members(peaks.position)
    lines = peaks._replace(position=position, height=shares * peaks.height, prominence=shares * peaks.prominence)
    return jax.tree.map(lambda field: jnp.broadcast_to(field, position.shape).ravel(), lines)


def first_lines(shape: Shape, maxima: Candidates) -> Candidates:
    """Without those that are later lines of others."""
    if shape.lines is None:
        return maxima
    position, shares = (part[1:, :, None] for part in shape.members(maxima.position))
    near = jnp.abs(position - maxima.position) < _SAME * jnp.maximum(maxima.fwhm, maxima.fwhm[:, None])
    lower = jnp.abs(maxima.height) < _TALLER * shares * jnp.abs(maxima.height)[:, None]
    nearer = jnp.abs(position - maxima.position) < jnp.abs(maxima.position[:, None] - maxima.position)
    explains, first = jnp.any(near & lower & nearer, 0), maxima.present
    for _ in range(2):  # a later line explains nothing itself
        first = maxima.present & ~jnp.any(first[:, None] & explains, 0)
    return maxima._replace(present=first)
