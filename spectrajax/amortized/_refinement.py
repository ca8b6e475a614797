"""Refine a guide's peaks with the engine's solver, and test whether they stand. No peak is ever added."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import argmax
from spectrajax._engine import moves, scores, weights
from spectrajax._engine.problem import WINDOW, Problem
from spectrajax._engine.rounds import fit_round
from spectrajax._engine.slots import SAME, Slots, admit, shoulders
from spectrajax._engine.state import State, init
from spectrajax._engine.steps import find_steps
from spectrajax._engine.visible import Candidates, no_candidates, visible
from spectrajax._runtime.batching import when
from spectrajax.amortized._forward import Pass
from spectrajax.amortized._observation import Observation, observe
from spectrajax.clean._noise import Noise
from spectrajax.clean._scale_space import SLOWING
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

# A factor on the baseline's flexibility: the middle of its range, from which one round reaches either end.
_FLEXIBILITY = 8.0**-2
# The likeliest stiffness lets a smooth hump be rough on the scale of a peak, which overstates the areas' errors. A
# stiffer baseline is safe here, since a table that it spoils does not stand.
_STIFFER = 2.5
_FIRST, _ROUNDS = 2, 6  # the guide stands in for the search's first rounds
# A peak with no maximum, and under this multiple of its neighbours' height there, only patches their imperfect shape.
_PATCH = 2.0
_DOUBTFUL = 3.0  # under exact shapes, it is doubtful below this multiple of the significant Wald score
# Scores, of which 1 is just significant. Under exact shapes, a further peak may reach the first, and a dip or a
# corner of the baseline the second. Under imperfect ones, a maximum that has no peak may reach the third.
_MARGINAL, _BENT, _OVERLOOKED = 1.15, 1.5, 2.0
_COLOUR_SLACK = 1.15  # the factor by which the noise's colour may exceed a filter's, as both are estimates
# Fractions of the tallest peak's height. A strong measured signal always has further peaks, which do not count below
# the first. A peak, or a misfit, is major from the second.
_NEGLIGIBLE, _MAJOR = 0.02, 0.25
# An unresolved doublet is blunter than its parts. One FWHM from its top, a blunt peak is under this fraction of its
# height, where a Gaussian has 0.06 and a Lorentzian 0.2.
_BLUNT = 0.11
_OWN_MISFIT = 3.0  # in FWHM: how far the misfit of such a doublet extends


class Refined(NamedTuple):
    state: State
    stands: Bool[Array, ""]  # whether the peaks are distinct and significant, and the signal calls for no other
    is_gross: Bool[Array, ""]  # whether exact shapes have left a major misfit, which lean and wings cannot explain
    runner_up: Float[Array, ""]  # the best score of any further peak; 1 is just significant


def observed(problem: Problem) -> Observation:
    """A guide's observation of the signal as the engine has screened it."""
    screened = problem.screened
    signal = screened.signal._replace(y=screened.raw, valid=screened.used | screened.saturated)
    return observe(problem.model, signal, problem.settings.sign)


def _proposed(problem: Problem, observation: Observation, found: Pass, nothing: Slots) -> Slots:
    """The guide's peaks in the engine's slots, with no lean and no wings."""
    table, zeros = observation.table(found.peaks), jnp.zeros_like(found.peaks[:, 0])
    table = jnp.pad(table, ((0, len(problem.model.shape.names) - len(table)), (0, 0)))
    sample = jnp.clip(jnp.round(found.peaks[:, POSITION]), *observation.ends).astype(int)
    seen = Candidates(table[POSITION], table[HEIGHT], table[FWHM], zeros, zeros, found.present, sample, found.present)
    return Slots(table, seen, nothing.scores)


def _patches(problem: Problem, peaks: Slots, curve: Array) -> Bool[Array, " slots"]:
    height = jnp.abs(peaks.table[HEIGHT])
    under = jnp.abs(jnp.interp(peaks.table[POSITION], problem.screened.signal.x, curve)) - height
    return peaks.present & ~peaks.is_visible & (height < _PATCH * under)


