"""What every baseline method promises. The signals go in one batch, so that each method compiles few times."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from signals import LINE, X, gaussian, noise, plain

import spectrajax as sj
from spectrajax.baseline._methods import METHODS

UNEVEN = np.cumsum(np.linspace(0.5, 1.5, 500))
GAPS = np.random.default_rng(0).random(500) < 0.05
GAPS[[0, -1]] = True
SHUFFLE = np.random.default_rng(1).permutation(500)
HIDDEN = (X > 100) & (X < 120)

CASES = {  # y, x, where
    "plain": (plain(), X, True),
    "descending": (plain()[::-1], X[::-1], True),
    "shuffled": (plain()[SHUFFLE], X[SHUFFLE], True),
    "tiny": (plain() * 1e-15, X * 1e-9, True),
    "huge": (plain() * 1e12, X + 1e6, True),
    "offset": (plain() + 1e7, X, True),
    "uneven": (5 + 0.01 * UNEVEN + gaussian(x=UNEVEN) + noise(), UNEVEN, True),
    "repeated x": (plain(), X // 2 * 2, True),
    "gaps": (np.where(GAPS, np.nan, np.where(X == 77, np.inf, plain())), X, True),
    "hidden": (np.where(HIDDEN, -1e3, plain()), X, ~HIDDEN),
    "missing": (np.where(HIDDEN, np.nan, plain()), X, True),
    "all hidden": (plain(), X, False),
    "all NaN": (X * np.nan, X, True),
    "zeros": (0 * X, X, True),
    "constant": (0 * X + 7, X, True),
    "line": (LINE, X, True),
    "noiseless": (LINE + gaussian(), X, True),
}
Y, AXES, WHERE = (np.stack([np.broadcast_to(case[k], 500) for case in CASES.values()]) for k in range(3))

pytestmark = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS, scope="module")


@functools.cache
def results(method):
    whole = jax.tree.map(np.asarray, method(Y, AXES, where=WHERE))
    return {name: jax.tree.map(lambda leaf, k=k: leaf[k], whole) for k, name in enumerate(CASES)}


def test_it_passes_under_the_peak(method):
    for name in ("plain", "gaps", "hidden", "repeated x", "noiseless"):
        error = np.abs(results(method)[name].baseline - LINE)
        assert error.max() < 0.7, name
        assert error.mean() < 0.35, name
    assert np.abs(results(method)["uneven"].baseline - 5 - 0.01 * UNEVEN).mean() < 0.35


def test_order_and_units_change_nothing(method):
    found = {name: result.baseline for name, result in results(method).items()}
    assert_array_equal(found["descending"][::-1], found["plain"])
    assert_array_equal(found["shuffled"], found["plain"][SHUFFLE])
    assert_allclose([found["tiny"] * 1e15, found["huge"] / 1e12], [found["plain"]] * 2, atol=0.01)
    assert_allclose(found["offset"] - 1e7, LINE, atol=1.01)  # float32 has steps of 1 there


def test_missing_samples(method):
    found = results(method)
    assert_array_equal(found["hidden"].baseline, found["missing"].baseline)
    assert not found["hidden"].weights[HIDDEN].any()
    assert found["all hidden"].status == found["all NaN"].status == sj.Status.NO_DATA
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@pytest.mark.parametrize("name", ["zeros", "constant", "line"])
def test_a_line_is_its_own_baseline(method, name):
    assert_allclose(results(method)[name].baseline, CASES[name][0], atol=2e-3)
    assert results(method)[name].status == sj.Status.OK


def test_integers_and_lists(method):
    counts = np.round(1000 * plain()).astype(np.uint16)
    found = method(
        [counts.tolist()] * len(Y), AXES[:1].astype(int).repeat(len(Y), 0), where=WHERE[:1].repeat(len(Y), 0)
    )
    assert_allclose(found.baseline[0] / 1000, results(method)["plain"].baseline, atol=0.03)
    assert_array_equal(method(np.tile(counts, (len(Y), 1)), AXES, where=WHERE).baseline[0], found.baseline[0])


def test_jit_vmap_and_gradients(method):
    def middle(y):
        curve = method(y).baseline
        return curve[240:260].mean(), curve

    names = ["plain", "gaps", "zeros", "constant", "line", "all NaN"]
    gradient, curve = jax.jit(jax.vmap(jax.grad(middle, has_aux=True)))(np.stack([CASES[name][0] for name in names]))
    assert_allclose(curve, [results(method)[name].baseline for name in names], atol=0.02)
    assert np.isfinite(gradient).all()
    assert gradient[0].sum() == pytest.approx(1, abs=0.02)  # lifting the signal lifts the baseline
    assert not gradient[-1].any()


def test_wrong_shapes(method):
    for y, x in (([], None), ([1, 2], None), (plain(), X[1:])):
        with pytest.raises(ValueError, match="at least 3 samples|length of y"):
            method(y, x)
