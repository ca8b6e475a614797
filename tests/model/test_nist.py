"""NIST's certified nonlinear regressions, from their published starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from signals import expected, measured, needs_data

import spectrajax as sj

pytestmark = pytest.mark.optimised

FWHM_PER_B = np.sqrt(np.log(16))
STARTS = {
    "nist_gauss1": [97, 0.009, 100, 65, 20, 70, 178, 16.5],
    "nist_gauss2": [96, 0.009, 103, 106, 18, 72, 151, 18],
    "nist_gauss3": [94.9, 0.009, 90.1, 113, 20, 73.8, 140, 20],
}


def decay(x, b):
    return b[0] * jnp.exp(-b[1] * x)


def gauss(name):
    (x, y), b = measured(name), np.array(STARTS[name])
    result = sj.fit(
        y, x, position=b[3::3], height=b[2::3], fwhm=b[4::3] * FWHM_PER_B, shape="gaussian", baseline=(decay, b[:2])
    )
    assert result.status == sj.Status.OK
    return [
        np.concatenate([extra, np.column_stack([peaks.height, peaks.position, peaks.fwhm / FWHM_PER_B]).ravel()])
        for extra, peaks in ((result.baseline_parameters, result.peaks), (result.baseline_stderr, result.stderr))
    ]


def eckerle(name):
    (x, y), per_sigma = measured(name), np.sqrt(8 * np.log(2))
    result = sj.fit(y, x, position=[450], height=[0.3], fwhm=[5 * per_sigma], shape="gaussian", baseline=None)
    return result.propagate(lambda p: jnp.stack([p.area[0] / np.sqrt(2 * np.pi), p.fwhm[0] / per_sigma, p.position[0]]))


@needs_data
@pytest.mark.parametrize("name", [*STARTS, "nist_eckerle4"])
@pytest.mark.parametrize("x64", [False, True])
def test_certified_values(name, x64):
    certified = np.array(list(expected()[name]["certified"].values()))
    with jax.enable_x64(x64):
        values, errors = map(np.asarray, (gauss if name in STARTS else eckerle)(name))
    assert_allclose(values, certified[:, 0], rtol=1e-7 if x64 else 5e-5)
    assert_allclose(errors, certified[:, 1], rtol=1e-4 if x64 else 1e-3)
