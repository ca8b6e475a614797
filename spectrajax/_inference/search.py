"""The search for the peaks, first with exact shapes and, unless that explains the signal, with imperfect ones.

Each round measures the noise, admits the signal's maxima and the peaks that the last residual asked for, fits them
all, and tests them. Under imperfect shapes a residual says little, so all is decided in the first rounds and the
others only fit: no verdict can set off another.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.maxima import threshold
from spectrajax._core.numerics import ramp
from spectrajax._inference.prior import prior
from spectrajax._inference.slots import Slots, admit, insignificant, unfitted
from spectrajax._inference.state import Settings, State, init
from spectrajax._inference.windows import CAPACITY, STEPS, sweep, total
from spectrajax._model import groups, scores, weights
from spectrajax._model.model import SMOOTH, Model
from spectrajax._model.priors import ceiling
from spectrajax._model.screening import Screened
from spectrajax._model.steps import find_steps
from spectrajax._model.visible import broadest, visible
from spectrajax._model.weights import MISFIT, MISFIT_SHOWN, Hyperparameters
from spectrajax._runtime.batching import choose
from spectrajax.lineshapes._shape import FWHM

_ROUNDS = 12
_OPEN_EXACT, _OPEN_IMPERFECT = 6, 1  # rounds whose residual may propose peaks
_MEASURED_IMPERFECT = 3  # rounds that measure the noise
_WORTH_A_FIT = 0.85  # of a significant score, which understates a peak: its width is rough and its neighbours are held
_SETTLED_EXACT = 0.3  # a fall of χ² that calls for no further round
_TESTS = 1.7  # a peak may pass as a maximum or by its fit, and the two tests count as this many (set on blanks)
_OUTGROWN = 1.5  # times the broadest maximum that counts as a peak, which a fitted width may reach
_STILL_GROWING = 8.0  # typical FWHM, beyond which a peak that only its bound holds back is a hump of the baseline
_SURE = 1.4  # times the significant score, from which a peak is beyond doubt
_PROPOSAL = 7.0  # times the usual misfit, which an imperfect shape may reach at one place: a proposal must exceed it
_HOPELESS = 20.0  # standard errors of misfit, which no further peak has mended in three rounds
_ON_A_FLANK = 0.5  # of the imperfect peaks under a proposal, which likewise counts as noise against it


def significance(screened: Screened, settings: Settings) -> Array:
    return threshold(_TESTS * (2 if settings.sign is None else 1) * jnp.sum(screened.used), settings.false_alarm)


def _adapts(model: Model, settings: Settings) -> bool:
    return model.kind == SMOOTH and settings.lam is None


def _observe(model: Model, screened: Screened, settings: Settings, state: State) -> tuple[State, Array]:
    """The noise, the steps and the peaks for the next fit, and the last one's misfit in standard errors."""
    first, z, now = state.round == 0, significance(screened, settings), state.now
    noise, misfit = weights.measure_noise(screened, now.noise, state.envelope, state.curve, state.residual, first)
    now = now._replace(noise=choose(state.exact | (state.round < _MEASURED_IMPERFECT), noise, now.noise))
    if _adapts(model, settings):  # a step beside a peak shows only once that is fitted
        look = first | (state.exact & (misfit > MISFIT_SHOWN))
        found = lax.cond(
            look, lambda: find_steps(screened, screened.raw - state.curve, now.noise, z), lambda: now.jumps
        )
        now = now._replace(jumps=found)
    slots, limit = len(state.peaks.present), state.least_noise(now.noise).at_levels(z)
    maxima, unseen = visible(screened, now.jumps, limit, settings.sign, slots, settings.asked_width)
    maxima = groups.first_lines(model.shape, maxima)
    maxima = maxima._replace(
        present=maxima.present & ~state.rejected[1, jnp.searchsorted(screened.signal.x, maxima.position)]
    )
    staying = state.peaks._replace(seen=state.peaks.seen._replace(present=state.peaks.present & ~state.leaving))
    peaks, crowded_out = admit(model.shape, staying, maxima, state.proposed)
    envelope = weights.envelope(screened, groups.all_lines(model.shape, peaks.seen))
    return state._replace(now=now, peaks=peaks, envelope=envelope, overflow=unseen | crowded_out), misfit


