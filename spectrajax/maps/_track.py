"""Peaks followed through a series whose axis shifts or stretches."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre
from scipy.ndimage import gaussian_filter1d

from spectrajax._core.arguments import static_number
from spectrajax._core.pairing import STRAY, Distortions, Observed, pair
from spectrajax._results.analysis import Analysis, select
from spectrajax._results.fields import detected_slots, fields

# The priors on what changes between two similar spectra.
_DRIFTS = (0.001, 0.01, 0.05)  # alternative sizes of the shift and stretch, as fractions of the range
_BOWING = np.array([1, 1, 0.3])  # the relative size of each Legendre term of a drift
# Retention times stretch about zero. If zero is more than this many ranges from the peaks it is arbitrary, and the
# origin is put at this distance.
_FARTHEST_ORIGIN = 10.0
_OWN_MOTION = (0.05, 0.5)  # how far a peak moves beyond the drift, in tolerances: from noise, or from chemistry
_LEAST_RANGE = 100.0  # the least range, in FWHM, over which a new peak may appear, however close the known ones are
_KNOWN = 10.0  # the prior odds that a peak has been seen before
_LIKENESS = np.array([0.3, 0.15])  # the usual change of a peak's log height and log FWHM
_UNLIKENESS = np.array([2.0, 0.5])  # the usual difference in the same quantities between two different peaks
# Student's t degrees of freedom for those changes. The heavy tails let a peak grow a hundredfold if its position
# matches.
_TAILS = 3
_DILUTED = np.log(0.01)  # the prior log odds that all heights change by the same factor as the tallest peak's
_SWEEPS = 2  # the first spectra are matched against few tracks, so a second sweep matches each against all
_HYPOTHESES = 100  # enough for every pairing of the first few peaks, after which the drift is known
# Only this many of the most often seen tracks are candidates. That is twice the peaks that `analyze` gives, so the rest
# are noise.
_CANDIDATES = 256
# The histograms by which spectra are compared; blurred, so that a drift of a few percent still overlaps.
_BINS, _BLUR = 256, 4


class _Spectrum(NamedTuple):
    """One spectrum's detected peaks, tallest first."""

    slot: np.ndarray
    position: np.ndarray
    size: np.ndarray  # [peaks, 2]: the logarithms of height and FWHM
    sign: np.ndarray


class _Tracks(NamedTuple):
    """Every peak seen so far, with the position and size that it has, or would have, in the current spectrum."""

    position: np.ndarray
    size: np.ndarray
    sign: np.ndarray
    seen: np.ndarray  # in how many spectra


class Trajectories(NamedTuple):
    """The position and height of every track in every spectrum."""

    position: np.ndarray  # [spectra, tracks]: where a spectrum has the peak, or would have it
    height: np.ndarray  # [spectra, tracks]: zero where it is absent
    fwhm: np.ndarray  # [tracks]


def _spectrum(position: np.ndarray, height: np.ndarray, fwhm: np.ndarray) -> _Spectrum:
    """The ``_Spectrum`` of the slots whose height is not zero."""
    slot = np.argsort(-np.abs(height), kind="stable")[: np.count_nonzero(height)]
    return _Spectrum(slot, position[slot], np.log([np.abs(height[slot]), fwhm[slot]]).T, np.sign(height[slot]))


def _spanning_order(spectra: list[_Spectrum], window: tuple[float, float]) -> Iterator[tuple[int, int]]:
    """Yield each spectrum's index with that of the most similar earlier one.

    The order is that of Prim's spanning tree, starting from the spectrum with the most peaks.
    """
    counts = np.array([np.histogram(one.position, _BINS, window)[0] for one in spectra], float)
    profiles = gaussian_filter1d(counts, _BLUR)
    squares, waiting = np.sum(profiles**2, -1), np.ones(len(spectra), bool)
    k = int(np.lexsort((squares - 2 * profiles @ profiles.mean(0), -counts.sum(-1)))[0])  # ties go to the most typical
    distance, nearest = np.full(len(spectra), np.inf), np.full(len(spectra), k)
    for _ in spectra:
        yield k, nearest[k]
        waiting[k], to_this = False, squares + squares[k] - 2 * profiles @ profiles[k]
        nearest, distance = np.where(to_this < distance, k, nearest), np.minimum(to_this, distance)
        k = int(np.argmin(np.where(waiting, distance, np.inf)))


