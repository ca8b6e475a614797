import jax
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from signals import LINE, X, gaussian, noise

import spectrajax as sj


def test_bands_keep_their_slots_as_peaks_come_and_go():
    first = np.arange(24) % 3 > 0
    y = LINE + first[:, None] * gaussian(100) + gaussian(300 + np.linspace(-2, 2, 24)[:, None]) + noise(0, (24, 500))
    y[5] = 0
    result = sj.maps.bands(sj.analyze(y.reshape(4, 6, 500), X), min_share=0.1)
    filled = np.arange(24) != 5
    assert_array_equal(result.peaks.present.reshape(24, 2).T, [first & filled, filled])
    assert_allclose(result.peaks.position[..., 1].ravel()[filled], 300 + np.linspace(-2, 2, 24)[filled], atol=0.1)
    figure = sj.plot.bands(result, sj.Spectrum(X, y.reshape(4, 6, 500)), field="height")
    assert_allclose(figure.axes[0].collections[0].get_array().filled(0).T.ravel(), 10 * (first & filled), atol=0.3)


def test_close_narrow_bands_stay_apart_and_a_broad_one_whole():
    rng = np.random.default_rng(0)
    position = rng.normal([100, 106, 400], [0.3, 0.3, 8], (200, 3)).ravel()
    table = pandas.DataFrame(
        {"spectrum": np.arange(600) // 3, "position": position, "fwhm": [5, 5, 80] * 200, "height": 1.0}
    )
    counts = sj.maps.label_bands(table).groupby("band").size()
    assert_allclose(counts.index, [100, 106, 400], atol=2)
    assert counts.tolist() == [200] * 3


def test_conversions():
    assert_allclose(sj.convert.absorbance([100, 10, 0, -1], percent=True), [0, 1, np.nan, np.nan])
    assert jax.grad(sj.convert.absorbance)(0.0) == 0
    assert sj.convert.raman_shift(547.15, 532, vacuum=True) == pytest.approx(520.5, abs=0.1)
    # Mercury's green line and the red line of a helium–neon laser, in air and in a vacuum.
    assert sj.convert.raman_shift(632.8165, 546.0750) == pytest.approx(1e7 / 546.2268 - 1e7 / 632.9914, abs=0.01)
    with pytest.raises(ValueError, match="laser must be positive"):
        sj.convert.raman_shift(X + 1, 0)


def test_stray_coordinates_are_dots_and_leave_the_grid_alone():
    across, up = np.c_[np.mgrid[:10, :10].reshape(2, -1), [2.5, 3], [6.4, 7]]
    table = pandas.DataFrame(
        {"spectrum": np.arange(102), "position": 100.0, "fwhm": 5.0, "height": 1.0, "area": across}
    )
    figure = sj.plot.bands(table, sj.Spectrum(X, np.zeros((102, 500)), coords={"X": across, "Y": up}))
    pixels, dots = figure.axes[0].collections
    assert_array_equal(pixels.get_array(), np.tile(np.arange(10), (10, 1)))
    assert_array_equal(dots.get_offsets(), [[2.5, 3], [6.4, 7]])
