import jax
import numpy as np
import pytest
import signals
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from signals import gaussian, noise, result_of

import spectrajax as sj
from spectrajax.quantify import ExtrapolationWarning, calibrate, suitability

# Miller and Miller, Statistics and Chemometrics for Analytical Chemistry, chapter 5
FLUORESCEIN = np.arange(0.0, 13, 2), np.array([2.1, 5.0, 9.0, 12.6, 17.3, 21.0, 24.7])
LEVELS = np.array([1.0, 2, 5, 10, 20, 50, 100])
TIME = np.linspace(0, 20, 4001)


def test_the_published_example():
    line = calibrate(*FLUORESCEIN)
    assert_allclose([line.slope, line.intercept], [1.93, 1.52], atol=0.005)
    assert_allclose([line.residual_std, line.r_squared**0.5], [0.4329, 0.9989], atol=1e-4)
    assert_allclose(line.predict([2.9, 13.5, 23.0]), [[0.72, 6.21, 11.13], [0.26, 0.24, 0.26]], atol=0.005)
    assert_allclose([line.lod, line.loq], np.array([3.3, 10]) * 0.4329 / 1.93, rtol=1e-3)


def test_the_published_weighted_example():
    sd = np.array([0.001, 0.004, 0.010, 0.013, 0.017, 0.022])
    line = calibrate([0, 2, 4, 6, 8, 10], [0.009, 0.158, 0.301, 0.472, 0.577, 0.739], weights=sd**-2)
    assert_allclose([line.slope, line.intercept], [0.0738, 0.0091], atol=5e-5)
    assert_allclose(line.predict([0.1, 0.6]).amount, [1.23, 8.01], atol=0.005)


@pytest.mark.parametrize(
    ("weights", "power", "bend", "replicates"),
    [(None, 0, 0, 1), ("1/x", 1, 0, 3), ("1/x2", 2, 0, 1), (7 * LEVELS**-2, 2, 0, 1), ("1/x2", 2, -0.006, 1)],
)
def test_intervals_hold_the_amount(weights, power, bend, replicates):
    rng, unknown, held = np.random.default_rng(0), np.array([3.0, 70]), []

    def measure(amount, count=1):
        return 1 + 3 * amount + bend * amount**2 + rng.normal(0, 0.05 * amount ** (power / 2) / count**0.5)

    for _ in range(500):
        curve = calibrate(LEVELS, measure(LEVELS), weights=weights, degree=2 if bend else 1)
        amount, stderr = curve.predict(measure(unknown, replicates), replicates=replicates)
        held.append(np.abs(amount - unknown) / stderr)
    assert_allclose(np.mean(held < stats.t.ppf(0.975, curve.degrees_of_freedom), 0), 0.95, atol=0.03)


def test_a_falling_curve_and_missing_standards():
    amount, signal = FLUORESCEIN
    whole = calibrate(amount, signal)
    for weights in (None, [*[1] * 7, 5]):
        other = calibrate([*amount, 50], [*-signal, np.nan], weights=weights)
        assert_allclose([*other.predict(-13.5), other.lod, *other.range], [*whole.predict(13.5), whole.lod, 0, 12])
    assert np.isnan(whole.predict(np.nan)).all()


def test_a_prediction_outside_the_range_says_so():
    curve = calibrate(LEVELS, 3 * LEVELS - 0.01 * LEVELS**2, degree=2)  # it turns at 150, with a signal of 225
    with pytest.warns(ExtrapolationWarning, match="2 of 3 signals.* outside the calibrated range .* 1 to 100"):
        assert_allclose(curve.predict([125, 216, 230]).amount, [50, 120, np.nan])
    assert_array_equal(curve.covers([2, 2.99, 200, 216]), [False, True, True, False])


@pytest.mark.parametrize(
    ("amount", "signal", "options", "cause"),
    [
        ([5, 5, 5], [1, 1.1, 0.9], {}, "single level"),
        (5, 1, {}, "single level"),
        ([], [], {}, "0 levels"),
        ([1, 2, 3], [1, np.nan, np.nan], {}, "single level"),
        ([1, 1, 2, 2], [1, 1.1, 2, 2.1], {"degree": 2}, "3 or more different amounts"),
        ([1, 2], [1, 2], {}, "add a level or a replicate"),
        ([1, 2, 3], [4, 4, 4], {}, "does not change"),
        ([1, 2, 3, 4], [1, 3, 3.1, 1], {"degree": 2}, "turns back"),
        ([0, 1, 2], [0, 1, 2], {"weights": "1/x"}, "leave out the blank"),
        ([1, 2, 3], [1, 2, 3], {"weights": "x"}, "weights must be one of"),
        ([1, 2, 3], [1, 2, 3], {"weights": [1, -1, 1]}, "weights must be finite"),
        ([1, 2, 3], [1, 2], {}, "must both be"),
    ],
)
def test_standards_that_give_no_curve(amount, signal, options, cause):
    with pytest.raises(ValueError, match=cause):
        calibrate(amount, signal, **options)


