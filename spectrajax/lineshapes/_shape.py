"""The resolved form of a ``shape=`` argument, which computes the curves and areas of a table of peaks.

A table is ``[parameters, peaks]``, with the rows position, height, FWHM and then the shape's own parameters.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core.arguments import as_pytree, float_type
from spectrajax._core.numerics import matmul
from spectrajax._core.types import MultipletLike, ShapeLike
from spectrajax._runtime.sharding import per_shard
from spectrajax.lineshapes import _departures, _multiplets
from spectrajax.lineshapes._catalogue import CATALOGUE, Parameter, own_parameters
from spectrajax.lineshapes._closed_form import real

COMMON = ("position", "height", "fwhm")
POSITION, HEIGHT, FWHM = range(3)
USER = "user"  # stands for a user's function where only names can be kept

_Scalar = Array | float
_Span = tuple[_Scalar, _Scalar]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shape:
    """One line shape for all peaks, or one for each."""

    functions: tuple[Callable | None, ...]  # users' functions; None for the catalogue's
    units: tuple[_Scalar, _Scalar, _Scalar]  # the origin and unit of x and the unit of y, for users' functions
    kinds: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    own: tuple[tuple[Parameter, ...], ...] = dataclasses.field(metadata={"static": True})
    lines: _multiplets.Lines | None = None  # set if each peak is a multiplet; a table then describes its first line
    which: Array | None = None  # each peak's index into `kinds`, if that lists each kind once instead of per peak

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The shapes' own parameters, each name once."""
        return tuple({p.name: p for own in self.own for p in own}.values())

    @property
    def names(self) -> tuple[str, ...]:
        """The names of a table's rows."""
        return COMMON + tuple(p.name for p in self.parameters)

    def facts(self, fact: str, count: int) -> np.ndarray:
        """A field of ``Parameter``, as ``[own parameters, peaks]``.

        A parameter that a peak's shape lacks is fixed at 0.
        """
        by_name = [{p.name: getattr(p, fact) for p in own} for own in self.own]
        lacking = 1.0 if fact == "spread" else 0.0
        values = np.array([[own.get(p.name, lacking) for own in by_name] for p in self.parameters])
        values = values.reshape(-1, len(self.own))
        if self.which is not None:
            return jnp.asarray(values, float_type())[:, self.which]  # type: ignore[return-value]
        return np.broadcast_to(values, (len(self.parameters), count))

    def indexed(self, slots: int) -> Shape:
        """This shape with each kind listed once and an index per peak, so that the peaks can be reordered.

        Any additional slots get the first kind.
        """
        if len(self.kinds) == 1:
            return self
        entries = list(zip(self.kinds, map(id, self.functions), strict=True))
        firsts = [entries.index(entry) for entry in dict.fromkeys(entries)]
        which = [firsts.index(entries.index(entry)) for entry in entries] + [0] * (slots - len(entries))
        functions, kinds, own = (tuple(field[k] for k in firsts) for field in (self.functions, self.kinds, self.own))
        return dataclasses.replace(self, functions=functions, kinds=kinds, own=own, which=np.array(which))  # type: ignore[arg-type]

    @property
    def departs(self) -> bool:
        """Whether the last rows of a table are ``lean``, the two wings and their length."""
        return self.own[0][-len(_departures.DEPARTURES) :] == _departures.DEPARTURES

    def departing(self, names: Iterable[str] = _departures.NAMES) -> Shape:
        """Add ``lean`` and the wings to this shape, if ``names`` includes any of them and the shape supports them."""
        if not set(names) & set(_departures.NAMES):
            return self
        if self.departs or len(self.kinds) > 1 or self.kinds[0] == USER or not CATALOGUE[self.kinds[0]].lower_side:
            return self
        return dataclasses.replace(self, own=(self.own[0] + _departures.DEPARTURES,))

    def exact(self) -> Shape:
        """This shape without ``lean`` and the wings."""
        return dataclasses.replace(self, own=(self.own[0][: -len(_departures.NAMES)],)) if self.departs else self

    def in_units(self, x_origin: _Scalar, x_unit: _Scalar, y_unit: _Scalar) -> Shape:
        return dataclasses.replace(self, units=(x_origin, x_unit, y_unit))

    def grouped(self, multiplet: MultipletLike) -> Shape:
        return dataclasses.replace(self, lines=_multiplets.resolve(multiplet))

    def members(self, position: Float[Array, " peaks"]) -> tuple[Float[Array, "lines peaks"], Float[Array, "lines 1"]]:
        """The positions of all lines of each multiplet, and their heights relative to the first line."""
        if self.lines is None:
            return position[None], jnp.ones((1, 1), position.dtype)
        origin, x_unit, _ = self.units
        later = position + self.lines.shifts(origin + x_unit * position) / x_unit
        return jnp.concatenate([position[None], later]), jnp.append(1, self.lines.ratios)[:, None]

    @jax.jit
    def curves(self, x: Float[Array, " n"], table: Float[Array, "rows peaks"]) -> Float[Array, "peaks n"]:
        def of(table: Array) -> Array:
            return self._by_kind(lambda k, part: self._profile(k, x, part[..., None]), table)

        if self.lines is None:
            return of(table)
        positions, shares = self.members(table[POSITION])
        return jnp.sum(shares[..., None] * jax.vmap(lambda at: of(table.at[POSITION].set(at)))(positions), 0)

    def summed(self, x: Float[Array, " n"], table: Float[Array, "rows peaks"]) -> Float[Array, " n"]:
        """The sum of the curves, as a matrix product, because a CPU does not vectorise a sum over so short an axis."""
        return matmul(jnp.ones(table.shape[1], x.dtype), self.curves(x, table))

    def total(self, x: Float[Array, " n"], table: Float[Array, "rows peaks"]) -> Float[Array, " n"]:
        """The sum of the curves, in a form whose gradient is three times as fast on a CPU.

        The parameters are expanded by an outer product instead of a broadcast. The transpose of a broadcast is a sum,
        which XLA does not vectorise, while that of an outer product is a matrix product.
        """
        if len(self.kinds) > 1 or self.kinds[0] == USER or self.lines is not None:
            return self.curves(x, table).sum(0)
        # Other shapes derive constants from their own parameters, which must not be done for each sample.
        rows = len(table) if self.kinds[0].endswith("pseudo_voigt") else len(COMMON)
        wide = [matmul(row[:, None], jnp.ones((1, len(x)), table.dtype)) for row in table[:rows]]
        values: Any = [*wide, *table[rows:, :, None]]
        return self._profile(0, x, values).sum(0)

    @jax.jit
    def areas(self, table: Float[Array, "rows peaks"], span: _Span | None) -> Float[Array, " peaks"]:
        """Each peak's integral. One that diverges is taken over ``span``, and is NaN if ``span`` is None."""

        def of_kind(k: int, part: Array) -> Array:
            unit_area = None if self.kinds[k] == USER else CATALOGUE[self.kinds[k]].unit_area
            if self.departs:
                unit_area = functools.partial(_departures.unit_area, CATALOGUE[self.kinds[k]])
            if unit_area is not None:
                return part[HEIGHT] * part[FWHM] * unit_area(**self._own_values(k, part))
            return _integral(lambda x, t: self._profile(k, x, t[..., None]), part, span, self.kinds[k] == USER)

        return self._by_kind(of_kind, table)

    def _by_kind(self, function: Callable[[int, Array], Array], table: Array) -> Array:
        if len(self.kinds) == 1:
            return function(0, table)
        if self.which is not None:
            return sum(self._where_kind(k, function, table) for k in range(len(self.kinds)))  # type: ignore[return-value]
        return jnp.concatenate([function(k, table[:, k : k + 1]) for k in range(len(self.kinds))])

    def _where_kind(self, k: int, function: Callable[[int, Array], Array], table: Array) -> Array:
        """Evaluate ``function`` for the peaks of kind ``k``, and give 0 for the others.

        The other peaks' parameters may be out of range for this kind, so safe values are substituted first.
        """
        starts = {p.name: np.nan_to_num(p.start, nan=1) for p in self.own[k]}
        harmless = np.array([starts.get(p.name, 0) for p in self.parameters], table.dtype)[:, None]
        values = function(k, table.at[3:].set(jnp.where(self.which == k, table[3:], harmless)))
        return jnp.where(self.which == k, values.T, 0).T

    def _own_values(self, k: int, table: Array) -> dict[str, Array]:
        return {p.name: table[self.names.index(p.name)] for p in self.own[k]}

    def _profile(self, k: int, x: Array, table: Array) -> Array:
        function, own = self.functions[k], self._own_values(k, table)
        if self.departs:
            return table[HEIGHT] * _departures.curve(CATALOGUE[self.kinds[k]], x, table[POSITION], table[FWHM], **own)
        if function is None:
            return CATALOGUE[self.kinds[k]].function(x, table[POSITION], table[HEIGHT], table[FWHM], **own)
        origin, x_unit, y_unit = self.units
        common = (origin + x_unit * table[POSITION, :, 0], y_unit * table[HEIGHT, :, 0], x_unit * table[FWHM, :, 0])
        # A peak at a time, so that the function need not broadcast.
        one = jax.vmap(lambda at, common, own: function(at, *common, **own), (0 if x.ndim > 1 else None, 0, 0))
        return one(origin + x_unit * x, common, {name: value[:, 0] for name, value in own.items()}) / y_unit


