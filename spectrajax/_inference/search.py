"""The search for the number of peaks.

It starts from the maxima that are visible in the raw signal. Each round fits all peaks with the baseline, measures the
noise and the baseline's stiffness on what is left, drops the peaks that fail their tests, and admits the maxima of the
residual. It ends when a round changes nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.maxima import Maxima, maxima, threshold
from spectrajax._core.numerics import cell_widths, choose
from spectrajax._core.pyramid import Pyramid, reaches
from spectrajax._core.smoother import smoother
from spectrajax._inference import roster as rosters
from spectrajax._inference.refit import refit
from spectrajax._inference.roster import Roster
from spectrajax._inference.sizes import at_size, widen
from spectrajax._model import conditions
from spectrajax._model.conditions import Conditions, Screened, Survey
from spectrajax._model.model import SMOOTH, Model
from spectrajax._model.steps import free_at_steps
from spectrajax.lineshapes._shape import FWHM, HEIGHT

_OPEN_ROUNDS = 9  # in which peaks may join
_ROUNDS = 14
_SECOND_LOOKS = (3, 7)  # rounds that look at the raw signal again, as its noise is better known by then


class Settings(NamedTuple):
    """The options of ``analyze`` for one spectrum, in the kernels' units."""

    sign: Float[Array, ""] | None  # of the peaks; None for both
    false_alarm: Float[Array, ""]
    lam: Float[Array, ""] | None
    least_height: Float[Array, ""]
    least_fwhm: Float[Array, ""]
    most_fwhm: Float[Array, ""]
    despike: Bool[Array, ""]

    @property
    def asked_width(self) -> Array:
        """A width up to which the user expects peaks, whatever the others' widths."""
        return jnp.where(jnp.isfinite(self.most_fwhm), self.most_fwhm, 2 * self.least_fwhm)


class State(NamedTuple):
    round: Array
    roster: Roster
    extra: Float[Array, " extra"]
    curve: Float[Array, " n"]
    conditions: Conditions
    survey: Survey
    residual: Float[Array, " n"]
    raw: Pyramid  # of the signal
    steps: Float[Array, " n"]  # what a peak must exceed, near a step of the baseline
    tried: Float[Array, " n"]  # the contrast at which a peak was last proposed at each sample
    overflow: Bool[Array, ""]
    settled: Bool[Array, ""]


def begin(model: Model, screened: Screened, slots: int) -> State:
    zeros, no = jnp.zeros_like(screened.signal.y), jnp.asarray(False)
    roster = rosters.nobody(model.shape, slots, zeros.dtype)
    survey = conditions.survey(screened, roster.table, 0, roster.seen)
    now = conditions.first_conditions(screened)
    raw = Pyramid(*jnp.zeros((3, len(reaches(len(zeros))), len(zeros))))
    return State(
        jnp.asarray(0), roster, model.first_extra(), zeros, now, survey, screened.raw(), raw, zeros, zeros, no, no
    )


def _middle(screened: Screened, y: Array) -> Array:
    """A stiff running median. With both signs allowed, it tells a dip from the valley between two peaks."""
    x = screened.signal.x
    compliance = cell_widths(x) * (12 / screened.span) ** 4

    def reweigh(_: int, curve: Array) -> Array:
        weights = screened.used / (jnp.abs(y - curve) + 1e-3)
        return smoother(x, weights, compliance * conditions.geometric_mean(1 / weights, screened.used)).smooth(y)

    return lax.fori_loop(0, 10, reweigh, jnp.full_like(y, 1e3))


