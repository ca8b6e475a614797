"""The search for the number of peaks.

It starts from the maxima that are visible in the raw signal. Each round fits all peaks with the baseline, measures the
noise and the baseline's stiffness on what is left, drops the peaks that fail their tests, and admits the maxima of the
residual. It ends when a round changes nothing.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.maxima import threshold
from spectrajax._core.pyramid import Pyramid
from spectrajax._inference import roster as rosters
from spectrajax._inference.dismissal import leavers
from spectrajax._inference.newcomers import newcomers
from spectrajax._inference.refit import refit
from spectrajax._inference.roster import Roster
from spectrajax._inference.sizes import at_size, widen
from spectrajax._inference.state import OPEN_ROUNDS, Settings, State, begin
from spectrajax._model import conditions
from spectrajax._model.conditions import Conditions
from spectrajax._model.model import SMOOTH, Model
from spectrajax._model.screening import Screened
from spectrajax._model.steps import free_at_steps
from spectrajax._model.survey import take_survey, typical_width
from spectrajax.lineshapes._shape import FWHM, HEIGHT

_ROUNDS = 14
_SECOND_LOOKS = (3, 7)  # rounds that look at the raw signal again, as its noise is better known by then


def _first_baseline(
    screened: Screened, now: Conditions, roster: Roster, raw: Pyramid
) -> tuple[Conditions, Roster, Array]:
    """As soft as the visible peaks allow, and free at steps, whose overshoots are no peaks."""
    x, typical = screened.signal.x, typical_width(roster.table, roster.present, roster.seen, screened.span)
    now, steps = free_at_steps(raw, now._replace(lam=conditions.least_lam(typical)), screened, typical)
    step = steps[rosters.samples(roster, x)]
    overshoot = (roster.prominence < step) & (step > 0.2 * jnp.abs(roster.table[HEIGHT]))
    return now, roster._replace(present=roster.present & ~overshoot), steps


def revise(model: Model, screened: Screened, settings: Settings, state: State) -> State:
    """Judge the last fit, and change the roster."""
    x, first, roster = screened.signal.x, state.round == 0, state.roster
    now, levels = conditions.look(screened, state.conditions, state.survey, state.residual, first)
    sides = 2 if settings.sign is None else 1
    z = threshold(sides * jnp.sum(screened.used), settings.false_alarm)

    # Scores from weights that were a guess, or too wary, can clear a peak but not condemn one.
    sure = (state.round > 1) & ((now.misfit > 0) | (state.conditions.misfit == 0))
    colour = now.noise.colour_at(roster.table[FWHM]) / now.noise.colour_at(state.survey.typical)
    skew = jnp.minimum(screened.samples.quantum / jnp.min(now.noise.background), 0.5)  # few counts have a long tail
    needed = (z + skew * (z**2 - 1) / (6 * jnp.sqrt(roster.table[FWHM]))) * colour
    needed *= jnp.exp((z * jnp.max(now.noise.doubt[:4])) ** 2 / 2)

    def judge(size: int) -> tuple[Roster, Array]:
        few, least = jax.tree.map(lambda field: field[..., :size], (roster, jnp.where(sure, needed, 0)))
        few = rosters.demote(few)
        replaceable = state.round < OPEN_ROUNDS - 2
        leaving = widen(leavers(few, least, now.imperfect, replaceable, screened, settings.asked_width), slots)
        return jax.tree.map(lambda whole, part: whole.at[..., :size].set(part), roster, few), leaving

    slots = len(roster.present)
    roster, leaving = at_size(judge, roster.count, slots, (12,))
    unproven = ~sure & jnp.any(roster.doubtful & (roster.score < 1.3 * needed))
    roster = roster._replace(present=roster.present & ~leaving)

    freed = jnp.ones_like(x)
    if model.kind == SMOOTH and settings.lam is None:
        is_open = ~first & (state.round < OPEN_ROUNDS)
        freed = lax.cond(
            is_open, lambda: conditions.corners(screened, now, state.survey, levels, settings.sign), lambda: freed
        )
        now = conditions.loosened(now, state.survey, freed)

    again = now.imperfect & jnp.isin(state.round, jnp.array(_SECOND_LOOKS))
    raw = lax.cond(first, lambda: levels, lambda: state.raw)  # `where` would keep its users from vectorising
    searched = lax.cond(again, lambda: raw, lambda: levels)
    roster = lax.cond(
        jnp.any(roster.present & ~roster.plain),
        lambda: rosters.promote(roster, x, 3 * state.survey.typical, raw, now.noise.at_levels(z - 0.5)),
        lambda: roster,
    )
    found = newcomers(screened, settings, state, now, searched, z, again, freed, slots - roster.count)
    roster = rosters.admit(roster, model.shape, found)
    hump = first & (roster.table[FWHM] > rosters.broadest(roster, screened, settings.asked_width))
    roster = roster._replace(present=roster.present & ~hump)
    steps = state.steps
    if model.kind == SMOOTH and settings.lam is None:
        unchanged = (now, roster, steps)
        now, roster, steps = lax.cond(first, lambda: _first_baseline(screened, now, roster, raw), lambda: unchanged)
    roster = roster.sorted()
    changed = first | again | unproven | leaving.any() | found.present.any()
    changed |= jnp.any(now.give > 2 * state.conditions.give)
    survey = take_survey(screened, roster.table, roster.count, roster.seen)
    return state._replace(
        roster=roster,
        conditions=now,
        survey=survey,
        raw=raw,
        steps=steps,
        tried=jnp.where(first | again, 0, jnp.maximum(state.tried, found.claimed)),
        overflow=found.overflow | (state.overflow & (roster.count == slots)),
        settled=~changed | (state.round >= _ROUNDS),
    )


def improve(model: Model, screened: Screened, settings: Settings, state: State) -> State:
    """Fit the roster, and measure what is left."""
    data = conditions.weigh(screened, state.conditions, state.survey, settings.lam, 0.0)
    limits = rosters.bounds(state.roster, model.shape, screened, settings.asked_width)
    roster, extra, curve = refit(model, data, state.roster, state.extra, limits, state.survey.nearest)
    survey = take_survey(screened, roster.table, roster.count, roster.seen)
    fitted = (curve, curve + model.background(data.x, curve, extra))
    now, residual = conditions.review(model, screened, state.conditions, survey, fitted, settings.lam, state.round == 0)
    return state._replace(
        round=state.round + 1, roster=roster, extra=extra, conditions=now, survey=survey, residual=residual
    )


def search(model: Model, screened: Screened, settings: Settings, first: Conditions, slots: int) -> State:
    def one_round(state: State) -> State:
        state = revise(model, screened, settings, state)
        return lax.cond(state.settled, lambda: state, lambda: improve(model, screened, settings, state))

    return lax.while_loop(lambda state: ~state.settled, one_round, begin(model, screened, first, slots))
