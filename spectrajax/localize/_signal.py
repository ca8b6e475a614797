"""Turn users' arrays into the gap-free, zero-mean spectra that localizers take, and convolve them."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from spectrajax._core.numerics import bridge, matmul
from spectrajax._core.signal import Inputs, collect
from spectrajax._core.spectrum import values_of
from spectrajax._runtime.dispatch import map_spectra

_CHUNK = 256  # spectra that are processed together
_BLOCK = 128  # outputs of one product with the banded matrix of the taps


def each_spectrum(
    function: Callable[..., PyTree], shared: PyTree, y: ArrayLike, where: ArrayLike | None = None, least: int = 5
) -> tuple:
    """``function(shared, spectrum)`` for each spectrum, and whether that spectrum had too few usable samples."""
    inputs, batch = collect(values_of(y), where=where, least=least)
    return map_spectra(_one, (function,), shared, inputs, batch, _CHUNK)


def _one(shared: PyTree, inputs: Inputs, function: Callable[..., PyTree]) -> tuple[PyTree, Array]:
    signal = inputs.signal()
    y = bridge(signal.y, signal.x, signal.valid) * signal.frame.y_unit
    return function(shared, y - jnp.mean(y)), signal.empty


def slide(y: Float[Array, " n"], kernels: Float[Array, "taps channels"]) -> Float[Array, "n-taps+1 channels"]:
    """``sum(y[j : j + taps] * kernel)`` wherever the kernel fits.

    As a product with a banded matrix, this and its gradient run many times faster on a CPU than ``lax.conv``.
    """
    taps, channels = kernels.shape
    outputs = len(y) - taps + 1
    blocks = max(outputs // _BLOCK, 1)
    size = -(-outputs // blocks)
    reach = size + taps - 1
    # Rows that are one element longer than the matrix's, once flattened and reshaped, each start one place later.
    rows = jnp.broadcast_to(jnp.pad(kernels, ((0, size), (0, 0))), (size, reach + 1, channels))
    banded = rows.reshape(-1, channels)[: size * reach].reshape(size, reach, channels).swapaxes(0, 1)
    y = jnp.pad(y, (0, blocks * size - outputs))
    pieces = y[None] if blocks == 1 else y[size * np.arange(blocks)[:, None] + np.arange(reach)]
    return matmul(pieces, banded.reshape(reach, -1)).reshape(-1, channels)[:outputs]


def apex(values: Float[Array, " n"]) -> Float[Array, ""]:
    """Where the parabola through the greatest value and its neighbours has its top."""
    top = jnp.argmax(values)
    left, middle, right = lax.dynamic_slice(values, (jnp.clip(top, 1, len(values) - 2) - 1,), (3,))
    bend = left - 2 * middle + right
    inside = (top > 0) & (top < len(values) - 1) & (bend < 0)
    return top + jnp.where(inside, 0.5 * (left - right) / jnp.where(inside, bend, 1), 0)


def ricker(width: Array | float, taps: int) -> Float[Array, " taps"]:
    """The Ricker wavelet of Schmidt's Eq. 2. Its mean is subtracted, since the truncated wavelet does not sum to 0."""
    squared = ((jnp.arange(taps) - (taps - 1) / 2) / width) ** 2
    kernel = 2 / (jnp.sqrt(3 * width) * np.pi**0.25) * (1 - squared) * jnp.exp(-squared / 2)
    return kernel - kernel.mean()