def _of_instrument(noise: Noise) -> Noise:
    """The part of ``noise`` that an instrument's filter can explain.

    A filter's colour rises less in each octave than in the one before. Missed peaks make it rise further.
    """
    octaves = np.maximum(np.arange(len(noise.colour)) - 1, 0)
    rises = (SLOWING * (1 - SLOWING**octaves) / (1 - SLOWING)).astype(noise.colour.dtype)
    return noise._replace(
        colour=jnp.minimum(noise.colour, noise.colour[1] * (noise.colour[1] / noise.colour[0]) ** rises)
    )


def _on_maxima(problem: Problem, state: State, raw: Noise) -> tuple[State, Array]:
    """Drop the peaks that are leaving, and tie the others to the signal's maxima, which then set their priors.

    Also return the significance of the most distinct maximum that has no peak.
    """
    # The residual's noise includes any peaks that the guide has missed, so it may not exceed the raw signal's.
    limit = jnp.minimum(*(_of_instrument(noise).at_levels(problem.significance) for noise in (state.now.noise, raw)))
    peaks = state.peaks
    maxima = visible(
        problem.screened, state.now.known, limit, problem.settings.sign, problem.plan.slots, problem.asked_width
    )[0]
    peaks = peaks._replace(seen=peaks.seen._replace(present=peaks.present & ~state.leaving))
    known = jnp.where(peaks.is_visible, peaks.seen.position, peaks.table[POSITION])
    apart = jnp.abs(maxima.position[:, None] - known) / maxima.fwhm[:, None]
    apart = jnp.where(
        (maxima.present * maxima.height)[:, None] * (peaks.present * peaks.seen.height) > 0, apart, jnp.inf
    )
    matched = (apart.min(-1) < SAME) & (argmax(-apart.T)[argmax(-apart)] == jnp.arange(len(apart)))
    offered, none = maxima._replace(present=matched), no_candidates(0, apart.dtype)
    peaks = admit(peaks, offered, none, problem.facts("start"), none.fwhm)[0]
    height, patches = jnp.abs(peaks.table[HEIGHT]), ~state.exact & _patches(problem, peaks, state.swept.curve)
    peaks = peaks._replace(seen=peaks.seen._replace(present=peaks.present & ~patches))
    peaks = peaks._replace(table=peaks.table.at[HEIGHT].multiply(peaks.present))
    state = state._replace(peaks=peaks, envelope=weights.envelope(problem.screened, peaks.seen))
    counts = maxima.present & ~matched & (state.exact | (jnp.abs(maxima.height) > _NEGLIGIBLE * height.max()))
    return state, jnp.max(maxima.significance * counts)


def _may_be_doublet(problem: Problem, table: Array, major: Array, sure: Array) -> Bool[Array, ""]:
    """Whether splitting a blunt peak could make exact shapes fit, as the residual is noise away from the major peaks.

    Only the search can decide that.
    """
    unit = table.at[:3].set(np.array([[0], [1], [1]], table.dtype))
    blunt = problem.model.shape.curves(jnp.array([-1, 1], table.dtype), unit).mean(-1) < _BLUNT
    near = major & (jnp.abs(problem.screened.signal.x[:, None] - table[POSITION]) < _OWN_MISFIT * table[FWHM])
    return jnp.any(major & blunt) & jnp.all(near.any(-1) | (sure == 0))


