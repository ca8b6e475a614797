"""Convert a fit in the kernels' units to an ``Analysis`` in the user's units."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spectrajax._core.numerics import ascending, divide, mean, root, running_integral
from spectrajax._core.signal import Frame, Signal
from spectrajax._engine import recipe, uncertainty, windows
from spectrajax._engine.conclusion import Finished
from spectrajax._engine.errors import baseline_freedom
from spectrajax._engine.loss import laplace_factor
from spectrajax._engine.model import AMOUNTS, PROFILE_STEPS, Data, Marginal, reported_lam
from spectrajax._engine.problem import Plan, Posed, Problem, Request
from spectrajax._results.analysis import Analysis, Goodness, Weighting
from spectrajax._results.peaks import from_table
from spectrajax._results.remainders import remainders_of
from spectrajax._results.status import flags
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION, to_user

_AREA = 3  # the row of the area among the fields


def log_likelihood(data: Data, marginal: Marginal, mean: Array, frame: Frame, steps: int = PROFILE_STEPS) -> Array:
    """The log likelihood at the fit's weights. Baseline coefficients get a flat prior as wide as the signal's range."""
    used, cost = data.weights > 0, data.cost(marginal, mean, steps)
    if data.terms is None:
        return marginal.log_normaliser() - cost / 2 - jnp.sum(used) * jnp.log(frame.y_unit)
    # Allowing for misfit widens the likelihood, which lowers its maximum.
    widened = jnp.sum(jnp.log(jnp.where(used, divide(data.terms.power, data.terms.strength), 1))) / 2
    return laplace_factor(marginal, data.weights) + widened - cost / (2 * data.terms.strength)


def goodness(
    signal: Signal, used: Array, noise: Array, y: Array, residual: Array, parameters: Array, loss: Array | None = None
) -> Goodness:
    """The statistics of a fit to ``y``, but for its evidence. ``loss`` is each sample's, unless that is Gaussian."""
    count, frame = jnp.sum(used, dtype=residual.dtype), signal.frame
    chi_square = jnp.sum(jnp.where(used, residual / noise, 0) ** 2)
    y = y + (frame.y_origin - frame.y_origin[0]) / frame.y_unit
    r_squared = 1 - divide(mean(residual**2, used), mean((y - mean(y, used)) ** 2, used))
    deviance = chi_square
    if loss is not None:
        deviance = 2 * jnp.sum(jnp.where(used, loss, 0))
    elif signal.noise is None:
        spread = jnp.log(jnp.maximum(chi_square / count, 1e-30))
        deviance = count * (spread + 2 * mean(jnp.log(noise), used) + 2 * jnp.log(frame.y_unit))
    freedom = jnp.maximum(count - parameters, 0)
    aic, bic = deviance + 2 * parameters, deviance + jnp.log(count) * parameters
    return Goodness(chi_square, freedom, divide(chi_square, freedom), r_squared, aic, bic)


def _goodness(problem: Problem, done: Finished, residual: Array, log_likelihood: Array) -> Goodness:
    screened, data = problem.screened, done.data
    parameters = done.parameters + baseline_freedom(problem.model, lax.stop_gradient(data))
    loss = None if data.terms is None else data.terms.values(data.measured - residual)
    found = goodness(screened.signal, screened.used, done.noise, data.measured, residual, parameters, loss)
    return dataclasses.replace(found, log_evidence=log_likelihood + done.uncertainty.occam)


def _weighting(
    done: Finished, frame: Frame, rank: Array, usable: Array, unreported: Array, features: Array
) -> Weighting:
    data, inflation = done.data, jnp.where(usable, done.inflation, 1).astype(done.noise.dtype)
    if data.terms is None:
        power, strength = data.weights * done.noise**2 * inflation, 1 / inflation
    else:
        power, strength = data.terms.power / data.terms.strength, jnp.asarray(data.terms.strength)
    power, bends = jnp.where(usable & (power > 0), power, 1), frame.y_unit * root(data.compliance * strength)
    bends = jnp.where(usable, bends, 1)
    height, precision, sign = done.fit.ceiling or (0 * power, 0 * power, 0)
    parts = unreported, done.trend + features, height - unreported - features, divide(sign, root(precision))
    curves = jnp.where(usable, frame.y_unit * jnp.stack(parts), 0)[:, rank]
    return lax.stop_gradient(Weighting(inflation, done.imperfect, power[rank], bends[rank], *curves))


def _wanted(problem: Problem, done: Finished) -> tuple[Array, Array | slice, Array]:
    """Return a mask of the slots to report, their order in the result, and whether any peak had to be left out."""
    fit, settings, most = lax.stop_gradient(done.fit), problem.settings, problem.plan.reported
    if problem.named is not None:
        return fit.present & (np.arange(len(fit.present)) < most), slice(most), done.too_many
    size, fwhm = jnp.abs(fit.table[HEIGHT]), fit.table[FWHM]
    wanted = done.bands & done.significant & (size >= settings.least_height)
    wanted &= (fwhm >= settings.least_fwhm) & (fwhm <= settings.most_fwhm)
    too_many = done.too_many | (wanted.sum() > most)
    wanted &= jnp.zeros_like(wanted).at[lax.top_k(wanted * size, most)[1]].set(True)
    return wanted, ascending(jnp.where(wanted, fit.table[POSITION], jnp.inf))[:most], too_many


