import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import spectrajax as sj
from spectrajax._cli import BASELINES, SHAPES, main
from spectrajax._results.printing import with_error
from spectrajax.baseline._methods import METHODS

EXAMPLE = Path(__file__).parents[2] / "examples" / "simulated_raman.csv"
TRUTH = np.array([line.split()[5::2] for line in EXAMPLE.read_text().splitlines() if "true peak" in line], float)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(cache), "JAX_LOG_COMPILES": "1", "PYTHONUTF8": "1"}

    def command(*arguments, cwd, name="analyze"):
        line = [sys.executable, "-m", "spectrajax", name, *map(str, arguments)]
        return subprocess.run(line, cwd=cwd, env=environment, capture_output=True, encoding="utf-8")

    return command


def compilations(done):
    """JAX logs a load from its own cache as a compilation too."""
    return done.stderr.count("Finished XLA compilation") - done.stderr.count("Persistent compilation cache hit")


def test_good_files_are_done_beside_bad_ones(run, tmp_path):
    shutil.copy(EXAMPLE, tmp_path / "=$x^$.csv")
    bad = {"empty.txt": b"", "binary.txt": bytes(range(256)), "words.txt": b"no numbers"}
    for name, content in bad.items():
        (tmp_path / name).write_bytes(content)
    done = run("missing.txt", *bad, "=$x^$.csv", "-o", "peaks.csv", "--plot", "fit.png", cwd=tmp_path)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert "jit(_piece)" in done.stderr  # the first run compiles
    assert [line.split(":")[0] for line in done.stderr.splitlines() if ".txt" in line] == ["missing.txt", *bad]
    table = sj.io.read_table(tmp_path / "peaks.csv")
    assert set(table["file"]) == {"=$x^$.csv"}
    fields = ["position", "height", "fwhm", "area"]
    assert np.all(
        np.abs(table[fields].to_numpy() - TRUTH) < 4 * table[[f"{name}_stderr" for name in fields]].to_numpy()
    )
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_second_run_compiles_nothing_and_options_apply(run, tmp_path):
    run(EXAMPLE, cwd=tmp_path)
    done = run(EXAMPLE, "--range", 1800, TRUTH[1:3, 0].mean(), "--min-height", 10, "--false-alarm", 1e-3, cwd=tmp_path)
    assert done.returncode == 0
    assert "jit(_piece)" not in done.stderr
    assert compilations(done) == 0
    assert f": {np.sum(TRUTH[2:, 1] > 10)} peak" in done.stdout


def test_statuses_are_explained(run, tmp_path):
    spectrum = sj.read(EXAMPLE)
    np.savetxt(tmp_path / "clipped.txt", np.c_[spectrum.x, np.minimum(spectrum.y, spectrum.y.max() - 20)])
    assert "SATURATED: the signal is clipped" in run("clipped.txt", cwd=tmp_path).stdout


def test_files_of_similar_lengths_share_a_program(run, tmp_path):
    spectrum = sj.read(EXAMPLE)
    for cut in (3, 40):
        np.savetxt(tmp_path / f"{cut}.txt", np.c_[spectrum.x, spectrum.y][:-cut])
    run(EXAMPLE, cwd=tmp_path)
    done = run(EXAMPLE, "3.txt", "40.txt", "-o", "peaks.json", cwd=tmp_path)
    assert "jit(_piece)" not in done.stderr
    table = sj.io.read_table(tmp_path / "peaks.json")
    assert np.abs(table["position"].to_numpy().reshape(3, -1) - TRUTH[:, 0]).max() < 1
    assert table.attrs["options"]["shape"] == "pseudo_voigt"