def fit_round(
    model: Model, screened: Screened, settings: Settings, state: State, imperfect: Array, steps: int = STEPS
) -> tuple:
    """One sweep over the peaks. In the first round, pilots go before it: they mask the peaks and fit the baseline.

    What the baseline needs is decided there, where no wing of a peak can ask for it.
    """
    x, y, z, adapts = screened.signal.x, screened.signal.y, significance(screened, settings), _adapts(model, settings)
    peaks, envelope, first, exact = state.peaks, state.envelope, state.round == 0, state.exact
    variance = weights.noise_variance(screened, state.now.noise, envelope, state.curve)
    widths = (envelope.typical, settings.asked_width)
    known = prior(model, screened, peaks.table, peaks.seen, peaks.score, widths, exact)
    if settings.bounds is not None:
        known = known.within(*settings.bounds, peaks.present)
    sign = jnp.ones_like(x[0]) if settings.sign is None else settings.sign
    limited = ~exact & (adapts and settings.sign is not None)
    named = total(model, x, unfitted(model.shape, peaks.seen).table, peaks.present & limited)
    limit = ceiling(screened, sign, envelope, named, variance, limited)

    def attempt(pilots: Array, now: Hyperparameters) -> tuple:
        """The pilots that are left, or -1 after the fit; the baseline's prior; and the outcome."""
        pilot, corners = pilots > 0, now.corners
        if adapts:
            wary = variance + jnp.where(pilot, weights.UNFITTED, MISFIT * imperfect) ** 2 * envelope.variance
            passes = weights.FLEXIBILITY_STEPS * (pilot | (exact & ~first))
            now = weights.likelier_flexibility(screened, now, envelope, wary, y - state.curve, passes)
        allowed = variance + jnp.where(pilot, weights.UNFITTED, MISFIT * ~exact) ** 2 * envelope.variance
        data, count = weights.weigh(screened, now, envelope, allowed, settings.lam), peaks.present.sum() * ~pilot
        fit = state.fit._replace(data=data, share=variance / allowed, prior=known, table=peaks.table, number=count)
        swept = sweep(model, fit, limit, steps)
        rest = y - swept.curve - model.background(x, swept.curve, swept.extra)
        found = scores.score(model, screened, now.noise, envelope.typical, data, rest, z)
        if adapts:
            in_pilot = found._replace(peak=found.peak * pilot, corner=found.corner * pilot)
            corners = scores.free_corners(x, in_pilot, settings.sign, corners)
        pilots = jnp.where(jnp.any(corners > now.corners), pilots, jnp.minimum(pilots, 1)) - 1
        return pilots, now._replace(corners=corners), (fit._replace(table=swept.table, extra=swept.extra), swept, found)

    once, start = jax.jit(attempt), (scores.PILOTS * (first & adapts), state.now)  # traced once for both uses
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(once, *start)[2])
    _, now, (fit, swept, found) = lax.while_loop(lambda c: c[0] >= 0, lambda c: once(*c[:2]), (*start, blank))
    peaks = peaks._replace(table=swept.table, score=swept.score)
    state = state._replace(peaks=peaks, now=now, fit=fit, ceiling=limit, curve=swept.curve, residual=found.residual)
    return state._replace(remaining=swept.remaining), swept.fall, found


def prune(screened: Screened, settings: Settings, state: State) -> State:
    """Wald's test of each peak that is no plain maximum, and the chance that each is not there."""
    peaks, noise, fwhm, typical = state.peaks, state.now.noise, state.peaks.table[FWHM], state.envelope.typical
    level = jnp.clip(jnp.log2(fwhm).astype(int) - 1, 0, len(noise.colour) - 1)
    colour = jnp.maximum(noise.colour_at(fwhm) / noise.colour_at(typical), 1)
    needed = noise.quantile(significance(screened, settings))[level] * colour
    growing = state.exact & (fwhm >= state.fit.prior.high[FWHM]) & (fwhm > settings.asked_width)
    widest = jnp.where(growing, _STILL_GROWING * typical, _OUTGROWN * broadest(screened, typical, settings.asked_width))
    humps = peaks.present & (fwhm > widest)
    tested = ~peaks.is_visible | ((state.exact | settings.wary) & (peaks.seen.significance < _SURE))
    leaving = (
        insignificant(peaks, tested, needed * jnp.where(peaks.is_visible & ~settings.wary, _WORTH_A_FIT, 1)) | humps
    )
    for_good = humps | (leaving & peaks.is_visible)
    doubt = 0.5 * peaks.present * (1 - ramp(jnp.maximum(peaks.seen.significance, peaks.score / needed), 1, _SURE))

    def reject(k: Array, rejected: Array) -> Array:
        there = jnp.abs(screened.signal.x - peaks.seen.position[k]) < 0.5 * peaks.seen.fwhm[k]
        return rejected | (jnp.stack([leaving[k], for_good[k]])[:, None] & there)

    rejected = lax.fori_loop(0, state.fit.number * leaving.any(), reject, state.rejected)
    return state._replace(leaving=leaving, rejected=rejected, fit=state.fit._replace(doubt=doubt))


