"""From a fit in the kernels' units to an ``Analysis`` in the user's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import divide, mean, root, running_integral
from spectrajax._core.signal import Frame
from spectrajax._model.errors import baseline_freedom
from spectrajax._model.extents import Extents
from spectrajax._model.loss import laplace_factor
from spectrajax._model.model import AMOUNTS, PROFILE_STEPS, Data, Marginal, Model
from spectrajax._model.screening import Screened
from spectrajax._results.analysis import Analysis, Goodness, Weighting
from spectrajax._results.peaks import from_table
from spectrajax._results.recipe import Recipe
from spectrajax._results.remainders import remainders_of
from spectrajax._results.status import flags
from spectrajax.lineshapes._shape import HEIGHT, POSITION, to_user


class Errors(NamedTuple):
    """What follows from the noise and the curvature."""

    fields: Float[Array, "fields peaks"]
    extra: Float[Array, " extra"]
    integrated: Float[Array, " peaks"]
    noise: Float[Array, " n"]
    occam: Float[Array, ""]  # the log of the share of the parameters' prior that the signal leaves


class Verdict(NamedTuple):
    """What a fit's search leaves for the report."""

    screened: Screened
    errors: Errors
    extents: Extents
    lam: Float[Array, ""]
    parameters: Float[Array, ""]
    not_converged: Bool[Array, ""]
    poor_fit: Bool[Array, ""]
    too_many: Bool[Array, ""]
    inflation: Float[Array, ""] | float = 1.0  # of the peaks' variances, by the correlation of the noise
    recipe: Recipe | None = None
    clutter: Float[Array, " n"] | float = 1.0  # the factor on each sample's variance, for peaks that are not listed


def log_likelihood(data: Data, marginal: Marginal, mean: Array, frame: Frame, steps: int = PROFILE_STEPS) -> Array:
    """At the weights of the fit. The baseline's coefficients have a flat prior as wide as the signal's range."""
    used, cost = data.weights > 0, data.cost(marginal, mean, steps)
    if data.terms is None:
        return marginal.log_normaliser() - cost / 2 - jnp.sum(used) * jnp.log(frame.y_unit)
    # Where misfit is allowed for, the likelihood is widened, and so is lower at its top.
    widened = jnp.sum(jnp.log(jnp.where(used, divide(data.terms.power, data.terms.strength), 1))) / 2
    return laplace_factor(marginal, data.weights) + widened - cost / (2 * data.terms.strength)


def _goodness(model: Model, data: Data, residual: Array, verdict: Verdict, log_likelihood: Array) -> Goodness:
    signal, used, noise = verdict.screened.signal, verdict.screened.used, verdict.errors.noise
    count = jnp.sum(used, dtype=residual.dtype)
    parameters = verdict.parameters + baseline_freedom(model, lax.stop_gradient(data))
    chi_square = jnp.sum(jnp.where(used, residual / noise, 0) ** 2)
    y = data.measured + (signal.frame.y_origin - signal.frame.y_origin[0]) / signal.frame.y_unit
    r_squared = 1 - divide(mean(residual**2, used), mean((y - mean(y, used)) ** 2, used))
    deviance = chi_square
    if data.terms is not None:
        deviance = 2 * jnp.sum(jnp.where(used, data.terms.values(data.measured - residual), 0))
    elif signal.noise is None:
        spread = jnp.log(jnp.maximum(chi_square / count, 1e-30))
        deviance = count * (spread + 2 * mean(jnp.log(noise), used) + 2 * jnp.log(signal.frame.y_unit))
    freedom = jnp.maximum(count - parameters, 0)
    aic, bic = deviance + 2 * parameters, deviance + jnp.log(count) * parameters
    evidence = log_likelihood + verdict.errors.occam
    return Goodness(chi_square, freedom, divide(chi_square, freedom), r_squared, aic, bic, evidence)


def _weighting(data: Data, verdict: Verdict, frame: Frame, rank: Array, usable: Array) -> Weighting:
    inflation = jnp.where(usable, verdict.inflation, 1).astype(data.x.dtype)
    if data.terms is None:
        power, strength = data.weights * verdict.clutter * verdict.errors.noise**2 * inflation, 1 / inflation
    else:
        power, strength = data.terms.power / data.terms.strength, jnp.asarray(data.terms.strength)
    power, bends = jnp.where(usable & (power > 0), power, 1), frame.y_unit * root(data.compliance * strength)
    return lax.stop_gradient(Weighting(inflation, power[rank], jnp.where(usable, bends, 1)[rank]))


