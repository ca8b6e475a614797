"""A model's peaks, followed through runs in which they drift."""

import copy

import numpy as np
import pandas
from scipy.optimize import linear_sum_assignment

from spectrajax._results.fields import detected
from spectrajax._results.model import Model, from_record
from spectrajax.maps._track import Trajectories, trajectories

_STRETCH = 0.05  # the largest overall shift between the runs and the model, as a fraction of a position
# A peak may deviate from the common shift by its FWHM plus this fraction of the shift, since no drift is a pure
# stretch.
_SLACK = 0.2
_RISING = 0.9  # the correlation of height with amount above which a peak follows the standards


def _track_scores(found: Trajectories, amounts: np.ndarray) -> np.ndarray:
    """Score each track as the peak with these amounts, ignoring position. Minus infinity rules a track out."""
    known = np.isfinite(amounts)
    expected = amounts > 0 if np.any(amounts > 0) else np.ones(len(amounts), bool)
    track_scores = np.where(np.mean(found.height[expected] != 0, 0) >= 0.5, 1.0, -np.inf)
    if known.sum() > 2:
        level, height = (values - values.mean(0) for values in (amounts[known], np.abs(found.height[known])))
        track_scores += level @ height > _RISING * np.linalg.norm(level) * np.linalg.norm(height, axis=0)
    return track_scores


def _pairs(position: np.ndarray, found: Trajectories, track_scores: np.ndarray, span: float) -> dict[int, int]:
    """Match the model's peaks to tracks, under the common stretch that explains the most."""
    usual = np.median(found.position, 0)
    apart = usual - position[:, None]
    reach = np.maximum(_STRETCH * np.minimum(np.abs(position), 2 * span)[:, None], 2 * found.fwhm)
    best: tuple[float, dict[int, int]] = (0.0, {})
    for peak, track in np.argwhere((np.abs(apart) <= reach) & np.isfinite(track_scores)):
        is_stretch = position.min() > 0  # a stretch is about zero, as time is counted from the injection
        shift = apart[peak, track] * (position / position[peak] if is_stretch else np.ones(len(position)))[:, None]
        miss = np.abs(apart - shift) / (found.fwhm + _SLACK * np.abs(shift))
        gains = np.where(miss <= 1, np.maximum(track_scores - miss**2 / 2, 0), 0)
        peaks, tracks = linear_sum_assignment(gains, maximize=True)
        score = gains[peaks, tracks].sum() - (apart[peak, track] / reach[peak, track]) ** 2 / 2
        if score > best[0]:
            best = score, {int(p): int(t) for p, t in zip(peaks, tracks, strict=True) if gains[p, t] > 0}
    return best[1]


def followed(model: Model, tables: list[pandas.DataFrame], amounts: np.ndarray, span: float) -> list[Model]:
    """The model for each run, with its peaks moved to where ``analyze`` finds them in that run.

    ``amounts`` are ``[runs, peaks]``, with NaN for an unknown, and ``span`` is the length of the axis. A peak that
    ``analyze`` does not find, such as a shoulder, moves with its neighbours. A fixed position does not move, and bounds
    are respected.
    """
    tables = [detected(table) for table in tables]
    if all(table.empty for table in tables):
        return [model] * len(tables)
    found = trajectories([table[["position", "height", "fwhm"]].to_numpy(float).T for table in tables])
    pairs = _pairs(model.position, found, np.array([_track_scores(found, column) for column in amounts.T]), span)
    if not pairs:
        return [model] * len(tables)
    anchors = sorted(pairs, key=lambda peak: model.position[peak])
    origin, tracks = model.position[anchors], [pairs[peak] for peak in anchors]
    widths = np.interp(model.position, origin, found.fwhm[tracks])
    return [
        _moved(model, model.position + np.interp(model.position, origin, run[tracks] - origin), widths)
        for run in found.position
    ]


def _moved(model: Model, position: np.ndarray, fwhm: np.ndarray) -> Model:
    record = copy.deepcopy(model._record)
    for peak, place, width in zip(record["peaks"], position.tolist(), fwhm.tolist(), strict=True):
        for name, value in (("position", place), ("fwhm", peak["start"].get("fwhm", width))):
            low, high = peak["bounds"].get(name, (None, None))
            if name not in peak["fixed"]:
                peak["start"][name] = float(np.clip(value, -np.inf if low is None else low, high))
    return from_record(record)