def _needed(state: State) -> Array:
    """The score at which a peak is proposed at each sample."""
    share, correlated = state.fit.share, jnp.maximum(state.envelope.typical / weights.MISFITS_PER_FWHM, 1)
    on_a_flank = ~state.exact * (_ON_A_FLANK * state.curve) ** 2 * correlated * state.fit.data.weights
    needed = _WORTH_A_FIT * jnp.sqrt(share + _PROPOSAL**2 * (1 - share) + on_a_flank)
    return jnp.where(state.rejected[0], jnp.inf, needed)


def step(model: Model, screened: Screened, settings: Settings, before: State) -> State:
    state, misfit = _observe(model, screened, settings, before)
    state, fall, found = fit_round(model, screened, settings, state, misfit > MISFIT_SHOWN)
    state, exact = prune(screened, settings, state), state.exact
    wanted = scores.propose(screened.signal.x, found, settings.sign, _needed(state))
    proposed = wanted._replace(present=wanted.present & (state.round < jnp.where(exact, _OPEN_EXACT, _OPEN_IMPERFECT)))

    # One window of exact peaks is at its optimum after one sweep.
    solved = exact & (state.fit.number <= jnp.minimum(CAPACITY, jnp.sum(before.peaks.present & ~before.leaving)))
    enough = jnp.where(settings.guided, CAPACITY, weights.SETTLED_IMPERFECT)  # a standard error for each peak
    still = solved | (fall < jnp.where(exact, _SETTLED_EXACT, enough))
    unchanged = (state.round > 0) & still & ~state.leaving.any() & ~proposed.present.any()
    hopeless = exact & (state.round >= 3) & ((misfit > _HOPELESS) | ~state.peaks.shoulders()[1])
    return state._replace(
        round=state.round + 1,
        proposed=proposed,
        explained=(misfit < MISFIT_SHOWN) & ~wanted.present.any(),
        settled=unchanged | hopeless | (state.round + 1 >= _ROUNDS),
    )


def search(model: Model, screened: Screened, settings: Settings, slots: int) -> tuple[State, Slots, Array]:
    """The better of the two searches, the peaks of the other, and the probability that those are the right ones."""
    z = significance(screened, settings)

    def under_next_hypothesis(carry: tuple) -> tuple:
        exact, _, (rival, _, _) = carry
        start = init(model, screened, slots, exact, jnp.where(rival.round > 0, rival.now.noise.colour, jnp.inf))
        state = lax.while_loop(
            lambda state: ~state.settled, lambda state: step(model, screened, settings, state), start
        )
        # Twice the log odds of the exact shapes: χ² at the smaller noise, and for each peak the χ² that it must earn.
        precision = jnp.maximum(*(s.fit.data.weights / s.fit.share for s in (state, rival)))
        odds = jnp.sum(precision * (state.residual**2 - rival.residual**2))
        odds += z**2 * (state.fit.number - rival.fit.number)
        odds = jnp.where(rival.explained & rival.peaks.shoulders()[1], odds, -jnp.inf)
        best, other = choose(odds > 0, (rival, state.peaks), (state, rival.peaks))
        go_on = exact & (~state.explained | state.peaks.shoulders()[0])
        return jnp.asarray(False), go_on, (best, other, jax.nn.sigmoid(-jnp.abs(odds) / 2))

    usable = ~(screened.signal.empty | screened.signal.invalid)
    nothing = init(model, screened, slots, jnp.asarray(True), jnp.inf)
    start = (~settings.guided, usable, (nothing, nothing.peaks, nothing.remaining))
    return lax.while_loop(lambda carry: carry[1], under_next_hypothesis, start)[2]
