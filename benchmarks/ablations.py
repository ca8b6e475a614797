"""What each rule of analyze is for: simulated signals that need it, with and without it."""

import contextlib
import importlib
from unittest import mock

import jax
import numpy as np
from report import table
from scipy.stats import exponnorm

import spectrajax as sj

X = np.arange(500.0)
LINE = 5 + 0.01 * X
DRAWS = 40


def bell(position, height, fwhm):
    return height * 0.5 ** (2 * (X - position) / fwhm) ** 2


def short_wings(position, height):
    """A Lorentzian, as a slit or a subtracted background leaves it."""
    return bell(position, height, 40) / (1 + ((X - position) / 4) ** 2)


SIGNALS = {  # each a baseline and its peaks
    "A splice": (LINE + (X >= 150) - 2 * (X >= 380), [bell(250, 10, 12)]),
    "An edge": (LINE + 10 / (1 + np.exp((X - 100) / 5)), [bell(250, 10, 12)]),
    "A tailing band": (LINE, [3000 * exponnorm.pdf(X, 1.5, 247, 4)]),
    "A steep front": (LINE, [600 * exponnorm.pdf(X, 8, 200, 2)]),
    "A band with a round top": (LINE, [30 * 0.5 ** np.abs((X - 250) / 6) ** 2.6]),
    "Twelve bands with short wings": (LINE, [short_wings(100 + 28 * k, 100 + 40 * (k % 4)) for k in range(12)]),
}
RULES = {  # the constants that switch each off
    "Nothing": {},
    "Steps": {"_engine.steps._SHARPER": np.inf},
    "Corners": {"_engine.scores._LOBE": 1e9, "_engine.scores._CORNER": np.inf},
    "Misfit in the weights": {"_engine.rounds.MISFIT": 0},
    "The margin for broad peaks": {"_engine.moves._PLAIN_BAND": 0},
    "A second look for feet": {"_engine.visible._LOOKS": 1},
    "The prior on shoulders": {"_engine.slots.RESOLVED": 0, "_engine.slots._ALIKE": np.inf},
    "The prior on valleys": {"_engine.priors._VALLEY": 0},
    "Deciding early": {
        "_engine.rounds._OPEN_IMPERFECT": 99,
        "_engine.moves._PROPOSAL": 1,
        "_engine.moves._ON_A_FLANK": 0,
    },
}


def cell(baseline, peaks):
    result = sj.analyze(baseline + sum(peaks) + np.random.default_rng(0).normal(0, 0.1, (DRAWS, len(X))), X)
    right = np.mean(result.peaks.present.sum(-1) == len(peaks))
    return f"{right:.0%}; {np.median(np.abs(result.baseline - baseline).max(-1)) / 0.1:.1f}"


def row(rule):
    jax.clear_caches()
    with contextlib.ExitStack() as patches:
        for path, value in RULES[rule].items():
            module, name = path.rsplit(".", 1)
            patches.enter_context(mock.patch.object(importlib.import_module(f"spectrajax.{module}"), name, value))
        return [rule, *(cell(*signal) for signal in SIGNALS.values())]


if __name__ == "__main__":
    table(["Without", *SIGNALS], [row(rule) for rule in RULES])
