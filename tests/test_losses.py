import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, wasserstein_distance
from signals import X, gaussian, noise

import spectrajax as sj

TRUE = sj.Peaks([100, 200, 300], [5, -3, 8], [10, 20, 10])
METRICS = ("wasserstein", "angle", "rmse")
ROUNDING = len(X) * np.finfo(np.float32).eps


def test_matching_ignores_order_and_absent_slots():
    found = sj.Peaks([300, 0, 100, 200], [8, 1, 5, -3], [10, 1, 10, 20], present=[1, 0, 1, 1])
    assert sj.losses.matching(found, TRUE) == 0
    assert sj.losses.matching(found.replace(position=found.position + 10), TRUE) == pytest.approx(np.log(2 * 2 * 1.25))


def test_matching_charges_for_missed_and_spurious_peaks():
    assert sj.losses.matching(sj.Peaks(100, 5, 10), TRUE, unmatched=2) == 4
    assert sj.losses.matching(TRUE, sj.Peaks(100, 5, 10, present=False), unmatched=2) == 6
    assert sj.losses.matching(sj.Peaks(1e5, 5, 10), sj.Peaks(100, 5, 10), unmatched=2) == 4


def test_matching_finds_the_best_of_all_pairings():
    found, true = np.random.default_rng(0).uniform(0, 30, (2, 50, 4))
    cost = np.log1p((found[:, None] - true[..., None]) ** 2 / 25)
    best = np.min([cost[:, range(4), order].sum(-1) for order in itertools.permutations(range(4))], 0)
    assert_allclose(sj.losses.matching(sj.Peaks(found, 1, 5), sj.Peaks(true, 1, 5)), best, rtol=1e-4)


def test_gradients_are_finite_whatever_absent_slots_hold():
    def loss(values):
        peaks = sj.Peaks([110, 0], 4, 9, present=[1, 0]).replace(position=values[0], height=values[1], fwhm=values[2])
        y = gaussian(100, 5, 10)
        return sj.losses.matching(peaks, TRUE) + sj.losses.negative_log_likelihood(peaks, y, X, noise=1.0)

    gradient = jax.grad(loss)(jnp.array([[110, np.nan], [4, np.inf], [9, 0]]))
    assert np.isfinite(gradient).all()
    assert gradient[0, 0] > 0
    assert not gradient[:, 1].any()


def test_a_present_peak_that_is_nan_shows():
    assert np.isnan(sj.losses.matching(TRUE.replace(height=[5, np.nan, 8]), TRUE))


def test_distances_against_their_definitions():
    a, b = gaussian(100, 1, 10), gaussian(150, 3, 30) + gaussian(400, 1, 10)
    cosine = a @ b / np.linalg.norm(a) / np.linalg.norm(b)
    expected = wasserstein_distance(2 * X, 2 * X, a, b), np.arccos(cosine), np.sqrt(np.mean((a - b) ** 2))
    for metric, value in zip(METRICS, expected, strict=True):
        assert_allclose(sj.losses.distance([a, b], b, 2 * X, metric=metric), [value, 0], rtol=1e-3, atol=ROUNDING)
        assert_allclose(sj.losses.distance(a[::-1], b[::-1], 2 * X[::-1], metric=metric), value, rtol=1e-3)
        for unit in (1e-25, 1e25):
            scaled = sj.losses.distance(unit * a, unit * b, 2 * X, metric=metric)
            assert_allclose(scaled, value * (unit if metric == "rmse" else 1), rtol=1e-3)


def test_wasserstein_pulls_peaks_that_do_not_overlap():
    slope = jax.grad(lambda at: sj.losses.distance(sj.lineshapes.gaussian(X, at, 1, 8), gaussian(400, 2, 8), X))(100.0)
    assert slope == pytest.approx(-1, abs=1e-2)


@pytest.mark.parametrize("metric", METRICS)
def test_distances_of_equal_empty_and_gappy_signals(metric):
    a = gaussian()
    y = jnp.stack([a, np.where(X == 250, np.nan, a), np.nan * a, 0 * a])
    slope = jax.grad(lambda y: sj.losses.distance(y, a, metric=metric).sum())(y)
    blank = {"wasserstein": 499, "angle": np.pi / 2, "rmse": np.sqrt(np.mean(a**2))}[metric]
    assert_allclose(sj.losses.distance(y, a, metric=metric), [0, 0, 0, blank], rtol=1e-5, atol=ROUNDING)
    assert sj.losses.distance(a, a + (X > 400), metric=metric, where=X <= 400) < ROUNDING
    assert np.isfinite(slope).all()


def test_negative_log_likelihood():
    y, peaks = gaussian(100, 5, 10) + noise(), sj.Peaks(100, 5, 10, shape="gaussian")
    value = sj.losses.negative_log_likelihood(peaks, y, X, noise=0.1, baseline=None)
    assert_allclose(value, -norm.logpdf(noise(), scale=0.1).sum(), rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: sj.losses.matching([100], TRUE), "found must be a Peaks"),
        (lambda: sj.losses.matching(TRUE, TRUE, fields="width"), "fields"),
        (lambda: sj.losses.matching(TRUE, TRUE, fields=[]), "fields"),
        (lambda: sj.losses.matching(TRUE, TRUE, unmatched=0), "unmatched"),
        (lambda: sj.losses.matching(sj.Peaks(np.ones((2, 1)), 1, 1), sj.Peaks(np.ones((3, 1)), 1, 1)), "leading axes"),
        (lambda: sj.losses.distance(X, X[1:]), "other"),
        (lambda: sj.losses.distance(X, X, metric="l3"), "metric"),
    ],
)
def test_wrong_arguments(call, name):
    with pytest.raises(ValueError, match=name):
        call()
