"""Plain signals with several widths, two signs, a steep background or no room between the peaks."""

import numpy as np
import pytest
from scipy.stats import exponnorm
from signals import AREA, GAUSSIAN_AREA, LINE, X, gaussian, measured, needs_data, noise

import spectrajax as sj

pytestmark = pytest.mark.optimised

NOISE = noise(7, (30, 500))
COMB = [(at, 8 + 3 * np.sin(at), 5) for at in np.arange(10.5, 495, 15)]


def has_just(result, peaks, share):
    """For each spectrum, whether it reports these places and areas alone, each within ``share`` or two errors."""
    position, area = np.transpose(peaks)
    matched = result.match(position, 6)
    close = np.abs(matched.peaks.area - area) < np.clip(2 * matched.stderr.area, share * abs(area), 0.25 * abs(area))
    return np.asarray(close.all(-1) & (result.peaks.present.sum(-1) == len(peaks)))


def flagged(result, flag):
    return np.any(np.asarray(result.flags) & flag, -1)


@pytest.mark.parametrize(
    ("peaks", "background"),
    [
        pytest.param([(245, 15, 160)], LINE, id="one band fills the axis"),
        pytest.param([(50, 12, 4), (110, 9, 4), (340, 5, 70)], LINE, id="a band beside lines"),
        pytest.param([(240, 4, 48), (250.3, 14, 8)], LINE, id="a line on a band"),
        pytest.param(COMB, LINE, id="a comb"),
        pytest.param([(244, 40, 18), (253, 28, 18)], LINE, id="half a FWHM apart"),
        pytest.param([(250.3, 10, 12)], LINE - gaussian(222, 9, 9), id="a dip near the peak"),
        pytest.param([(250.3, 10, 12)], LINE - gaussian(320, 6, 7), id="a dip far from it"),
        pytest.param([(350, 10, 12)], 0.02 * X - 5 * np.tanh((X - 130) / 9), id="an edge against a slope"),
        pytest.param([(120, 9, 8), (245, 9, 8), (330, 9, 8)], LINE + gaussian(260, 30, 230), id="a tall hump"),
    ],
)
def test_gaussians(peaks, background):
    result = sj.analyze(background + sum(gaussian(*peak) for peak in peaks) + NOISE, X)
    assert has_just(result, [(at, height * fwhm * GAUSSIAN_AREA) for at, height, fwhm in peaks], 0.1).mean() >= 0.9
    assert np.median(np.abs(result.baseline - background).max(-1)) < 0.6


@pytest.mark.parametrize("side", [-1, 1])
def test_a_long_tail_belongs_to_its_peak(side):
    counts = 3e4 * exponnorm.pdf(side * (X - 250), 5, scale=3.4) + gaussian(250, 4e4 / (8 * GAUSSIAN_AREA), 8)
    result = sj.analyze(np.random.default_rng(0).poisson(100 + counts, (30, 500)), X)
    assert has_just(result, [(250, 7e4)], 0.07).mean() >= 0.9
    assert np.median(result.peaks.wing_length[:, 0]) > 1


@needs_data
def test_a_photopeak_takes_no_tail_from_the_continuum():
    x, y = measured("gamma_eu152_hpge")
    peaks = sj.analyze(y, x).peaks
    assert not np.any(peaks.wing_length * (peaks.height < 0.05 * peaks.height.max()))


@pytest.mark.parametrize("dead", [np.r_[:4, 491:500], np.r_[100:130]], ids=["ends", "middle"])
def test_a_dead_stretch_is_left_out(dead):
    y = LINE + gaussian() + NOISE
    y[:, dead] = 0
    result = sj.analyze(y, X)
    assert has_just(result, [(250.3, AREA)], 0.04).mean() >= 0.9
    assert np.mean(np.all(result.spikes == np.isin(X, dead), -1)) >= 0.9


def test_a_dead_stretch_of_counts_is_left_out():
    y = np.round(1000 + 10 * (gaussian() + NOISE))
    y[:, 100:130] = 0
    assert np.mean(np.all(sj.analyze(y, X).spikes == (y == 0), -1)) >= 0.9


def test_the_zeros_of_a_thresholded_signal_are_not_dead():
    y = gaussian(150, 80, 30) + gaussian(350, 60, 30) + 3 * NOISE
    assert np.mean(np.any(sj.analyze(np.where(y < 10, 0, y), X).spikes & (y < 10), -1)) <= 0.1


