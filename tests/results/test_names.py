"""The names of a model's peaks, in all that is made from its result."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from signals import LINE, X, gaussian, noise, result_of

import spectrajax as sj

NAMES = ("<b>A</b>", "", "=1+1")
POSITION = np.tile([100.0, 200, 300], (4, 1))
SERIES = sj.Spectrum(X, np.zeros((4, len(X))), coords={"name": np.array(list("abcd"))})


def named(position=POSITION):
    peaks = sj.Peaks(position, np.array([2.0, 4, 6]), 10, shape="gaussian")
    return dataclasses.replace(result_of(peaks, np.zeros((*position.shape[:-1], len(X)))), names=NAMES)


def test_a_fit_has_the_names_and_the_links_of_its_model():
    model = sj.Model([150, 300], name=["G", "2D"], shape="gaussian", baseline=1).link("2D", to="G", fwhm_ratio=1.5)
    y = LINE + gaussian(150) + gaussian(300, fwhm=17.5) + noise()
    result = jax.jit(functools.partial(sj.fit, x=X, model=model))(y)
    assert result.table()["name"].tolist() == ["G", "2D"]
    assert_allclose(result.peaks.fwhm[1] / result.peaks.fwhm[0], 1.5, rtol=1e-5)
    assert "fwhm_ratio 1.5 to G" in str(result.model())


def test_a_table_has_names_only_if_the_peaks_do(tmp_path):
    table = named().table()
    assert list(table)[:3] == ["spectrum", "name", "position"]
    assert table["name"].tolist() == list(NAMES) * 4
    assert "name" not in dataclasses.replace(named(), names=None).table()
    sj.io.write_table(table, tmp_path / "peaks.csv")
    assert ",'=1+1," in (tmp_path / "peaks.csv").read_text()
    assert sj.io.read_table(tmp_path / "peaks.csv")["name"].fillna("").tolist() == list(NAMES) * 4


def test_names_follow_their_peaks():
    matched = named().match([301, 450, 99], 5)
    assert matched.names == ("=1+1", "", "<b>A</b>")
    assert matched.model(2).names == ("=1+1", "<b>A</b>")
    assert sj.maps.bands(named()).names == sj.maps.track(named()).names == NAMES


def test_a_slot_that_takes_different_peaks_has_no_name():
    crossing = named(np.array([[100.0, 200, 300], [200, 100, 300]]))
    assert crossing.match([100, 300], 5).names == ("", "=1+1")


@pytest.mark.parametrize("name", ["result.nc", "result.zarr"])
def test_a_dataset_has_the_names_as_a_coordinate(name, tmp_path):
    sj.io.write_dataset(sj.io.to_dataset(named(), SERIES), tmp_path / name)
    dataset = sj.io.read_dataset(tmp_path / name)
    assert dataset.swap_dims(peak="name")["height"].sel(name="=1+1").values.tolist() == [6] * 4
    assert dataset["coord_name"].values.tolist() == list("abcd")


def test_a_store_that_is_filled_in_chunks_has_the_names(tmp_path):
    options = {"progress": False, "chunk": 2, "jit": False}
    dataset = sj.batch.map(lambda y: named(POSITION[:2]), SERIES, out=tmp_path / "result.zarr", **options)
    assert dataset["area"].coords["name"].values.tolist() == list(NAMES)
    assert sj.batch.map(lambda y: named(POSITION[:2]), SERIES, **options).names == NAMES
