"""The files that commit 1f61798 wrote open whole, with the values that it read from them."""

import gzip
import json
import shutil
import tarfile
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx
from released.record import FWHM, HALFWAY, HEIGHT, POSITION, STEPS, X, guide_trained, spectra, trained

import spectrajax as sj

FILES = Path(__file__).parent / "files"
VALUES = json.loads((FILES / "values.json").read_text())
TRUTH = {"position": np.tile(POSITION, 2), "height": HEIGHT.ravel(), "fwhm": np.tile(FWHM, 2)}


def check_facts(attrs):
    assert (attrs["format_version"], attrs["spectrajax_version"]) == (1, "0.1.0")
    assert (attrs["options"]["max_peaks"], attrs["options"]["shape"]) == (4, "pseudo_voigt")


@pytest.mark.parametrize("suffix", ["csv", "json", "parquet"])
def test_a_table_opens(suffix):
    table = sj.io.read_table(FILES / f"peaks.{suffix}")
    check_facts(table.attrs)
    assert list(table) == list(VALUES["table"])
    for name, values in VALUES["table"].items():
        if isinstance(values[0], str):
            assert table[name].astype(object).fillna("").tolist() == values
        else:
            np.testing.assert_array_equal(table[name].to_numpy(np.float32), np.float32(values))
    for name, true in TRUTH.items():
        assert np.all(np.abs(table[name] - true) < 4 * table[f"{name}_stderr"])


@pytest.mark.parametrize("name", ["result.nc", "result.zarr"])
def test_a_dataset_opens(tmp_path, name):
    shutil.copy(FILES / "result.nc", tmp_path)
    with tarfile.open(FILES / "result.zarr.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    dataset = sj.io.read_dataset(tmp_path / name).load()
    check_facts(dataset.attrs)
    assert sorted(dataset.data_vars) == VALUES["variables"]
    assert dict(dataset.sizes) == {"spectrum": 2, "peak": 4, "x": len(X)}
    np.testing.assert_array_equal(dataset["x"], X)
    for column, values in VALUES["table"].items():
        if column in dataset and "peak" in dataset[column].dims:
            np.testing.assert_array_equal(dataset[column].values[dataset["present"].values], np.float32(values))
    assert np.std(dataset["fitted"].values - spectra()) == pytest.approx(0.05, rel=0.15)
    np.testing.assert_allclose(dataset["baseline"], 2, atol=0.1)


@pytest.mark.parametrize("name", ["paper", "softmax", "attention"])
def test_weights_load_with_the_same_answers(name):
    network = sj.localize.load(FILES / f"{name}.safetensors")
    assert network.recipe == {"note": name}
    for found, recorded in zip(network.locate(spectra()), VALUES[name], strict=True):
        np.testing.assert_allclose(found, recorded, rtol=1e-4)


def test_a_checkpoint_resumes(tmp_path):
    checkpoint = shutil.copy(FILES / "checkpoint.safetensors", tmp_path)
    assert trained(0, checkpoint).history.step[-1] == HALFWAY  # a fresh start would have no history
    resumed = trained(STEPS, checkpoint)
    np.testing.assert_allclose(resumed.history.loss, VALUES["loss"], rtol=1e-4)
    np.testing.assert_allclose(resumed.model(spectra()), VALUES["trained"], rtol=1e-6)


def test_a_guide_and_its_checkpoint_open(tmp_path):
    checkpoint = shutil.copy(FILES / "guide.checkpoint", tmp_path)
    resumed, saved = guide_trained(0, checkpoint), sj.amortized.Guide.load(FILES / "guide.safetensors")
    assert resumed.recipe["steps"] == saved.recipe["steps"] == HALFWAY
    jax.tree.map(np.testing.assert_array_equal, nnx.state(resumed), nnx.state(saved))


def test_a_checkpoint_from_a_guide_that_was_shipped_earlier_resumes(tmp_path):
    """f808119 wrote it in `guide_trained(1, path, shipped_guide())`. Its arrays were then zeroed, to keep it small."""
    path = tmp_path / "checkpoint"
    path.write_bytes(gzip.decompress((FILES.parent / "f808119/shipped.checkpoint.gz").read_bytes()))
    assert guide_trained(0, path, sj.amortized.shipped_guide()).recipe["steps"] == 1
    with pytest.raises(ValueError, match="another key, starting model"):
        guide_trained(0, path, sj.amortized.shipped_guide("emg"))
