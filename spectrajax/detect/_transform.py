"""The public interface of the continuous wavelet transform."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import bridge
from spectrajax._core.signal import Inputs, collect
from spectrajax._core.spectrum import SignalLike, values_of
from spectrajax._core.wavelets import WAVELETS, correlate, kernels
from spectrajax._runtime.batching import map_rows
from spectrajax._runtime.sharding import per_shard

_CHUNK = 16


def cwt(y: SignalLike, scales: ArrayLike, *, wavelet: str = "ricker") -> Float[Array, "... scales n"]:
    """The continuous wavelet transform: how closely the signal resembles a wavelet at each position and width.

    At scale ``a`` and sample ``i``, with ψ averaged over a sample::

        sum(y[k] * ψ((k - i) / a) for all k) / sqrt(a)

    As in PyWavelets, ``y`` is taken as zero past its ends. Unlike in PyWavelets, the result is centred, so a symmetric
    peak gives a symmetric transform.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing, and are interpolated linearly.
        scales: ``[scales]``, in samples. A traced one that is not positive gives NaN.
        wavelet: ``"ricker"`` (PyWavelets' ``"mexh"``), or ``"bior1.3"`` for its analysis wavelet (static).

    Returns:
        The coefficients, ``[..., scales, n]``.

    Raises:
        ValueError: If ``scales`` is not a list of positive numbers, or ``wavelet`` is unknown.

    Examples:
        A Gaussian's transform is greatest at its apex, and at a scale near its FWHM:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> y, scales = sj.lineshapes.gaussian(np.arange(200.0), 100, 10, 8), [2, 4, 8, 16, 32]
        >>> row, sample = divmod(np.asarray(sj.detect.cwt(y, scales)).argmax(), 200)
        >>> print(scales[row], sample)
        8 100

    References:
        Du, Kibbe and Lin, "Improved peak detection in mass spectrum by incorporating continuous wavelet transform-based
        pattern matching", Bioinformatics 22, 2059 (2006). https://doi.org/10.1093/bioinformatics/btl355
    """
    scales = arguments.positive("scales", scales)
    if scales.ndim > 1:
        raise ValueError(f"scales must be a list of numbers, but its shape is {scales.shape}")
    inputs, batch = collect(values_of(y), centre=False, least=2)
    return _cwt(inputs, scales.reshape(-1), batch, arguments.choice("wavelet", wavelet, WAVELETS))


@per_shard
@functools.partial(jax.jit, static_argnames=("batch", "wavelet"))
def _cwt(rows: Inputs, scales: Array, batch: tuple[int, ...], wavelet: str) -> Array:
    taps = kernels(jnp.where(scales > 0, scales, jnp.nan), wavelet, rows.y.shape[-1] - 1)

    def one(inputs: Inputs) -> Array:
        signal = inputs.signal(centre=False, least=1)
        return signal.frame.y_unit * correlate(bridge(signal.y, signal.x, signal.valid), taps)

    return map_rows(one, rows, batch, _CHUNK)
