"""Find spikes by testing three explanations for each run of up to four samples that stands out from both sides.

On each side of a run, the first sample beyond its edge is called the *shoulder* and the second the *foot*. Heights are
measured from the foot and averaged over both sides, which cancels a slope. The explanations are:

- **Noise.** Its scale is the roughness around the run, and its tails are at most exponential.
- **A line.** The logarithm of a real line curves no more than that of a Gaussian as narrow as the instrument's
  narrowest line. Given the run's height, that sets a minimum height for the shoulders.
- **A spike.** It does not pass through the instrument, so its shoulders have zero height.

A run is a spike if noise is rejected, and its shoulders make a spike likelier than a line. A spike can mask others near
it, so those that are found are left out and the test is repeated.

Every comparison is local, and none squares a value. So the values need no centring or scaling, which a single gross
outlier would spoil.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from spectrajax._core.numerics import divide, shifted

_WIDTHS = (1, 2, 3, 4)  # a ray that grazes the detector crosses up to four pixels
_FALSE_ALARM = 1e-4  # the chance of a false spike per sample in exponential noise; in normal noise it is under 1e-12
_CLEARANCE = -math.log(3 * _FALSE_ALARM)  # exponential noise is z σ above both its neighbours with chance exp(-z) / 3
_CORRELATED = np.array([1, 1, 2, 2])[:, None]  # resampled noise makes longer runs, and is half as rough as white
_LINE_LOG_ODDS = 5.0  # the prior in favour of a line: losing a line is far worse than keeping a marginal spike

# FWHMs in samples. Instruments are designed to put more than two samples across a line. One that shows several lines
# under three samples wide is at that limit, and because its focus varies along the axis, other lines may be half as
# wide.
_NARROWEST, _SHARP, _NARROWEST_IF_SHARP = 2.2, 3.0, 1.5
_SEVERAL = 2  # a single sharp line may be a cosmic ray that spilled into neighbouring pixels

# Weights of the second differences on one side of a run. The nearest reflect a line's own curvature, and all of them
# reflect shot noise.
_NEARBY = np.array([6, 4, 2, 2, 1, 1, 1, 1]) / 18
_MEAN_SIZE, _TYPICAL_SIZE = 1.954, 1.298  # the mean and geometric mean size of unit normal noise's second difference
_ROUNDING = 8  # the most that a few additions accumulate, in units of one value's rounding error

_ABRUPT = 3.0  # the jump out of a dead stretch is this many times the step that follows; a peak's flank is smoother
_LEAST_DEAD = 3  # samples; noise repeats a value once now and then, but seldom twice
_MOST_DEAD = 0.25  # of the samples; more are the baseline of a signal that was cut off at a threshold
_ALIKE = 10  # samples within this factor of the largest are tested together with it
_GROSS_GAP = 1e4  # the gap that marks gross outliers: a real line would leave samples between the largest and the rest
_MOST_PASSES = 8  # each finds at least the outermost and greatest of a cluster of spikes
_MARGIN = 16  # the furthest, in samples, that a run's test looks from its start


class _Runs(NamedTuple):
    """For each width, the run that starts at each sample. Heights are positive on the side to which it stands out."""

    clearance: Float[Array, "widths n"]  # the height of the run's lowest sample above the higher shoulder
    climb: Float[Array, "widths n"]  # that shoulder's height above its foot or the other shoulder, whichever is less
    edge: Float[Array, "widths n"]
    # The edge's height divided by that of the two inner samples. It is 0 if the run has no two inner samples, or if
    # they are level.
    fall: Float[Array, "widths n"]
    shoulder: Float[Array, "widths n"]
    noise: Float[Array, "widths n"]
    missing: Int[Array, "widths n"]  # samples between its shoulders; an end of the signal counts as one


def find_outliers(y: Float[Array, " n"], valid: Bool[Array, " n"], resolution: Array | float) -> Bool[Array, " n"]:
    """Find spikes and gross outliers. ``resolution`` is any rounding error of ``y`` beyond that of its dtype."""
    y, resolution = lax.stop_gradient((jnp.where(valid, y, 0) / 16, resolution / 16))  # sums must not overflow

    def look(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, _, passes = state
        gross = find_gross_outliers(y, kept)
        found = jnp.where(gross.any(), gross, _spikes(y, kept, resolution))
        return kept & ~found, found.any(), passes + 1

    kept = lax.while_loop(lambda s: s[1] & (s[2] < _MOST_PASSES), look, (valid, jnp.array(True), jnp.array(0)))[0]
    return valid & ~kept


def find_gross_outliers(y: Float[Array, " n"], valid: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """Find gross outliers such as fill values, in runs of any length.

    They are the largest samples, provided that those are under a quarter of all and far exceed every other sample.
    """
    size = jnp.where(valid, jnp.abs(y), 0)
    greatest = jnp.max(size)
    among = size > greatest / _ALIKE
    rest = jnp.max(jnp.where(among, 0, size))
    return among & (rest > 0) & (rest < greatest / _GROSS_GAP) & (jnp.sum(4 * among - valid) < 0)


def _spikes(y: Array, kept: Array, resolution: Array | float) -> Array:
    """One pass of the spike test on the ``kept`` samples, which are packed together so that others have no effect."""
    n, rank = len(y), jnp.cumsum(kept) - 1
    index = jnp.zeros_like(rank).at[jnp.where(kept, rank, n)].set(jnp.arange(n), mode="drop")
    packed, count = _padded(y.at[index].get(mode="promise_in_bounds")), rank[-1] + 1
    roughness = _roughness(packed, count, resolution)
    runs, dead = _runs(packed, _padded(index), count, resolution, roughness), _dead(packed, count, *roughness)

    narrowest = jnp.where(_sharp_lines(runs) >= _SEVERAL, _bend(_NARROWEST_IF_SHARP), _bend(_NARROWEST))
    # Two cases stand clear of both sides without being spikes. A good sample between two spikes is level with its own
    # feet. The top of a steep edge is clear by less than twice its side's rise per sample, as that side steepens and is
    # itself noisy.
    least = jnp.minimum(runs.edge, runs.clearance - 2 * runs.climb)
    significance = divide(jnp.minimum(runs.clearance, 2 * least), runs.noise)
    is_spike = significance > jnp.asarray(_CLEARANCE * _CORRELATED, y.dtype)
    is_spike &= _log_likelihood_ratio(runs, narrowest) > _LINE_LOG_ODDS

    def strongest(*_: Array) -> Array:
        scores = _padded(jnp.where(is_spike, significance, 0))
        best = jnp.max(jnp.stack([_at(scores[row], -k) for row, w in enumerate(_WIDTHS) for k in range(w)]), 0)
        padded = _padded(best)  # where candidate runs touch, only the most significant is kept
        wins = (best > 0) & (best >= _at(padded, -1)) & (best >= _at(padded, 1))
        return kept & (wins | dead).at[rank].get(mode="clip")

    return lax.fori_loop(0, (is_spike | dead).any().astype(int), strongest, jnp.zeros_like(kept))  # only if needed


def _padded(values: Array) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(_MARGIN, _MARGIN)])


def _at(padded: Array, offset: int) -> Array:
    return lax.slice_in_dim(padded, _MARGIN + offset, len(padded) - _MARGIN + offset)


def _after(padded: Array, offset: int) -> Array:
    """For each width, the sample at ``offset`` from the run's last."""
    return jnp.stack([_at(padded, width - 1 + offset) for width in _WIDTHS])