def _units(shape: Shape) -> tuple[Array, Array]:
    origin, x_unit, y_unit = shape.units
    own = len(shape.parameters)
    shift, scale = [origin] + [0] * (2 + own), [x_unit, y_unit, x_unit] + [1] * own
    return jnp.asarray(shift, float_type())[:, None], jnp.asarray(scale, float_type())[:, None]


def to_user(table: Array, shape: Shape, origin: bool = True) -> Array:
    """Convert a table from the kernels' units to the user's. For standard errors, pass ``origin=False``."""
    shift, scale = _units(shape)
    return table * scale + shift * origin


def to_kernel(table: Array, shape: Shape) -> Array:
    shift, scale = _units(shape)
    return (table - shift) / scale


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_FAR = 1e5  # the integration limit in FWHM; only 3e-6 of a Lorentzian's area lies beyond it


def _integral(profile: Callable, table: Array, span: _Span | None, may_converge: bool) -> Array:
    """Gauss–Legendre quadrature on each side of the apex, with nodes that thin out along the tails."""

    def between(table: Array, low: Array | float, high: Array | float) -> Array:
        total = jnp.zeros_like(table[HEIGHT])
        middle = jnp.clip(0, low, high)
        for ends in ((low, middle), (middle, high)):
            first, last = (jnp.arcsinh(4 * jnp.broadcast_to(end, total.shape))[:, None] for end in ends)
            t = first + (last - first) * real(_NODES + 1) / 2
            x = table[POSITION, :, None] + table[FWHM, :, None] * jnp.sinh(t) / 4
            total += jnp.sum(profile(x, table) * jnp.cosh(t) * real(_WEIGHTS) * (last - first), -1) / 8
        return total * table[FWHM]

    converges = jnp.zeros(table.shape[1], bool)
    if may_converge:
        fixed = lax.stop_gradient(table)
        whole, most, upper = between(fixed, -_FAR, _FAR), between(fixed, -_FAR / 30, _FAR / 30), between(fixed, 0, _FAR)
        left_out = jnp.abs(whole - most) + jnp.abs(upper - between(fixed, 0, _FAR / 30))
        converges = left_out <= 1e-3 * jnp.abs(whole)
    if span is None:
        return jnp.where(converges, between(table, -_FAR, _FAR), jnp.nan)
    low, high = ((end - table[POSITION]) / table[FWHM] for end in span)
    return between(table, jnp.where(converges, -_FAR, low), jnp.where(converges, _FAR, high))


