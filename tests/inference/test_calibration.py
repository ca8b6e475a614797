"""Counts, false alarms and intervals, over a thousand spectra each."""

import jax
import numpy as np
import pytest
from signals import AREA, FIELDS, LINE, X, coverage, gaussian, noise

import spectrajax as sj

pytestmark = pytest.mark.optimised

MANY = (1000, 500)
MIXED_AREA = 0.6 * AREA + 24 * np.pi


def within(shares, low, high):
    return np.all((np.asarray(shares) >= low) & (np.asarray(shares) <= high))


def test_standard_task():
    task = sj.simulate.standard(jax.random.key(5), 1000)
    result = sj.analyze(task.y, task.x)
    assert np.mean(result.peaks.present.sum(-1) == task.peaks.present.sum(-1)) >= 0.97
    matched, present = result.match(task.peaks.position, 8), np.asarray(task.peaks.present)
    for name in FIELDS:
        held = np.abs(getattr(matched.peaks, name) - getattr(task.peaks, name)) < 1.96 * getattr(matched.stderr, name)
        assert within(np.mean(held[present]), 0.92, 0.98), name


@pytest.mark.parametrize(("false_alarm", "low", "high"), [(0.01, 0, 0.02), (0.1, 0.04, 0.14)])
def test_standard_blanks(false_alarm, low, high):
    task = sj.simulate.standard(jax.random.key(6), 1000, blank=True)
    assert within(sj.analyze(task.y, task.x, false_alarm=false_alarm).peaks.present.any(-1).mean(), low, high)


@pytest.mark.parametrize("kind", ["white", "smoothed", "poisson", "quantised"])
def test_blanks(kind):
    y = {
        "white": LINE + noise(1, MANY),
        "smoothed": LINE + noise(1, MANY, smoothed_over=5),
        "poisson": np.random.default_rng(1).poisson(100, MANY),
        "quantised": np.round(5 * (LINE + noise(1, MANY))) / 5,
    }[kind]
    assert sj.analyze(y, X).peaks.present.any(-1).sum() <= 20


@pytest.mark.parametrize("method", ["analyze", "fit"])
@pytest.mark.parametrize("kind", ["white", "smoothed", "poisson", "quantised", "clipped", "growing"])
def test_intervals(kind, method):
    # The Gaussian lies on the bound of η, where intervals can only be too wide. The mixture lies inside it.
    mixed = 0.6 * gaussian() + 4 / (1 + ((X - 250.3) / 6) ** 2)
    y, height, area = {
        "white": (LINE + mixed + noise(2, MANY), 10, MIXED_AREA),
        "smoothed": (LINE + gaussian() + noise(2, MANY, smoothed_over=5), 10, AREA),
        "poisson": (np.random.default_rng(2).poisson(100 + gaussian(height=9900), MANY), 9900, 990 * AREA),
        "quantised": (np.round(5 * (LINE + mixed + noise(2, MANY))) / 5, 10, MIXED_AREA),
        "clipped": (np.minimum(LINE + mixed + noise(2, MANY), 13.5), 10, MIXED_AREA),
        "growing": (LINE + mixed + noise(2, MANY) * (0.3 + X / 250), 10, MIXED_AREA),
    }[kind]
    result = sj.analyze(y, X).match([250.3], 3) if method == "analyze" else sj.fit(y, X, position=[249])
    shares = coverage(result, [250.3, height, 12, area])
    assert within(shares, 0.92 if kind in ("white", "poisson") else 0.9, 0.98), shares
