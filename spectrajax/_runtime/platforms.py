"""Operations with one form for CPUs and one for accelerators, chosen by the platform that is lowered for.

``lax.platform_dependent`` traces, batches and differentiates every form, which would double the wait for a first
result. Here a form and its transformations are traced only when it is lowered. Every form is right on every device.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.tree_util import Partial
from jaxtyping import PyTree

from spectrajax._runtime.deferred import Call, defer
from spectrajax._runtime.sharding import per_shard


@dataclasses.dataclass(frozen=True)
class _Forms:
    cpu: Callable
    accelerator: Callable
    is_native: bool

    def __call__(self, call: Call, values: Sequence[Array], cpu: bool) -> Sequence[Array]:
        cpu &= not (self.is_native and call.is_derivative)
        return call.run(_traced_once(self.cpu if cpu else self.accelerator), *values)


def by_platform(
    cpu: Callable, accelerator: Callable, *arguments: PyTree, like: PyTree = None, is_native: bool = False
) -> PyTree:
    """``cpu(*arguments)`` or ``accelerator(*arguments)``. Neither may close over a traced value.

    ``like`` has the shapes of the result, which are otherwise found by tracing ``cpu``. A derivative runs the form
    again, and keeps none of its intermediate values. If ``cpu`` ``is_native``, derivatives take the other form.
    """

    @per_shard
    def call(*arguments: PyTree) -> PyTree:
        results = jax.eval_shape(_traced_once(cpu), *arguments) if like is None else like
        return defer(_Forms(cpu, accelerator, is_native), arguments, results)

    return call(*arguments)


def _traced_once(form: Callable) -> Callable:
    return jax.jit(form, inline=True)


def native(function: Callable, *arguments: PyTree) -> PyTree:
    """For a CPU's form: call loops of elementwise operations, and ask XLA to compile them as one native kernel.

    By itself it does so only for very small loops, and runs the others an operation at a time, twenty times slower.
    ``function`` must use each array that it takes or closes over, or the compiler aborts. A derivative may not, so this
    belongs only in a form that ``is_native``.
    """
    return set_xla_metadata(jax.jit(lambda *a: function(*a))(*arguments), xla_cpu_small_call="true", inlineable="false")


def _call(function: Callable, *arguments: PyTree) -> PyTree:
    return function(*arguments)


def one_kernel(function: Callable, *arguments: PyTree) -> PyTree:
    """``native`` on a CPU, and a plain call elsewhere."""
    return by_platform(native, _call, Partial(function), *arguments, is_native=True)
