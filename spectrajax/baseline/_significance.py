"""The local stage of topological mapping: how much each sample looks like baseline."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import bridge, divide
from spectrajax._core.signal import Inputs, Signal, collect
from spectrajax._core.wavelets import correlate
from spectrajax._core.windows import at_offset, extended, quantile
from spectrajax._runtime.batching import map_rows
from spectrajax._runtime.compiling import compiled
from spectrajax.baseline._edge import rounding
from spectrajax.baseline._geometric import open_signal
from spectrajax.clean._scale_space import scale_space

_TYPICAL = 0.4  # the quantile of a feature that is taken as its typical value on the baseline
_EXTREME = 16  # slope and distance reach 1 at this many times the typical rise over a peak's width
_BINS = 200


class Memberships(NamedTuple):
    """The fuzzy membership functions with which ``ctm`` grades how much a sample looks like baseline.

    There is one function for each of three features, which run from 0 to 1: slope, distance and density. The grade of
    density is an S function, which rises from 0 to 1 along two parabolas. The grades of slope and distance are
    ``1 - S``::

        t = clip((feature - centre + width) / (2 * width), 0, 1)
        S = 2 * t**2 where t < 1/2, and 1 - 2 * (1 - t)**2 elsewhere

    Attributes:
        centre: The inflection points, the paper's a, for slope, distance and density.
        width: The half widths, the paper's δ. They must be positive.

    Examples:
        The significance is 1 on the baseline and 0 on the peak:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> own = sj.baseline.Memberships(centre=np.array([0.7, 0.7, 0.2]), width=np.array([0.2, 0.2, 0.1]))
        >>> significance = sj.baseline.ctm(y, memberships=own).weights
        >>> print(f"{significance[40]:.1f} {significance[100]:.1f}")
        1.0 0.0

    References:
        Herrnberger and Groß, "Constrained topological mapping for baseline construction".
    """

    centre: Float[Array, " 3"]
    width: Float[Array, " 3"]


# From `fit_memberships` on `simulate.chromatogram`; benchmarks/topological_map.py fits them again.
DEFAULT = Memberships(np.array([0.66, 0.42, 0.22]), np.array([0.34, 0.56, 0.16]))  # type: ignore[arg-type]


def _geometric(values: Array) -> Array:
    product = jnp.prod(values, 0)
    return jnp.where(product > 1e-12, jnp.cbrt(jnp.maximum(product, 1e-12)), 0)


FUSIONS: dict[str, Callable[[Array], Array]] = {
    "minimum": functools.partial(jnp.min, axis=0),
    "geometric": _geometric,
    "arithmetic": functools.partial(jnp.mean, axis=0),
    "dual_geometric": lambda values: 1 - _geometric(1 - values),
    "maximum": functools.partial(jnp.max, axis=0),
}


def blurred(signal: Signal) -> tuple[Array, Array, Array]:
    """The signal smoothed over a fraction of its peaks' width, that width, and the mask of usable samples."""
    space, n = scale_space(signal), len(signal.y)
    width = jnp.minimum(space.width(), max(n / 16, 2))
    reach = n // 16 + 2
    taps = jnp.exp(-0.5 * (jnp.arange(-reach, reach + 1) / (width / 4)) ** 2)
    y = extended(bridge(signal.y, signal.x, space.used), jnp.maximum(width, 2), reach)
    return correlate(y, taps / taps.sum())[reach:-reach], width, space.used


def features(signal: Signal, y: Array, width: Array, used: Array) -> Float[Array, "3 n"]:
    """Slope, distance and density, each from 0 to 1."""
    n, floor = len(y), rounding(signal)

    def samples(widths: Array | float) -> Array:
        return jnp.round(widths * width).astype(int)

    half = jnp.maximum(samples(0.5), 1)
    slope = jnp.abs(at_offset(y, half) - y) + jnp.abs(y - at_offset(y, -half))  # not zero at the tip of a peak
    distance = y - open_signal(y, jnp.minimum(samples(4), n), n)
    tall = 2 * quantile(jnp.abs(at_offset(y, samples(2)) - y), used, _TYPICAL) + floor

    def neighbours(widths: Array) -> Array:
        return jnp.exp(-0.5 * ((widths / 3) ** 2 + ((at_offset(y, samples(widths)) - y) / tall) ** 2))

    density = jax.vmap(neighbours)(jnp.linspace(-6, 6, 25)).sum(0)
    extreme = _EXTREME * quantile(slope, used, _TYPICAL) + floor
    return jnp.clip(jnp.stack([slope / extreme, distance / extreme, divide(density, jnp.max(density * used))]), 0, 1)


