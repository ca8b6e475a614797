"""One function on chunks of one size, on all the devices that JAX has."""

import contextvars
import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from spectrajax._core.arguments import float_type
from spectrajax._runtime.compiling import cpu_options


class Runner:
    """Runs a function on chunks, from any thread. It compiles once, and returns NumPy arrays."""

    def __init__(self, function: Callable, size: int, jit: bool, x64: bool) -> None:
        self._function, self._jit, self._x64 = function, jit, x64
        self._size = -(-size // jax.device_count()) * jax.device_count() if jit else size
        self._lock, self._context = threading.Lock(), contextvars.copy_context()
        self._program: Callable | None = None

    def _compile(self, shape: tuple[int, ...]) -> Callable:
        block = jax.ShapeDtypeStruct(shape, float_type())
        if jax.device_count() == 1:
            return jax.jit(self._checked, compiler_options=cpu_options()).lower(block).compile()
        mesh, split = jax.make_mesh((jax.device_count(),), ("spectra",), (AxisType.Auto,)), PartitionSpec("spectra")
        shards = jax.shard_map(self._checked, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        sharding = NamedSharding(mesh, split)
        whole = NamedSharding(mesh, PartitionSpec()) if jax.process_count() > 1 else sharding  # every host gets it all
        jitted = jax.jit(shards, in_shardings=sharding, out_shardings=whole, compiler_options=cpu_options())
        program = jitted.lower(block).compile()
        return lambda y: program(jax.make_array_from_callback(shape, sharding, y.__getitem__))

    def _checked(self, block: np.ndarray | jax.Array) -> PyTree:
        result = self._function(block)
        for leaf in jax.tree.leaves(result):
            if np.shape(leaf)[:1] != block.shape[:1]:
                raise ValueError(
                    f"function must keep the first axis of its input {block.shape}, but gave {np.shape(leaf)}; "
                    "for a function of one spectrum, pass jax.vmap(function)"
                )
        return result

    def __call__(self, block: np.ndarray) -> PyTree:
        count = len(block)
        block = np.asarray(block)
        if count < self._size:
            block = np.pad(block, ((0, self._size - count), (0, 0)), "edge" if count else "constant")
        with jax.enable_x64(self._x64):
            if self._jit:
                with self._lock:
                    self._program = self._program or self._compile(block.shape)
                result = self._program(block.astype(float_type()))
            else:
                result = self._context.copy().run(self._checked, block)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], result)
