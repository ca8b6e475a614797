"""One round of a search: admit the signal's maxima and the proposed peaks, fit them all, test them, and propose."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spectrajax._core.numerics import geometric_mean, ramp
from spectrajax._engine import groups, names, priors, scores, weights
from spectrajax._engine.problem import WINDOW, Problem
from spectrajax._engine.slots import admit, by_position, insignificant, unfitted
from spectrajax._engine.state import State
from spectrajax._engine.steps import find_steps
from spectrajax._engine.visible import Candidates, broadest, visible
from spectrajax._engine.weights import MISFIT, MISFIT_SHOWN, Envelope, Hyperparameters
from spectrajax._engine.windows import STEPS, Fit, sweep, total, window_count
from spectrajax._runtime.batching import when
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

ROUNDS_OF_NAMES = 4  # the bounds of the named peaks may change during this many rounds
_OPEN_EXACT, _OPEN_IMPERFECT = 6, 1  # rounds whose residual may propose peaks
_MAXIMA = 64  # how many maxima to consider as starts, when there is no search
_WORTH_A_FIT = 0.85  # propose at this fraction of significance, since a rough width and fixed neighbours lower a score
_SETTLED_EXACT = 0.3  # a fall of χ² that calls for no further round
_OUTGROWN = 1.5  # a fitted peak may be this many times as wide as the broadest maximum that counts as a peak
_STILL_GROWING = 8.0  # a peak over this many typical FWHM wide, and still at its bound, is a hump of the baseline
_BROAD_NAME = 4.0  # a named peak is broad if it is over this many typical FWHM wide
_SURE = 1.4  # a peak is taken as certain from this multiple of the significant score
_PROPOSAL = 7.0  # a proposal must exceed this multiple of the usual misfit, which an imperfect shape may reach locally
_ON_A_FLANK = 0.5  # this fraction of the imperfect peaks' curve under a proposal also counts as noise against it
# A reference cannot change its shape to suit the baseline. So the baseline's bending length may be this many times
# shorter under references than under fitted peaks of the same width.
_SOFTER = 3.0


def _observe(problem: Problem, state: State) -> State:
    """Find the baseline's steps and the signal's maxima, and choose the peaks for the next fit."""
    model, screened, named, plan = problem.model, problem.screened, problem.named, problem.plan
    first, z, now, peaks = state.round == 1, problem.significance, state.now, state.peaks
    if problem.adapts:  # a step beside a peak shows only once that is fitted
        look = (first & ~state.has_masked_fits) | (state.exact & (state.misfit > MISFIT_SHOWN))
        now = now._replace(
            jumps=when(look, lambda _: find_steps(screened, screened.raw - state.swept.curve, now.noise, z), now.jumps)
        )
    maxima, overflow = None, state.overflow
    if plan.looks:
        limit, most = state.least_noise(now.noise).at_levels(z), plan.slots if plan.searches else _MAXIMA
        maxima, unseen = visible(screened, now.jumps, limit, problem.settings.sign, most, problem.asked_width)
        maxima = groups.first_lines(model.shape, maxima)
    if named is not None:
        own = names.first_peaks(problem, named, maxima, geometric_mean(now.noise.sigma, screened.used))
        peaks = when(first, lambda peaks: jax.tree.map(_at_start, peaks, own), peaks)
    if not plan.searches or maxima is None:
        return state._replace(now=now, peaks=peaks)
    # In a mixture, the references must explain the maxima. Other peaks are proposed only from the residual.
    allowed = ~state.rejected[1, maxima.sample] & (model.references is None)
    staying = peaks._replace(seen=peaks.seen._replace(present=peaks.present & ~state.leaving))
    offered = maxima._replace(present=maxima.present & allowed)
    peaks, crowded_out = admit(staying, offered, state.proposed, problem.facts("start"), names.broadest(named, z.dtype))
    overflow = (unseen | crowded_out) & (named is None)
    return state._replace(now=now, peaks=peaks, envelope=_envelope(problem, peaks.seen, maxima), overflow=overflow)


def _at_start(whole: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, 0, -1)


def _envelope(problem: Problem, seen: Candidates, maxima: Candidates | None) -> Envelope:
    """The peaks' envelope. A named peak too broad for the search keeps the baseline stiff, as a visible one does."""
    screened = problem.screened
    if problem.names:
        shown = seen.prominence * seen.present
        broad = ~shown.any() | (seen.fwhm > _BROAD_NAME * geometric_mean(seen.fwhm, jnp.sqrt(shown)))
        seen = seen._replace(prominence=seen.prominence + 1e-12 * (broad & (np.arange(len(broad)) < problem.names)))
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


