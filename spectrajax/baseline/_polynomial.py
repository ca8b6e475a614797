"""Polynomial baselines that alternate between fitting the signal and clipping it to the fit."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spectrajax._core.arguments import whole_number
from spectrajax._core.numerics import mean, root
from spectrajax._core.signal import Signal
from spectrajax._core.span import Span, polynomials
from spectrajax._core.spectrum import SignalLike
from spectrajax._results.baseline import Baseline
from spectrajax._runtime.iteration import iterate
from spectrajax.baseline._edge import Curve, level, rounding, run


class _Problem(NamedTuple):
    y: Array
    valid: Array
    span: Span
    num_std: Array | None  # None for ModPoly
    tol: Array
    level: Array
    rounding: Array


def _deviation(residual: Array, valid: Array) -> Array:
    return root(mean((residual - mean(residual, valid)) ** 2, valid))


def _step(use_original: bool, problem: _Problem, state: tuple, _: Array) -> tuple[tuple, Array]:
    y, before, spread = state
    y = jnp.minimum(
        problem.y if use_original else y, before if problem.num_std is None else before + problem.num_std * spread
    )
    curve = problem.span.smooth(y)
    deviation = _deviation(y - curve, problem.valid)
    if problem.num_std is None:
        settled = mean((curve - before) ** 2, problem.valid) < problem.tol**2 * mean(
            (before + problem.level) ** 2, problem.valid
        )
    else:
        settled = jnp.abs(deviation - spread) < problem.tol * deviation
    return (y, curve, deviation), settled | (deviation < problem.rounding / 8)


def _kernel(
    signal: Signal,
    *,
    poly_order: int,
    max_iter: int,
    tol: Array,
    weights: Array,
    use_original: bool,
    mask_initial_peaks: bool,
    num_std: Array | None = None,
) -> Curve:
    def fitting(weights: Array, otherwise: Array) -> Span:
        return polynomials(signal.x, jnp.where(jnp.sum(weights > 0) > poly_order, weights, otherwise), poly_order + 1)

    span = fitting(weights * signal.valid, signal.valid)
    curve = span.smooth(signal.y)
    deviation = _deviation(signal.y - curve, signal.valid)
    if mask_initial_peaks:
        span = fitting(span.weights * (signal.y <= curve + deviation + rounding(signal) / 8), span.weights)
    problem = _Problem(signal.y, signal.valid, span, num_std, tol, level(signal), rounding(signal))
    done = iterate(functools.partial(_step, use_original), problem, (signal.y, curve, deviation), max_iter)
    return Curve(done.state[1], span.weights, done.steps, done.converged)


def _run(
    y: SignalLike,
    x: ArrayLike | None,
    where: ArrayLike | None,
    order: int,
    max_iter: int,
    weights: ArrayLike | None,
    *flags: bool,
    **rest: PyTree,
) -> Baseline:
    rest |= {"poly_order": whole_number("poly_order", order, 0), "max_iter": whole_number("max_iter", max_iter, 1)}
    rest |= {"use_original": bool(flags[0]), "mask_initial_peaks": bool(flags[1])}
    return run(_kernel, y, x, where, weights=1 if weights is None else weights, **rest)


def modpoly(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    poly_order: int = 2,
    tol: ArrayLike = 1e-3,
    max_iter: int = 250,
    weights: ArrayLike | None = None,
    use_original: bool = False,
    mask_initial_peaks: bool = False,
) -> Baseline:
    """The modified polynomial (ModPoly): fit a polynomial, clip the signal to it, and repeat.

    ::

        z = the least-squares polynomial through y
        y = min(y, z)

    The noise is clipped along with the peaks, so the curve runs below the middle of the noise.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The polynomial's variable. By default the sample indices.
        where: False at the samples to leave out.
        poly_order: The degree of the polynomial (static).
        tol: The relative change of the curve at which to stop.
        max_iter: The maximum number of fits after the first (static).
        weights: The samples' weights in every fit, ``[..., n]``; 1 by default.
        use_original: If True, clip the original signal in each iteration, as the paper does. If False, clip the result
            of the previous iteration, as pybaselines does by default (static).
        mask_initial_peaks: Leave out the samples that are more than one standard deviation above the first fit
            (static).

    Returns:
        A ``Baseline``: the curve, the ``weights`` of its fit, ``iterations`` and ``status``.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        The line under the peak is at 6:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8)
        >>> print(f"{sj.baseline.modpoly(y, poly_order=1).baseline[100]:.1f}")
        6.0

    References:
        Lieber and Mahadevan-Jansen, "Automated method for subtraction of fluorescence from biological Raman spectra",
        Applied Spectroscopy 57, 1363 (2003). https://doi.org/10.1366/000370203322554518
    """
    return _run(y, x, where, poly_order, max_iter, weights, use_original, mask_initial_peaks, tol=tol)


def imodpoly(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    poly_order: int = 2,
    tol: ArrayLike = 1e-3,
    max_iter: int = 250,
    weights: ArrayLike | None = None,
    use_original: bool = False,
    mask_initial_peaks: bool = True,
    num_std: ArrayLike = 1.0,
) -> Baseline:
    """The improved modified polynomial (IModPoly): ``modpoly`` with an allowance for noise.

    ::

        z = the least-squares polynomial through y
        y = min(y, z + num_std * std(y - z))

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The polynomial's variable. By default the sample indices.
        where: False at the samples to leave out.
        poly_order: The degree of the polynomial (static).
        tol: The relative change of ``std(y - z)`` at which to stop.
        max_iter: The maximum number of fits after the first (static).
        weights: The samples' weights in every fit, ``[..., n]``; 1 by default.
        use_original: If True, clip the original signal in each iteration, as the paper does. If False, clip the result
            of the previous iteration, as pybaselines does by default (static).
        mask_initial_peaks: Leave out the samples that are more than one standard deviation above the first fit
            (static).
        num_std: How far above the fit to clip, in standard deviations of the residual.

    Returns:
        A ``Baseline``: the curve, the ``weights`` of its fit, ``iterations`` and ``status``.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        The line under the peak is at 6, and the peak is masked from the start:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> result = sj.baseline.imodpoly(y, poly_order=1, num_std=2)
        >>> print(f"{result.baseline[100]:.1f} {result.weights[100]:.1f}")
        6.0 0.0

    References:
        Zhao, Lui, McLean and Zeng, "Automated autofluorescence background subtraction algorithm for biomedical Raman
        spectroscopy", Applied Spectroscopy 61, 1225 (2007). https://doi.org/10.1366/000370207782597003
    """
    return _run(y, x, where, poly_order, max_iter, weights, use_original, mask_initial_peaks, tol=tol, num_std=num_std)
