"""Measured signals of each kind. Their visible peaks and quiet stretches are model-labelled."""

import numpy as np
import pytest
from signals import expected, found, measured, needs_data

import spectrajax as sj

pytestmark = [needs_data, pytest.mark.optimised]


@pytest.mark.parametrize(
    "name", ["raman_polystyrene_bwtek_785", "raman_silicon_bwtek_785", "hplc_ri_uv_standard_shimadzu"]
)
def test_peaks_and_baseline(name):
    (x, y), case = measured(name), expected()[name]
    result = sj.analyze(y, x, **case["options"])
    position, fwhm = np.transpose(case["visible"])
    assert result.match(position, fwhm / 2).peaks.present.all()
    assert (
        np.sum((found(result.peaks)[:, 1] > 0.05 * case["tallest"]) & (found(result.peaks)[:, 0] > case["window"][0]))
        <= case["most"]
    )
    for low, high in case["quiet"]:
        assert abs(np.median((y - result.baseline)[(x > low) & (x < high)])) < 0.03 * case["tallest"]
    for time, area in case.get("areas", []):
        assert result.match([time], 0.1).integrated_area[0] == pytest.approx(area, rel=0.015)


@pytest.mark.parametrize("name", ["raman_silicon_100reps_witec", "raman_100reps_horiba"])
def test_errors_match_the_scatter_of_repeats(name):
    x, y = measured(name)
    band = sj.analyze(y, x).match([x[y.mean(0).argmax()]], 5)
    for field in ("position", "fwhm"):
        scatter = np.diff(getattr(band.peaks, field)[:, 0]).std() / np.sqrt(2)
        assert 0.5 < np.median(getattr(band.stderr, field)) / scatter < 3


def test_gold_doublet():
    x, y = measured("xps_au4f")
    result = sj.fit(y, x, position=[92.3, 88.6], baseline="shirley", tie={("area", 1): lambda p: 0.75 * p.area[0]})
    assert result.status == sj.Status.OK
    assert result.peaks.position[0] - result.peaks.position[1] == pytest.approx(3.67, abs=0.02)
    assert result.goodness.r_squared > 0.99
