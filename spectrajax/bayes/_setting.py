"""Convert a user's arguments to each spectrum's ``Setting``: its data, its noise, and its peaks' starting values."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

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
from spectrajax._engine import constraints, inelastic, keywords
from spectrajax._engine import model as models
from spectrajax._engine.constraints import Ties
from spectrajax._engine.fit import fit
from spectrajax._engine.likelihood import default_lam
from spectrajax._engine.model import AMOUNTS, BASELINE, NOISE, SMOOTH, Model
from spectrajax._results.analysis import Analysis
from spectrajax._results.peaks import Peaks, evaluate, fields_of, named_shape, to_tables
from spectrajax._results.status import Status
from spectrajax.clean import estimate_noise
from spectrajax.lineshapes import _departures
from spectrajax.lineshapes._shape import COMMON, POSITION, Shape

PriorsLike: TypeAlias = Mapping[str, Distribution] | None
# An extra parameter's default prior extends to each side by its own size plus this many standard errors.
EXTRA_REACH = 30
_UNFITTED = 1 / EXTRA_REACH  # the standard error assumed for an extra parameter that was not fitted


class Setting(NamedTuple):
    """One row per spectrum, or one for all, in the user's units. Positions are relative to the origin of ``inputs``."""

    inputs: Inputs  # if the noise is inferred, it is this noise times a factor
    lam: arguments.Numbers | None
    table: Float[Array, "rows peaks"]
    present: Bool[Array, " peaks"]
    position: Float[Array, " peaks"]  # as given
    fwhm: Float[Array, " peaks"]  # as given, or 0
    low: Float[Array, "rows peaks"]  # NaN for the default
    high: Float[Array, "rows peaks"]
    extra: Float[Array, " extra"]  # the parameters of a user's baseline function, and the variables
    extra_error: Float[Array, " extra"]
    extra_low: Float[Array, " extra"]  # NaN for the default
    extra_high: Float[Array, " extra"]
    covariates: dict[str, Array] | None
    inflation: Float[Array, ""]  # the factor by which correlated noise inflates the peaks' variances
    weighting: tuple[Array, Array] | None  # the `power` and `bends` of the fit's `Weighting`, if it chose the stiffness
    # Whether to keep the fit's noise instead of inferring it, because the fit's residual is correlated or holds a
    # misfit.
    measured: Bool[Array, ""]
    imperfect: Bool[Array, ""]  # whether the peaks may lean and have wings, if their shape has those parameters
    unreported: Float[Array, " n"] | None  # the peaks that the fit found and that are not listed; in `inputs.known`
    ceiling: tuple[Array, Array] | None  # the `ceiling` and `slack` of the fit's `Weighting`
    status: Int[Array, ""]


class Plan(NamedTuple):
    """The static part of the problem. The parameters are the model's, followed by the factor on the noise."""

    names: tuple[str, ...]  # one for each parameter
    free: tuple[bool, ...]
    shared: tuple[bool, ...]
    replaced: tuple[str, ...]  # the names that have a user's prior

    def named(self, *names: str) -> np.ndarray:
        return np.isin(self.names, names)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Priors:
    """Users' distributions, flattened. They are callable, and would otherwise be mistaken for closures."""

    leaves: list
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})

    def whole(self) -> dict[str, Distribution]:
        return jax.tree.unflatten(self.structure, self.leaves)


class Posed(NamedTuple):
    model: Model
    ties: Ties
    plan: Plan
    setting: Setting
    batch: tuple[int, ...]
    start: Peaks
    fitted: Analysis | None  # the fit that the start comes from


def pose(y: SignalLike, x: ArrayLike | None, priors: PriorsLike, **options: object) -> Posed:
    """Check the arguments, and run ``fit`` unless there is a ``start``."""
    (y, x), given = with_axis(y, x), cast(dict[str, Any], options)
    saved = given.pop("model", None)
    if saved is None:
        return _pose(y, x, priors, **given)
    if given.get("start") is not None:
        raise ValueError("give either model or start")
    given.pop("start", None)
    start, own = fit(y, x, model=saved, **given), keywords.expand(saved, given)
    own = {name: value for name, value in own.items() if name not in (*COMMON, *start.peaks._own)}
    own["exact_shape"] = given.get("exact_shape", own.get("exact_shape") or None)
    own["tie"] = keywords.as_ties(saved) | dict(own.get("tie") or {})
    posed = _pose(y, x, priors, start=start, **own)
    return posed._replace(setting=posed.setting._replace(inputs=keywords.within_ranges(saved, posed.setting.inputs)))


