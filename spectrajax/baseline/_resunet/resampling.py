"""The network's input: a spectrum of any length, axis and scale, resampled to a fixed grid in units of its noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import bridge, divide, mean, root
from spectrajax._core.signal import Signal
from spectrajax._core.smoother import smooth_once
from spectrajax.baseline._edge import rounding

# Stored weights depend on every constant here.
CELLS = 256
FEATURES = 6
_REACHES = (2.0, 6.0, 18.0)  # λ^¼ of the three preliminary baselines, in cells
_ABOVE = 0.02  # the weight of a cell that lies above a preliminary baseline
_PASSES = 6
_FINEST = 2e-3  # a floor on the noise, as a fraction of the tallest peak; finer detail is not worth resolving


class Resampled(NamedTuple):
    y: Float[Array, " cells"]  # with a straight line subtracted, in units of `Grid.unit`
    known: Bool[Array, " cells"]
    features: Float[Array, "cells features"]


class Grid(NamedTuple):
    """The mapping between a ``Signal``'s samples and the network's cells."""

    place: Float[Array, " n"]  # each sample's position, in cells
    line: Float[Array, " n"]
    unit: Float[Array, ""]

    def cell(self) -> Array:
        return jnp.clip(jnp.round(self.place), 0, CELLS - 1).astype(int)

    def to_cells(self, y: Array, valid: Array) -> tuple[Array, Array]:
        """The mean of each cell, interpolated to the cell's centre, and whether the cell holds any sample."""
        parts = jnp.stack([jnp.ones_like(y), self.place, (y - self.line) / self.unit], 1)
        count, place, total = jax.ops.segment_sum(jnp.where(valid[:, None], parts, 0), self.cell(), CELLS).T
        centres, known = jnp.arange(CELLS, dtype=y.dtype), count > 0
        place = jnp.where(known, divide(place, count), centres)
        return jnp.interp(centres, place, bridge(divide(total, count), place, known)), known

    def to_samples(self, curve: Array) -> Array:
        """Interpolate linearly between the cells' centres, and extrapolate linearly beyond the outer ones."""
        left = jnp.clip(jnp.floor(self.place), 0, CELLS - 2).astype(int)
        return self.line + self.unit * (curve[left] + (self.place - left) * (curve[left + 1] - curve[left]))


def resample(signal: Signal) -> tuple[Resampled, Grid]:
    x, y, valid = signal.x, signal.y, signal.valid
    first, last = jnp.min(x, where=valid, initial=x[-1]), jnp.max(x, where=valid, initial=x[0])
    place = CELLS * divide(x - first, last - first) - 0.5
    along, level = place - mean(place, valid), mean(y, valid)
    line = level + along * divide(mean(along * (y - level), valid), mean(along**2, valid))
    grid = Grid(place, line, jnp.ones_like(level))
    cells, known = grid.to_cells(y, valid)

    residuals = lax.map(lambda reach: cells - _first_curve(cells, reach), jnp.array(_REACHES))
    noise = _noise(y - line, valid) / jnp.sqrt(jnp.maximum(jnp.sum(valid) / CELLS, 1))
    unit = root(noise**2 + (_FINEST * jnp.max(residuals[1])) ** 2 + rounding(signal) ** 2)
    cells = cells / unit
    bend = jnp.pad(jnp.diff(cells, 2), 1)
    features = [*jnp.arcsinh(residuals / unit) / 2 - 0.5, jnp.arcsinh(bend) / 3, jnp.arcsinh(cells / 30) / 2]
    return Resampled(cells, known, jnp.stack([*features, jnp.full_like(cells, noise / unit)], 1)), grid._replace(
        unit=unit
    )


def _first_curve(y: Array, reach: Array) -> Array:
    """A preliminary baseline by asymmetric least squares, with soft weights that rounding errors cannot flip."""

    def improve(curve: Array, _: None) -> tuple[Array, None]:
        residual = y - curve
        below = jax.nn.sigmoid(-8 * residual / (jnp.mean(jnp.abs(residual)) + 1e-6))
        return smooth_once(y, _ABOVE + below, reach**4), None

    return lax.scan(improve, y, length=_PASSES)[0]


def _noise(y: Array, valid: Array) -> Array:
    """Estimate the noise from second differences, with iterated clipping of the large ones that peaks cause."""
    size, usable = jnp.abs(jnp.diff(y, 2)), valid[:-2] & valid[1:-1] & valid[2:]
    typical = lax.fori_loop(0, 8, lambda _, s: mean(jnp.minimum(size, 2 * s), usable), mean(size, usable))
    return typical / 1.8  # 1.8 is the value of `typical` for white noise of unit variance
