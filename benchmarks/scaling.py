"""Time and memory of analyze on one chromatogram, at ten times the samples. Each size runs in a process of its own."""

import multiprocessing
import resource
import sys
import time

import numpy as np
from report import table


def chromatogram(n):
    from scipy.stats import exponnorm

    x = np.linspace(0, 44, n)
    peaks = sum(k * exponnorm.pdf(x - 3.5 * k, 1.2, scale=0.05 + 0.01 * k) for k in range(1, 12))
    return 1 + 0.05 * x + np.sin(x / 10) + peaks + np.random.default_rng(0).normal(0, 0.02, n), x


def measure(source):
    import jax

    import spectrajax as sj

    y, x = chromatogram(source) if isinstance(source, int) else (np.load(source)[name] for name in "yx")
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(sj.analyze(y, x, shape="emg"))
        seconds.append(time.perf_counter() - start)
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    run = np.median(seconds[1:])
    program = jax.jit(lambda y: sj.analyze(y, x, shape="emg")).lower(y).compile()
    working = program.memory_analysis().temp_size_in_bytes / 1e6
    return f"{len(y):,}", f"{run:.2f}", f"{seconds[0] - run:.0f}", f"{working:.0f}", f"{process:.2f}"


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(measure, [2600, 26000, *sys.argv[1:]], 1)  # and any .npz files with x and y
    table(["Samples of one chromatogram", "Seconds", "Compilation, s", "Working memory, MB", "The process, GB"], rows)
