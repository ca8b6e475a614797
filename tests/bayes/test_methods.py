import functools

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import signals
from numpy.testing import assert_allclose
from signals import X

import spectrajax as sj
from spectrajax.plot._posterior import posterior as draw

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
TRUTH = sj.Peaks([150.0, 350.0], [10.0, 4.0], [12.0, 20.0], eta=[0.05, 0.6])
Y = signals.LINE + np.asarray(sj.evaluate(TRUTH, X)).sum(0) + signals.noise()
FIELDS = (*signals.FIELDS, "eta")
OPTIONS = {"start": TRUTH, "lam": 1e7, "draws": 2000}


@functools.cache
def result(method):
    return getattr(sj.bayes, method)(KEY, Y, X, **OPTIONS)


def stacked(peaks):
    return np.stack([getattr(peaks, name) for name in FIELDS], -1)


def test_nuts_finds_the_truth_and_the_noise():
    found = result("nuts")
    assert found.status == 0
    assert found.samples.position.shape == (2000, 2)
    assert np.all(np.abs(stacked(found.peaks) - stacked(TRUTH)) < 3.5 * stacked(found.stderr))
    assert found.noise_samples.mean() == pytest.approx(signals.noise().std(), rel=0.02)
    assert stacked(found.r_hat).max() < 1.01


@pytest.mark.parametrize("method", ["laplace", "svi", "gibbs"])
def test_methods_agree_with_nuts(method):
    found, reference = result(method), result("nuts")
    assert found.status == 0
    assert np.abs((stacked(found.peaks) - stacked(reference.peaks)) / stacked(reference.stderr)).max() < 0.25
    assert_allclose(stacked(found.stderr), stacked(reference.stderr), rtol=0.15)


def test_gibbs_is_tuned_to_a_quarter():
    assert result("gibbs").acceptance == pytest.approx(0.25, abs=0.03)


def test_mean_field_understates_the_heights():
    found, reference = sj.bayes.svi(KEY, Y, X, family="mean_field", **OPTIONS), result("nuts")
    assert np.abs((stacked(found.peaks) - stacked(reference.peaks)) / stacked(reference.stderr)).max() < 0.5
    assert np.all(found.stderr.height < 0.9 * reference.stderr.height)
    assert_allclose(found.stderr.position, reference.stderr.position, rtol=0.15)


def test_the_likelihood_is_log_likelihood():
    found = result("laplace")
    first = jax.tree.map(lambda leaf: leaf[0], found.samples)
    noise = found.noise * found.noise_samples[0] / found.noise_samples.mean()
    assert abs(found.log_likelihood[0] - sj.log_likelihood(first, Y, X, lam=1e7, noise=noise)) < 0.02


def test_close_peaks_mix_and_keep_their_labels():
    close = sj.Peaks([247.0, 253.0], [10.0, 8.0], 12.0, eta=0.3)
    y = signals.LINE + np.asarray(sj.evaluate(close, X)).sum(0) + signals.noise(1)
    found = sj.bayes.nuts(KEY, y, X, **OPTIONS | {"start": close})
    assert found.status == (sj.Status.DIVERGED if found.divergences else 0)
    assert np.all(np.diff(found.samples.position) > 0)
    assert np.all(np.abs(stacked(found.peaks) - stacked(close)) < 3.5 * stacked(found.stderr))


def test_chains_that_do_not_mix_say_so():
    found = sj.bayes.gibbs(KEY, Y, X, start=TRUTH, lam=1e7, draws=64, warmup=0, thin=1)
    assert found.status == sj.Status.NOT_CONVERGED


def test_a_bad_spectrum_does_not_spoil_its_batch():
    good, bad = (sj.bayes.laplace(KEY, np.stack([Y, other]), X, **OPTIONS) for other in (Y, np.nan * Y))
    assert bad.status.tolist() == [0, sj.Status.NO_DATA]
    assert_allclose(bad.samples.area[0], good.samples.area[0])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(bad))
    assert bad.table()["spectrum"].tolist() == [0, 0]
    assert bad.to_arviz().posterior["area"].dims == ("chain", "draw", "spectrum", "peak")


@pytest.mark.parametrize(("x_scale", "y_scale", "y_shift"), [(1e-9, 1, 0), (-1, 1e-15, 0), (1, 1e12, 0), (1, 1, 1e7)])
def test_units_do_not_matter(x_scale, y_scale, y_shift):
    start = sj.Peaks(TRUTH.position * x_scale, TRUTH.height * y_scale, TRUTH.fwhm * abs(x_scale), eta=TRUTH.eta)
    found = sj.bayes.laplace(KEY, Y * y_scale + y_shift, X * x_scale, **OPTIONS | {"start": start})
    unit, reference = abs(x_scale) * y_scale, result("laplace")
    assert_allclose(found.peaks.area / unit, reference.peaks.area, rtol=2e-3)
    assert_allclose(found.stderr.area / unit, reference.stderr.area, rtol=0.1)