def grades(values: Array, centre: Array, width: Array) -> Array:
    """The Z function of slope and distance, and the S function of density. The features are along the first axis."""
    t = jnp.clip((values - centre + width) / (2 * width), 0, 1)
    rising = jnp.where(t < 0.5, 2 * t**2, 1 - 2 * (1 - t) ** 2)
    return jnp.concatenate([1 - rising[:2], rising[2:]])


def fit_memberships(
    y: ArrayLike, is_baseline: ArrayLike, x: ArrayLike | None = None, *, where: ArrayLike | None = None
) -> Memberships:
    """Fit the membership functions of ``ctm`` to signals whose samples are labelled as baseline or not.

    For each feature, a grid search with a step of 0.02 minimises the paper's cost. Only functions that reach 0 are
    considered::

        mean((grade - is_baseline)**2) / 2

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        is_baseline: The labels, in the shape of ``y``: 1 or True on the baseline, 0 or False off it, and NaN where
            unlabelled.
        x: The axis, which may be uneven. By default the sample indices.
        where: False at the samples to leave out.

    Returns:
        ``Memberships``, for ``ctm(y, memberships=...)``. No gradient flows through them.

    Raises:
        ValueError: If ``is_baseline`` holds other values, or lacks either label.

    Examples:
        Label everything but the peak as baseline. The significance is then 1 on the baseline and 0 on the peak:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> fitted = sj.baseline.fit_memberships(y, is_baseline=abs(x - 100) > 10)
        >>> significance = sj.baseline.ctm(y, memberships=fitted).weights
        >>> print(f"{significance[40]:.1f} {significance[100]:.1f}")
        1.0 0.0

    References:
        Herrnberger and Groß, "Constrained topological mapping for baseline construction".
    """
    inputs, batch = collect(y, x, where=where)
    labels = arguments.numbers("is_baseline", is_baseline)
    arguments.require("is_baseline", labels, lambda v: (v == 0) | (v == 1) | (v != v), "0, 1 or NaN")
    if not arguments.is_traced(labels) and not (np.any(labels == 0) and np.any(labels == 1)):
        raise ValueError("is_baseline must mark some samples with 1 and some with 0")
    return _fit(lax.stop_gradient((inputs, arguments.rows("is_baseline", labels, batch, inputs.y.shape[-1:]))), batch)


@compiled("batch")
def _fit(rows: tuple[Inputs, Array], batch: tuple[int, ...]) -> Memberships:
    def histograms(row: tuple[Inputs, Array]) -> Array:
        signal, labels = row[0].signal(), row[1][row[0].order]
        y, width, used = blurred(signal)
        bins = jnp.clip((features(signal, y, width, used) * _BINS).astype(int), 0, _BINS - 1)
        counted = used & ~signal.empty & (labels == jnp.arange(2)[:, None])
        return jax.vmap(lambda own: jnp.zeros((2, _BINS)).at[:, own].add(counted))(bins)

    off, on = map_rows(histograms, rows, batch).reshape(-1, 3, 2, _BINS).sum(0).swapaxes(0, 1)
    centre, width = (grid.ravel() for grid in jnp.meshgrid(jnp.arange(51) / 50, jnp.arange(1, 41) / 50))
    grade = grades(jnp.broadcast_to((jnp.arange(_BINS) + 0.5) / _BINS, (3, 1, _BINS)), centre[:, None], width[:, None])
    cost = jnp.sum(on[:, None] * (1 - grade) ** 2 + off[:, None] * grade**2, -1)
    # A grade must reach 0: under a tall peak, even a little significance lifts the curve.
    best = jnp.argmin(jnp.where(jnp.stack([centre + width < 1.01] * 2 + [centre - width > 0.05]), cost, jnp.inf), -1)
    return Memberships(centre[best], width[best])
