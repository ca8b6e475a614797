import jax
import numpy as np
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve
from signals import noise, plain

import spectrajax as sj


def exact(y, weights, lam):
    second = sparse.diags([1.0, -2, 1], [0, 1, 2], (len(y) - 2, len(y)))
    return spsolve((sparse.diags(weights) + lam * second.T @ second).tocsc(), weights * y)


@pytest.mark.parametrize("lam", [1e2, 1e4, 1e6, 1e8, 1e10])
def test_float32_on_a_long_signal(lam):
    x = np.linspace(0, 1, 26000)
    y, weights = 100 + 30 * np.sin(9 * x) + noise(0, 26000, 3), np.random.default_rng(0).random(26000)
    assert_allclose(
        sj.baseline.whittaker(y, lam=lam, weights=weights), exact(y, weights, lam), atol=1e-4 * np.ptp(y), rtol=0
    )


def test_batch_with_missing_samples_and_its_own_lam():
    y = np.stack([plain(0), plain(1)])
    y[1, :7] = np.nan
    truth = [exact(np.nan_to_num(row), 1.0 * np.isfinite(row), lam) for row, lam in zip(y, (10, 1e5), strict=True)]
    assert_allclose(sj.baseline.whittaker(y, lam=[10, 1e5]), truth, atol=1e-3)


def test_gradient():
    by_y, by_lam = jax.grad(lambda y, lam: sj.baseline.whittaker(y, lam=lam)[250], (0, 1))(plain(), 1e3)
    ones = np.ones(500)
    assert_allclose(by_y, exact(np.eye(500)[250], ones, 1e3), atol=1e-5)
    assert by_lam == pytest.approx((exact(plain(), ones, 1001) - exact(plain(), ones, 999))[250] / 2, rel=1e-3)
