import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spectrajax._core.numerics import cholesky
from spectrajax._engine.linear import log_pivots, solver


def overlapping(n):
    """The curvature of a row of peaks that overlap."""
    rows = np.exp(-0.5 * ((np.arange(3 * n) / 3 - np.arange(n)[:, None]) / 0.8) ** 2) * np.geomspace(1, 1e3, n)[:, None]
    return rows @ rows.T


@pytest.fixture(params=[1, 2], ids=["by sweeps", "by LAPACK"])
def _either_form(request, monkeypatch):
    monkeypatch.setattr("spectrajax._engine.linear.cores", lambda: request.param)


@pytest.mark.usefixtures("_either_form")
def test_the_pivots_make_the_determinant():
    assert log_pivots(jnp.asarray(overlapping(12))).sum() == pytest.approx(np.linalg.slogdet(overlapping(12))[1], 1e-4)


@pytest.mark.usefixtures("_either_form")
@pytest.mark.parametrize("n", [12, 104, 192, 512])
def test_solver(n):
    matrix, free = overlapping(n), np.arange(n) % 11 != 3
    true = np.random.default_rng(0).normal(size=n) / np.sqrt(np.diag(matrix)) * free
    found = jax.jit(lambda a, b: solver(a, jnp.asarray(free), None)(b))(matrix, matrix @ true)
    assert_allclose(found * np.sqrt(np.diag(matrix)), true * np.sqrt(np.diag(matrix)), atol=0.02)


def test_lapack_gets_one_matrix_at_a_time_also_in_a_derivative(monkeypatch):
    """Two calls on batches can wait for each other's threads for ever."""
    monkeypatch.setattr("spectrajax._engine.linear.cores", lambda: 2)
    matrices, right = np.stack([k * np.eye(5) + 0.3 for k in (1, 2, 3)]), np.arange(5.0)

    def total(matrix):
        return jnp.sum(right * solver(matrix, jnp.ones(5, bool), None)(right)) + log_pivots(matrix).sum()

    gradient = jax.jit(jax.vmap(jax.grad(lambda matrix: total((matrix + matrix.T) / 2))))
    calls = re.findall(r"@lapack_.*", gradient.lower(matrices).as_text())
    assert calls
    assert all('num_batch_dims = "0"' in call for call in calls)
    solved = np.linalg.inv(matrices) @ right
    assert_allclose(gradient(matrices), np.linalg.inv(matrices) - solved[:, None] * solved[..., None], atol=1e-3)


def test_cholesky():
    scale = np.diag(overlapping(20)) ** -0.5
    matrix = overlapping(20) * scale * scale[:, None]
    assert_allclose(cholesky(jnp.asarray(matrix)), np.linalg.cholesky(matrix), atol=1e-4)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs control of the cores")
@pytest.mark.parametrize(
    "call",
    [
        "sj.analyze(y)",
        "jax.jit(lambda y: sj.fit(y - sj.baseline.arpls(y, lam=1e5).baseline, position=[30], baseline=None))(y)",
    ],
)
def test_on_one_core(call):
    program = (
        "import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"
        "import jax, numpy as np, spectrajax as sj\n"
        "y = np.exp(-(np.arange(60) - 30.5) ** 2 / 18) + np.random.default_rng(0).normal(0, 0.01, 60)\n"
        f"print({call}.peaks.position[0])"
    )
    assert float(subprocess.check_output([sys.executable, "-c", program])) == pytest.approx(30.5, abs=0.1)


def test_a_small_product_compiles_with_our_options():
    """On a processor with AVX-512, one pair of XLA's options makes LLVM loop until the memory is gone."""
    program = (
        "import jax, numpy as np; from spectrajax._runtime.compiling import compiled\n"
        "jax.config.update('jax_disable_most_optimizations', False)\n"
        "print(compiled()(lambda a, b: a @ b)(np.ones((15, 15)), np.ones((15, 31))).sum())"
    )
    assert float(subprocess.check_output([sys.executable, "-c", program], timeout=30)) == 15 * 15 * 31
