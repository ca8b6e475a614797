"""A loss between two sets of peaks, which may differ in number and order."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike
from optax.assignment import hungarian_algorithm

from spectrajax._core import arguments
from spectrajax._core.numerics import divide
from spectrajax._results.peaks import Peaks
from spectrajax._runtime.sharding import per_shard

_FIELDS = ("position", "height", "fwhm", "area")


def matching(
    found: Peaks,
    true: Peaks,
    *,
    fields: str | Sequence[str] = ("position", "height", "fwhm"),
    unmatched: ArrayLike = 5.0,
) -> Float[Array, "..."]:
    """The least total cost of pairing two sets of peaks one to one.

    Neither the order of the peaks nor the contents of absent slots affect it.

    The Hungarian method finds the pairs that minimise::

        Σ_pairs Σ_fields log(1 + error²) + unmatched · (peaks without a partner)

    Each error is relative to the true value, except the position's, which is in units of the true FWHM. Near the truth
    the cost is the squared error, and far away it still has a gradient. The pairing and the number of peaks have no
    gradient.

    Args:
        found, true: the two sets of peaks, ``[..., peaks]``, with any numbers of slots. Their leading axes broadcast.
        fields: the fields to compare: any of position, height, fwhm and area. Static.
        unmatched: the cost of a peak without a partner. Two peaks are not paired if that would cost more than twice
            this.

    Returns:
        One value per spectrum. It is 0 for equal sets, and NaN if a field of a present peak is NaN.

    Raises:
        ValueError: if a field is unknown, or the leading axes do not broadcast.

    Examples:
        One peak is exact, one is a FWHM off, which costs log 2, and one is missed, which costs 5:

        >>> import spectrajax as sj
        >>> true = sj.Peaks(position=[100, 200, 300], height=1, fwhm=10)
        >>> found = sj.Peaks(position=[210, 100], height=1, fwhm=10)
        >>> round(float(sj.losses.matching(found, true)), 3)
        5.693

    References:
        Kuhn, "The Hungarian method for the assignment problem", Naval Research Logistics Quarterly 2, 83 (1955).
        https://doi.org/10.1002/nav.3800020109
    """
    for name, peaks in (("found", found), ("true", true)):
        if not isinstance(peaks, Peaks):
            raise ValueError(f"{name} must be a Peaks, not {type(peaks).__name__}")
    fields = tuple(arguments.choice("fields", f, _FIELDS) for f in ([fields] if isinstance(fields, str) else fields))
    if not fields:
        raise ValueError(f"fields must name at least one of {', '.join(_FIELDS)}")
    unmatched = arguments.positive("unmatched", unmatched)
    leading = found.position.shape[:-1], true.position.shape[:-1], unmatched.shape
    try:
        jnp.broadcast_shapes(*leading)
    except ValueError as error:
        raise ValueError(f"the leading axes of found, true and unmatched must broadcast, but are {leading}") from error
    return _matching(found, true, unmatched, fields)


@per_shard
@functools.partial(jax.jit, static_argnames="fields")
def _matching(found: Peaks, true: Peaks, unmatched: Array, fields: tuple[str, ...]) -> Array:
    def safe(peaks: Peaks, field: str) -> Array:
        return jnp.where(peaks.present, getattr(peaks, field), 0)

    def cost(field: str) -> Array:
        error = safe(found, field)[..., None, :] - safe(true, field)[..., None]
        return jnp.log1p(divide(error, safe(true, "fwhm" if field == "position" else field)[..., None]) ** 2)

    total = jnp.vectorize(_assign, signature="(t,f),(t),(f),()->()")
    return total(sum(map(cost, fields)), true.present, found.present, unmatched)


def _assign(cost: Array, true: Array, found: Array, unmatched: Array) -> Array:
    saving = jnp.where(true[:, None] & found & (cost < 2 * unmatched), cost - 2 * unmatched, 0)
    rows, columns = hungarian_algorithm(jax.lax.stop_gradient(saving))
    paired = saving[rows, columns] < 0
    total = jnp.sum(cost[rows, columns], where=paired) + unmatched * (true.sum() + found.sum() - 2 * paired.sum())
    return jnp.where(jnp.isnan(cost).any(), jnp.nan, total)  # a NaN in a present peak must not count as a miss