def report(
    model: Model,
    frame: Frame,
    rank: Array,
    data: Data,
    theta: Array,
    shown: Array,
    curves: tuple[Array, Array],
    verdict: Verdict,
    correlation: Callable[[], Array],
) -> Analysis:
    """``curves`` are the sum of all peaks, and of those that are ``shown``, as they are observed."""
    (table, extra), screened, extents = model.unpack(theta), verdict.screened, verdict.extents
    signal, area_unit, spread = screened.signal, frame.x_unit * frame.y_unit, verdict.errors
    invalid = signal.invalid | ~jnp.all(jnp.isfinite(model.background(data.x, curves[0], extra) + curves[0]))
    usable = ~(signal.empty | invalid)  # a user's function may have returned NaN
    shown &= usable

    background, marginal = model.background(data.x, curves[0], extra), model.marginal(data)
    baseline = background + marginal.smooth(data.rest(marginal, curves[0] + background))
    above = data.measured - baseline
    passed = running_integral(jnp.where(screened.used | screened.saturated, above, curves[0]), data.x)
    value = log_likelihood(data, marginal, curves[0] + background, frame)
    goodness = _goodness(model, data, above - curves[0], verdict, value)

    def over_samples(values: Array, origin: Array | int = 0) -> Array:
        return jnp.where(usable, origin + frame.y_unit * values, 0)[rank]

    def where_shown(values: Array, otherwise: Array | int = 0) -> Array:
        return jnp.where(shown, values, otherwise)

    inner, first, last = table[POSITION], data.x[extents.first], data.x[extents.last]
    area = model.shape.areas(table, (data.x[screened.outermost[0]], data.x[screened.outermost[1]]))
    table = to_user(table, model.shape)
    table = where_shown(table, jnp.nan_to_num(lax.stop_gradient(table)).at[HEIGHT].set(0))
    errors = where_shown(to_user(jnp.delete(spread.fields, 3, 0), model.shape, origin=False))
    start, end = (where_shown(frame.x_origin + frame.x_unit * x, table[POSITION]) for x in (first, last))
    status = flags(
        not_converged=verdict.not_converged,
        too_many_peaks=verdict.too_many,
        poor_fit=verdict.poor_fit,
        saturated=screened.saturated.any(),
    )
    extra = jnp.where(usable, extra, jnp.nan_to_num(lax.stop_gradient(model.first_extra())))
    extra_errors = jnp.where(usable, spread.extra, 0)
    variables, variables_stderr = (dict(model.named_variables(v) or {}) for v in (extra, extra_errors))
    amounts = [None if model.references is None else v.pop(AMOUNTS) for v in (variables, variables_stderr)]
    return Analysis(
        peaks=from_table(model.shape, table, where_shown(area * area_unit), shown),
        stderr=from_table(model.shape, errors, where_shown(spread.fields[3] * area_unit), shown),
        integrated_area=where_shown((passed[extents.last] - passed[extents.first]) * area_unit),
        start=start,
        end=end,
        baseline=over_samples(baseline - model.mixture(extra), frame.y_origin),
        fitted=over_samples(baseline + curves[1], frame.y_origin),
        noise=over_samples(spread.noise),
        spikes=screened.spikes[rank],
        saturated=screened.saturated[rank],
        status=jnp.where(usable, status, flags(no_data=signal.empty, invalid_argument=invalid)),
        lam=verdict.lam,
        goodness=jax.tree.map(lambda value: jnp.where(usable, value, 0), goodness),
        baseline_parameters=model.named_extra(extra),
        baseline_stderr=model.named_extra(extra_errors),
        variables=variables or None,
        variables_stderr=variables_stderr or None,
        amounts=amounts[0],
        amounts_stderr=amounts[1],
        _recipe=verdict.recipe,
        _correlation=correlation,
        flags=where_shown(extents.flags),
        integrated_area_stderr=where_shown(spread.integrated * area_unit),
        _weighting=_weighting(data, verdict, frame, rank, usable),
        _remainders=remainders_of(
            frame, shown, position=(table[POSITION], inner), start=(start, first), end=(end, last)
        ),
    )
