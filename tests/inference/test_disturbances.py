"""Crowding, disturbances and odd noise. What depends on the noise must be right in nine draws of ten."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import find_peaks
from signals import AREA, GAUSSIAN_AREA, LINE, X, found, gaussian, measured, needs_data, noise

import spectrajax as sj

pytestmark = pytest.mark.optimised

DRAWS = 100
NOISE = noise(0, (DRAWS, 500))
PLAIN = LINE + gaussian() + NOISE


def mostly(holds):
    return np.mean(holds) >= 0.9


def counts(result):
    return np.asarray(result.peaks.present).sum(-1)


def is_the_peak(result, area=0.04):
    position, size = (np.asarray(field[:, 0]) for field in (result.peaks.position, result.peaks.area))
    return (counts(result) == 1) & (np.abs(position - 250.3) < 0.3) & (np.abs(size / AREA - 1) < area)


def holds(result, areas):
    slots = slice(len(areas))
    return np.abs(result.peaks.area[:, slots] - np.array(areas)) < 1.96 * result.stderr.area[:, slots]


@pytest.mark.parametrize(
    ("number", "fwhm", "first", "low", "high"), [(30, 6, 80, 3, 20), (30, 6, 80, 10, 10), (20, 9, 45, 5, 15)]
)
def test_comb(number, fwhm, first, low, high):
    heights = np.random.default_rng(1).uniform(low, high, (20, number))
    peaks = gaussian(first + 2 * fwhm * np.arange(number)[:, None], heights[..., None], fwhm)
    result = sj.analyze(LINE + peaks.sum(1) + NOISE[:20], X)
    right = np.abs(result.peaks.area[:, :number] / (heights * fwhm * GAUSSIAN_AREA) - 1) < 0.1
    assert mostly((counts(result) == number) & right.all(-1))


def test_forty_peaks_at_random_places():
    rng = np.random.default_rng(2)
    clean = gaussian(rng.uniform(10, 490, (40, 40, 1)), rng.uniform(3, 20, (40, 40, 1)), 6).sum(1)
    result = sj.analyze(LINE + clean + NOISE[:40], X)
    complete = [
        np.abs(find_peaks(row, prominence=1)[0][:, None] - position[present]).min(-1).max() <= 3
        for row, position, present in zip(
            clean, np.asarray(result.peaks.position), np.asarray(result.peaks.present), strict=True
        )
    ]
    assert mostly(complete)
    assert mostly(np.abs(np.log2(np.median(result.noise, -1) / 0.1)) < 1)


@pytest.mark.parametrize("steps", [{150: 1, 380: -2}, {150: 0.5}, {60: -3, 330: -1, 440: 20}, {290: 2}])
def test_the_baseline_takes_steps(steps):
    baseline = LINE + sum(size * (place <= X) for place, size in steps.items())
    result = sj.analyze(baseline + gaussian() + NOISE, X)
    away = np.abs(X - np.array(list(steps))[:, None]).min(0) > 2
    assert mostly(is_the_peak(result) & (np.abs(result.baseline - baseline)[:, away].max(-1) < 0.2))


@pytest.mark.parametrize(("size", "place", "width"), [(10, 100, 5), (30, 380, -3), (3, 60, 10)])
def test_a_filters_edge_is_no_peak(size, place, width):
    assert mostly(is_the_peak(sj.analyze(PLAIN + size / (1 + np.exp((X - place) / width)), X)))


@pytest.mark.parametrize("fwhm", [9, 11, 14])
def test_a_faint_peaks_flank_is_no_step(fwhm):
    result = sj.analyze(LINE + gaussian(height=0.5, fwhm=fwhm) + noise(5, (1000, 500)), X)
    assert np.mean(counts(result) == 0) < 0.03


def test_faint_bands_that_fill_a_short_signal_are_no_coloured_noise():
    x, faint = np.arange(400.0), sj.Peaks([75, 110, 195, 275], 4, [8, 6, 8, 18], eta=0.5)
    y = np.asarray(sj.evaluate(faint, x)).sum(0) + noise(0, (200, len(x)), 1)
    assert np.mean(counts(sj.analyze(y, x)) < 2) < 0.05


@pytest.mark.parametrize("side", [1, -1])
def test_a_broad_band_with_a_corner_is_a_peak(side):
    """As silicon's second-order band is, beside its narrow line."""
    past = side * (X - 330)
    band = (1 - 0.004 * past + 0.2 * gaussian(330 - 18 * side, 1, 9)) / (1 + np.exp((np.abs(past) - 25) / 2.5))
    result = sj.analyze(LINE + gaussian(100, 200, 4) + 10 * band + NOISE, X)
    assert mostly(np.any(result.peaks.present & (np.abs(result.peaks.position - 330) < 25), -1))


