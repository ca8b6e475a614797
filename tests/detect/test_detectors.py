"""The contract and the hard inputs, for every detector."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from signals import LINE, X, gaussian, noise, plain

import spectrajax as sj

NAMES = ["cwt_lsnr", "matched_filter", "ridge_lines", "derivative", "localizer"]
NOISE = noise(3, (40, 500))


@pytest.fixture(params=NAMES)
def detect(request):
    return getattr(sj.detect, request.param)


def positions(result):
    return np.asarray(result.position)[np.asarray(result.present)]


def share_right(result, truth, tolerance):
    """Of the spectra, those that report these peaks and no other."""
    near = np.abs(np.asarray(result.position)[..., : len(truth)] - truth) < tolerance
    return np.mean(near.all(-1) & (np.sum(result.present, -1) == len(truth)))


def test_result(detect):
    result = detect(plain() + gaussian(100, 3))
    assert result.status == sj.Status.OK
    assert_array_equal(result.present, np.arange(128) < 2)
    assert_allclose(result.position[:2], [100, 250.3], atol=0.5)
    assert_allclose(result.height[:2], [3, 10], rtol=0.2)
    assert result.score[1] > 2 * result.score[0] > 10
    assert not np.any([result.position[2:], result.height[2:], result.score[2:]])
    assert_allclose(result.table().position, positions(result))


@pytest.mark.parametrize(
    ("y", "x", "y_unit", "x_unit", "x_origin"),
    [
        (plain()[::-1], X[::-1], 1, 1, 0),
        (plain().tolist(), X.astype(int), 1, 1, 0),
        (np.round(1000 * plain()).astype(np.uint16), None, 1000, 1, 0),
        (plain() * 1e-15, X, 1e-15, 1, 0),
        (plain() * 1e12, X * 1e-9, 1e12, 1e-9, 0),
        (plain() + 1e7, X + 1e6, 1, 1, 1e6),
    ],
)
def test_forms_and_units(detect, y, x, y_unit, x_unit, x_origin):
    result, reference = detect(y, x), detect(plain())
    assert_allclose((positions(result) - x_origin) / x_unit, positions(reference), atol=0.04 if x_origin else 0.01)
    assert result.height[0] / y_unit == pytest.approx(float(reference.height[0]), rel=2e-3)


def test_shuffled_axis(detect):
    order, y = np.random.default_rng(0).permutation(500), plain() + 50 * (X == 70)
    result = detect(y[order], X[order])
    assert_allclose(positions(result), positions(detect(y)), atol=1e-3)
    assert 70 in order[np.asarray(result.spikes)]


@pytest.mark.parametrize("x", [np.cumsum(np.linspace(0.5, 1.5, 500)), np.r_[0:100, 160:560.0]])
def test_uneven_axis(detect, x):
    assert share_right(detect(5 + 0.01 * x + gaussian(x=x) + NOISE, x), [250.3], 0.4) >= 0.95


def _holed():
    y = LINE + gaussian() + NOISE
    y[np.random.default_rng(0).random(y.shape) < 0.05] = np.nan
    y[:, [0, -1]], y[:, 77] = np.nan, np.inf
    return y


@pytest.mark.parametrize(
    ("y", "truth", "tolerance"),
    [
        pytest.param(_holed(), [250.3], 0.4, id="missing samples"),
        pytest.param(LINE + gaussian(4) + NOISE, [4], 1, id="cut off at the start"),
        pytest.param(LINE + gaussian(495) + NOISE, [495], 1, id="cut off at the end"),
        pytest.param(LINE + gaussian(fwhm=3) + NOISE, [250.3], 0.15, id="narrow"),
        pytest.param(
            LINE + gaussian(220, 20) + gaussian(250, 1) + gaussian(280, 20) + NOISE,
            [220, 250, 280],
            3,
            id="weak between strong",
        ),
        pytest.param(np.random.default_rng(0).poisson(100 + gaussian(height=9900), (40, 500)), [250.3], 1, id="counts"),
        pytest.param(np.round(LINE + gaussian(height=100) + NOISE), [250.3], 0.3, id="quantised"),
    ],
)
def test_hard_peaks(detect, y, truth, tolerance):
    result = detect(y)
    assert share_right(result, truth, tolerance) >= 0.95
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def test_spikes(detect):
    spikes = np.isin(X, [50, 120, 121, 256])
    result = detect(LINE + gaussian() + NOISE + 50 * spikes)
    assert share_right(result, [250.3], 0.4) >= 0.95
    assert result.spikes[:, spikes].all()


def test_clipped_top(detect):
    result = detect(np.minimum(LINE + gaussian() + NOISE, 13.5))
    assert share_right(result, [250.3], 0.6) >= 0.95
    assert np.all(result.status == sj.Status.SATURATED)


def test_without_noise(detect):
    bias = 0.15 * (detect is sj.detect.localizer)  # a network is not exactly symmetric; this is 1% of the FWHM
    assert_allclose(positions(detect(5 + gaussian(250))), [250], atol=1e-3 + bias)
    assert_allclose(positions(detect(LINE + gaussian())), [250.3], atol=0.01 + bias)
    blank = detect(np.stack([0 * X, 0 * X + 3, LINE]))
    assert not blank.present.any()
    assert not blank.status.any()


@pytest.mark.parametrize("over", [1, 5])
def test_noise_alone(detect, over):
    assert detect(LINE + noise(4, (500, 500), smoothed_over=over)).present.any(-1).mean() <= 0.022  # 1% and 2.7 errors


def test_unusable_spectra_leave_the_others_alone(detect):
    result = detect(np.stack([plain(), np.nan * X, plain()])[None], where=np.array([[True], [True], [False]]))
    assert result.status.tolist() == [[0, sj.Status.NO_DATA, sj.Status.NO_DATA]]
    assert not result.present[0, 1:].any()
    assert_array_equal(result.position[0, 0], detect(plain()).position)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def test_where_hides_peaks_and_makes_none(detect):
    y = 30 * LINE + gaussian() + gaussian(50) + NOISE
    assert share_right(detect(y, where=(X > 120) & (X < 400)), [250.3], 0.4) >= 0.95


def test_dip(detect):
    result = detect(LINE - gaussian() + noise(), polarity="negative")
    assert_allclose(positions(result), [250.3], atol=0.4)
    assert result.height[0] == pytest.approx(-10, rel=0.2)


@pytest.mark.parametrize("name", ["ridge_lines", "derivative"])
def test_shoulder_without_a_maximum(name):
    result = getattr(sj.detect, name)(LINE + gaussian() + gaussian(264.3, 4) + NOISE)
    assert share_right(result, [250.3, 264.3], 3) >= 0.95


@pytest.mark.parametrize("name", ["cwt_lsnr", "matched_filter"])
def test_a_step_is_no_peak(name):
    assert share_right(getattr(sj.detect, name)(LINE + gaussian() + 5 * (X > 100) + NOISE), [250.3], 0.4) >= 0.95


def test_matched_filter_keeps_a_stated_rate():
    blanks = sj.simulate.standard(jax.random.key(0), 1000, n=500, blank=True)
    assert (
        0.04 < sj.detect.matched_filter(blanks.y, blanks.x, false_alarm=0.1).present.any(-1).mean() < 0.12
    )  # two errors


def test_too_many_peaks_under_jit_and_grad():
    centres, heights = np.arange(50.3, 451, 50), np.array([3, 9, 2, 5, 8, 1, 4, 7, 6])
    y = LINE + noise() + gaussian(centres[:, None], heights[:, None]).sum(0)

    def first(y, false_alarm):
        result = sj.detect.matched_filter(y, max_peaks=3, false_alarm=false_alarm)
        return result.position[0], result

    gradient_of = jax.jit(jax.grad(first, has_aux=True))
    gradient, result = gradient_of(y, 0.01)
    assert result.status == sj.Status.TOO_MANY_PEAKS
    assert_allclose(result.position, centres[[1, 4, 7]], atol=0.2)
    assert gradient @ (gaussian(100.35, 9) - gaussian(100.25, 9)) == pytest.approx(0.1, rel=0.05)
    for bad, false_alarm, status in ((y, 2.0, sj.Status.INVALID_ARGUMENT), (np.nan * y, 0.01, sj.Status.NO_DATA)):
        gradient, result = gradient_of(bad, false_alarm)
        assert result.status == status
        assert_array_equal(gradient, 0)
    assert_array_equal(gradient_of(0 * y + 3, 0.01)[0], 0)


@pytest.mark.parametrize(
    ("name", "arguments", "named"),
    [
        ("cwt_lsnr", {"y": [1, 2, 1]}, "at least 5 samples"),
        ("cwt_lsnr", {"y": []}, "at least 5 samples"),
        ("cwt_lsnr", {"x": X[1:]}, "x must have the length"),
        ("cwt_lsnr", {"scale": -1}, "scale"),
        ("cwt_lsnr", {"max_spike_fwhm": 0}, "max_spike_fwhm"),
        ("matched_filter", {"false_alarm": 1}, "false_alarm"),
        ("matched_filter", {"max_peaks": 0}, "max_peaks"),
        ("matched_filter", {"polarity": "up"}, "polarity"),
        ("ridge_lines", {"min_snr": np.nan}, "min_snr"),
        ("ridge_lines", {"max_scale": 1}, "max_scale"),
        ("derivative", {"half_window": 2.5}, "half_window"),
    ],
)
def test_wrong_arguments(name, arguments, named):
    with pytest.raises(ValueError, match=named):
        getattr(sj.detect, name)(**{"y": plain()} | arguments)


def test_feature_points_and_their_figure():
    from matplotlib.figure import Figure

    from spectrajax.plot._detections import detections

    y = LINE + gaussian(100.3) + gaussian(300) + gaussian(320) + noise(sigma=0.02) + 30 * (X == 200)
    result, sigma = sj.detect.cwt_lsnr(y), 12 / np.sqrt(np.log(256))
    points = result.features
    assert_allclose(result.baseline, LINE, atol=0.15)
    assert_allclose(points.peak[:3], [100.3, 300, 320], atol=0.1)
    assert_allclose([points.left_inflection[0], points.right_inflection[0]], [100.3 - sigma, 100.3 + sigma], atol=0.5)
    assert 2.5 * sigma < 100.3 - points.start[0] < 4.5 * sigma
    assert 2.5 * sigma < points.end[0] - 100.3 < 4.5 * sigma
    assert points.overlaps[:3].tolist() == [False, True, False]
    assert points.valley[1] == points.end[1] == points.start[2] == pytest.approx(310, abs=0.5)
    assert result.score[0] == pytest.approx(2 * 10 / 0.02, rel=0.4)
    assert_allclose(result.table().valley, [np.nan, 310, np.nan], atol=0.5)

    ax = Figure().add_subplot()
    detections(result, y, title="$x^$", ax=ax).draw_without_rendering()
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    assert_allclose(drawn["peak"], positions(result))
    assert_allclose(drawn["valley"], [310], atol=0.5)
    assert 200 in drawn["spike"]


def _interpolated(every):
    return np.stack([np.interp(X, every * np.arange(len(row)), row) for row in noise(5, (200, 500 // every + 1))])


ODD_NOISE = {
    "Poisson(0.1)": np.random.default_rng(5).poisson(0.1, (200, 500)),
    "Poisson(1)": np.random.default_rng(5).poisson(1, (200, 500)),
    "rounded": np.round(5.2 + noise(5, (200, 500), 0.3)),
    "exponential": LINE + np.random.default_rng(5).exponential(0.1, (200, 500)),
    "interpolated from every second": LINE + _interpolated(2),
    "interpolated from every fourth": LINE + _interpolated(4),
}


@pytest.mark.parametrize("kind", ODD_NOISE)
def test_odd_noise_is_no_peak_and_hides_none(detect, kind):
    blanks = ODD_NOISE[kind]
    assert detect(blanks).present.any(-1).mean() <= 0.1
    peak = np.random.default_rng(6).poisson(gaussian(height=50), blanks.shape) if "Poisson" in kind else gaussian()
    found = detect(blanks + (np.round(peak) if kind == "rounded" else peak))
    assert np.mean(np.any(np.abs(found.position - 250.3) < 3, -1)) >= 0.9


@pytest.mark.parametrize(("missing", "over"), [(12, 1), (600, 1), (600, 5)])
def test_missing_samples_after_the_end_change_nothing(detect, missing, over):
    peaks = gaussian() + gaussian(6, 3) + gaussian(120, 0.4) + gaussian(380, 2, 60) + gaussian(493, 5)
    y = LINE + peaks + noise(3, (40, 500), smoothed_over=over)
    result, reference = detect(np.pad(y, [(0, 0), (0, missing)], constant_values=np.nan)), detect(y)
    assert_array_equal(result.present, reference.present)
    assert_allclose(result.position, reference.position, atol=0.02)
    assert_allclose([result.height, result.score], [reference.height, reference.score], rtol=5e-3)


@pytest.mark.parametrize(("origin", "step"), [(1.7e9 + 0.3, 1), (230538, 0.01), (230538, -0.01)])
def test_tables_keep_their_precision_on_an_axis_with_an_offset(detect, origin, step):
    y = plain() + gaussian(270.3)
    table, reference = detect(y, origin + step * X).table(), detect(y, step * X).table()
    places = reference.columns.difference(["spectrum", "height", "score", "status", "overlaps"])
    assert len(table) == 2
    assert_allclose(table[places] - origin, reference[places], rtol=0, atol=1e-3 * abs(step))
