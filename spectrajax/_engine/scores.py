"""Score tests on a residual, which decide whether each feature is a peak, or a dip or corner of the baseline.

The score of a template is its inner product with the weighted residual. The score's variance is the template's weighted
power, less the part that the baseline can absorb.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import cell_widths, divide, of_greatest, unbinned
from spectrajax._core.pyramid import pyramid, reaches
from spectrajax._core.smoother import break_information
from spectrajax._engine.baseline_prior import in_bins
from spectrajax._engine.model import SMOOTH, Data, Model
from spectrajax._engine.screening import Screened
from spectrajax._engine.visible import FAINTEST, Candidates, pick
from spectrajax._engine.weights import BIN
from spectrajax.clean._noise import Noise

MOST = 32  # the most peaks or corners that are proposed at a time
MASKED_FITS = 6  # the most baseline fits with the peaks masked; each may add corners to the baseline
_FWHM_PER_SIGMA = 2.355
_BROADEST = 5.0  # typical FWHM: a broader hump that is no maximum of the signal belongs to the baseline
_PER_SIGMA = 16  # the signal is at least this many of a template's standard deviations long
_NEIGHBOURS = 4.0  # in FWHM of a known peak: its misfit makes several lobes within this distance, but has one cause
_ECHO = 8.5  # in its own FWHM: a broad lobe this near to a stronger one may be a stiff baseline's reaction to that
_LOBE = 0.6  # beside a missing peak, the residual dips by less than this fraction of it; beside an edge, by more
_CORNER = 0.95  # a corner wins from this fraction of a peak's score, since it has no width to choose


class Scores(NamedTuple):
    """The test results at each sample. A score of 1 is just significant."""

    smooth: Float[Array, " n"]  # the baseline
    residual: Float[Array, " n"]
    peak: Float[Array, " n"]  # the score of the Gaussian that best explains the residual there
    height: Float[Array, " n"]
    fwhm: Float[Array, " n"]
    corner: Float[Array, " n"]
    radius: Float[Array, " n"]  # one peak or corner accounts for the scores within this distance


def untested(screened: Screened, baseline: Array, rest: Array) -> Scores:
    """The baseline and the residual alone, for a fit that makes no search."""
    return Scores(baseline, jnp.where(screened.used, rest - baseline, 0), *[jnp.zeros_like(rest)] * 5)


def score(
    model: Model,
    screened: Screened,
    noise: Noise,
    typical: Array,
    data: Data,
    split: tuple[Array, Array],
    rest: Array,
    z: Array,
) -> Scores:
    """Score ``rest``, the signal less the peaks, at the significance ``z``. ``split`` holds its baseline and bends."""
    x, ends, cells = data.x, screened.outermost, screened.cells
    baseline, bends = split
    residual = untested(screened, baseline, rest).residual

    def colour(fwhm: Array) -> Array:
        return jnp.maximum(noise.colour_at(fwhm) / noise.colour_at(typical), 1)

    length, corner = jnp.full_like(x, 1e6), jnp.zeros_like(x)  # the baseline's bending length, in samples
    if model.kind == SMOOTH:
        bins = in_bins(data)
        of_step, of_corner = unbinned(jnp.stack(break_information(bins.x, bins.weights, bins.compliance)), BIN, len(x))
        length = jnp.clip(jnp.sqrt(divide(of_corner, of_step)) / cells, 1, 1e6)
        corner = jnp.abs(divide(bends, jnp.sqrt(data.compliance * of_corner))) / (z * colour(4 * typical))

    sigma = np.sqrt((reaches(len(x))[1:, None] ** 2 / 4 - 1) / 3).astype(x.dtype)  # of each level's template
    sigma = sigma[sigma[:, 0] <= max(len(x), _PER_SIGMA) / _PER_SIGMA]
    levels = pyramid(jnp.stack([data.weights * residual, data.weights]), True, len(sigma) + 1, ends)
    sums, weights = levels.smooth[1:].swapaxes(0, 1)
    # A rational approximation of the fraction of a Gaussian's power that the smoother leaves. It holds only where the
    # weights and the stiffness vary slowly, so it is not allowed below about a third.
    ratio = jnp.minimum(sigma / length, 0.8)
    variance = weights / (2 * np.sqrt(np.pi).item() * sigma) / (1 + ratio * (1.25 + ratio * (1.3 + 1.33 * ratio**2)))
    allowed = (_FWHM_PER_SIGMA * sigma * cells <= _BROADEST * typical) & (
        sigma <= jnp.maximum(ends[1] - ends[0], _PER_SIGMA) / _PER_SIGMA
    )
    needed = noise.quantile(z)[1 : len(sigma) + 1, None] * colour(_FWHM_PER_SIGMA * sigma)
    scores = jnp.where(allowed, jnp.abs(sums) * lax.rsqrt(variance + 1e-30) / needed, 0)
    heights = divide(sums, variance) / (np.sqrt(2 * np.pi).item() * sigma)
    best, width, height = of_greatest(scores, jnp.broadcast_to(sigma, scores.shape), heights)
    real = screened.used & (jnp.abs(height) > FAINTEST)
    radius = jnp.maximum(5 * width * cells, jnp.minimum(2.5 * length * cells, 5 * typical))
    return Scores(baseline, residual, best * real, height, _FWHM_PER_SIGMA * width * cells, corner * real, radius)


def upright(scores: Scores, sign: Array | None) -> Array:
    return jnp.asarray(True) if sign is None else sign * scores.height > 0


def propose(x: Array, scores: Scores, widest: Array, needed: Array) -> Candidates:
    """The peaks whose scores exceed what is ``needed`` at their places.

    ``widest`` is the FWHM of the known peaks at each sample. Only the best proposal near each of them is kept.
    """
    priority = jnp.where(scores.peak > needed, scores.peak, 0)
    index, present, _ = pick(
        x,
        priority,
        jnp.maximum(scores.radius, _NEIGHBOURS * widest),
        jnp.maximum(_NEIGHBOURS * widest, _ECHO * scores.fwhm),
        MOST,
    )
    zeros = jnp.zeros(MOST, x.dtype)
    return Candidates(x[index], scores.height[index], scores.fwhm[index], zeros, zeros, present, index, zeros > 0)


def free_corners(x: Array, scores: Scores, sign: Array | None, corners: Array) -> Array:
    """Raise ``corners``, the extra variance of the bends, where the baseline explains the residual best."""
    is_corner = scores.corner > _CORNER * scores.peak
    is_baseline = is_corner | ~upright(scores, sign)
    priority = jnp.where(is_baseline, jnp.maximum(scores.peak, is_corner * scores.corner), _LOBE * scores.peak)
    index, present, _ = pick(x, (priority * (priority > 1)), scores.radius, 0 * x, MOST)

    def free(k: Array, corners: Array) -> Array:
        i = index[k]
        sigma = scores.fwhm[i] / _FWHM_PER_SIGMA
        needed = scores.height[i] ** 2 / sigma**3  # lets an integrated random walk rise that steeply
        around = jnp.exp(-0.5 * ((x - x[i]) / (2 * sigma)) ** 2)
        return jnp.maximum(corners, is_baseline[i] * needed * around * cell_widths(x))

    return lax.fori_loop(0, present.sum(), free, corners)
