"""``jax.jit`` with the compiler settings that suit long programs of small operations."""

import contextvars
import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from spectrajax._runtime.sharding import per_shard
from spectrajax._runtime.tracing import has_x64, is_traced, on_cpu

_LEVEL = "xla_backend_optimization_level"
# XLA's CPU defaults suit large arrays. These options apply per computation, and leave JAX's configuration alone.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # compiling with them takes three times the memory
    "xla_cpu_experimental_ynn_fusion_type": "",  # waking a thread takes longer than these reductions
    # Never combine this with xla_cpu_multi_thread_eigen=False. LLVM then exhausts the memory on some small products.
    "xla_cpu_prefer_vector_width": 512,
    _LEVEL: 1,  # kernels this simple gain nothing from more, and take a third longer to build
    "xla_llvm_disable_expensive_passes": True,
    # The first pass takes seconds on nested loops. The second splits each sum into three kernels, though it vectorises
    # without that. The third spreads a kernel over threads, but each thread already has its own spectra.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,tree_reduction_rewriter,cpu-parallel-task-assigner",
}

# The command line sets this to cache programs between its runs. `keeper(description, build)` returns the programs.
KEEPER: contextvars.ContextVar[Callable | None] = contextvars.ContextVar("keeper", default=None)
_PROGRAMS: dict[tuple, list] = {}  # keyed by their arguments, since lowering again takes as long as three spectra


def _prefers_fast_compilation() -> bool:
    """Whether the user prefers a short compilation to a fast program."""
    return bool(jax.config.read("jax_disable_most_optimizations"))


def cpu_options() -> dict[str, Any]:
    known = _known_options() if on_cpu() else {}
    return {name: 0 if name == _LEVEL and _prefers_fast_compilation() else value for name, value in known.items()}


@functools.cache
def _known_options() -> dict[str, Any]:
    """The entries of ``_CPU_OPTIONS`` that this version of XLA accepts."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile({name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if known(name)}


_constant = jax.jit(lambda: 0)


def is_staged(arguments: PyTree) -> bool:
    """Whether a call is part of a user's transformation. Under ``jit``, even an operation on constants is traced."""
    return is_traced((arguments, _constant()))


class _Compiled:
    def __init__(self, function: Callable, static: tuple[str, ...]) -> None:
        self._function, self._static, self._parameters = function, static, tuple(inspect.signature(function).parameters)
        self._nested = per_shard(jax.jit(function, static_argnames=static))
        self._direct: dict[tuple[bool, bool], jax.stages.Wrapped] = {}

    @property
    def _tuned(self) -> jax.stages.Wrapped:
        if (key := (_prefers_fast_compilation(), on_cpu())) not in self._direct:
            self._direct[key] = jax.jit(self._function, static_argnames=self._static, compiler_options=cpu_options())
        return self._direct[key]

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Call the function. Inside a user's own ``jit`` or other transformation, the user's settings apply."""
        return (self._nested if is_staged(arguments) else self._tuned)(*arguments)

    def lowered(self, *arguments: PyTree) -> jax.stages.Lowered:
        """Lower the function. Any thread may compile the result, which then takes only the non-static arguments."""
        return self._tuned.lower(*arguments)

    def ready(self, *arguments: PyTree) -> jax.stages.Compiled:
        return self.kept(arguments, lambda: [self.lowered(*arguments).compile()])[0]

    def kept(self, arguments: tuple, build: Callable[[], list]) -> list:
        """The programs for arguments of these types, from this process's cache, the disk cache, or else ``build``."""
        named = dict(zip(self._parameters, arguments, strict=True))
        constants = tuple(named.pop(name) for name in self._static)
        leaves, structure = jax.tree.flatten(named)
        types = tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        programs, key = (
            _held(),
            (
                self,
                constants,
                structure,
                types,
                _prefers_fast_compilation(),
                has_x64(),
                jax.default_device.value,
                KEEPER.get(),
            ),
        )
        if key not in programs:
            description = re.sub(r" at 0x\w+", "", repr(key[1:-2]))
            programs[key] = build() if (keeper := KEEPER.get()) is None else keeper(description, build)
        return programs[key]


@jax.jit
def _token() -> int:
    _PROGRAMS.clear()
    return 0


def _held() -> dict:
    """This process's cache of programs. After ``jax.clear_caches``, JAX traces ``_token`` again, which empties it."""
    _token()  # not eval_shape, whose cache entry is evicted when a long program is traced
    return _PROGRAMS


def compiled(*static: str) -> Callable[[Callable], _Compiled]:
    return lambda function: _Compiled(function, static)
