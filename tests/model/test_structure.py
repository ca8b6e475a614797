"""``response=``, ``variables=`` and ``covariates=``, and the evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from signals import AREA, GAUSSIAN_AREA, LINE, X, coverage, gaussian, noise

import spectrajax as sj

ONE = {"position": [250.0], "shape": "gaussian"}
KERNEL = gaussian(0, 1, 8, np.arange(-15.0, 16)) / (8 * GAUSSIAN_AREA)  # two thirds of the peak's width
TRUTH = [250.3, 10, 12, AREA]


@pytest.mark.slow
def test_a_blurred_peak_gets_back_its_width():
    y = LINE + np.convolve(gaussian(), KERNEL, "same") + noise(0, (400, 500))
    found = sj.analyze(y, shape="gaussian", response=KERNEL, max_peaks=2)
    for result in (sj.fit(y, **ONE, response=KERNEL), found):
        assert np.median(result.peaks.fwhm[:, 0]) == pytest.approx(12, abs=0.02)
        assert np.all(np.abs(coverage(result, TRUTH) - 0.95) < 0.035)
        assert np.std(y - result.fitted) == pytest.approx(0.1, rel=0.02)
    assert np.mean(found.peaks.present.sum(-1) == 1) > 0.97


@pytest.mark.parametrize("length", [6, 7])
def test_the_forms_of_a_response_agree_with_numpy_on_a_falling_axis(length):
    kernel, x, peaks = 0.3 * 0.6 ** np.arange(length), X[::-1], sj.Peaks(250.3, 10.0, 12.0, shape="gaussian")
    y = np.convolve(gaussian(x=x), kernel, "same")
    matrix = np.stack([np.convolve(row, kernel, "same") for row in np.eye(500)], 1)
    for response in (kernel, matrix, lambda x, curve: jnp.asarray(matrix) @ curve):
        value = sj.log_likelihood(peaks, y, x, baseline=None, noise=0.01, response=response)
        assert value == pytest.approx(-500 * np.log(0.01 * np.sqrt(2 * np.pi)), abs=0.01)


def drift(peaks, values):
    return values["centre"] + values["slope"] * values["temperature"]


def series(count):
    temperature = np.linspace(-20, 20, count)
    y = LINE + gaussian(250 + 0.05 * temperature[:, None]) + noise(5, (count, 500), 0.5)
    structure = {"tie": {("position", 0): drift}, "variables": {"centre": 249.0, "slope": 0.0}}
    return y, ONE | structure | {"covariates": {"temperature": temperature}, "shared": ["centre", "slope"]}


def test_a_position_follows_a_covariate():
    y, options = series(40)
    result, temperature = sj.fit(y, **options), options["covariates"]["temperature"]
    slope, error = result.variables["slope"], result.variables_stderr["slope"]
    assert slope.shape == (40,)
    assert np.ptp(slope) == 0
    assert abs(slope[0] - 0.05) < 2.5 * error[0]
    alone = 0.5 / np.sqrt(np.sum(np.gradient(gaussian()) ** 2))
    assert error[0] == pytest.approx(alone / np.linalg.norm(temperature), rel=0.05)
    assert_allclose(result.peaks.position[:, 0], result.variables["centre"] + slope * temperature, rtol=1e-6)
    bounded = sj.fit(y, **options, bounds={"slope": (None, 0.03)})
    assert bounded.variables["slope"][0] == pytest.approx(0.03)


@pytest.mark.slow
def test_an_area_follows_a_rate_law_in_the_posterior():
    time = np.arange(6.0)
    y = LINE + np.exp(-0.3 * time)[:, None] * gaussian() + noise(6, (6, 500))
    options = ONE | {
        "tie": {("area", 0): lambda peaks, v: v["amount"] * jnp.exp(-v["rate"] * v["time"])},
        "variables": {"amount": 100.0, "rate": 0.1},
        "covariates": {"time": time},
        "shared": ["amount", "rate"],
    }
    best = sj.fit(y, **options)
    draws = sj.bayes.laplace(jax.random.key(0), y, start=best, **options | {"position": None}).variable_samples["rate"]
    rate, error = best.variables["rate"][0], best.variables_stderr["rate"][0]
    assert abs(rate - 0.3) < 2.5 * error < 0.01
    assert draws.shape == (6, 1000)
    assert abs(draws.mean() - rate) < 0.3 * error
    assert draws.std() == pytest.approx(float(error), rel=0.15)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"response": np.ones(501)}, "response must be a kernel no longer"),
        ({"response": np.zeros(5)}, "response must let some signal through"),
        ({"response": lambda x, curve: curve[1:]}, "response must return a curve"),
        ({"covariates": {"temperature": np.ones(5)}}, r"covariates\['temperature'\]"),
        ({"covariates": {"kelvin": np.ones(4)}}, "reads 'temperature'"),
        ({"shared": "slop"}, "shared names 'slop'"),
        ({"variables": {"fwhm": 1.0}}, "variables names 'fwhm'"),
        ({"variables": {"centre": np.nan, "slope": 0.0}}, r"variables\['centre'\]"),
    ],
)
def test_bad_arguments_are_named(options, named):
    y, usual = series(4)
    with pytest.raises(ValueError, match=named):
        sj.fit(y, **usual | options)


@pytest.mark.slow
def test_the_evidence_prefers_the_true_number_of_peaks():
    y = LINE + gaussian(240) + gaussian(250, 2) + noise(7, (100, 500))
    guesses = ([241.0], [240.0, 251.0], [240.0, 251.0, 232.0])
    evidence = [sj.fit(y, position=p, shape="gaussian").goodness.log_evidence for p in guesses]
    assert np.mean(np.argmax(evidence, 0) == 1) >= 0.9


def test_naming_a_real_peak_raises_the_evidence_though_it_was_fitted_before():
    y, real = LINE + gaussian(240) + gaussian(262, 4) + gaussian(100, 2) + noise(7, (20, 500)), [240.0, 262.0, 100.0]
    guesses = (real[:1], real[:2], real, [*real, 400.0])
    evidence = [sj.fit(y, X, model=sj.Model(guess, shape="gaussian")).goodness.log_evidence for guess in guesses]
    assert np.mean(np.sign(np.diff(evidence, axis=0)).T == [1, 1, -1], 0).min() >= 0.9


def test_the_evidence_is_the_integral_over_the_prior():
    y, heights = gaussian() + noise(), np.linspace(9.5, 10.5, 2001)
    known = {"position": [250.3], "fwhm": 12.0, "shape": "gaussian", "fixed": ["position", "fwhm"], "baseline": None}
    density = np.sum(
        -(((y - heights[:, None] * gaussian(height=1)) / 0.1) ** 2) / 2 - np.log(0.1 * np.sqrt(2 * np.pi)), -1
    )
    wanted = np.logaddexp.reduce(density) + np.log(5e-4 / (2 * np.abs(y).max()))
    assert sj.fit(y, **known, noise=0.1).goodness.log_evidence == pytest.approx(wanted, abs=0.02)


def test_errors_follow_an_estimated_noise():
    def error(size):
        return sj.fit(LINE + gaussian() + size * noise(), **ONE, baseline=1).stderr.area[0]

    value, slope = jax.jit(jax.value_and_grad(error))(1.0)
    assert slope == pytest.approx(float(value), rel=0.01)