@pytest.mark.parametrize(("width", "softness"), [(30, 2), (50, 3)])
def test_a_plateau_is_one_peak_or_flagged(width, softness):
    result = sj.analyze(LINE + 10 / (1 + np.exp((np.abs(X - 250) - width / 2) / softness)) + NOISE, X)
    flagged = np.all((np.asarray(result.flags) & sj.PeakFlag.MISFIT > 0) | ~np.asarray(result.peaks.present), -1)
    assert mostly((counts(result) == 1) | ((counts(result) > 1) & flagged))


@pytest.mark.parametrize("length", [40, 100])
def test_repeated_ends(length):
    result = sj.analyze(np.pad(PLAIN[:, length:-length], ((0, 0), (length, length)), "edge"), X)
    assert mostly(is_the_peak(result))
    assert mostly(np.abs(result.noise[:, 250] / 0.1 - 1) < 0.15)


def test_exponential_noise():
    assert mostly(
        is_the_peak(sj.analyze(LINE + gaussian() + np.random.default_rng(3).exponential(0.1, (DRAWS, 500)), X))
    )


@pytest.mark.parametrize("every", [2, 3, 4])
def test_interpolated_noise(every):
    knots = np.arange(0, 500 + every, every)
    result = sj.analyze(LINE + gaussian() + [np.interp(X, knots, row[: len(knots)]) for row in NOISE], X)
    assert mostly(counts(result) == 1)
    assert mostly(holds(result.match([250.3], 2), [AREA]))


@pytest.mark.parametrize("kind", [0.03, 0.1, 1, "rounded"])
def test_sparse_blanks(kind):
    y = np.round(5.2 + 3 * NOISE) if kind == "rounded" else np.random.default_rng(4).poisson(kind, (DRAWS, 500))
    assert mostly(counts(sj.analyze(y, X)) == 0)


def test_thresholded_signal():
    heights = np.array([100, 30, 10])
    y = gaussian(np.array([[100], [250], [400]]), heights[:, None], 8).sum(0) + 5 * NOISE
    result = sj.analyze(np.where(y < 2, 0, y), X)
    assert mostly(counts(result) == 3)
    assert all(map(mostly, holds(result, heights * 8 * GAUSSIAN_AREA).T))


@pytest.mark.parametrize("dead", [[249, 251], [247, 253]])
def test_dead_samples(dead):
    y = 0.5 + gaussian() + NOISE
    y[:, dead] = 0
    result = sj.analyze(y, X)
    assert mostly(np.asarray(result.spikes)[:, dead].all(-1) & is_the_peak(result, 0.03))


@pytest.mark.parametrize("method", [sj.analyze, lambda y, x: sj.fit(y, x, position=[249])])
@pytest.mark.parametrize("value", [1e6, 9.97e36, -9.97e36])
def test_absurd_sample(method, value):
    result, without = (method(np.where(X == 100, sample, PLAIN[0]), X) for sample in (value, np.nan))
    assert_array_equal(np.flatnonzero(result.spikes), [100])
    assert_allclose(found(result.peaks), found(without.peaks), rtol=1e-3)
    assert_allclose(found(result.peaks)[:, 3], [AREA], rtol=0.03)


@needs_data
def test_neon_lines():
    x, y = measured("neon_bwtek_785")
    result = sj.analyze(y, x)
    position = found(result.peaks)[:, 0]
    for line in (885.4, 891.95, 830.0, 837.8, 849.5):
        assert np.sum(np.abs(position - line) < 0.45) == 1, line
        assert not np.asarray(result.spikes)[np.abs(x - line) < 0.3].any()


def test_a_towering_peak_does_not_hide_the_colour_of_the_noise():
    smoothed = sum(np.roll(NOISE, k, -1) for k in range(5)) / 5
    result = sj.analyze(LINE + gaussian(250.3, 1e3, np.where(X < 250.3, 20, 26)) + smoothed, X)
    assert mostly(counts(result) == 1)