def _newcomers(
    screened: Screened,
    settings: Settings,
    state: State,
    now: Conditions,
    levels: Pyramid,
    z: Array,
    again: Array,
    freed: Array,
    room: Array,
) -> Maxima:
    """The maxima of the residual or, in the first round and ``again`` later, those of the raw signal."""
    x, survey, first = screened.signal.x, state.survey, state.round == 0
    visible, reach = first | again, jnp.asarray(reaches(len(x)), x.dtype)[:, None] * cell_widths(x)
    quantum = jnp.where(now.noise.background < 0.5 * screened.samples.quantum, screened.samples.quantum, 0)
    floor = jnp.maximum(jnp.maximum(quantum, 1e-5), now.imperfect * 0.5 * rosters.SATELLITE * survey.envelope)
    floor = jnp.maximum(floor, state.steps)
    floor = jnp.maximum(floor, jnp.where(visible, conditions.shot_limit(screened, now, z), 1.5 * state.tried))
    limit = jnp.maximum(now.noise.at_levels(z - 0.5), floor)

    if settings.sign is None:
        sign, zeros = jnp.sign(levels.contrast), jnp.zeros_like(x)
        middle = lax.cond(visible, lambda: _middle(screened, levels.smooth[0]), lambda: zeros)
        allowed = sign * (levels.smooth - middle - 0.5 * levels.contrast) > 0
    else:
        sign = settings.sign
        allowed = visible | (sign * (levels.smooth - 0.3 * levels.contrast) > 0)
    widest = jnp.where(first, screened.span / 3, jnp.where(again, 3, rosters.BROADEST_HIDDEN) * survey.typical)
    allowed &= (reach <= jnp.maximum(widest, settings.asked_width)) & (x >= screened.ends[0]) & (x <= screened.ends[1])
    # Where the baseline is being freed, or has broken at a step, the residual is its own.
    intact = (freed < 2) & (now.give < jnp.maximum(now.lam * (2.5 / survey.typical) ** 4, 10))
    intact |= survey.widest > 0  # under a visible peak it cannot bend
    allowed &= jnp.where(
        again, (survey.nearest > 3.3 * reach) & (now.give < 0.5 * now.lam * (4 / survey.typical) ** 4), intact
    ) & (state.round < _OPEN_ROUNDS)
    return maxima(x, levels, sign, limit, allowed, visible, room, len(state.roster.present))


def _first_baseline(
    screened: Screened, now: Conditions, roster: Roster, raw: Pyramid
) -> tuple[Conditions, Roster, Array]:
    """As soft as the visible peaks allow, and free at steps, whose overshoots are no peaks."""
    x, typical = screened.signal.x, conditions.typical_width(roster.table, roster.present, roster.seen, screened.span)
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
        leaving = widen(
            rosters.leavers(few, least, now.imperfect, state.round < _OPEN_ROUNDS - 2, screened, settings.asked_width),
            slots,
        )
        return jax.tree.map(lambda whole, part: whole.at[..., :size].set(part), roster, few), leaving

    slots = len(roster.present)
    roster, leaving = at_size(judge, roster.count, slots, (12,))
    unproven = ~sure & jnp.any(roster.present & ~roster.plain & (roster.score < 1.3 * needed))
    roster = roster._replace(present=roster.present & ~leaving)

    freed = jnp.ones_like(x)
    if model.kind == SMOOTH and settings.lam is None:
        is_open = ~first & (state.round < _OPEN_ROUNDS)
        freed = lax.cond(
            is_open, lambda: conditions.corners(screened, now, state.survey, levels, settings.sign), lambda: freed
        )
        now = conditions.loosened(now, state.survey, freed)

    again = now.imperfect & jnp.isin(state.round, jnp.array(_SECOND_LOOKS))
    raw = choose(first, levels, state.raw)
    roster = rosters.promote(roster, x, 3 * state.survey.typical, raw, now.noise.at_levels(z - 0.5))
    found = _newcomers(
        screened, settings, state, now, choose(again, raw, levels), z, again, freed, slots - roster.count
    )
    roster = rosters.admit(roster, model.shape, found)
    hump = first & (roster.table[FWHM] > rosters.broadest(roster, screened, settings.asked_width))
    roster = roster._replace(present=roster.present & ~hump)
    steps = state.steps
    if model.kind == SMOOTH and settings.lam is None:
        unchanged = (now, roster, steps)
        now, roster, steps = lax.cond(first, lambda: _first_baseline(screened, now, roster, raw), lambda: unchanged)
    roster = roster.sorted()
    changed = (
        first | again | unproven | leaving.any() | found.present.any() | jnp.any(now.give > 2 * state.conditions.give)
    )
    survey = conditions.survey(screened, roster.table, roster.count, roster.seen)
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
    survey = conditions.survey(screened, roster.table, roster.count, roster.seen)
    fitted = (curve, curve + model.background(data.x, curve, extra))
    now, residual = conditions.review(model, screened, state.conditions, survey, fitted, settings.lam, state.round == 0)
    return state._replace(
        round=state.round + 1, roster=roster, extra=extra, curve=curve, conditions=now, survey=survey, residual=residual
    )


def search(model: Model, screened: Screened, settings: Settings, slots: int) -> State:
    def one_round(state: State) -> State:
        state = revise(model, screened, settings, state)
        return lax.cond(state.settled, lambda: state, lambda: improve(model, screened, settings, state))

    return lax.while_loop(lambda state: ~state.settled, one_round, begin(model, screened, slots))
