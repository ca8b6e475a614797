"""Bands that lean and tail, the flags of each peak, and what the length of the arrays must not change."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import exponnorm
from signals import LINE, X, found, gaussian, noise, plain

import spectrajax as sj

pytestmark = pytest.mark.optimised

NOISE = noise(0, (200, 500))
U = (X - 250.3) / 12


def flagged(result, flag):
    """For each spectrum, whether the peak at 250 has the flag."""
    return np.asarray(result.match([250.3], 8).flags[..., 0]) & flag > 0


@pytest.mark.parametrize("shape", ["pseudo_voigt", "gaussian", "voigt", "emg", "pearson_vii"])
@pytest.mark.parametrize(
    "departures",
    [{"lean": 0.3}, {"lean": -0.2, "left_wing": 0.8, "right_wing": 0.1}, {"right_wing": 0.9, "wing_length": 4}],
)
def test_departures_keep_the_meaning_of_the_fields(shape, departures):
    x = 3 + np.sinh(np.linspace(-11, 11, 200_001))
    peaks = sj.Peaks(3.0, 2.0, 1.5, shape=shape, **departures)
    curve = np.asarray(sj.evaluate(peaks, x)[0], float)
    assert_allclose([x[curve.argmax()], curve.max(), np.ptp(x[curve >= 1])], [3, 2, 1.5], atol=2e-3)
    assert peaks.area[0] == pytest.approx(np.trapezoid(curve, x), rel=1e-3)
    assert not set(departures) & set(peaks.parameters)


def test_a_symmetric_band_stays_symmetric():
    result = sj.analyze(LINE + gaussian() + NOISE, X)
    assert np.mean(np.any(result.peaks.lean != 0, -1)) < 0.02


@pytest.mark.parametrize("height", [10, 1000])
@pytest.mark.parametrize(
    "band", [gaussian(250.3, 1, np.where(X < 250.3, 9, 15)), 15 * exponnorm.pdf(X, 1.5, 247, 4)], ids=["leans", "tails"]
)
def test_a_lopsided_band_is_one_peak_on_its_baseline(band, height):
    result = sj.analyze(LINE + height * band + NOISE[:40], X)
    assert np.mean(result.peaks.present.sum(-1) == 1) >= 0.9
    assert np.median(result.peaks.area[:, 0]) == pytest.approx(height * band.sum(), rel=0.03)
    assert np.median(np.abs(result.baseline - LINE).max(-1)) < 0.1 + 0.003 * height
    assert np.median(result.peaks.lean[:, 0]) > 0.05
    assert_allclose(result.fitted, result.baseline + sj.evaluate(result.peaks, X).sum(-2), atol=1e-4 * height)


def test_the_exact_shape_on_request():
    y = LINE + gaussian(250.3, 10, np.where(X < 250.3, 8, 16)) + noise()
    result = sj.analyze(y, X, exact_shape=True)
    assert "lean" not in result.table()
    curves = sj.lineshapes.pseudo_voigt(
        X[:, None], *(getattr(result.peaks, f) for f in ("position", "height", "fwhm", "eta"))
    )
    assert_allclose(result.fitted, result.baseline + curves.sum(-1), atol=1e-3)


@pytest.mark.parametrize(
    "band",
    [0.5 ** (2 * U) ** 6, np.exp(-(np.abs(U) ** 0.5) * 2), np.where(U > 0, np.exp(-U), 0)],
    ids=["flat", "cusp", "sawtooth"],
)
def test_a_wrong_shape_is_flagged(band):
    assert flagged(sj.analyze(LINE + 20 * band + NOISE[:50], X), sj.PeakFlag.MISFIT).mean() >= 0.9


@pytest.mark.parametrize("height", [1, 10, 1000])
def test_a_right_shape_has_no_flag(height):
    result = sj.analyze(LINE + gaussian(height=height) + NOISE, X)
    assert flagged(result, 127).mean() < 0.02
    assert not np.any(result.status)


@pytest.mark.parametrize(
    ("flag", "y", "options"),
    [
        ("OVERLAPPED", plain() + gaussian(262.3, 8), {"position": [250, 262]}),
        ("SATURATED", np.minimum(plain(), 13.5), {"position": [250]}),
        ("AT_EDGE", np.where(X > 254, np.nan, plain()), {"position": [250]}),
        ("AT_EDGE", np.where((X > 252) & (X < 290), np.nan, plain()), {"position": [250]}),
        ("AT_BOUND", plain(), {"position": [250], "bounds": {"fwhm": (2, 11)}}),
        ("NOT_DETECTED", LINE + noise(), {"position": [250]}),
    ],
)
def test_flags_of_a_fit(flag, y, options):
    assert flag in sj.fit(y, X, **options).table()["flags"][0]
    assert sj.fit(plain(), X, position=[250]).table()["flags"][0] == ""


@pytest.mark.parametrize("method", [sj.analyze, lambda y, x: sj.fit(y, x, position=[250, 280])])
def test_the_error_of_an_integrated_area_is_its_scatter(method):
    result = method(LINE + gaussian() + gaussian(280, 6) + NOISE, X).match([250.3, 280], 2)
    assert_allclose(np.median(result.integrated_area_stderr, 0), np.std(result.integrated_area, 0), rtol=0.35)


@pytest.mark.parametrize("method", [sj.analyze, lambda y, x: sj.fit(y, x, position=[100, 250])])
@pytest.mark.parametrize("band", [gaussian(), 1500 * exponnorm.pdf(X, 1.5, 247, 4)], ids=["exact", "tails"])
def test_missing_samples_at_the_ends_change_nothing(method, band):
    y = LINE + gaussian(100, 3) + band + noise()
    short, long = method(y, X), method(np.pad(y, (30, 400), constant_values=np.nan), np.arange(-30.0, 900))
    assert np.all(np.abs(found(long.peaks) - found(short.peaks)) <= 0.1 * found(short.stderr))
    assert_array_equal(long.flags, short.flags)


def test_a_similar_length_compiles_nothing():
    y, compiled = noise(0, 1000) + gaussian(x=np.arange(1000)), []
    sj.analyze(y)

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert sj.analyze(y[:971]).baseline.shape == (971,)
        assert not compiled
        jax.jit(lambda v: v + 971)(0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
