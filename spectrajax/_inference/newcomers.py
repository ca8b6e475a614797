"""Where the search proposes new peaks."""

import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.maxima import Maxima, maxima
from spectrajax._core.numerics import cell_widths, geometric_mean
from spectrajax._core.pyramid import Pyramid, reaches
from spectrajax._core.smoother import smoother
from spectrajax._inference import roster as rosters
from spectrajax._inference.dismissal import SATELLITE
from spectrajax._inference.state import OPEN_ROUNDS, Settings, State
from spectrajax._model import conditions
from spectrajax._model.conditions import Conditions
from spectrajax._model.screening import Screened


def _middle(screened: Screened, y: Array) -> Array:
    """A stiff running median. With both signs allowed, it tells a dip from the valley between two peaks."""
    x = screened.signal.x
    compliance = cell_widths(x) * (12 / screened.span) ** 4

    def reweigh(_: int, curve: Array) -> Array:
        weights = screened.used / (jnp.abs(y - curve) + 1e-3)
        return smoother(x, weights, compliance * geometric_mean(1 / weights, screened.used)).smooth(y)

    return lax.fori_loop(0, 10, reweigh, jnp.full_like(y, 1e3))


def newcomers(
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
    floor = jnp.maximum(jnp.maximum(quantum, 1e-5), now.imperfect * 0.5 * SATELLITE * survey.envelope)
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
    unclaimed = (survey.nearest > 3.3 * reach) & (now.give < 0.5 * now.lam * (4 / survey.typical) ** 4)
    allowed &= jnp.where(again, unclaimed, intact) & (state.round < OPEN_ROUNDS)
    return maxima(x, levels, sign, limit, allowed, visible, room, len(state.roster.present))
