"""The models and the guide that commit f808119 wrote open whole, and still give the truth of their signal."""

import json
from pathlib import Path

import numpy as np
import pytest
from released.record import FWHM, HEIGHT, POSITION, X, spectra, weight_sums

import spectrajax as sj

FILES = Path(__file__).parent / "f808119"
VALUES = json.loads((FILES / "values.json").read_text())


def stored(name):
    old = json.loads((FILES / name).read_text())
    return old, {key: [peak["start"][key] for peak in old["peaks"]] for key in old["peaks"][0]["start"]}


def test_a_model_of_analyze_keeps_every_decision():
    old, starts = stored("analyzed.json")
    assert old["weighting"]["bending"]
    assert all(peak["priors"] for peak in old["peaks"])
    stated = sj.Model(**starts, shape="pseudo_voigt", ranges=old["ranges"], polarity="positive", exact_shape=False)
    stated = stated.bound(430, height=(0, None)).fix(430, "eta").bound(470, fwhm=(5, 12))
    assert sj.Model.load(FILES / "analyzed.json") == stated.link(470, to=430, offset=40, ratio=0.8)


def test_a_model_of_fit_keeps_its_exact_shape():
    stated = sj.Model(**stored("fitted.json")[1], shape="gaussian", baseline=0, polarity="positive", exact_shape=True)
    assert sj.Model.load(FILES / "fitted.json") == stated


def test_the_model_of_analyze_fits_its_signal():
    y = np.where((X > 405) & (X < 495), spectra()[0], 50 + X)  # what lies outside its range must not matter
    result = sj.fit(y, X, model=sj.Model.load(FILES / "analyzed.json"))
    peaks = result.peaks
    assert result.status == 0
    np.testing.assert_allclose([peaks.position[1] - peaks.position[0], peaks.area[1] / peaks.area[0]], [40, 0.8], 1e-4)
    np.testing.assert_allclose(peaks.position, POSITION, atol=0.05)
    np.testing.assert_allclose([peaks.height, peaks.fwhm], [HEIGHT[0], FWHM], rtol=0.02)


def test_the_guide_opens():
    guide = sj.amortized.Guide.load(FILES / "guide.safetensors")
    assert (guide.recipe, guide.architecture) == (VALUES["recipe"], VALUES["architecture"])
    np.testing.assert_allclose(weight_sums(guide), VALUES["weights"], rtol=1e-12)


@pytest.mark.slow
def test_the_guide_finds_the_peaks():
    guide = sj.amortized.Guide.load(FILES / "guide.safetensors")
    table = sj.amortized.infer(spectra(), X, guide=guide, refine=0).table()
    np.testing.assert_allclose(table["position"], np.tile(POSITION, 2), atol=0.2)
    np.testing.assert_allclose(table["height"], HEIGHT.ravel(), rtol=0.05)