def _pose(
    y: ArrayLike,
    x: ArrayLike | None,
    priors: PriorsLike,
    *,
    position: ArrayLike | Analysis | Peaks | None = None,
    start: Analysis | Peaks | None = None,
    shape: ShapeLike | None = None,
    baseline: BaselineLike = "auto",
    noise: ArrayLike | None = None,
    where: ArrayLike | None = None,
    lam: LamLike = None,
    fixed: Selection = None,
    bounds: Bounds = None,
    tie: Tied = None,
    shared: Selection = None,
    despike: ArrayLike = True,
    loss: LossLike = "gaussian",
    penalty: Callable[..., ArrayLike] | None = None,
    response: ResponseLike = None,
    variables: Mapping[str, ArrayLike] | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
    multiplet: MultipletLike = None,
    references: ArrayLike | None = None,
    exact_shape: bool | None = None,
    polarity: str | None = None,
    **starts: ArrayLike,
) -> Posed:
    starts = {name: value for name, value in starts.items() if value is not None}
    if isinstance(position, Analysis | Peaks) and start is None:
        position, start = None, position
    if (position is None) == (start is None):
        raise ValueError("give either position, [..., peaks], or start, an Analysis or Peaks")
    options: dict = {"baseline": baseline, "noise": noise, "where": where, "loss": loss, "response": response}
    options |= {"multiplet": multiplet, "references": references, "variables": variables}
    if start is None:
        position = arguments.finite("position", position)
        own: dict = {"fixed": fixed, "bounds": bounds, "tie": tie, "shared": shared, "penalty": penalty, "lam": lam}
        own |= {"covariates": covariates, "despike": despike, "polarity": polarity, "exact_shape": exact_shape}
        own.update(starts)
        start = fit(y, x, position=position, shape=shape, **options, **own)
        peaks = start.peaks
    elif not isinstance(start, Analysis | Peaks):
        raise ValueError(f"start must be an Analysis or Peaks, not {type(start).__name__}")
    elif starts:
        raise ValueError(f"start holds the starting values, so {next(iter(starts))} cannot be given as well")
    else:
        peaks = _trimmed(start.peaks if isinstance(start, Analysis) else start)

    asked = _departures_in(starts, fixed, bounds, tie, shared, priors)
    resolved, count = _shape_for(peaks, shape, exact_shape, asked), peaks.position.shape[-1]
    model, inputs, batch = models.gather(y, x, resolved, **options)
    ties, infer = constraints.ties(tie, resolved, count, penalty), model.loss is None or model.loss.has_scale
    together = shared if math.prod(batch) > 1 else None
    plan = _plan(model, ties, peaks, fixed, together, priors, bounds, infer and noise is None)
    if position is None:
        _check_on_axis(peaks, inputs, batch)

    def rows(name: str, value: ArrayLike, *core: int) -> arguments.Numbers:
        return arguments.rows(name, arguments.numbers(name, value), batch, core)

    n, extra, status = inputs.y.shape[-1], model.first_extra(), np.zeros(1)
    extra, extra_error, lam = extra[None], 0 * extra[None] + _UNFITTED, models.stiffness(model, lam, batch)
    inflation: arguments.Numbers = np.ones(1)
    measured: arguments.Numbers = np.zeros(1, bool)
    weighting = unreported = ceiling = None
    if isinstance(start, Analysis):
        if start.fitted.shape != (*batch, n):
            raise ValueError(f"start must be an Analysis of y, {(*batch, n)}, but is of one of {start.fitted.shape}")
        xp = jnp if arguments.is_traced((start, inputs)) else np
        profile, status = rows("start", start.noise, n), rows("start", start.status)
        profile = xp.where(profile > 0, profile, 1)
        left_out = start.saturated if model.loss and model.loss.is_robust else start.spikes | start.saturated
        inputs = inputs._replace(where=inputs.where & (rows("start", left_out, n) == 0))
        if noise is None and start._weighting is not None and (model.loss is None or model.loss.is_robust):
            inflation = rows("start", start._weighting.inflation)
        if model.kind == SMOOTH and lam is None:
            smooth = rows("start", start.lam) > 0
            lam = xp.where(smooth, rows("start", start.lam), default_lam(n))
            if (known := start._weighting) is not None:
                weighting = rows("start", known.power, n), smooth[:, None] * rows("start", known.bends, n)
                dropped = _dropped(start, x, shape, multiplet, response)
                unreported = rows("start", known.unreported + dropped, n)
                if arguments.is_traced(known.slack) or np.any(known.slack):
                    ceiling = rows("start", known.ceiling - dropped, n), rows("start", known.slack, n)
                part = rows("start", known.known, n) + unreported
                inputs = inputs._replace(y=inputs.y - part, known=part)
        if start._weighting is not None and model.kind == SMOOTH:
            measured = rows("start", start._weighting.imperfect) > 0
        measured = (measured | (inflation > 1)) & (model.loss is None)
        extra, extra_error = _extras(model, start, batch)
    elif noise is None:
        profile = rows("y", estimate_noise(jnp.where(inputs.where, inputs.y, jnp.nan)).reshape(*batch, n), n)
        profile = jnp.where(profile > 0, profile, 1)
    low, high, extra_low, extra_high = constraints.limits(bounds, model, count, batch)
    stiffness = np.full(1, default_lam(n)) if lam is None and model.kind == SMOOTH else lam
    table, remainders = (
        rows("start", to_tables(peaks, resolved), len(resolved.names), count),
        getattr(start, "_remainders", None),
    )
    table = _from_origin(table, inputs, rows("start", remainders["position"][..., :count], count) if remainders else 0)
    given = (
        table[:, POSITION]
        if position is None
        else rows("position", cast(ArrayLike, position), count) - inputs.x_origin[:, None]
    )
    imperfect = (table[:, len(resolved.exact().names) :] != 0).any((1, 2)) | _departures_in(priors)
    low, high = _from_origin(low, inputs), _from_origin(high, inputs)
    setting = Setting(
        inputs._replace(noise=profile) if noise is None else inputs,
        stiffness,
        table,
        rows("start", peaks.present, count) > 0,
        given,
        rows("fwhm", starts.get("fwhm", 0), count),
        *(low, high, extra, extra_error, extra_low, extra_high, constraints.covariates(covariates, model, batch)),
        *(
            inflation,
            weighting,
            measured,
            imperfect,
            unreported,
            ceiling,
            status.astype("int32") & ~int(Status.NOT_CONVERGED),
        ),
    )
    return Posed(model, ties, plan, setting, batch, peaks, start if isinstance(start, Analysis) else None)


