"""A posterior has the shape and the priors of the fit that it starts from."""

import jax
import numpy as np
import numpyro
import pytest

import spectrajax as sj

KEY, X = jax.random.key(0), np.arange(500.0)
BANDS = sj.Peaks([150, 300, 340], [3000, 2000, 800], 14, eta=0.3, lean=[0.2, -0.15, 0], right_wing=[0.6, 0, 0.4])
Y = 50 + 0.05 * X + np.asarray(sj.evaluate(BANDS, X)).sum(0) + np.random.default_rng(0).normal(size=500)


def agree(posterior, found, count):
    for name in ("position", "area", "lean"):
        apart = getattr(posterior.peaks, name) - getattr(found.peaks, name)[:count]
        assert np.all(np.abs(apart) < 1.5 * getattr(found.stderr, name)[:count]), name


def test_lopsided_bands_agree_with_analyze():
    found = sj.analyze(Y, X)
    posterior = sj.bayes.laplace(KEY, Y, X, start=found)
    agree(posterior, found, 3)
    assert np.all(posterior.stderr.lean > 0)
    assert np.abs(posterior.baseline - found.baseline).max() < 2


def test_the_peaks_that_match_leaves_out_are_subtracted():
    found = sj.analyze(Y, X)
    band = found.match([300], 5)
    posterior = sj.bayes.laplace(KEY, Y, X, start=band)
    agree(posterior, band, 1)
    assert np.abs(posterior.baseline - found.baseline).max() < 2
    assert posterior.used[np.array([150, 300])].tolist() == [False, True]


@pytest.mark.parametrize(("exact_shape", "leans"), [(None, True), (True, False)])
def test_the_numpyro_model_has_the_same_shape(exact_shape, leans):
    model = numpyro.handlers.trace(numpyro.handlers.seed(sj.bayes.model, 0))
    sites = model.get_trace(Y, X, start=sj.analyze(Y, X), exact_shape=exact_shape)
    assert ("lean" in sites) == leans
    assert np.isfinite(sites["y"]["fn"].log_factor)