@pytest.mark.parametrize("output", ["map.parquet", "map.zarr", "map.nc"])
def test_a_map_goes_to_band_images(run, tmp_path, output):
    x, across = sj.read(EXAMPLE).x, np.tile(np.arange(5.0), 4)
    y = 20 * across[:, None] * np.exp(-(((x - 700) / 10) ** 2)) + np.random.default_rng(0).normal(50, 1, (20, len(x)))
    np.savez(tmp_path / "in.npz", x=x, y=y, across=across, up=np.arange(20) // 5)
    done = run("in.npz", "-o", output, "--plot", "map.png", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "20 spectra" in done.stdout
    assert "of 1 bands" in done.stdout
    assert (tmp_path / "map.png").stat().st_size > 5000
    if output == "map.parquet":
        found = sj.io.read_table(tmp_path / output)
        assert found["band"].dropna().unique() == pytest.approx([700], abs=0.5)
    else:
        found = sj.io.read_dataset(tmp_path / output)
        found = found.isel(peak=found["height"].argmax("peak"))
    on_band = np.asarray(abs(found["position"] - 700) < 1)
    assert on_band.sum() == 16
    assert np.abs(found["height"] - 20 * found["across"])[on_band].max() < 3


def test_baseline_with_conversions(run, tmp_path):
    nm = np.linspace(540, 600, 400)
    band = 0.5 * np.exp(-(((nm - 570) / 1) ** 2))
    np.savetxt(tmp_path / "t.txt", np.c_[nm, 100 * 10 ** -(0.1 + band)])
    options = [
        "--method",
        "snip",
        "--half-window",
        40,
        "--absorbance",
        "--laser",
        532,
        "-o",
        "c.csv",
        "--plot",
        "c.png",
    ]
    done = run("t.txt", *options, cwd=tmp_path, name="baseline")
    assert done.returncode == 0, done.stderr
    table = sj.io.read_table(tmp_path / "c.csv")
    assert table["x"].to_numpy() == pytest.approx(sj.convert.raman_shift(nm, 532))
    assert table["corrected"].to_numpy() == pytest.approx(band, abs=1e-3)
    assert (tmp_path / "c.png").stat().st_size > 5000
    again = run("t.txt", *options, cwd=tmp_path, name="baseline")
    assert compilations(done) > compilations(again) == 0
    assert "jit(_whole)" not in again.stderr  # it is not even traced


@pytest.mark.parametrize(
    ("option", "message"),
    [(["--method", "best"], "'best' is not one of 'arpls', 'asls'"), (["--lam", "0"], "lam must be auto, or positive")],
)
def test_wrong_baseline_options(tmp_path, option, message):
    done = CliRunner().invoke(main, ["baseline", str(EXAMPLE), "-o", str(tmp_path / "c.csv"), *option])
    assert done.exit_code == 2
    assert message in done.output


def test_a_range_beyond_the_axis(run, tmp_path):
    done = run(EXAMPLE, "--range", 5000, 6000, cwd=tmp_path)
    assert done.returncode == 1
    assert "x runs from 200 to 1800" in done.stderr


def test_an_input_is_never_overwritten(tmp_path):
    shutil.copy(EXAMPLE, tmp_path / "in.csv")
    os.link(tmp_path / "in.csv", tmp_path / "link.csv")
    for output in ("in.csv", "link.csv"):
        done = CliRunner().invoke(main, ["analyze", str(tmp_path / "in.csv"), "-o", str(tmp_path / output)])
        assert done.exit_code == 2
        assert "is an input" in done.output
    assert (tmp_path / "in.csv").read_bytes() == EXAMPLE.read_bytes()


def test_help_does_not_import_jax():
    line = [sys.executable, "-X", "importtime", "-m", "spectrajax", "analyze", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "--false-alarm" in done.stdout
    assert "jaxlib" not in done.stderr


def test_every_shape_and_baseline_is_offered():
    assert set(BASELINES) == set(METHODS)
    assert set(SHAPES) == set(sj.lineshapes.__all__) - {"area"}


@pytest.mark.parametrize(
    ("value", "error", "text"), [(1001.2153, 0.0376, ("1001.215", "0.038")), (3.21e-9, 4e-11, ("3.210e-09", "4.0e-11"))]
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text
