"""NUTS on two peaks half a FWHM apart, and on polystyrene: python benchmarks/posterior_doublets.py [FOLDER]

FOLDER holds raman_polystyrene_*.npz files, each with the arrays x and y.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import spectrajax as sj

KEY, SAMPLES = jax.random.key(0), 128


def describe(name, result):
    table = result.table()
    r_hat, ess = (table.filter(like=suffix).groupby(table.spectrum) for suffix in ("_r_hat", "_ess"))
    worst, fewest = r_hat.max().max(axis=1), ess.min().min(axis=1)
    print(
        f"{name}: largest R-hat {worst.max():.3f} (median {worst.median():.3f}), fewest effective draws "
        f"{fewest.min():.0f} (median {fewest.median():.0f}), {result.divergences.sum()} divergences, "
        f"{np.sum(np.diff(result.samples.position) < 0)} draws out of order, status {result.status}",
        flush=True,
    )


def main():
    x = np.arange(float(SAMPLES))
    for height in (300, 100, 30):
        peaks = sj.Peaks([61, 67], [height, 0.7 * height], 12, eta=0.3)
        y = 50 + 0.1 * x + sj.evaluate(peaks, x).sum(0) + np.random.default_rng(0).normal(size=(2, SAMPLES))
        describe(f"height {height}", sj.bayes.nuts(KEY, y, x, position=[60, 68]))
    for path in sorted(Path(sys.argv[1]).glob("raman_polystyrene_*.npz")) if sys.argv[1:] else []:
        x, y = (np.load(path)[name] for name in "xy")
        near = np.sort(np.argsort(np.abs(x - 1595))[:SAMPLES])
        if y.ndim == 1 and x.min() < 1550 and x.max() > 1640:
            result = sj.bayes.nuts(KEY, y[near], x[near], position=[1583, 1602])
            describe(f"{path.stem} {np.round(result.peaks.position, 2)}", result)


if __name__ == "__main__":
    main()
