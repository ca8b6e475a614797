"""The search, first with exact shapes and, unless that explains the signal, with imperfect ones.

The noise is measured on the raw signal, and again after each round. Under imperfect shapes, the residual is a poor
guide. So peaks are chosen in the first rounds and later rounds only fit, which keeps one decision from causing another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spectrajax._engine import weights
from spectrajax._engine.errors import baseline_freedom
from spectrajax._engine.problem import Problem
from spectrajax._engine.rounds import ROUNDS_OF_NAMES, advance
from spectrajax._engine.slots import Slots, shoulders
from spectrajax._engine.state import State, init
from spectrajax._engine.weights import MISFIT_SHOWN, Hyperparameters
from spectrajax._runtime.batching import when
from spectrajax.clean._noise import Noise
from spectrajax.lineshapes._shape import FWHM

_ROUNDS = 12
_MEASURED_IMPERFECT = 3  # how often the noise is measured under imperfect shapes, counting the raw signal
_GROSS_MISFIT = 20.0  # exact shapes are abandoned if the misfit exceeds this many standard errors after three rounds,
_MANY = 5  # or at once if it also calls for more peaks than this, as the misfit of an instrument's own shape does
_PER_BEND = 4.0  # what each of a smooth baseline's degrees of freedom costs in the evidence, as a χ²
_HIDDEN = 10.0  # coloured noise may hide misfit, so a difference of χ² in it counts this many times less


def _is_plain(noise: Noise) -> Array:
    """Whether the noise is white and uniform, in which case its level does not affect the optimum."""
    return (noise.colour[-1] == 1) & jnp.all(noise.sigma == noise.sigma[0])


def step(problem: Problem, before: State) -> State:
    screened, raw, exact = problem.screened, before.round == 0, before.exact
    state = when(~raw, lambda state: advance(problem, state), before)
    curve = state.swept.curve + problem.model.mixture(state.fit.extra) * ~raw

    def measure(noise: Noise) -> Noise:
        return weights.measure_noise(screened, noise, state.envelope, curve, state.residual, raw, state.overflow)

    measured = when(~state.white & (exact | (state.round < _MEASURED_IMPERFECT)), measure, state.now.noise)
    misfit = when(
        exact & ~raw, lambda _: weights.shown_misfit(screened, measured, state.envelope, state.residual), state.misfit
    )
    if problem.plan.searches:
        bands = state.bands(problem)
        leaning, plausible = when(
            jnp.any(bands & ~state.peaks.is_visible),
            lambda _: shoulders(state.peaks, bands, problem.names, state.fit.prior.high[FWHM]),
            (jnp.asarray(False), jnp.asarray(True)),
        )
        refuted = exact & (state.round > 3) & ((misfit > _GROSS_MISFIT) | ~plausible)
        refuted |= exact & (misfit > _GROSS_MISFIT) & (state.proposed.present.sum() > _MANY)
        settled = ~state.moving | refuted | (state.round >= _ROUNDS)
        white = exact & ~raw & (screened.signal.noise is not None or _is_plain(measured)) & (misfit < MISFIT_SHOWN)
        state = state._replace(
            white=white,
            steady=~exact & (state.round >= _MEASURED_IMPERFECT) & ~state.changed,
            leaning=leaning,
            plausible=plausible,
        )
    else:
        known = screened.signal.noise is not None or _is_plain(measured) & _is_plain(state.now.noise)
        known &= (state.round > 1) | (problem.ties.penalty is None and exact)
        settled = (~state.moving & known) | (state.round >= ROUNDS_OF_NAMES)
    return state._replace(round=state.round + 1, measured=measured, misfit=misfit, settled=settled)


class Found(NamedTuple):
    """The winning search's state, the peaks of the rejected hypothesis, and the probability of that hypothesis."""

    state: State
    rival: Slots
    chance: Float[Array, ""]


def _better(problem: Problem, exact: State, imperfect: State) -> Found:
    """Choose between the hypotheses by their log odds: χ² at the smaller noise, plus prices for their parts."""
    precision = jnp.maximum(*(state.fit.data.weights / state.fit.share for state in (imperfect, exact)))
    odds = jnp.sum(precision * (imperfect.residual**2 - exact.residual**2))
    odds /= jnp.where(exact.now.noise.colour[-1] > 1, _HIDDEN, 1)
    odds += _PER_BEND * jnp.subtract(*(baseline_freedom(problem.model, state.fit.data) for state in (imperfect, exact)))
    tails = problem.model.shape.departs * jnp.sum(imperfect.fit.present & (imperfect.fit.table[-1] > 0))
    odds += problem.significance**2 * (imperfect.fit.present.sum() + tails - exact.fit.present.sum())
    odds = jnp.where((exact.round > 0) & exact.explained & exact.plausible, odds, -jnp.inf)
    best, other = lax.cond(odds > 0, lambda: (exact, imperfect.peaks), lambda: (imperfect, exact.peaks))
    return Found(best, other, jax.nn.sigmoid(-jnp.abs(odds) / 2))


def search(problem: Problem) -> Found:
    nothing = init(problem)

    def under_next_hypothesis(carry: tuple) -> tuple:
        exact, _, start, (last, _, _) = carry

        def go_on(both: tuple[State, Hyperparameters]) -> tuple[State, Hyperparameters]:
            state = step(problem, both[0])
            return state, lax.cond(state.round == 2, lambda: state.now, lambda: both[1])

        state = nothing._replace(
            exact=exact,
            most_colour=jnp.where(last.round > 0, jnp.minimum(last.now.noise.colour, last.measured.colour), jnp.inf),
        )
        if problem.plan.searches:  # the raw signal's noise, steps and corners are the same under either hypothesis
            state = state._replace(
                now=start, measured=start.noise, masks=last.round == 0, round=jnp.minimum(last.round, 1)
            )
        state, start = lax.while_loop(lambda both: ~both[0].settled, go_on, (state, start))
        if problem.plan.searches:
            return jnp.asarray(False), exact & (~state.explained | state.leaning), start, _better(problem, last, state)
        departs = exact & ~state.explained & problem.model.shape.departs & ~problem.named.departs  # type: ignore[union-attr]
        return jnp.asarray(False), departs, start, Found(state, nothing.peaks, nothing.misfit)

    start = (nothing.exact, problem.usable, nothing.now, Found(nothing, nothing.peaks, nothing.misfit))
    return lax.while_loop(lambda carry: carry[1], under_next_hypothesis, start)[3]
