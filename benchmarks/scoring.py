"""Counts and coverage of peak tables against a simulation's truth."""

import numpy as np
from report import each

FIELDS = ("position", "height", "fwhm", "area")
HEADER = ("Right count", "Coverage, %")


def rows(peaks):
    """For each spectrum, a row of FIELDS for each present peak."""
    table = np.stack([np.asarray(getattr(peaks, name), float) for name in FIELDS], -1)
    return [spectrum[present] for spectrum, present in zip(table, np.asarray(peaks.present), strict=True)]


def tables(result):
    return list(zip(rows(result.peaks), rows(result.stderr), strict=True))


def score(found, truth):
    """The share of right counts, and for each field the share of matched peaks whose 95% interval holds the truth."""
    right, held = [], []
    for (values, errors), true in zip(found, rows(truth), strict=True):
        right.append(len(values) == len(true))
        for peak in true if len(values) else []:
            k = np.abs(values[:, 0] - peak[0]).argmin()
            if abs(values[k, 0] - peak[0]) < peak[2] / 2:
                held.append(np.abs(values[k] - peak) < 1.96 * errors[k])
    return np.mean(right), np.mean(held, 0)


def cells(found, truth):
    """Of the columns HEADER."""
    right, held = score(found, truth)
    return f"{right:.1%}", each(".1f", 100 * held)