def _dead(y: Array, count: Array, sigma: Array, before: Array, after: Array) -> Array:
    """Find dead stretches: runs of one value, from which the signal jumps up at once on both sides or to an end."""
    place, rise = jnp.arange(len(y) - 2 * _MARGIN), _at(y, 0) - _at(y, -1)
    beside = jnp.abs(_at(y, -1) - _at(y, -2)) + jnp.abs(_at(y, 1) - _at(y, 0))
    is_end = (place == 0) | (place >= count)
    cliff = (before + after > 0) & (jnp.abs(rise) > _CLEARANCE * sigma + _ABRUPT * beside)
    # Each change of value is coded by its place, and in the lowest bit by whether it can bound a dead stretch.
    began = lax.cummax(jnp.where(is_end | (rise != 0), 2 * place + (is_end | (cliff & (rise < 0))), 0))
    ending = jnp.where(is_end | (rise != 0), 2 * place + (is_end | (cliff & (rise > 0))), 2 * len(place) + 1)
    ended = lax.cummin(shifted(ending, 1, 2 * len(place) + 1), reverse=True)
    dead = (began & ended & 1 > 0) & ((ended >> 1) - (began >> 1) >= _LEAST_DEAD)
    return dead & (jnp.sum(dead) < _MOST_DEAD * count)


