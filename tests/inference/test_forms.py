"""analyze with the other baselines, a user's shape, few samples and x64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from signals import AREA, X, found, gaussian, noise

import spectrajax as sj


def bell(x, position, height, fwhm):
    return height * 2 ** (-4 * ((x - position) / fwhm) ** 2)


@pytest.mark.parametrize(
    ("baseline", "shape", "truth"),
    [
        ("shirley", "gaussian", 2 + 0.01 * cumulative_trapezoid(gaussian(), X, initial=0)),
        ((lambda x, b: b[0] * jnp.exp(-x / b[1]), [15.0, 200.0]), bell, 20 * np.exp(-X / 300)),
    ],
)
def test_baselines(baseline, shape, truth):
    result = sj.analyze(truth + gaussian() + noise(), X, baseline=baseline, shape=shape, max_peaks=3)
    assert_allclose(found(result.peaks), [[250.3, 10, 12, AREA]], rtol=0.02)
    assert_allclose(result.baseline, truth, atol=0.1)


def test_a_few_samples_in_x64():
    x = np.arange(7.0)
    with jax.enable_x64():
        result = sj.analyze(np.stack([1 + gaussian(3, 5, 2.5, x), np.ones(7)]), x, noise=0.01, max_peaks=2)
        assert result.baseline.dtype == np.float64
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
        assert_allclose(found(result.peaks)[:, :3], [[3, 5, 2.5]], rtol=0.02)
