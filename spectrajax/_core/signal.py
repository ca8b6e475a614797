"""Convert users' arrays to what the kernels work on: one spectrum that is ascending, centred and scaled."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.arguments import Numbers, is_traced, numbers, rows
from spectrajax._core.numerics import outermost
from spectrajax._core.spectrum import SignalLike, with_axis

LEAST_SAMPLES = 5  # a line and a peak have five parameters
MOST_SAMPLES = 2**20  # over an hour at 200 Hz, or a zero-filled NMR spectrum


class Frame(NamedTuple):
    """The conversion back to the user's units: ``x_origin + x_unit * x`` and ``y_origin + y_unit * y``.

    Between the outermost samples that are not missing, the mean step of ``x`` is 1.
    """

    x_origin: Float[Array, ""]
    x_unit: Float[Array, ""]
    y_origin: Float[Array, " n"]
    y_unit: Float[Array, ""]
    x_remainder: Float[Array, ""]  # what float32 rounds off `x_origin`
    where: Bool[Array, " n"]  # as the user gave it


class Signal(NamedTuple):
    """One spectrum as the kernels see it. An unusable one is replaced by zeros, with ``empty`` or ``invalid`` set."""

    x: Float[Array, " n"]
    y: Float[Array, " n"]
    valid: Bool[Array, " n"]
    noise: Float[Array, " n"] | None
    resolution: Float[Array, ""]  # the rounding error of y
    frame: Frame
    empty: Bool[Array, ""]
    invalid: Bool[Array, ""]


class Inputs(NamedTuple):
    """Checked arguments, with one row per spectrum or one row for all. The origins were subtracted in float64."""

    y: Numbers
    x: Numbers
    where: Numbers
    noise: Numbers | None
    order: Numbers
    rank: Numbers
    y_origin: Numbers
    x_origin: Numbers
    known: Numbers | None
    x_remainder: Numbers  # what float32 rounds off `x_origin`

    def for_training(self, centred: bool = True) -> "Inputs":
        """Subtract each row's minimum. Stored checkpoints fingerprint these arrays, so the result must not change."""
        least = (
            arguments.finite_or_zero(np.fmin.reduce(self.y, -1)) if centred and not is_traced(self.y) else np.zeros(1)
        )
        return self._replace(y=self.y - least[:, None], y_origin=self.y_origin + least, x_remainder=None)  # type: ignore[arg-type]

    def signal(self, *, centre: bool = True, invalid: Array | bool = False, least: int = LEAST_SAMPLES) -> Signal:
        """One row as a ``Signal``. ``centre`` is False where the level of ``y`` matters."""
        y, x, where = self.y[self.order], self.x[self.order], self.where[self.order]
        valid = where & jnp.isfinite(y)
        span = x[-1] - x[0]
        has_axis = jnp.all(jnp.isfinite(x)) & (span > 0)
        invalid = invalid | ~has_axis
        noise = None if self.noise is None else self.noise[self.order]
        if noise is not None:
            invalid |= jnp.any(valid & ~arguments.is_positive(noise))
        empty = jnp.sum(valid) < least
        valid &= ~(empty | invalid)

        start = lax.stop_gradient(jnp.where(has_axis, x[0], 0))
        first, last = outermost(valid)
        step = (x[last] - x[first]) / jnp.maximum(last - first, 1)
        x_unit = lax.stop_gradient(jnp.where(has_axis, jnp.where(step > 0, step, span / (len(x) - 1)), 1))
        x = jnp.where(has_axis, (x - start) / x_unit, jnp.arange(len(x)))

        y = jnp.where(valid, y, 0)
        fixed = lax.stop_gradient(y)
        level = jnp.where(centre & valid.any(), jnp.min(fixed, where=valid, initial=jnp.inf), 0)
        y_unit = jnp.max(jnp.abs(fixed - level), where=valid, initial=0)
        y_unit = jnp.where(y_unit > 0, y_unit, 1 if noise is None else lax.stop_gradient(_typical(noise, valid)))
        origin = jnp.full_like(y, self.y_origin + level) + (0 if self.known is None else self.known[self.order])
        return Signal(
            x=x,
            y=jnp.where(valid, (y - level) / y_unit, 0),
            valid=valid | empty | invalid,
            noise=None if noise is None else jnp.where(valid | arguments.is_positive(noise), noise, y_unit) / y_unit,
            resolution=jnp.finfo(y.dtype).eps * jnp.maximum(jnp.max(jnp.abs(fixed)) / y_unit, 1),
            frame=Frame(self.x_origin + start, x_unit, origin, y_unit, self.x_remainder, where),
            empty=empty,
            invalid=jnp.asarray(invalid),
        )


