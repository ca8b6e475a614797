"""The network of Schmidt et al., "Peak detection and baseline correction using a convolutional neural network"."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import root
from spectrajax.localize._localizer import Constant, Localizer, Locations, one_peak
from spectrajax.localize._signal import each_spectrum, ricker, slide

TAPS = 40


class Parameters(NamedTuple):
    """The weights of ``convolution_softmax``, as a pytree for any optimiser.

    Attributes:
        kernel: The paper's φ, ``[taps]``.
        scale: The paper's c, the sharpness of the softmax.
        readout: The paper's w, the position that each window stands for, ``[n - taps + 1]``.

    Examples:
        A kernel of one tap and a sharp softmax pick the highest sample, and the read-out gives its position on an axis:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> parameters = sj.localize.Parameters(kernel=np.ones(1), scale=50.0, readout=np.linspace(400, 800, 5))
        >>> print(f"{sj.localize.convolution_softmax(parameters, [0, 1, 0, 3, 0]):.0f}")
        700

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """

    kernel: Float[Array, " taps"]
    scale: Float[Array, ""]
    readout: Float[Array, " n-taps+1"]


def ricker_start(n: int, width: ArrayLike, *, taps: int = TAPS) -> Parameters:
    """The paper's initial parameters, with which ``convolution_softmax`` is a differentiable form of ``wavelet``.

    Args:
        n: The number of samples in a spectrum (static).
        width: The Ricker wavelet's width, in samples.
        taps: The length of the kernel (static).

    Returns:
        ``Parameters``: the wavelet minus its mean, a scale of 10, and each window's centre, ``j + (taps - 1) / 2``, as
        the read-out.

    Raises:
        ValueError: If ``width`` is not positive, or ``n`` is less than ``taps``.

    Examples:
        >>> import spectrajax as sj
        >>> kernel, scale, readout = sj.localize.ricker_start(200, width=3)
        >>> print(kernel.shape, scale, readout[0], readout[-1])
        (40,) 10.0 19.5 179.5

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """
    taps = arguments.whole_number("taps", taps, 3)
    windows = arguments.whole_number("n", n, taps) - taps + 1
    kernel = ricker(arguments.positive("width", width), taps)
    return Parameters(kernel, jnp.asarray(10, kernel.dtype), jnp.arange(windows, dtype=kernel.dtype) + (taps - 1) / 2)


def convolution_softmax(parameters: Parameters, y: ArrayLike, *, where: ArrayLike | None = None) -> Float[Array, "..."]:
    """The position of one peak by a convolution, a softmax and a linear read-out: a differentiable ``argmax``.

    The paper's Eqs. 5 to 7::

        position = readout · softmax(scale * (y ⋆ kernel))

    The softmax does not depend on an offset of ``y``, so the offset is subtracted first to preserve float32 precision.

    Args:
        parameters: From ``ricker_start``, or those of a trained ``PaperLocalizer``.
        y: Spectra ``[..., n]``. Samples that are not finite are missing, and are interpolated linearly.
        where: False at the samples to leave out.

    Returns:
        The position, ``[...]``, in the units of the read-out. With ``ricker_start``, those are samples from 0.

    Raises:
        ValueError: If ``y`` does not have the length that the read-out was made for.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> print(f"{sj.localize.convolution_softmax(sj.localize.ricker_start(200, width=3), y):.1f}")
        80.3

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """
    return each_spectrum(_position, Parameters(*map(jnp.asarray, parameters)), y, where)[0]


def _weights(parameters: Parameters, y: Array) -> Array:
    if len(y) != (n := len(parameters.kernel) + len(parameters.readout) - 1):
        raise ValueError(f"y must have the {n} samples that the read-out was made for, not {len(y)}")
    return jax.nn.softmax(slide(y, parameters.scale * parameters.kernel[:, None])[:, 0])


def _position(parameters: Parameters, y: Array) -> Array:
    return jnp.sum(_weights(parameters, y) * parameters.readout)


class PaperLocalizer(Localizer):
    """The single-peak network of Schmidt et al.: ``convolution_softmax`` as a module, initialised by ``ricker_start``.

    ``train(..., architecture="paper")`` minimises its absolute error. Its ``spread`` is the standard deviation of the
    read-out under the softmax, and is not calibrated.

    Args:
        n: The number of samples in a spectrum.
        width: The width of the initial Ricker wavelet, in samples.
        taps: The length of the kernel.
        rngs: Not used, as the initial weights are not random.

    Examples:
        Untrained, it already finds a clear peak about 1 high:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> print(f"{sj.localize.PaperLocalizer(n=200)(y):.1f}")
        80.3

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """

    kind = "paper_localizer"

    def __init__(self, *, n: int, width: float = 3.0, taps: int = TAPS, rngs: nnx.Rngs | None = None) -> None:
        super().__init__(n=n, taps=taps)  # the width only sets the initial weights
        start = ricker_start(n, width, taps=taps)
        self.kernel, self.scale, self.readout = map(nnx.Param, start)
        # The unit of y in which a peak is about 1 high, as in the paper.
        self.unit = Constant(jnp.ones_like(start.scale))

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.kernel[...], self.scale[...] / self.unit[...], self.readout[...])

    def _locate(self, y: Array) -> Locations:
        weights, readout = _weights(self.parameters, y), self.readout[...]
        position = jnp.sum(weights * readout)
        return one_peak(position, root(jnp.sum(weights * (readout - position) ** 2)))

    def _cost(self, y: Array, position: Array) -> Array:
        return jnp.abs(_position(self.parameters, y) - position)
