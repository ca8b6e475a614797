import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import spectrajax as sj
from spectrajax._cli import SHAPES, main
from spectrajax._cli.printing import with_error

EXAMPLE = Path(__file__).parents[2] / "examples" / "simulated_raman.csv"
TRUTH = np.array([line.split()[5::2] for line in EXAMPLE.read_text().splitlines() if "true peak" in line], float)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(cache), "JAX_LOG_COMPILES": "1", "PYTHONUTF8": "1"}

    def command(*arguments, cwd):
        line = [sys.executable, "-m", "spectrajax", "analyze", *map(str, arguments)]
        return subprocess.run(line, cwd=cwd, env=environment, capture_output=True, encoding="utf-8")

    return command


def test_good_files_are_done_beside_bad_ones(run, tmp_path):
    shutil.copy(EXAMPLE, tmp_path / "=$x^$.csv")
    bad = {"empty.txt": b"", "binary.txt": bytes(range(256)), "words.txt": b"no numbers"}
    for name, content in bad.items():
        (tmp_path / name).write_bytes(content)
    done = run("missing.txt", *bad, "=$x^$.csv", "-o", "peaks.csv", "--plot", "fit.png", cwd=tmp_path)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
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
    assert "_analyze" not in done.stderr
    assert f": {np.sum(TRUTH[2:, 1] > 10)} peak" in done.stdout


def test_statuses_are_explained(run, tmp_path):
    spectrum = sj.read(EXAMPLE)
    np.savetxt(tmp_path / "clipped.txt", np.c_[spectrum.x, np.minimum(spectrum.y, spectrum.y.max() - 20)])
    assert "SATURATED: the signal is clipped" in run("clipped.txt", cwd=tmp_path).stdout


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


def test_every_shape_is_offered():
    assert set(SHAPES) == set(sj.lineshapes.__all__) - {"area"}


@pytest.mark.parametrize(
    ("value", "error", "text"), [(1001.2153, 0.0376, ("1001.215", "0.038")), (3.21e-9, 4e-11, ("3.210e-09", "4.0e-11"))]
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text
