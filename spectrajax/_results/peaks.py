"""``Peaks``, and the operations on peaks that need no signal."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.types import MultipletLike, ShapeLike
from spectrajax._results.printing import printable
from spectrajax._results.remainders import remainder_of_given
from spectrajax._runtime.sharding import per_shard
from spectrajax.lineshapes import _departures, _shape
from spectrajax.lineshapes._catalogue import CATALOGUE
from spectrajax.lineshapes._closed_form import real
from spectrajax.lineshapes._shape import COMMON, FWHM, USER, Shape

_FIELDS = (*COMMON, "area", "present")
_RESOLVED = 1e-3  # a fraction of the FWHM: a smaller rounding error in position cannot confuse neighbouring peaks


@printable
@jax.tree_util.register_pytree_with_keys_class
class Peaks:
    """Peaks, as an immutable pytree of ``[..., peaks]`` arrays.

    The fields are ``position``, ``height``, ``fwhm``, ``area``, ``present``, and the shape's own parameters by name.
    The number of slots is fixed, as ``jit`` and ``vmap`` need it to be, and ``present`` says which of them hold a peak.
    The arguments broadcast together.

    Args:
        position: in the units of ``x``.
        height: above the baseline, in the units of ``y``; negative for a peak that points down.
        fwhm: the full width at half maximum, in the units of ``x``.
        area: computed from the shape, unless given.
        present: False for a slot without a peak.
        shape: a name, a function, or a list with one for each slot. By default, the first built-in shape that has the
            parameters given.
        span: the interval to integrate over if the shape's area diverges, as for ``lineshapes.area``.
        **parameters: the shape's own parameters, such as ``eta``. The corrections ``lean``, ``left_wing``,
            ``right_wing`` and ``wing_length``, which ``analyze`` fits, become fields only if one of them is given.

    Raises:
        ValueError: if a FWHM is not positive, the fields do not broadcast, or the shape lacks a parameter.

    Examples:
        A Lorentzian's area is π/2 times its height and its FWHM:

        >>> import spectrajax as sj
        >>> peaks = sj.Peaks(position=[1001, 1032], height=[10, 3], fwhm=2, shape="lorentzian")
        >>> peaks.fwhm.tolist(), [round(area, 2) for area in peaks.area.tolist()]
        ([2.0, 2.0], [31.42, 9.42])
    """

    position: Array
    height: Array
    fwhm: Array
    area: Array
    present: Array
    _kinds: tuple[str, ...]
    _own: tuple[str, ...]

    def __init__(
        self,
        position: ArrayLike,
        height: ArrayLike,
        fwhm: ArrayLike,
        area: ArrayLike | None = None,
        present: ArrayLike = True,
        *,
        shape: ShapeLike | None = None,
        span: tuple[ArrayLike, ArrayLike] | None = None,
        **parameters: ArrayLike,
    ) -> None:
        stated = {"position": position, "height": height, "fwhm": fwhm, **parameters, "present": present}
        given = {name: arguments.numbers(name, value) for name, value in stated.items()}
        arguments.positive("fwhm", given["fwhm"])
        try:
            size = jnp.broadcast_shapes((1,), *(value.shape for value in given.values()))
        except ValueError as error:
            shapes = ", ".join(f"{name} {value.shape}" for name, value in given.items())
            raise ValueError(f"the fields of Peaks must broadcast together, but are {shapes}") from error
        values = {name: jnp.broadcast_to(real(value), size) for name, value in given.items()}
        present = values.pop("present") > 0

        kinds: tuple[str, ...] = (USER,)
        if shape is None:
            own = set(parameters) - set(_departures.NAMES)
            fitting = (n for n, entry in CATALOGUE.items() if own <= {p.name for p in entry.parameters})
            shape = next(fitting, None)
        if shape is not None:
            resolved = _shape.resolve(shape, size[-1]).departing(parameters)
            _shape.check_names(resolved, parameters)
            table, kinds = _shape.tabulate(resolved, values), resolved.kinds
            values = dict(zip(resolved.names, jnp.moveaxis(table, -2, 0), strict=True))
            area = jnp.where(present, _shape.areas(resolved, table, span), 0) if area is None else area
        area = jnp.broadcast_to(real(jnp.nan if area is None else area), size)
        self.__dict__.update(assemble(kinds, values | {"area": area, "present": present}).__dict__)

    @property
    def parameters(self) -> dict[str, Array]:
        """The line shape's own parameters, such as ``eta``. They do not include ``lean`` and the wings."""
        departures = () if USER in self._kinds else _departures.NAMES
        return {name: self.__dict__[name] for name in self._own if name not in departures}

    def replace(self, **fields: ArrayLike) -> Peaks:
        """Return a copy with new values in some fields. No other field changes, so ``area`` is not recomputed.

        Args:
            **fields: the new arrays, by name. They are neither checked nor broadcast.

        Returns:
            Peaks of the same shape.

        Raises:
            ValueError: if a name is not a field of these peaks.

        Examples:
            >>> import spectrajax as sj
            >>> peaks = sj.Peaks(position=[1001, 1032], height=[10, 3], fwhm=2, shape="lorentzian")
            >>> peaks.replace(position=peaks.position - 1.5).position.tolist()
            [999.5, 1030.5]
        """
        for name in fields:
            if name not in _FIELDS + self._own:
                raise ValueError(f"{name!r} is not a field of these peaks, which have {', '.join(fields_of(self))}")
        return assemble(self._kinds, fields_of(self) | {name: jnp.asarray(value) for name, value in fields.items()})

    def __getattr__(self, name: str) -> Array:
        raise AttributeError(f"these peaks have no field {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Peaks is immutable; use replace()")

    def tree_flatten_with_keys(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, Array]], tuple]:
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in fields_of(self).items()]
        return children, (self._kinds, self._own)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: Iterable[Array]) -> Peaks:
        return assemble(static[0], dict(zip(_FIELDS + static[1], leaves, strict=True)))


