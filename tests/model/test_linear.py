import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spectrajax._engine.linear import cholesky, log_pivots, solver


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
