"""Baselines that touch the signal from below: SNIP, the morphological opening and the rubber band."""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from spectrajax._core.arguments import choice, whole_number
from spectrajax._core.numerics import bridge
from spectrajax._core.signal import Signal
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.windows import at_offset, extended, grey_opening
from spectrajax._results.baseline import Baseline
from spectrajax._runtime.iteration import iterate
from spectrajax.baseline._edge import Curve, level, rounding, run

_WIDEST = 1024  # the largest half window that the automatic choice tries
# SNIP's filter coefficients for each order. They apply to symmetric pairs of samples, equally spaced from the window's
# edge inwards.
_FILTERS = {2: (1 / 2,), 4: (-1 / 6, 4 / 6), 6: (1 / 20, -6 / 20, 15 / 20), 8: (-1 / 70, 8 / 70, -28 / 70, 56 / 70)}


def _widest(n: int) -> int:
    return min((n - 1) // 2, _WIDEST)


def _settled_window(y: Array, offset: Array) -> Array:
    """Choose the half window as pybaselines does: the first whose opening is unchanged by three more widenings."""
    y, most = lax.stop_gradient(y), _widest(len(y))

    def widen(state: tuple) -> tuple:
        half, hits, before = state
        after = grey_opening(y, half + 1, most)
        same = jnp.sum((after - before) ** 2) <= 1e-12 * jnp.sum((before + offset) ** 2)
        return half + 1, jnp.where(same, hits + 1, 0), after

    half, hits, _ = lax.while_loop(lambda s: (s[0] < most - 1) & (s[1] < 3), widen, (1, 0, grey_opening(y, 1, most)))
    return jnp.where(hits == 3, half - 3, half)


def _touching(signal: Signal, curve: Array, iterations: Array | int = 1) -> Curve:
    return Curve(curve, signal.y <= curve + rounding(signal), iterations)


def _clip(order: int, decreasing: bool, smoothing: int, halves: Array, y: Array, done: Array) -> tuple[Array, Array]:
    """One pass of SNIP. ``halves`` holds the left and right half windows, and the unused padding at each end."""
    largest, index = jnp.max(halves[:2]), jnp.arange(len(y))
    half = largest - done if decreasing else done + 1
    left, right = jnp.minimum(half, halves[:2])

    def filtered(weights: tuple[float, ...]) -> Array:
        steps = len(weights)
        pairs = [at_offset(y, -(k * left // steps)) + at_offset(y, k * right // steps) for k in range(steps, 0, -1)]
        return jnp.asarray(sum(weight * pair for weight, pair in zip(weights, pairs, strict=True)))

    ceiling = functools.reduce(jnp.maximum, [filtered(_FILTERS[k]) for k in range(2, order + 1, 2)])
    box = jnp.ones(2 * smoothing + 1)
    kept = jnp.convolve(jnp.pad(y, smoothing, "symmetric"), box, "valid", precision=lax.Precision.HIGHEST) / len(box)
    inside = jnp.minimum(index, index[::-1]) >= halves[2] + half
    return jnp.where(inside, jnp.where(y > ceiling, ceiling, kept), y), done + 1 >= largest


def _snip(signal: Signal, *, halves: tuple[int, int] | None, order: int, decreasing: bool, smoothing: int) -> Curve:
    n, y = len(signal.y), bridge(signal.y, signal.x, signal.valid)
    most = min(max(halves), (n - 1) // 2) if halves else _widest(n)
    both = jnp.minimum(jnp.array(halves), most) if halves else jnp.full(2, _settled_window(y, level(signal)))
    step = functools.partial(_clip, order, decreasing, smoothing)
    done = iterate(step, jnp.append(both, most - both.max()), extended(y, both.max(), most), most)
    return _touching(signal, done.state[most:-most], done.steps)


def snip(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    max_half_window: int | tuple[int, int] | None = None,
    decreasing: bool = False,
    smooth_half_window: int | None = None,
    filter_order: int = 2,
) -> Baseline:
    """SNIP peak clipping: repeatedly clip each sample to the mean of two neighbours, at a growing distance.

    For ``k`` from 1 to ``max_half_window``::

        y[i] = min(y[i], (y[i - k] + y[i + k]) / 2)

    As in pybaselines, the signal is not transformed first, and is extrapolated linearly past its ends.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing, and are interpolated linearly.
        x: The axis. It only sets the order of the samples; windows are measured in samples.
        where: False at the samples to leave out.
        max_half_window: The largest half window in samples, or a pair for the left and the right. One to two times a
            peak's FWHM works best. By default it is the half window at which the morphological opening stops changing,
            up to 1,024 (static).
        decreasing: Start from the largest window and shrink it, which gives a smoother curve (static).
        smooth_half_window: The half window of a running mean that is applied to the samples that are not clipped. It
            lifts the curve from below the noise into it (static).
        filter_order: 2, 4, 6 or 8. Higher orders follow a more curved baseline (static).

    Returns:
        A ``Baseline``, whose ``weights`` are 1 where the signal does not stand above the curve.

    Raises:
        ValueError: If shapes disagree, or an option is traced or out of range.

    Examples:
        The line under the peak is at 6:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8)
        >>> print(f"{sj.baseline.snip(y, max_half_window=16).baseline[100]:.1f}")
        6.0

    References:
        Ryan and others, "SNIP, a statistics-sensitive background treatment for the quantitative analysis of PIXE
        spectra in geoscience applications", Nuclear Instruments and Methods in Physics Research B 34, 396 (1988).
        https://doi.org/10.1016/0168-583X(88)90063-8
    """
    pair = max_half_window if isinstance(max_half_window, tuple | list) else (max_half_window,) * 2
    if len(pair) != 2:
        raise ValueError(f"max_half_window must be an integer or a pair, not {max_half_window!r}")
    halves = None if max_half_window is None else tuple(whole_number("max_half_window", half, 1) for half in pair)
    order = choice("filter_order", whole_number("filter_order", filter_order, 2), _FILTERS)
    smoothing = whole_number("smooth_half_window", smooth_half_window or 0, 0)
    return run(_snip, y, x, where, halves=halves, order=order, decreasing=bool(decreasing), smoothing=smoothing)


def open_signal(y: Array, half: Array | int, most: int) -> Array:
    """The grey opening of ``y``. The ends are extrapolated first, so that a slope is not cut off there."""
    return grey_opening(extended(y, jnp.maximum(half, 2), most), half, most)[most:-most]


def _opening(signal: Signal, *, half: int | None) -> Curve:
    y = bridge(signal.y, signal.x, signal.valid)
    most = min(half, len(y)) if half else _widest(len(y))
    return _touching(signal, open_signal(y, most if half else _settled_window(y, level(signal)), most))


def opening(
    y: SignalLike, x: ArrayLike | None = None, *, where: ArrayLike | None = None, half_window: int | None = None
) -> Baseline:
    """The morphological opening: the highest level that a horizontal bar can reach from below the signal.

    It follows steps, and it runs below the noise. With both windows ``2 * half_window + 1`` samples wide::

        z = running_max(running_min(y))

    Away from the ends, the curve is that of pybaselines' ``tophat``.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing, and are interpolated linearly.
        x: The axis. It only sets the order of the samples; windows are measured in samples.
        where: False at the samples to leave out.
        half_window: The half window in samples. By default it is the one at which the opening stops changing, up to
            1,024 (static).

    Returns:
        A ``Baseline``, whose ``weights`` are 1 where the signal touches the curve.

    Raises:
        ValueError: If shapes disagree, or ``half_window`` is not a positive integer.

    Examples:
        The peak is removed, and the step from 5 to 8 stays sharp:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = np.where(x < 150, 5, 8) + sj.lineshapes.gaussian(x, 100, 10, 8)
        >>> curve = np.asarray(sj.baseline.opening(y, half_window=20).baseline)
        >>> print(curve[[100, 149, 150]].round(1))
        [5. 5. 8.]

    References:
        Perez-Pueyo, Soneira and Ruiz-Moreno, "Morphology-based automated baseline removal for Raman spectra of artistic
        pigments", Applied Spectroscopy 64, 595 (2010). https://doi.org/10.1366/000370210791414281
    """
    return run(_opening, y, x, where, half=None if half_window is None else whole_number("half_window", half_window, 1))


def _rubberband(signal: Signal) -> Curve:
    """The lower convex hull by Quickhull, which refines all segments at once."""
    x, y, valid = lax.stop_gradient((signal.x, signal.y, signal.valid))

    def tighten(state: tuple) -> tuple:
        count, corners, _ = state
        depth, segment = jnp.where(valid, bridge(y, x, corners) - y, 0), jnp.cumsum(corners)
        deepest = jnp.zeros(len(y) + 1, y.dtype).at[segment].max(depth)[segment]
        new = ~corners & (depth == deepest) & (depth > rounding(signal) / 16)
        return count + 1, corners | new, new.any()

    rank = jnp.cumsum(valid)
    count, corners, _ = lax.while_loop(lambda s: s[2], tighten, (0, valid & ((rank == 1) | (rank == rank[-1])), True))
    return Curve(bridge(signal.y, signal.x, corners), corners, count)


def rubberband(y: SignalLike, x: ArrayLike | None = None, *, where: ArrayLike | None = None) -> Baseline:
    """A rubber band stretched under the signal. It suits convex baselines, and cannot follow a hump.

    The curve is the lower convex hull of the points ``(x, y)``: the greatest convex ``z`` with ``z <= y``.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis, which may be uneven. By default the sample indices.
        where: False at the samples to leave out.

    Returns:
        A ``Baseline``, whose ``weights`` mark the corners of the hull.

    Raises:
        ValueError: If shapes disagree, or there are fewer than three samples.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> result = sj.baseline.rubberband([4, 2, 9, 1, 7, 3])
        >>> print(np.array(result.baseline).round(1))
        [4.  2.  1.5 1.  2.  3. ]
        >>> print(result.weights)
        [1. 1. 0. 1. 0. 1.]
    """
    return run(_rubberband, y, x, where)