def _moved(tracks: _Tracks, spectrum: _Spectrum, labels: np.ndarray) -> _Tracks:
    """Update the tracks to a spectrum whose peaks have these labels.

    Tracks that the spectrum lacks shift and scale with the others.
    """
    known = labels != STRAY
    if not known.any():
        return tracks
    labels, size = labels[known], tracks.size.copy()
    origin, shift = tracks.position[labels], spectrum.position[known] - tracks.position[labels]
    size[:, 0] += np.median(spectrum.size[known, 0] - size[labels, 0])
    size[labels] = spectrum.size[known]
    lever, order = origin - origin.mean(), np.argsort(origin)
    # Peaks within a FWHM of each other show no stretch.
    stretch = lever @ shift / (lever @ lever + np.exp(2 * size[labels, 1]).mean())
    rest = np.interp(tracks.position, origin[order], (shift - stretch * lever)[order])
    position = tracks.position + stretch * (tracks.position - origin.mean()) + rest
    position[labels] = spectrum.position[known]
    return tracks._replace(position=position, size=size)


def _affinity(tracks: _Tracks, spectrum: _Spectrum, gain: float) -> np.ndarray:
    """The log odds that each peak is each track, from their sizes and from how common the track is."""
    change = spectrum.size[:, None] - tracks.size - [gain, 0]
    same, other = (
        -np.sum(np.log(scale) + (_TAILS + 1) / 2 * np.log1p((change / scale) ** 2 / _TAILS), -1)
        for scale in (_LIKENESS, _UNLIKENESS)
    )
    common = np.log(tracks.seen / tracks.seen.mean())
    return np.where(spectrum.sign[:, None] == tracks.sign, same - other + common, -np.inf)


def _recognise(
    tracks: _Tracks, spectrum: _Spectrum, window: tuple[float, float], tolerance: float | None
) -> np.ndarray:
    """The track of each peak, or STRAY."""
    if not tracks.seen.any():
        return np.full(len(spectrum.slot), STRAY)
    candidates = np.argsort(-tracks.seen, kind="stable")[: min(_CANDIDATES, np.count_nonzero(tracks.seen))]
    tracks, span = _Tracks(*(values[candidates] for values in tracks)), window[1] - window[0]
    centre = window[0] + span / 2
    bends = legendre.legvander(2 * (tracks.position - centre) / span, len(_BOWING) - 1) * _BOWING * span / 2
    from_zero = tracks.position - centre + np.clip(centre, -_FARTHEST_ORIGIN * span, _FARTHEST_ORIGIN * span)
    modes = np.multiply.outer(_DRIFTS, np.column_stack([bends, from_zero]))
    drifts = Distortions(np.tile(tracks.position, (len(modes), 1)), modes, np.tile(_OWN_MOTION, (len(modes), 1)))
    width = np.exp(spectrum.size[:, 1]) if tolerance is None else np.full(len(spectrum.slot), tolerance)
    peaks = Observed(spectrum.position, width, window, np.full(len(width), 1 / span))

    def reading(gain: float, prior: float) -> tuple[float, np.ndarray]:
        best = pair(
            peaks._replace(affinity=_affinity(tracks, spectrum, gain)), drifts, expected=_KNOWN, most=_HYPOTHESES
        )
        return best.evidence[0] + prior, best.lines[0]

    gain = spectrum.size[0, 0] - tracks.size[:, 0].max()
    readings = [reading(0, 0), *([reading(gain, _DILUTED)] if abs(gain) > 2 * _LIKENESS[0] else [])]
    found = max(readings, key=lambda one: one[0])[1]
    return np.where(found == STRAY, STRAY, candidates[found])


def _follow(spectra: list[_Spectrum], tolerance: float | None) -> tuple[dict[int, np.ndarray], _Tracks]:
    """The track of each peak of each spectrum, and the tracks as they are in the spectrum with the most peaks."""
    position, size = (np.concatenate([getattr(one, name) for one in spectra]) for name in ("position", "size"))
    fwhm = np.exp(np.median(size[:, 1]))
    margin = max((_LEAST_RANGE * fwhm - np.ptp(position)) / 2, _DRIFTS[-1] * np.ptp(position))
    window = position.min() - margin, position.max() + margin
    tracks = _Tracks(np.zeros(0), np.zeros((0, 2)), np.zeros(0), np.zeros(0, int))
    labels: dict[int, np.ndarray] = {}
    for k, similar in list(_spanning_order(spectra, window)) * _SWEEPS:
        one = spectra[k]
        tracks.seen[labels.get(k, [])] -= 1
        tracks = _moved(tracks, spectra[similar], labels[similar]) if labels else tracks
        labels[k] = _recognise(tracks, one, window, tolerance)
        tracks, new = _moved(tracks, one, labels[k]), labels[k] == STRAY
        labels[k][new] = len(tracks.seen) + np.arange(new.sum())
        born = one.position[new], one.size[new], one.sign[new], np.zeros(new.sum(), int)
        tracks = _Tracks(*map(np.concatenate, zip(tracks, born, strict=True)))
        tracks.seen[labels[k]] += 1
    fullest = next(iter(labels))
    return labels, _moved(tracks, spectra[fullest], labels[fullest])


