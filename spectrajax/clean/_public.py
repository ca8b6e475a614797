"""The public interface of the cleaning steps that ``analyze`` uses."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import bridge
from spectrajax._core.signal import Inputs, collect
from spectrajax._core.spectrum import SignalLike, values_of
from spectrajax._runtime.batching import map_rows
from spectrajax._runtime.sharding import per_shard
from spectrajax.clean._artefacts import without_spikes
from spectrajax.clean._narrow import without_narrow_maxima
from spectrajax.clean._neighbours import despike_among_neighbours
from spectrajax.clean._scale_space import scale_space


def despike(
    y: SignalLike, x: ArrayLike | None = None, *, method: str = "abrupt", max_fwhm: float | None = None
) -> tuple[Float[Array, "... n"], Bool[Array, "... n"]]:
    """Find and replace spikes, such as cosmic rays: samples that stand out more abruptly than a real line can.

    ``"abrupt"`` is the rule that ``analyze`` uses. A spike is a run of up to four samples that stands 8σ above or below
    both its sides (16σ if it is longer than two), and lacks the shoulders that a line with a FWHM of 2.2 samples would
    have. If the signal has several lines under 3 samples wide, that FWHM is lowered to 1.5. Samples that far exceed all
    the others, such as fill values, are spikes in runs of any length, and so is a dead stretch of one value. Spikes are
    replaced by linear interpolation.

    ``"qian"`` is the rule of Qian, Wu and Hao. A spike is a maximum that stands 3σ above the three-point mean and is at
    most ``max_fwhm`` wide, where σ is 0.7413 times the residuals' interquartile range. It is replaced by the median of
    its four nearest neighbours. The paper applies the two tests in turn. Here both must hold, because the first alone
    cuts off the top of every strong band. The rule also flags about one in a thousand samples of pure noise.

    ``"neighbours"`` is for repeats and maps, whose leading axes give their order or their grid. A spike is a rise, at
    most ``max_fwhm`` wide, that the four nearest spectra along each axis do not have at that sample. It is replaced by
    their median, scaled to the spectrum. This finds cosmic rays that are as wide as a band, and keeps real lines that
    are as sharp as a ray. On a band that other spectra share, only a rise one or two samples wide counts as a spike.
    Samples that are missing in every neighbour fall back to the ``"abrupt"`` rule, as do fill values.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis, which may be uneven. By default the sample indices.
        method: ``"abrupt"``, ``"qian"`` or ``"neighbours"`` (static).
        max_fwhm: The widest spike, in samples; by default 2 for ``"qian"`` and 4 for ``"neighbours"`` (static).

    Returns:
        ``(cleaned, spikes)``, both in the shape of ``y``. ``cleaned`` is the signal with its spikes replaced and its
        gaps interpolated, and ``spikes`` is True at the spikes.

    Raises:
        ValueError: If ``method`` is unknown, or is ``"neighbours"`` and there is only one spectrum.

    Examples:
        The spike is removed, and a peak of the same height is kept:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + sj.lineshapes.gaussian(x, 100, 10, 8) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> cleaned, spikes = sj.clean.despike(y + 10 * (x == 30))
        >>> print(np.flatnonzero(spikes), f"{cleaned[30]:.0f} {cleaned[100]:.0f}")
        [30] 5 15

    References:
        Qian, Wu and Hao, "An automated algorithm of peak recognition based on continuous wavelet transformation and
        local signal-to-noise ratio", Applied Spectroscopy 71, 1947 (2017). https://doi.org/10.1177/0003702817700656
    """
    arguments.choice("method", method, ("abrupt", "qian", "neighbours"))
    if max_fwhm is None:
        max_fwhm = 4 if method == "neighbours" else 2
    max_fwhm, (rows, batch) = arguments.static_number("max_fwhm", max_fwhm, 1), collect(y, x)
    if method != "neighbours":
        return _despike(rows, batch, method, max_fwhm)
    if math.prod(batch) < 2:
        raise ValueError(f'y must hold at least two spectra for method="neighbours", but its leading axes are {batch}')
    return despike_among_neighbours(rows, batch, max_fwhm)


@per_shard
@functools.partial(jax.jit, static_argnames=("batch", "method", "max_fwhm"))
def _despike(rows: Inputs, batch: tuple[int, ...], method: str, max_fwhm: float) -> tuple[Array, Array]:
    def one(inputs: Inputs) -> tuple[Array, Array]:
        if method == "qian":
            signal = inputs.signal(least=1)
            cleaned, spikes = without_narrow_maxima(signal, max_fwhm)
        else:
            signal, spikes = without_spikes(inputs, least=1)
            cleaned = bridge(signal.y, signal.x, signal.valid)
        return (signal.frame.y_origin + signal.frame.y_unit * cleaned)[inputs.rank], spikes[inputs.rank]

    return map_rows(one, rows, batch)


def estimate_noise(y: SignalLike) -> Float[Array, "... n"]:
    """Estimate the standard deviation of the noise at each sample, from the raw signal.

    Fourth differences cancel a smooth signal and keep the noise, so a robust measure of their size ignores the
    baseline, the peaks and the spikes. For white noise, ::

        std(diff(y, 4)) = sqrt(70) * σ

    The estimate follows noise whose size varies over 64 samples or more, and allows for correlation over a few samples.
    Shot noise on a narrow peak can be measured only after the peak is fitted: see ``Analysis.noise``.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.

    Returns:
        σ, in the shape and the units of ``y``; 0 for a spectrum without data. No gradient flows through it.

    Examples:
        Noise of 0.1, beside a slope and a peak a hundred times as high:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> print(f"{np.median(sj.clean.estimate_noise(y)):.1f}")
        0.1
    """
    return _estimate_noise(*collect(values_of(y)))


@per_shard
@functools.partial(jax.jit, static_argnames="batch")
def _estimate_noise(rows: Inputs, batch: tuple[int, ...]) -> Array:
    def one(inputs: Inputs) -> Array:
        signal = without_spikes(inputs)[0]
        return jnp.where(signal.empty, 0, scale_space(signal, despiked=True).total_noise() * signal.frame.y_unit)

    return map_rows(one, lax.stop_gradient(rows), batch)
