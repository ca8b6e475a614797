"""The global stage of topological mapping: a curve through the significant samples."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import bend_weights, outermost
from spectrajax._core.signal import Signal
from spectrajax._core.smoother import smoother
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.types import LamLike
from spectrajax._results.baseline import Baseline
from spectrajax.baseline._edge import Curve, run
from spectrajax.baseline._significance import DEFAULT, FUSIONS, Memberships, blurred, features, grades

_LAST_RATE = 0.05  # the learning rate at the end; it starts at 1


def _map(points: Array, significance: Array, ends: Array, nodes: int, radius: float, passes: int) -> Array:
    """Fit the chain of nodes to ``points`` of shape ``[n, 2]``, and return the nodes' x and y as ``[2, nodes]``."""
    n, index = len(points), np.arange(nodes, dtype=points.dtype)
    order = np.argsort(np.arange(n) * (math.sqrt(5) - 1) / 2 % 1)  # any run of this order covers the axis evenly
    free = (index > 0) & (index < nodes - 1)

    def adapt(chain: Array, sample: tuple[Array, Array, Array]) -> tuple[Array, None]:
        point, weight, rate = sample
        nearest = jnp.sum((chain[0, 1:] + chain[0, :-1] < 2 * point[0]).astype(chain.dtype))  # the nodes stay in order
        pull = weight * rate * free * jnp.exp(-jnp.minimum(((index - nearest) / (rate * radius)) ** 2, 60))
        return chain + pull * (point[:, None] - chain), None

    @jax.checkpoint
    def one_pass(chain: Array, done: Array) -> tuple[Array, None]:
        samples = (points[order], significance[order], _LAST_RATE ** ((done + jnp.arange(n) / n) / passes))
        return lax.scan(adapt, chain, samples)[0], None

    return lax.scan(one_pass, jnp.linspace(ends[0], ends[1], nodes, axis=1), jnp.arange(passes))[0]


def _ctm(
    signal: Signal,
    *,
    significance: Array | None,
    memberships: Memberships,
    fusion: str,
    curve: str,
    lam: Array | None,
    chain: tuple[int, float, int],
) -> Curve:
    (nodes, radius, passes), (y, width, used) = chain, blurred(signal)
    if significance is None:
        centre, spread = (values[:, None] for values in memberships)
        significance = FUSIONS[fusion](grades(features(signal, y, width, used), centre, spread))
    significance = significance * used
    if curve == "spline":
        lam = jnp.maximum(0.6 * _LAST_RATE * radius * len(y) / nodes, width) ** 4 if lam is None else lam
        fitted = smoother(signal.x, significance + 1e-9 * used, bend_weights(signal.x) / lam).smooth(signal.y)
        return Curve(fitted, significance, lam=lam)
    outer = jnp.stack(outermost(used))
    ends = jnp.stack([signal.x[outer], y[outer]], 1)
    knots = _map(jnp.stack([signal.x, signal.y], 1), significance, ends, nodes, radius, passes)
    return Curve(jnp.interp(signal.x, knots[0], knots[1]), significance, passes)


def ctm(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    fusion: str = "geometric",
    memberships: Memberships | None = None,
    significance: ArrayLike | None = None,
    curve: str = "map",
    nodes: int = 300,
    radius: float = 80.0,
    passes: int = 15,
    lam: LamLike = "auto",
) -> Baseline:
    """Constrained topological mapping, for chromatograms with drift, overlap, negative peaks and ruptures.

    Each sample's slope, distance from the lower border and density of neighbours are graded, and fused into a
    significance. A chain of nodes with pinned ends is then drawn to the significant samples, one at a time. Where the
    sample is nearest in ``x`` to node ``k``, and ``rate`` falls from 1 to 0.05 over all passes::

        node[j] += significance * rate * exp(-((j - k) / (rate * radius))**2) * (sample - node[j])

    The paper scales the features by their extremes. Here slope and distance are relative to the typical slope, so that
    one tall peak does not hide the others, and windows follow the peaks' width. The samples come in a fixed order, and
    the ends are pinned to the smoothed signal. The paper's "closing" is a grey opening.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis, which may be uneven. By default the samples' numbers.
        where: False at the samples to leave out.
        fusion: ``"minimum"``, ``"geometric"``, ``"arithmetic"``, ``"dual_geometric"`` or ``"maximum"`` (static).
        memberships: From ``fit_memberships``. The default was fitted on simulated chromatograms.
        significance: Your own for each sample, from 0 to 1, in place of the features.
        curve: ``"map"``, or ``"spline"`` for the weighted smoothing spline that the paper compares with (static).
        nodes: The length of the chain, the paper's N (static).
        radius: How many nodes a sample pulls at first, the paper's S₀. A larger ``radius / nodes`` is smoother
            (static).
        passes: Over all samples, the paper's t_max / K (static).
        lam: The spline's stiffness; by default about that of the map, and bending over at least a peak's width.

    Returns:
        A ``Baseline``, whose ``weights`` are the significance. Only the spline has a ``lam``.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        The baseline is 5, under a peak and over a dip:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 10, 6) - sj.lineshapes.gaussian(x, 140, 10, 6)
        >>> result = sj.baseline.ctm(y + np.random.default_rng(0).normal(0, 0.02, 200))
        >>> print(f"{result.baseline[60]:.1f} {result.baseline[140]:.1f}")
        5.0 5.0

    References:
        Herrnberger and Groß, "Constrained topological mapping for baseline construction".
    """
    memberships = DEFAULT if memberships is None else memberships
    if not isinstance(memberships, Memberships) or any(np.shape(values) != (3,) for values in memberships):
        raise ValueError(
            "memberships must be a Memberships of three centres and three widths, as fit_memberships gives"
        )
    memberships = Memberships(
        arguments.finite("memberships.centre", memberships.centre),
        arguments.positive("memberships.width", memberships.width),
    )
    chain = (
        arguments.whole_number("nodes", nodes, 3),
        arguments.static_number("radius", radius, 1),
        arguments.whole_number("passes", passes, 1),
    )
    named: dict[str, PyTree] = {
        "fusion": arguments.choice("fusion", fusion, FUSIONS),
        "curve": arguments.choice("curve", curve, ("map", "spline")),
    }
    return run(_ctm, y, x, where, 1, significance=significance, memberships=memberships, lam=lam, chain=chain, **named)
