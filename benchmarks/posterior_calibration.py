"""Simulation-based calibration of the samplers, and every method's coverage on the standard task."""

import sys

import jax
import numpy as np
import numpyro.distributions as dist
import scipy.stats
from report import each, say, table
from scoring import FIELDS

import spectrajax as sj

KEY = jax.random.key(0)
RUNS, DRAWS, BINS = 300, 39, 10  # 40 possible ranks
PRIORS = {
    "position": dist.Normal(np.array([40.0, 60.0]), 2.0),
    "height": dist.LogNormal(np.log(15.0), 0.4),
    "fwhm": dist.LogNormal(np.log(10.0), 0.2),
    "eta": dist.Beta(1.0, 1.0),
    "noise": dist.LogNormal(0.0, 0.3),
}


def ranks():
    """Everything is drawn from the prior, the baseline too. The truth's rank among the draws is then uniform."""
    keys, random, x, lam = jax.random.split(KEY, len(PRIORS)), np.random.default_rng(0), np.arange(100.0), 1e5
    truth = {
        name: np.asarray(prior.expand((RUNS, 1 if name == "noise" else 2)).sample(key))
        for key, (name, prior) in zip(keys, PRIORS.items(), strict=True)
    }
    noise = truth.pop("noise")
    peaks = sj.Peaks(**truth)
    baseline = (random.normal(size=(RUNS, len(x))) / np.sqrt(lam)).cumsum(-1).cumsum(-1)
    y = sj.evaluate(peaks, x).sum(-2) + noise * (baseline + random.normal(size=baseline.shape))
    common = {"start": sj.Peaks([40, 60], 15, 10), "priors": PRIORS, "lam": lam, "draws": DRAWS, "chains": 1}
    for name, thin in (("nuts", 4), ("gibbs", 30)):
        result = getattr(sj.bayes, name)(jax.random.key(1), y, x, thin=thin, **common)
        below = {f: getattr(result.samples, f) < getattr(peaks, f)[:, None] for f in (*FIELDS, "eta")}
        below["noise"] = (result.noise_samples < noise)[..., None]
        chances = {}
        for field, lower in below.items():
            for k, rank in enumerate(np.sum(lower, 1).T):
                counts = np.bincount(rank * BINS // (DRAWS + 1), minlength=BINS)
                chances[f"{field}[{k}]"] = scipy.stats.chisquare(counts).pvalue
        verdict = "passes" if min(chances.values()) > 0.05 / len(chances) else "FAILS"
        say(f"`{name}` {verdict} on {RUNS} runs: the least p of uniform ranks is {min(chances.values()):.3f}.")


def coverage():
    task = sj.simulate.standard(KEY, 160)
    start = sj.analyze(task.y, task.x, max_peaks=6)
    short = {"nuts": {"chains": 2, "thin": 1, "warmup": 60}, "gibbs": {"chains": 2, "thin": 4, "warmup": 60}}
    rows = []
    for name in ("laplace", "svi", "nuts", "gibbs"):
        result = getattr(sj.bayes, name)(KEY, task.y, task.x, start=start, draws=400, **short.get(name, {}))
        distance = np.abs(task.peaks.position[..., None] - result.peaks.position[:, None])
        distance = np.where(result.peaks.present[:, None], distance, np.inf)
        slot, matched = distance.argmin(-1), task.peaks.present & (distance.min(-1) < task.peaks.fwhm / 2)
        held = []
        for field in FIELDS:
            low, high = (np.take_along_axis(getattr(end, field), slot, -1) for end in (result.lower, result.upper))
            true = getattr(task.peaks, field)
            held.append(100 * np.mean(((low < true) & (true < high))[matched]))
        flagged = np.mean(result.status & sj.Status.NOT_CONVERGED > 0)
        rows.append([f"`{name}`", 4 * matched.sum(), each(".1f", held), f"{np.mean(held):.1f}", f"{flagged:.0%}"])
    table(["Method, with 400 draws", "Intervals", "Coverage, %", "Of all", "Flagged as not converged"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("ranks", "coverage"):
        {"ranks": ranks, "coverage": coverage}[part]()
