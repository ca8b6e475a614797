"""One round of a search: admit the signal's maxima and the proposed peaks, fit them all, test them, and propose."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spectrajax._core.numerics import geometric_mean
from spectrajax._engine import baseline_prior, groups, moves, names, priors, scores, weights
from spectrajax._engine.problem import WINDOW, Problem
from spectrajax._engine.slots import admit, background, by_position, unfitted
from spectrajax._engine.state import State
from spectrajax._engine.steps import find_steps
from spectrajax._engine.sweeps import STEPS, sweep
from spectrajax._engine.visible import BROAD, Candidates, visible
from spectrajax._engine.weights import MISFIT, MISFIT_SHOWN, Envelope, Hyperparameters
from spectrajax._engine.windows import Fit, total, window_count
from spectrajax._runtime.batching import choose, when
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

ROUNDS_OF_NAMES = 4  # the bounds of the named peaks may change during this many rounds
_OPEN_EXACT, _OPEN_IMPERFECT = 6, 1  # rounds whose residual may propose peaks
_MAXIMA = 64  # how many maxima to consider as starts, when there is no search
_SETTLED_EXACT = 0.3  # a fall of χ² that calls for no further round
_OF_TREND = 4  # rounds in which a trend and the peaks on it settle together
# A reference cannot change its shape to suit the baseline. So the baseline's bending length may be this many times
# shorter under references than under fitted peaks of the same width.
_SOFTER = 3.0


def _observe(problem: Problem, state: State) -> State:
    """Find the baseline's steps and the signal's maxima, and choose the peaks for the next fit."""
    model, screened, named, plan = problem.model, problem.screened, problem.named, problem.plan
    first, z, now, peaks = state.round == 1, problem.significance, state.now, state.peaks
    if problem.adapts:  # a step beside a peak shows only once that is fitted
        look = (first & state.masks) | (state.exact & (state.misfit > MISFIT_SHOWN))
        now = now._replace(
            jumps=when(look, lambda _: find_steps(screened, screened.raw - state.swept.curve, now.noise, z), now.jumps)
        )
    maxima, overflow = None, state.overflow
    if plan.looks:
        limit, most = state.least_noise(now.noise).at_levels(z), plan.slots if plan.searches else _MAXIMA
        maxima, unseen = visible(screened, now.known, limit, problem.settings.sign, most, problem.asked_width)
        maxima = groups.first_lines(model.shape, maxima)
    if named is not None:
        own = names.first_peaks(problem, named, maxima, geometric_mean(now.noise.sigma, screened.used))
        peaks = when(first, lambda peaks: jax.tree.map(_at_start, peaks, own), peaks)
    if not plan.searches or maxima is None:
        return state._replace(now=now, peaks=peaks)
    # In a mixture, the references must explain the maxima. Other peaks are proposed only from the residual.
    allowed = (2 * maxima.fwhm < state.rejected[1, maxima.sample]) & (model.references is None)
    staying = peaks._replace(seen=peaks.seen._replace(present=peaks.present & ~state.leaving))
    offered = maxima._replace(present=maxima.present & allowed)
    peaks, crowded_out = admit(staying, offered, state.proposed, problem.facts("start"), names.broadest(named, z.dtype))
    overflow = (unseen | crowded_out) & (named is None)
    state = state._replace(now=now, peaks=peaks, overflow=overflow)
    seen = peaks.seen._replace(
        present=peaks.present & ~(background(problem, peaks, state.envelope.typical)[1] & ~peaks.is_visible)
    )
    return state._replace(envelope=_envelope(problem, seen, maxima))


def _at_start(whole: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, 0, -1)


def _envelope(problem: Problem, seen: Candidates, maxima: Candidates | None) -> Envelope:
    """The peaks' envelope. A named peak too broad for the search keeps the baseline stiff, as a visible one does."""
    screened = problem.screened
    if problem.names:
        shown = seen.prominence * seen.present
        broad = ~shown.any() | (seen.fwhm > BROAD * geometric_mean(seen.fwhm, jnp.sqrt(shown)))
        seen = seen._replace(is_band=seen.is_band | (broad & (np.arange(len(broad)) < problem.names)))
    seen = groups.all_lines(problem.model.shape, seen)
    own = weights.envelope(screened, seen)
    if problem.model.references is None or maxima is None:
        return own
    both = weights.envelope(screened, jax.tree.map(lambda *fields: jnp.concatenate(fields), seen, maxima))
    typical = jnp.where(maxima.present.any(), jnp.maximum(both.typical / _SOFTER, 2), own.typical)
    return Envelope(both.variance, own.widest, typical)


