"""``analyze``: find the baseline and the peaks of a raw signal."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.arguments import Numbers
from spectrajax._core.signal import Inputs
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.types import BaselineLike, Bounds, LamLike, LossLike, MultipletLike, ResponseLike, ShapeLike
from spectrajax._engine import constraints, driver
from spectrajax._engine import model as models
from spectrajax._engine.model import Model
from spectrajax._engine.problem import Plan, Request, Settings, despiking, is_chance, is_size, stated_polarity
from spectrajax._results.analysis import Analysis
from spectrajax.lineshapes import _shape
from spectrajax.lineshapes._shape import FWHM


def analyze(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    shape: ShapeLike = "pseudo_voigt",
    polarity: str = "positive",
    baseline: BaselineLike = "auto",
    noise: ArrayLike | None = None,
    where: ArrayLike | None = None,
    false_alarm: ArrayLike = 0.01,
    max_peaks: int = 128,
    min_height: ArrayLike = 0.0,
    fwhm_range: tuple[ArrayLike | None, ArrayLike | None] = (0.0, np.inf),
    lam: LamLike = None,
    despike: ArrayLike = True,
    exact_shape: bool = False,
    loss: LossLike = "gaussian",
    response: ResponseLike = None,
    multiplet: MultipletLike = None,
    bounds: Bounds = None,
) -> Analysis:
    """Find the peaks of a raw signal, and fit them together with its baseline.

    The noise, the spikes, the clipped samples, the baseline's stiffness and the number of peaks are all taken from the
    signal. Each peak must be significant, at a level that allows for all the places where one was looked for. The model
    is::

        y = baseline + response(sum of peaks) + noise

    The derivative of the result, its errors included, is that of the optimum. No gradient flows through what the
    search chose, and an estimated noise changes only in its level. ``shape``, ``polarity``, ``max_peaks``,
    ``exact_shape``, and the forms of ``baseline``, ``loss`` and ``response`` are static.

    Args:
        y: the signal, ``[..., n]``, or a ``Spectrum``, which brings its axis. Samples that are not finite are missing.
        x: the axis, ``[n]`` or ``[..., n]``, in any order and spacing; 0 to n - 1 by default.
        shape: the name of one of ``lineshapes``, or a function ``(x, position, height, fwhm, ...)``.
        polarity: ``"positive"``, ``"negative"`` or ``"both"``.
        baseline: ``"auto"`` (a smooth curve), ``None`` (zero), an integer (a polynomial of that degree),
            ``"shirley"``, ``"tougaard"`` (for ``x`` in eV), an array (a known baseline), or ``(function, start)`` for
            ``function(x, parameters)``.
        noise: the standard deviation of white noise, for all samples, each spectrum or each sample. Estimated if None.
        where: False for samples to leave out.
        false_alarm: the chance that a blank reports any peak.
        max_peaks: the number of slots in the result.
        min_height: smaller peaks are fitted, but not reported.
        fwhm_range: ``(low, high)``. Peaks outside it are fitted, but not reported. A finite ``high`` also lets humps
            up to that width be peaks, however narrow the others are.
        lam: the stiffness of a smooth baseline, as for ``baseline.whittaker``. Chosen if None.
        despike: whether to leave out spikes, which are up to four samples wide, and dead stretches.
        exact_shape: give exactly the named shape. By default, where that shape leaves more than noise, each peak may
            lean and tail: see the fields ``lean``, ``left_wing``, ``right_wing`` and ``wing_length``. A user's
            function, ``split_pseudo_voigt``, ``fano`` and both Doniach–Šunjić shapes are always exact.
        loss: ``"gaussian"``; ``"poisson"`` for counts; ``"student_t"``, with 4 degrees of freedom, for outliers; or
            ``function(y, fitted)``, each sample's negative log-likelihood in the units of ``y``. The peaks are found by
            least squares, and then fitted under the loss. Under the last two, spikes stay in that fit.
        response: the instrument's effect on the peaks, in the order of ``y``: a kernel ``[k]`` in samples, centred as
            for NumPy's ``convolve`` and taken as it is; a matrix ``[n, n]``; or ``function(x, curve)``. The peaks are
            reported as they are before it, and the baseline as it is after.
        multiplet: makes each peak a group of lines of one shape: ``"cu_ka"`` or another anode's Kα doublet (``cr``,
            ``fe``, ``co``, ``mo``, ``ag``) for ``x`` in degrees 2θ, or ``[(offset, area_ratio), …]`` of the lines after
            the first. A row of the table describes the first line, and its ``integrated_area`` the whole group.
        bounds: on every peak's FWHM or its shape's own parameters: ``{"eta": (0, 0.3), "fwhm": (None, 20)}``.

    Returns:
        An ``Analysis`` with the leading axes of ``y``, its peaks sorted by position and absent slots last.

    Raises:
        ValueError: if an argument is out of range or has the wrong shape. Where its value is traced, the status is
            ``INVALID_ARGUMENT`` instead.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(500.0)
        >>> y = 5 + sj.lineshapes.gaussian(x, 250.3, 10, 12) + np.random.default_rng(0).normal(0, 0.1, 500)
        >>> sj.analyze(y, x).table()["position"].round(1).tolist()
        [250.3]
    """
    max_peaks = arguments.whole_number("max_peaks", max_peaks, 1)
    defaults = stated_polarity(polarity)
    resolved, exact_shape = _shape.resolve(shape), arguments.choice("exact_shape", exact_shape, (False, True))
    resolved = resolved if exact_shape else resolved.departing()
    model, inputs, batch = models.gather(
        y, x, resolved, baseline=baseline, noise=noise, where=where, loss=loss, response=response, multiplet=multiplet
    )
    for parameter in model.shape.parameters:
        if np.isnan(parameter.start):
            raise ValueError(f"shape needs a default for its parameter {parameter.name!r}, to start each peak from")
    if not isinstance(fwhm_range, tuple | list | np.ndarray) or len(fwhm_range) != 2:
        raise ValueError(f"fwhm_range must be a pair (low, high), not {fwhm_range!r}")

    def option(name: str, value: ArrayLike, holds: Callable, allowed: str) -> Numbers:
        return arguments.rows(name, arguments.require(name, arguments.numbers(name, value), holds, allowed), batch)

    low = option("fwhm_range", 0 if fwhm_range[0] is None else fwhm_range[0], is_size, "0 or more")
    high = option("fwhm_range", np.inf if fwhm_range[1] is None else fwhm_range[1], lambda v: v > 0, "positive")
    arguments.require("the width of fwhm_range", high - low, lambda v: v > 0, "positive")
    settings = defaults._replace(
        false_alarm=option("false_alarm", false_alarm, is_chance, "between 0 and 1"),
        lam=models.stiffness(model, lam, batch),
        least_height=option("min_height", min_height, is_size, "0 or more"),
        least_fwhm=low,
        most_fwhm=high,
        despike=despiking(despike, batch),
        bounds=_bounds(bounds, model, batch),
    )
    return analyze_rows(model, inputs, settings, batch, max_peaks)


def _bounds(bounds: Bounds, model: Model, batch: tuple[int, ...]) -> tuple[Array, Array] | None:
    if bounds is None:
        return None
    allowed = model.shape.names[FWHM:]
    for name in bounds if isinstance(bounds, Mapping) else ():
        if name not in allowed:
            raise ValueError(f"bounds names {name!r}, but must name one of {', '.join(allowed)}; fit takes others")
    low, high = (side[..., 0] for side in constraints.limits(bounds, model, 1, batch)[:2])
    xp = jnp if arguments.is_traced((low, high)) else np
    return (xp.where(xp.isnan(low), -np.inf, low), xp.where(xp.isnan(high), np.inf, high)) if bounds else None


def analyze_rows(model: Model, inputs: Inputs, settings: Settings, batch: tuple[int, ...], max_peaks: int) -> Analysis:
    return driver.run(
        model, constraints.NO_TIES, Request(inputs, settings), Plan(driver.slots_for(max_peaks), max_peaks), batch
    )
