"""The ``fixed``, ``bounds``, ``tie`` and ``shared`` arguments of ``fit``."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spectrajax._core import arguments
from spectrajax._model.model import FUNCTION, Model
from spectrajax._results.peaks import from_table
from spectrajax.lineshapes._shape import HEIGHT, Shape, to_kernel, to_user

_BASELINE = "baseline"  # names all parameters of a user's baseline function


def _target(argument: str, key: Any, names: tuple[str, ...], count: int) -> tuple[str, int | slice]:
    """The parameter and the peaks that ``"fwhm"`` or ``("fwhm", 1)`` stands for."""
    name, peak = key if isinstance(key, tuple) and len(key) == 2 else (key, slice(None))
    if not isinstance(name, str) or name not in names:
        raise ValueError(f"{argument} names {name!r}, but must name one of {', '.join(names)}, or (name, peak)")
    if not isinstance(peak, slice) and not (isinstance(peak, int | np.integer) and -count <= peak < count):
        raise ValueError(f"{argument} names peak {peak!r}, but the peaks are numbered 0 to {count - 1}")
    return name, peak if isinstance(peak, slice) else int(peak) % count


def mask(argument: str, chosen: Any, model: Model, count: int) -> np.ndarray:
    """Which of the model's parameters a ``fixed`` or ``shared`` argument picks."""
    names = model.shape.names
    table, extra = np.zeros((len(names), count), bool), np.zeros(len(model.first_extra()), bool)
    single = isinstance(chosen, tuple) and len(chosen) == 2 and not isinstance(chosen[1], str | tuple)
    if chosen is None:
        chosen = []
    elif single or not isinstance(chosen, Mapping | list | tuple | set):
        chosen = [chosen]
    for key in chosen:
        name, peak = _target(argument, key, names + (_BASELINE,) * (model.kind == FUNCTION), count)
        picked = chosen[key] if isinstance(chosen, Mapping) else True
        row, peak = (extra, slice(None)) if name == _BASELINE else (table[names.index(name)], peak)
        if (
            arguments.is_traced(picked)
            or np.asarray(picked).dtype != bool
            or np.shape(picked) not in ((), row[peak].shape)
        ):
            raise ValueError(f"{argument}[{key!r}] must be True, False, or one of those for each peak (it is static)")
        row[peak] |= np.asarray(picked)
    return np.concatenate([table.ravel(), extra])


def limits(bounds: Any, shape: Shape, count: int, batch: tuple[int, ...]) -> tuple[arguments.Numbers, ...]:
    """The lower and upper tables of a ``bounds`` argument, a row a spectrum. They are NaN where it says nothing."""
    if not isinstance(bounds, Mapping | None):
        raise ValueError(f'bounds must be a dict such as {{"fwhm": (2, 20)}}, not {bounds!r}')
    xp = jnp if arguments.is_traced(list((bounds or {}).values())) else np
    sides = [xp.full((1, len(shape.names), count), np.nan)] * 2
    for key, pair in (bounds or {}).items():
        name, peak = _target("bounds", key, shape.names, count)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"bounds[{key!r}] must be a pair (low, high), not {pair!r}")
        picked = np.zeros((len(shape.names), count), bool)
        picked[shape.names.index(name), peak] = True
        for side, value in enumerate(pair):
            if value is not None:
                label, core = f"bounds[{key!r}]", (count,) if isinstance(peak, slice) else ()
                value = arguments.require(label, arguments.numbers(label, value), lambda v: v == v, "a number or None")
                value = arguments.rows(label, value, batch, core)
                sides[side] = xp.where(picked, value.reshape(len(value), 1, *(core or (1,))), sides[side])
    if xp is np and np.any(sides[0] > sides[1]):
        raise ValueError("bounds must be (low, high) with low no greater than high")
    return tuple(sides)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ties:
    """Parameters that are functions of the peaks."""

    functions: tuple[Callable, ...]
    targets: tuple[tuple[str, int], ...] = dataclasses.field(metadata={"static": True})

    def mask(self, shape: Shape, count: int) -> np.ndarray:
        tied = np.zeros((len(shape.names), count), bool)
        for name, peak in self.targets:
            tied[HEIGHT if name == "area" else shape.names.index(name), peak] = True
        return tied

    def apply(self, shape: Shape, span: tuple[Array, Array], table: Array) -> Array:
        """``table`` with its tied entries computed. A pass for each tie settles chains of them in any order."""
        area_unit = shape.units[1] * shape.units[2]

        def one_pass(_: int, table: Array) -> Array:
            for function, (name, peak) in zip(self.functions, self.targets, strict=True):
                users, areas = to_user(table, shape), shape.areas(table, span) * area_unit
                value = jnp.asarray(function(from_table(shape, users, areas, jnp.ones(len(areas), bool))), table.dtype)
                if value.size != 1:
                    raise ValueError(f"tie[{(name, peak)!r}] must return one number, not an array of {value.shape}")
                if name == "area":
                    unit_height = shape.areas(table.at[HEIGHT].set(1), span)[peak] * area_unit
                    table = table.at[HEIGHT, peak].set(value.reshape(()) / unit_height)
                else:
                    row = shape.names.index(name)
                    table = table.at[row, peak].set(to_kernel(users.at[row].set(value.reshape(())), shape)[row, peak])
            return table

        return lax.fori_loop(0, len(self.targets), one_pass, table)


def ties(tie: Any, shape: Shape, count: int) -> Ties:
    example = '{("position", 1): lambda peaks: peaks.position[0] + 3.67}'
    if not isinstance(tie, Mapping | None) or not all(map(callable, (tie or {}).values())):
        raise ValueError(f"tie must be a dict of functions, such as {example}")
    targets = []
    for key in tie or {}:
        name, peak = _target("tie", key, (*shape.names, "area"), count)
        if isinstance(peak, slice):
            raise ValueError(f"tie must name a parameter and a peak, as in {example}")
        targets.append((name, peak))
    resolved = Ties(tuple(map(arguments.as_pytree, (tie or {}).values())), tuple(targets))
    if resolved.mask(shape, count).sum() < len(targets):
        raise ValueError("tie names one parameter twice; an area is tied through its peak's height")
    return resolved
