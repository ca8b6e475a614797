"""A model's peaks, followed through runs in which they drift."""

import copy

import numpy as np
import pandas
from scipy.optimize import linear_sum_assignment

from spectrajax._results.fields import detected
from spectrajax._results.model import Model, from_record
from spectrajax.maps._track import Courses, courses

_STRETCH = 0.05  # the most by which the runs as a whole may differ from the model, as a share of a position
_SLACK = 0.2  # of that common shift, by which one peak may differ beyond its FWHM: no drift is a pure stretch
_RISING = 0.9  # the correlation of height with amount from which a peak follows the standards


def _merits(found: Courses, amounts: np.ndarray) -> np.ndarray:
    """What speaks for each track being the peak of these amounts, but for its position. Minus infinity rules it out."""
    known = np.isfinite(amounts)
    expected = amounts > 0 if np.any(amounts > 0) else np.ones(len(amounts), bool)
    merits = np.where(np.mean(found.height[expected] != 0, 0) >= 0.5, 1.0, -np.inf)
    if known.sum() > 2:
        level, height = (values - values.mean(0) for values in (amounts[known], np.abs(found.height[known])))
        merits += level @ height > _RISING * np.linalg.norm(level) * np.linalg.norm(height, axis=0)
    return merits


def _pairs(position: np.ndarray, found: Courses, merits: np.ndarray, span: float) -> dict[int, int]:
    """The track of each peak that has one, under the common stretch that explains the most."""
    usual = np.median(found.position, 0)
    apart = usual - position[:, None]
    reach = np.maximum(_STRETCH * np.minimum(np.abs(position), 2 * span)[:, None], 2 * found.fwhm)
    best: tuple[float, dict[int, int]] = (0.0, {})
    for peak, track in np.argwhere((np.abs(apart) <= reach) & np.isfinite(merits)):
        is_stretch = position.min() > 0  # which counts from zero, as time does from the injection
        shift = apart[peak, track] * (position / position[peak] if is_stretch else np.ones(len(position)))[:, None]
        miss = np.abs(apart - shift) / (found.fwhm + _SLACK * np.abs(shift))
        gains = np.where(miss <= 1, np.maximum(merits - miss**2 / 2, 0), 0)
        peaks, tracks = linear_sum_assignment(gains, maximize=True)
        score = gains[peaks, tracks].sum() - (apart[peak, track] / reach[peak, track]) ** 2 / 2
        if score > best[0]:
            best = score, {int(p): int(t) for p, t in zip(peaks, tracks, strict=True) if gains[p, t] > 0}
    return best[1]


def followed(model: Model, tables: list[pandas.DataFrame], amounts: np.ndarray, span: float) -> list[Model]:
    """The model for each run, from what ``analyze`` finds in it.

    ``amounts`` are ``[runs, peaks]``, with NaN for an unknown, and ``span`` is the length of the axis. A peak that
    ``analyze`` does not see, such as a shoulder, moves with its neighbours. A fixed position stays, and bounds hold.
    """
    tables = [detected(table) for table in tables]
    if all(table.empty for table in tables):
        return [model] * len(tables)
    found = courses([table[["position", "height", "fwhm"]].to_numpy(float).T for table in tables])
    pairs = _pairs(model.position, found, np.array([_merits(found, column) for column in amounts.T]), span)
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
