"""The methods that Schmidt et al. compare their network with.

A parabola through the maximum replaces their 100-fold upsampling.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax.localize._paper import TAPS
from spectrajax.localize._signal import apex, each_spectrum, ricker, slide

_WIDTHS = tuple(np.arange(1, 8.1, 0.25))


def wavelet(y: ArrayLike, width: ArrayLike, *, taps: int = TAPS, where: ArrayLike | None = None) -> Float[Array, "..."]:
    """Locate one peak as the best match to a Ricker wavelet. This is the reference that a localizer has to beat.

    The position is the top of the parabola through the maximum of ``y ⋆ kernel``, where, about the kernel's middle, ::

        kernel[t] ∝ (1 - (t / width)**2) * exp(-(t / width)**2 / 2), less its mean

    The paper upsamples 100-fold in place of the parabola.

    Args:
        y: Spectra ``[..., n]``. Samples that are not finite are missing, and are interpolated linearly.
        width: The wavelet's width in samples. ``best_width`` chooses it from labelled spectra.
        taps: The length of the kernel (static).
        where: False at the samples to leave out.

    Returns:
        The position in samples from 0, ``[...]``.

    Raises:
        ValueError: If ``width`` is not one positive number, or ``y`` has fewer than ``taps + 2`` samples.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> print(f"{sj.localize.wavelet(y, width=3):.1f}")
        80.3

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """
    width = arguments.positive("width", width)
    if width.ndim:
        raise ValueError(f"width must be one number, not an array of shape {width.shape}")
    taps = arguments.whole_number("taps", taps, 3)
    return each_spectrum(_best_match, ricker(width, taps), y, where, taps + 2)[0]


def best_width(
    y: ArrayLike, position: ArrayLike, *, widths: ArrayLike = _WIDTHS, taps: int = TAPS
) -> tuple[Array, Array]:
    """The width at which ``wavelet`` has the smallest error on labelled spectra.

    It is the one of ``widths`` that minimises ``mean(|wavelet(y, width) - position|)``.

    Args:
        y: Spectra ``[..., n]``. Samples that are not finite are missing, and are interpolated linearly.
        position: The true position in each spectrum, in samples from 0.
        widths: The widths to try, in samples; by default 1 to 8 in steps of 0.25.
        taps: The length of the kernel (static).

    Returns:
        ``(width, errors)``: the best width, and the mean absolute error at each width.

    Raises:
        ValueError: If ``widths`` is not a list of positive numbers, or ``position`` does not have one value per
            spectrum.

    Examples:
        The narrow wavelet mistakes a spike at 130 for the peak:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> width, errors = sj.localize.best_width(y + (x == 130), 80.3, widths=[1, 4])
        >>> print(width, np.round(errors))
        4.0 [50.  0.]

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """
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


def oracle_peak(y: ArrayLike, baseline: ArrayLike) -> Float[Array, "..."]:
    """The highest sample above the true baseline, ``argmax(y - baseline)``. As in the paper, it is not refined.

    It shows what picking the maximum would achieve after a perfect baseline correction.

    Args:
        y: Spectra ``[..., n]``. Samples that are not finite are missing, and are interpolated linearly.
        baseline: The true baseline. It must broadcast to ``y``.

    Returns:
        The position in samples from 0, ``[...]``.

    Raises:
        ValueError: If ``baseline`` does not broadcast to ``y``.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> print(np.argmax(y), sj.localize.oracle_peak(y, baseline=0.01 * x))
        199 80.0

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """
    return each_spectrum(_highest, None, _less(y, baseline))[0]


def oracle_convolution(y: ArrayLike, baseline: ArrayLike, lineshape: ArrayLike) -> Float[Array, "..."]:
    """Locate one peak by matching the true line shape to the signal minus its true baseline.

    The position is the top of the parabola through the maximum of ``(y - baseline) ⋆ lineshape``. In white noise, that
    is close to the position of greatest likelihood.

    Args:
        y: Spectra ``[..., n]``. Samples that are not finite are missing, and are interpolated linearly.
        baseline: The true baseline. It must broadcast to ``y``.
        lineshape: The true line shape, as filter taps with the apex in the middle.

    Returns:
        The position in samples from 0, ``[...]``.

    Raises:
        ValueError: If ``baseline`` does not broadcast to ``y``, or ``lineshape`` is not a list of finite numbers.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> taps = sj.lineshapes.gaussian(np.arange(40), 19.5, 1, 6)
        >>> print(f"{sj.localize.oracle_convolution(y, 0.01 * x, taps):.1f}")
        80.3

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """
    lineshape = arguments.finite("lineshape", lineshape)
    if lineshape.ndim != 1 or not lineshape.size:
        raise ValueError(f"lineshape must be a list of taps, not an array of shape {lineshape.shape}")
    return each_spectrum(_best_match, jnp.asarray(lineshape), _less(y, baseline), None, len(lineshape) + 2)[0]


def _less(y: ArrayLike, baseline: ArrayLike) -> arguments.Numbers:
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
