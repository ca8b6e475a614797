import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import null_space
from scipy.stats import multivariate_normal, norm
from signals import LINE, X, gaussian, noise, plain

import spectrajax as sj

PEAKS = sj.Peaks([250.3], [10], [12])
SIGMA = 0.08 + X / 10000


def gaussians(height=10.0):
    return sj.Peaks([250.3], height, [12], shape="gaussian")


def test_known_baseline_is_the_normal_density():
    where = X % 7 > 0
    truth = norm.logpdf(plain(), LINE + gaussian(), SIGMA)[where].sum()
    assert sj.log_likelihood(gaussians(), plain(), X, baseline=LINE, noise=SIGMA, where=where) == pytest.approx(
        truth, abs=0.01
    )


def test_smooth_baseline_is_integrated_out():
    """The density of the second differences, which the level and the slope do not touch."""
    second = np.diff(np.eye(500), 2, axis=0)
    for height, gain, lam in ((10, 1, 1e4), (9, 1, 1e4), (10, 2, 1e4), (10, 1, 1e7)):
        sigma = gain * SIGMA
        covariance = second * sigma**2 @ second.T + np.exp(np.log(sigma**2).mean()) / lam * np.eye(498)
        factor = np.linalg.cholesky(covariance)
        white = np.linalg.solve(factor, second @ (plain() - gaussian(height=height)))
        truth = norm.logpdf(white).sum() - np.log(np.diag(factor)).sum()
        assert sj.log_likelihood(gaussians(height), plain(), X, noise=sigma, lam=lam) == pytest.approx(truth, abs=0.02)


def test_polynomial_is_integrated_out():
    contrasts = null_space(np.vander(X / 500, 3).T).T

    def difference(height, sigma):
        truth = multivariate_normal.logpdf(
            contrasts @ (plain() - gaussian(height=height)), cov=contrasts * sigma**2 @ contrasts.T
        )
        return sj.log_likelihood(gaussians(height), plain(), X, baseline=2, noise=sigma) - truth

    assert difference(9.5, 3 * SIGMA) == pytest.approx(float(difference(10, SIGMA)), abs=0.02)


def test_shirley_step_costs_nothing():
    y, step = 3 + gaussian() + noise(), 0.02 * cumulative_trapezoid(gaussian(), X, initial=0)
    flat, stepped = sj.log_likelihood(gaussians(), np.stack([y, y + step]), X, baseline="shirley", noise=0.1)
    assert stepped == pytest.approx(float(flat), abs=0.01)


def test_fit_maximises_it():
    best = sj.fit(plain(), X, position=[249], shape="gaussian", noise=0.1, lam=1e6)
    slope = jax.grad(lambda peaks: sj.log_likelihood(peaks, plain(), X, noise=0.1, lam=1e6), allow_int=True)(best.peaks)
    for name in ("position", "height", "fwhm"):
        assert abs(getattr(slope, name) * getattr(best.stderr, name)) < 0.01


def test_batches_absent_peaks_and_statuses():
    many = sj.Peaks([[250.3, 100]], [[10, 5], [9, 5]], 12, present=[True, False], shape="gaussian")
    each = [sj.log_likelihood(gaussians(height), plain(), X, noise=0.1) for height in (10, 9)]
    assert_allclose(sj.log_likelihood(many, plain(), X, noise=0.1), each, rtol=1e-5)
    assert sj.log_likelihood(PEAKS, np.full(500, np.nan), noise=0.1) == 0
    assert jax.jit(lambda sigma: sj.log_likelihood(PEAKS, plain(), noise=sigma))(-1.0) == -np.inf
    with pytest.raises(ValueError, match="noise"):
        sj.log_likelihood(PEAKS, plain(), noise=None)


def test_stretching_the_axis_with_its_peaks_changes_nothing():
    def value(stretch):
        peaks = sj.Peaks(250.3 * stretch, 10, 12 * stretch, shape="gaussian")
        return sj.log_likelihood(peaks, plain() + np.sin(X / 20), stretch * X, noise=0.1, lam=1e6)

    assert value(2.0) == pytest.approx(float(value(1.0)), rel=1e-4)
    assert abs(jax.grad(value)(1.0)) < 1e-3 * abs(value(1.0))
