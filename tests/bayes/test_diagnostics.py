import arviz
import jax
import numpy as np
import pytest
import scipy.signal
import scipy.stats

from spectrajax.bayes._diagnostics import mixing, pareto_k
from spectrajax.bayes._laplace import _truncated_normal

RANDOM = np.random.default_rng(0)
WHITE = RANDOM.normal(size=(4, 300))
CHAINS = {
    "white": WHITE,
    "slow": scipy.signal.lfilter([1], [1, -0.8], WHITE),
    "one apart": WHITE + [[1], [0], [0], [0]],
    "one wider": WHITE * [[4], [1], [1], [1]],
    "repeats": np.repeat(WHITE[:, :100], 3, 1),
}


@pytest.mark.parametrize("name", CHAINS)
def test_mixing_against_arviz(name):
    r_hat, ess = jax.jit(mixing)(CHAINS[name])
    assert r_hat == pytest.approx(arviz.rhat(CHAINS[name]), abs=2e-3)
    assert ess == pytest.approx(arviz.ess(CHAINS[name]), rel=0.05)


def test_a_constant_has_converged():
    assert jax.jit(mixing)(0 * WHITE) == (1, WHITE.size)


@pytest.mark.parametrize("k", [0.2, 0.6, 1.1])
def test_pareto_k_against_arviz(k):
    log_weights = np.log(scipy.stats.genpareto.rvs(k, size=2000, random_state=1))
    assert jax.jit(pareto_k)(log_weights) == pytest.approx(arviz.psislw(log_weights)[1], abs=0.01)


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (-np.inf, np.inf), (5, np.inf), (-40, -20), (0.1, 0.2)])
def test_truncated_normal_against_scipy(low, high):
    draws = np.sort(jax.jit(_truncated_normal)((np.arange(100) + 0.5) / 100, float(low), float(high)))
    truth = scipy.stats.truncnorm.ppf((np.arange(100) + 0.5) / 100, low, high)
    np.testing.assert_allclose(draws, truth, atol=0.02 * truth.std())