def trajectories(peaks: list[np.ndarray]) -> Trajectories:
    """As ``track``, for spectra that share no axis.

    Each entry of ``peaks`` has three rows: positions, heights and FWHMs.
    """
    spectra = {k: _spectrum(*one) for k, one in enumerate(peaks) if one[1].any()}
    labels, tracks = _follow(list(spectra.values()), None)
    position, height = np.tile(tracks.position, (len(peaks), 1)), np.zeros((len(peaks), len(tracks.seen)))
    for k, (row, one) in enumerate(spectra.items()):
        position[row], height[row, labels[k]] = _moved(tracks, one, labels[k]).position, peaks[row][1][one.slot]
    return Trajectories(position, height, np.exp(tracks.size[:, 1]))


def track(result: Analysis, *, tolerance: float | None = None, min_share: float = 0.02) -> Analysis:
    """Give each peak the same slot in every spectrum of a series whose peaks shift or stretch.

    Each spectrum is compared with the most similar one that has already been processed, so their order does not matter.
    Its peaks are paired with the known ones jointly, allowing the axis to shift, stretch and bend slightly, by up to
    about a tenth. Height and width settle the cases that position leaves open, and all heights may change by a common
    factor. Two similar peaks that cross may be swapped. The number of slots depends on the data, so this function
    cannot be traced.

    Args:
        result: the analysis of a series, with any leading axes.
        tolerance: about how far a peak may move on its own, beyond the drift of the others, between a spectrum and the
            most similar one. By default it is the peak's FWHM.
        min_share: the fraction of the spectra in which a peak must be found, counting only spectra that have peaks. By
            default one run in fifty is enough, so that an impurity in a single run gets a slot.

    Returns:
        ``result`` with a slot for each peak, in the order of their positions. Where a spectrum lacks a peak, or has it
        flagged ``NOT_DETECTED``, the slot is absent and has no height or area.

    Raises:
        ValueError: if no peak is found in enough of the spectra.

    Examples:
        The second run is 8% late, which is over a FWHM:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> times = np.outer([1, 1.08, 0.98], [100, 150])
        >>> y = 5 + sj.evaluate(sj.Peaks(times, [8, 2], 6, shape="gaussian"), x).sum(-2) + noise
        >>> result = sj.fit(y, x, position=times, shape="gaussian")
        >>> sj.maps.track(result).peaks.position[:, 1].round().tolist()
        [150.0, 162.0, 147.0]
    """
    if not isinstance(result, Analysis):
        raise ValueError(f"result must be an Analysis, as from analyze or fit, not {type(result).__name__}")
    min_share = static_number("min_share", min_share, 0, 1)
    tolerance = None if tolerance is None else static_number("tolerance", tolerance, 1e-150)
    arrays = fields(result)
    position, height, fwhm, found = (
        values.reshape(-1, values.shape[-1]).astype(float)
        for values in (arrays["position"], arrays["height"], arrays["fwhm"], detected_slots(arrays))
    )
    rows = np.flatnonzero((height * found).any(-1))
    spectra = [_spectrum(position[row], height[row] * found[row], fwhm[row]) for row in rows]
    if not spectra:
        raise ValueError("no spectrum has a detected peak to track")
    labels, tracks = _follow(spectra, tolerance)
    kept = np.flatnonzero(tracks.seen >= max(min_share * len(rows), 1))
    if not len(kept):
        raise ValueError("no peak is found in enough of the spectra; lower min_share, or widen tolerance")
    kept = kept[np.argsort(tracks.position[kept])]
    slots = np.full((len(position), len(kept)), STRAY)
    for k, own in labels.items():
        peak, column = np.nonzero(own[:, None] == kept)
        slots[rows[k], column] = spectra[k].slot[peak]
    slots = slots.reshape(*result.status.shape, -1)
    return select(result, jnp.asarray(np.maximum(slots, 0)), jnp.asarray(slots != STRAY), tracks.position[kept])
