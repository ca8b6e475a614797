"""Calls whose transformations are only noted, and carried out when the call is lowered.

A ``Driver`` then applies them to a function. So it can choose a form by platform, and trace no other.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from spectrajax._runtime.tracing import has_x64, on_cpu

Flat = Callable[..., Sequence[Array]]


class Driver(Protocol):
    def __call__(self, call: "Call", values: Sequence[Array], cpu: bool) -> Sequence[Array]: ...


class Call(NamedTuple):
    driver: Driver
    x64: bool
    results: tuple[jax.ShapeDtypeStruct, ...]  # before any transformation
    steps: tuple[tuple, ...]  # each is a transformation of flat functions, with its static arguments

    def then(self, *step: object) -> "Call":
        return self._replace(steps=(*self.steps, step))

    @property
    def is_derivative(self) -> bool:
        return any(step[0] is _tangents for step in self.steps)

    def run(self, form: Callable, *values: Array) -> Sequence[Array]:
        """Call a function of the original arguments, with every transformation so far."""
        for transformation, *static in self.steps:
            form = functools.partial(transformation, form, *static)
        with jax.enable_x64(self.x64):
            return form(*values)

    def blank(self, *_: PyTree) -> list[Array]:
        """Stands in for the forms where only shapes matter."""
        return [jnp.zeros(result.shape, result.dtype) for result in self.results]


def defer(driver: Driver, arguments: tuple, like: PyTree) -> PyTree:
    """The ``driver``'s result, which has the shapes of ``like``. A derivative keeps no intermediate values."""
    (values, structure), (results, shape) = jax.tree.flatten(arguments), jax.tree.flatten(like)
    shapes = tuple(jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results)
    call = Call(driver, has_x64(), shapes, ((_flat, structure),))
    return jax.tree.unflatten(shape, _deferred.bind(*values, call=call))


def _flat(form: Callable, structure: PyTreeDef, *values: Array) -> list[Array]:
    return jax.tree.leaves(form(*jax.tree.unflatten(structure, values)))


def _mapped(form: Flat, axes: tuple[int | None, ...], *values: Array) -> Sequence[Array]:
    return jax.vmap(form, axes)(*values)


def _of_some(form: Flat, chosen: tuple[bool, ...], others: Sequence[Array]) -> Flat:
    """``form`` as a function of its ``chosen`` arguments alone."""

    def partly(*own: Array) -> Sequence[Array]:
        sources = iter(others), iter(own)
        return form(*(next(sources[is_own]) for is_own in chosen))

    return partly


def _where(chosen: Sequence[bool], values: Sequence, wanted: bool = True) -> list:
    return [value for value, is_chosen in zip(values, chosen, strict=True) if is_chosen == wanted]


def _tangents(form: Flat, moving: tuple[bool, ...], real: tuple[bool, ...], *values: Array) -> list[Array]:
    primals, tangents = values[: len(moving)], list(values[len(moving) :])
    partly = _of_some(form, moving, _where(moving, primals, False))
    return _where(real, jax.jvp(partly, _where(moving, primals), tangents)[1])


def _transposed(form: Flat, linear: tuple[bool, ...], shapes: tuple, *values: Array) -> Sequence[Array]:
    known = linear.count(False)
    return jax.linear_transpose(_of_some(form, linear, values[:known]), *shapes)(list(values[known:]))


def _batch(values: Sequence[Array], axes: Sequence[int | None], *, call: Call) -> tuple[list[Array], list[int]]:
    results = _deferred.bind(*values, call=call.then(_mapped, tuple(axes)))
    return results, [0] * len(results)


def _differentiate(primals: Sequence[Array], tangents: Sequence[Array], *, call: Call) -> tuple[list[Array], list]:
    results = _deferred.bind(*primals, call=call)
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    real = tuple(jnp.issubdtype(result.dtype, jnp.inexact) for result in results)
    slopes = iter(_deferred.bind(*primals, *_where(moving, tangents), call=call.then(_tangents, moving, real)))
    still = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [next(slopes) if is_real else zero for is_real, zero in zip(real, still, strict=True)]


def _transpose(cotangents: Sequence[Array], *values: Array, call: Call) -> list[Array | None]:
    linear = tuple(map(ad.is_undefined_primal, values))
    shapes = tuple(jax.ShapeDtypeStruct(value.aval.shape, value.aval.dtype) for value in _where(linear, values))
    given = (*_where(linear, values, False), *map(ad.instantiate_zeros, cotangents))
    slopes = iter(_deferred.bind(*given, call=call.then(_transposed, linear, shapes)))
    return [next(slopes) if is_linear else None for is_linear in linear]


def _carry_out(*values: Array, call: Call, cpu: bool) -> Sequence[Array]:
    return call.driver(call, values, cpu)


_deferred = Primitive("spectrajax_deferred")
_deferred.multiple_results = True
_deferred.def_impl(lambda *values, call: _carry_out(*values, call=call, cpu=on_cpu()))
_deferred.def_abstract_eval(lambda *avals, call: jax.make_jaxpr(lambda *v: call.run(call.blank, *v))(*avals).out_avals)
mlir.register_lowering(_deferred, mlir.lower_fun(functools.partial(_carry_out, cpu=True)), platform="cpu")
mlir.register_lowering(_deferred, mlir.lower_fun(functools.partial(_carry_out, cpu=False)))
batching.primitive_batchers[_deferred] = _batch
ad.primitive_jvps[_deferred] = _differentiate
ad.primitive_transposes[_deferred] = _transpose
