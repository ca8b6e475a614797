"""The programs that are lowered for CUDA, run on the CPU against its own."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spectrajax as sj
from spectrajax._core.smoother import smooth_once, smoother
from spectrajax._runtime import batching
from spectrajax.detect._summits import summits

SPECTRA, SAMPLES = 67, 211  # primes, which no other loop counts to
another_trace = jax.make_user_context()  # JAX keeps the traces apart that were made under different values


def lowered(function, *arguments, platform="cuda"):
    """As on a machine whose default device is of that platform."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    with mock.patch("jax.default_backend", return_value=platform), another_trace(platform):
        return jax.export.export(jax.jit(function), platforms=[platform], disabled_checks=anywhere)(*arguments)


def as_for_cuda(function, *arguments):
    return lowered(function, *arguments).call(*arguments)


def loop_lengths(program):
    """The whole numbers that its loops count to."""
    lengths = set()
    for function in program.mlir_module().split("func.func"):
        conditions = "".join(re.findall(r"cond \{(.*?)\} do \{", function, re.DOTALL))
        used = set(re.findall(r"compare +\w+, %\w+, (%\w+)", conditions))
        constants = re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)> : tensor<i", function)
        lengths |= {int(value) for name, value in constants if name in used}
    return lengths


def side_by_side(function):
    """The program for CUDA, which loops over neither the spectra nor their samples, and a batch for it."""
    y = sj.simulate.standard(jax.random.key(0), SPECTRA, n=SAMPLES).y
    program = lowered(function, y)
    assert not loop_lengths(program) & {SPECTRA, SAMPLES}
    assert "callback" not in program.mlir_module()
    return program, y


def test_the_loops_of_a_cpu_are_seen():
    program = lowered(lambda y: sj.fit(y, position=[50]).baseline, jnp.zeros((SPECTRA, SAMPLES)), platform="cpu")
    assert loop_lengths(program) >= {SPECTRA, SAMPLES}


def test_analyze_gives_the_same_peaks(monkeypatch):
    def table(y):
        result = sj.analyze(y, max_peaks=8)
        return result.peaks.present, result.peaks.area, result.stderr.area

    jax.clear_caches()
    with monkeypatch.context() as patch:  # cuSOLVER does not run on a CPU, so a single core's solver stands in
        patch.setattr("spectrajax._engine.linear.cores", lambda: 1)
        program, y = side_by_side(table)
    jax.clear_caches()
    (present, area, _), (wanted_present, wanted, error) = program.call(y), table(y)
    assert_array_equal(present, wanted_present)
    assert np.all(np.abs(area - wanted) <= 0.1 * error)


OTHERS = {
    "fit": lambda y: sj.fit(y, position=[50, 120]).stderr.area,
    "vmap": jax.vmap(lambda y: sj.fit(y, position=[50, 120]).stderr.area),
    "amortized": lambda y: sj.amortized.infer(y, max_peaks=8, fallback=False).peaks.area,
    "laplace": lambda y: sj.bayes.laplace(jax.random.key(0), y, position=[50], draws=100).peaks.area,
    "cwt_lsnr": lambda y: sj.detect.cwt_lsnr(y).position,
}


@pytest.mark.parametrize("name", OTHERS)
def test_spectra_go_side_by_side(name):
    side_by_side(OTHERS[name])


def test_a_baseline_is_the_same():
    def baseline(y):
        return sj.baseline.arpls(y, lam=1e4, max_iter=5, tol=0.0).baseline

    program, y = side_by_side(baseline)
    assert_allclose(program.call(y), baseline(y), atol=1e-2)


def test_a_batch_of_several_chunks_keeps_its_order_and_its_gradient(monkeypatch):
    def loss(scale, rows):
        sums, empty = batching.map_rows(lambda row: (jnp.sum(jnp.sin(scale * row)), row[:0]), rows, (7,))
        return sums @ jnp.arange(7.0) + empty.sum()

    monkeypatch.setattr(batching, "_SIDE_BY_SIDE", 6)
    both, arguments = jax.value_and_grad(loss, (0, 1)), (0.3, jnp.arange(14.0).reshape(7, 2))
    assert loop_lengths(lowered(both, *arguments)) == {3}
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5), as_for_cuda(both, *arguments), both(*arguments))


def test_a_loop_and_its_derivatives_take_only_the_turns_that_count():
    def total(values, count):
        return batching.repeat(lambda k, total: total + values[k] ** 3, 0.0 * values[0], count, len(values))

    values, counts = jnp.array([1.0, 2.0, 3.0, jnp.nan]), jnp.array([0, 1, 3])
    assert_array_equal(jax.vmap(total, (None, 0))(values, counts), [0, 1, 36])
    assert_array_equal(
        jax.grad(lambda v: jax.lax.map(lambda count: total(v, count), counts).sum())(values), [6, 12, 27, 0]
    )
    assert_array_equal(as_for_cuda(jax.jacrev(jax.grad(total)), values, 2), np.diag([6, 12, 0, 0]))


@pytest.mark.parametrize("slots", [5, 80])
def test_the_summits_are_the_same(slots):
    values = np.round(np.random.default_rng(0).normal(size=(50, 100)).cumsum(-1))  # with ties
    find, depth = jax.vmap(lambda row, depth: summits(row, depth, slots)), np.linspace(0, 4, 5000).reshape(50, 100)
    assert_array_equal(as_for_cuda(find, values, depth), find(values, depth))


def everything(x, y, weights, lam):
    own = smoother(x, weights, jnp.full_like(x, 1 / lam))
    return own.smooth(y), own.whiten(y), own.log_normaliser(), smooth_once(y[0], weights, lam)


def problem(n):
    rng = np.random.default_rng(0)
    x, weights = np.cumsum(rng.uniform(0.5, 1.5, n)), rng.uniform(0.2, 2, n) * (rng.random(n) > 0.1)
    weights[: n // 20] = weights[n // 2 : n // 2 + n // 10] = 0
    return x, 20 * np.sin(5 * x / n) + rng.normal(size=(2, n)), weights


@pytest.mark.parametrize(("n", "lams"), [(300, (1, 1e5, 1e10)), (8000, (1e4, 1e12))])
def test_the_smoother_keeps_its_digits_in_float32(n, lams):
    with jax.enable_x64(True):
        exact = [jax.device_get(jax.jit(everything)(*problem(n), float(lam))) for lam in lams]
    program = lowered(everything, *problem(n), 1.0)
    assert "while" not in program.mlir_module()
    found = [program.call(*problem(n), float(lam)) for lam in lams]
    for part, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        assert_allclose(part, wanted, atol=1e-3 * np.abs(wanted).max())


def test_the_gradients_are_the_same():
    def loss(*arguments):
        return sum(jnp.sum(jnp.sin(part)) for part in everything(*arguments))

    x, y, weights = problem(16)
    arguments, gradient = (x, y, weights + 0.1, 30.0), jax.jit(jax.grad(loss, (0, 1, 2, 3)))
    with jax.enable_x64(True):
        found, wanted = as_for_cuda(gradient, *arguments), gradient(*arguments)
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-9), found, wanted)