def fields_of(peaks: Peaks) -> dict[str, Array]:
    return {name: peaks.__dict__[name] for name in _FIELDS + peaks._own}


def assemble(kinds: tuple[str, ...], fields: dict[str, Any]) -> Peaks:
    """``Peaks`` from finished fields, without checks."""
    peaks = object.__new__(Peaks)
    peaks.__dict__.update(fields, _kinds=kinds, _own=tuple(name for name in fields if name not in _FIELDS))
    return peaks


def from_table(shape: Shape, table: Array, area: Array, present: Array) -> Peaks:
    return assemble(shape.kinds, dict(zip(shape.names, table, strict=True)) | {"area": area, "present": present})


def shape_of(peaks: Peaks, shape: ShapeLike | None) -> Shape:
    """``named_shape``, extended by ``lean`` and the wings if the peaks have them."""
    return named_shape(peaks, shape).departing(peaks._own)


def named_shape(peaks: Peaks, shape: ShapeLike | None) -> Shape:
    """The shape that the caller names, or else the one that the peaks were made with."""
    if not isinstance(peaks, Peaks):
        raise ValueError(f"peaks must be a Peaks, not {type(peaks).__name__}")
    if shape is None:
        if USER in peaks._kinds:
            raise ValueError("shape must be given: these peaks are of a user's own function")
        shape = peaks._kinds[0] if len(peaks._kinds) == 1 else peaks._kinds
    return _shape.resolve(shape, jnp.shape(peaks.position)[-1] if jnp.ndim(peaks.position) else 1)


def to_tables(peaks: Peaks, shape: Shape) -> Array:
    """The parameter tables, ``[..., rows, peaks]``. Absent peaks get zero height, whatever their slots hold."""
    tables = _shape.tabulate(shape, fields_of(peaks))
    blank = (
        jnp.zeros(len(shape.names))
        .at[FWHM]
        .set(1)
        .at[3:]
        .set(jnp.nan_to_num(shape.facts("start", len(shape.own))[:, 0]))
    )
    return jnp.where(jnp.atleast_1d(peaks.present)[..., None, :], tables, blank[:, None])


def evaluate(peaks: Peaks, x: ArrayLike, *, shape: ShapeLike | None = None, multiplet: MultipletLike = None) -> Array:
    """Each peak's curve along an axis.

    Args:
        peaks: ``[..., peaks]``.
        x: the axis, ``[..., n]``. Its leading axes broadcast with those of the peaks.
        shape: by default, the line shape that the peaks were made with. A user's own function must be given again.
            Static.
        multiplet: as for ``analyze``. Without it, only the first line of each multiplet is evaluated.

    Returns:
        The curves, ``[..., peaks, n]``, which are zero for absent peaks. Sum over axis -2 for the total.

    Raises:
        ValueError: if the peaks are of a user's own function, and ``shape`` is not given.

    Examples:
        Half a FWHM from its position, a peak has half its height:

        >>> import spectrajax as sj
        >>> peaks = sj.Peaks(position=[10, 20], height=[8, 4], fwhm=2, shape="gaussian")
        >>> sj.evaluate(peaks, [10, 11, 19, 20]).round().tolist()
        [[8.0, 4.0, 0.0, 0.0], [0.0, 0.0, 2.0, 4.0]]
    """
    resolved, x = shape_of(peaks, shape).grouped(multiplet), arguments.numbers("x", x)
    if x.ndim == 0:
        raise ValueError("x must be an array [..., n], not a single number")
    return _evaluate(resolved, peaks, x)


