import numpy as np
import pytest
from numpy.testing import assert_allclose

import spectrajax as sj


@pytest.mark.parametrize(
    ("shape", "own"),
    [
        ("gaussian", {}),
        ("lorentzian", {}),
        ("pseudo_voigt", {"eta": [0.3, 0.9]}),
        ("voigt", {"eta": [0.2, 0.8]}),
        ("emg", {"tail": [0.5, 3]}),
        ("pearson_vii", {"exponent": [1.2, 6]}),
        ("doniach_sunjic", {"alpha": [-0.05, -0.2]}),
        (["gaussian", "pseudo_voigt"], {"eta": [0, 0.4]}),
    ],
)
def test_lmfit_draws_the_same_curve_and_gives_the_peaks_back(shape, own):
    peaks, x = sj.Peaks([40, 55], [3, 7], [4, 9], shape=shape, **own), np.linspace(20, 90, 200)
    model, parameters = sj.interop.to_lmfit(peaks)
    assert_allclose(model.eval(parameters, x=x), sj.evaluate(peaks, x).sum(0), atol=2e-4)
    back = sj.interop.from_lmfit(parameters, shape=shape)
    for name in ("position", "height", "fwhm", *own):
        assert_allclose(getattr(back, name), getattr(peaks, name), rtol=1e-4)


def test_a_lean_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="no lean or wings"):
        sj.interop.to_lmfit(sj.Peaks([40, 55], 3, 4, shape="pseudo_voigt", eta=0.5, lean=[0, 0.2]))
    sj.interop.to_lmfit(sj.Peaks(40, 3, 4, shape="pseudo_voigt", eta=0.5, lean=0))


def test_a_shape_that_lmfit_lacks():
    with pytest.raises(ValueError, match="fano"):
        sj.interop.to_lmfit(sj.Peaks(1, 1, 1, shape="fano"))


def test_lmfit_can_move_a_narrow_emg_either_way():
    x = np.linspace(9.7, 10.5, 200)
    model, parameters = sj.interop.to_lmfit(sj.Peaks(10, 1, 0.05, shape="emg", tail=1))
    assert all(p.min < p.value < p.max for p in parameters.values() if p.vary)
    gamma = 1.5 * parameters["p0_gamma"].value
    truth = {name: p.value for name, p in parameters.items() if p.vary} | {"p0_gamma": gamma}
    assert model.fit(model.eval(x=x, **truth), parameters, x=x).params["p0_gamma"] == pytest.approx(gamma)


def test_lmfit_can_widen_the_gaussian_of_a_wholly_lorentzian_voigt():
    x = np.linspace(0, 20, 200)
    model, parameters = sj.interop.to_lmfit(sj.Peaks(10, 1, 2, shape="voigt", eta=1))
    truth = {name: p.value for name, p in parameters.items() if p.vary} | {"p0_sigma": 0.6}
    assert model.fit(model.eval(x=x, **truth), parameters, x=x).params["p0_sigma"] == pytest.approx(0.6)
