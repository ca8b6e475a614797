import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import exponnorm
from signals import AREA, LINE, X, found, gaussian, noise, plain

import spectrajax as sj

THREE = LINE + gaussian(100, 2, 6) + gaussian() + gaussian(400, 5, 25) + noise()


@pytest.mark.parametrize(
    ("options", "positions"),
    [
        ({}, [100, 250, 400]),
        ({"min_height": 3}, [250, 400]),
        ({"fwhm_range": (8, 20)}, [250]),
        ({"fwhm_range": (None, 20)}, [100, 250]),
    ],
)
def test_filters_leave_the_baseline_alone(options, positions):
    result = sj.analyze(THREE, X, max_peaks=3, **options)
    assert_allclose(found(result.peaks)[:, 0], positions, atol=0.6)
    assert_allclose(result.baseline, LINE, atol=0.15)
    assert result.status == sj.Status.OK
    absent = ~np.asarray(result.peaks.present)
    assert absent.tolist() == sorted(absent)
    assert not np.any(result.peaks.area[absent])


def test_too_many_peaks_keeps_the_tallest():
    result = sj.analyze(THREE + gaussian(180, 7), X, max_peaks=3)
    assert result.status == sj.Status.TOO_MANY_PEAKS
    assert_allclose(result.peaks.position, [180, 250, 400], atol=0.6)


def test_fields_agree_with_each_other():
    result = sj.analyze(THREE, X, max_peaks=3)
    assert_allclose(result.fitted, result.baseline + sj.evaluate(result.peaks, X).sum(0), atol=1e-4)
    assert_allclose(result.noise, 0.1, rtol=0.1)
    assert result.goodness.reduced_chi_square == pytest.approx(1, abs=0.1)
    assert_allclose(result.table()["area_stderr"], result.stderr.area)
    assert_allclose(np.sqrt(np.diag(result.covariance()["area"]["area"])), result.stderr.area, rtol=1e-3)
    value, error = result.propagate(lambda peaks: 2 * peaks.fwhm[1])
    assert_allclose([value, error], [2 * result.peaks.fwhm[1], 2 * result.stderr.fwhm[1]], rtol=1e-3)


def test_stated_noise_and_stiffness():
    result = sj.analyze(plain(), X, noise=0.2, lam=1e7, max_peaks=3)
    assert result.lam == 1e7
    assert_allclose(result.noise, 0.2, rtol=1e-5)
    same = sj.fit(plain(), X, position=[250], noise=0.2, lam=1e7)
    assert_allclose(found(result.peaks), found(same.peaks), rtol=1e-3)
    assert_allclose(found(result.stderr), found(same.stderr), rtol=1e-2)


def test_known_baseline():
    result = sj.analyze(plain(), X, baseline=LINE, max_peaks=3)
    assert_allclose(result.baseline, LINE, rtol=1e-6)
    assert_allclose(found(result.peaks), [[250.3, 10, 12, AREA]], rtol=0.02)


def test_a_shape_that_cannot_fit_is_flagged():
    y = LINE + 10 * (np.abs(X - 250) < 15) + noise()
    assert sj.analyze(y, X, max_peaks=3).status & sj.Status.POOR_FIT


@pytest.mark.parametrize(
    "options",
    [
        {"polarity": "up"},
        {"shape": "bell"},
        {"baseline": np.float64(2)},
        {"baseline": "rubber"},
        {"false_alarm": 0},
        {"max_peaks": 0},
        {"noise": -1},
        {"where": np.ones(3)},
        {"min_height": -1},
        {"fwhm_range": (5, 2)},
        {"lam": 0},
    ],
)
def test_a_wrong_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sj.analyze(plain(), X, **options)


TIME = np.linspace(0, 20, 6000)


def eluted(center, area, sigma, tail):
    return area * exponnorm.pdf(np.sign(tail) * (TIME - center), abs(tail), scale=sigma)


@pytest.mark.parametrize("seed", range(3))
def test_gradient_run(seed):
    """Tailing, fronting and negative peaks that widen, on drift with a corner and a step, at a ratio of 100,000."""
    drift = 0.3 * np.clip(TIME - 7, 0, None) + 1.0 * (TIME > 14)
    peaks = [(2, 10, 0.03, 1.5), (5, 2, 0.04, -1.5), (9, -1, 0.06, 1), (11.5, 0.2, 0.08, 0.5), (17, 8, 0.12, 2)]
    y = drift + sum(eluted(*peak) for peak in peaks) + noise(seed, 6000, 1e-3)
    result = sj.analyze(y, TIME, shape="emg", polarity="both", max_peaks=24)
    apexes = [TIME[np.abs(eluted(*peak)).argmax()] for peak in peaks]
    matched = result.match(apexes, 0.01)
    assert_allclose(matched.peaks.area, [peak[1] for peak in peaks], rtol=0.02)
    assert_allclose(matched.integrated_area, [peak[1] for peak in peaks], rtol=0.02)
    assert_allclose(matched.peaks.tail, [peak[3] for peak in peaks], atol=0.2)
    others = [row for row in found(result.peaks) if np.abs(row[0] - np.array(apexes)).min() > 0.01]
    assert all(abs(row[0] - 14) < 0.5 and abs(row[3]) < 0.2 for row in others), others  # the step may pass for one
    assert_allclose(result.baseline[np.abs(TIME - 14) > 0.5], drift[np.abs(TIME - 14) > 0.5], atol=0.05)


def test_neighbours_are_parted_at_their_valley():
    signal = eluted(10, 3, 0.06, 1) + eluted(10.35, 2, 0.06, 1)
    result = sj.analyze(1 + signal + noise(0, 6000, 1e-2), TIME, shape="emg", polarity="both", max_peaks=24)
    valley = np.where((TIME > 10.1) & (TIME < 10.35), signal, np.inf).argmin()
    assert result.peaks.present.sum() == 2
    assert result.end[0] == result.start[1] == pytest.approx(TIME[valley], abs=0.01)
    areas = [np.trapezoid(signal[part], TIME[part]) for part in (slice(valley + 1), slice(valley, None))]
    assert_allclose(result.integrated_area[:2], areas, rtol=0.01)
