"""Checks of users' arguments.

A bad concrete value raises an error here. Traced values pass, and are checked at run time.
"""

import math
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spectrajax._runtime.tracing import float_type as float_type
from spectrajax._runtime.tracing import has_x64 as has_x64
from spectrajax._runtime.tracing import is_traced as is_traced

Numbers = Any  # a NumPy array, kept in float64 until it is centred, or a JAX array
_Choice = TypeVar("_Choice")


def numbers(name: str, value: object) -> Numbers:
    """``value`` as a real array. Masked entries of a NumPy masked array become NaN."""
    try:
        array = np.asarray(value) if isinstance(value, np.ndarray) or not is_traced(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers") from error
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.float64), np.nan)
    if not isinstance(array, np.ndarray):
        return array.astype(float_type())
    # Return a new view, because JAX caches the float32 copy of an array object and would reuse it after a switch to
    # x64.
    return np.asarray(array).astype(np.float64, copy=False).view()


def finite_or_zero(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def rounded_off(values: Numbers) -> np.ndarray:
    """The rounding error that concrete ``values`` suffer on conversion to JAX's float type."""
    with np.errstate(over="ignore", invalid="ignore"):
        return finite_or_zero(values - values.astype(float_type()))


def require(name: str, value: Numbers, holds: Callable[[Numbers], Numbers], allowed: str) -> Numbers:
    """Raise unless ``holds`` is true of every entry of a concrete ``value``."""
    if not is_traced(value) and not np.all(holds(value)):
        offender = np.broadcast_to(value, np.shape(holds(value)))[~holds(value)].flat[0]
        raise ValueError(f"{name} must be {allowed}, not {offender:g}")
    return value


def is_positive(value: Numbers) -> Numbers:
    return (value > 0) & (value < np.inf)


def is_finite(value: Numbers) -> Numbers:
    return abs(value) < np.inf


def positive(name: str, value: object) -> Numbers:
    return require(name, numbers(name, value), is_positive, "positive and finite")


def finite(name: str, value: object) -> Numbers:
    return require(name, numbers(name, value), is_finite, "finite")


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least} (it is static), not {value!r}")
    return int(value)


def static_number(name: str, value: object, least: float, most: float = math.inf) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.integer | np.floating)
        or not (least <= value <= most and value < math.inf)
    ):
        allowed = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be a number {allowed} (it is static), not {value!r}")
    return float(value)


def choice(name: str, value: _Choice, allowed: Collection[object]) -> _Choice:
    if not any(isinstance(value, type(one)) and value == one for one in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def broadcast(value: Numbers, shape: tuple[int, ...]) -> Numbers:
    if value.shape == shape:
        return value
    return (np if isinstance(value, np.ndarray | np.generic) else jnp).broadcast_to(value, shape)


def rows(name: str, value: Numbers, batch: tuple[int, ...], core: tuple[int, ...] = ()) -> Numbers:
    """``value`` as ``[spectra, *core]``, or as ``[1, *core]`` where all spectra share it."""
    if not broadcasts(value.shape, batch + core):
        allowed = f"{core} or {batch + core}" if batch else f"{core}"
        raise ValueError(f"{name} has shape {value.shape}, and must broadcast to {allowed}")
    leading = value.shape[: max(value.ndim - len(core), 0)]
    if math.prod(leading) == 1:
        return broadcast(value.reshape(value.shape[len(leading) :]), core)[None]
    return broadcast(value, batch + core).reshape(math.prod(batch), *core)


def as_pytree(function: Callable) -> Callable:
    """Make a user's function passable through ``jit``.

    A plain function becomes static, and a pytree keeps its leaves.
    """
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def typed_key(key: jax.Array) -> jax.Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or shape != ():
        raise ValueError("key must be one random key, such as jax.random.key(0)")
    return key
