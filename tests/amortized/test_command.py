import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from click.testing import CliRunner

import spectrajax as sj
from spectrajax._cli import main

X = np.arange(64.0)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.setattr("spectrajax._cli.cache.folder", lambda: None)
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    y = sj.lineshapes.gaussian(X, rng.uniform(20, 40, (40, 1)), 30, 6) + rng.normal(size=(40, 64))
    np.savez("long.npz", x=X, y=y[:20])
    np.savez("short.npz", x=X[:55][::-1], y=y[20:, :55])
    np.savez("empty.npz", x=X, y=np.where(np.arange(40)[:, None] < 9, np.nan, y))
    sj.amortized.shipped_guide("emg").save("emg.safetensors")
    sj.baseline.shipped_resunet().save("resunet.safetensors")


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("analyze long.npz --method amortized --guide long.npz", 1, "long.npz: is truncated, or is not a safetensors"),
        ("analyze long.npz --method amortized --guide absent", 1, "absent: No such file"),
        ("analyze long.npz --method amortized --guide resunet.safetensors", 1, "holds a network of kind 'resunet'"),
        ("analyze long.npz --method amortized --guide emg.safetensors", 1, "for the shape emg, not pseudo_voigt"),
        ("analyze long.npz --guide emg.safetensors", 2, "--guide is for --method amortized"),
        ("train long.npz -o guide", 1, "too few spectra to train on: 20 with data, where 32 are needed"),
        ("train empty.npz -o guide", 1, "31 with data"),
        ("train long.npz short.npz absent -o guide", 1, "absent: No such file"),
        ("train long.npz short.npz -o guide --guide long.npz", 1, "is not a safetensors"),
        ("train long.npz short.npz -o guide --loss poisson", 1, "counts"),
        ("train long.npz short.npz -o long.npz", 2, "is an input"),
        ("train long.npz short.npz -o guide --baseline shirley", 2, "--baseline shirley"),
    ],
)
def test_mistakes_are_named(tmp_path, line, status, message):
    done = CliRunner().invoke(main, line, catch_exceptions=False)
    assert (done.exit_code, message in done.output) == (status, True), done.output
    assert not list(tmp_path.glob("guide*"))


@pytest.mark.slow
def test_a_killed_training_resumes(tmp_path):
    line = "train long.npz short.npz -o guide --shape gaussian --max-peaks 2 --steps 600"
    with subprocess.Popen([sys.executable, "-m", "spectrajax", *line.split()]) as process:
        while not (tmp_path / "guide.checkpoint").exists():
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
    assert not (tmp_path / "guide").exists()
    assert "other files or options" in CliRunner().invoke(main, line + " --polarity both").output

    done = CliRunner().invoke(main, line, catch_exceptions=False)
    assert "Resuming on 40 spectra" in done.output
    assert sj.amortized.Guide.load("guide").recipe["steps"] == 600
    assert not (tmp_path / "guide.checkpoint").exists()
    CliRunner().invoke(main, "analyze long.npz --method amortized --shape gaussian --guide guide -o peaks.csv")
    assert sj.io.read_table("peaks.csv").query("trusted")["spectrum"].nunique() >= 18