def fit_round(problem: Problem, state: State, steps: int = STEPS) -> tuple[State, scores.Scores]:
    """Sweep over the peaks once. The first round begins with fits of the baseline alone, with the peaks masked.

    Those masked fits choose the baseline's flexibility and corners, so that the peaks' wings cannot influence them.
    """
    model, screened, settings, envelope = problem.model, problem.screened, problem.settings, state.envelope
    (x, y, *_), first, exact = screened.signal, state.round == 1, state.exact
    variance = weights.noise_variance(screened, state.now.noise, envelope, state.swept.curve)
    fit, misfit = _with_priors(problem, state, variance), MISFIT * (~exact & problem.plan.searches)

    rough = problem.plan.searches and first & exact

    def attempt(masked_fits: Array, now: Hyperparameters) -> tuple:
        """Fit once. Return the number of masked fits left (-1 after the real fit), the new prior and the outcome."""
        is_masked = masked_fits > 0

        def likelier(flexibility: Array) -> Array:
            misfit = jnp.where(exact, MISFIT * (state.misfit > MISFIT_SHOWN), weights.WORST_MISFIT)
            masked = variance + jnp.where(is_masked, weights.UNFITTED, misfit) ** 2 * envelope.variance
            rest = y - state.swept.curve - model.mixture(state.fit.extra)
            found = weights.likelier_flexibility(screened, now, envelope, masked, rest)
            return jnp.where(is_masked | exact, found, jnp.maximum(found, flexibility))

        if problem.adapts:
            now = now._replace(
                flexibility=when(is_masked | jnp.where(exact, ~first, state.round == 2), likelier, now.flexibility),
                rounded=exact & ~is_masked,
            )
        allowed = variance + jnp.where(is_masked, weights.UNFITTED, misfit) ** 2 * envelope.variance
        data = weights.weigh(screened, now, envelope, allowed, settings.lam)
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
        rest = y - swept.curve - model.background(x, swept.curve, swept.extra)
        found = scores.score(
            model, screened, now.noise, envelope.typical, data, marginal.split(rest), rest, problem.significance
        )
        corners = now.corners
        if problem.adapts:
            corners = when(is_masked, lambda corners: scores.free_corners(x, found, settings.sign, corners), corners)
        masked_fits = jnp.where(jnp.any(corners > now.corners), masked_fits, jnp.minimum(masked_fits, 1)) - 1
        posed = posed._replace(table=swept.table, extra=swept.extra)
        return masked_fits, now._replace(corners=corners), (posed, swept, found)

    # A mixture gets no masked fits, because masking its bands might leave too little of the signal.
    masked_fits = jnp.asarray(
        scores.MASKED_FITS * (first & ~state.has_masked_fits & problem.adapts & (model.references is None))
    )
    if problem.adapts:
        start = (
            masked_fits,
            state.now,
            (fit, state.swept, scores.Scores(*[jnp.zeros_like(x)] * len(scores.Scores._fields))),
        )
        _, now, (fit, swept, found) = lax.while_loop(lambda c: c[0] >= 0, lambda c: attempt(*c[:2]), start)
    else:
        _, now, (fit, swept, found) = attempt(masked_fits, state.now)
    peaks = state.peaks._replace(table=swept.table, scores=swept.scores)
    return state._replace(
        peaks=peaks, now=now, fit=fit, swept=swept, smooth=found.smooth, residual=found.residual
    ), found


