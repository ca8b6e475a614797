import numpy as np
import pandas
import pytest

import spectrajax as sj
from spectrajax._core.replace import replacing


@pytest.mark.parametrize("suffix", ["csv", "json", "parquet"])
def test_tables_come_back_with_their_options(tmp_path, suffix):
    table = pandas.DataFrame({"file": ["=a", "b"], "area": [1e-30, float("nan")], "x_unit": "1/cm", "status": [0, 8]})
    sj.io.write_table(table, tmp_path / f"t.{suffix}", options={"shape": "emg"})
    back = sj.io.read_table(tmp_path / f"t.{suffix}")
    pandas.testing.assert_frame_equal(back, table, atol=0)
    assert back.attrs == {"options": {"shape": "emg"}, "spectrajax_version": sj.__version__, "format_version": 1}
    sj.io.write_table(table[:0], tmp_path / f"t.{suffix}")
    assert list(sj.io.read_table(tmp_path / f"t.{suffix}")) == list(table)


@pytest.mark.parametrize("name", ["r.nc", "r.zarr"])
def test_datasets_come_back(tmp_path, name):
    y = np.random.default_rng(0).random((2, 3, 20))
    coords = {"X": np.arange(6.0).reshape(2, 3), "name": np.array([list("abc"), list("def")])}
    spectrum = sj.Spectrum(np.arange(20.0), y, "nm", "counts", coords, {"X unit": "µm"})
    dataset = sj.io.to_dataset(sj.Baseline(y, y > 0.5, y[..., 0], np.ones((2, 3), int)), spectrum, options={"lam": 3})
    for _ in range(2):
        sj.io.write_dataset(dataset, tmp_path / name)
        dataset = sj.io.read_dataset(tmp_path / name).load()
    assert (dataset["baseline"].values == y.reshape(6, 20)).all()
    assert dataset["name"].values.tolist() == list("abcdef")
    assert [dataset[key].attrs["units"] for key in ("x", "baseline", "coord_X")] == ["nm", "counts", "µm"]
    assert (dataset.attrs["options"], dataset.attrs["format_version"]) == ({"lam": 3}, 1)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_folder_that_is_no_store_is_kept(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "thesis.txt").write_text("kept")
    with pytest.raises(FileExistsError, match="no Zarr store"):
        sj.batch.map(abs, np.ones((2, 5)), out=tmp_path / "a.zarr")
    assert (tmp_path / "a.zarr" / "thesis.txt").read_text() == "kept"


def test_text_stays_text_and_comes_back(tmp_path):
    names = ["=1+1", "-2", "@a", "'quoted", "007", "NA", "a,b\n"]
    table = pandas.DataFrame({"file": names, "height": [-0.1] * 7})
    sj.io.write_table(table, tmp_path / "peaks.csv")
    assert pandas.read_csv(tmp_path / "peaks.csv")["file"].tolist()[:3] == ["'=1+1", "'-2", "'@a"]
    pandas.testing.assert_frame_equal(sj.io.read_table(tmp_path / "peaks.csv"), table)


def test_format_version_1_opens_and_a_later_one_is_refused(tmp_path):
    (tmp_path / "peaks.csv").write_bytes(b"file,spectrum,position,format_version\r\n'=a,0,1.5,1\r\n")
    assert sj.io.read_table(tmp_path / "peaks.csv").to_dict("records") == [
        {"file": "=a", "spectrum": 0, "position": 1.5}
    ]
    (tmp_path / "peaks.csv").write_text("position,format_version\n1.5,2\n")
    with pytest.raises(ValueError, match="later release"):
        sj.io.read_table(tmp_path / "peaks.csv")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write_half():
        with replacing(tmp_path / "old") as stream:
            stream.write(b"half")
            raise OSError("disk full")

    (tmp_path / "old").write_text("kept")
    with pytest.raises(OSError, match="disk full"):
        write_half()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