def _typical(noise: Array, valid: Array) -> Array:
    return jnp.where(valid.any(), jnp.max(noise, where=valid, initial=0), 1)


def collect(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    known: ArrayLike | None = None,
    centre: bool = True,
    least: int = LEAST_SAMPLES,
) -> tuple[Inputs, tuple[int, ...]]:
    """Check the arguments that all functions of a signal share. Returns them and the leading axes of ``y``."""
    y, x = with_axis(y, x)
    check_length(getattr(y, "shape", ()))  # before an array on disk is read
    y = numbers("y", y)
    check_length(y.shape)
    if y.ndim == 0 or y.shape[-1] < least:
        raise ValueError(f"y must have at least {least} samples along its last axis, but its shape is {y.shape}")
    batch, n = y.shape[:-1], y.shape[-1]
    y = rows("y", y, batch, (n,))
    x, x_origin, order, rank = _axis(x, batch, n)
    where = np.ones((1, n), bool) if where is None else _per_sample("where", numbers("where", where), batch, n) > 0

    if known is not None:
        known = _per_sample("baseline", known, batch, n)
        with np.errstate(invalid="ignore"):
            y = y - known
        known = (jnp if is_traced(known) else np).nan_to_num(known, posinf=0, neginf=0)
    if noise is not None:
        noise = numbers("noise", noise)
        per_spectrum = noise.shape == batch and noise.shape[-1:] != (n,)
        noise = _per_sample("noise", noise[..., None] if per_spectrum else noise, batch, n)
        if not is_traced((y, where)):
            missing = ~(where & np.isfinite(y))
            arguments.require("noise", noise, lambda v: arguments.is_positive(v) | missing, "positive and finite")

    y_origin = np.zeros(1)
    if not is_traced((y, where)):
        valid = where & np.isfinite(y)
        if centre:
            # The origin is the median, which a gross outlier does not move.
            ranked = np.sort(np.where(valid, y, np.inf))
            y_origin = arguments.finite_or_zero(ranked[np.arange(len(ranked)), valid.sum(-1) // 2])
        y = np.where(valid, y - y_origin[:, None], np.nan)
    return Inputs(y, x, where, noise, order, rank, y_origin, x_origin, known, arguments.rounded_off(x_origin)), batch


def check_length(shape: tuple[int, ...]) -> None:
    if shape and shape[-1] > MOST_SAMPLES:
        raise ValueError(
            f"a signal may have at most {MOST_SAMPLES:,} samples, and this has {shape[-1]:,}: "
            "take a part of it, or average neighbouring samples"
        )


def _per_sample(name: str, value: Numbers, batch: tuple[int, ...], n: int) -> Numbers:
    if value.ndim and value.shape[-1] not in (1, n):
        raise ValueError(f"{name} must have the length of y, {n}, along its last axis, but its shape is {value.shape}")
    return rows(name, value, batch, (n,))


def _axis(x: ArrayLike | None, batch: tuple[int, ...], n: int) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """The axis minus its origin, the origin, the permutation that sorts the axis, and its inverse."""
    if x is None:
        index = np.arange(n)[None]
        return index.astype(np.float64), np.zeros(1), index, index
    x = arguments.finite("x", x)
    if x.shape[-1:] != (n,):
        raise ValueError(f"x must have the length of y, {n}, along its last axis, but its shape is {x.shape}")
    x = rows("x", x, batch, (n,))
    if is_traced(x):
        return x, np.zeros(1), jnp.argsort(x), jnp.argsort(jnp.argsort(x))
    if np.any(np.ptp(x, -1) == 0):
        raise ValueError("x must vary, but all its values are the same")
    order, origin = np.argsort(x, kind="stable"), x.min(-1)
    return x - origin[:, None], origin, order, np.argsort(order, kind="stable")
