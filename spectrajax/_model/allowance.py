"""What the weights of ``fit`` allow for beside the noise: a misfit of the listed peaks, and peaks that are not listed.

A saved model brings its own choices. Its weights follow the heights that this signal has, and its baseline is as stiff
as it was.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spectrajax._core.maxima import threshold
from spectrajax._core.numerics import geometric_mean, mean
from spectrajax._model import choices, groups, scores, weights
from spectrajax._model.identity import Names
from spectrajax._model.model import SMOOTH, Data, pack
from spectrajax._model.priors import Ceiling, Prior, ceiling
from spectrajax._model.problem import Plan, Problem
from spectrajax._model.screening import Screened, screen_for
from spectrajax._model.start import complete, dominant_sign, first_look
from spectrajax._model.visible import Candidates
from spectrajax._model.weights import MISFIT, MISFIT_SHOWN, Envelope, Hyperparameters
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

_MAXIMA = 64
_FALSE_ALARM = 0.01  # of the tests for maxima, steps and corners
# A reference cannot change its form to suit the baseline, which may therefore bend over this many times less than under
# fitted peaks of the same width.
_SOFTER = 3.0
_TOP, _LEFT_OVER = 0.3, 0.3  # a maximum is unexplained if within so many FWHM of it, this share of its height is left


class Setting(NamedTuple):
    """What stays the same from round to round."""

    screened: Screened
    sign: Array
    names: Names
    unlisted: Candidates


class Allowance(NamedTuple):
    now: Hyperparameters
    misfit: Array
    curve: Array  # of the peaks and the references
    residual: Array
    listed: Candidates  # the rough peaks that the envelope is of
    envelope: Envelope
    clutter: Array  # the variance of the peaks that are in the signal but not in the model
    ceiling: Ceiling | None = None


def _adapts(problem: Problem) -> bool:
    """Whether the baseline's stiffness is to be chosen."""
    return problem.model.kind == SMOOTH and problem.lam is None and problem.recalled is None


def _forgiving(problem: Problem) -> Array | bool:
    """Whether the weights allow for misfit and unlisted peaks. A user who states the baseline gets least squares."""
    return _adapts(problem) if problem.recalled is None else problem.recalled.forgiving


def follows_residual(problem: Problem) -> bool:
    """Whether only a fit can tell which maxima are unlisted."""
    return problem.recalled is not None or problem.model.references is not None


def _clutter(problem: Problem, screened: Screened, unlisted: Candidates) -> Array:
    return weights.envelope(screened, unlisted).variance * weights.UNFITTED**2 * _forgiving(problem)


def _envelope(problem: Problem, screened: Screened, listed: Candidates, unlisted: Candidates) -> Envelope:
    peaks = groups.all_lines(problem.model.shape, listed)
    own = weights.envelope(screened, peaks)
    if problem.model.references is None:
        return own
    both = weights.envelope(screened, jax.tree.map(lambda *fields: jnp.concatenate(fields), peaks, unlisted))
    typical = jnp.where(unlisted.present.any(), jnp.maximum(both.typical / _SOFTER, 2), own.typical)
    return Envelope(both.variance, own.widest, typical)


def begin(plan: Plan, problem: Problem) -> tuple[Setting, Allowance, Array]:
    """Also the free parameters to start from."""
    model, signal, recalled = problem.model, problem.signal, problem.recalled
    (table, extra), zeros = model.unpack(problem.start), jnp.zeros_like(signal.y)
    sign = dominant_sign(signal.x, signal.y, signal.valid, table[POSITION])
    sign = sign if recalled is None else jnp.where(recalled.sign == 0, sign, recalled.sign)
    screened = screen_for(problem.terms, signal, problem.spikes, sign)
    signal, z = screened.signal, threshold(jnp.sum(screened.used), jnp.asarray(_FALSE_ALARM))
    noise, widest = weights.raw_noise(screened), jnp.max(table[FWHM])
    now, seen = first_look(screened, noise, z, sign, _MAXIMA, widest, _adapts(problem))
    seen = groups.first_lines(model.shape, seen)
    listed, unlisted, width = complete(seen, table[POSITION], table[FWHM] if plan.has_fwhm else None, screened.span)
    names, table = Names(width, listed.prominence > 0), table.at[FWHM].set(listed.fwhm)
    if not plan.has_height:  # from a height of zero, the first step is the linear fit of the heights alone
        rough = jnp.where(names.shown, listed.height, sign * geometric_mean(now.noise.sigma, screened.used))
        table = table.at[POSITION].set(listed.position).at[HEIGHT].set(rough if problem.ties.targets else 0)
    listed, unlisted = listed._replace(prominence=listed.prominence + 1e-12), groups.all_lines(model.shape, unlisted)
    setting, start = Setting(screened, sign, names, unlisted), (pack(table, extra) - problem.shift) / problem.scale
    envelope = _envelope(problem, screened, listed, unlisted)
    clutter = zeros if follows_residual(problem) else _clutter(problem, screened, unlisted)

    if _adapts(problem) and model.references is None:  # with their bands masked, too little might be left to judge by
        variance = weights.noise_variance(screened, now.noise, envelope, zeros) + clutter
        now = scores.pilots(model, screened, now, envelope, variance, sign, z)
    state = Allowance(now, zeros[0] + MISFIT * _forgiving(problem), zeros, zeros, listed, envelope, clutter)
    if recalled is not None:
        curve, now = model.curve(signal.x, table), now._replace(jumps=recalled.steps.astype(zeros.dtype))
        state = _recalling(
            problem, setting, state._replace(now=now, misfit=zeros[0] + MISFIT * recalled.misfit, curve=curve), table
        )
    return setting, state, start


