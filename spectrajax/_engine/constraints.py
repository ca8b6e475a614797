"""The ``fixed``, ``bounds``, ``tie``, ``shared``, ``penalty`` and ``covariates`` arguments of ``fit``."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from spectrajax._core import arguments
from spectrajax._core.selection import listed, target
from spectrajax._engine.model import BASELINE, FUNCTION, Model
from spectrajax._results.peaks import Peaks, from_table
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION, Shape, to_kernel, to_user


def _variables(model: Model) -> tuple[str, ...]:
    return tuple(model.variables or ())


def mask(argument: str, chosen: object, model: Model, count: int) -> np.ndarray:
    """Turn a ``fixed`` or ``shared`` argument into a mask over the model's parameters."""
    names = model.shape.names
    table, extra = np.zeros((len(names), count), bool), np.zeros(len(model.first_extra()), bool)
    for key in listed(chosen):
        name, peak = target(argument, key, names, count, (BASELINE,) * (model.kind == FUNCTION) + _variables(model))
        picked = chosen[key] if isinstance(chosen, Mapping) else True
        row, peak = (table[names.index(name)], peak) if name in names else (extra, model.extra_names == name)
        if (
            arguments.is_traced(picked)
            or np.asarray(picked).dtype != bool
            or np.shape(picked) not in ((), row[peak].shape)
        ):
            raise ValueError(f"{argument}[{key!r}] must be True, False, or one of those for each peak (it is static)")
        row[peak] |= np.asarray(picked)
    return np.concatenate([table.ravel(), extra])


def limits(bounds: object, model: Model, count: int, batch: tuple[int, ...]) -> tuple[arguments.Numbers, ...]:
    """Turn ``bounds`` into lower and upper tables for the peaks, then for the extra parameters, one row per spectrum.

    An entry is NaN where no bound is given, and infinite at the open end of a peak's range.
    """
    if not isinstance(bounds, Mapping | None):
        raise ValueError(f'bounds must be a dict such as {{"fwhm": (2, 20)}}, not {bounds!r}')
    xp = jnp if arguments.is_traced(list((bounds or {}).values())) else np
    names, extras = model.shape.names, model.extra_names
    sides = [xp.full((1, len(names), count), np.nan)] * 2 + [xp.full((1, len(extras)), np.nan)] * 2
    for key, pair in (bounds or {}).items():
        name, peak = target("bounds", key, names, count, _variables(model))
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"bounds[{key!r}] must be a pair (low, high), not {pair!r}")
        picked = extras == name
        if name in names:
            picked = np.zeros((len(names), count), bool)
            picked[names.index(name), peak] = True
        for side, value in enumerate(pair, 0 if name in names else 2):
            if value is None and name in names:
                value = np.inf if side else -np.inf
            if value is not None:
                label, core = f"bounds[{key!r}]", (count,) if isinstance(peak, slice) and name in names else ()
                value = arguments.require(label, arguments.numbers(label, value), lambda v: v == v, "a number or None")
                value = arguments.rows(label, value, batch, core)
                sides[side] = xp.where(picked, value.reshape(len(value), *[1] * (picked.ndim - 1), -1), sides[side])
    if xp is np and (np.any(sides[0] > sides[1]) or np.any(sides[2] > sides[3])):
        raise ValueError("bounds must be (low, high) with low no greater than high")
    if xp is np:
        arguments.require("the upper of the bounds on fwhm", sides[1][:, FWHM], lambda high: ~(high <= 0), "positive")
        for row, own in enumerate(zip(*(model.shape.facts(side, count) for side in ("low", "high")), strict=True), 3):
            if np.any((own[0] < own[1]) & ((sides[0][:, row] > own[1]) | (sides[1][:, row] < own[0]))):
                raise ValueError(f"bounds on {names[row]} must meet its range, {own[0].min():g} to {own[1].max():g}")
    return tuple(sides)


class _Values(dict):
    def __missing__(self, name: str) -> NoReturn:
        known = ", ".join(self) or "none"
        raise ValueError(
            f"a tie or the penalty reads {name!r}, which is not among the variables and covariates: {known}"
        )


def _takes_values(function: Callable) -> bool:
    """Whether ``function`` needs a second argument. One with a default, as in ``lambda peaks, k=k: …``, is ignored."""
    parameters = inspect.signature(function).parameters.values()
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) > 1


def _check_indices(name: str, function: Callable, peaks: Peaks, *values: _Values) -> None:
    """Try ``function`` on NumPy arrays, if it accepts them, because JAX silently clamps an index past the end."""
    try:
        with np.errstate(all="ignore"), contextlib.suppress(TypeError, AttributeError):
            function(jax.tree.map(lambda field: np.ones(field.shape, field.dtype), peaks), *values)
    except IndexError as error:
        raise ValueError(f"{name} reads a peak that is not there: {error}") from error


