"""Large maps through the command line, from disk to disk: python benchmarks/large_maps.py [read] [arpls] [analyze]

It needs 12 GB in the folder for temporary files.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from report import say, table


def write_spectra(path, count):
    """2,000 spectra of the standard task, again and again with fresh noise."""
    import jax

    import spectrajax as sj

    task, rng = sj.simulate.standard(jax.random.key(0), 2000), np.random.default_rng(0)
    clean = np.asarray(task.baseline + sj.evaluate(task.peaks, task.x).sum(-2))
    with open(path, "wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": (count, 1000)})
        for start in range(0, count, 2000):
            stream.write((clean + rng.standard_normal(clean.shape, np.float32))[: count - start].tobytes())


def through(command, counts):
    rows = []
    for count in (2000, *counts):  # the first run fills the cache of compiled programs
        with tempfile.TemporaryDirectory() as folder:
            writer = multiprocessing.get_context("spawn").Process(
                target=write_spectra, args=(Path(folder, "y.npy"), count)
            )
            writer.start()
            writer.join()
            start, line = time.perf_counter(), [sys.executable, "-m", "spectrajax", *command, "y.npy", "-o", "out.zarr"]
            _, status, usage = os.wait4(subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL).pid, 0)
            assert status == 0
            each = 1e3 * (time.perf_counter() - start) / count
        rows.append([f"`{' '.join(command)}`", f"{count:,}", f"{each:.2f}", f"{usage.ru_maxrss / 1e6:.2f}"])
    table(["Command", "Spectra", "ms a spectrum, start included", "Peak memory, GB"], rows[1:])


def read():
    import pandas
    from timing import in_turns

    import spectrajax as sj

    x, y = np.linspace(200, 1800, 1000), np.random.default_rng(0).normal(5000, 100, (11000, 1000))
    grid = np.indices((110, 100)).reshape(2, -1).T * 1.5
    wide = pandas.DataFrame(np.c_[grid, y], columns=["", "", *x.round(3)])
    long = pandas.DataFrame(
        np.c_[grid[:3000].repeat(1000, 0), np.tile(x, 3000), y[:3000].ravel()], columns=["X", "Y", "Wave", "Intensity"]
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, frame, count in (("a spectrum a row", wide, 11000), ("a sample a row", long, 3000)):
            path = Path(folder, "map.txt")
            np.savetxt(path, frame, "%.3f", "\t", header="\t".join(map(str, frame)), comments="")
            seconds, _, results = in_turns(
                ours=lambda p=path: sj.read(p), theirs=lambda p=path: pandas.read_csv(p, sep="\t")
            )
            np.testing.assert_allclose(results["ours"].y, y[:count], atol=1e-3)
            ratio = seconds["ours"] / seconds["theirs"]
            size = path.stat().st_size / 1e6
            say(f"A text map of {size:.0f} MB with {name} takes {ratio:.1f} times as long to read as with pandas.")


if __name__ == "__main__":
    parts = {
        "arpls": lambda: through(["baseline", "--lam", "1e6"], (100_000, 1_000_000)),
        "analyze": lambda: through(["analyze"], (10_000, 100_000)),
        "read": read,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
