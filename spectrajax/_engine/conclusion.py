"""Finish a fit after the search: fit shared parameters, switch to the user's loss, and compute errors and flags."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import argmax, ramp
from spectrajax._engine import baseline_prior, errors, reweighting, scatter, sharing, weights, windows
from spectrajax._engine.extents import (
    DETECTED,
    Extents,
    Residual,
    extents,
    is_poor,
    parameter_flags,
    with_hidden_misfit,
)
from spectrajax._engine.model import Data, pack
from spectrajax._engine.problem import WINDOW, Problem
from spectrajax._engine.search import Found
from spectrajax._engine.slots import RESOLVED
from spectrajax._engine.state import State
from spectrajax._engine.sweeps import Sweep, sweep
from spectrajax._engine.uncertainty import ErrorInputs, Uncertainty, uncertainty
from spectrajax._engine.windows import Fit
from spectrajax._results.status import PeakFlag, peak_flags
from spectrajax._runtime.batching import when
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

_UNFINISHED = 0.1  # a fit is unconverged if χ² could still fall by this, which is a third of a standard error
_CREDIBLE = 0.01  # the least probability of a rejected hypothesis that still makes a peak UNRESOLVED
_EXCESS = (4.0, 6.0)  # standard errors over which a residual's excess goes from counting as noise to counting as misfit


class Finished(NamedTuple):
    """A completed fit with its errors and flags. No gradient flows through it."""

    fit: Fit  # with the weights that the errors come from
    data: Data  # as it was fitted
    smooth: Float[Array, " n"] | None  # the integrated-out baseline from the search, or None if it must be recomputed
    error_inputs: ErrorInputs
    uncertainty: Uncertainty
    fields: Float[Array, "fields slots"]  # its standard errors, widened to allow for the rejected hypothesis
    flags: Array
    noise: Float[Array, " n"]
    inflation: Float[Array, ""]  # the factor by which correlated noise raises the peaks' variances
    lam: Float[Array, ""]
    trend: Float[Array, " n"]
    bands: Bool[Array, " slots"]  # the other slots that are present hold a part of the baseline
    parameters: Float[Array, ""]
    significant: Bool[
        Array, " slots"
    ]  # against the noise, and under the user's loss; other peaks are fitted but not reported
    imperfect: Bool[Array, ""]
    not_converged: Bool[Array, ""]
    poor_fit: Bool[Array, ""]
    too_many: Bool[Array, ""]


class _Solution(NamedTuple):
    fit: Fit  # with the weights that the errors come from
    data: Data  # as it was fitted
    swept: Sweep
    residual: Residual
    inflation: Array


def _parameters(problem: Problem, fit: Fit, spectra: int = 1) -> Array:
    """Count the free parameters. A shared one is divided equally among the ``spectra`` of the group."""
    free, shared = (
        pack(fit.prior.low < fit.prior.high, jnp.less(*problem.extra_bounds())),
        problem.shared(problem.plan.slots),
    )
    return jnp.sum(free * (1.0 if shared is None else jnp.where(shared, 1 / spectra, 1)), dtype=fit.table.dtype)


def _at_shown_noise(problem: Problem, state: State) -> _Solution:
    """Rescale the least-squares fit to the noise level that its residual shows."""
    screened, fit, noise, typical = (
        problem.screened,
        state.fit,
        state.least_noise(state.now.noise),
        state.envelope.typical,
    )
    # A penalty was balanced against the estimated noise, so a penalised fit must keep that estimate.
    plain = (state.exact | (not problem.plan.searches)) & (problem.ties.penalty is None)
    ratio = errors.variance_ratio(
        problem.model, screened, fit.data, noise, state.residual, _parameters(problem, fit), plain
    )
    # A residual that clearly exceeds the noise widens the errors, but its excess is not reported as noise.
    counted = screened.used & ~screened.samples.repeated
    own = ratio ** (1 - ramp(jnp.log(ratio) * jnp.sqrt(counted.sum() / 4), *_EXCESS))
    white = weights.noise_variance(screened, noise, state.envelope, state.swept.curve)
    residual = Residual(state.residual, counted, own * noise.total() ** 2, ratio * white)
    fit = fit._replace(
        data=errors.rescaled(fit.data, ratio), share=fit.share * noise.derivative_variance_ratio(typical)
    )
    return _Solution(fit, fit.data, state.swept, residual, scatter.inflation(noise, typical))


def _fitted(problem: Problem, data: Data, swept: Sweep) -> Array:
    mean = swept.curve + problem.model.background(data.x, swept.curve, swept.extra)
    return mean + problem.model.marginal(data).smooth(data.y - mean)


def _refit(problem: Problem, fit: Fit, data: Data, last: Sweep) -> tuple[Sweep, Array]:
    fit = fit._replace(data=data, table=last.table, extra=last.extra)
    swept = (
        sharing.sweep_together(problem, fit, last)
        if problem.plan.shared
        else sweep(problem, fit, problem.model.marginal(data), last.unsettled())
    )
    return swept, problem.plan.each(_fitted)(problem, data, swept)


def _at(solution: _Solution, swept: Sweep) -> _Solution:
    return solution._replace(fit=solution.fit._replace(table=swept.table, extra=swept.extra), swept=swept)


def _together(problem: Problem, solution: _Solution) -> _Solution:
    fit = sharing.with_common_bounds(problem, solution.fit)
    swept, fitted = _refit(problem, fit, solution.data, solution.swept)
    residual = solution.residual._replace(values=jnp.where(problem.screened.used, solution.data.y - fitted, 0))
    return _at(solution._replace(fit=fit, residual=residual), swept)


def _under_loss(problem: Problem, solution: _Solution) -> _Solution:
    """Refit the same peaks to the optimum of the user's loss."""

    def begin(problem: Problem, solution: _Solution) -> tuple[Data, Array, Array]:
        assert problem.posed.terms is not None
        residual, parameters = solution.residual, _parameters(problem, solution.fit)
        data = reweighting.under_loss(
            problem.posed.terms, problem.screened, solution.data, residual.white, jnp.sqrt(residual.noise)
        )
        return data, _fitted(problem, solution.data, solution.swept), reweighting.spent(problem.model, data, parameters)

    def end(problem: Problem, solution: _Solution, data: Data, fitted: Array, used_up: Array) -> _Solution:
        known = scatter.of_loss(data, fitted, problem.screened.signal.noise, solution.inflation / (1 - used_up))
        residual = solution.residual.about(problem.screened, data, fitted, known.noise)
        fit = solution.fit._replace(data=known.data, share=known.share)
        return solution._replace(fit=fit, data=data, residual=residual._replace(sigma=known.noise))

    each = problem.plan.each
    data, fitted, used_up = each(begin)(problem, solution)
    swept, data, fitted, unsettled = reweighting.reweight(
        lambda data, last: _refit(problem, solution.fit, data, last),
        *(solution.swept, data, fitted, used_up if problem.screened.signal.noise is None else None, each),
    )
    swept = swept._replace(remaining=jnp.where(unsettled, jnp.inf, swept.remaining))
    return each(end)(problem, _at(solution, swept), data, fitted, used_up)


