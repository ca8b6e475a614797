"""Signals and truths for the tests, in NumPy alone."""

import json
from pathlib import Path

import numpy as np
import pytest

X = np.arange(500.0)
LINE = 5 + 0.01 * X
GAUSSIAN_AREA = np.sqrt(np.pi / np.log(16))
AREA = 10 * 12 * GAUSSIAN_AREA
FIELDS = ("position", "height", "fwhm", "area")
DATA = Path(__file__).parents[2] / "shared" / "data"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the measured signals are not in ../shared/data")


def gaussian(position=250.3, height=10.0, fwhm=12.0, x=X):
    return height * np.exp(-np.log(16) * ((x - position) / fwhm) ** 2)


def noise(seed=0, size=500, sigma=0.1, smoothed_over=1):
    size = np.atleast_1d(size)
    white = np.random.default_rng(seed).normal(size=(*size[:-1], size[-1] + smoothed_over - 1))
    return sigma * np.lib.stride_tricks.sliding_window_view(white, smoothed_over, -1).sum(-1) / np.sqrt(smoothed_over)


def plain(seed=0):
    return LINE + gaussian() + noise(seed)


def found(peaks):
    """Rows of position, height, FWHM and area."""
    return np.stack([np.asarray(getattr(peaks, name), float) for name in FIELDS], -1)[np.asarray(peaks.present)]


def coverage(result, truth):
    """For each field, the share of the first slot's 95% intervals that hold ``truth``."""
    values, errors = (
        np.stack([getattr(p, name)[..., 0] for name in FIELDS], -1) for p in (result.peaks, result.stderr)
    )
    return np.mean(np.abs(values - truth) < 1.96 * errors, 0)


def measured(name):
    with np.load(DATA / "arrays" / f"{name}.npz") as arrays:
        return arrays["x"], arrays["y"]


def expected():
    return json.loads((DATA / "expected.json").read_text()) if DATA.is_dir() else {}


def result_of(peaks, model=None, noise=0.1, flags=0):
    """An ``Analysis`` as a fit of these ``Peaks`` would give it, on a baseline of zero, without the fit."""
    import spectrajax as sj

    position, fwhm, batch = np.asarray(peaks.position), np.asarray(peaks.fwhm), peaks.position.shape[:-1]
    model = np.zeros((*batch, 2)) if model is None else model
    curves = 0 * model, model, 0 * model + noise, model > np.inf, model > np.inf
    extents, zeros = (peaks.area, position - 1.6 * fwhm, position + 1.6 * fwhm), np.zeros(batch, "int32")
    flags = np.broadcast_to(np.asarray(flags, "int32"), position.shape)
    return sj.Analysis(peaks, peaks, *extents, *curves, zeros, zeros, None, None, None, None, flags=flags)


# The model file of the Au 4f doublet.
GOLD = """
baseline = "shirley"

[[peaks]]
name = "Au 4f7/2"
position = 84.0
bounds = { fwhm = [0.4, 1.5] }

[[peaks]]
name = "Au 4f5/2"
link = { to = "Au 4f7/2", offset = 3.67, ratio = 0.75, fwhm_ratio = 1 }
"""
