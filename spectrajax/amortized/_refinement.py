"""Refine a guide's peaks by one round of the engine with exact line shapes, and test the residual."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from spectrajax._core.numerics import mean
from spectrajax._core.span import polynomials
from spectrajax._engine import scores, weights
from spectrajax._engine.model import SMOOTH
from spectrajax._engine.moves import prune
from spectrajax._engine.problem import Problem
from spectrajax._engine.rounds import fit_round
from spectrajax._engine.screening import Screened
from spectrajax._engine.slots import SAME, Slots, shoulders
from spectrajax._engine.state import State, init
from spectrajax._engine.visible import Candidates, visible
from spectrajax.amortized._forward import Pass
from spectrajax.amortized._observation import Observation, between, fine_colour
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

# A factor on the baseline's flexibility: the middle of its range, from which one round reaches either end.
_FLEXIBILITY = 8.0**-2
# The score of a dip or a corner above which the baseline needs the full search. A stiff baseline alone leaves scores up
# to this.
_BENT = 1.5
# How far a baseline may deviate from a polynomial with this many terms, as fractions of the noise, of the baseline's
# range and of the tallest peak. Fluorescence deviates by less.
_TERMS, _OF_NOISE, _OF_SPAN, _OF_TALLEST = 6, 0.7, 0.007, 0.035


class Refined(NamedTuple):
    state: State
    explained: Bool[Array, ""]  # whether the peaks are distinct and significant, and leave nothing but noise
    absorbed_band: Bool[Array, ""]  # whether the baseline may have absorbed a strong band
    runner_up: Float[Array, ""]  # the best score of any further peak; 1 is just significant


def _as_seen(observation: Observation, found: Pass, table: Array) -> Candidates:
    """The guide's peaks as the engine's candidates. A peak has prominence if the guide's curve has a maximum there."""
    places = found.peaks[:, POSITION] + jnp.array([[-0.5], [0], [0.5]]) * found.peaks[:, FWHM]
    inside = (places >= observation.ends[0]) & (places <= observation.ends[1])
    left, top, right = jnp.sign(table[HEIGHT]) * between(found.curve, places)
    prominence = jnp.maximum(top - jnp.maximum(left * inside[0], right * inside[2]), 0)
    sample = jnp.clip(jnp.round(found.peaks[:, POSITION]), *observation.ends).astype(int)
    return Candidates(
        table[POSITION], table[HEIGHT], table[FWHM], prominence, 0 * prominence, found.present, sample, sample < 0
    )


def refine(problem: Problem, observation: Observation, found: Pass, steps: int) -> Refined:
    """Refine the guide's peaks and judge the result. With ``steps=0`` the peaks are judged as they are."""
    model, screened, settings, table = problem.model, problem.screened, problem.settings, observation.table(found.peaks)
    table = jnp.pad(table, ((0, len(model.shape.names) - len(table)), (0, 0)))  # with no lean and no wings
    seen, rest = _as_seen(observation, found, table), screened.signal.y - found.curve
    state, envelope = init(problem), weights.envelope(screened, seen)
    floor = observation.loose.smooth(rest)
    residual = jnp.where(screened.used, rest - floor, 0)
    noise = fine_colour(weights.measure_noise(screened, observation.noise, envelope, found.curve, residual, False))
    state = state._replace(
        round=state.round + 2,
        peaks=Slots(table, seen, state.peaks.scores),
        now=state.now._replace(noise=noise, flexibility=_FLEXIBILITY * state.now.flexibility),
        envelope=envelope,
        swept=state.swept._replace(curve=found.curve),
        overflow=found.overflow,
        masks=~state.masks,
    )
    state, left = fit_round(problem, state, steps)
    state = prune(problem, state) if steps else state
    runner_up = jnp.max(left.peak * scores.upright(left, settings.sign))
    explained = (runner_up < 1) & (jnp.maximum(left.peak, left.corner).max() < _BENT)
    explained &= weights.shown_misfit(screened, noise, envelope, state.residual) < weights.MISFIT_SHOWN
    explained &= ~(
        state.leaving.any()
        | shoulders(state.peaks, state.peaks.present, 0, state.fit.prior.high[FWHM])[0]
        | _overlooks(problem, state)
    )
    explained &= jnp.all(state.bands(problem) == state.peaks.present)
    absorbed_band = _has_absorbed_band(screened, floor, noise.total(), table[HEIGHT]) & (model.kind == SMOOTH)
    return Refined(state, explained & ~absorbed_band, absorbed_band, runner_up)


def _has_absorbed_band(screened: Screened, baseline: Array, noise: Array, heights: Array) -> Array:
    used = screened.used.astype(baseline.dtype)
    waves = baseline - polynomials(screened.signal.x, used, _TERMS).smooth(baseline)
    span = jnp.ptp(jnp.where(screened.used, baseline, mean(baseline, used)))
    allowed = _OF_NOISE * noise + _OF_SPAN * span + _OF_TALLEST * jnp.abs(heights).max()
    return mean((waves / allowed) ** 2, used) > 1


def _overlooks(problem: Problem, state: State) -> Array:
    """Whether the signal has a maximum without a peak. The baseline may have absorbed it, hiding it in the residual."""
    limit, now = state.now.noise.at_levels(problem.significance), state.now
    maxima = visible(
        problem.screened, now.known, limit, problem.settings.sign, len(state.leaving), problem.asked_width
    )[0]
    near = jnp.abs(maxima.position[:, None] - state.peaks.table[POSITION]) < SAME * maxima.fwhm[:, None]
    return jnp.any(maxima.present & ~jnp.any(near & state.peaks.present, -1))
