import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import curve_fit
from signals import AREA, GAUSSIAN_AREA, LINE, X, found, gaussian, noise, plain

import spectrajax as sj

PAIR = LINE + gaussian() + gaussian(265.3, 7.5) + noise()


def test_agrees_with_curve_fit():
    def model(x, p0, p1, h0, h1, w0, w1, level, slope):
        return level + slope * x + gaussian(p0, h0, w0, x) + gaussian(p1, h1, w1, x)

    best, covariance = curve_fit(model, X, PAIR, [265, 250, 7, 10, 12, 12, 5, 0])
    result = sj.fit(PAIR, X, position=[267, 248], shape="gaussian", baseline=1)
    assert_allclose(found(result.peaks)[:, :3].T.ravel(), best[:6], rtol=1e-4)
    names, blocks = ("position", "height", "fwhm"), result.covariance()
    assert_allclose(
        np.block([[np.asarray(blocks[a][b]) for b in names] for a in names]), covariance[:6, :6], rtol=0.01, atol=1e-6
    )
    squares = np.sum((PAIR - model(X, *best)) ** 2)
    assert result.goodness.degrees_of_freedom == 492
    assert result.goodness.r_squared == pytest.approx(1 - squares / np.sum((PAIR - PAIR.mean()) ** 2), abs=1e-5)
    assert result.goodness.aic == pytest.approx(500 * np.log(squares / 500) + 16, abs=0.05)


def test_unlisted_peaks_do_not_bend_the_baseline():
    result = sj.fit(plain() + gaussian(300, 30) + gaussian(100, 50), X, position=[250])
    assert_allclose(found(result.peaks), [[250.3, 10, 12, AREA]], rtol=0.05)
    assert_allclose(result.baseline, LINE, atol=0.4)
    assert result.status == sj.Status.OK


def test_a_position_without_a_peak_gets_a_height_within_its_error():
    result = sj.fit(LINE + noise(), X, position=[250])
    assert abs(result.peaks.height[0]) < 4 * result.stderr.height[0]


def test_fixed_bounded_and_a_shape_for_each_peak():
    y = LINE + gaussian() + 6 / (1 + ((X - 300) / 5) ** 2) + noise()
    result = sj.fit(
        y,
        X,
        position=[250, 301],
        shape=["gaussian", "pseudo_voigt"],
        eta=1,
        fixed=["eta", ("position", 0)],
        bounds={("fwhm", 0): (None, 11.5), "height": (0, None)},
        baseline=1,
    )
    assert_allclose([result.peaks.position[0], result.peaks.fwhm[0], result.peaks.eta[1]], [250, 11.5, 1], rtol=1e-6)
    assert result.stderr.position[0] == result.stderr.eta[1] == 0
    assert_allclose(found(result.peaks)[1], [300, 6, 10, 30 * np.pi], rtol=0.04)


def test_ties_hold_in_any_order_and_carry_their_errors():
    tie = {
        ("area", 1): lambda peaks: 0.75 * peaks.area[0],
        ("position", 1): lambda peaks: peaks.position[0] + 15,
        ("fwhm", 1): lambda peaks: peaks.fwhm[0],
    }
    result = sj.fit(PAIR, X, position=[249, 266], shape="gaussian", baseline=1, tie=tie)
    best, covariance = curve_fit(
        lambda x, p, h, w, a, b: a + b * x + gaussian(p, h, w, x) + gaussian(p + 15, 0.75 * h, w, x),
        X,
        PAIR,
        [250, 10, 12, 5, 0],
    )
    errors = np.sqrt(np.diag(covariance))[:3]
    assert_allclose(found(result.peaks)[:, :3], [best[:3], best[:3] * [1, 0.75, 1] + [15, 0, 0]], rtol=1e-4)
    assert_allclose(found(result.stderr)[:, :3], [errors, errors * [1, 0.75, 1]], rtol=0.01)
    ratio, error = result.propagate(lambda peaks: peaks.area[1] / peaks.area[0])
    assert_allclose([ratio, error], [0.75, 0], atol=2e-5)


def test_shared_parameters_equal_one_joint_fit():
    heights = np.array([1, 4, 30.0])
    y = LINE + gaussian(height=heights[:, None]) + noise(0, (3, 500))

    def model(_, position, fwhm, *heights):
        return (LINE + gaussian(position, np.array(heights)[:, None], fwhm)).ravel()

    best, covariance = curve_fit(model, None, y.ravel(), [250, 12, *heights], np.full(1500, 0.1), absolute_sigma=True)
    y = np.insert(y, 1, np.nan, 0).reshape(2, 2, 500)
    result = sj.fit(y, X, position=[249], shape="gaussian", baseline=LINE, noise=0.1, shared=["position", "fwhm"])
    assert result.status.tolist() == [[0, sj.Status.NO_DATA], [0, 0]]
    for peaks, values, rtol in ((result.peaks, best, 1e-4), (result.stderr, np.sqrt(np.diag(covariance)), 0.01)):
        assert_allclose(found(peaks)[:, :3], [[values[0], height, values[1]] for height in values[2:]], rtol=rtol)


