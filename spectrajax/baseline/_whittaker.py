"""The public interface of the Whittaker smoother."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.signal import Inputs, collect
from spectrajax._core.smoother import smoother
from spectrajax._core.spectrum import SignalLike
from spectrajax._runtime.batching import map_rows
from spectrajax._runtime.sharding import per_shard

_CHUNK = 256  # spectra in one pass of the filter: enough to hide the loop's overhead, and still within the cache


def whittaker(
    y: SignalLike, x: ArrayLike | None = None, *, lam: ArrayLike, weights: ArrayLike | None = None
) -> Float[Array, "... n"]:
    """The Whittaker smoother: the curve that best balances closeness to the samples against roughness.

    It is the ``z`` that minimises ::

        sum(weights * (y - z)**2) + lam * sum(diff(z, 2)**2)

    It is accurate in float32 at any ``lam``, and differentiable in ``y``, ``lam`` and ``weights``.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis. It sets the order of the samples; its spacing is ignored.
        lam: The stiffness λ, a number or ``[...]``. The curve bends over about ``lam**0.25`` samples.
        weights: The samples' weights, ``[..., n]``, which must not be negative; 1 by default.

    Returns:
        The curve. It is zero where no sample has weight, and NaN for a traced ``lam`` or ``weights`` out of range.

    Raises:
        ValueError: If shapes disagree, or a concrete ``lam`` or ``weights`` is out of range.

    Examples:
        With zero weight on the peak, the curve interpolates the straight line under it, which is at 6:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8)
        >>> curve = sj.baseline.whittaker(y, lam=1e3, weights=abs(x - 100) > 20)
        >>> print(f"{y[100]:.2f} {curve[100]:.2f}")
        16.00 6.00

    References:
        Eilers, "A perfect smoother", Analytical Chemistry 75, 3631 (2003). https://doi.org/10.1021/ac034173t
    """
    inputs, batch = collect(y, x, least=3)
    weights = arguments.numbers("weights", 1 if weights is None else weights)
    arguments.require("weights", weights, lambda w: (w >= 0) & arguments.is_finite(w), "finite and not negative")
    weights = arguments.rows("weights", weights, batch, inputs.y.shape[-1:])
    return _whittaker((inputs, weights, arguments.rows("lam", arguments.positive("lam", lam), batch)), batch)


@per_shard
@functools.partial(jax.jit, static_argnames="batch")
def _whittaker(rows: tuple[Inputs, Array, Array], batch: tuple[int, ...]) -> Array:
    def one(row: tuple[Inputs, Array, Array]) -> Array:
        inputs, weights, lam = row
        signal = inputs.signal(least=1)
        weights = jnp.where(signal.valid & ~signal.empty, weights[inputs.order], 0)
        index = jnp.arange(len(weights), dtype=weights.dtype)
        curve = smoother(index, weights, jnp.full_like(index, 1 / lam)).smooth(signal.y)
        curve = jnp.where(jnp.any(weights > 0), signal.frame.y_origin + signal.frame.y_unit * curve, 0)
        return jnp.where((lam > 0) & jnp.all(weights >= 0) & ~signal.invalid, curve[inputs.rank], jnp.nan)

    return map_rows(one, rows, batch, _CHUNK)
