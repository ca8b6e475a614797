"""The cache's folder, the command's notes, full disks and what a killed command leaves."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import writers

from spectrajax._cli import cache, inputs
from spectrajax._core.replace import drafting, write_whole

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's permissions, limits and folders")


def test_a_bucket_is_not_taken_for_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/programs")
    assert cache.folder() == tmp_path / "home" / "spectrajax"
    assert os.listdir() == ["home"]


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_may_write_is_not_used(tmp_path, monkeypatch, capsys, mode):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    cache.folder().chmod(mode)
    assert cache.folder() is None
    assert "others may write there" in capsys.readouterr().err


def test_a_program_that_others_may_write_is_built_again(tmp_path):
    built = []

    def run():
        cache.keeper(tmp_path)("arguments", lambda: built.append(1) or [])
        return len(built)

    assert (run(), run()) == (1, 1)
    next(tmp_path.iterdir()).chmod(0o666)
    assert (run(), run()) == (2, 2)


# A limit on the size of files fails a write as a full disk does. One process tries every kind of output.
WITHOUT_ROOM = """
import resource, sys
from spectrajax._cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for name in sys.argv[1:]:
    try:
        main(["baseline", "in.txt", "--method", "opening", "--plot" if name.endswith("png") else "-o", name, "--force"])
    except SystemExit as end:
        assert end.code == 1
"""


def test_a_full_disk_gets_one_line_and_spares_the_old_file(tmp_path):
    np.savetxt(tmp_path / "in.txt", np.c_[np.arange(2000), np.random.default_rng(0).normal(size=2000)])
    outputs = {name: tmp_path / name for name in ("out.csv", "out.parquet", "out.nc", "out.png")}
    outputs["out.zarr"] = tmp_path / "out.zarr" / "zarr.json"
    for path in outputs.values():
        path.parent.mkdir(exist_ok=True)
        path.write_text("old")
    line = [sys.executable, "-B", "-c", WITHOUT_ROOM, *outputs]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr.splitlines() == [f"{name}: File too large" for name in outputs]
    assert {path.read_text() for path in outputs.values()} == {"old"}
    assert not list(tmp_path.glob("*.part"))


KILLED = """
import os, runpy, signal, sys
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
runpy.run_path(sys.argv[1])["write_whole"]("out.csv", b"new")
"""


def test_the_drafts_of_killed_processes_are_cleared(tmp_path):
    for _ in range(3):
        done = subprocess.run([sys.executable, "-c", KILLED, write_whole.__code__.co_filename], cwd=tmp_path)
        assert (done.returncode, len(os.listdir(tmp_path))) == (-signal.SIGKILL, 1)
    old, recent = (tmp_path / f".{digit * 16}.part" for digit in "01")  # of processes unknown
    recent.touch()
    old.touch()
    os.utime(old, (0, 0))
    with drafting(tmp_path / "other.csv") as living:
        living.touch()
        write_whole(tmp_path / "out.csv", b"new")
        assert set(tmp_path.iterdir()) == {living, recent, tmp_path / "out.csv"}


@pytest.mark.parametrize(("write", "is_list"), [(writers.jcamp_peaks, True), (writers.jcamp, False)])
def test_a_list_of_peaks_is_said_to_be_one(tmp_path, write, is_list):
    (tmp_path / "one.jdx").write_bytes(write(np.arange(20.0), np.arange(20) % 7))
    assert ("it lists peaks" in str(inputs.load(str(tmp_path / "one.jdx")).notes)) == is_list
