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

_HALF = 24  # samples on either side, enough to be sure of a step of five times the noise
_BLOCK = 16  # samples; a block this short cannot hold two steps that both pass the test
_AT_ONCE = 0.4  # the fraction of a step that must occur between two neighbouring samples
_LASTING = 64  # samples; if the signal steps back sooner, the feature is an oddly shaped peak
_SHARPER = 4.0  # the χ² by which a step must beat a smooth rise: odds of 20 to 1
_ROUGH = 0.05  # how far the signal beside a step may stray from a parabola, relative to the step's size


def _filters() -> tuple[np.ndarray, float]:
    """Unit-norm filters, and the response of the step filter to a unit step.

    Three filters span a parabola. The rest are orthogonal to those: a step, a cubic, and the flanks of six peaks.
    """
    along = np.arange(2 * _HALF) - _HALF + 0.5
    parabola = np.linalg.qr(np.vander(along, 3))[0].T
    peaks = [0.5 ** ((2 * (along - side * fwhm / 2) / fwhm) ** 2) for side in (-1, 1) for fwhm in (4, 8, 16)]
    odd = np.stack([along > 0, along**3, *peaks])
    odd = odd - odd @ parabola.T @ parabola
    norms = np.linalg.norm(odd, axis=-1)
    return np.concatenate([parabola, odd / norms[:, None]]), float(norms[0])


def find_steps(screened: Screened, y: Array, noise: Noise, z: Array) -> Float[Array, " n"]:
    """The jump after each sample, where a step explains the samples around it and no smooth curve does as well.

    In each block of samples, only the likeliest place is tested.
    """
    (filters, norm), n = _filters(), len(y)
    filters, z, margins = filters.astype(y.dtype), noise.quantile(z)[:3][-1], (_HALF - 1, _HALF + -n % _BLOCK)
    padded = jnp.pad(jnp.stack([y, screened.used & ~screened.samples.repeated]), ((0, 0), margins))
    rough = jnp.correlate(padded[0], filters[3], precision="highest") / norm
    slope = (padded[0, 2 * _HALF - 1 :] - padded[0, : len(rough)] - rough) / (2 * _HALF - 1)
    rise = jnp.diff(padded[0])[_HALF - 1 :][: len(rough)] - slope
    sharp = jnp.where(rise * rough > _AT_ONCE * rough**2, jnp.abs(rough), 0).reshape(-1, _BLOCK)
    at = jnp.minimum(jnp.argmax(sharp, -1) + _BLOCK * np.arange(len(sharp)), n - 1)

    around, counted = jax.vmap(lambda i: lax.dynamic_slice_in_dim(padded, i, 2 * _HALF, -1), out_axes=1)(at)
    sigma = noise.sigma[at] * noise.colour[1]
    around = (around - around[:, _HALF - 1, None]) / sigma[:, None]
    parts = matmul(around, filters.T)
    jump, step, smooth = parts[:, 3] / norm, parts[:, 3] ** 2, jnp.max(parts[:, 4:] ** 2, -1)
    left = jnp.sum((around - matmul(parts[:, :4], filters[:4])) ** 2, -1)
    found = (left < 2 * _HALF * (1.7 + (_ROUGH * jump) ** 2)) & (rise[at] / sigma * jump > _AT_ONCE * jump**2)
    found &= (step > z**2) & (step > smooth + _SHARPER) & (jnp.abs(jump * sigma) > FAINTEST)
    found &= jnp.all(counted[:, np.array([0, _HALF - 1, _HALF, -1])] > 0, -1)

    # Of two steps at almost the same place, keep the larger. Discard a step that is soon reversed.
    near = np.clip(np.arange(len(at))[:, None] + np.arange(-_LASTING // _BLOCK, _LASTING // _BLOCK + 1), 0, len(at) - 1)
    place, size = jnp.stack([at, jump * found])[:, near]
    apart, own = jnp.abs(place - at[:, None]), jump[:, None]
    beaten = jnp.any(
        ((apart <= 2) & (apart > 0) & (jnp.abs(size) > jnp.abs(own))) | ((apart < _LASTING) & (size * own < 0)), -1
    )
    return jnp.zeros_like(y).at[at].add(jnp.where(found & ~beaten, jump * sigma, 0))