def resolve(shape: ShapeLike, count: int | None = None) -> Shape:
    """``shape`` is a name or a function or, where the ``count`` of peaks is known, a list with one for each."""
    several = shape if isinstance(shape, list | tuple) and not callable(shape) else None
    if several is not None and len(several) != count:
        allowed = "a single name or function" if count is None else f"one name or function, or a list of {count}"
        raise ValueError(f"shape must be {allowed}, not a list of {len(several)}")
    functions, kinds, own = zip(*map(_resolve_one, [shape] if several is None else several), strict=True)
    return Shape(functions, (0.0, 1.0, 1.0), kinds, own)


def _resolve_one(shape: object) -> tuple[Callable | None, str, tuple[Parameter, ...]]:
    for name, entry in CATALOGUE.items():
        if shape is entry.function or (isinstance(shape, str) and shape == name):
            return None, name, entry.parameters
    if not callable(shape):
        raise ValueError(f"shape must be a function or one of {', '.join(CATALOGUE)}, not {shape!r}")
    return as_pytree(shape), USER, own_parameters(shape)


def tabulate(shape: Shape, values: Mapping[str, ArrayLike]) -> Float[Array, "... rows peaks"]:
    """Stack values given by name into tables. The shape's own parameters default to their starts."""
    common = jnp.broadcast_arrays(*(jnp.atleast_1d(real(values[name])) for name in COMMON))
    own = []
    for parameter, start in zip(shape.parameters, shape.facts("start", len(shape.own)), strict=True):
        if parameter.name not in values and np.isnan(start).any():
            raise ValueError(f"the shape's parameter {parameter.name!r} has no default, and needs a value")
        own.append(real(values.get(parameter.name, start)))
    return jnp.stack(jnp.broadcast_arrays(*common, *own), -2)