@pytest.mark.parametrize(("name", "position"), [(243, 244), (254, 253)])
def test_a_named_half_of_a_doublet_is_the_one_reported(name, position):
    result = sj.fit(LINE + gaussian(244, 40, 18) + gaussian(253, 40, 18) + NOISE, X, position=[name])
    assert np.mean(np.abs(result.peaks.position - position) < 1) >= 0.9


@pytest.mark.parametrize(("sign", "polarity"), [(1, "positive"), (-1, "negative")])
def test_noise_that_is_a_share_of_the_signal(sign, polarity):
    bands = gaussian(150, 80, 22) + gaussian(350, 50, 20)
    result = sj.analyze(sign * (LINE + bands * (1 + noise(1, NOISE.shape, 0.08)) + NOISE), X, polarity=polarity)
    areas = sign * GAUSSIAN_AREA * np.array([1760, 1000])
    assert has_just(result, list(zip([150, 350], areas, strict=True)), 0.1).mean() >= 0.9
    assert np.median(result.noise[:, 150]) == pytest.approx(0.08 * 80, rel=0.25)


@pytest.mark.parametrize("height", [10, 20, 40])
def test_a_doublet_in_doubt_is_resolved_or_flagged(height):
    result = sj.analyze(LINE + gaussian(245, height, 20) + gaussian(255.5, 0.7 * height, 20) + NOISE, X)
    assert np.mean((result.peaks.present.sum(-1) == 2) | flagged(result, sj.PeakFlag.UNRESOLVED)) >= 0.9


def test_a_tailing_band_is_seldom_flagged():
    result = sj.analyze(LINE + 800 * exponnorm.pdf(X, 1.2, 247, 5) + NOISE, X)
    assert flagged(result, sj.PeakFlag.UNRESOLVED | sj.PeakFlag.MISFIT).mean() <= 0.05


def test_a_peak_that_analyze_reports_is_detected():
    result = sj.analyze(LINE + gaussian(height=0.2) + noise(0, (100, 500)), X)
    assert result.peaks.present.any(-1).mean() > 0.3
    assert not flagged(result, sj.PeakFlag.NOT_DETECTED).any()


def test_too_many_peaks_give_the_strongest():
    x, position = np.arange(4096.0), np.arange(8.3, 4090, 14)
    height = np.random.default_rng(0).uniform(2, 20, len(position))
    result = sj.analyze(5 + gaussian(position[:, None], height[:, None], 4.5, x).sum(0) + noise(0, len(x)), x)
    assert result.status & sj.Status.TOO_MANY_PEAKS
    assert result.peaks.present.all()
    assert result.match(position[np.argsort(-height)[:80]], 1).peaks.present.all()


def tailing(tail, height, x=X, at=120):
    """An exponentially modified Gaussian, about a thirtieth of the axis wide. A negative ``tail`` points backwards."""
    curve = exponnorm.pdf(np.sign(tail) * (x - at), abs(tail), scale=len(x) / 32 / (2.2 + 0.7 * abs(tail)))
    return height * curve / curve.max()


@pytest.mark.parametrize(("tail", "at"), [(5, 120), (8, 120), (-8, 200)])
def test_a_peak_with_a_steep_front_is_no_edge_of_the_baseline(tail, at):
    curve = tailing(tail, 30, at=at)
    result = sj.analyze(LINE + curve + gaussian(400) + NOISE, X)
    assert has_just(result, [(curve.argmax(), curve.sum()), (400, AREA)], 0.1).mean() >= 0.9


def test_the_misfit_of_a_tall_band_makes_no_peak_far_from_it():
    result = sj.analyze(LINE + 3000 * exponnorm.pdf(X, 1.5, 247, 4) + NOISE, X)
    assert has_just(result, [(250, 3000)], 0.02).mean() >= 0.95


def test_a_clipped_peak_of_a_long_signal_is_rebuilt_from_its_flanks():
    x, cases = np.arange(2000.0), [(tail, level) for tail in (1, 3, 8) for level in (500, 250, 100)]
    others = sum(gaussian(at, 10, 30, x) for at in (100, 250, 400, 1500, 1700, 1850))
    y = np.array([np.minimum(tailing(tail, 1000, x, 750) + others + noise(0, 2000), level) for tail, level in cases])
    result = sj.analyze(y, x, shape="emg")
    assert np.all(result.peaks.present.sum(-1) == 7)
    np.testing.assert_allclose(result.peaks.area[:, 3], [tailing(tail, 1000, x, 750).sum() for tail, _ in cases], 0.03)
