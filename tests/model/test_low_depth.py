"""The forms of the kernels for GPUs and TPUs, run on the CPU against its own."""

import contextlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spectrajax as sj
from spectrajax._core.smoother import smooth_once, smoother


@contextlib.contextmanager
def as_on_an_accelerator():
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("spectrajax.") and "on_cpu" in vars(module):
                stack.enter_context(mock.patch.object(module, "on_cpu", return_value=False))
        stack.callback(jax.clear_caches)
        jax.clear_caches()
        yield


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
    with as_on_an_accelerator():
        assert "scan" not in str(jax.make_jaxpr(everything)(*problem(n), 1.0))
        found = [jax.jit(everything)(*problem(n), float(lam)) for lam in lams]
    for part, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        assert_allclose(part, wanted, atol=1e-3 * np.abs(wanted).max())


def test_the_gradients_are_the_same():
    def loss(*arguments):
        return sum(jnp.sum(jnp.sin(part)) for part in everything(*arguments))

    x, y, weights = problem(16)
    arguments, gradient = (x, y, weights + 0.1, 30.0), jax.jit(jax.grad(loss, (0, 1, 2, 3)))
    with jax.enable_x64(True):
        wanted = gradient(*arguments)
        with as_on_an_accelerator():
            found = gradient(*arguments)
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-9), found, wanted)


def test_a_baseline_is_the_same_and_lowers_for_accelerators():
    y = sj.simulate.standard(jax.random.key(0), 3, n=128).y
    baseline = jax.jit(lambda y: sj.baseline.arpls(y, lam=1e4, max_iter=5, tol=0.0).baseline)
    wanted = baseline(y)
    with as_on_an_accelerator():
        assert_allclose(baseline(y), wanted, atol=1e-2)
        assert "callback" not in jax.export.export(baseline, platforms=["cuda", "tpu"])(y).mlir_module()
