"""What JAX is doing at the time of a call: its precision, its device, and whether it traces."""

import jax
import numpy as np
from jaxtyping import PyTree


def float_type() -> np.dtype:
    """float32, or float64 where the user has enabled x64."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def has_x64() -> bool:
    return float_type() == np.float64


def is_traced(value: PyTree) -> bool:
    if isinstance(value, np.ndarray):  # a fast path, since a single call checks dozens of NumPy arrays
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def on_cpu() -> bool:
    """Whether JAX's default device is a CPU. JAX traces a function again when that device changes."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"