def _is_worth_its_loss(problem: Problem, solution: _Solution) -> Array:
    """Whether twice the loss rises significantly without each peak. It does not for outliers mistaken for a peak."""
    data, fit, terms = solution.data, solution.fit, solution.data.terms
    if problem.named is not None or terms is None or not terms.loss.is_robust:
        return fit.present
    fitted = _fitted(problem, data, solution.swept)

    def without(k: Array, found: Array) -> Array:
        return found.at[k].set(terms.total(fitted - problem.model.curve(data.x, fit.table[:, k][:, None])))

    rises = lax.fori_loop(0, fit.present.sum(), without, jnp.zeros_like(fit.table[0])) - terms.total(fitted)
    return 2 * rises > problem.significance**2


def _with_rival(problem: Problem, fields: Array, found: Found) -> tuple[Array, Array]:
    """Widen the errors ``fields`` by the difference from the rejected hypothesis, and find the unresolved peaks.

    A peak is unresolved if a credible rival has another number of peaks in its place, or if it is imperfect and closer
    to a shoulder than their shapes can tell apart.
    """
    (state, other, chance), table = found, found.state.fit.table
    both = jax.tree.map(lambda *fields: jnp.stack(fields), other, state.peaks)
    named = np.arange(table.shape[1]) < problem.names
    present = jax.vmap(lambda peaks: state._replace(peaks=peaks).bands(problem))(both)[:, None]
    apart = jnp.where(present, jnp.abs(both.table[:, None, POSITION] - table[POSITION, :, None]), jnp.inf)
    near = apart < RESOLVED * jnp.maximum(both.table[:, None, FWHM], table[FWHM, :, None])
    (rivals, count), is_shoulder = near.sum(-1), ~(state.peaks.is_visible | named)
    unresolved = (chance > _CREDIBLE) & (rivals != count) & (rivals > 0)
    unresolved |= ~state.exact & (count > 1) & jnp.any(near[1] & is_shoulder, -1)

    shape, ends = problem.of_slots(problem.plan.slots).shape, problem.screened.ends
    own, others = (
        jnp.concatenate([part[:3], shape.areas(part, ends)[None], part[3:]]) for part in (table, other.table)
    )
    same = jnp.where(named, jnp.arange(len(named)), argmax(-apart[0]))
    return jnp.sqrt(fields**2 + jnp.where(state.fit.present, chance * (own - others[:, same]) ** 2, 0)), unresolved


