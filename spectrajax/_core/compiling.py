"""``jax.jit`` with the compiler settings that suit long programs of small operations."""

import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from spectrajax._core.arguments import is_traced

# XLA's CPU defaults suit large arrays. These hold for one computation only, and leave JAX's configuration alone.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # they take three times the memory to compile with
    "xla_cpu_multi_thread_eigen": False,  # waking a thread takes longer than these matrix products
    "xla_cpu_experimental_ynn_fusion_type": "",  # the same for reductions
    "xla_cpu_prefer_vector_width": 512,
}

# The command line sets this, to keep programs between its runs: `keeper(description, build)` gives a program.
KEEPER: contextvars.ContextVar[Callable | None] = contextvars.ContextVar("keeper", default=None)


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile({name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" and known(name)}


def compiled(*static: str) -> Callable[[Callable], Callable]:
    """Inside a user's own ``jit`` or other transformation, the user's settings hold."""

    def decorate(function: Callable) -> Callable:
        nested = jax.jit(function, static_argnames=static)
        tuned = functools.cache(lambda: jax.jit(function, static_argnames=static, compiler_options=_options()))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            staged = is_traced((arguments, jnp.negative(0)))  # under jit, even an operation on constants is traced
            if staged or (keeper := KEEPER.get()) is None:
                return (nested if staged else tuned())(*arguments)
            named = dict(zip(inspect.signature(function).parameters, arguments, strict=True))
            constants = [named.pop(name) for name in static]
            description = repr((function.__name__, constants, jax.tree.flatten(jax.tree.map(jax.typeof, named))))
            return keeper(description, lambda: tuned().lower(*arguments).compile())(*named.values())

        return call

    return decorate
