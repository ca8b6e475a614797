"""The ``response=`` argument: how the instrument transforms the peaks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core import arguments
from spectrajax._core.numerics import matmul


class Response(NamedTuple):
    function: Callable  # takes the axis and the curve, in the user's order and units
    order: tuple[Array, Array] | None = None  # indices from the user's order to the kernels', and back

    def apply(self, x: Array, curve: Array) -> Array:
        assert self.order is not None
        seen = jnp.asarray(self.function(x[self.order[1]], curve[self.order[1]]))
        if seen.shape != curve.shape:
            raise ValueError(f"response must return a curve of shape {curve.shape}, not {seen.shape}")
        return seen[self.order[0]].astype(curve.dtype)


def _convolved(kernel: Array, x: Array, curve: Array) -> Array:
    """Convolve, centred like NumPy's ``mode="same"``. The curve is extended by its end values."""
    padded = jnp.pad(curve, (len(kernel) // 2, (len(kernel) - 1) // 2), mode="edge")
    return jnp.convolve(padded, kernel, "valid", precision=lax.Precision.HIGHEST)


def _multiplied(matrix: Array, x: Array, curve: Array) -> Array:
    return matmul(matrix, curve)


def resolve(response: object, n: int) -> Response | None:
    if response is None:
        return None
    if callable(response):
        return Response(arguments.as_pytree(response))
    values = arguments.finite("response", response)
    if values.shape != (n, n) and not (values.ndim == 1 and 0 < len(values) <= n):
        raise ValueError(
            f"response must be a kernel no longer than the signal's {n} samples, a matrix of shape {(n, n)} or a "
            f"function (x, curve), but its shape is {values.shape}"
        )
    if not arguments.is_traced(values) and not values.any():
        raise ValueError("response must let some signal through, but is all zeros")
    function = _convolved if values.ndim == 1 else _multiplied
    return Response(jax.tree_util.Partial(function, jnp.asarray(values, arguments.float_type())))
