"""No command loses a file that was there, or a result that it has worked out."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import spectrajax as sj
from spectrajax._cli import main
from spectrajax._cli.outputs import FIGURES, check_place
from spectrajax._core import replace

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's pipes, names and permissions")
QUICK = ("baseline", "--method", "opening")
PROGRAM = (sys.executable, "-m", "spectrajax")


@pytest.fixture(autouse=True)
def _spectra(command):
    for k in (1, 2):
        np.savetxt(f"s{k}.csv", np.c_[np.arange(50), np.random.default_rng(k).normal(size=50)], delimiter=",")


def run(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.mark.parametrize(
    "line", ["analyze -o", "analyze --save-model", "fit --model m.json -o", "baseline -o", "train -o"]
)
def test_a_forgotten_name_does_not_cost_the_first_spectrum(line):
    before = Path("s1.csv").read_bytes()
    done = run(*line.split(), "s1.csv", "s2.csv")
    assert (done.exit_code, Path("s1.csv").read_bytes()) == (2, before)
    assert "s1.csv exists" in done.stderr
    assert "--force" in done.stderr


@pytest.mark.parametrize("suffix", [".csv", ".json", ".parquet", ".nc", ".zarr", *FIGURES])
def test_only_our_own_outputs_are_replaced_without_force(suffix):
    from matplotlib.figure import Figure

    name, is_figure = f"out{suffix}", suffix in FIGURES
    line = (*QUICK, "s1.csv", "--plot" if is_figure else "-o", name)
    if is_figure:
        Figure((1, 1)).savefig(name)
    elif suffix == ".zarr":
        zarr.create_group(name).create_array("y", data=np.ones(3))
    else:
        shutil.copy("s2.csv", name)
    assert run(*line).exit_code == 2
    assert run(*line, "--force").stderr == ""
    check_place(Path(name), (), "figure" if is_figure else "table")


def test_saved_models_and_guides_are_ours_and_an_annotated_table_is_not():
    sj.Model(position=[3]).save("model.json")
    sj.amortized.shipped_guide("emg").save("guide")
    check_place(Path("model.json"), (), "model")
    check_place(Path("guide"), (), "guide")
    assert run(*QUICK, "s1.csv", "-o", "model.json").exit_code == 2
    run(*QUICK, "s1.csv", "-o", "out.csv")
    Path("out.csv").write_text(Path("out.csv").read_text().replace("\n", ",note\n"))
    assert run(*QUICK, "s1.csv", "-o", "out.csv").exit_code == 2


def test_a_second_writer_of_a_store_is_refused_and_the_first_is_whole():
    y, refusals = np.arange(40.0).reshape(8, 5), []

    def work(block):
        if block[0, 0] == 20:
            refusals.append(subprocess.run([*PROGRAM, *QUICK, "s1.csv", "-o", "both.zarr"], capture_output=True))
        return -block

    stored = sj.batch.map(work, y, chunk=2, jit=False, out="both.zarr", progress=False)
    assert [(one.returncode, one.stderr) for one in refusals] == [(1, b"both.zarr: another run is writing it\n")]
    np.testing.assert_array_equal(stored["value"], -y)
    assert sorted(os.listdir()) == ["both.zarr", "s1.csv", "s2.csv"]


def test_datasets_and_checkpoints_respect_the_lock():
    with replace.locked("a.zarr"), replace.locked("checkpoint"):
        with pytest.raises(BlockingIOError, match="another run.*a.zarr"):
            sj.io.write_dataset(sj.io.to_dataset({"y": np.ones(5)}, sj.Spectrum(np.arange(5.0), np.ones(5))), "a.zarr")
        with pytest.raises(BlockingIOError, match="another run.*checkpoint"):
            sj.training.train(jax.random.key(0), 4.0, lambda w, _: w**2, None, steps=1, checkpoint="checkpoint")


# Each child is killed at one more change of the disk than the last, and leaves its remains to the next.
KILLED = """
import itertools, os, signal, sys
import filelock, numpy as np, psutil, tqdm.auto, xarray, zarr
import spectrajax as sj
from spectrajax._core.replace import locked
from spectrajax.batch._store import Store

spectrum = sj.Spectrum(np.arange(5.0), np.ones((2, 5)))

def write(value, last=-1):
    changes = itertools.count()
    def watch(event, _):
        if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir") and next(changes) == last:
            os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(watch)
    with locked("out.zarr"):
        store = Store("out.zarr", spectrum, 2, {"value": value})
        store.begin(arrays := {"y": value * spectrum.y})
        store.save(0, b"sum", arrays)
        store.finish()

