"""Du, Kibbe and Lin's detector: lines of maxima through the scales of the Ricker transform."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from spectrajax._core.arguments import static_number, whole_number
from spectrajax._core.numerics import nearest, shifted
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.wavelets import RICKER_NORM, correlate, kernels
from spectrajax._core.windows import at_offset
from spectrajax._results.detections import Detections
from spectrajax._runtime.batching import choose
from spectrajax.detect._edge import FAINTEST, Candidates, Findings, Preprocessed, run
from spectrajax.detect._summits import between_samples

_PER_OCTAVE = 4
_LONGEST_GAP = 3  # scales without a maximum, after which a ridge has ended
_QUANTILE = 1.96  # the paper's noise is the 95% quantile of the coefficients' size
# Divided by the square root of the scale, a Gaussian's transform is greatest at a scale of √2 σ, where it is this
# fraction of the height.
_RESPONSE = RICKER_NORM * math.sqrt(2 * math.pi) * 2 / 3**1.5
# At that scale, the transform's rise above its values two scales to either side, relative to its value.
_WITH_LOBES = 1.4
_FWHM_PER_SCALE = math.sqrt(math.log(16))


class _Ridges(NamedTuple):
    """The ridges that are being followed. Each is stored at the sample that it has reached."""

    length: Array  # 0 where there is none
    gap: Array
    latest: Array  # its strength at the last scale
    strength: Array  # at its best scale
    level: Array
    index: Array  # type: ignore[assignment]


def _descend(ridges: _Ridges, row: tuple[Array, ...]) -> tuple[_Ridges, _Ridges]:
    """Extend the ridges to the next finer scale. Also return those that end there."""
    strength, searched, scale, level, finer = row
    n, index = len(strength), jnp.arange(len(strength))
    crest = (strength >= shifted(strength, -1, jnp.inf)) & (strength > shifted(strength, 1, jnp.inf)) & (strength > 0)
    crest &= searched

    def closest(marked: Array) -> Array:
        before, after = nearest(marked, n)
        return jnp.clip(jnp.where(index - before <= after - index, before, after), 0, n - 1)

    alive = ridges.length > 0
    parent, child = closest(alive), closest(crest)
    linked = crest & alive[parent] & (child[parent] == index) & (jnp.abs(parent - index) <= jnp.maximum(scale, 2))
    stranded = alive & ~(linked[child] & (parent[child] == index))
    ended = stranded & ((ridges.gap >= _LONGEST_GAP) | crest)

    old = jax.tree.map(lambda a: jnp.where(linked, a[parent], 0), ridges)
    # A ridge that is strongest at the coarsest scale belongs to the baseline or to a group of peaks.
    best = (strength > old.strength) & (strength > old.latest) & finer
    best_so_far = choose(best, (strength, level, index), (old.strength, old.level, old.index))
    grown = _Ridges(old.length + 1, 0 * old.gap, strength, *best_so_far)
    waiting = ridges._replace(length=ridges.length * (stranded & ~ended), gap=ridges.gap + 1)
    return choose(crest, grown, waiting), ridges._replace(length=ridges.length * ended)


def _ridge_lines(data: Preprocessed, *, min_snr: Array, max_scale: float, min_length: int) -> Findings:
    y, n = data.signal.y, len(data.signal.y)
    ends = data.space.ends
    steps = int(_PER_OCTAVE * math.log2(max(min(max_scale, n / 8), 2)))
    scales = jnp.asarray(2 ** (np.arange(steps, -1, -1) / _PER_OCTAVE), y.dtype)
    reach = math.ceil(6 * 2 ** (steps / _PER_OCTAVE))
    # Skip the scales that fit the array but are too coarse for the part of it that is not missing.
    skipped = jnp.sum(2 ** (np.arange(steps, -1, -1) / _PER_OCTAVE) > jnp.maximum(ends.length / 8, 2))
    # Constant padding lets a peak that is cut off keep its maximum. The trend is subtracted first, or the padding would
    # form a corner.
    slope = jnp.diff(ends.extended(y, n, 1)[np.array([0, -1])]) / (n + 1)
    level_ends = jnp.pad(ends.held(y - y[ends.first] - slope * (jnp.arange(n) - ends.first)), reach, mode="edge")
    transform = ends.held(correlate(level_ends, kernels(scales, "ricker", reach))[:, reach:-reach])
    heights = transform / (_RESPONSE * jnp.sqrt(scales)[:, None])

    whole, real = jnp.zeros(n, int), jnp.zeros_like(y)
    levels = jnp.arange(steps + 1)
    searched = (levels >= skipped)[:, None] & (ends.margin > 0)
    rows = (lax.stop_gradient(heights), searched, scales, levels, levels > skipped)
    last, ended = lax.scan(_descend, _Ridges(whole, whole, real, real, whole, whole), rows)
    ridges = jax.tree.map(jnp.append, ended, last)

    # The padding repeats an end sample's noise, which raises the noise near that end.
    overhang = scales[:, None] * jnp.exp(-((data.margin / scales[:, None]) ** 2) / 4)
    noise = _QUANTILE * jax.vmap(data.noise_at)(_FWHM_PER_SCALE * scales) * jnp.sqrt(1 + 0.4 * overhang)
    # On a broad peak the fine scales are high everywhere, so a ridge must also stand above its side lobes.
    lobes = jax.vmap(lambda row, k: (at_offset(row, -k) + at_offset(row, k)) / 2)(transform, (2 * scales).astype(int))
    snr = (jnp.minimum(transform, (transform - lobes) / _WITH_LOBES) / noise)[ridges.level, ridges.index]
    limit = data.quantile_at(_QUANTILE * min_snr, _FWHM_PER_SCALE * scales)[ridges.level] / _QUANTILE
    accepted = (
        (ridges.length >= jnp.minimum(min_length, steps - skipped)) & (snr >= limit) & (ridges.strength > FAINTEST)
    )
    strength, kept = lax.top_k(jnp.where(accepted, ridges.strength, 0), data.slots)
    level, index = ridges.level[kept], ridges.index[kept]
    position, fwhm = between_samples(heights, level, index), _FWHM_PER_SCALE * scales[level]
    return Findings(Candidates(position, heights[level, index], fwhm, snr[kept], strength > 0))


def ridge_lines(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    max_peaks: int = 128,
    min_snr: ArrayLike = 3.0,
    min_length: int = 5,
    max_scale: float = 64.0,
    polarity: str = "positive",
    where: ArrayLike | None = None,
) -> Detections:
    """Find peaks as long and strong ridges of the Ricker (Mexican hat) wavelet transform.

    Maxima are linked from the coarsest scale to the finest, across gaps of up to three scales. Position, ``height`` and
    ``score`` are read at the scale that fits the peak::

        score = cwt(y, scale) / (the 95% quantile of its size in noise)

    The edge of a step and the rim of a dip also form ridges, and are reported as peaks.

    Differences from the paper: there are four scales per octave. The noise is the library's estimate at the peak's own
    scale, whereas the paper measures it at the finest scale and so underestimates correlated noise. Spikes are removed
    first.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis, which gives the positions their units. By default the sample indices.
        max_peaks: The number of slots. If there are more peaks, the tallest are kept and the status has
            ``TOO_MANY_PEAKS`` (static).
        min_snr: The threshold on ``score`` for Gaussian noise. It is raised if the noise is skewed or poorly estimated.
        min_length: The minimum number of scales in a ridge (static).
        max_scale: The largest scale in samples, which is capped at an eighth of the signal's length. The broadest peak
            that can be found has a FWHM of 1.5 times this (static).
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
        >>> found = sj.detect.ridge_lines(y)
        >>> print(np.asarray(found.position)[found.present].round())
        [ 60. 140.]

    References:
        Du, Kibbe and Lin, "Improved peak detection in mass spectrum by incorporating continuous wavelet transform-based
        pattern matching", Bioinformatics 22, 2059 (2006). https://doi.org/10.1093/bioinformatics/btl355
    """
    max_scale, min_length = static_number("max_scale", max_scale, 2), whole_number("min_length", min_length, 1)
    return run(
        _ridge_lines, y, x, where, polarity, max_peaks, min_snr=min_snr, max_scale=max_scale, min_length=min_length
    )
