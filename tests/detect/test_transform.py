import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose
from signals import gaussian, plain

import spectrajax as sj

SCALES = [4, 8, 13, 30]


def test_ricker_against_pywavelets():
    y = np.stack([gaussian(fwhm=30), gaussian(100, -4, 40)])
    theirs = pywt.cwt(y, SCALES, "mexh", precision=16)[0].swapaxes(0, 1)
    ours = np.asarray(sj.detect.cwt(y, SCALES))
    assert_allclose((ours[..., 1:] + ours[..., :-1]) / 2, theirs[..., 1:], atol=0.1)  # theirs lies half a sample late


def test_biorthogonal_against_pywavelets():
    _, psi, *_, t = pywt.Wavelet("bior1.3").wavefun(14)
    for scale, ours in zip(SCALES, sj.detect.cwt(plain(), SCALES, wavelet="bior1.3"), strict=True):
        passed = np.interp((np.arange(-100, 102) - 0.5) / scale, t - 2.5, np.cumsum(psi) * t[1])
        assert_allclose(ours, np.sqrt(scale) * np.correlate(plain(), np.diff(passed), "same"), atol=0.05)


def test_it_is_centred():
    assert sj.detect.cwt(gaussian(250), SCALES).argmax(-1).tolist() == [250] * 4


def test_wrong_arguments():
    with pytest.raises(ValueError, match="scales must be positive"):
        sj.detect.cwt(plain(), [1, 0])
    with pytest.raises(ValueError, match="wavelet must be one of 'ricker', 'bior1.3'"):
        sj.detect.cwt(plain(), [1], wavelet="haar")
