import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from signals import result_of

import spectrajax as sj

SLOTS, FWHM = 8, 6.0
TIMES, HEIGHTS = np.array([150, 330, 600, 600 + 3 * FWHM, 760, 900]), np.array([40, 25, 100, 10, 60, 30])


def listed(position, height, present=True):
    """As ``analyze`` reports them: in the order of position, with the absent slots last."""
    spare = ((0, 0), (0, SLOTS - position.shape[1]))
    position, height, present = (np.pad(part, spare) for part in np.broadcast_arrays(position, height, present))
    order = np.argsort(np.where(present, position, np.inf))
    position, height, present = (np.take_along_axis(part * present, order, -1) for part in (position, height, present))
    return result_of(sj.Peaks(position, height, FWHM, present=present, shape="gaussian"))


def assert_tracked(position, height, present=True):
    found = sj.maps.track(listed(position, height, present)).peaks
    wanted = np.where(present, position, np.nan)[:, np.broadcast_to(present, position.shape).sum(0) > 0]
    assert_allclose(np.where(found.present, found.position, np.nan), wanted, rtol=1e-6)


@pytest.mark.parametrize("peaks", [slice(None), slice(2, 4), slice(2, 3)], ids=["six", "pair", "one"])
@pytest.mark.parametrize("lost", [0, 0.15])
def test_stretched_runs_in_any_order_keep_every_identity(peaks, lost):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        position = rng.uniform(0.95, 1.05, (10, 1)) * TIMES[peaks]
        position += rng.normal(0, FWHM / 20, position.shape)
        height = HEIGHTS[peaks] * rng.uniform(0.7, 1.4, position.shape)
        assert_tracked(position, height, rng.random(position.shape) >= lost)


def test_a_dilution_series_keeps_the_large_peak_apart_from_the_small():
    rng = np.random.default_rng(0)
    assert_tracked(rng.uniform(0.95, 1.05, (4, 1)) * TIMES[2:4], np.outer([1, 0.1, 10, 0.01], HEIGHTS[2:4]))


def test_two_groups_of_runs_a_tenth_apart_and_a_stray():
    position = np.c_[np.outer([0.95, 1.05] * 5, TIMES), np.full(10, 470)]
    parts = position, np.r_[HEIGHTS, 200], np.c_[np.ones((10, 6), bool), np.arange(10) == 3]
    assert_tracked(*(part[..., [0, 1, 6, 2, 3, 4, 5]] for part in parts))
    assert sj.maps.track(listed(*parts), min_share=0.2).peaks.present.shape == (10, 6)


def test_a_peak_of_one_run_in_four_has_a_track():
    present = np.c_[np.ones(4, bool), np.arange(4) == 2, np.ones(4, bool)]
    assert_tracked(np.tile([150.0, 330, 600], (4, 1)), [40, 90, 60], present)
    position = np.array([[3, 5], [3, 5], [3, 5.4], [3, 5]])
    found = sj.maps.track(result_of(sj.Peaks(position, 10, 0.08, shape="gaussian")), tolerance=0.05).peaks
    assert_allclose(found.position[found.present], position.ravel(), rtol=1e-6)


def test_peaks_that_move_on_their_own_in_a_shuffled_series():
    step = np.random.default_rng(0).permutation(10)[:, None]
    assert_tracked(TIMES + step * FWHM * np.array([0, 0.7, 0, 0, -0.5, 0]), HEIGHTS)


def test_a_peak_that_gives_way_to_its_neighbour_is_another_peak():
    early = np.arange(10) < 5
    present = np.where(np.arange(6) == 2, early[:, None], np.where(np.arange(6) == 3, ~early[:, None], True))
    assert_tracked(np.outer(np.linspace(0.97, 1.03, 10), TIMES), 50, present)


def test_a_series_without_peaks_is_refused():
    with pytest.raises(ValueError, match="no spectrum has a detected peak"):
        sj.maps.track(listed(np.ones((10, 1)), 1, False))


def test_a_tracked_band_stays_whole_in_images_and_figures():
    stretch = np.linspace(0.95, 1.05, 10)
    result = listed(np.outer(stretch, TIMES), HEIGHTS)
    assert_allclose(sj.maps.image(sj.maps.track(result), 618, field="position"), 618 * stretch, rtol=1e-6)
    figure = sj.plot.tracks(result, -stretch, x_label=r"$\no$", y_label=r"$\no$", title=r"$\no$")
    figure.canvas.draw()
    assert_allclose([line.get_xdata() for line in figure.axes[0].lines], np.outer(TIMES, stretch[::-1]), rtol=1e-6)
    pyplot.close(figure)


def test_the_slots_of_a_list_of_peaks_are_not_taken_for_bands():
    present = np.ones((10, SLOTS), bool)
    present[4, 0] = False
    result = listed(np.tile(100.0 * np.arange(1, 9), (10, 1)), np.arange(1, 9), present)
    assert_array_equal(sj.maps.image(result, 100, field="height"), np.where(present[:, 0], 1, np.nan))


def test_images_are_blank_where_a_band_is_not_detected():
    height, flags = np.stack([np.arange(1.0, 13), np.full(12, 4)], -1).reshape(3, 4, 2), np.zeros((3, 4, 2), int)
    flags[0, 1, 0] = flags[2, 2, 1] = sj.PeakFlag.NOT_DETECTED | sj.PeakFlag.AT_BOUND
    result, seen = result_of(sj.Peaks([520, 523], height, 8), flags=flags), flags == 0
    wanted = np.where(seen.all(-1), height[..., 0] / 4, np.nan)
    assert_array_equal(np.isfinite(sj.maps.image(result, 520, field="fwhm")), seen[..., 0])
    assert_allclose(sj.maps.image(result, 520, over=523), wanted, rtol=1e-6)
    figure = sj.plot.bands(result, sj.Spectrum(np.arange(900.0), np.zeros((3, 4, 900))), over=523)
    assert_allclose(figure.axes[0].collections[0].get_array().filled(np.nan).T, wanted, rtol=1e-6)
    pyplot.close(figure)
    with pytest.raises(ValueError, match=r"over must be the position of a band \(520, 523\), not 700"):
        sj.maps.image(result, 520, over=700)
