"""Least squares for peaks whose rough positions are known."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.signal import Inputs
from spectrajax._core.spectrum import SignalLike, with_axis
from spectrajax._core.types import (
    BaselineLike,
    Bounds,
    LamLike,
    LossLike,
    MultipletLike,
    ResponseLike,
    Selection,
    ShapeLike,
    Tied,
)
from spectrajax._engine import constraints, driver, keywords
from spectrajax._engine import model as models
from spectrajax._engine.constraints import Ties
from spectrajax._engine.model import SMOOTH, Model
from spectrajax._engine.problem import Named, Plan, Request, despiking, settings_for
from spectrajax._results.analysis import Analysis
from spectrajax._results.model import Model as SavedModel
from spectrajax._results.model_record import DEFAULT_SHAPE
from spectrajax._results.peaks import assemble, fields_of
from spectrajax._runtime.dispatch import may_be_traced
from spectrajax.lineshapes import _departures, _shape
from spectrajax.lineshapes._shape import COMMON, FWHM, HEIGHT, POSITION, Shape

_OF_LIKELIHOOD = ("baseline", "noise", "where", "loss", "response", "multiplet", "variables", "references")
_UNNAMED = 128  # slots for unnamed peaks that are fitted beside the named ones, as in `analyze` by default
_LEAST_CAPACITY = 8  # a model's peaks are padded to a power of two, so that its edits share one program


def fit(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    position: ArrayLike | None = None,
    height: ArrayLike | None = None,
    fwhm: ArrayLike | None = None,
    shape: ShapeLike | None = None,
    baseline: BaselineLike = "auto",
    noise: ArrayLike | None = None,
    where: ArrayLike | None = None,
    fixed: Selection = None,
    bounds: Bounds = None,
    tie: Tied = None,
    shared: Selection = None,
    lam: LamLike = None,
    despike: ArrayLike = True,
    loss: LossLike = "gaussian",
    penalty: Callable[..., ArrayLike] | None = None,
    response: ResponseLike = None,
    variables: Mapping[str, ArrayLike] | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
    multiplet: MultipletLike = None,
    references: ArrayLike | None = None,
    model: SavedModel | None = None,
    exact_shape: bool | None = None,
    polarity: str | None = None,
    **parameters: ArrayLike,
) -> Analysis:
    """Fit peaks whose rough positions are known, together with the baseline.

    With the baseline ``b`` integrated out, Levenberg–Marquardt steps minimise::

        sum(loss(y, b + response(peaks))) + penalty(peaks)

    Under the smooth baseline this is ``analyze``: it finds and fits the other peaks too, and reports only the named
    ones. Under any other baseline it is weighted least squares on the named peaks alone. The same holds if both
    ``lam`` and ``noise`` are given, since they fix the likelihood completely.

    The derivative of the result, its errors included, is that of the optimum. No gradient flows through a chosen
    stiffness, and an estimated noise changes only in its level. ``shape``, ``exact_shape``, the form of ``baseline``,
    ``shared`` and the keys of ``tie`` are static, and so is any plain function: define it once, or each call compiles
    afresh.

    Args:
        y, x, baseline, noise, where, lam, despike, loss, response, multiplet: as for ``analyze``.
        position: ``[..., peaks]``, each within about a FWHM of its peak, even where it is tied. A peak stays within a
            FWHM of its position, unless ``bounds`` says otherwise: ``{"position": (None, None)}`` frees all. One that
            is absent is flagged ``NOT_DETECTED``, and its height plus two errors is an upper limit.
        height, fwhm: starts, which broadcast against ``position``. Taken from the signal if None.
        shape: as for ``analyze``, or a list with one for each peak. By default, a pseudo-Voigt.
        exact_shape: whether the peaks keep exactly that shape. If not, they may lean and tail where it leaves more
            than noise. By default they are exact if ``shape`` is given.
        polarity: ``"positive"``, ``"negative"`` or ``"both"``. By default, a peak has the sign of the feature that it
            lies on. A peak's ``height`` or ``bounds`` override this.
        fixed: the parameters to hold: ``"eta"``, ``["eta", ("position", 0)]`` or ``{"fwhm": [True, False]}``.
        bounds: ``{"fwhm": (2, 20), ("height", 1): (0, None)}``. They do not apply to fixed or tied parameters.
        tie: ``{("area", 1): lambda peaks: 0.75 * peaks.area[0]}``. Any JAX function of one spectrum's ``Peaks``. One
            that takes a second argument gets that spectrum's ``variables`` and ``covariates`` in one dictionary.
        shared: parameters that have one value for all spectra along the leading axes, in the forms of ``fixed``.
        penalty: a function like a tie, whose value is added to each spectrum's negative log-likelihood. The errors
            count it as a prior.
        variables: further values to fit, by their starts: ``{"slope": 0.0}``. Each spectrum has its own, unless
            ``shared`` names them. ``fixed`` and ``bounds`` take their names too.
        covariates: known values with the leading axes of ``y``: ``{"temperature": kelvin}``.
        references: measured spectra ``[k, n]`` on the axis of ``y``, each fitted by one factor. Those are the
            result's ``amounts``, and ``bounds`` and ``shared`` take that name. With them, ``position`` may be left out.
        model: a ``Model``, in place of ``position`` and all else that it holds. Another keyword that is not at its
            default overrides the model, and ``fixed``, ``bounds`` and ``tie`` add to the model's.
        **parameters: starts for the shape's own parameters, such as ``eta=0.3``. If ``lean``, ``left_wing`` or
            ``right_wing`` is given, all three are fitted with no prior, unless ``exact_shape`` is False. So is
            ``wing_length``, if it starts above 0.

    Returns:
        An ``Analysis`` with the peaks in the order given.

    Raises:
        ValueError: if an argument is out of range or has the wrong shape. Where its value is traced, the status is
            ``INVALID_ARGUMENT`` instead.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.fit(y, x, position=[60, 120], shape="gaussian")
        >>> print(f"{result.peaks.height[1, 1]:.1f} ± {result.stderr.height[1, 1]:.2f}")
        4.0 ± 0.01

    References:
        Marquardt, "An algorithm for least-squares estimation of nonlinear parameters", 1963, doi:10.1137/0111030.
    """
    given: dict[str, Any] = {
        "position": position,
        "height": height,
        "fwhm": fwhm,
        "shape": shape,
        "baseline": baseline,
        "lam": lam,
    }
    given |= {"noise": noise, "where": where, "fixed": fixed, "bounds": bounds, "tie": tie, "shared": shared}
    given |= {"despike": despike, "loss": loss, "penalty": penalty, "response": response, "multiplet": multiplet}
    given |= {"variables": variables, "covariates": covariates, "references": references}
    given |= {"exact_shape": exact_shape, "polarity": polarity}
    options: dict[str, Any] = given | parameters
    if model is not None:
        options = dict.fromkeys(given) | keywords.expand(model, options)
    y, x = with_axis(y, x)
    starts = {name: value for name, value in options.items() if name not in given}
    if references is not None and (options["position"] is None or not np.size(options["position"])):
        # A fit of references alone still needs one slot, which is left empty.
        axis = arguments.numbers("x", np.arange(np.shape(y)[-1] if np.ndim(y) else 0) if x is None else x)
        return _fit(y, x, model, {}, options | {"position": axis[..., :1], "shape": "gaussian"}, False)
    return _fit(y, x, model, starts, options, True)


def _resolved(options: dict, starts: dict, count: int) -> tuple[Shape, bool]:
    """Return the line shape, and whether its lean and wings are fitted without a prior."""
    exact = (
        None
        if options["exact_shape"] is None
        else arguments.choice("exact_shape", options["exact_shape"], (False, True))
    )
    shape = _shape.resolve(DEFAULT_SHAPE if options["shape"] is None else options["shape"], count)
    started = shape.departing(starts).departs
    if exact and started:
        raise ValueError(f"exact_shape=True allows none of {', '.join(_departures.NAMES)}")
    if started or exact is False or (exact is None and options["shape"] is None):
        shape = shape.departing()
    _shape.check_names(shape, starts)
    return shape, started and exact is None


def _fit(
    y: ArrayLike, x: ArrayLike | None, saved: SavedModel | None, starts: dict, options: dict, present: bool
) -> Analysis:
    """Check the ``options`` and run the engine. ``starts`` holds those options that are parameters of the shape."""
    if options["position"] is None:
        raise ValueError("fit needs position, a model or references")
    position = arguments.finite("position", options["position"])
    position = position[None] if position.ndim == 0 else position
    count = position.shape[-1]
    if count == 0:
        raise ValueError("position must hold at least one peak")
    shape, departs = _resolved(options, starts, count)
    model, inputs, batch = models.gather(y, x, shape, **{name: options[name] for name in _OF_LIKELIHOOD})
    inputs = inputs if saved is None else keywords.within_ranges(saved, inputs)
    ties = constraints.ties(options["tie"], model.shape, count, options["penalty"])
    options = options | {"position": position}
    named = _named(model, ties, inputs, batch, options, starts, saved if present else None, present, departs)
    shared = constraints.mask("shared", options["shared"], model, count) & (math.prod(batch) > 1)
    settings = settings_for(options["polarity"])._replace(
        lam=models.stiffness(model, options["lam"], batch), despike=despiking(options["despike"], batch)
    )

    capacity, is_plain = count, not (shared.any() or ties.targets or may_be_traced((model, ties), (inputs, named)))
    if saved is not None and present:
        capacity = max(1 << (count - 1).bit_length(), _LEAST_CAPACITY) if is_plain else count
        links = keywords.linked(saved, capacity) if is_plain or keywords.links(saved) else None
        named = _padded(named, capacity)._replace(links=jax.tree.map(lambda part: part[None], links))
    searches = model.kind == SMOOTH and (settings.lam is None or inputs.noise is None)
    plan = Plan(
        slots=driver.slots_for(max(_UNNAMED, capacity + driver.LEAST_SLOTS)) if searches else capacity,
        reported=capacity,
        searches=searches,
        looks=searches or saved is not None or options["height"] is None or options["fwhm"] is None,
        shared=tuple(shared.tolist()) if shared.any() else (),
    )
    finish = functools.partial(_as_asked, shape.kinds, count, saved)
    model = dataclasses.replace(model, shape=model.shape.indexed(capacity))
    return driver.run(model, ties, Request(inputs, settings, named), plan, batch, finish)


def _named(
    model: Model,
    ties: Ties,
    inputs: Inputs,
    batch: tuple[int, ...],
    options: dict,
    starts: dict,
    saved: SavedModel | None,
    present: bool,
    departs: bool,
) -> Named:
    """Collect the starts, bounds and masks of the named peaks, with one row per spectrum or one for all."""
    count, rows = options["position"].shape[-1], len(model.shape.names)
    fixed, extra_fixed = np.split(constraints.mask("fixed", options["fixed"], model, count), [rows * count])
    fixed, tied = fixed.reshape(rows, count), ties.mask(model.shape, count)
    known = np.array([[options[name] is not None] * count for name in COMMON])
    if saved is not None:
        known = np.array([[name in peak["start"] for peak in saved._record["peaks"]] for name in COMMON])
        tied[:3] |= keywords.linked(saved, count).leader != np.arange(count)
    for row in np.flatnonzero((fixed[:3] & ~known).any(-1)):
        raise ValueError(f"{COMMON[row]} is fixed, so it needs a value")
    given = {
        name: usual if options[name] is None else options[name] for name, usual in zip(COMMON, (0, 0, 1), strict=True)
    }
    start = _starts(model.shape, given | starts, batch, count)
    low, high, extra_low, extra_high = constraints.limits(options["bounds"], model, count, batch)
    start, low, high = (_from_origin(table, inputs) for table in (start, low, high))
    _check_on_axis(start, inputs, known[FWHM], "position" if saved is None else "the peaks of the model")
    xp = jnp if arguments.is_traced((start, low, high)) else np
    low, high = (xp.where(tied, np.nan, xp.where(fixed, start, side)) for side in (low, high))
    masks = (fixed | tied, known[HEIGHT], known[FWHM], np.full(count, present), np.zeros(count), np.array(departs))
    extras = extra_low, extra_high, extra_fixed[None], constraints.covariates(options["covariates"], model, batch)
    return Named._make((start, low, high, *(mask[None] for mask in masks), *extras, None, None, None))


def _padded(named: Named, capacity: int) -> Named:
    """Pad ``named`` with absent peaks, up to ``capacity``."""
    more = capacity - named.present.shape[-1]

    def pad(name: str, mode: Literal["edge", "constant"]) -> Any:  # noqa: ANN401
        values = getattr(named, name)
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, more)], mode) if more else values

    like_the_last = {name: pad(name, "edge") for name in ("start", "low", "high", "held", "sign")}
    return named._replace(
        **like_the_last, **{name: pad(name, "constant") for name in ("has_height", "has_fwhm", "present")}
    )


def _as_asked(kinds: tuple[str, ...], count: int, saved: SavedModel | None, result: Analysis) -> Analysis:
    """Remove the padding, and add what a compiled program cannot return: names, links and each peak's kind."""
    names = ("peaks", "stderr", "integrated_area", "integrated_area_stderr", "start", "end", "flags", "_remainders")
    parts, recipe, matrix = {name: getattr(result, name) for name in names}, result._recipe, result._correlation
    assert recipe is not None
    if result.start.shape[-1] > count:
        parts, columns = jax.tree.map(lambda values: values[..., :count], (parts, recipe.peaks))
        recipe, matrix = (
            dataclasses.replace(recipe, peaks=columns),
            jax.tree.map(lambda m: m[..., :count, :, :count], matrix),
        )
    parts |= {name: assemble(kinds, fields_of(parts[name])) for name in ("peaks", "stderr")}
    if saved is not None:
        recipe = dataclasses.replace(recipe, links=keywords.links(saved))
        parts["names"] = saved.names if any(saved.names) else None
    return dataclasses.replace(result, **parts, _recipe=recipe, _correlation=matrix)


