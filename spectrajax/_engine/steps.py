"""Find steps in the baseline, such as those left by a change of detector or grating."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import matmul
from spectrajax._engine.screening import Screened
from spectrajax._engine.visible import FAINTEST
from spectrajax.clean._noise import Noise

# A step is tested in two windows, with this many samples on either side. The short one fits between peaks, and the long
# one finds a step of five times the noise.
_SHORT, _LONG = 24, 48
_BLOCK = 16  # samples; a block this short cannot hold two steps that both pass the test
_AT_ONCE = 0.4  # the fraction of a step that must occur between two neighbouring samples
_LASTING = 64  # samples; if the signal steps back sooner, the feature is an oddly shaped peak
_SHARPER = 10.0  # the χ² by which a step must beat a smooth rise: odds of 150 to 1, as peaks are far more common
_WIDTHS = 4 * 2 ** np.arange(0, 3.5, 0.5)  # the FWHM, in samples, of the peaks whose flanks compete with a step
_OFFSETS = np.array([-0.75, -0.5, -0.25, 0.25, 0.5, 0.75])  # and the places of their tops, in FWHM
_ROUGH = 0.05  # how far the signal beside a step may stray from a parabola, relative to the step's size


def _filters(half: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Unit-norm filters over ``half`` samples on either side, a mask of those samples, and a unit step's response.

    Three filters span a parabola. The rest are orthogonal to those: a step, a cubic, and the flanks of peaks.
    """
    along = np.arange(2 * half) - half + 0.5
    parabola = np.linalg.qr(np.vander(along, 3))[0].T
    peaks = 0.5 ** (2 * (along / _WIDTHS[:, None, None] - _OFFSETS[:, None])) ** 2
    odd = np.stack([along > 0, along**3, *peaks.reshape(-1, len(along))])
    odd = odd - odd @ parabola.T @ parabola
    norms = np.linalg.norm(odd, axis=-1)
    rows = np.pad([np.ones_like(along), *parabola, *odd / norms[:, None]], ((0, 0), (_LONG - half,) * 2))
    return rows[1:], rows[0], float(norms[0])


def find_steps(screened: Screened, y: Array, noise: Noise, z: Array) -> Float[Array, " n"]:
    """The jump after each sample, where a step explains the samples around it and no smooth curve does as well.

    In each block of samples, only the likeliest place is tested.
    """
    halves, n, z = np.array([_SHORT, _LONG]), len(y), noise.quantile(z)[:3][-1]
    filters, within, norm = (np.array(part, y.dtype) for part in zip(*map(_filters, halves), strict=True))
    margins, short = (_LONG - 1, _LONG + -n % _BLOCK), slice(_LONG - _SHORT, _SHORT - _LONG)
    padded = jnp.pad(jnp.stack([y, screened.used & ~screened.samples.repeated]), ((0, 0), margins))
    near_by = padded[0, short]
    rough = jnp.correlate(near_by, filters[0, 3, short] / norm[0], precision="highest")
    slope = (near_by[2 * _SHORT - 1 :] - near_by[: len(rough)] - rough) / (2 * _SHORT - 1)
    rise = jnp.diff(near_by)[_SHORT - 1 :][: len(rough)] - slope
    sharp = jnp.where(rise * rough > _AT_ONCE * rough**2, jnp.abs(rough), 0).reshape(-1, _BLOCK)
    at = jnp.minimum(jnp.argmax(sharp, -1) + _BLOCK * np.arange(len(sharp)), n - 1)

    around, counted = jax.vmap(lambda i: lax.dynamic_slice_in_dim(padded, i, 2 * _LONG, -1), out_axes=1)(at)
    sigma = noise.sigma[at] * noise.colour[1]
    around = within[:, None] * ((around - around[:, _LONG - 1, None]) / sigma[:, None])
    parts = matmul(around, filters.mT)
    jump, step, smooth = parts[..., 3] / norm[:, None], parts[..., 3] ** 2, jnp.max(parts[..., 4:] ** 2, -1)
    left = jnp.sum((around - matmul(parts[..., :4], filters[:, :4])) ** 2, -1)
    found = left < within.sum(-1)[:, None] * (1.7 + (_ROUGH * jump) ** 2)
    found &= (rise[at] / sigma * jump > _AT_ONCE * jump**2) & (jnp.abs(jump * sigma) > FAINTEST)
    found &= (step > z**2) & (step > smooth + _SHARPER)
    found &= jnp.all(counted[:, _LONG + np.array([-halves, [-1, -1], [0, 0], halves - 1])] > 0, 1).T
    jump, found = jnp.where(found[0], jump[0], jump[1]), found.any(0)

    # Of two steps at almost the same place, keep the larger. Discard a step that is soon reversed.
    near = np.clip(np.arange(len(at))[:, None] + np.arange(-_LASTING // _BLOCK, _LASTING // _BLOCK + 1), 0, len(at) - 1)
    place, size = jnp.stack([at, jump * found])[:, near]
    apart, own = jnp.abs(place - at[:, None]), jump[:, None]
    beaten = jnp.any(
        ((apart <= 2) & (apart > 0) & (jnp.abs(size) > jnp.abs(own))) | ((apart < _LASTING) & (size * own < 0)), -1
    )
    return jnp.zeros_like(y).at[at].add(jnp.where(found & ~beaten, jump * sigma, 0))
