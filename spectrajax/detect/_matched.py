"""The matched filter with which ``analyze`` starts, as a detector."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core.maxima import CONTRAST_SHARE
from spectrajax._core.numerics import divide
from spectrajax._core.pyramid import pyramid, reaches, white_response
from spectrajax._core.spectrum import SignalLike
from spectrajax._results.detections import Detections
from spectrajax.detect._edge import Candidates, Findings, Preprocessed, run
from spectrajax.detect._summits import between_samples

# The threshold is calibrated for candidates that a fit then tests. Without the fit, false alarms are a fifth more
# frequent, and this factor compensates.
_UNTESTED = 0.8


def gaussian_contrast(fwhm: Array, reach: Array) -> Array:
    """The contrast of a Gaussian of height 1 at the pyramid level with this reach."""
    own = fwhm**2 / math.log(256)
    smoothed = own + (reach**2 / 4 - 1) / 3
    return jnp.sqrt(own / smoothed) * -jnp.expm1(-(reach**2) / (2 * smoothed))


def _matched_filter(data: Preprocessed, *, false_alarm: Array) -> Findings:
    y, noise = data.signal.y, data.space.noise
    found = data.space.visible(1.0, _UNTESTED * false_alarm, data.slots)
    index, fwhm = found.position.astype(int), jnp.maximum(found.fwhm, 2)
    level = jnp.argmin(jnp.abs(data.space.levels.contrast[:, index] - CONTRAST_SHARE * found.height), 0)
    # Recomputed, because the scale space stops gradients.
    contrast = pyramid(y, False, ends=data.space.ends[:2]).contrast
    reach, response = (jnp.asarray(table(len(y)), y.dtype)[level] for table in (reaches, white_response))
    height = contrast[level, index] / gaussian_contrast(fwhm, reach)
    score = divide(contrast[level, index], noise.sigma[index] * noise.colour[level] * response)
    present = found.present & data.is_two_sided(index, fwhm)
    return Findings(Candidates(between_samples(contrast, level, index), height, fwhm, score, present))


def matched_filter(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    max_peaks: int = 128,
    false_alarm: ArrayLike = 0.01,
    polarity: str = "positive",
    where: ArrayLike | None = None,
) -> Detections:
    """Find peaks as the maxima, over position and width, of a bank of matched filters that ignore linear trends.

    Each filter compares a smoothed signal ``s`` with its two sides. The smoothing and the distance ``k`` double from
    one filter to the next::

        score = (s[i] - (s[i - k] + s[i + k]) / 2) / (the noise of that difference)

    The filters, the noise estimate and the threshold are those of ``analyze``. A peak must be higher than both its
    sides, so neither the edge of a step nor a shoulder is reported. ``height`` is that of the Gaussian that would give
    the same filter output.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis, which gives the positions their units. By default the sample indices.
        max_peaks: The number of slots. If there are more peaks, the tallest are kept and the status has
            ``TOO_MANY_PEAKS`` (static).
        false_alarm: The probability that a spectrum without peaks gives any detection.
        polarity: ``"positive"`` or ``"negative"`` (static).
        where: False at the samples to leave out.

    Returns:
        ``Detections``: ``position``, ``height``, ``score`` and ``present`` for each slot, the ``spikes`` that were
        left out, and ``status``.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = sj.lineshapes.gaussian(x, 60, 10, 8) + sj.lineshapes.gaussian(x, 140, 5, 8)
        >>> y += 0.01 * x + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> found = sj.detect.matched_filter(y)
        >>> print(np.asarray(found.position)[found.present].round())
        [ 60. 140.]
    """
    return run(_matched_filter, y, x, where, polarity, max_peaks, false_alarm=false_alarm)