def _with_priors(problem: Problem, state: State, variance: Array) -> Fit:
    peaks, envelope, exact, searches = state.peaks, state.envelope, state.exact, problem.plan.searches
    prior = (
        priors.of_search(problem, peaks, envelope.typical, exact) if searches else priors.flat(problem, peaks, exact)
    )
    if problem.named is not None:
        prior = names.constrained(problem, problem.named, peaks, prior, state.round == 1)

    def ceiling(_: object) -> priors.Ceiling:
        assert problem.settings.sign is not None
        rough = total(problem, state.fit.data.x, unfitted(peaks.seen, problem.facts("start")).table, peaks.present)
        return priors.ceiling(problem.screened, problem.settings.sign, envelope, rough, variance)

    return state.fit._replace(
        prior=prior,
        ceiling=state.fit.ceiling and when(~exact & ~state.steady, ceiling, state.fit.ceiling),
        table=peaks.table,
        present=peaks.present,
        order=by_position(peaks.table, peaks.present, problem.names * searches),
    )


def fit_round(problem: Problem, state: State, steps: int = STEPS, stiffer: float = 1) -> tuple[State, scores.Scores]:
    """Sweep over the peaks once. If ``state.masks``, begin with fits of the baseline alone, with the peaks masked.

    Those masked fits choose the baseline's prior, so that the peaks' wings cannot influence it. Under exact shapes, the
    baseline is ``stiffer`` times as stiff as the likeliest.
    """
    model, screened, settings, envelope = problem.model, problem.screened, problem.settings, state.envelope
    (x, y, *_), first, exact = screened.signal, state.round == 1, state.exact
    anew, z = first | state.masks, problem.significance
    variance = weights.noise_variance(screened, state.now.noise, envelope, state.swept.curve)
    fit, misfit = _with_priors(problem, state, variance), MISFIT * (~exact & problem.plan.searches)

    rough = problem.plan.searches and first & exact

    def attempt(masked_fits: Array, now: Hyperparameters) -> tuple:
        """Fit once. Return the number of masked fits left (-1 after the real fit), the new prior and the outcome."""
        is_masked = masked_fits > 0

        def likelier(now: Hyperparameters) -> Hyperparameters:
            misfit = jnp.where(exact, MISFIT * (state.misfit > MISFIT_SHOWN), weights.WORST_MISFIT)
            masked = variance + jnp.where(is_masked, weights.UNFITTED, misfit) ** 2 * envelope.variance
            rest = y - ~is_masked * state.swept.curve - model.mixture(state.fit.extra)
            found = baseline_prior.likelier(screened, now, envelope, masked, rest)
            if stiffer != 1:
                found = found._replace(flexibility=found.flexibility / jnp.where(exact, stiffer, 1))
            careful = now._replace(flexibility=jnp.maximum(found.flexibility, now.flexibility))
            return choose(is_masked | exact, found, careful)

        if problem.adapts:
            now = when(is_masked | (~anew & (exact | (state.round == 2))), likelier, now)
            now = now._replace(rounded=exact & ~is_masked)
        allowed = variance + jnp.where(is_masked, weights.UNFITTED, misfit) ** 2 * envelope.variance
        data = baseline_prior.weigh(screened, now, envelope, allowed, settings.lam)
        posed, marginal = fit._replace(data=data, share=variance / allowed), model.marginal(data)
        swept = sweep(
            problem,
            posed,
            marginal,
            state.swept.unsettled(~state.steady),
            steps,
            ~is_masked if problem.adapts else True,
            rough,
        )
        rest = data.y - swept.curve - model.background(x, swept.curve, swept.extra)
        if problem.plan.searches:
            found = scores.score(model, screened, now.noise, envelope.typical, data, marginal.split(rest), rest, z)
        else:
            found = scores.untested(screened, marginal.smooth(rest), rest)
        corners = now.corners
        if problem.adapts:
            corners = when(is_masked, lambda corners: scores.free_corners(x, found, settings.sign, corners), corners)
        masked_fits = jnp.where(jnp.any(corners > now.corners), masked_fits, jnp.minimum(masked_fits, 1)) - 1
        posed = posed._replace(table=swept.table, extra=swept.extra)
        return masked_fits, now._replace(corners=corners), (posed, swept, found)

    # A mixture gets no masked fits, because masking its bands might leave too little of the signal.
    masked_fits = jnp.asarray(scores.MASKED_FITS * (state.masks & problem.adapts & (model.references is None)))
    if problem.adapts:
        now = state.now._replace(corners=~state.masks * state.now.corners)  # masked fits find them anew
        start = (masked_fits, now, (fit, state.swept, scores.untested(screened, y, y)))
        _, now, (fit, swept, found) = lax.while_loop(lambda c: c[0] >= 0, lambda c: attempt(*c[:2]), start)
    else:
        _, now, (fit, swept, found) = attempt(masked_fits, state.now)
    peaks = state.peaks._replace(table=swept.table, scores=swept.scores)
    return state._replace(
        peaks=peaks,
        now=now,
        fit=fit,
        swept=swept,
        smooth=found.smooth,
        residual=found.residual,
        masks=jnp.asarray(False),
    ), found


