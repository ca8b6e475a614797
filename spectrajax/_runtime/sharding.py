"""Make kernels work inside a user's ``shard_map``.

There, the type of each array says over which mesh axes it varies. A loop whose carry starts from a constant then fails
to type-check, whether it is ours, NumPyro's or SciPy's. A kernel never communicates between shards, so the varying axes
are removed from its arguments' types and restored on its results.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _varying(value: Array) -> frozenset:
    return jax.typeof(value).manual_axis_type.varying


# An identity that changes only the type. `lax.pcast` will not do: it only adds axes, and its transpose sums over them.
_retype = Primitive("spectrajax_retype")
_retype.def_abstract_eval(
    lambda aval, *, axes: aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))
)
mlir.register_lowering(_retype, lambda _, value, *, axes: [value])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda slope, value, *, axes: [_retype.bind(slope, axes=value.aval.manual_axis_type.varying)])


def per_shard(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap ``function`` to work inside a ``shard_map``. Outside one, it is called unchanged."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*arguments, **options)
        leaves, structure = jax.tree.flatten((arguments, options))
        traced = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        axes = frozenset().union(*map(_varying, traced.values()))
        if not axes:
            return function(*arguments, **options)

        def call(traced: dict[int, Array]) -> Result:
            positional, named = jax.tree.unflatten(structure, [traced.get(k, leaf) for k, leaf in enumerate(leaves)])
            return function(*positional, **named)

        def untyped(value: Array) -> Array:  # pcast sums the gradient of a replicated value over the shards
            return _retype.bind(lax.pcast(value, tuple(axes - _varying(value)), to="varying"), axes=frozenset())

        def whole(traced: dict[int, Array]) -> Result:
            traced = jax.tree.map(untyped, traced)
            converted, closed = jax.closure_convert(call, traced)
            return jax.tree.map(lambda a: _retype.bind(a, axes=axes), converted(traced, *map(untyped, closed)))

        # No array may escape without its varying axes, either between eager operations or as a residual of the
        # gradient.
        return jax.jit(jax.checkpoint(whole))(traced)

    return wrapped
