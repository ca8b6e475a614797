"""Topological mapping on simulated chromatograms: against other methods, and the paper's own comparisons."""

import sys

import jax
import numpy as np
from baselines import rmse
from report import table

import spectrajax as sj
from spectrajax.baseline._significance import FUSIONS


def on_baseline(task):
    """Where the peaks add less than twice the noise."""
    return np.abs(sj.evaluate(task.peaks, task.x)).sum(-2) < 2


def robust_smoother(y, lam):
    """A running median to start from, and then Tukey's biweight at the known noise."""
    weights = np.ones_like(y)
    for step in range(30):
        curve = sj.baseline.whittaker(y, lam=lam, weights=weights)
        size = np.abs(y - curve)
        weights = 1 / np.maximum(size, 1) if step < 20 else np.maximum(1 - (size / 4.685) ** 2, 0) ** 2
    return sj.Baseline(curve, weights, 30, 0)


def areas(task, baseline):
    """Of the signal within 1.5 FWHM of each peak."""
    near = np.abs(task.x - task.peaks.position[..., None]) < 1.5 * task.peaks.fwhm[..., None]
    return np.sum(near * (task.y - baseline)[:, None], -1)[np.asarray(task.peaks.present)] * np.diff(task.x).mean()


def main():
    training, task = (sj.simulate.chromatogram(jax.random.key(seed), size) for seed, size in ((0, 200), (2, 64)))
    print("fitted:", sj.baseline.fit_memberships(training.y, on_baseline(training)), file=sys.stderr)
    lams = 10.0 ** np.arange(3, 11, 0.5)
    others = {
        "arPLS": (sj.baseline.arpls(task.y, lam=lam) for lam in lams),
        "A symmetric robust smoother": (robust_smoother(task.y, lam) for lam in lams[:10]),
    }
    rows = [
        [f"{name}, at its best λ", f"{min(rmse(r, task) for r in tried):.2f}", ""] for name, tried in others.items()
    ]
    for fusion in FUSIONS:
        result = sj.baseline.ctm(task.y, fusion=fusion)
        cost = np.mean((result.weights - on_baseline(task)) ** 2) / 2
        rows.append([f'`ctm`, `fusion="{fusion}"`', f"{rmse(result, task):.2f}", f"{cost:.3f}"])
    table(["Method", "RMSE", "The paper's cost"], rows)
    robustness(task)


def robustness(task):
    """How far the area that moves most does so, in the median run, if one significance is inverted."""
    rows = []
    right = np.asarray(sj.baseline.ctm(task.y).weights)
    flipped = np.arange(2000) == np.random.default_rng(0).integers(2000, size=(64, 1))
    tip = np.abs(task.y - task.baseline).argmax(-1)[:, None] == np.arange(2000)
    for curve in ("map", "spline"):
        results = [
            sj.baseline.ctm(task.y, curve=curve, significance=np.where(wrong, 1 - right, right))
            for wrong in (False, flipped, tip)
        ]
        rows.append([f'`"{curve}"`', f"{rmse(results[0], task):.2f}"])
        for result in results[1:]:
            moved = np.zeros(task.peaks.present.shape)
            change = areas(task, result.baseline) - areas(task, results[0].baseline)
            moved[np.asarray(task.peaks.present)] = np.abs(change / task.peaks.area[task.peaks.present])
            rows[-1].append(f"{np.median(moved.max(-1)):.2%}")
    moves = "The largest change of an area, in the median run, if a random significance is inverted"
    table(["`curve`", "RMSE", moves, "If that of the tallest tip is"], rows)


if __name__ == "__main__":
    main()
