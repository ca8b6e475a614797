import jax
import numpy as np
import pybaselines
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spectrajax as sj

TASK = sj.simulate.standard(jax.random.key(0), 4)
X, Y = np.asarray(TASK.x, float), np.asarray(TASK.y, float)
pytestmark = pytest.mark.filterwarnings("ignore::pybaselines.utils.ParameterWarning")


def theirs(name, x=X, **options):
    return np.array([getattr(pybaselines.Baseline(x), name)(y, **options)[0] for y in Y])


def apart(ours, other):
    return np.max(np.abs(ours - other) / np.ptp(Y, -1, keepdims=True))


@pytest.mark.parametrize(("name", "limit"), [("asls", 1e-3), ("airpls", 1e-3), ("arpls", 1e-3), ("aspls", 1e-2)])
def test_penalized(name, limit):
    # asPLS is chaotic, so rounding decides when it stops. Its curves compare only at equal iterations.
    late = {"tol": 0, "max_iter": 25} if name == "aspls" else {}
    for lam in 10.0 ** np.arange(3, 10):
        for options in (late, {"tol": 0, "max_iter": 3}):
            ours = getattr(sj.baseline, name)(Y, X, lam=lam, **options).baseline
            assert apart(ours, theirs(name, lam=lam, **options)) < limit, (lam, options)


def test_aspls_stops_about_where_theirs_does():
    gaps = [
        int(ours) - len(pybaselines.Baseline(X).aspls(y, lam=lam)[1]["tol_history"])
        for lam in 10.0 ** np.arange(3, 10)
        for y, ours in zip(Y, sj.baseline.aspls(Y, X, lam=lam).iterations, strict=True)
    ]
    assert np.median(np.abs(gaps)) <= 2


def test_one_solve_with_x64():
    with jax.enable_x64():
        for lam in (1e3, 1e6, 1e9):
            assert (
                apart(sj.baseline.arpls(Y, lam=lam, max_iter=0).baseline, theirs("arpls", lam=lam, max_iter=0)) < 1e-5
            )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("modpoly", {}),
        ("modpoly", {"poly_order": 7, "use_original": True, "mask_initial_peaks": True, "tol": 0, "max_iter": 20}),
        ("imodpoly", {}),
        ("imodpoly", {"poly_order": 5, "num_std": 0.5, "weights": np.linspace(1, 2, 1000), "tol": 0, "max_iter": 20}),
        ("snip", {}),
        ("snip", {"max_half_window": 40}),
        ("snip", {"max_half_window": (20, 35), "decreasing": True, "filter_order": 8}),
        ("snip", {"max_half_window": 25, "decreasing": True, "smooth_half_window": 3}),
        ("rubberband", {}),
    ],
)
def test_others_on_an_uneven_axis(name, options):
    assert apart(getattr(sj.baseline, name)(Y, X**1.5, **options).baseline, theirs(name, X**1.5, **options)) < 1e-3


def test_opening():
    ours = sj.baseline.opening(Y, half_window=30).baseline
    assert_allclose(ours[:, 60:-60], theirs("tophat", half_window=30)[:, 60:-60], atol=1e-3)


def test_a_large_batch_takes_as_many_steps_for_each_spectrum():
    y = np.asarray(sj.simulate.standard(jax.random.key(1), 600, n=300).y, float)
    ours = sj.baseline.asls(y.reshape(2, 300, 300), lam=1e4)
    curves, facts = zip(*(pybaselines.Baseline().asls(row, lam=1e4) for row in y), strict=True)
    assert np.mean(ours.iterations.ravel() == np.array([len(one["tol_history"]) for one in facts])) > 0.97
    assert_allclose(ours.baseline.reshape(600, 300), curves, atol=0.05)
    assert_array_equal(ours.status, 0)
