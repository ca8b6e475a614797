"""``fit`` is ``analyze`` that reports only the named peaks, and a model holds only the user's decisions."""

import contextlib
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from signals import GAUSSIAN_AREA, LINE, X, found, gaussian, measured, needs_data, noise, plain

import spectrajax as sj

pytestmark = pytest.mark.optimised

EXAMPLE = sj.read(Path(__file__).parents[2] / "examples" / "simulated_raman.csv")
LOPSIDED = gaussian(250.3, 30, np.where(X < 250.3, 9, 15))


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, *_, **__):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    "y",
    [plain() + gaussian(268, 20), plain() + gaussian(262, 4), LINE + LOPSIDED + gaussian(290, 50) + noise()],
    ids=["neighbour", "shoulder", "lopsided"],
)
def test_a_peak_that_is_named_alone_is_the_one_that_analyze_finds(y):
    whole, alone = sj.analyze(y, X).match([250.3], 2), sj.fit(y, X, position=[249])
    assert np.all(np.abs(found(alone.peaks) - found(whole.peaks)) < 0.2 * found(whole.stderr))
    assert_allclose(alone.fitted - alone.baseline, sj.evaluate(alone.peaks, X)[0], atol=1e-3)


def test_a_figure_shows_the_unnamed_peaks_and_leaves_them_out_of_the_residual():
    y = plain() + gaussian(280, 20)
    upper, lower = sj.plot.analysis(sj.fit(y, X, position=[249]), y, X, flags=False).axes
    (dashed,) = (line for line in upper.lines if line.get_label() == "unreported peaks")
    assert dashed.get_ydata()[280] == pytest.approx(y[280], abs=0.4)
    assert np.std(lower.lines[0].get_ydata()) == pytest.approx(0.1, rel=0.15)


@needs_data
def test_a_band_among_unnamed_ones_keeps_its_area():
    x, y = (values[..., 300:812] for values in measured("raman_acetaminophen_20reps_orpl_785"))
    whole, alone = sj.analyze(y[0], x).match([703.7], 5), sj.fit(y[0], x, position=[703.7])
    assert abs(alone.peaks.area[0] - whole.peaks.area[0]) < 2 * whole.stderr.area[0]
    assert not alone.flags[0] & sj.PeakFlag.NOT_DETECTED


def test_peaks_lean_unless_a_shape_is_named():
    y, options = LINE + LOPSIDED + noise(), {"position": [250], "baseline": 1}
    assert sj.fit(y, X, position=[250]).peaks.lean[0] == pytest.approx(0.25, abs=0.03)
    assert sj.fit(y, X, **options).peaks.lean[0] == pytest.approx(0.25, abs=0.03)
    assert sj.fit(plain(), X, **options).peaks.lean[0] == 0
    assert sj.fit(y, X, **options, shape="pseudo_voigt", exact_shape=False).peaks.lean[0] > 0.2
    for exact in ({"shape": "pseudo_voigt"}, {"exact_shape": True}):
        assert "lean" not in sj.fit(y, X, **options, **exact).table()
    for wrong, cause in (({"exact_shape": True, "lean": 0.1}, "exact_shape"), ({"polarity": "up"}, "polarity")):
        with pytest.raises(ValueError, match=cause):
            sj.fit(y, X, **options, **wrong)


def test_a_peak_has_the_sign_of_its_feature_unless_the_user_says_otherwise():
    y = LINE + gaussian(100, 30) - gaussian(height=5) + noise()
    assert sj.fit(y, X, position=[250]).peaks.height[0] == pytest.approx(-5, rel=0.03)
    for said in ({"polarity": "positive"}, {"height": 1}, {"bounds": {"height": (0, None)}}):
        assert sj.fit(y, X, position=[250], **said).peaks.height[0] >= 0
    overruled = sj.fit(y, X, position=[250], polarity="positive", bounds={"height": (None, 0)})
    assert overruled.peaks.height[0] == pytest.approx(-5, rel=0.03)


def test_a_name_takes_a_broad_band_but_not_the_background():
    sharp = 5 + gaussian(40, 30, 5) + noise(0, (20, 500))
    absent = sj.fit(sharp + gaussian(330, 10, 450), X, position=[210])
    assert np.mean(absent.flags == sj.PeakFlag.NOT_DETECTED) >= 0.9
    broad = sj.fit(sharp + gaussian(300, 3, 70), X, position=[295])
    assert_allclose(broad.peaks.area, 3 * 70 * GAUSSIAN_AREA, rtol=0.1)


def test_a_valley_of_the_background_forces_no_peak_down():
    y = 20 * ((X - 250) / 100) ** 2 + gaussian(height=0.3) + noise()
    assert sj.fit(y, X, position=[250], fwhm=12, fixed="fwhm", baseline=2).peaks.height[0] == pytest.approx(
        0.3, abs=0.1
    )