def _error_inputs(problem: Problem, state: State, solution: _Solution) -> ErrorInputs:
    fit, x = solution.fit, solution.data.x

    def curve_of(k: Array) -> Array:
        return problem.of_slots(k[None]).curve(x, fit.table[:, k][:, None])

    def of_bands(_: Array) -> Array:
        return problem.model.observed(x, windows.total(problem, x, fit.table, bands))

    bands, curve = state.bands(problem), solution.swept.curve
    if problem.plan.searches:
        curve = when(jnp.any(fit.present & ~bands), of_bands, curve)
    found: Extents = extents(problem.screened, fit.table, bands, curve_of, curve, solution.residual)
    if problem.adapts:
        corners = 2 * state.now.corners > state.fit.data.compliance
        found = when(
            corners.any(),
            lambda found: with_hidden_misfit(found, x, state.peaks.seen.sample, fit.table, corners),
            found,
        )
    return ErrorInputs(state.absent, found, jnp.asarray(solution.data.strength, x.dtype))


def _finished(
    problem: Problem, found: Found, solution: _Solution, error_inputs: ErrorInputs, spread: Uncertainty, spectra: int
) -> Finished:
    state, fit, swept, screened, model = found.state, solution.fit, solution.swept, problem.screened, problem.model
    fields, unresolved = spread.fields, jnp.zeros_like(fit.present)
    if problem.plan.searches:
        doubted = (found.chance > 0) | (~state.exact & state.leaning)
        fields, unresolved = when(doubted, lambda both: _with_rival(problem, both[0], found), (fields, unresolved))
    # A sweep may stop a standard error short for each peak of a window. Circular ties never converge.
    unfinished = swept.remaining > (WINDOW if problem.plan.searches else _UNFINISHED)
    unfinished |= ~jnp.all(
        jnp.abs(problem.tied(fit.table, fit.extra) - fit.table) <= 1e-3 * (jnp.abs(fit.table) + 1e-3)
    )
    assert error_inputs.extents is not None
    faint, significant = (
        jnp.abs(fit.table[HEIGHT]) <= DETECTED * spread.fields[HEIGHT],
        _is_worth_its_loss(problem, solution),
    )
    absent = faint & (problem.named is not None)
    flags = error_inputs.extents.flags | parameter_flags(fit.table, fit.prior.low, fit.prior.high, absent)
    if problem.named is None:  # the search has detected its peaks, so a large error is due to a neighbour or to doubt
        significant &= swept.scores.wald > DETECTED * jnp.sqrt(state.fit.share[state.peaks.seen.sample])
        unresolved |= faint & (flags & int(PeakFlag.OVERLAPPED) > 0)
    flags |= peak_flags(unresolved=unresolved, not_detected=absent)
    return Finished(
        fit=fit,
        data=solution.data,
        smooth=None if problem.plan.shared or problem.posed.terms else state.smooth,
        error_inputs=error_inputs,
        uncertainty=spread,
        fields=fields,
        flags=flags,
        noise=jnp.sqrt(solution.residual.noise) if solution.residual.sigma is None else solution.residual.sigma,
        inflation=solution.inflation,
        lam=baseline_prior.stiffness(screened, state.now, state.envelope),
        trend=state.now.trend,
        bands=state.bands(problem),
        parameters=_parameters(problem, fit, spectra),
        significant=significant,
        imperfect=~state.exact,
        not_converged=unfinished | ~jnp.isfinite(problem.penalty(fit.table, fit.extra)),
        poor_fit=is_poor(screened, swept.curve + model.mixture(fit.extra), solution.residual),
        too_many=state.overflow,
    )


def conclude(problem: Problem, found: Found) -> Finished:
    each, spectra = problem.plan.each, problem.usable.size
    solution = each(_at_shown_noise)(problem, found.state)
    if problem.plan.shared:
        solution = _together(problem, solution)
    if problem.posed.terms is not None:
        solution = _under_loss(problem, solution)
    error_inputs = each(_error_inputs)(problem, found.state, solution)
    spread = uncertainty(problem, solution.fit, error_inputs, solution.swept.own)
    return each(functools.partial(_finished, spectra=spectra))(problem, found, solution, error_inputs, spread)