def test_shirley_step_and_the_error_of_a_ratio():
    peaks = gaussian(230) + gaussian(248, 7.5)
    step = 2 + 0.01 * cumulative_trapezoid(peaks, X, initial=0)
    result = sj.fit(step + peaks + noise(0, (1000, 500)), X, position=[231, 247], shape="gaussian", baseline="shirley")
    assert_allclose(result.baseline.mean(0), step, atol=0.03)
    ratio, error = result.propagate(lambda peaks: peaks.height[1] * peaks.fwhm[1] / (peaks.height[0] * peaks.fwhm[0]))
    assert ratio.mean() == pytest.approx(0.75, abs=0.003)
    assert error.mean() == pytest.approx(float(ratio.std()), rel=0.1)


def test_the_error_of_an_area_ratio_matches_its_scatter():
    y = LINE + gaussian() + gaussian(265.3, 7.5) + noise(1, (1000, 500))
    result = sj.fit(y, X, position=[249, 266], shape="gaussian")
    ratio, error = result.propagate(lambda peaks: peaks.area[1] / peaks.area[0])
    assert error.mean() == pytest.approx(float(ratio.std()), rel=0.1)


def sech(x, position, height, fwhm, power=1.5):
    u = jnp.abs(2 * jnp.arccosh(2 ** (1 / power)) * (x - position) / fwhm)
    return height * (2 * jnp.exp(-u) / (1 + jnp.exp(-2 * u))) ** power


def decay(x, parameters):
    return parameters["size"] * jnp.exp(-x / parameters["length"])


def test_users_shape_and_baseline_function():
    x, peak = 1000 + 2 * X, np.asarray(sech(1000 + 2 * X, 1500, 10, 24, 2.0))
    start = {"size": 50.0, "length": 400.0}
    result = sj.fit(
        80 * np.exp(-x / 500) + peak + noise(sigma=0.01), x, position=[1502], shape=sech, baseline=(decay, start)
    )
    assert_allclose(found(result.peaks), [[1500, 10, 24, np.trapezoid(peak, x)]], rtol=3e-3)
    assert result.peaks.power[0] == pytest.approx(2, abs=0.1)
    for name, truth in (("size", 80), ("length", 500)):
        assert abs(result.baseline_parameters[name] - truth) < 4 * result.baseline_stderr[name] < 0.01 * truth


def test_gradients_agree_with_finite_differences():
    def area(y, fwhm, sigma, lam):
        return sj.fit(y, X, position=[249], fwhm=fwhm, fixed="fwhm", shape="gaussian", noise=sigma, lam=lam).peaks.area[
            0
        ]

    point = (plain() + gaussian(150, 1, 150), 11.0, 0.1 + X / 5000, 1e5)
    gradients = jax.grad(area, (0, 1, 2, 3))(*map(jnp.asarray, point))
    for k, step in enumerate((noise(1), 0.1, gaussian(255, 0.01, 10), 5e3)):
        up, down = (area(*(v + side * step if i == k else v for i, v in enumerate(point))) for side in (1, -1))
        assert np.sum(gradients[k] * step) == pytest.approx(float(up - down) / 2, rel=0.02), k


def scaled_gaussian(scale, x, position, height, fwhm):
    return scale * sj.lineshapes.gaussian(x, position, height, fwhm)


@pytest.mark.parametrize("form", ["pytree", "closure"])
def test_gradient_reaches_a_users_function(form):
    def height(scale):
        shape = jax.tree_util.Partial(scaled_gaussian, scale)
        shape = (
            shape
            if form == "pytree"
            else lambda x, position, height, fwhm: scaled_gaussian(scale, x, position, height, fwhm)
        )
        return sj.fit(plain(), X, position=[249], shape=shape, baseline=1, noise=0.1).peaks.height[0]

    value, slope = jax.jit(jax.value_and_grad(height))(2.0)
    assert value == pytest.approx(5, rel=0.01)
    assert slope == pytest.approx(-float(value) / 2, rel=1e-3)


def test_traced_arguments_out_of_range_set_a_status():
    run = jax.jit(jax.vmap(lambda position, fwhm: sj.fit(plain(), X, position=position, fwhm=fwhm, shape="gaussian")))
    result = run(jnp.array([249, jnp.nan, 249, 900]), jnp.array([10, 10, -1, 10]))
    assert result.status.tolist() == [0, *[sj.Status.INVALID_ARGUMENT] * 3]
    assert result.peaks.area[0, 0] == pytest.approx(120 * GAUSSIAN_AREA, rel=0.02)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"position": []}, "at least one"),
        ({"position": [900]}, "from 0 to 499"),
        ({"fwhm": 0}, "fwhm must be positive"),
        ({"height": [1, 2]}, "height has shape"),
        ({"eta": 2}, "eta must be from"),
        ({"tail": 2}, "'tail' is not a parameter"),
        ({"shape": ["gaussian"] * 2}, "list of 1"),
        ({"fixed": "width"}, "fixed names 'width'"),
        ({"fixed": "fwhm"}, "needs a value"),
        ({"shared": [("fwhm", 3)]}, "numbered 0 to 0"),
        ({"bounds": {"fwhm": (5, 2)}}, "low no greater"),
        ({"bounds": {"fwhm": 5}}, "pair"),
        ({"tie": {("fwhm", 0): 3}}, "dict of functions"),
        ({"tie": {"fwhm": len}}, "a parameter and a peak"),
        ({"baseline": 1, "lam": 10}, "lam is the stiffness"),
    ],
)
def test_a_wrong_argument_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        sj.fit(plain(), X, **({"position": [250]} | options))