def test_priors_ties_and_sharing_under_jit():
    """With the shapes fixed the model is linear in the height, and a normal prior gives a normal posterior."""
    curves = np.asarray(sj.evaluate(TRUTH.replace(height=np.array([1, 0.4])), X)).sum(0)
    y = np.array([[10.0], [10.02], [9.97]]) * curves + signals.noise(2, (3, 500))
    options = {
        "fixed": ["position", "fwhm", "eta"],
        "tie": {("height", 1): lambda peaks: 0.4 * peaks.height[0]},
        "shared": "height",
        "priors": {"height": dist.Normal(10.1, 0.02)},
    }
    found = jax.jit(lambda y: sj.bayes.laplace(KEY, y, X, start=TRUTH, baseline=None, noise=0.1, **options))(y)
    precision = 3 * curves @ curves / 0.1**2 + 0.02**-2
    mean = (y.sum(0) @ curves / 0.1**2 + 10.1 / 0.02**2) / precision
    assert_allclose(found.peaks.height, np.tile([mean, 0.4 * mean], (3, 1)), atol=0.15 * precision**-0.5)
    assert_allclose(found.stderr.height[:, 0], precision**-0.5, rtol=0.08)
    assert not found.stderr.position.any()


def test_from_positions_with_an_unlisted_peak_and_a_spike(capsys):
    y = Y + signals.gaussian(40.0, 8.0) + 50 * (X == 250)
    found, reference = sj.bayes.laplace(KEY, y, X, position=[351, 148], progress=True), result("nuts")
    assert "100%" in capsys.readouterr().err
    assert not found.used[np.array([40, 250])].any()
    assert found.noise_samples.mean() == pytest.approx(0.1, rel=0.1)
    assert np.all(np.abs(found.peaks.area[::-1] - TRUTH.area) < 3.5 * found.stderr.area[::-1])
    assert_allclose(found.stderr.position[::-1], reference.stderr.position, rtol=0.2)


def test_unlisted_bands_that_cover_the_whole_baseline():
    listed = sum(signals.gaussian(at, 800.0) + signals.gaussian(at + 6, 40.0) for at in (150.0, 350.0))
    unlisted = sum(signals.gaussian(at, 30.0, 25.0) for at in (0, 60, 120, 180, 240, 300, 420, 480))
    y = signals.LINE + signals.noise() + listed + unlisted
    fitted = sj.fit(y, X, position=[351, 148])
    leaning, exact = (sj.bayes.laplace(KEY, y, X, start=fitted, exact_shape=exact) for exact in (None, True))
    assert np.all(np.abs(np.log(exact.stderr.position / fitted.stderr.position)) < np.log(3))
    for found in (leaning, exact):
        assert not found.status & sj.Status.NOT_CONVERGED
        assert np.all(np.abs(found.peaks.area - fitted.peaks.area) < 3 * fitted.stderr.area)


def test_table_arviz_predictive_and_plot():
    found = result("nuts")
    table, data = found.table(), found.to_arviz()
    assert_allclose(table[["area_lower", "area_upper"]].T, np.quantile(found.samples.area, [0.025, 0.975], 0), 1e-5)
    assert_allclose(table["area_ess"], arviz.ess(data)["area"], rtol=0.05)
    curves = found.predictive(KEY, 400)
    assert np.mean(np.abs(Y - curves.y.mean(0)) < 1.96 * curves.y.std(0)) == pytest.approx(0.95, abs=0.03)
    assert np.all(np.abs(signals.LINE - curves.baseline.mean(0)) < 4 * curves.baseline.std(0))
    assert_allclose(curves.fitted.mean(0), found.fitted, atol=0.03)
    assert draw(found, Y, X, title="$x^$").axes[0].collections


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"position": [600]}, "position must lie on the axis"),
        ({"start": sj.Peaks(600, 1, 5)}, "position must be on the axis"),
        ({"position": [150], "noise": 0}, "noise must be positive"),
        ({"position": [150], "noise": -1}, "noise must be positive"),
        ({}, "position"),
        ({"position": [150], "draws": 0}, "draws"),
        ({"position": [150], "chains": 3}, "multiple of chains"),
        ({"position": [150], "priors": {"width": dist.Normal()}}, "'width'"),
        ({"position": [150], "priors": {"noise": dist.HalfNormal()}, "noise": 1}, "'noise'"),
        ({"start": TRUTH, "priors": {"fwhm": 3}}, "distribution"),
        ({"start": TRUTH, "priors": {"fwhm": dist.HalfNormal()}, "bounds": {"fwhm": (1, 9)}}, "both"),
    ],
)
def test_wrong_arguments_are_named(options, named):
    with pytest.raises(ValueError, match=named):
        sj.bayes.nuts(KEY, Y, X, **options)