class Links(NamedTuple):
    """Links between peaks, with a row each for position, area and FWHM. An unlinked peak is its own leader."""

    leader: Int[Array, "3 peaks"]  # the peak at the head of each chain of links
    value: Float[Array, "3 peaks"]  # an offset in the units of x, and two ratios

    def apply(self, shape: Shape, span: tuple[Array, Array], table: Array) -> Array:
        position = table[POSITION, self.leader[POSITION]] + self.value[POSITION] / shape.units[1]
        fwhm = table[FWHM, self.leader[FWHM]] * self.value[FWHM]
        unit = jnp.concatenate([jnp.stack([position, jnp.ones_like(fwhm), fwhm]), table[3:]])
        area, leader = shape.areas(unit, span), self.leader[HEIGHT]
        return unit.at[HEIGHT].set(table[HEIGHT, leader] * self.value[HEIGHT] * (area[leader] / area))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ties:
    """The user's functions of the peaks: parameters that are tied to them, and a penalty."""

    functions: tuple[Callable, ...]
    targets: tuple[tuple[str, int], ...] = dataclasses.field(metadata={"static": True})
    penalty: Callable | None = None
    covariates: dict[str, Array] | None = None  # those of a single spectrum

    def knowing(self, covariates: dict[str, Array] | None) -> "Ties":
        """Attach ``covariates``. Values that are not finite become 1, since their spectrum is not analysed anyway."""
        return dataclasses.replace(
            self, covariates=jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 1), covariates)
        )

    def _call(self, name: str, function: Callable, model: Model, span: tuple, table: Array, extra: Array) -> Array:
        shape = model.shape
        areas = shape.areas(table, span) * shape.units[1] * shape.units[2]
        peaks = from_table(shape, to_user(table, shape), areas, jnp.ones(len(areas), bool))
        values = _Values((self.covariates or {}) | (model.named_variables(extra) or {}))
        given = (peaks, values) if _takes_values(function) else (peaks,)
        _check_indices(name, function, *given)
        value = jnp.asarray(function(*given), table.dtype)
        if value.size != 1:
            raise ValueError(f"{name} must return one number, not an array of {value.shape}")
        return value.reshape(())

    def penalise(self, model: Model, span: tuple[Array, Array], theta: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros((), theta.dtype)
        return self._call("penalty", self.penalty, model, span, *model.unpack(theta))

    def mask(self, shape: Shape, count: int) -> np.ndarray:
        tied = np.zeros((len(shape.names), count), bool)
        for name, peak in self.targets:
            tied[HEIGHT if name == "area" else shape.names.index(name), peak] = True
        return tied

    def apply(self, model: Model, span: tuple[Array, Array], table: Array, extra: Array) -> Array:
        """Compute the tied entries of ``table``. With one pass per tie, chains of ties resolve in any order."""
        shape = model.shape
        area_unit = shape.units[1] * shape.units[2]

        def one_pass(_: int, table: Array) -> Array:
            for function, (name, peak) in zip(self.functions, self.targets, strict=True):
                value = self._call(f"tie[{(name, peak)!r}]", function, model, span, table, extra)
                if name == "area":
                    unit_height = shape.areas(table.at[HEIGHT].set(1), span)[peak] * area_unit
                    table = table.at[HEIGHT, peak].set(value / unit_height)
                else:
                    row, users = shape.names.index(name), to_user(table, shape)
                    table = table.at[row, peak].set(to_kernel(users.at[row].set(value), shape)[row, peak])
            return table

        return lax.fori_loop(0, len(self.targets), one_pass, table) if self.targets else table


NO_TIES = Ties((), ())


def covariates(given: object, model: Model, batch: tuple[int, ...]) -> dict[str, arguments.Numbers] | None:
    """Check ``covariates``, and give each a row per spectrum or one for all. Axes after ``batch`` are kept."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f'covariates must be a dict such as {{"time": times}}, not {given!r}')
    found = {}
    for name, value in (given or {}).items():
        if not isinstance(name, str) or name in _variables(model):
            raise ValueError(f"covariates names {name!r}, but a name must be a string that no variable has")
        value = arguments.finite(f"covariates[{name!r}]", value)
        found[name] = arguments.rows(f"covariates[{name!r}]", value, batch, value.shape[len(batch) :])
    return found or None


def ties(tie: object, shape: Shape, count: int, penalty: object = None) -> Ties:
    if penalty is not None and not callable(penalty):
        raise ValueError(f"penalty must be a function of the peaks, not {penalty!r}")
    example = '{("position", 1): lambda peaks: peaks.position[0] + 3.67}'
    if not isinstance(tie, Mapping | None) or not all(map(callable, (tie or {}).values())):
        raise ValueError(f"tie must be a dict of functions, such as {example}")
    targets = []
    for key in tie or {}:
        name, peak = target("tie", key, (*shape.names, "area"), count)
        if isinstance(peak, slice):
            raise ValueError(f"tie must name a parameter and a peak, as in {example}")
        targets.append((name, peak))
    functions = tuple(map(arguments.as_pytree, (tie or {}).values()))
    resolved = Ties(functions, tuple(targets), None if penalty is None else arguments.as_pytree(penalty))
    if resolved.mask(shape, count).sum() < len(targets):
        raise ValueError("tie names one parameter twice; an area is tied through its peak's height")
    return resolved