def _recalling(problem: Problem, setting: Setting, state: Allowance, table: Array) -> Allowance:
    """With the envelope and the ceiling of the saved model, for the peaks in ``table``."""
    model, screened, recalled = problem.model, setting.screened, problem.recalled
    assert recalled is not None
    listed = choices.outlined(recalled.outline, table)
    state = state._replace(listed=listed, envelope=_envelope(problem, screened, listed, setting.unlisted))
    rough = jnp.concatenate(
        [jnp.stack(listed[:3]), jnp.asarray(model.shape.facts("start", table.shape[1]), table.dtype)]
    )
    named, variance = model.shape.curves(screened.signal.x, rough).sum(0), variances(problem, setting, state)[0]
    applies = recalled.valleys & (model.references is None)
    return state._replace(ceiling=ceiling(screened, setting.sign, state.envelope, named * applies, variance, applies))


def weighed(problem: Problem, setting: Setting, state: Allowance) -> Hyperparameters:
    """With the noise that the weights assume: a saved model's, if any. The errors go by the signal's own."""
    if problem.recalled is None or setting.screened.signal.noise is not None:
        return state.now
    return state.now._replace(noise=problem.recalled.noise(state.now.noise, setting.screened, state.curve))


def variances(problem: Problem, setting: Setting, state: Allowance) -> tuple[Array, Array]:
    """Of the noise, and of all that the weights allow for."""
    noise = weights.noise_variance(
        setting.screened, weighed(problem, setting, state).noise, state.envelope, state.curve
    )
    return noise, noise + state.misfit**2 * state.envelope.variance + state.clutter


def _lam(problem: Problem) -> Array | None:
    return problem.recalled.lam if problem.recalled is not None and problem.lam is None else problem.lam


def weigh(problem: Problem, setting: Setting, state: Allowance) -> Data:
    total = variances(problem, setting, state)[1]
    return weights.weigh(setting.screened, weighed(problem, setting, state), state.envelope, total, _lam(problem))


def clear(setting: Setting, state: Allowance) -> Array:
    """The samples that no unlisted peak reaches."""
    allowed = state.now.noise.sigma**2 + MISFIT**2 * state.envelope.variance
    return setting.screened.used & (state.clutter <= allowed)


def _unexplained(setting: Setting, residual: Array) -> Candidates:
    maxima, screened = setting.unlisted, setting.screened
    top = jnp.abs(screened.signal.x - maxima.position[:, None]) <= _TOP * jnp.maximum(maxima.fwhm, 2)[:, None]
    left = mean(residual, top & screened.used) * jnp.sign(maxima.height)
    return maxima._replace(present=maxima.present & (left > _LEFT_OVER * jnp.abs(maxima.height)))


def renew(problem: Problem, setting: Setting, state: Allowance, data: Data, free: Array) -> Allowance:
    """After a fit to ``data`` has reached ``free``."""
    model, screened = problem.model, setting.screened
    table, extra = model.unpack(problem.expand(free))
    curve = model.curve(data.x, table)
    rest = data.y - curve - model.background(data.x, curve, extra)
    residual = jnp.where(screened.used, rest - model.marginal(data).smooth(rest), 0)
    if follows_residual(problem):
        state = state._replace(clutter=_clutter(problem, screened, _unexplained(setting, residual)))
    counted, curve = clear(setting, state), curve + model.mixture(extra)
    apart = screened._replace(used=jnp.where(counted.any(), counted, screened.used))
    noise, excess = weights.measure_noise(apart, state.now.noise, state.envelope, curve, residual, False)
    imperfect = (excess > MISFIT_SHOWN) & _forgiving(problem) | (
        problem.recalled is not None and problem.recalled.misfit
    )
    misfit = MISFIT * imperfect.astype(curve.dtype)
    state = state._replace(now=state.now._replace(noise=noise), misfit=misfit, curve=curve, residual=residual)
    if problem.recalled is not None:
        return _recalling(problem, setting, state, table)
    if not _adapts(problem):
        return state
    steps, total = weights.FLEXIBILITY_STEPS * ~imperfect, variances(problem, setting, state)[1]
    return state._replace(now=weights.likelier_flexibility(screened, state.now, state.envelope, total, rest, steps))


def chosen(
    problem: Problem, setting: Setting, state: Allowance, table: Array, low: Array, high: Array
) -> choices.Choices:
    """All that a fit with these weights chose, with the bounds that a refit is to keep."""
    recalled, now = problem.recalled, weighed(problem, setting, state)
    mean, precision = (table, 0 * table) if recalled is None else recalled.prior[:2]
    return choices.Choices(
        choices.outline(state.listed, table),
        Prior(mean, precision, low, high),
        *weights.profile(setting.screened, now, state.envelope, _lam(problem)),
        despike=problem.despike,
        sign=setting.sign,
        forgiving=jnp.asarray(_forgiving(problem)),
        misfit=state.misfit > 0,
        valleys=jnp.asarray(False) if recalled is None else recalled.valleys,
        **choices.of_noise(now.noise, setting.screened, state.curve, state.envelope.typical),
    )
