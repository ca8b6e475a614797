"""NUTS on two peaks half a FWHM apart, and on polystyrene: python benchmarks/posterior_doublets.py [FOLDER]

FOLDER holds raman_polystyrene_*.npz files, each with the arrays x and y.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import report

import spectrajax as sj

HEADER = ("Signal", "Largest R-hat", "Fewest effective draws", "Divergences", "Draws out of order", "Flagged")
KEY, SAMPLES = jax.random.key(0), 128


def describe(name, result):
    table = result.table()
    r_hat, ess = (table.filter(like=suffix).to_numpy() for suffix in ("_r_hat", "_ess"))
    swapped, flagged = np.sum(np.diff(result.samples.position) < 0), np.sum(result.status & sj.Status.NOT_CONVERGED > 0)
    return name, f"{np.nanmax(r_hat):.3f}", f"{np.nanmin(ess):.0f}", result.divergences.sum(), swapped, flagged


def rows():
    x = np.arange(float(SAMPLES))
    for height in (300, 100, 30):
        peaks = sj.Peaks([61, 67], [height, 0.7 * height], 12, eta=0.3)
        y = 50 + 0.1 * x + sj.evaluate(peaks, x).sum(0) + np.random.default_rng(0).normal(size=(2, SAMPLES))
        yield describe(f"{height} times the noise", sj.bayes.nuts(KEY, y, x, position=[60, 68]))
    for path in sorted(Path(sys.argv[1]).glob("raman_polystyrene_*.npz")) if sys.argv[1:] else []:
        x, y = (np.load(path)[name] for name in "xy")
        near = np.sort(np.argsort(np.abs(x - 1595))[:SAMPLES])
        if y.ndim == 1 and x.min() < 1550 and x.max() > 1640:
            result = sj.bayes.nuts(KEY, y[near], x[near], position=[1583, 1602])
            yield describe(f"`{path.stem}`", result)


if __name__ == "__main__":
    report.table(HEADER, rows())
