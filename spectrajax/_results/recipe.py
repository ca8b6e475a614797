"""A record of the user's choices for a fit, from which ``Analysis.model()`` makes a ``Model``."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from spectrajax._results.model import Model, from_record
from spectrajax._results.model_record import Record, blank_peak
from spectrajax._results.peaks import Peaks
from spectrajax._results.status import PeakFlag
from spectrajax.lineshapes import _departures, _shape
from spectrajax.lineshapes._multiplets import Lines
from spectrajax.lineshapes._shape import COMMON, USER

NO_BOUND = 1e30  # stands for infinity, which results never contain
BASELINES = ("auto", None, "shirley", "tougaard")  # a polynomial is coded as len(BASELINES) plus its degree
LOSSES = ("gaussian", "poisson", "student_t")
POLARITIES = (None, "positive", "both", "negative")  # ordered so that the sign +1 or -1 indexes its own name
EXACTNESS = (None, True, False)
# Keywords of fit.
UNSTORABLE = ("baseline", "loss", "response", "penalty", "variables", "covariates", "references", "tie")

Link = tuple[str, int, int, float]  # the kind of link, the peak, the peak that it is tied to, and the value


class Facts(NamedTuple):
    x_origin: ArrayLike
    x_remainder: ArrayLike
    baseline: ArrayLike  # an index of BASELINES
    lam: ArrayLike  # 0 unless it was stated
    loss: ArrayLike
    needs: ArrayLike  # a bit for each of UNSTORABLE
    despike: ArrayLike
    polarity: ArrayLike
    exact_shape: ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """A fit's settings, packed into a few arrays because each array that a compiled function returns costs time.

    Positions are relative to the origin of the axis.
    """

    # The slot's number, then the tables of lower and upper bounds. A parameter without bounds has lower > upper.
    peaks: Float[Array, "... rows slots"]
    samples: Float[Array, "... 2 n"]  # x and `where`
    facts: Float[Array, "... facts"]
    lines: Lines | None
    links: tuple[Link, ...] = dataclasses.field(default=(), metadata={"static": True})


def to_model(
    peaks: Peaks, position: np.ndarray, flags: np.ndarray | None, recipe: Recipe | None, labels: tuple[str, ...] | None
) -> Model:
    """The ``Model`` of one spectrum's result. ``position`` holds the peaks' positions in float64."""
    slots, names, record = np.flatnonzero(peaks.present), COMMON + peaks._own, Model()._record
    for k in slots:
        kind = peaks._kinds[k % len(peaks._kinds)]
        own = names if len(peaks._kinds) == 1 or kind == USER else _shape.resolve(kind).names
        start = {name: _short(getattr(peaks, name)[k]) for name in own} | {"position": float(position[k])}
        record["peaks"].append(blank_peak(start, kind, labels and labels[k] or None))
    record["needs"] = ["shape"] * (USER in peaks._kinds)
    record["exact_shape"] = not set(names) & set(_departures.NAMES)
    if recipe is not None:
        facts = Facts(*np.asarray(recipe.facts, float).tolist())
        columns = np.asarray(recipe.peaks, float)[:, slots].T
        for peak, column in zip(record["peaks"], columns, strict=True):
            _constrain(peak, names, column[1:].reshape(2, -1).T, _origin(facts))
        numbers = columns[:, 0].astype(int).tolist()
        for name, slot, other, value in recipe.links:
            if slot in numbers and other in numbers:
                record["peaks"][numbers.index(slot)][name] = [numbers.index(other), value]
        record |= _settings(recipe, facts, record["needs"])
    for k, peak in zip(slots, record["peaks"], strict=True):
        # A starting height would fix the peak's sign, which is unknown for a peak that was not detected.
        unknown = ["height"] * int(flags is not None and bool(flags[k] & PeakFlag.NOT_DETECTED))
        unknown += [
            name for name in _departures.NAMES if record["exact_shape"] is False and not peak["start"].get(name)
        ]
        peak["start"] = {name: v for name, v in peak["start"].items() if name not in unknown or name in peak["fixed"]}
    return from_record(record)


def sampling(recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """The axis that was analysed, ascending, and ``where`` along it. Both are ``[..., n]``."""
    facts, samples = (
        Facts(*np.moveaxis(np.asarray(recipe.facts, float)[..., None], -2, 0)),
        np.asarray(recipe.samples, float),
    )
    x, where = np.moveaxis(np.take_along_axis(samples, np.argsort(samples[..., :1, :]), -1), -2, 0)
    return _origin(facts) + x, where > 0


def _short(value: ArrayLike) -> float:
    """Round to the seven digits of float32."""
    return float(f"{value:.7g}")


def _origin(facts: Any) -> float:  # noqa: ANN401
    return facts.x_origin + facts.x_remainder


def _constrain(peak: Record, names: tuple[str, ...], bounds: np.ndarray, origin: float) -> None:
    for name, (low, high) in zip(names, bounds, strict=True):
        if name in peak["start"] and low == high:
            peak["fixed"].append(name)
        elif name in peak["start"] and low < high:
            shift = origin * (name == "position")
            peak["bounds"][name] = [None if abs(end) > NO_BOUND / 2 else shift + _short(end) for end in (low, high)]


def _settings(recipe: Recipe, facts: Any, needs: list[str]) -> Record:  # noqa: ANN401
    x, where = sampling(recipe)
    edges, code = (
        np.concatenate([[1.5 * x[0] - x[1] / 2], (x[1:] + x[:-1]) / 2, [1.5 * x[-1] - x[-2] / 2]]),
        int(facts.baseline),
    )
    ends = edges[np.flatnonzero(np.diff(np.r_[0, where, 0]))]
    ends = np.round(ends, 6 - int(np.log10(np.ptp(x))))
    lines = recipe.lines and (
        recipe.lines.anode
        or [[_short(a), _short(b)] for a, b in zip(recipe.lines.offsets, recipe.lines.ratios, strict=True)]
    )
    return {
        "baseline": BASELINES[code] if code < len(BASELINES) else code - len(BASELINES),
        "lam": _short(facts.lam) or None,
        "loss": LOSSES[int(facts.loss)],
        "multiplet": lines,
        "despike": bool(facts.despike),
        "ranges": None if where.all() else ends.reshape(-1, 2).tolist(),
        "needs": needs + [name for k, name in enumerate(UNSTORABLE) if int(facts.needs) >> k & 1],
        "polarity": POLARITIES[int(facts.polarity)],
        "exact_shape": EXACTNESS[int(facts.exact_shape)],
    }
