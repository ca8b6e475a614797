"""Smooth trainable kernels that ignore offset and slope, parametrised so that the training data are whitened."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jaxtyping import Float

from spectrajax._core.arguments import whole_number
from spectrajax._core.numerics import matmul
from spectrajax._core.windows import extended
from spectrajax.localize._localizer import Constant
from spectrajax.localize._signal import ricker, slide

# Knots are one sample apart at a kernel's centre, and spread out beyond this distance, since the wings have no fine
# detail.
_CORE = 4.0
_END = 32  # the number of samples whose trend is extrapolated past a spectrum's end
_WINDOWS = 2**17  # enough to measure the covariance of a few dozen features


@functools.cache
def _basis(taps: int, phases: int) -> np.ndarray:
    """Gaussian basis functions, ``[phases, taps, knots]``, shifted by each fraction ``phase / phases`` of a sample."""
    half = taps // 2
    offset = np.arange(-half, half + 1) - np.arange(phases)[:, None] / phases
    warped = _CORE * np.arcsinh(offset / _CORE)
    last = round(_CORE * np.arcsinh(half / _CORE))
    bumps = np.exp(-0.5 * ((warped[..., None] - np.arange(-last, last + 1)) / 0.8) ** 2)
    line = np.stack([np.ones_like(offset), offset], -1)
    return bumps - line @ np.linalg.pinv(line) @ bumps


class Bank(nnx.Module):
    def __init__(self, taps: int, channels: int, phases: int) -> None:
        if whole_number("taps", taps, 9) % 2 == 0:
            raise ValueError(f"taps must be odd, not {taps}")
        self.taps, self.phases = taps, phases
        knots = _basis(taps, phases).shape[-1]
        self.weights = nnx.Param(jnp.zeros((knots, whole_number("kernels", channels, 1))))
        self.whitening = Constant(jnp.eye(knots))

    def adapt(self, y: Float[Array, "spectra n"], widths: np.ndarray) -> None:
        """Fit the whitening to these spectra, and initialise the kernels.

        They start as Ricker wavelets of ``widths``, scaled so that their responses have unit variance.
        """
        basis = _basis(self.taps, self.phases)[0]
        some = np.asarray(y[: max(_WINDOWS // y.shape[1], 1)], float)
        some = np.pad(some, ((0, 0), (0, max(self.taps - y.shape[1], 0))), "reflect")
        features = (np.lib.stride_tricks.sliding_window_view(some, self.taps, 1) @ basis).reshape(-1, basis.shape[1])
        if not (unit := np.abs(features).max()) > 0:
            raise ValueError("y must hold peaks, but its spectra are flat")
        variance, axes = np.linalg.eigh((features / unit).T @ (features / unit) / len(features))
        whitening = axes / np.sqrt(np.maximum(variance, 1e-6 * variance[-1])) / unit
        wavelets = np.stack([ricker(width, self.taps) for width in widths], 1)
        weights = np.linalg.lstsq(basis @ whitening * unit, wavelets)[0]
        self.whitening[...] = jnp.asarray(whitening)
        self.weights[...] = jnp.asarray(weights / np.linalg.norm(weights, axis=0))

    def kernels(self) -> Float[Array, "phases taps channels"]:
        return matmul(jnp.asarray(_basis(self.taps, self.phases)), matmul(self.whitening[...], self.weights[...]))

    def __call__(self, y: Float[Array, " n"]) -> Float[Array, "channels n*phases"]:
        """Each kernel's response at every ``1 / phases`` of a sample."""
        padded = extended(y, min(_END, len(y)), self.taps // 2)
        return jax.vmap(lambda kernel: slide(padded, kernel.T).ravel(), 2)(self.kernels())