def _departures_in(*selections: object) -> bool:
    """Whether any of these keywords names the lean or a wing."""
    keys = [key for one in selections if one is not None for key in constraints.listed(one)]
    return any((key[0] if isinstance(key, tuple) and key else key) in _departures.NAMES for key in keys)


def _shape_for(peaks: Peaks, shape: ShapeLike | None, exact_shape: bool | None, asked: bool) -> Shape:
    """The shape of the start. Lean and wings are left out if they are known to be 0, as they double the dimensions."""
    named = named_shape(peaks, shape)
    values = [getattr(peaks, name) * peaks.present for name in _departures.NAMES if name in peaks._own]
    if exact_shape is not None:
        return named if arguments.choice("exact_shape", exact_shape, (False, True)) else named.departing()
    return named.departing() if asked or arguments.is_traced(values) or np.any(values) else named


def _dropped(
    start: Analysis, x: ArrayLike | None, shape: ShapeLike | None, multiplet: MultipletLike, response: ResponseLike
) -> Array | int:
    """The sum of the peaks that ``start.match`` has left out."""
    if response is not None and any(arguments.is_traced(one) or one.present.any() for one in start._dropped):
        raise ValueError("with a response, start must have all the peaks of its fit, and not be the result of match")
    axis = np.arange(start.fitted.shape[-1]) if x is None else x
    curves = [evaluate(one, axis, shape=shape, multiplet=multiplet).sum(-2) for one in start._dropped]
    return jax.lax.stop_gradient(sum(curves)) if curves else 0


def _from_origin(table: arguments.Numbers, inputs: Inputs, remainder: arguments.Numbers | int = 0) -> arguments.Numbers:
    """Subtract the axis's origin from a table's positions, whose float32 remainder is ``remainder``.

    The large and the small parts are subtracted separately, because a traced table is float32.
    """
    large, small = (inputs.x_origin - inputs.x_remainder)[:, None], remainder - inputs.x_remainder[:, None]
    is_position = (np.arange(table.shape[1]) == POSITION)[:, None]
    return (table - large[:, None] * is_position) + small[:, None] * is_position