write(-1)
held, status, last = -1, 1, 0
while status:
    if not (child := os.fork()):
        write(last, last)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    stored = sj.io.read_dataset("out.zarr")
    assert stored.attrs["options"]["value"] in (held, last)
    held, last = stored.attrs["options"]["value"], last + 1
    assert (stored["y"] == held).all()
print(last, held)
"""


def test_a_run_killed_at_any_step_leaves_the_old_store_or_the_new_and_no_lock():
    done = subprocess.run([sys.executable, "-c", KILLED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    runs, held = map(int, done.stdout.split())
    assert held == runs - 1 > 10
    assert sorted(os.listdir()) == ["out.zarr", "s1.csv", "s2.csv"]


def test_a_store_is_replaced_where_folders_cannot_be_swapped(monkeypatch):
    monkeypatch.setattr(replace, "_exchange", lambda *_: False)
    for value in (1, 2):
        stored = sj.batch.map(abs, np.full((2, 5), value), jit=False, out="out.zarr", progress=False)
    assert (stored["value"] == 2).all()
    assert sorted(os.listdir()) == ["out.zarr", "s1.csv", "s2.csv"]


def test_every_file_is_in_the_table_whatever_its_name_and_with_nobody_reading():
    names = [os.fsdecode(name) for name in (b"caf\xe9.csv", b"caf\xe8.csv", "λ.csv".encode())]
    for name in names:
        shutil.copy("s1.csv", name)
    reader, writer = os.pipe()
    os.close(reader)
    line = [*PROGRAM, *QUICK, "s1.csv", "absent", *names, "-o", "all.csv", "--plot", "all.png"]
    done = subprocess.run(line, stdout=writer, stderr=writer, env=os.environ | {"PYTHONIOENCODING": "latin-1"})
    os.close(writer)
    assert done.returncode == 1
    assert list(sj.io.read_table("all.csv")["file"].unique()) == ["s1.csv", r"caf\xe9.csv", r"caf\xe8.csv", "λ.csv"]
    assert Path("all.png").stat().st_size


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "there is not enough memory for it"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory"), "there is not enough memory for it"),
        (KeyError("k"), "KeyError: 'k'"),
    ],
)
def test_whatever_one_file_meets_the_others_are_written(monkeypatch, error, cause):
    from spectrajax._cli import baseline

    def correct(method, y, calls=[], whole=baseline._correct):  # noqa: B006
        calls.append(y)
        if len(calls) > 1:
            raise error
        return whole(method, y)

    monkeypatch.setattr(baseline, "_correct", correct)
    done = run(*QUICK, "s1.csv", "s2.csv", "-o", "out.csv")
    assert (done.exit_code, done.stderr) == (1, f"s2.csv: {cause}\n")
    assert set(sj.io.read_table("out.csv")["file"]) == {"s1.csv"}


@pytest.mark.parametrize("name", ["ro/p.zarr", "ro/p.nc", "ro/p.csv"])
def test_a_read_only_folder_is_named_by_its_output(monkeypatch, name):
    os.mkdir("ro", 0o555)
    monkeypatch.setattr(os, "access", lambda path, _: bool(os.stat(path).st_mode & 0o200))  # root may write anywhere
    done = run("analyze", "s1.csv", "-o", name)
    assert done.exit_code == 2
    assert f"{name} cannot be written: its folder is read-only" in done.stderr


def test_a_signal_past_the_limit_costs_one_line_and_a_part_of_it_can_be_had():
    np.save("long.npy", np.random.default_rng(0).integers(0, 9, 2**20 + 1, np.int8))
    done = run(*QUICK, "s1.csv", "long.npy", "-o", "out.csv")
    assert (done.exit_code, len(done.stderr.splitlines())) == (1, 1)
    assert done.stderr.startswith("long.npy: a signal may have at most 1,048,576 samples, and this has 1,048,577")
    assert set(sj.io.read_table("out.csv")["file"]) == {"s1.csv"}
    run(*QUICK, "long.npy", "--range", "1000", "1049", "-o", "out.csv")
    np.testing.assert_allclose(sj.io.read_table("out.csv")["y"], np.load("long.npy")[1000:1050], atol=1e-5)
    for function in (sj.analyze, sj.baseline.arpls, sj.detect.matched_filter, sj.clean.despike):
        with pytest.raises(ValueError, match="at most 1,048,576 samples"):
            function(np.broadcast_to(np.int8(0), 2**40))