@per_shard
@jax.jit
def _evaluate(shape: Shape, peaks: Peaks, x: Array) -> Array:
    return jnp.vectorize(shape.curves, signature="(n),(r,k)->(k,n)")(x, to_tables(peaks, shape))


def match(peaks: Peaks, position: ArrayLike, tolerance: ArrayLike) -> Peaks:
    """Select the peaks nearest to the given positions, so that each slot holds the same peak in every spectrum.

    The closest pairs are matched first, and no peak is used twice. To get the standard errors of the same peaks too,
    use ``Analysis.match``.

    Args:
        peaks: ``[..., peaks]``.
        position: the positions to look for, ``[..., wanted]``. The result is in their order.
        tolerance: how far a peak may lie from its position, in the units of ``x``: one value for all positions, or one
            for each.

    Returns:
        ``[..., wanted]``. Where no peak lies within ``tolerance``, the slot is absent and keeps the position asked for.

    Raises:
        ValueError: if a position is not finite, or a tolerance is negative.

    Examples:
        >>> import spectrajax as sj
        >>> peaks = sj.Peaks(position=[1001, 1032], height=[10, 3], fwhm=2, shape="lorentzian")
        >>> matched = sj.match(peaks, [1030, 1600, 1000], tolerance=5)
        >>> matched.position.tolist(), matched.present.tolist()
        ([1032.0, 1600.0, 1001.0], [True, False, True])
    """
    position = arguments.finite("position", position)
    return take(peaks, *nearest(peaks, position, tolerance), position)


def nearest(
    peaks: Peaks, position: ArrayLike, tolerance: ArrayLike, remainder: Array | None = None
) -> tuple[Array, Array]:
    """Pair each position with a slot. Return the slots, and whether each position found one.

    ``remainder`` is what float32 rounded off the peaks' positions.
    """
    tolerance = arguments.require("tolerance", arguments.numbers("tolerance", tolerance), lambda t: t >= 0, "0 or more")
    asked = None if remainder is None else remainder_of_given(position)
    remainders = None if asked is None else (remainder, np.atleast_1d(asked))
    return _nearest(peaks, jnp.atleast_1d(real(position)), real(tolerance), remainders)


@per_shard
@jax.jit
def _nearest(
    peaks: Peaks, wanted: Array, tolerance: Array, remainders: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    def pair(distance: Array) -> Array:
        def closest(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            distance, slots = state
            row, slot = jnp.unravel_index(jnp.argmin(distance), distance.shape)
            slots = slots.at[row].set(jnp.where(distance[row, slot] < jnp.inf, slot, slots[row]))
            return distance.at[row].set(jnp.inf).at[:, slot].set(jnp.inf), slots

        return jax.lax.fori_loop(0, len(distance), closest, (distance, jnp.full(len(distance), -1)))[1]

    found = peaks.position[..., None, :]
    apart, tolerance = jax.lax.stop_gradient(found - wanted[..., None]), tolerance[..., None]
    near = jnp.abs(apart) <= tolerance
    if remainders is not None:
        eps = jnp.finfo(apart.dtype).eps
        rounding = eps * jnp.abs(found)
        near &= rounding < _RESOLVED * peaks.fwhm[..., None, :]
        apart += remainders[0][..., None, :] - remainders[1][..., None]
        near |= jnp.abs(apart) <= tolerance + eps * rounding  # the remainders have rounding errors too
    distance = jnp.where(peaks.present[..., None, :] & near, jnp.abs(apart), jnp.inf)
    slots = jnp.vectorize(pair, signature="(m,k)->(m)")(distance)
    return jnp.maximum(slots, 0), slots >= 0


def gather(values: Array, slots: Array, paired: Array, otherwise: Array | np.ndarray | float = 0) -> Array:
    values = jnp.broadcast_to(values, slots.shape[:-1] + values.shape[-1:])
    return jnp.where(paired, jnp.take_along_axis(values, slots, -1), otherwise).astype(values.dtype)


def take(peaks: Peaks, slots: Array, paired: Array, position: ArrayLike) -> Peaks:
    """Select the peaks in ``slots``. An unpaired slot is marked absent and given ``position``."""
    fields = {name: gather(value, slots, True) for name, value in fields_of(peaks).items()}  # type: ignore[arg-type]
    blank: dict[str, Any] = {"position": real(position), "height": 0, "area": 0, "present": False}
    fields |= {name: jnp.where(paired, fields[name], value) for name, value in blank.items()}
    return assemble(peaks._kinds if len(peaks._kinds) == 1 else (USER,), fields)
