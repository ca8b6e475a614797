"""Decide whether the peaks of ``fit`` point up or down.

Each function returns the sign of the unnamed peaks, and the named peaks with the sign that each must keep. That sign
comes from a given height if there is one, else from ``polarity``, else from the feature that the peak lies on.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from spectrajax._core.maxima import CONTRAST_SHARE
from spectrajax._core.numerics import argmax, bridge, outermost, shifted
from spectrajax._core.pyramid import pyramid, reaches, white_response
from spectrajax._core.signal import Signal
from spectrajax._engine.problem import Named
from spectrajax.clean._noise import robust_rms
from spectrajax.lineshapes._shape import HEIGHT, POSITION

_FEATURE = 8.0  # a contrast is a feature above this multiple of its noise, which even correlated noise does not reach
_AT_NAMES = 8.0  # the extra weight of the named positions in deciding the signal's sign
# At a coarser scale, a valley between two peaks lies in a hump of at least this fraction of its depth. A dip does not.
_VALLEY = 0.15


def _signs(named: Named, stated: Array, usual: Array, own: Array | float) -> tuple[Array, Named]:
    sign = jnp.where(named.sign == 0, jnp.where(stated == 0, own, stated), named.sign)
    return jnp.where(stated == 0, usual, stated), named._replace(sign=sign)


def _strongest(contrast: Array, reach: np.ndarray) -> tuple[Array, Array]:
    """Each column's contrast and reach at the level where it responds most."""
    best = argmax((contrast / np.sqrt(reach)).T) == np.arange(len(reach))[:, None]
    return jnp.sum(best * contrast, 0), jnp.sum(best * reach, 0)


def of_heights(signal: Signal, named: Named, stated: Array) -> tuple[Array, Named]:
    return _signs(named, stated, jnp.where(jnp.sum(named.start[HEIGHT]) < 0, -1, 1).astype(stated.dtype), 0.0)


def of_signal(signal: Signal, named: Named, stated: Array) -> tuple[Array, Named]:
    """Take the sign from the third moment of the features' contrast. A signal with no feature counts as positive."""
    x, valid, n = signal.x, signal.valid, len(signal.x)
    (first, last), index, reach = outermost(valid), np.arange(n), reaches(n)[:, None].astype(x.dtype)
    levels = pyramid(bridge(signal.y, x, valid), False, ends=(first, last))
    apart = jnp.where(named.present[:, None], jnp.abs(x - named.start[POSITION, :, None]), jnp.inf)
    at_name = jnp.min(apart, 0) <= reach / 8
    noise = robust_rms(levels.contrast[0], valid, signal.resolution) * (white_response(n) / white_response(n)[0])
    # A peak that is cut off at an end makes a broad dip beside it, so near the ends only the named positions count.
    sure = (jnp.minimum(index - first, last - index) >= 3 * reach) | at_name
    sure &= (
        valid & (reach <= jnp.maximum((last - first) / 8, 2)) & (jnp.abs(levels.contrast) > _FEATURE * noise[:, None])
    )
    usual = jnp.where(jnp.sum(sure * levels.contrast**3 * (1 + _AT_NAMES * at_name)) < 0, -1, 1).astype(x.dtype)
    usual = jnp.where(stated == 0, usual, stated)

    at = jnp.minimum(jnp.sum(x < named.start[POSITION, :, None], -1), n - 1)
    contrast, tilt = usual * levels.contrast[:, at], jnp.abs(levels.tilt[:, at])
    raised, sunk = (
        jnp.where((reach <= (last - first) / 2) & (size > _FEATURE * noise[:, None]), size, 0)
        for size in (contrast, -contrast - tilt)
    )
    depth, width = _strongest(sunk, reach)
    height = -usual * depth / CONTRAST_SHARE * (raised.max(0) < _VALLEY * depth)
    # A band's response is greatest at the level of its width. That of the background grows up to the last level.
    response = contrast / np.sqrt(reach)
    band = raised * (response > shifted(response, 1, jnp.inf, 0)) * (2 * reach <= (last - first) / 2)
    rise, breadth = _strongest(band, reach)
    named = named._replace(
        opposite=jnp.stack([height, width]), upright=jnp.stack([usual * rise / CONTRAST_SHARE, breadth])
    )
    # Hold a peak to a negative sign only if it lies on a band. A valley of the background does not count.
    return _signs(named, stated, usual, usual * (raised.max(0) > sunk.max(0)) * ((usual > 0) | (rise > 0)))