def advance(problem: Problem, before: State) -> State:
    observed = before._replace(now=before.now._replace(noise=before.measured))
    if problem.plan.searches:
        observed = when(
            before.changed | ~(before.white | before.steady), lambda state: _observe(problem, state), observed
        )
    else:
        observed = _observe(problem, observed)
    state, found = fit_round(problem, observed)
    peaks, exact, first, named = state.peaks, state.exact, state.round == 1, problem.named
    moving = jnp.asarray(False)
    if named is not None:
        moving = names.are_unsettled(problem, named, observed.peaks, peaks, state.fit.prior, first)
        moving &= state.round < ROUNDS_OF_NAMES
    if not problem.plan.searches:
        fitted = peaks.seen._replace(position=peaks.table[POSITION], height=peaks.table[HEIGHT], fwhm=peaks.table[FWHM])
        return state._replace(envelope=_envelope(problem, fitted, None), moving=moving)
    if named is not None:  # for a named peak with no visible maximum, the weights use its first fitted height
        unseen = (
            first & ~peaks.is_visible & (np.arange(len(peaks.present)) < problem.names) & (peaks.table[HEIGHT] != 0)
        )
        seen = peaks.seen._replace(height=jnp.where(unseen, peaks.table[HEIGHT], peaks.seen.height))
        state = state._replace(peaks=peaks._replace(seen=seen))
    state = moves.prune(problem, state)
    wanted = moves.wanted(problem, state, found)
    is_open = (state.round <= jnp.where(exact, _OPEN_EXACT, _OPEN_IMPERFECT)) & ~(moving & exact)
    state = state._replace(proposed=wanted._replace(present=wanted.present & is_open))
    state = when(state.proposed.present.any(), functools.partial(moves.started, problem, found), state)
    # A single window of exact peaks reaches its optimum in one sweep.
    solved = (
        exact
        & (window_count(problem, state.fit) <= 1)
        & (peaks.present.sum() <= jnp.sum(before.peaks.present & ~before.leaving))
    )
    solved &= ~(state.now.trend.any() & (state.round < _OF_TREND))
    # A fall of χ² by WINDOW is one standard error for each peak of a window.
    fall, enough = state.swept.falls.max(), weights.SETTLED_IMPERFECT
    # In a crowd, all peaks and the baseline creep together by small falls in many windows, so those are added up.
    still = solved | jnp.where(exact, state.swept.falls.sum() / problem.window < _SETTLED_EXACT, fall < enough)
    # The grids of overlapping windows differ a little, so the falls level off. Further sweeps would go to and fro.
    still |= before.steady & (fall < WINDOW) & (2 * fall > before.swept.falls.max())
    changed = moving | state.changed | state.leaving.any() | state.proposed.present.any()
    lacks_a_peak = jnp.any(wanted.present & (found.peak[wanted.sample] > moves.SURE))
    return state._replace(lacks_a_peak=lacks_a_peak, moving=changed | first | ~still, changed=changed)