def _runs(y: Array, index: Array, count: Array, resolution: Array | float, roughness: tuple) -> _Runs:
    """Measure the runs in the first ``count`` values of the padded ``y``, whose places are ``index``."""
    start, width = jnp.arange(len(y) - 2 * _MARGIN), np.array(_WIDTHS)[:, None]
    spare = count - start - width  # samples after the run

    def both(left: Array, right: Array, needed: int) -> tuple[Array, Array]:
        """The values on the two sides. At an end of the signal, the side that exists is used for both."""
        return jnp.where(start < needed, right, left), jnp.where(spare < needed, left, right)

    def level(outwards: int) -> Array:
        left, right = both(_at(y, -outwards), _after(y, outwards), 2)
        return (left + right) / 2

    foot = level(2)
    sign = jnp.sign(level(0) - foot)
    edge, shoulder = (sign * (level(outwards) - foot) for outwards in (0, 1))
    lowest = functools.reduce(jnp.minimum, (jnp.where(k < width, sign * _at(y, k), jnp.inf) for k in range(len(width))))
    left, right = (sign * side for side in both(_at(y, -1), _after(y, 1), 1))
    higher = jnp.maximum(left, right)
    climb = jnp.minimum(higher - sign * jnp.where(left > right, *both(_at(y, -2), _after(y, 2), 2)), abs(left - right))
    clearance = jnp.where((spare >= 0) & (count > 2 * width + 2), lowest - higher, 0)

    overall, before, after = roughness
    before, after = (jnp.sqrt(jnp.maximum(side, overall)) for side in (before, after))
    left, right = both(before, _after(_padded(after), 0), 4)
    # The geometric mean of the two sides is robust to another spike on one of them.
    noise = jnp.maximum(left * right, _rounding(foot, resolution))
    missing = jnp.where((start < 2) | (spare < 2), 1, _after(index, 1) - _at(index, -1) - width - 1)
    inner = sign * ((_at(y, 1) + _at(y, 2)) / 2 - foot)
    ragged = (width == 4) & (jnp.abs(_at(y, 1) - _at(y, 2)) > _CLEARANCE * noise)
    fall = jnp.where(ragged, divide(edge, jnp.maximum(inner, edge)), 0)
    return _Runs(clearance, climb, edge, fall, shoulder, noise, missing)


def _rounding(y: Array, resolution: Array | float) -> Array:
    return _ROUNDING * (jnp.finfo(y.dtype).eps * jnp.abs(y) + resolution)


def _roughness(y: Array, count: Array, resolution: Array | float) -> tuple[Array, Array, Array]:
    """Estimate σ from second differences: over the whole signal, just before each sample, and just after it."""
    place = jnp.arange(len(y) - 2 * _MARGIN)
    size = jnp.where((place > 0) & (place < count - 1), jnp.abs(_at(y, -1) - 2 * _at(y, 0) + _at(y, 1)), 0)
    # Repeated, thresholded and interpolated values have zero second differences, which say nothing about the size of
    # the noise, so they are skipped. A prior of almost no noise is added with the weight of one sample. Without it, a
    # lone spike on a constant signal would set its own noise level.
    moves, limits = size > _rounding(_at(y, 0), resolution), jnp.finfo(y.dtype)
    logs = jnp.sum(jnp.log(jnp.where(moves, size, 1))) + jnp.log(limits.eps * jnp.max(size) + limits.tiny)
    overall = jnp.exp(logs / (jnp.sum(moves) + 1)) / _TYPICAL_SIZE
    size = _padded(size / _MEAN_SIZE)
    before, after = (sum(float(w) * _at(size, side * k) for k, w in enumerate(_NEARBY, 2)) for side in (-1, 1))
    return overall, jnp.asarray(before), jnp.asarray(after)


def _bend(fwhm: float) -> float:
    """``a * c / b**2`` for any three successive samples of a Gaussian."""
    return math.exp(-8 * math.log(2) / fwhm**2)


def _log_likelihood_ratio(runs: _Runs, bend: Array | float) -> Array:
    """The log likelihood ratio of a spike to the narrowest line.

    The shoulder is the mean of two differences, so its standard error equals the noise.
    """
    # A line's shoulders are lowest when it is centred on the run. That holds for a clipped line too.
    ratio = jnp.maximum(jnp.stack([jnp.sqrt(bend) ** width for width in _WIDTHS])[:, None], bend * runs.fall)
    # A line goes on falling across missing samples.
    ratio *= jnp.where(runs.missing > 0, ratio, 1) * jnp.where(runs.missing > 1, ratio, 1)
    expected = ratio * runs.edge
    return divide(expected, runs.noise) * divide(expected / 2 - runs.shoulder, runs.noise)


def _sharp_lines(runs: _Runs) -> Array:
    """Count the two-sample tops that clearly belong to sharp lines, and not to noise or spikes."""
    pairs = _Runs(*(field[_WIDTHS.index(2)] for field in runs))
    sharp = (pairs.shoulder > _bend(_NARROWEST) / 2 * pairs.edge) & (pairs.shoulder < _bend(_SHARP) * pairs.edge)
    return jnp.sum(sharp & (pairs.clearance > 0) & (pairs.edge > 2 * _CLEARANCE * pairs.noise) & (pairs.missing == 0))
