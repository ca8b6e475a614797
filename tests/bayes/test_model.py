import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import signals
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoNormal
from signals import X

import spectrajax as sj
from spectrajax.simulate._hansen import hansen

KEY = jax.random.key(0)
START = sj.Peaks(251.0, 9.0, 11.0, shape="gaussian")


def traced(model, *arguments, **options):
    return handlers.trace(handlers.seed(model, 0)).get_trace(*arguments, **options)


def test_the_factor_is_log_likelihood_and_the_model_can_be_called_twice():
    y = signals.plain()

    def twice():
        sj.bayes.model(y, X, start=START, noise=0.1, name="a")
        sj.bayes.model(y, X, start=START, baseline=1, fixed="fwhm", priors={"noise": dist.Gamma(9, 9)}, name="b")

    sites = traced(twice)
    peaks = sj.Peaks(*(sites[f"a/{name}"]["value"] for name in ("position", "height", "fwhm")), shape="gaussian")
    assert_allclose(sites["a/y"]["fn"].log_factor, sj.log_likelihood(peaks, y, X, noise=0.1), rtol=1e-4)
    assert_allclose(sites["a/area"]["value"], peaks.area, rtol=1e-5)
    assert "a/noise" not in sites
    assert sites["b/noise"]["value"].shape == ()
    assert sites["b/fwhm"]["value"] == pytest.approx(11)


def test_numpyro_svi_runs_it():
    guide = AutoNormal(sj.bayes.model, init_loc_fn=init_to_median)
    svi = SVI(sj.bayes.model, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    median = guide.median(svi.run(KEY, 1500, signals.plain(), X, start=START, progress_bar=False).params)
    assert_allclose([median[name][0] for name in ("position", "height", "fwhm")], [250.3, 10, 12], atol=0.3)


def test_a_width_shared_by_fifty_spectra():
    heights = np.linspace(1, 3, 50)
    y = signals.LINE[200:300] + signals.gaussian(height=heights[:, None])[:, 200:300] + signals.noise(0, (50, 100))

    def hierarchical():
        width = numpyro.sample("width", dist.LogNormal(np.log(10), 0.5))
        start = sj.Peaks(250, heights[:, None], 10, shape="gaussian")
        sj.bayes.model(y, X[200:300], start=start, baseline=1, noise=0.1, priors={"fwhm": width})

    kernel = NUTS(hierarchical, init_strategy=init_to_median, max_tree_depth=6)
    mcmc = MCMC(kernel, num_warmup=200, num_samples=200, progress_bar=False)
    mcmc.run(KEY)
    draws = mcmc.get_samples()
    assert abs(draws["width"].mean() - 12) < 3.5 * draws["width"].std() < 0.2
    assert_allclose(draws["height"].mean(0)[:, 0], heights, atol=0.15)


def test_the_papers_task_and_line_shape():
    task = hansen(KEY, 500)
    present, position = np.asarray(task.peaks.present), np.asarray(task.peaks.position)
    assert set(present.sum(-1)) == {0, 1, 2, 3, 4}
    assert np.diff(position)[present[:, 1:]].min() > 49.99
    assert 0 <= position.min() <= position.max() <= 499
    assert np.std(task.y - sj.evaluate(task.peaks, task.x).sum(-2)) == pytest.approx(0.01, rel=0.01)

    x, gamma, eta = np.sinh(np.linspace(-13, 13, 200001)), 7.0, 0.3
    paper = eta / (1 + (x / gamma) ** 2) + (1 - eta) * np.exp(-(x**2) / (2 * gamma**2))
    fwhm = np.ptp(x[paper > 0.5])
    assert_allclose(sj.lineshapes.hansen_voigt(x, 0, 1, fwhm, eta), paper, atol=2e-4)
    assert sj.lineshapes.area("hansen_voigt", 0, 1, fwhm, eta=eta) == pytest.approx(np.trapezoid(paper, x), rel=3e-4)
