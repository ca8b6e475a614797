"""The grid on which a window's curvature is computed: dense at its peaks, and sparse away from them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import cell_widths, divide, taken
from spectrajax._engine.model import Data, Model
from spectrajax._engine.problem import Problem
from spectrajax.lineshapes._shape import FWHM, POSITION

_NODES = 24  # per peak of a window, which puts the nodes on a peak a fifth of a FWHM apart
_WORTHWHILE = 1.4  # with fewer samples per node than this, a grid saves no time


class Grid(NamedTuple):
    """A subset of the samples, the nodes. Each other sample is divided linearly between the two nodes around it."""

    nodes: Array
    left: Array
    share: Array

    def coarsen(self, data: Data, values: Float[Array, "rows n"]) -> tuple[Data, Float[Array, "rows nodes"]]:
        """Reduce ``data`` to the nodes, and sum ``values`` onto them."""
        cells = cell_widths(data.x)
        values = jnp.stack([data.weights, data.compliance, cells, *values])
        parts = (values * jnp.stack([1 - self.share, self.share])[:, None]).transpose(2, 0, 1)
        own, passed_on = jax.ops.segment_sum(parts, self.left, len(self.nodes), mode="promise_in_bounds").transpose(
            1, 2, 0
        )
        sums = own + jnp.pad(passed_on[:, :-1], ((0, 0), (1, 0)))
        # Stiffen the baseline: if it could bend between two nodes, it would hide misfit and the solver would overshoot.
        compliance = sums[1] / (1 + sums[1] * sums[0] * (sums[2] - taken(cells, self.nodes)) ** 2 / 12)
        return Data(taken(data.x, self.nodes), taken(data.y, self.nodes), sums[0], compliance), sums[3:]


def grid_for(problem: Problem, model: Model, data: Data, table: Array, present: Array, to_clip: Array) -> Grid | None:
    """The grid for a window's peaks, or None to use all samples."""
    if model.couples_peaks or not problem.plan.searches or len(data.x) < _WORTHWHILE * _NODES * len(present):
        return None
    lines = model.shape.members(table[POSITION])[0]
    return _spaced(*lax.stop_gradient((data.x, lines, table[FWHM], to_clip)), present, data.weights > 0)


@jax.jit
def _spaced(
    x: Array, lines: Float[Array, "lines peaks"], fwhm: Array, to_clip: Array, present: Array, used: Array
) -> Grid:
    """Space the nodes in proportion to the nearest peak's FWHM plus its distance.

    They are denser beside a clipped top, whose flanks are all that is known of its peak.
    """
    index, count, apart = jnp.arange(len(x)), _NODES * len(present), jnp.abs(x - lines[..., None])
    scale = functools.reduce(jnp.minimum, (jnp.where(present, fwhm, 1e9)[:, None] + apart).reshape(-1, len(x)))
    wish = used * cell_widths(x) / scale * (1 + jnp.max(present * fwhm) / (1 + to_clip))

    def fill(_: int, factor: Array) -> Array:  # raises the density until nearly all nodes are used
        return jnp.minimum(factor * (count - 3) / (jnp.sum(jnp.minimum(factor * wish, 1)) + 1e-20), 1e15)

    density = jnp.minimum(lax.fori_loop(0, 5, fill, jnp.full((), 1e-3, x.dtype)) * wish, 1)
    last = jnp.max(used * index)
    passed = jnp.cumsum(jnp.round(1024 * density).astype(jnp.int32))  # integer sums are exact at any length
    left = jnp.minimum((passed + 1023) >> 10, count - 1) - 1
    left = jnp.where(index >= last, left[jnp.maximum(last - 1, 0)] + 1, jnp.maximum(left, 0))
    nodes = jnp.full(count, last).at[left].min(jnp.where(used, index, last), indices_are_sorted=True)
    before, after = (taken(taken(x, nodes), side) for side in (left, jnp.minimum(left + 1, count - 1)))
    share = jnp.clip(divide(x - before, after - before), 0, 1)
    return Grid(nodes, left, share)
