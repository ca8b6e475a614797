"""Each stage of the engine by itself, on a small array, against SciPy, a formula or the truth of a simulation."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import convolve1d
from scipy.optimize import least_squares
from signals import LINE, X, gaussian, noise

import spectrajax as sj
from spectrajax._core.numerics import ascending, binned, unbinned
from spectrajax._core.pyramid import blur
from spectrajax._core.signal import collect
from spectrajax._engine import baseline_prior, slots, solver, weights
from spectrajax._engine.constraints import Links
from spectrajax._engine.derivative import differentiable, gauss_newton
from spectrajax._engine.grid import Grid
from spectrajax._engine.model import Data, Quadratic
from spectrajax._engine.screening import screen
from spectrajax._engine.steps import find_steps
from spectrajax._engine.visible import visible
from spectrajax.lineshapes import _shape


@jax.jit
def _look(inputs):
    screened = screen(inputs.signal(), jnp.zeros(len(X), bool), jnp.ones(()))
    now, nothing = weights.first_guess(screened.raw)
    return screened, weights.measure_noise(screened, now.noise, nothing, nothing.variance, screened.raw, True)


def look(y):
    """The screened signal, its noise, and the unit of its y."""
    screened, found = _look(jax.tree.map(lambda rows: rows[0], collect(y)[0]))
    return screened, found, float(screened.signal.frame.y_unit)


def candidates(position, fwhm, prominence):
    position, fwhm, prominence = (jnp.asarray(values, float) for values in (position, fwhm, prominence))
    return slots.Candidates(
        position, 1 + 0 * fwhm, fwhm, prominence, prominence, fwhm > 0, position.astype(int), fwhm < 0
    )


def test_the_noise_is_measured_beside_a_peak():
    _, white, unit = look(LINE + gaussian() + noise())
    assert_allclose(white.sigma * unit, 0.1, rtol=0.1)
    _, smoothed, unit = look(LINE + noise(smoothed_over=5))
    assert_allclose(smoothed.total() * unit, 0.1, rtol=0.25)
    assert smoothed.colour[-1] > 2


@pytest.mark.parametrize("place", [95, 96, 150])
def test_a_step_is_found_and_a_flank_is_not(place):
    screened, found, unit = look(LINE + gaussian(300, 10, 6) + 2 * (place < X) + noise())
    jumps = np.asarray(jax.jit(find_steps)(screened, screened.raw, found, 4.5)) * unit
    assert np.flatnonzero(jumps).tolist() == [place]
    assert jumps[place] == pytest.approx(2, abs=0.2)


@jax.jit
def _has_a_step(inputs):
    screened, found = _look(inputs)
    return find_steps(screened, screened.raw, found, 4.5).any()


@pytest.mark.parametrize(
    ("feature", "least", "most"),
    [(0.5 * (X > 250), 0.97, 1), *((gaussian(250, 0.5, fwhm), 0, 0.01) for fwhm in (6, 12, 20, 30))],
)
def test_at_five_times_the_noise_a_step_is_told_from_a_peak(feature, least, most):
    rows = (jax.tree.map(lambda rows: rows[0], collect(y)[0]) for y in LINE + feature + noise(0, (400, 500)))
    assert least <= np.mean([_has_a_step(inputs) for inputs in rows]) <= most


def test_the_maxima_are_the_peaks():
    screened, found, unit = look(LINE + gaussian(100, 2, 6) + gaussian(300, 10, 20) + noise())
    maxima, overflow = jax.jit(visible, static_argnums=4)(screened, 0 * screened.raw, found.at_levels(4.5), 1.0, 3, 0.0)
    assert (maxima.present.tolist(), bool(overflow)) == ([True, True, False], False)
    seen = np.transpose([maxima.position, maxima.height * unit, maxima.fwhm])[:2]
    assert_allclose(seen[np.argsort(seen[:, 0])], [[100, 2, 6], [300, 10, 20]], rtol=0.25)


def test_the_baseline_is_flexible_only_where_it_bends():
    screened, found, _ = look(LINE + (X > 300) * np.sin((X - 300) / 15) + noise())
    now, envelope = weights.first_guess(screened.raw)
    now, envelope = now._replace(noise=found), envelope._replace(typical=jnp.asarray(6.0))
    flexibility = jax.jit(baseline_prior.likelier)(screened, now, envelope, found.sigma**2, screened.raw).flexibility
    assert flexibility[400 // weights.BIN] > 2 * flexibility[100 // weights.BIN]


def test_a_tall_hump_becomes_the_trend_and_a_gentle_one_does_not():
    def curvature(height):
        screened, found, unit = look(LINE + gaussian(250, height, 250) + noise())
        now, envelope = weights.first_guess(screened.raw)
        now = now._replace(noise=found._replace(colour=0 * found.colour + 1))
        envelope = envelope._replace(typical=jnp.asarray(8.0))
        trend = unit * jax.jit(baseline_prior.likelier)(screened, now, envelope, found.sigma**2, screened.raw).trend
        return (trend[230] - 2 * trend[250] + trend[270]) / 20**2

    assert curvature(100) == pytest.approx(-100 * 8 * np.log(2) / 250**2, rel=0.1)
    assert curvature(1) == 0


def test_a_maximum_claims_its_peak_and_a_new_one_takes_a_slot_by_position():
    peaks = slots.unfitted(candidates([300, 50, 0, 0], [10, 10, 0, 0], [0] * 4), jnp.zeros((0, 4)))
    maxima, proposed = candidates([302, 20], [10, 4], [1, 1]), candidates([100], [8], [0])
    admit = jax.jit(slots.admit)
    after, overflow = admit(peaks, maxima, proposed, jnp.zeros((0, 4)), jnp.array([jnp.inf]))
    assert_array_equal(after.table[0], [300, 20, 50, 100])  # the named peak stays first
    assert (after.is_visible.tolist(), bool(overflow)) == ([True, True, False, False], False)
    assert admit(peaks, maxima, proposed, jnp.zeros((0, 4)), jnp.array([1.0]))[1]  # too broad for the name


def test_a_grid_keeps_the_sum_and_the_centre_of_what_it_shares_out():
    x, nodes, values = jnp.arange(9.0), jnp.array([0, 2, 8]), jnp.arange(1.0, 10)[None] ** 2
    left = jnp.array([0, 0, 1, 1, 1, 1, 1, 1, 2])
    grid = Grid(nodes, left, jnp.array([0, 1 / 2, 0, 1 / 6, 2 / 6, 3 / 6, 4 / 6, 5 / 6, 0]))
    coarse, (shared,) = jax.jit(grid.coarsen)(Data(x, x, x + 1, 0 * x), values)
    assert_allclose([shared.sum(), shared @ coarse.x, coarse.weights.sum()], [285, values[0] @ x, 45], rtol=1e-6)


def decay_residuals(theta, y):
    return theta[0] * jnp.exp(-theta[1] * np.arange(8)) - y


@pytest.mark.parametrize("fastest", [np.inf, 0.2])
def test_the_solver_and_its_derivative_are_scipys(fastest):
    y, bounds = 3 * np.exp(-0.3 * np.arange(8)) + noise(0, 8), (jnp.zeros(2), jnp.array([np.inf, fastest]))

    def by_scipy(y):
        residuals = lambda theta: theta[0] * np.exp(-theta[1] * np.arange(8)) - y  # noqa: E731
        return least_squares(residuals, [1, 0.1], bounds=bounds, xtol=1e-15, ftol=1e-15, gtol=1e-15).x

    def expand(theta):
        residuals, slopes = decay_residuals(theta, y), jax.jacfwd(decay_residuals)(theta, y)
        return Quadratic(residuals @ residuals, residuals @ slopes, slopes.T @ slopes)

    def optimum(y):
        best = solver.minimise(solver.Objective(expand, *bounds, jnp.ones_like), jnp.array([1, 0.1]), 1e-8, 50)
        cost, roughly = (
            lambda theta, given: jnp.sum(decay_residuals(theta, given[0]) ** 2),
            lambda free, given: gauss_newton(given[1], None, free),
        )
        return differentiable(cost, roughly, best.theta, bounds, (y, best.curvature))

    direction = noise(1, 8)
    value, slope = jax.jit(lambda y: jax.jvp(optimum, (y,), (direction.astype(y.dtype),)))(y)
    assert_allclose(value, by_scipy(y), rtol=1e-4)
    assert_allclose(slope, (by_scipy(y + 0.01 * direction) - by_scipy(y - 0.01 * direction)) / 0.02, 2e-3, 1e-6)


def test_links_set_an_offset_and_ratios():
    shape, table = _shape.resolve("pseudo_voigt"), jnp.array([[10.0, 0], [4, 0], [2, 1], [0, 1]])
    linked = Links(jnp.zeros((3, 2), int), jnp.array([[0, 3], [1, 0.75], [1, 2]])).apply(shape, (0, 1), table)
    area = shape.areas(linked, None)
    assert_allclose([linked[0, 1], linked[2, 1], area[1] / area[0]], [13, 4, 0.75], rtol=1e-6)


def test_bins_blurs_and_ranks_are_numpys():
    values = noise(0, (2, 21), 1)
    sums = np.add.reduceat(values, np.arange(0, 21, 4), -1)
    assert_allclose(unbinned(binned(jnp.asarray(values), 4), 4, 21), np.repeat(sums, 4, -1)[:, :21], atol=1e-6)
    spline = np.convolve([1, 4, 6, 4, 1], [1, 0, 4, 0, 6, 0, 4, 0, 1]) / 256
    assert_allclose(blur(jnp.asarray(values), 2, 1), convolve1d(values, spline, mode="constant"), atol=1e-6)
    assert_array_equal(ascending(jnp.round(values)), np.argsort(np.round(values), kind="stable"))


STATED = {"height": 40.0, "fwhm": 18.0, "baseline": 2, "noise": 1.0, "despike": False}


@pytest.mark.parametrize(
    ("function", "budget"),
    [
        (sj.analyze, 16_500),
        (lambda y: sj.fit(y, position=[250, 440, 690]), 18_000),
        (lambda y: sj.fit(y, position=[250, 440, 690], **STATED), 8_200),
    ],
    ids=["analyze", "fit", "all stated"],
)
def test_a_program_keeps_to_its_budget_of_plain_operations(function, budget):
    def table(y):
        result = function(y)
        return result.peaks, result.stderr, result.baseline, result.flags, result.status

    traced = jax.jit(table).trace(jnp.zeros(1000))
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    assert len(re.findall(r"= stablehlo\.", text)) <= budget
    assert not re.search("xla_cpu|inlineable", text)
    assert "spectrajax_" not in str(traced.jaxpr)
