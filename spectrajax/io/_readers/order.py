"""Decide from their order whether values can be an axis."""

import numpy as np

UNEVEN = 4.5  # the largest ratio of neighbouring steps in one grid, which allows three missing samples in a row
_LEAST = 5  # the fewest samples that can count as an axis
_OVERLAP = 0.25  # the fraction of the whole range that two windows of one spectrum may share
_JITTER = 2.5  # steps that a measured position may fall back


def is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.any() and (np.all(steps >= 0) or np.all(steps <= 0)))


def first_jump(x: np.ndarray) -> int | None:
    """The index at which the values first turn back.

    None if they still form one axis, stitched from overlapping windows or shuffled.
    """
    if len(x) < 3 or is_monotonic(x):
        return None
    gaps = np.diff(np.sort(x))
    if gaps.min() > 0 and np.abs(np.diff(np.log(gaps))).max() < np.log(UNEVEN) and len(x) >= _LEAST:
        return None
    rising = x if np.median(np.diff(x)) > 0 else -x
    lag = np.maximum.accumulate(rising) - rising
    gain = rising[-1] - (rising + lag)[lag > 0].max()  # how far the last window extends beyond those before
    ends_ahead = lag.max() < min(gain, _OVERLAP * np.ptp(x))
    if ends_ahead or lag.max() <= _JITTER * min(np.ptp(x) / len(x), np.median(np.abs(np.diff(x)))):
        return None
    return max(int(np.argmax(lag > 0)) - 1, 0)


def is_axis(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(values) >= _LEAST and bool(np.all(steps > 0) or np.all(steps < 0))


def counts_up(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and np.all(np.diff(values) == 1))


def period_of(x: np.ndarray) -> int:
    """The length after which an axis repeats itself, or else its whole length."""
    period = 1 + int(np.argmax(x[1:] == x[0])) if len(x) > 1 else 1
    repeats = period > 2 and len(x) % period == 0 and np.all(x.reshape(-1, period) == x[:period])
    return period if repeats else len(x)