def _round(problem: Problem, steps: int, raw: Noise, last: Refined) -> Refined:
    """Fit once, and judge the result. If exact shapes leave more than noise, the next round has imperfect ones."""
    screened, state, z = problem.screened, last.state, problem.significance
    noise = weights.measure_noise(
        screened, state.now.noise, state.envelope, state.swept.curve, state.residual, False, state.overflow
    )
    now = state.now._replace(noise=noise)
    if problem.adapts:
        rest = screened.raw - state.swept.curve
        now = now._replace(
            jumps=when(state.masks | (state.round == _FIRST), lambda _: find_steps(screened, rest, noise, z), now.jumps)
        )
    state, overlooked = _on_maxima(problem, state._replace(now=now), raw)
    state, left = fit_round(problem, state, steps, _STIFFER)
    state, exact = moves.prune(problem, state), state.exact
    # The search would add a shoulder only if the residual called for it. Dropping a doubtful one puts it to that test.
    doubtful = _patches(problem, state.peaks, state.swept.curve) & (state.peaks.scores.wald < _DOUBTFUL * z)
    weakest = np.arange(len(doubtful)) == argmax(jnp.where(doubtful, -state.peaks.scores.wald, -jnp.inf))
    state = state._replace(leaving=state.leaving | (doubtful & weakest & ~state.leaving.any()))

    misfit = weights.shown_misfit(screened, noise, state.envelope, state.residual)
    corners = left.corner * ~now.jumps.any()  # a step that the baseline takes would count as two
    is_noise = (misfit < weights.MISFIT_SHOWN) & (jnp.maximum(left.peak, corners).max() < _BENT)
    staying = state.peaks.present & ~state.leaving  # a shoulder that is dropped is no evidence against exact shapes
    leaning, plausible = shoulders(state.peaks, staying, 0, state.fit.prior.high[FWHM])
    # Missed peaks raise the measured noise and so hide themselves. Score them against the instrument's noise alone.
    width, instrument = jnp.maximum(left.fwhm, state.envelope.typical), _of_instrument(noise)
    left = left._replace(peak=left.peak * noise.colour_at(width) / instrument.colour_at(width))
    is_instrumental = jnp.all(noise.colour < _COLOUR_SLACK * instrument.colour)
    runner_up = jnp.max(left.peak * scores.upright(left, problem.settings.sign))
    wanted = moves.wanted(problem, state._replace(changed=jnp.asarray(False)), left)
    height = jnp.abs(state.peaks.table[HEIGHT]) * state.peaks.present
    sure = jnp.abs(left.height) * (left.peak > moves.SURE)
    is_gross = jnp.where(exact, sure.max() > _MAJOR * height.max(), last.is_gross)
    lacking = jnp.any(wanted.present & (sure[wanted.sample] > _NEGLIGIBLE * height.max()))
    merged = _may_be_doublet(problem, state.peaks.table, height > _MAJOR * height.max(), sure)
    stands = jnp.where(
        exact,
        is_noise & is_instrumental & (jnp.maximum(runner_up, overlooked) < _MARGINAL) & (plausible | ~leaning),
        ~(lacking | merged | is_gross) & (overlooked < _OVERLOOKED),
    )
    stands &= ~state.leaving.any() & jnp.all(state.bands(problem) == state.peaks.present)
    departs = exact & ~(is_noise & plausible)
    moving = departs | state.leaving.any() | (~exact & (state.swept.falls.max() > WINDOW))
    settled = ~moving | (state.round >= _ROUNDS)
    state = state._replace(exact=exact & (settled | ~departs), masks=state.masks | departs, settled=settled)
    return Refined(state._replace(round=state.round + 1), stands, is_gross, runner_up)


def refine(problem: Problem, observation: Observation, found: Pass, steps: int) -> Refined:
    screened, state = problem.screened, init(problem)
    peaks = _proposed(problem, observation, found, state.peaks)
    # The guide's quick estimate takes a dense comb of lines for noise, and the engine's does not.
    noise = weights.measure_noise(screened, state.now.noise, state.envelope, state.swept.curve, state.residual, True)
    state = state._replace(
        round=state.round + _FIRST,
        peaks=peaks,
        now=state.now._replace(noise=noise, flexibility=_FLEXIBILITY * state.now.flexibility),
        envelope=weights.envelope(screened, peaks.seen),
        swept=state.swept._replace(curve=found.curve),
        residual=jnp.where(screened.used, screened.raw - found.curve - found.baseline, 0),
        overflow=found.overflow,
        masks=~state.masks,
    )
    start = Refined(state, jnp.asarray(False), jnp.asarray(False), state.misfit)
    return lax.while_loop(lambda last: ~last.state.settled, lambda last: _round(problem, steps, noise, last), start)
