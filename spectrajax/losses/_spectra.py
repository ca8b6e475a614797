"""Losses against a whole signal."""

from __future__ import annotations

import functools
from typing import TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import divide, mean, root, running_integral
from spectrajax._core.signal import Inputs, collect
from spectrajax._core.spectrum import SignalLike, values_of, with_axis
from spectrajax._core.types import BaselineLike, ShapeLike
from spectrajax._engine.likelihood import log_likelihood
from spectrajax._results.peaks import Peaks
from spectrajax._runtime.batching import map_rows
from spectrajax._runtime.sharding import per_shard

_CHUNK = 256


class LikelihoodOptions(TypedDict, total=False):
    """The optional keywords of ``log_likelihood``."""

    shape: ShapeLike | None
    baseline: BaselineLike
    lam: ArrayLike | None
    where: ArrayLike | None


def distance(
    y: ArrayLike,
    other: ArrayLike,
    x: ArrayLike | None = None,
    *,
    metric: str = "wasserstein",
    where: ArrayLike | None = None,
) -> Float[Array, "..."]:
    """The distance between two signals on the same axis, over the samples that are valid in both.

    - ``"wasserstein"`` is ``∫ |F(x) - G(x)| dx``, where ``F`` and ``G`` are the cumulative integrals of the signals'
      positive parts, each normalised to unit area. It is the mean distance, in units of ``x``, that one signal's area
      must move to become the other. Its gradient pulls peaks together even if they do not overlap. Subtract the
      baselines first.
    - ``"angle"`` is the spectral angle ``arccos(y · other / (|y| |other|))`` in radians, which ignores the signals'
      scale.
    - ``"rmse"`` is ``√mean((y - other)²)``, in units of ``y``.

    Args:
        y, other: the two signals, ``[..., n]``. Their leading axes broadcast. NaN counts as missing.
        x: the axis. By default, the samples' indices.
        metric: one of the three above. Static.
        where: False for samples to leave out.

    Returns:
        One value per spectrum, which is 0 if no sample is valid. The first two metrics are also 0 if both signals are
        zero. If only one signal is zero, they are the length of the axis and a right angle.

    Raises:
        ValueError: if the metric is unknown, or the signals do not broadcast.

    Examples:
        Two peaks that do not overlap are at a right angle however far apart they are. Wasserstein's distance says how
        far:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y, other = sj.lineshapes.gaussian(x, 60, 8, 10), sj.lineshapes.gaussian(x, 110, 3, 10)
        >>> [round(float(sj.losses.distance(y, other, x, metric=metric)), 2) for metric in ("angle", "wasserstein")]
        [1.57, 50.0]

    References:
        Ramdas, García Trillos and Cuturi, "On Wasserstein two-sample testing and related families of nonparametric
        tests", Entropy 19, 47 (2017). https://doi.org/10.3390/e19020047

        Kruse et al., "The spectral image processing system (SIPS)", Remote Sensing of Environment 44, 145 (1993).
        https://doi.org/10.1016/0034-4257(93)90013-N
    """
    arguments.choice("metric", metric, tuple(_METRICS))
    y, x = with_axis(y, x)
    y, other = arguments.numbers("y", y), arguments.numbers("other", values_of(other))
    try:
        shape = np.broadcast_shapes(y.shape, other.shape)
    except ValueError as error:
        raise ValueError(f"other has shape {other.shape}, and must broadcast with that of y, {y.shape}") from error
    (one, batch), (two, _) = (
        collect(arguments.broadcast(signal, shape), x, where=where, centre=False, least=2) for signal in (y, other)
    )
    return _distance((one, two.y), metric, batch)


@per_shard
@functools.partial(jax.jit, static_argnames=("metric", "batch"))
def _distance(rows: tuple[Inputs, Array], metric: str, batch: tuple[int, ...]) -> Array:
    def one(row: tuple[Inputs, Array]) -> Array:
        inputs, pair = row[0], jnp.stack([row[0].y, row[1]])
        valid = inputs.where & jnp.isfinite(pair).all(0)
        x, pair, valid = (a[..., inputs.order] for a in (inputs.x, jnp.where(valid, pair, 0), valid))
        return _METRICS[metric](pair, x, valid)

    return map_rows(one, rows, batch, _CHUNK)


def _size(values: Array) -> Array:
    """A unit in which squares neither overflow nor vanish."""
    size = jax.lax.stop_gradient(jnp.abs(values).max(-1, keepdims=True))
    return jnp.where(size > 0, size, 1)


def _wasserstein(pair: Array, x: Array, valid: Array) -> Array:
    span = x[-1] - x[0]
    passed = running_integral(jnp.maximum(pair / _size(pair), 0), divide(x, span))
    shares = divide(passed, passed[:, -1:])
    has_area = passed[:, -1] > 0
    return jnp.where(has_area[0] == has_area[1], jnp.trapezoid(jnp.abs(shares[0] - shares[1]), x), span)


def _angle(pair: Array, x: Array, valid: Array) -> Array:
    pair = pair / _size(pair)
    a, b = divide(pair, root(jnp.sum(pair**2, -1, keepdims=True)))
    apart, together = root(jnp.sum((a - b) ** 2)), root(jnp.sum((a + b) ** 2))
    # Near 0, arccos is imprecise and has no finite slope.
    return 2 * jnp.arctan2(apart, jnp.where(apart > 0, together, 1))


def _rmse(pair: Array, x: Array, valid: Array) -> Array:
    difference = pair[0] - pair[1]
    unit = _size(difference)[0]
    return unit * root(mean((difference / unit) ** 2, valid))


_METRICS = {"wasserstein": _wasserstein, "angle": _angle, "rmse": _rmse}


def negative_log_likelihood(
    peaks: Peaks, y: SignalLike, x: ArrayLike | None = None, *, noise: ArrayLike, **options: Unpack[LikelihoodOptions]
) -> Float[Array, "..."]:
    """The negative of ``log_likelihood``: a loss that trains a network to predict peaks without labels.

    With ``baseline=None``, and ``f`` the sum of the peaks' curves, it is::

        Σ_samples (y - f)² / (2 noise²) + log(noise √(2π))

    By default, a smooth baseline is integrated out, so the network need not predict one.

    Args:
        peaks: the predicted peaks, ``[..., peaks]``. Their leading axes broadcast with those of ``y``.
        y: the signal, ``[..., n]``.
        x: the axis. By default, the samples' indices.
        noise: the noise's standard deviation: one value for all samples, for each spectrum, or for each sample.
        **options: ``shape``, ``baseline``, ``lam`` and ``where``, as for ``log_likelihood``.

    Returns:
        One value per spectrum: 0 without data, and inf where a traced argument is out of range.

    Examples:
        The loss is least for the true position. There, the residual is zero, and 200 · log √(2π) remains:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = sj.lineshapes.gaussian(x, 60, 8, 10)
        >>> guesses = sj.Peaks(position=[[58], [60], [62]], height=8, fwhm=10, shape="gaussian")
        >>> sj.losses.negative_log_likelihood(guesses, y, x, noise=1.0, baseline=None).round().tolist()
        [210.0, 184.0, 210.0]
    """
    return -log_likelihood(peaks, y, x, noise=noise, **options)
