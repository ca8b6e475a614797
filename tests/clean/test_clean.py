import numpy as np
import pytest
from numpy.testing import assert_allclose
from signals import LINE, X, gaussian, measured, needs_data, noise, plain

import spectrajax as sj


def test_despike():
    y = plain()
    y[[40, 300, 301]] += [30, -20, -20]
    cleaned, spikes = sj.clean.despike(y)
    assert np.flatnonzero(spikes).tolist() == [40, 300, 301]
    assert_allclose(cleaned, plain(), atol=0.4)


@pytest.mark.parametrize("fwhm", [2.2, 2.5, 3, 4])
def test_narrow_peaks_are_no_spikes(fwhm):
    y = LINE + gaussian(250 + np.linspace(0, 1, 100)[:, None], 10, fwhm) + noise(0, (100, 500))
    assert not sj.clean.despike(y)[1].any()


@pytest.mark.parametrize(("sigma", "over"), [(0.1 + 0 * X, 1), (0.1 + 0 * X, 5), (0.05 + X / 1000, 1)])
def test_estimate_noise(sigma, over):
    estimate = sj.clean.estimate_noise(LINE + sigma * noise(0, (100, 500), 1, over))
    assert_allclose(estimate.mean(0)[64:-64], sigma[64:-64], rtol=0.2)  # a trend is not carried through the end blocks


@needs_data
@pytest.mark.parametrize(
    ("name", "ray"), [("raman_bacon_muscle_cosmic_orpl_785", (13, 548)), ("raman_100reps_horiba", (38, 102))]
)
def test_measured_cosmic_rays(name, ray):
    spikes = sj.clean.despike(measured(name)[1])[1]
    assert spikes[ray]
    assert spikes.mean() < 1e-3


def test_qians_rule_takes_the_median_of_the_neighbours_and_spares_narrow_peaks():
    y = plain() + gaussian(400, 30, 3)
    y[[50, 120, 121, 256]] += 50
    cleaned, spikes = sj.clean.despike(y, method="qian")
    assert spikes[np.array([50, 120, 121, 256])].all()
    assert spikes.sum() <= 6
    assert cleaned[50] == pytest.approx(np.median(y[[48, 49, 51, 52]]), abs=1e-4)
    assert cleaned[120] == pytest.approx(np.median(y[[118, 119, 122, 123]]), abs=1e-4)
    assert np.abs(cleaned - y)[390:410].max() < 1e-4
    assert sj.clean.despike(y, method="qian", max_fwhm=4)[1][400]
