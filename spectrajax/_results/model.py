"""``Model``: peaks, line shapes, baseline and constraints without data, which can be edited, saved and applied."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.selection import keyed, target
from spectrajax._core.types import Bounds, MultipletLike, Selection
from spectrajax._results import model_file, model_record
from spectrajax._results.model_record import DEFAULT_SHAPE, LINKS, SETTINGS, Record, blank_peak
from spectrajax.lineshapes import _shape
from spectrajax.lineshapes._shape import USER


class Model:
    """A description of what ``fit(y, x, model=…)`` should fit: peaks, their constraints and the kind of baseline.

    A model holds no data. Besides building one here, you can get one from ``Analysis.model()``, or read a saved or
    hand-written file with ``Model.load``. Models are immutable, so each edit returns a new model. An edit identifies a
    peak by its name, or by a position within two FWHM of it.

    Args:
        position: the peaks' positions, ``[peaks]``.
        name: a name for each peak, or None for an unnamed peak. Names appear in tables and figures.
        height, fwhm, lam, multiplet, despike, fixed, bounds, **parameters: as for ``fit``, but without batch axes.
        shape: the name of a line shape in ``lineshapes``, or a list with one for each peak. None means the default of
            ``fit``.
        baseline: ``"auto"``, ``None``, a polynomial's degree, ``"shirley"`` or ``"tougaard"``.
        loss: ``"gaussian"``, ``"poisson"`` or ``"student_t"``.
        exact_shape, polarity: as for ``fit``. None leaves them at its defaults.
        ranges: ``(low, high)`` of the part of the axis to use, or a list of such parts. By default, all of it.

    Raises:
        ValueError: if an argument is out of range, or is a function or a curve. Pass those to ``fit`` together with the
            model.

    Examples:
        Gold's 4f doublet:

        >>> import spectrajax as sj
        >>> model = sj.Model(84.0, name="4f7/2", fwhm=0.8, baseline="shirley").add(87.7, name="4f5/2")
        >>> model = model.link("4f5/2", to="4f7/2", offset=3.67, ratio=0.75).bound(84, fwhm=(0.5, 2)).fix(84, eta=0.3)
        >>> print(model)
        Model of 2 peaks, with baseline='shirley'
          4f7/2 at 84: fwhm 0.8, eta 0.3 (fixed), fwhm from 0.5 to 2
          4f5/2 at 87.7: fwhm 0.8, offset 3.67 to 4f7/2, ratio 0.75 to 4f7/2
    """

    _record: Record

    def __init__(
        self,
        position: ArrayLike = (),
        *,
        name: str | Sequence[str | None] | None = None,
        height: ArrayLike | None = None,
        fwhm: ArrayLike | None = None,
        shape: str | Sequence[str | None] | None = None,
        baseline: str | int | None = "auto",
        lam: float | None = None,
        loss: str = "gaussian",
        multiplet: MultipletLike = None,
        despike: bool = True,
        fixed: Selection = None,
        bounds: Bounds = None,
        exact_shape: bool | None = None,
        polarity: str | None = None,
        ranges: ArrayLike | None = None,
        **parameters: ArrayLike,
    ) -> None:
        position = np.atleast_1d(arguments.finite("position", position))
        count, given = position.shape[-1], {"position": position, "height": height, "fwhm": fwhm} | parameters
        columns = {
            key: arguments.rows(key, arguments.finite(key, values), (), (count,))[0].tolist()
            for key, values in given.items()
            if values is not None
        }
        names, (shapes, known) = _names(name, count), _shapes(shape, count, parameters)
        peaks = [blank_peak({key: columns[key][k] for key in columns}, shapes[k], names[k]) for k in range(count)]
        _constrain(peaks, known, fixed, bounds)
        model_record.drop_foreign_parameters(peaks)
        if not isinstance(multiplet, str | None):
            multiplet = arguments.finite("multiplet", multiplet).tolist()
        self._record = {
            "baseline": int(baseline) if isinstance(baseline, np.integer) else baseline,
            "lam": None if lam is None or lam == "auto" else _one("lam", lam),
            "loss": loss,
            "multiplet": multiplet,
            "despike": bool(despike),
            "exact_shape": bool(exact_shape) if isinstance(exact_shape, np.bool_) else exact_shape,
            "polarity": polarity,
            "ranges": None if ranges is None else np.atleast_2d(arguments.finite("ranges", ranges)).tolist(),
            "needs": [],
            "peaks": peaks,
        }
        model_record.check(self._record)

    @property
    def position(self) -> np.ndarray:
        """The position of each peak, in the order of the rows of a fit's table."""
        return np.array([peak["start"]["position"] for peak in self._record["peaks"]], float)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each peak, in the same order as ``position``. An unnamed peak has an empty string."""
        return tuple(peak["name"] or "" for peak in self._record["peaks"])

    def add(self, position: float, *, name: str | None = None, shape: str | None = None, **starts: float) -> Model:
        """Add a peak. It takes its ``shape`` and FWHM from the nearest peak, unless they are given.

        Args:
            position: the starting position, which should be within about one FWHM of the true one.
            name: identifies the peak in tables, figures and later edits.
            shape: the name of a line shape in ``lineshapes``.
            **starts: starting values of ``height``, ``fwhm`` and the shape's own parameters.

        Returns:
            The new model.
        """
        record, start = copy.deepcopy(self._record), {"position": _one("position", position)} | _numbers(starts)
        peaks = record["peaks"]
        like = peaks[model_record.nearest(peaks, start["position"])] if peaks else blank_peak({}, None)
        peak = blank_peak(start, shape or like["shape"], _name(name))
        if "fwhm" in like["start"]:
            start.setdefault("fwhm", like["start"]["fwhm"])
        place = int(np.argmax(np.append(self.position, np.inf) > start["position"]))
        _renumber(peaks, lambda k: k + (k >= place))
        peaks.insert(place, peak)
        return from_record(record)

    def rename(self, position: float | str, name: str | None) -> Model:
        """Name or rename a peak.

        Args:
            position: the peak's position, or its present name.
            name: the new name, or None to remove the name.

        Returns:
            The new model.
        """
        record, peak = self._editing(position, ())
        peak["name"] = _name(name)
        return from_record(record)

    def remove(self, position: float | str) -> Model:
        """Remove a peak, and any links to it.

        Args:
            position: the peak's position or name.

        Returns:
            The new model.
        """
        record, place = copy.deepcopy(self._record), self._find(position)
        del record["peaks"][place]
        _renumber(record["peaks"], lambda k: None if k == place else k - (k > place))
        return from_record(record)

    def fix(self, position: float | str, /, *names: str, **values: float) -> Model:
        """Hold parameters of a peak fixed. This replaces any bounds or link on those parameters.

        Args:
            position: the peak's position or name.
            *names: parameters to hold at their current values, such as ``"position"``.
            **values: parameters to hold at these values, such as ``eta=0.3``.

        Returns:
            The new model.
        """
        record, peak = self._editing(position, (*names, *values))
        peak["start"] |= _numbers(values)
        peak["fixed"] += list(dict.fromkeys((*names, *values)))
        return from_record(record)

    def bound(self, position: float | str, /, **ranges: tuple[float | None, float | None]) -> Model:
        """Keep parameters of a peak within bounds. This replaces any fixed value or link on those parameters.

        Args:
            position: the peak's position or name.
            **ranges: ``fwhm=(2, 20)``, with None for an open end. ``position=(None, None)`` lets the peak go anywhere.

        Returns:
            The new model.
        """
        record, peak = self._editing(position, tuple(ranges))
        for name, pair in ranges.items():
            peak["bounds"][name] = _range(name, pair)
        return from_record(record)

    def link(
        self,
        position: float | str,
        *,
        to: float | str,
        offset: float | None = None,
        ratio: float | None = None,
        fwhm_ratio: float | None = None,
    ) -> Model:
        """Tie a peak's position, area or width to that of another peak.

        Args:
            position: the peak's position or name.
            to: the other peak's position or name.
            offset: this peak's position minus the other's.
            ratio: this peak's area divided by the other's.
            fwhm_ratio: this peak's FWHM divided by the other's.

        Returns:
            The new model.
        """
        values = _numbers({"offset": offset, "ratio": ratio, "fwhm_ratio": fwhm_ratio})
        if not values:
            raise ValueError("link needs an offset, a ratio or a fwhm_ratio")
        record, peak = self._editing(position, tuple(LINKS[link] for link in values))
        peak |= {link: [self._find(to), value] for link, value in values.items()}
        return from_record(record)

    def save(self, path: str | os.PathLike) -> None:
        """Write the model as TOML if the file name ends in ``.toml``, and as JSON otherwise.

        Args:
            path: the file to write. An existing file is replaced atomically, so a failed write leaves it intact.
        """
        model_file.write(self._record, path)

    @classmethod
    def load(cls, path: str | os.PathLike) -> Model:
        """Read a model that ``save`` wrote, or that was written by hand. Nothing in the file is run.

        Args:
            path: the file, which is read as TOML if its name ends in ``.toml``, and as JSON otherwise.

        Returns:
            The model.

        Raises:
            ValueError: if the file has a mistake, or is from a newer version. The message names the file and the entry.
        """
        try:
            return from_record(model_file.read(path))
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from error

    def _find(self, key: float | str) -> int:
        return model_record.find(self._record["peaks"], key if isinstance(key, str) else _one("position", key))

    def _editing(self, position: float | str, names: tuple[str, ...]) -> tuple[Record, Record]:
        """Copy the record and clear a peak's constraints on ``names``. Return the copy and that peak's entry in it."""
        record = copy.deepcopy(self._record)
        peak = record["peaks"][self._find(position)]
        peak["fixed"] = [name for name in peak["fixed"] if name not in names]
        peak["bounds"] = {name: pair for name, pair in peak["bounds"].items() if name not in names}
        peak |= {link: None for link, name in LINKS.items() if name in names}
        return record, peak

    def __len__(self) -> int:
        return len(self._record["peaks"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._record == other._record

    def __hash__(self) -> int:
        return hash(tuple(self.position))

    def __repr__(self) -> str:
        record, labels = self._record, [name or f"{at:g}" for name, at in zip(self.names, self.position, strict=True)]
        stated = [key for key, setting in SETTINGS.items() if key == "baseline" or record[key] != setting.default]
        lines = [f"Model of {len(self)} peaks, with {', '.join(f'{key}={record[key]!r}' for key in stated)}"]
        for position, peak in zip(self.position, record["peaks"], strict=True):
            parts = [peak["shape"]] * bool(peak["shape"])
            parts += [f"{name} fixed" for name in peak["fixed"] if name == "position" or name not in peak["start"]]
            parts += [
                f"{n} {v:.4g}" + " (fixed)" * (n in peak["fixed"]) for n, v in peak["start"].items() if n != "position"
            ]
            for name, (low, high) in peak["bounds"].items():
                parts.append(f"{name} from {-np.inf if low is None else low:g} to {np.inf if high is None else high:g}")
            parts += [f"{name} {peak[name][1]:g} to {labels[peak[name][0]]}" for name in LINKS if peak[name]]
            label = f"{peak['name']} at {position:g}" if peak["name"] else f"{position:g}"
            lines.append(f"  {label}: {', '.join(parts)}" if parts else f"  {label}")
        return "\n".join(lines)


def from_record(record: Record) -> Model:
    model_record.check(record)
    model = object.__new__(Model)
    model._record = record
    return model


def _one(name: str, value: object) -> float:
    number = arguments.finite(name, value)
    if number.size != 1:
        raise ValueError(f"{name} must be one number, not an array of {number.shape}")
    return float(number.item())


def _name(name: str | None) -> str | None:
    return (str(name) or None) if isinstance(name, str) else name


def _names(name: object, count: int) -> list[str | None]:
    names = [None] * count if name is None else np.atleast_1d(np.asarray(name, object)).tolist()
    if len(names) != count:
        raise ValueError(f"name must have an entry for each of the {count} peaks, not {len(names)}")
    return list(map(_name, names))


def _shapes(shape: object, count: int, parameters: dict) -> tuple[list[str | None], tuple[str, ...]]:
    """Each peak's shape by name, or None where it is not stated; and the parameters that the shapes have."""
    several = isinstance(shape, list | tuple)
    stated = list(shape) if isinstance(shape, list | tuple) else [shape]
    filled: list = [DEFAULT_SHAPE if one is None else one for one in stated]
    resolved = _shape.resolve(filled if several else filled[0], count).departing(parameters)
    if USER in resolved.kinds:
        raise ValueError("a Model holds shapes by name; give a function to fit as shape=, beside the model")
    kinds = [None if one is None else kind for one, kind in zip(stated, resolved.kinds, strict=True)]
    return kinds if several else kinds * count, resolved.names


def _range(name: str, pair: object) -> list[float | None]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"the bounds of {name} must be a pair (low, high), not {pair!r}")
    return [None if end is None or np.all(np.isinf(end)) else _one(name, end) for end in pair]


def _constrain(peaks: list[Record], names: tuple[str, ...], fixed: Selection, bounds: Bounds) -> None:
    numbers = np.arange(len(peaks))
    for key, picked in keyed(fixed).items():
        name, chosen = target("fixed", key, names, len(peaks))
        for k in np.extract(np.broadcast_to(picked, numbers[chosen].shape), numbers[chosen]):
            peaks[k]["fixed"].append(name)
    for key, pair in dict(bounds or {}).items():
        name, chosen = target("bounds", key, names, len(peaks))
        for k in np.atleast_1d(numbers[chosen]):
            peaks[k]["bounds"][name] = _range(name, pair)


def _numbers(values: Mapping[str, float | None]) -> dict[str, float]:
    return {name: _one(name, value) for name, value in values.items() if value is not None}


def _renumber(peaks: list[Record], new: Callable[[int], int | None]) -> None:
    for peak in peaks:
        for name in filter(peak.get, LINKS):
            peak[name] = None if new(peak[name][0]) is None else [new(peak[name][0]), peak[name][1]]