def test_with_the_noise_and_the_stiffness_stated_only_the_named_peaks_are_fitted():
    y = plain() + np.sin(X / 40)  # far too wavy for this stiffness
    result = sj.fit(y, X, position=[250], shape="gaussian", noise=0.1, lam=1e9)
    assert_allclose(result.baseline, sj.baseline.whittaker(y - sj.evaluate(result.peaks, X)[0], lam=1e9), atol=0.01)


@pytest.mark.parametrize("baseline", ["auto", 1])
def test_components_under_one_envelope_stay_positive(baseline):
    y = LINE + gaussian(235, 10, 40) + gaussian(270, 6, 50) + noise(0, (20, 500))
    model = sj.Model(position=[220, 235, 250, 265, 280], fwhm=30, shape="gaussian", baseline=baseline)
    assert sj.fit(y, X, model=model).peaks.height.min() >= 0


@needs_data
def test_an_added_peak_keeps_its_place_beside_a_strong_band():
    x, y = measured("raman_graphene_renishaw_532")
    model = sj.analyze(y, x).model().add(1622, fwhm=12)
    assert abs(sj.fit(y, x, model=model).peaks.position[model.position == 1622][0] - 1622) <= 12.001


@needs_data
def test_an_added_component_of_a_band_is_not_negative():
    x, y = measured("raman_carbon_4spots")
    assert sj.fit(y[0], x, model=sj.analyze(y[0], x).model().add(1620, fwhm=50)).peaks.height.min() >= 0


def test_no_error_exceeds_the_users_bounds():
    result = sj.fit(LINE + noise(0, (20, 500)), X, position=[250], bounds={"position": (246, 254), "fwhm": (10, 14)})
    assert result.stderr.position.max() <= 4
    assert result.stderr.fwhm.max() <= 2


@pytest.mark.parametrize("gain", [1, 1e-6, 1e-3, 1e6])
def test_a_model_takes_the_noise_from_each_signal(gain):
    first = sj.analyze(EXAMPLE)
    again, area = sj.fit(gain * EXAMPLE.y, EXAMPLE.x, model=first.model()), found(first.peaks)[:, 3]
    assert np.all(np.abs(again.peaks.area / gain - area) <= np.maximum(found(first.stderr)[:, 3] / 2, 0.005 * area))


@pytest.mark.parametrize("baseline", [1, "shirley"])
def test_a_bad_fit_has_a_large_chi_square(baseline):
    y = np.stack([5 + gaussian() + gaussian(268, 5), 5 + gaussian() + gaussian(100, 1, 200), 5 + gaussian()]) + noise()
    *bad, good = sj.fit(y, X, position=[250], shape="gaussian", baseline=baseline).goodness.reduced_chi_square
    assert min(bad) > 3
    assert good == pytest.approx(1, abs=0.05)


def test_edits_of_a_model_compile_nothing():
    y, model = plain() + gaussian(100, 4) + gaussian(400, 5), sj.Model(position=[100, 250, 400], fwhm=12)
    sj.fit(y, X, model=model)
    with compilations() as compiled:
        added = sj.fit(y, X, model=model.add(330).add(450))
        removed = sj.fit(y, X, model=model.remove(100))
        fixed = sj.fit(y, X, model=model.fix(250, eta=0.5, fwhm=11))
        bounded = sj.fit(y, X, model=model.bound(400, fwhm=(5, 10)))
        chain = model.link(250, to=100, offset=150.3, fwhm_ratio=1).link(400, to=250, offset=149.7, ratio=0.5)
        linked = sj.fit(y, X, model=chain)
        assert not compiled
        jax.jit(lambda v: v + 972)(0)
        assert compiled
    assert (added.flags & sj.PeakFlag.NOT_DETECTED > 0).tolist() == [False, False, True, False, True]
    assert_allclose(removed.peaks.height, [10, 5], rtol=0.03)
    assert_allclose([fixed.peaks.eta[1], fixed.peaks.fwhm[1], bounded.peaks.fwhm[2]], [0.5, 11, 10], rtol=1e-6)
    peaks = linked.peaks
    assert_allclose(np.diff(peaks.position), [150.3, 149.7], rtol=1e-5)
    assert_allclose([peaks.fwhm[1] / peaks.fwhm[0], peaks.area[2] / peaks.area[1]], [1, 0.5], rtol=1e-5)
    assert linked.stderr.position[2] == pytest.approx(float(linked.stderr.position[0]), rel=1e-3)
    assert linked.propagate(lambda peaks: peaks.area[2] / peaks.area[1])[1] < 1e-4


def test_a_model_holds_on_a_tall_hump():
    first = sj.analyze(EXAMPLE)
    again = sj.fit(EXAMPLE.y + 300 * np.exp(-(((EXAMPLE.x - 1000) / 300) ** 2)), EXAMPLE.x, model=first.model())
    errors = np.hypot(found(again.stderr), found(first.stderr))[:, 3]
    assert np.all(np.abs(found(again.peaks) - found(first.peaks))[:, 3] < errors)
    assert np.all(errors < 2 * found(first.stderr)[:, 3])
