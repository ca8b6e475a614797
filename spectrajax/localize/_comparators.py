"""What Schmidt et al. compare their network with. A parabola through the maximum replaces their 100-fold upsampling."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from spectrajax._core import arguments
from spectrajax.localize._paper import TAPS
from spectrajax.localize._signal import apex, each_spectrum, ricker, slide

_WIDTHS = tuple(np.arange(1, 8.1, 0.25))


def wavelet(y: Any, width: Any, *, taps: int = TAPS, where: Any = None) -> Float[Array, "..."]:
    """Where ``y`` best matches a Ricker wavelet of ``width`` samples, cut to ``taps`` (static) and less its mean."""
    width = arguments.positive("width", width)
    if width.ndim:
        raise ValueError(f"width must be one number, not an array of shape {width.shape}")
    taps = arguments.whole_number("taps", taps, 3)
    return each_spectrum(_best_match, ricker(width, taps), y, where, taps + 2)[0]


def best_width(y: Any, position: Any, *, widths: Any = _WIDTHS, taps: int = TAPS) -> tuple[Array, Array]:
    """The one of ``widths`` (1 to 8) at which ``wavelet`` errs least on labelled spectra, and each one's mean error."""
    widths, position = arguments.positive("widths", widths), arguments.finite("position", position)
    if widths.ndim != 1 or not widths.size:
        raise ValueError(f"widths must be a list of at least one number, not an array of shape {widths.shape}")
    taps = arguments.whole_number("taps", taps, 3)
    kernels = jnp.stack([ricker(width, taps) for width in widths], 1)
    found = each_spectrum(_best_matches, kernels, y, None, taps + 2)[0]
    if position.shape not in (found.shape[:-1], (*found.shape[:-1], 1)):
        raise ValueError(f"position must have one value a spectrum, {found.shape[:-1]}, not shape {position.shape}")
    errors = jnp.mean(jnp.abs(found.reshape(-1, len(widths)) - position.reshape(-1, 1)), 0)
    return jnp.asarray(widths)[jnp.argmin(errors)], errors


def oracle_peak(y: Any, baseline: Any) -> Float[Array, "..."]:
    """The highest sample of ``y`` above its true baseline. As in the paper, it is not refined."""
    return each_spectrum(_highest, None, _less(y, baseline))[0]


def oracle_convolution(y: Any, baseline: Any, lineshape: Any) -> Float[Array, "..."]:
    """Where ``y`` less its true baseline best matches the true ``lineshape``, given as taps with the apex midway."""
    lineshape = arguments.finite("lineshape", lineshape)
    if lineshape.ndim != 1 or not lineshape.size:
        raise ValueError(f"lineshape must be a list of taps, not an array of shape {lineshape.shape}")
    return each_spectrum(_best_match, jnp.asarray(lineshape), _less(y, baseline), None, len(lineshape) + 2)[0]


def _less(y: Any, baseline: Any) -> Any:
    y, baseline = arguments.numbers("y", y), arguments.numbers("baseline", baseline)
    if not arguments.broadcasts(baseline.shape, y.shape):
        raise ValueError(f"baseline has shape {baseline.shape}, and must broadcast to that of y, {y.shape}")
    return y - baseline


def _highest(_: None, y: Array) -> Array:
    return jnp.argmax(y).astype(y.dtype)


def _best_matches(kernels: Array, y: Array) -> Array:
    return jnp.vectorize(apex, signature="(n)->()")(slide(y, kernels).T) + (len(kernels) - 1) / 2


def _best_match(kernel: Array, y: Array) -> Array:
    return _best_matches(kernel[:, None], y)[0]
