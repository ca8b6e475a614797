"""Handle the maxima of a signal whose peaks are multiplets, that is, groups of lines."""

import jax
import jax.numpy as jnp

from spectrajax._engine.visible import Candidates
from spectrajax.lineshapes._shape import Shape

_SAME = 0.6  # a line accounts for a maximum if it lies within this many FWHM of it
_TALLER = 2.0  # a maximum over this many times the line's height holds something more; both heights are rough


def all_lines(shape: Shape, peaks: Candidates) -> Candidates:
    """Expand each of the ``peaks`` into one slot per line."""
    if shape.lines is None:
        return peaks
    position, shares = shape.members(peaks.position)
    lines = peaks._replace(position=position, height=shares * peaks.height, prominence=shares * peaks.prominence)
    return jax.tree.map(lambda field: jnp.broadcast_to(field, position.shape).ravel(), lines)


def first_lines(shape: Shape, maxima: Candidates) -> Candidates:
    """Drop the maxima that are explained as later lines of another maximum's multiplet."""
    if shape.lines is None:
        return maxima
    position, shares = (part[1:, :, None] for part in shape.members(maxima.position))
    near = jnp.abs(position - maxima.position) < _SAME * jnp.maximum(maxima.fwhm, maxima.fwhm[:, None])
    lower = jnp.abs(maxima.height) < _TALLER * shares * jnp.abs(maxima.height)[:, None]
    nearer = jnp.abs(position - maxima.position) < jnp.abs(maxima.position[:, None] - maxima.position)
    explains, first = jnp.any(near & lower & nearer, 0), maxima.present
    for _ in range(2):  # a maximum that is itself a later line cannot explain another
        first = maxima.present & ~jnp.any(first[:, None] & explains, 0)
    return maxima._replace(present=first)