def prune(problem: Problem, state: State) -> State:
    """Mark the unnamed peaks that fail Wald's test or are too broad, and estimate each one's chance of being absent."""
    screened, settings, asked = problem.screened, problem.settings, problem.asked_width
    peaks, noise, fwhm, typical = state.peaks, state.now.noise, state.peaks.table[FWHM], state.envelope.typical
    unnamed = peaks.present & (np.arange(len(fwhm)) >= problem.names)
    level = jnp.clip(jnp.log2(fwhm).astype(int) - 1, 0, len(noise.colour) - 1)
    colour = jnp.maximum(noise.colour_at(fwhm) / noise.colour_at(typical), 1)
    needed = noise.quantile(problem.significance)[level] * colour
    growing = state.exact & (fwhm >= state.fit.prior.high[FWHM]) & (fwhm > asked)
    humps = unnamed & (
        fwhm > jnp.where(growing, _STILL_GROWING * typical, _OUTGROWN * broadest(screened, typical, asked))
    )
    tested = ~peaks.is_visible | ((state.exact | settings.tests_maxima) & (peaks.seen.significance < _SURE))
    lenient = jnp.where(peaks.is_visible & ~settings.tests_maxima, _WORTH_A_FIT, 1)
    leaving = insignificant(peaks, tested & unnamed, needed * lenient) | humps
    for_good = humps | (leaving & peaks.is_visible)
    absent = 0.5 * unnamed * (1 - ramp(jnp.maximum(peaks.seen.significance, peaks.scores.wald / needed), 1, _SURE))

    def reject(k: Array, rejected: Array) -> Array:
        there = jnp.abs(screened.signal.x - peaks.seen.position[k]) < 0.5 * peaks.seen.fwhm[k]
        return rejected | (jnp.stack([leaving[k], for_good[k]])[:, None] & there)

    rejected = lax.fori_loop(0, jnp.max(leaving * np.arange(1, len(fwhm) + 1)), reject, state.rejected)
    return state._replace(leaving=leaving, rejected=rejected, absent=absent)


def _needed(state: State) -> Array:
    """The score at which a peak is proposed at each sample."""
    share, correlated = state.fit.share, jnp.maximum(state.envelope.typical / weights.MISFITS_PER_FWHM, 1)
    on_a_flank = ~state.exact * (_ON_A_FLANK * state.swept.curve) ** 2 * correlated * state.fit.data.weights
    needed = _WORTH_A_FIT * jnp.sqrt(share + _PROPOSAL**2 * (1 - share) + on_a_flank)
    return jnp.where(state.rejected[0], jnp.inf, needed)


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
    state = prune(problem, state)
    wanted = scores.propose(problem.screened.signal.x, found, problem.settings.sign, _needed(state))
    is_open = (state.round <= jnp.where(exact, _OPEN_EXACT, _OPEN_IMPERFECT)) & ~(moving & exact)
    proposed = wanted._replace(present=wanted.present & is_open)
    # A single window of exact peaks reaches its optimum in one sweep.
    solved = (
        exact
        & (window_count(problem, state.fit) <= 1)
        & (peaks.present.sum() <= jnp.sum(before.peaks.present & ~before.leaving))
    )
    # A fall of χ² by WINDOW is one standard error for each peak of a window.
    enough = jnp.where(problem.settings.tries_exact, weights.SETTLED_IMPERFECT, WINDOW)
    still = solved | (state.swept.falls.max() < jnp.where(exact, _SETTLED_EXACT, enough))
    changed = moving | state.leaving.any() | proposed.present.any()
    return state._replace(
        proposed=proposed, lacks_a_peak=wanted.present.any(), moving=changed | first | ~still, changed=changed
    )