def test_traced_curves_agree_and_flag_a_flat_one():
    amount, signal = FLUORESCEIN
    curves = jax.jit(jax.vmap(lambda one: calibrate(amount, one)))(np.array([signal, np.ones(7)]))
    assert_array_equal(curves.status, [0, sj.Status.INVALID_ARGUMENT])
    found = jax.jit(jax.vmap(lambda curve: curve.predict(13.5)))(curves)
    assert_allclose(np.array(found)[:, 0], calibrate(amount, signal).predict(13.5), rtol=1e-4)
    assert np.isnan(np.array(found)[:, 1]).all()


def test_the_figure_has_the_textbook_band_and_plain_text():
    amount, signal = FLUORESCEIN
    figure = sj.plot.calibration(calibrate(amount, signal), 13.5, x_label=r"$\no$", y_label=r"$\no$", title=r"$\no$")
    figure.canvas.draw()
    line, band = stats.linregress(amount, signal), figure.axes[0].collections[1].get_paths()[0].vertices
    assert_allclose(band[band[:, 0] == 0, 1].max(), line.intercept + stats.t.ppf(0.975, 5) * line.intercept_stderr)
    pyplot.close(figure)


def run(position, height, fwhm, x=TIME, **options):
    model = sum(gaussian(*peak, x) for peak in zip(position, height, fwhm, strict=True))
    return result_of(sj.Peaks(position, height, fwhm, shape="gaussian"), model, **options), model


@pytest.mark.parametrize(
    "x", [TIME, TIME[::-1], 20 * np.linspace(0, 1, 2500) ** 1.5], ids=["even", "reversed", "uneven"]
)
def test_the_formulas_on_gaussian_peaks(x):
    result, y = run([9.0, 5.0012, 6.0], [-20, 100, 40], [0.3, 0.2, 0.25], x)
    ripple = np.where((np.abs(y) < 1e-3), 0.1 * (-1) ** np.arange(len(x)), 0)
    table = suitability(result, y + ripple, x)
    assert_allclose(table["plates"], 5.54 * (np.array([5.0012, 6, 9]) / [0.2, 0.25, 0.3]) ** 2, rtol=1e-4)
    assert_allclose(table["resolution"], [np.nan, 1.18 * 0.9988 / 0.45, 1.18 * 3 / 0.55], rtol=1e-4)
    assert_allclose(table["tailing"], 1, rtol=1e-4)
    assert_allclose(table["signal_to_noise"], [1000, 400, 200], rtol=1e-4)
    blank = 3 + x + 0.2 * (-1) ** np.arange(len(x))
    assert_allclose(suitability(result, y, x, blank=blank)["signal_to_noise"], [500, 200, 100], rtol=0.01)


def test_tailing_is_that_of_the_signal_and_not_of_the_fitted_shape():
    shape = stats.exponnorm(1.5, 8, 0.1).pdf
    apex = optimize.minimize_scalar(lambda t: -shape(t), bounds=(7, 9)).x
    front, back = (optimize.brentq(lambda t: shape(t) - shape(apex) / 20, apex, end) for end in (5, 15))
    table = suitability(run([8.1], [2.0], [0.35], noise=0.002)[0], shape(TIME) + noise(0, len(TIME), 0.002), TIME)
    assert_allclose(table["tailing"], (back - front) / (2 * (apex - front)), rtol=0.01)
    assert_allclose(table["signal_to_noise"], 2 * shape(apex) / (6.7 * 0.002), rtol=0.2)  # 1,400 normals span 6.7 σ


def test_what_cannot_be_measured_is_nan_and_an_undetected_peak_has_no_row():
    result, y = run([5, 5.35, 9, 9.2, 12], [9, 9, 9, 7, 0.01], [0.2] * 5, flags=[0, 0, 0, 0, sj.PeakFlag.NOT_DETECTED])
    table = suitability(result, y, TIME)
    assert table["plates"].notna().tolist() == [True, True, False, False]
    assert table["tailing"].isna().all()
    with pytest.raises(ValueError, match="y must be the signal that was analysed"):
        suitability(result, y[1:], TIME)


def test_hidden_and_masked_peaks_are_no_noise_and_another_axis_is_refused():
    y = signals.plain() + gaussian(150, 3) + gaussian(330, 0.4)
    whole = suitability(sj.analyze(y, signals.X), y, signals.X).set_index("position")["signal_to_noise"]
    for options in ({"min_height": 5}, {"where": (signals.X > 190) & (signals.X < 310)}):
        result = sj.analyze(y, signals.X, **options)
        # Fewer samples of noise span less: 90 of them 4.9 σ, and 240 of them 5.6 σ.
        assert_allclose(suitability(result, y, signals.X)["signal_to_noise"], whole.max(), rtol=0.25)
    for other in (60 * signals.X, signals.X + 2, signals.X**2 / 499):
        with pytest.raises(ValueError, match="x must be the axis that was analysed"):
            suitability(result, y, other)