def check_names(shape: Shape, names: Iterable[str]) -> None:
    for name in names:
        if name not in shape.names:
            raise ValueError(f"{name!r} is not a parameter of this shape, which has {', '.join(shape.names)}")


def area(
    shape: ShapeLike,
    position: ArrayLike,
    height: ArrayLike,
    fwhm: ArrayLike,
    *,
    span: _Span | None = None,
    **parameters: ArrayLike,
) -> Array:
    """The integral of a line shape.

    ::

        area = height * fwhm * (the shape's area at unit height and FWHM)

    That factor is ``sqrt(π / log(16))`` for a Gaussian, and ``π / 2`` for a Lorentzian. A function of your own is
    integrated by Gauss–Legendre quadrature.

    Args:
        shape: A name, a function ``f(x, position, height, fwhm, ...)``, or a list with one of these for each peak.
        position: The apex.
        height: The value at the apex.
        fwhm: The full width at half maximum.
        span: ``(low, high)``, the interval to integrate over if the full integral diverges. That is so for ``fano`` and
            ``doniach_sunjic``, and may be for your own shape. Integrals that converge ignore it.
        **parameters: The shape's own parameters, such as ``eta``.

    Returns:
        The areas, in the shape to which the values broadcast. A divergent integral is NaN without ``span``.

    Raises:
        ValueError: If the shape is unknown, lacks one of ``parameters``, or needs one that is not given.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> areas = sj.lineshapes.area("pseudo_voigt", position=100, height=1, fwhm=2, eta=[0, 1])
        >>> print(np.array(areas).round(2))
        [2.13 3.14]
    """
    values = {"position": position, "height": height, "fwhm": fwhm, **parameters}
    result_shape = jnp.broadcast_shapes(*(real(value).shape for value in values.values()))
    resolved = resolve(shape, result_shape[-1] if result_shape else 1)
    check_names(resolved, parameters)
    return areas(resolved, tabulate(resolved, values), span).reshape(result_shape)


@per_shard
@jax.jit
def areas(shape: Shape, tables: Array, span: _Span | None) -> Array:
    return jnp.vectorize(lambda table: shape.areas(table, span), signature="(r,k)->(k)")(tables)
