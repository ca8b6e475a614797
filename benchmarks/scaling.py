"""Time and memory of analyze on one chromatogram, at ten times the samples and the peaks. Each length has a process."""

import multiprocessing
import resource
import time

import numpy as np
from report import table

PEAKS = 11


def chromatogram(n, count=PEAKS):
    """More peaks are narrower, so that they overlap alike."""
    from scipy.stats import exponnorm

    x, unit, sizes = np.linspace(0, 44, n), PEAKS / count, 1 + np.arange(count) % PEAKS
    peaks = sum(
        size * exponnorm.pdf(x / unit - 3.5 * k, 1.2, scale=0.05 + 0.01 * size) for k, size in enumerate(sizes, 1)
    )
    return 1 + 0.05 * x + np.sin(x / 10) + peaks + np.random.default_rng(0).normal(0, 0.02, n), x


def measure(n, counts):
    import jax

    import spectrajax as sj

    def seconds(y, x):
        start = time.perf_counter()
        found = int(sj.analyze(y, x, shape="emg").peaks.present.sum())
        return time.perf_counter() - start, found

    y, x = chromatogram(n)
    first = seconds(y, x)[0]
    runs = [np.median([seconds(*chromatogram(n, count)) for _ in range(3)], 0) for count in counts]
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    program = jax.jit(lambda y: sj.analyze(y, x, shape="emg")).lower(y).compile()
    common = f"{first - runs[0][0]:.0f}", f"{program.memory_analysis().temp_size_in_bytes / 1e6:.0f}", f"{process:.2f}"
    return [
        (f"{n:,}", f"{found:.0f} of {count}", f"{run:.2f}", *common)
        for count, (run, found) in zip(counts, runs, strict=True)
    ]


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        parts = pool.starmap(measure, [(2600, [PEAKS]), (26000, [PEAKS, 10 * PEAKS])], 1)
    header = ["Samples", "Peaks found", "Seconds", "Compilation, s", "Working memory, MB", "The process, GB"]
    table(header, [row for part in parts for row in part])
