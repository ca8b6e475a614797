"""The main functions on the device that JAX finds, against the CPU's results: python benchmarks/accelerator.py [NAME…]

It needs spectrajax alone. What has not compiled after seven minutes is left out, so that it ends within eight.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait

import jax
import numpy as np
from report import each, say, table
from timing import in_turns, timed

import spectrajax as sj
from spectrajax._runtime.dispatch import cores

DEADLINE = time.monotonic() + 7 * 60
CPU, DEVICE = jax.devices("cpu")[0], jax.devices()[0]
SIZES = (32, 256) if DEVICE == CPU else (256, 2048, 16384)
AGREES = 0.1  # errors
POSITION = np.array([250.0, 500.0, 540.0])


def areas(result):
    return result.peaks.area, result.stderr.area


def standard(count):
    return sj.simulate.standard(jax.random.key(0), count).y


def three_peaks(count):
    x, rng = np.arange(1000.0), np.random.default_rng(0)
    peaks = sj.Peaks(POSITION + rng.normal(size=(count, 3)), rng.uniform(10, 100, (count, 3)), 20.0, eta=0.4)
    return 20 + 0.01 * x + sj.evaluate(peaks, x).sum(-2) + rng.normal(size=(count, 1000))


# Each gives values and their errors. A baseline's is the noise, and a detected position's one sample.
CASES = {
    "analyze": (standard, lambda y: areas(sj.analyze(y))),
    "fit": (three_peaks, lambda y: areas(sj.fit(y, position=POSITION))),
    "arpls": (standard, lambda y: (sj.baseline.arpls(y, lam=1e6).baseline, 1.0)),
    "infer": (standard, lambda y: areas(sj.amortized.infer(y, refine=0))),
    "cwt_lsnr": (standard, lambda y: (sj.detect.cwt_lsnr(y).position, 1.0)),
    "resunet": (standard, lambda y: (sj.baseline.resunet(y).baseline, 1.0)),
    "laplace": (three_peaks, lambda y: areas(sj.bayes.laplace(jax.random.key(0), y, position=POSITION, draws=200))),
}


def measure(y, programs, wanted):
    """Cells for the agreement, the speed, the memory and the compilation."""
    seconds, ready = zip(*programs, strict=True)
    rows = [jax.device_put(y[:size]) for size in SIZES[: len(ready)]]
    runs = [in_turns(one=lambda p=program, r=part: p(r)) for program, part in zip(ready, rows, strict=True)]
    found, (value, error) = np.asarray(runs[0][2]["one"][0]), jax.device_get(wanted)
    agree = np.all(np.abs(found - value) <= AGREES * error, -1)
    return (
        f"{agree.sum()} of {len(agree)}",
        each(",.0f", [len(part) / run[0]["one"] for part, run in zip(rows, runs, strict=True)]),
        each(",.0f", [program.memory_analysis().temp_size_in_bytes / 1e6 for program in ready]),
        f"{max(seconds):.0f}",
    )


def main(names):
    pool, pending, rows = ThreadPoolExecutor(max(cores() // 2, 1)), {}, []
    for name in names:  # each compiles while the next is traced
        simulate, function = CASES[name]
        with jax.default_device(CPU):
            y = np.asarray(simulate(SIZES[-1]))
            wanted = function(y[: SIZES[0]])
        lowered = [jax.jit(function).lower(y[:size]) for size in SIZES]
        pending[name] = y, [pool.submit(timed, program.compile) for program in lowered], wanted
    wait([job for _, jobs, _ in pending.values() for job in jobs], max(DEADLINE - time.monotonic(), 0))
    pool.shutdown(wait=False, cancel_futures=True)
    for name, (y, jobs, wanted) in pending.items():
        done = next((k for k, job in enumerate(jobs) if job.cancelled() or not job.done()), len(jobs))
        cells = measure(y, [job.result() for job in jobs[:done]], wanted) if done else ("Not compiled", "", "", "")
        rows.append((f"`{name}`", *cells))
    sizes = each(",", SIZES)
    header = [f"Within {AGREES} errors of the CPU's", f"Spectra a second, of {sizes}", "Working memory, MB"]
    table(["Inside `jit`", *header, "Compilation, s"], rows)
    say(f"On {DEVICE.device_kind}, in {(time.monotonic() - DEADLINE) / 60 + 7:.1f} minutes in all.")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"{', '.join(sorted(unknown))}: choose from {', '.join(CASES)}")
    main(sys.argv[1:] or CASES)
    os._exit(0)  # a compilation that is late cannot be stopped
