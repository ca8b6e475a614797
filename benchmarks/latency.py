"""What a user waits for: each command's first and later runs, and the longest signal. It needs Linux."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from report import say, table
from scaling import chromatogram
from timing import in_turns

from spectrajax._core.signal import MOST_SAMPLES

EXAMPLE = Path(__file__).parents[1] / "examples" / "simulated_raman.csv"
CAP = 4e9  # bytes of resident memory
COMMANDS = {
    "`analyze`": ("analyze", EXAMPLE),
    "`fit`": ("fit", EXAMPLE, "--model", "model.json"),
    "`baseline`": ("baseline", EXAMPLE, "-o", "corrected.csv"),
}
# Prints how many programs were compiled. JAX times a load from its cache as a compilation too.
COUNTING = """
import collections, sys, jax
from spectrajax._cli import cache, main
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.update([name.split("/")[-1]]))
if sys.argv.pop(1) == "jax":
    cache.keeper = lambda home: None
try:
    main()
finally:
    print(events["backend_compile_duration"] - events["cache_hits"])
"""


def start(folder, *arguments):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
    line = [sys.executable, *map(str, arguments)]
    return psutil.Popen(line, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def python(folder, *arguments):
    def run():
        output, errors = (process := start(folder, *arguments)).communicate()
        assert process.returncode == 0, errors
        return output

    return run


def commands():
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as other:
        python(other, "-m", "spectrajax", "analyze", EXAMPLE, "--save-model", Path(folder, "model.json"))()
        lines = {name: python(folder, "-c", COUNTING, "ours", *line) for name, line in COMMANDS.items()}
        lines["`analyze`, with JAX's cache alone"] = python(other, "-c", COUNTING, "jax", *COMMANDS["`analyze`"])
        others = {
            "help": python(folder, "-m", "spectrajax", "--help"),
            "floor": python(folder, "-c", "import jax, pandas"),
        }
        later, first, _ = in_turns(**lines, **others)
        rows = [
            (name, f"{first[name]:.0f}", f"{later[name]:.1f}", f"{later[name] / later['floor']:.1f}", run().split()[-1])
            for name, run in lines.items()
        ]
    table(
        ["Command, on one file", "First run, s", "Later, s", "Over importing JAX and pandas", "Programs compiled"], rows
    )
    say(f"Importing JAX and pandas takes {later['floor']:.1f} s, and `--help` {later['help']:.1f} s.")


def capped(folder, samples):
    """The exit status, the seconds and the most memory of an analysis, which is killed beyond the cap."""
    y, x = chromatogram(samples)
    np.savez(Path(folder, "long.npz"), x=x, y=y)
    began, most, process = (
        time.perf_counter(),
        0,
        start(folder, "-m", "spectrajax", "analyze", "long.npz", "--shape", "emg"),
    )
    while process.poll() is None:
        if (most := max(most, process.memory_info().rss)) > CAP:
            process.kill()
        time.sleep(0.02)
    output, errors = process.communicate()
    outcome = "killed at the cap" if most > CAP else (errors or output).split(": ", 1)[1].split(";")[0]
    return (
        f"{samples:,}",
        "refused" if "at most" in outcome else outcome,
        f"{time.perf_counter() - began:.0f}",
        f"{most / 1e9:.1f}",
    )


def longest():
    with tempfile.TemporaryDirectory() as folder:
        rows = [capped(folder, samples) for samples in (MOST_SAMPLES, MOST_SAMPLES + 1)]
    table(
        ["Samples, with 11 peaks", f"Under a cap of {CAP / 1e9:.0f} GB", "Seconds, with compiling", "Memory, GB"], rows
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("commands", "longest"):
        {"commands": commands, "longest": longest}[part]()
