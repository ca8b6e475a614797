"""What all detectors share: batches, units, spikes, noise, clipped and cut-off peaks, order and status."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.arguments import Numbers
from spectrajax._core.ends import ends_of
from spectrajax._core.numerics import bridge, divide, mean, nearest, ramp, shifted
from spectrajax._core.pyramid import reaches
from spectrajax._core.signal import Inputs, Signal, collect
from spectrajax._core.spectrum import SignalLike, with_axis
from spectrajax._results.detections import Detections, FeaturePoints
from spectrajax._results.remainders import remainders_of
from spectrajax._results.status import flags
from spectrajax._runtime.dispatch import map_spectra
from spectrajax.clean._artefacts import find_saturated, without_spikes
from spectrajax.clean._narrow import without_narrow_maxima
from spectrajax.clean._noise import Sampling, robust_rms, sampling
from spectrajax.clean._scale_space import ScaleSpace, scale_space
from spectrajax.detect._summits import fitted_top

FAINTEST = 1e-4  # a fraction of the signal's range; a smaller filter output may be rounding error
_SUSPECT = 4.0  # in σ above the three-point mean; a smaller spike cannot pass any detector's threshold
_BLOCK = 11  # samples per block; three blocks estimate the noise to within 18%
# Local noise is used only above this many times the background, which its estimate seldom reaches by chance.
_LOUDER = 1.6
_DIP = 2.0  # the factor by which a local estimate of interpolated noise may be too low by chance
# The noise colour at the pyramid's second level, for white noise and for a three-sample mean of it.
_FILTERED = (1.0, 3.0)
_MEAN_ROOT = 0.822  # the mean of sqrt(|z|) for a standard normal z
_COARSEST = 3  # the last level of the pyramid at which the noise is measured
_SIGNS = {"positive": 1, "negative": -1}
_OPTIONS: dict[str, tuple[str, Callable[[Numbers], Numbers]]] = {
    "false_alarm": ("between 0 and 1", lambda chance: (chance > 0) & (chance < 1)),
    "min_snr": ("positive and finite", arguments.is_positive),
    "scale": ("positive and finite", arguments.is_positive),
}


class Preprocessed(NamedTuple):
    """The input of a detector's kernel, which measures positions in samples and looks for positive peaks."""

    signal: Signal  # with spikes removed and missing samples interpolated linearly
    space: ScaleSpace
    slots: int  # the number of candidate slots: the most peaks that this many samples can resolve

    @property
    def margin(self) -> Array:
        """How far each sample lies inside the outermost ones that are used."""
        return jnp.maximum(self.space.ends.margin, 0)

    def quantile_at(self, z: Array, fwhm: Array) -> Array:
        """The threshold for a peak of this width that the actual noise exceeds as rarely as a normal exceeds ``z``."""
        scores = self.space.noise.quantile(z)
        level = jnp.clip(jnp.log2(fwhm) - 1, 0, _COARSEST)
        return jnp.interp(level, jnp.arange(len(scores), dtype=scores.dtype), scores)

    def noise_at(self, fwhm: Array) -> Array:
        """The σ of the white noise that would disturb a peak of this width as much as the actual noise does."""
        return self.space.noise.sigma * self.space.noise.colour_at(fwhm)

    def is_two_sided(self, index: Array, fwhm: Array) -> Array:
        """Whether a peak stands above both its sides at some scale up to its own. The edge of a step does not."""
        contrast, tilt = self.space.levels.contrast, self.space.levels.tilt
        level, reach = np.arange(len(contrast))[:, None], reaches(len(self.margin)).astype(int)[:, None]
        before, at, after = (
            contrast[level, jnp.clip(index + k * reach // 2, 0, len(self.margin) - 1)] for k in (-1, 0, 1)
        )
        noise = self.space.noise.at_levels(jnp.ones_like(at[0, 0]))[:, index]
        above = at - tilt[:, index] > jnp.maximum(2 * noise, 0.1 * at)
        return jnp.any(above & (reach <= 1.7 * fwhm) & (at > jnp.maximum(before, after)), 0)


class Outline(NamedTuple):
    """The characteristic points of each peak, as sample indices."""

    start: Array
    left_inflection: Array
    right_inflection: Array
    end: Array
    ends_high: Array


class Candidates(NamedTuple):
    """The peaks that a detector's kernel finds, in any order.

    Positions are in samples, and heights in the units of its ``Signal``.
    """

    index: Float[Array, " slots"]  # type: ignore[assignment]
    height: Float[Array, " slots"]
    fwhm: Float[Array, " slots"]
    score: Float[Array, " slots"]
    present: Bool[Array, " slots"]
    outline: Outline | None = None


class Findings(NamedTuple):
    peaks: Candidates
    baseline: Float[Array, " n"] | None = None


def run(
    kernel: Callable[..., Findings],
    y: SignalLike,
    x: ArrayLike | None,
    where: ArrayLike | None,
    polarity: str,
    max_peaks: int,
    spike_fwhm: float | None = None,
    shared: PyTree = None,
    **options: PyTree,
) -> Detections:
    """Run ``kernel(data, **options)`` on each spectrum, or ``kernel(data, shared, **options)`` if there is ``shared``.

    Options in ``_OPTIONS`` are checked and traced; the others are static.

    Abrupt spikes are always left out. If ``spike_fwhm`` is given, so are all maxima that are no wider than that.
    """
    sign = _SIGNS[arguments.choice("polarity", polarity, tuple(_SIGNS))]
    max_peaks = arguments.whole_number("max_peaks", max_peaks, 1)
    y, x = with_axis(y, x)
    inputs, batch = collect(y if sign > 0 else -arguments.numbers("y", y), x, where=where)
    varying = {}
    for name in options.keys() & _OPTIONS.keys():
        value = arguments.require(name, arguments.numbers(name, options.pop(name)), *_OPTIONS[name][::-1])
        varying[name] = arguments.rows(name, value, batch)
    rows = (inputs, varying, arguments.rows("polarity", arguments.numbers("polarity", sign), batch))
    return map_spectra(_one, (kernel, max_peaks, spike_fwhm, tuple(options.items())), shared, rows, batch)


def _without_chance_dips(space: ScaleSpace) -> ScaleSpace:
    """Raise low noise estimates towards the mean.

    Filtered noise has few independent values in a window, so its local estimate can be too low by chance.
    """
    sigma = space.noise.sigma
    allowance = 1 + (_DIP - 1) * ramp(space.noise.colour[1], *_FILTERED)
    sigma = jnp.clip(mean(sigma, space.used), sigma, allowance * sigma)
    return space._replace(noise=space.noise._replace(sigma=sigma))


def _with_shot_noise(space: ScaleSpace, y: Array, samples: Sampling) -> ScaleSpace:
    """Raise the noise where the signal is locally rough.

    Before a fit, roughness is the only sign of the shot noise on a peak.
    """
    n, spare = len(y), -len(y) % _BLOCK
    fourth = samples.fourth(y)  # second differences would still contain a strong peak's curvature
    terms = jnp.stack([jnp.sqrt(jnp.abs(fourth)), samples.inner])
    blocks = jnp.pad(terms, [(0, 0), (0, spare)]).reshape(2, -1, _BLOCK).sum(-1)
    roots, count = shifted(blocks, -1, 0) + blocks + shifted(blocks, 1, 0)
    nearby = jnp.repeat((roots / jnp.maximum(count, 1.5 * _BLOCK) / _MEAN_ROOT) ** 2, _BLOCK)[:n]
    nearby /= space.noise.colour[:4][-1]  # where the noise is filtered, roughness comes mostly from the signal
    sigma = jnp.where(nearby > _LOUDER * space.noise.sigma, nearby, space.noise.sigma)
    return space._replace(noise=space.noise._replace(sigma=sigma))


def _without_narrow_spikes(signal: Signal, max_fwhm: float) -> tuple[Array, Array]:
    """Apply Qian's spike rule only if some sample could be a spike.

    The rule is slow, and most spectra have no such sample.
    """
    y = bridge(signal.y, signal.x, signal.valid)
    residual = lax.stop_gradient(y - ends_of(signal.valid).three_point_mean(y))
    suspect = jnp.any(residual > _SUSPECT * robust_rms(residual, signal.valid, signal.resolution))
    return lax.cond(suspect, lambda: without_narrow_maxima(signal, max_fwhm), lambda: (y, jnp.zeros_like(signal.valid)))


def _unevenness(signal: Signal) -> Array:
    """The part of the signal's linear trend that is due to uneven spacing of the axis.

    Detectors work on sample indices, so unless this is subtracted, a gap in the axis looks like a step.
    """
    x = signal.x - mean(signal.x, signal.valid)
    slope = divide(mean(x * signal.y, signal.valid), mean(x**2, signal.valid))
    return slope * (signal.x - jnp.arange(len(x)))


def _one_on_each_flat_top(peaks: Candidates, clipped: Array) -> Candidates:
    """Keep one peak on each clipped top.

    Both corners of the top look like peaks, so the taller is kept and moved to the middle.
    """
    n, slot = len(clipped), jnp.arange(len(peaks.index))
    top = clipped | shifted(clipped, -1) | shifted(clipped, 1)
    at = jnp.clip(jnp.round(peaks.index).astype(int), 0, n - 1)
    before, after = (jnp.clip(side[at], 0, n - 1) for side in nearest(~top))
    on_top = peaks.present & top[at]
    tallest = jnp.zeros(n, peaks.height.dtype).at[before].max(lax.stop_gradient(peaks.height) * on_top)[before]
    first = jnp.full(n, n).at[before].min(jnp.where(on_top & (peaks.height >= tallest), slot, n))[before]
    middle = (before + after) / 2
    index = jnp.where(on_top & (jnp.abs(peaks.index - middle) > 0.4), middle, peaks.index)
    return peaks._replace(index=index, present=peaks.present & (~on_top | (slot == first)))


def _mend_cut_off(peaks: Candidates, signal: Signal, end: Array) -> Candidates:
    """Correct the peak nearest to an end of the signal by a fit of its top, or drop it if it has no top.

    A filter that extends past the end can misplace a peak there or create a false one. A fit of the top does neither.
    """
    k = jnp.argmin(jnp.where(peaks.present, jnp.abs(peaks.index - end), jnp.inf))
    index, fwhm = peaks.index[k], lax.stop_gradient(peaks.fwhm[k])

    def mended() -> tuple[Array, Array]:
        def step(state: tuple, _: None) -> tuple[tuple, None]:
            centre = lax.stop_gradient(state[0])
            half = jnp.maximum(jnp.minimum(jnp.abs(centre - end) + 1, 0.5 * fwhm), 2.5)
            return fitted_top(signal.y, signal.valid, centre, half), None

        top, holds = lax.scan(step, (index, jnp.array(True)), length=3)[0]
        holds &= jnp.abs(top - index) < 0.7 * fwhm
        return jnp.where(holds, top, index), holds | (jnp.abs(index - end) > 0.8 * fwhm)

    cut_off = peaks.present[k] & (jnp.abs(index - end) < 1.5 * fwhm)
    position, present = lax.cond(cut_off, mended, lambda: (index, peaks.present[k]))
    return peaks._replace(index=peaks.index.at[k].set(position), present=peaks.present.at[k].set(present))


def _tallest_in_order(peaks: Candidates, max_peaks: int) -> Candidates:
    peaks = jax.tree.map(lambda a: jnp.pad(a, (0, max(max_peaks - len(a), 0))), peaks)
    kept = lax.top_k(lax.stop_gradient(jnp.where(peaks.present, peaks.height, -1)), max_peaks)[1]
    order = lax.top_k(lax.stop_gradient(jnp.where(peaks.present, -peaks.index, -jnp.inf))[kept], max_peaks)[1]
    return jax.tree.map(lambda a: a[kept[order]], peaks)


def _feature_points(peaks: Candidates, outline: Outline) -> tuple[dict[str, Array], Array]:
    """The positions of the ``FeaturePoints`` in samples, and which peaks overlap the next."""
    start, left, right, end, ends_high = outline
    overlaps = ends_high & peaks.present & shifted(peaks.present, 1, False) & (shifted(start, 1) == end)
    left, right = jnp.clip(left, start, peaks.index), jnp.clip(right, peaks.index, end)
    points = {
        "start": jnp.minimum(start, left),
        "left_inflection": left,
        "peak": peaks.index,
        "right_inflection": jnp.maximum(right, peaks.index),
        "end": jnp.maximum(end, right),
        "valley": end,
    }
    return points, overlaps


def _on_axis(signal: Signal, index: Array, shown: Array) -> tuple[Array, Array]:
    """Convert fractional sample indices to the user's units, and also return the float32 remainders."""
    x, frame = signal.x, signal.frame
    low = jnp.clip(index.astype(int), 0, len(x) - 2)
    inner = x[low] + (index - low) * (x[low + 1] - x[low])
    place = jnp.where(shown, frame.x_origin + frame.x_unit * inner, 0)
    return place, remainders_of(frame, shown, place=(place, inner))["place"]


def preprocess(raw: Signal, spike_fwhm: float | None = None) -> tuple[Preprocessed, Sampling, Array]:
    """Prepare a signal that has no abrupt spikes. Also return its sampling, and the narrow spikes that were removed."""
    signal, narrow = raw._replace(y=raw.y - _unevenness(raw)), jnp.zeros_like(raw.valid)
    if spike_fwhm is not None:
        cleaned, narrow = _without_narrow_spikes(signal, spike_fwhm)
        signal = signal._replace(y=cleaned)
    space = scale_space(signal, despiked=True)
    signal = signal._replace(y=bridge(signal.y, signal.x, space.used), valid=space.used)
    samples = sampling(lax.stop_gradient(raw), space.used)
    space = _with_shot_noise(_without_chance_dips(space), lax.stop_gradient(signal.y), samples)
    return Preprocessed(signal, space, len(raw.y) // 3 + 1), samples, narrow


def _one(
    shared: PyTree,
    row: tuple[Inputs, dict, Array],
    kernel: Callable[..., Findings],
    max_peaks: int,
    spike_fwhm: float | None,
    static: tuple,
) -> Detections:
    inputs, options, sign = row
    sound = jnp.all(jnp.array([_OPTIONS[name][1](value) for name, value in options.items()]))
    raw, spikes = without_spikes(inputs, invalid=~sound)
    (data, samples, narrow), usable, frame = preprocess(raw, spike_fwhm), ~(raw.empty | raw.invalid), raw.frame
    signal, ends = data.signal, data.space.ends[:2]
    options = {name: lax.stop_gradient(jnp.where(sound, value, 0.5)) for name, value in options.items()}
    peaks, baseline = kernel(data, *[shared] * (shared is not None), **options, **dict(static))

    inside = (peaks.index > ends[0]) & (peaks.index < ends[1])
    # A flicker of one digitiser step in a quiet signal is not a peak.
    peaks = peaks._replace(present=peaks.present & usable & inside & (peaks.height > 2 * samples.quantum))
    clipped = find_saturated(lax.stop_gradient(raw), signal.valid & ~narrow, jnp.ones_like(sign), False) & usable
    peaks = lax.cond(clipped.any(), _one_on_each_flat_top, lambda peaks, _: peaks, peaks, clipped)
    for end in ends:
        peaks = _mend_cut_off(peaks, signal, end)
    too_many = peaks.present.sum() > max_peaks
    peaks = _tallest_in_order(peaks, max_peaks)

    features, remainders = None, {}
    position, remainders["position"] = _on_axis(raw, peaks.index, peaks.present)
    if peaks.outline is not None:
        points, overlaps = _feature_points(peaks, peaks.outline)
        for name, index in points.items():
            shown = overlaps if name == "valley" else peaks.present
            points[name], remainders[f"features_{name}"] = _on_axis(raw, index, shown)
        features = FeaturePoints(**points, overlaps=overlaps)
    if baseline is not None:
        baseline = jnp.where(usable, sign * (frame.y_origin + frame.y_unit * (baseline + _unevenness(raw))), 0)[
            inputs.rank
        ]
    return Detections(
        position=position,
        height=jnp.where(peaks.present, sign * frame.y_unit * peaks.height, 0),
        score=lax.stop_gradient(jnp.where(peaks.present, peaks.score, 0)),
        present=peaks.present,
        status=flags(no_data=raw.empty, invalid_argument=raw.invalid, too_many_peaks=too_many, saturated=clipped.any()),
        spikes=(usable & (spikes | (narrow & raw.valid)))[inputs.rank],
        baseline=baseline,
        features=features,
        _remainders=remainders,
    )