def _correlation(problem: Problem, done: Finished, kept: Array | slice) -> jax.tree_util.Partial:
    """A function that returns the correlations. ``analyze`` computes them on demand, as 128 slots take 1.6 MB."""
    if problem.named is not None:
        return jax.tree_util.Partial(uncertainty.flattened, done.uncertainty.correlation)
    bare = dataclasses.replace(problem, posed=Posed(*[None] * len(Posed._fields)), plan=Plan(problem.plan.slots, 0))  # type: ignore[arg-type]
    return jax.tree_util.Partial(
        uncertainty.correlation, bare, done.fit._replace(ceiling=None), done.error_inputs.absent, kept
    )


def report(problem: Problem, request: Request, done: Finished, reversible: bool = False) -> Analysis:
    model, screened, fit, data, rank = problem.model, problem.screened, done.fit, done.data, request.inputs.rank
    signal, frame, extra, spread = screened.signal, problem.posed.signal.frame, fit.extra, done.uncertainty
    (wanted, kept, too_many), area_unit = _wanted(problem, done), frame.x_unit * frame.y_unit
    groups = jnp.stack([fit.present, wanted, done.bands])
    totals = windows.total(problem, data.x, fit.table, groups, reversible)
    curve, reported, peaks = (model.observed(data.x, total) for total in totals)
    background, marginal = model.background(data.x, curve, extra), model.marginal(data)
    invalid = signal.invalid | ~jnp.all(jnp.isfinite(background + curve))  # a user's function may have returned NaN
    usable = ~(signal.empty | invalid)
    shown = wanted[kept] & usable

    smooth = marginal.smooth(data.rest(marginal, curve + background)) if done.smooth is None else done.smooth
    features = curve - peaks  # the dips and humps
    baseline = background + smooth + features
    above = data.measured - baseline
    passed = running_integral(jnp.where(screened.used | screened.saturated, above, peaks), data.x)
    statistics = _goodness(problem, done, above - peaks, log_likelihood(data, marginal, curve + background, frame))

    def over_samples(values: Array, origin: Array | int = 0) -> Array:
        return jnp.where(usable, origin + frame.y_unit * values, 0)[rank]

    def where_shown(values: Array, otherwise: Array | int = 0) -> Array:
        return jnp.where(shown, values, otherwise)

    assert done.error_inputs.extents is not None
    inner, fields, (first, last) = (
        fit.table[:, kept],
        done.fields[:, kept],
        (end[kept] for end in done.error_inputs.extents[:2]),
    )
    area = model.shape.areas(inner, (data.x[screened.outermost[0]], data.x[screened.outermost[1]]))
    errors = jnp.delete(fields, _AREA, 0)
    if problem.named is not None:  # cap each error at half the width of the user's bounds
        half = lax.stop_gradient(problem.named.high - problem.named.low) / 2
        errors = jnp.where((half > 0) & (errors > half), half, errors)
    table = to_user(inner, model.shape)
    table = where_shown(table, jnp.nan_to_num(lax.stop_gradient(table)).at[HEIGHT].set(0))
    start, end = (where_shown(frame.x_origin + frame.x_unit * data.x[at], table[POSITION]) for at in (first, last))
    status = flags(
        not_converged=done.not_converged,
        too_many_peaks=too_many,
        poor_fit=done.poor_fit,
        saturated=screened.saturated.any(),
    )
    extra = jnp.where(usable, extra, jnp.nan_to_num(lax.stop_gradient(model.first_extra())))
    extra_errors = jnp.where(usable, spread.extra, 0)
    variables, variables_stderr = (dict(model.named_variables(v) or {}) for v in (extra, extra_errors))
    amounts = [None if model.references is None else v.pop(AMOUNTS) for v in (variables, variables_stderr)]
    places = {
        "position": (table[POSITION], inner[POSITION]),
        "start": (start, data.x[first]),
        "end": (end, data.x[last]),
    }
    return Analysis(
        peaks=from_table(model.shape, table, where_shown(area * area_unit), shown),
        stderr=from_table(
            model.shape,
            where_shown(to_user(errors, model.shape, origin=False)),
            where_shown(fields[_AREA] * area_unit),
            shown,
        ),
        integrated_area=where_shown((passed[last] - passed[first]) * area_unit),
        start=start,
        end=end,
        baseline=over_samples(baseline - model.mixture(extra), frame.y_origin),
        fitted=over_samples(baseline + reported, frame.y_origin),
        noise=over_samples(done.noise),
        spikes=screened.spikes[rank],
        saturated=screened.saturated[rank],
        status=jnp.where(usable, status, flags(no_data=signal.empty, invalid_argument=invalid)),
        lam=reported_lam(model, problem.settings.lam, done.lam),
        goodness=jax.tree.map(lambda value: jnp.where(usable, value, 0), statistics),
        baseline_parameters=model.named_extra(extra),
        baseline_stderr=model.named_extra(extra_errors),
        variables=variables or None,
        variables_stderr=variables_stderr or None,
        amounts=amounts[0],
        amounts_stderr=amounts[1],
        _recipe=recipe.of(model, frame, problem.ties, request, inner[FWHM], fit.prior.high[FWHM, kept]),
        _correlation=_correlation(problem, done, kept),
        flags=where_shown(done.flags[kept]),
        integrated_area_stderr=where_shown(spread.integrated[kept] * area_unit),
        _weighting=_weighting(done, frame, rank, usable, peaks - reported, features),
        _remainders=remainders_of(frame, shown, **places),
    )
