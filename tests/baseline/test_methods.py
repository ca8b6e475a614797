import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from signals import LINE, gaussian, noise, plain

import spectrajax as sj
from spectrajax.baseline._significance import DEFAULT, FUSIONS

pytestmark = pytest.mark.optimised


def rmse(result, task):
    return np.sqrt(np.mean((result.baseline - task.baseline) ** 2, -1)).mean()


@pytest.mark.parametrize("n", [250, 1000, 8000])
def test_the_chosen_lam_is_nearly_the_best(n):
    task = sj.simulate.standard(jax.random.key(5), 64, n=n)
    best = min(rmse(sj.baseline.arpls(task.y, lam=(n / 1000) ** 4 * 10**p), task) for p in np.arange(5, 8, 0.25))
    assert rmse(sj.baseline.arpls(task.y), task) < 1.25 * best


@pytest.mark.parametrize("lam", [0, -1, np.nan, np.inf, "best", [1e5, 0]])
def test_a_wrong_lam_is_named(lam):
    with pytest.raises(ValueError, match='lam must be "auto", or positive'):
        sj.baseline.arpls([plain()] * 2, lam=lam)


def test_statuses():
    assert sj.baseline.arpls(plain(), lam=1e5, max_iter=1).status == sj.Status.NOT_CONVERGED
    traced = jax.jit(lambda lam: sj.baseline.arpls([plain()] * 2, lam=lam))(np.array([1e5, -1]))
    assert_array_equal(traced.status, [0, sj.Status.INVALID_ARGUMENT])


def test_gradients_match_differences():
    def value(y, log_lam):
        return sj.baseline.arpls(y, lam=10**log_lam, tol=0, max_iter=6).baseline[250]

    with jax.enable_x64():
        by_y, by_lam = jax.grad(value, (0, 1))(plain(), 5.0)
        step = 1e-6 * noise(1)
        assert_allclose(by_y @ step, (value(plain() + step, 5.0) - value(plain() - step, 5.0)) / 2, rtol=1e-4)
        assert_allclose(by_lam, (value(plain(), 5 + 1e-6) - value(plain(), 5 - 1e-6)) / 2e-6, rtol=1e-4)


def test_the_map_beats_arpls_where_peaks_point_down():
    task = sj.simulate.chromatogram(jax.random.key(1), 16)
    best = min(rmse(sj.baseline.arpls(task.y, lam=10.0**p), task) for p in range(3, 11))
    assert rmse(sj.baseline.ctm(task.y), task) < min(best, 1.5)


def test_fusions_and_that_the_map_passes_over_a_dip():
    y = LINE - gaussian() + gaussian(100) + noise()
    assert_allclose([sj.baseline.ctm(y, curve=curve).baseline for curve in ("map", "spline")], [LINE] * 2, atol=0.4)
    assert_allclose(
        [fuse(np.array([0.1, 0.4, 0.2])) for fuse in FUSIONS.values()], [0.1, 0.2, 0.2333, 0.244, 0.4], 1e-3
    )
    with pytest.raises(ValueError, match="fusion must be one of 'minimum'"):
        sj.baseline.ctm(y, fusion="product")


def test_memberships_follow_the_labels():
    task = sj.simulate.chromatogram(jax.random.key(0), 200)
    peaks = np.abs(sj.evaluate(task.peaks, task.x)).sum(-2)
    assert_allclose(sj.baseline.fit_memberships(task.y, peaks < 2), DEFAULT, atol=0.021)
    lax = sj.baseline.fit_memberships(task.y, np.where(task.x < 15, peaks < 20, np.nan))
    assert sj.baseline.ctm(task.y[0], memberships=lax).weights.sum() > sj.baseline.ctm(task.y[0]).weights.sum()