def _extras(model: Model, start: Analysis, batch: tuple[int, ...]) -> tuple[Array, Array]:
    """The extra parameters and their standard errors, taken from ``start`` where it has them."""
    values = jnp.broadcast_to(model.first_extra(), (math.prod(batch), len(model.extra_names)))
    errors = jnp.full_like(values, _UNFITTED)
    found = {BASELINE: start.baseline_parameters, AMOUNTS: start.amounts} | (start.variables or {})
    spread = {BASELINE: start.baseline_stderr, AMOUNTS: start.amounts_stderr} | (start.variables_stderr or {})
    for name in set(model.extra_names.tolist()) & {name for name, value in found.items() if value is not None}:
        at = np.flatnonzero(model.extra_names == name)
        values, errors = (
            whole.at[:, at].set(jnp.concatenate([v.reshape(len(whole), -1) for v in jax.tree.leaves(part[name])], -1))
            for whole, part in ((values, found), (errors, spread))
        )
    return values, errors


def _trimmed(peaks: Peaks) -> Peaks:
    """Drop the trailing slots that hold no peak in any spectrum."""
    if arguments.is_traced(peaks.present) or len(peaks._kinds) > 1:
        return peaks
    count = np.nonzero(np.asarray(peaks.present))[-1].max(initial=0) + 1
    return peaks.replace(**{name: values[..., :count] for name, values in fields_of(peaks).items()})


def _check_on_axis(peaks: Peaks, inputs: Inputs, batch: tuple[int, ...]) -> None:
    if arguments.is_traced((peaks, inputs.x)):
        return
    position, fwhm, present = (
        arguments.rows("start", np.asarray(v, float), batch, v.shape[-1:])
        for v in (peaks.position, peaks.fwhm, peaks.present)
    )
    low = inputs.x_origin[:, None]
    reach = 3 * fwhm + np.abs(position) * np.finfo(arguments.float_type()).eps  # the positions have been rounded
    high = low + inputs.x.max(-1, keepdims=True)
    allowed = f"on the axis, from {low.min():g} to {high.max():g}"
    arguments.require(
        "position", position, lambda p: (p >= low - reach) & (p <= high + reach) | (present == 0), allowed
    )


def _plan(
    model: Model,
    ties: Ties,
    start: Peaks,
    fixed: Selection,
    shared: Selection,
    priors: PriorsLike,
    bounds: Bounds,
    infer: bool,
) -> Plan:
    count = start.position.shape[-1]
    names = (*(name for name in model.shape.names for _ in range(count)), *model.extra_names.tolist(), NOISE)
    held = constraints.mask("fixed", fixed, model, count)
    held |= np.append(ties.mask(model.shape, count), (model.extra_names == BASELINE) & (model.kind in inelastic.SIZES))
    if model.shape.departs and not arguments.is_traced(
        start
    ):  # as in a fit, only a peak that has a tail has its length
        lengths = np.reshape(fields_of(start).get("wing_length", np.zeros(count)), (-1, count))
        held[: len(model.shape.names) * count][-count:] |= ~lengths.any(0)
    free = np.append(~held, infer)
    if not isinstance(priors, Mapping | None):
        raise ValueError(f'priors must be a dict such as {{"fwhm": dist.LogNormal(2, 0.1)}}, not {priors!r}')
    inferred = list(dict.fromkeys(name for name, moves in zip(names, free, strict=True) if moves))
    if not inferred:
        raise ValueError("fixed and tie leave nothing to infer")
    for name in priors or {}:
        if name not in inferred:
            raise ValueError(f"priors names {name!r}, but must name one that is inferred: {', '.join(inferred)}")
        if isinstance(bounds, Mapping) and name in [key[0] if isinstance(key, tuple) else key for key in bounds]:
            raise ValueError(f"{name} has both bounds and a prior; give a truncated distribution alone")
    together = np.append(constraints.mask("shared", shared, model, count), False) & free
    return Plan(names, tuple(free.tolist()), tuple(together.tolist()), tuple(sorted(priors or {})))


def checked_priors(priors: PriorsLike, plan: Plan) -> Priors:
    for name, prior in (priors or {}).items():
        size = () if name == NOISE else (plan.names.count(name),)
        scalar = isinstance(prior, Distribution) and not prior.event_shape and not prior.is_discrete
        if not scalar or not arguments.broadcasts(prior.batch_shape, size):
            raise ValueError(
                f"priors[{name!r}] must be a continuous NumPyro distribution of one number, whose batch shape "
                f"broadcasts to {size}"
            )
    return Priors(*jax.tree.flatten(dict(priors or {})))