def _starts(shape: Shape, given: dict, batch: tuple[int, ...], count: int) -> arguments.Numbers:
    """The table of starting values, ``[spectra, rows, peaks]``. It is in float64 unless it is traced."""
    arguments.positive("fwhm", given["fwhm"])
    for parameter, start in zip(shape.parameters, shape.facts("start", count), strict=True):
        if parameter.name not in given and np.isnan(start).any():
            raise ValueError(f"the shape's parameter {parameter.name!r} has no default, and needs a value")
        if parameter.name in given:
            value, allowed = (
                arguments.numbers(parameter.name, given[parameter.name]),
                f"from {parameter.low} to {parameter.high}",
            )
            arguments.require(parameter.name, value, lambda v, p=parameter: (v >= p.low) & (v <= p.high), allowed)  # type: ignore[misc]
        given.setdefault(parameter.name, start)
    rows = [arguments.rows(name, arguments.finite(name, given[name]), batch, (count,)) for name in shape.names]
    xp = jnp if arguments.is_traced(rows) else np
    table = xp.stack(xp.broadcast_arrays(*rows), 1)
    applies = np.concatenate([np.ones((3, count), bool), shape.facts("low", count) < shape.facts("high", count)])
    return xp.where(applies, table, 0)


def _from_origin(table: arguments.Numbers, inputs: Inputs) -> arguments.Numbers:
    return table - inputs.x_origin[:, None, None] * (np.arange(table.shape[1]) == POSITION)[:, None]


def _check_on_axis(start: arguments.Numbers, inputs: Inputs, has_fwhm: np.ndarray, name: str) -> None:
    if arguments.is_traced((start, inputs.x)):
        return
    span = inputs.x.max(-1, keepdims=True)
    margin = start[:, FWHM] * has_fwhm + span / (inputs.x.shape[-1] - 1)
    for row, peak in np.argwhere((start[:, POSITION] < -margin) | (start[:, POSITION] > span + margin))[:1]:
        origin, length = inputs.x_origin[row % len(span)], span[row % len(span), 0]
        position = origin + start[row % len(start), POSITION, peak]
        raise ValueError(f"{name} must lie on the axis, from {origin:g} to {origin + length:g}, not at {position:g}")
