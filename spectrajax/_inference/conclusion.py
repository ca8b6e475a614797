"""From the state in which a search has ended to a finished fit, under the user's loss."""

import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.numerics import argmax
from spectrajax._inference.presentation import Finished, finish
from spectrajax._inference.search import significance
from spectrajax._inference.slots import Slots
from spectrajax._inference.state import Settings, State
from spectrajax._inference.windows import CAPACITY, Fit, sweep
from spectrajax._model import choices, errors, reweighting, scatter, weights
from spectrajax._model.extents import Residual, with_hidden_misfit
from spectrajax._model.loss import Terms
from spectrajax._model.model import Data, Model, reported_lam
from spectrajax._model.screening import Screened
from spectrajax._results.recipe import Recipe
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION


def _under_loss(
    model: Model, screened: Screened, terms: Terms, state: State, residual: Residual, inflation: Array
) -> tuple[State, Data, Array, Array]:
    """The same peaks at the optimum of the loss, the least squares that stand for it, the curve, and the noise."""
    fit, noise = state.fit, jnp.sqrt(residual.noise)

    def fitted(data: Data, state: State) -> Array:
        mean = state.curve + model.background(data.x, state.curve, state.fit.extra)
        return mean + model.marginal(data).smooth(data.y - mean)

    def refit(data: Data, solution: tuple[Array, Array, Array, Array]) -> tuple[tuple, Array]:
        swept = sweep(model, fit._replace(data=data, table=solution[0], extra=solution[1]), state.ceiling)
        solution = swept.table, swept.extra, swept.curve, swept.remaining
        return solution, fitted(data, moved(*solution))

    def moved(table: Array, extra: Array, curve: Array, remaining: Array) -> State:
        return state._replace(fit=fit._replace(table=table, extra=extra), curve=curve, remaining=remaining)

    data = reweighting.under_loss(terms, screened, fit.data, residual.white, noise)
    used_up, start = (
        reweighting.spent(model, data, fit.parameters),
        (fit.table, fit.extra, state.curve, state.remaining),
    )
    estimated = used_up if screened.signal.noise is None else None
    solution, data, curve, unsettled = reweighting.reweight(refit, start, data, fitted(fit.data, state), estimated)
    known, state = scatter.of_loss(data, curve, screened.signal.noise, inflation / (1 - used_up)), moved(*solution)
    state = state._replace(
        fit=state.fit._replace(data=known.data, share=known.share),
        remaining=jnp.where(unsettled, jnp.inf, state.remaining),
    )
    return state, data, curve, known.noise


def _earnings(model: Model, data: Data, fit: Fit, fitted: Array) -> Array:
    """By how much twice the loss would rise without each peak. Outliers that least squares took for one earn little."""
    terms = data.terms
    assert terms is not None

    def without(k: Array, found: Array) -> Array:
        return found.at[k].set(terms.total(fitted - model.curve(data.x, fit.table[:, k][:, None])))

    return 2 * (lax.fori_loop(0, fit.number, without, jnp.zeros_like(fit.doubt)) - terms.total(fitted))


def _with_rival(model: Model, screened: Screened, fit: Fit, fields: Array, other: Slots, chance: Array) -> Array:
    """The errors of the ``fields``, widened by what the ``other`` peaks would change."""
    apart = jnp.where(other.present, jnp.abs(other.table[POSITION] - fit.table[POSITION, :, None]), jnp.inf)
    own, others = (
        jnp.insert(table, 3, model.shape.areas(table, screened.ends), 0)
        for table in (fit.table, other.table[:, argmax(-apart)])
    )
    return jnp.sqrt(fields**2 + jnp.where(chance > 0, chance * (own - others) ** 2, 0))


def recipe_of(model: Model, screened: Screened, settings: Settings, state: State) -> Recipe:
    """A refit keeps each peak's sign, and the bounds that the user set or that it rests on."""
    table, prior, now = state.fit.table, state.fit.prior, state.now
    row, up = jnp.arange(len(table))[:, None], state.peaks.seen.height > 0
    low = jnp.where((table <= prior.low) | (row > FWHM), prior.low, -jnp.inf).at[HEIGHT].set(jnp.where(up, 0, -jnp.inf))
    high = (
        jnp.where((table >= prior.high) | (row > FWHM), prior.high, jnp.inf).at[HEIGHT].set(jnp.where(up, jnp.inf, 0))
    )
    prior = prior._replace(low=low, high=high)
    chosen = choices.Choices(
        choices.outline(state.peaks.seen, table),
        prior if settings.bounds is None else prior.within(*settings.bounds, state.fit.present),
        *weights.profile(screened, now, state.envelope, settings.lam),
        despike=settings.despike,
        sign=jnp.zeros(()) if settings.sign is None else settings.sign,
        forgiving=jnp.asarray(True),
        misfit=~state.exact,
        valleys=state.is_limited,
        **choices.of_noise(now.noise, screened, state.curve, state.envelope.typical),
    )
    return choices.recipe(model, screened.signal.frame, screened.signal.x, chosen)


def conclude(
    model: Model, screened: Screened, terms: Terms | None, settings: Settings, state: State, other: Slots, chance: Array
) -> Finished:
    """``other`` are the peaks of the rival search, which have this ``chance`` to be the right ones."""
    searched, noise = state.fit, state.least_noise(state.now.noise)
    ratio = errors.variance_ratio(
        model, screened, searched.data, noise, state.residual, searched.parameters, state.exact
    )
    white = ratio * weights.noise_variance(screened, noise, state.envelope, state.curve)
    data, felt = errors.rescaled(searched.data, ratio), noise.felt_by_slopes(state.envelope.typical)
    residual = Residual(state.residual, screened.used & ~screened.samples.repeated, ratio * noise.total() ** 2, white)
    inflation = scatter.inflation(noise, state.envelope.typical)
    state = state._replace(fit=searched._replace(data=data, share=searched.share * felt))
    sigma, significant = jnp.sqrt(residual.noise), searched.present
    if terms is not None:
        state, data, fitted, sigma = _under_loss(model, screened, terms, state, residual, inflation)
        residual = residual.about(screened, data, fitted, sigma)
        if terms.loss.is_robust:
            significant = _earnings(model, data, state.fit, fitted) > significance(screened, settings) ** 2
    done = finish(
        *(model, screened, state.fit, state.ceiling, state.curve, residual, data),
        lam=reported_lam(model, settings.lam, weights.stiffness(screened, state.now, state.envelope)),
        not_converged=state.remaining > CAPACITY,  # a standard error for each peak of a window
        too_many=state.overflow,
        inflation=inflation,
    )
    verdict, corners = done.verdict, 2 * state.now.corners > searched.data.compliance
    spread = verdict.errors._replace(
        fields=_with_rival(model, screened, searched, verdict.errors.fields, other, chance)
    )
    extents = with_hidden_misfit(verdict.extents, data.x, state.fit.table, corners)
    recipe = recipe_of(model, screened, settings, state)
    verdict = verdict._replace(errors=spread._replace(noise=sigma), extents=extents, recipe=recipe)
    return done._replace(verdict=verdict, significant=significant)
