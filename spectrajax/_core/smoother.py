"""The Whittaker smoother, as a Kalman filter on (level, slope).

The smoother minimises ``sum(w * (y - z)**2) + sum(bend**2 / compliance)``, where ``bend[i]`` is the change of the slope
of ``z`` at sample ``i``. On an even axis that is the second difference, and ``compliance`` is 1/λ.

Factorising ``W + λDᵀD`` loses every digit of float32 near λ = 1e6. The recursion here adds only terms of one sign, so
it has no cancellation at any λ. Its innovations are also the residuals whitened under the prior that the smoother
implies, which is what the likelihood needs.

On a CPU the recursions go sample by sample. On other devices they are associative scans of the same steps.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from spectrajax._core.numerics import divide, root
from spectrajax._core.recurrence import linear_scan, running_products

_FEW_LANES = 16  # up to this many lanes, XLA's CPU backend compiles a scan as one native kernel


class Smoother(NamedTuple):
    """The filter's gains. They depend on the weights and the stiffness, and serve any number of signals."""

    step: Float[Array, " n"] | float
    level_gain: Float[Array, " n"]
    slope_gain: Float[Array, " n"]
    precision: Float[Array, " n"]  # of each innovation; 0 at missing samples and at the two that fix level and slope
    level_pull: Float[Array, " n"]
    slope_pull: Float[Array, " n"]
    compliance: Float[Array, " n"]

    @property
    def _filter(self) -> tuple:
        return self.step, self.level_gain, self.slope_gain

    @property
    def _with_pulls(self) -> tuple:
        return *self._filter, self.level_pull, self.slope_pull

    def whiten(self, y: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """Independent unit-variance residuals of ``y``, with the smooth curve integrated out."""
        return _in_lanes(_innovations, self._filter, y)[0] * root(self.precision)

    def smooth(self, y: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """The smooth curve through ``y``."""
        return _in_lanes(_curve, self._with_pulls, y)[0]

    def split(self, y: Float[Array, "*rows n"]) -> tuple[Array, Array]:
        """The smooth curve through ``y``, and its bends in units of their prior standard deviation."""
        curve, bend = _in_lanes(_both_ways, self._with_pulls, y)
        return curve, bend * divide(1.0, root(self.compliance))

    def log_normaliser(self) -> Float[Array, ""]:
        """The log density of a signal whose whitened residuals are all zero."""
        informative = self.precision > 0
        return 0.5 * jnp.sum(jnp.log(jnp.where(informative, self.precision / (2 * jnp.pi), 1.0)))


def _forward(state: tuple, sample: tuple) -> tuple:
    return _advance(state, sample[0], *sample[1])


def _backward(state: tuple, sample: tuple) -> tuple:
    return _retreat(state, sample[0], *sample[1])


def _innovations(scan: Callable, gains: tuple, y: Array) -> tuple[Array]:
    return scan(_forward, _level(y), y, gains)[1:]


def _both_ways(scan: Callable, gains: tuple, y: Array) -> tuple[Array, Array]:
    last, kept = scan(_forward, _level(y), y, gains)
    return scan(_backward, last, kept, gains[:1] + gains[3:], reverse=True)[1]


def _curve(scan: Callable, gains: tuple, y: Array) -> tuple[Array]:
    return _both_ways(scan, gains, y)[:1]


@functools.partial(jax.jit, static_argnums=0)
def _in_lanes(function: Callable, gains: tuple, y: Array) -> tuple[Array, ...]:
    """Apply ``function(scan, gains, lanes)`` to the rows of ``y``, passed as the columns of an ``[n, lanes]`` array."""
    forms = (functools.partial(form, function) for form in (_lanes_in_turn, _lanes_at_once))
    return lax.platform_dependent(gains, y, cpu=next(forms), default=next(forms))


def _lanes_in_turn(function: Callable, gains: tuple, y: Array) -> tuple[Array, ...]:
    def scan(step: Callable, start: tuple, signal: Array, given: PyTree, reverse: bool = False) -> tuple:
        return lax.scan(step, start, (signal, given), reverse=reverse)

    if y.ndim == 1:
        return function(scan, gains, y)
    most = _FEW_LANES if function is _innovations else _FEW_LANES // 2
    lanes = math.ceil(len(y) / math.ceil(len(y) / most))
    groups = jnp.pad(y, ((0, -len(y) % lanes), (0, 0))).reshape(-1, lanes, y.shape[-1]).mT
    parts = lax.map(functools.partial(function, scan, gains), groups)
    return tuple(part.mT.reshape(-1, y.shape[-1])[: len(y)] for part in parts)


def _lanes_at_once(function: Callable, gains: tuple, y: Array) -> tuple[Array, ...]:
    return tuple(part.T for part in function(linear_scan, gains, y.T))


@jax.jit
def _information(w: Array, q: Array, h: Array) -> tuple[Array, ...]:
    """The information matrix of ``_inform``, accumulated over the samples before each one."""
    return lax.platform_dependent(w, q, h, cpu=_informed_in_turn, default=_informed_at_once)


def _informed_in_turn(w: Array, q: Array, h: Array) -> tuple[Array, ...]:
    return lax.scan(lambda state, sample: (_inform(state, *sample), state), (jnp.zeros_like(w[0]),) * 4, (w, q, h))[1]


def _informed_at_once(w: Array, q: Array, h: Array) -> tuple[Array, ...]:
    # Up to a common factor, (1, a, -b, c, det) obeys a linear recurrence. In units of the curve's bending length, all
    # five are of similar size.
    length = lax.stop_gradient(jnp.clip(jnp.mean(q) ** -0.25, 1, len(w)))
    w, q, h, one, zero = w / length, q * length**3, h / length, jnp.ones_like(w), jnp.zeros_like(w)
    kept = jnp.stack([one, zero, zero, q, zero], -1)
    a = jnp.stack([w, one, zero, w * q, q], -1)
    b = jnp.stack([zero, zero, one, zero, zero], -1)
    c = jnp.stack([zero, zero, zero, one, zero], -1)
    det = jnp.stack([zero, zero, zero, w, one], -1)
    h = h[:, None]
    state = running_products(jnp.stack([kept, a, b + h * a, c + h * (h * a + 2 * b), det], 1))[:-1, :, 0]
    a, b, c, det = jnp.pad(state[:, 1:] / state[:, :1], ((1, 0), (0, 0))).T
    return a * length, -b * length**2, c * length**3, det * length**4


def _inform(information: tuple | Array, w: Array, q: Array, h: Array | float) -> tuple:
    """The information matrix ``[[a, b], [b, c]]`` and its determinant, after one more sample and a step of ``h``."""
    a, b, c, det = information
    a, det, kept = a + w, det + w * c, 1 / (1 + c * q)
    a, b, c, det = (a + det * q) * kept, b * kept, c * kept, det * kept
    return a, b - h * a, c + h * (h * a - 2 * b), det


def _gains(information: tuple, w: Array, q: Array, h: Array | float) -> Smoother:
    a, b, c, det = information
    measured = det + w * c
    has_line = measured > 0  # false while all samples so far lie at one x, and so give no slope
    return Smoother(
        step=h,
        level_gain=jnp.where(has_line, divide(w * c, measured), divide(w, a + w)),
        slope_gain=divide(-w * b, measured),
        precision=jnp.where(has_line, divide(det, measured), divide(a, a + w)),
        level_pull=b * q / (1 + c * q),
        slope_pull=c * q / (1 + c * q),
        compliance=q,
    )


def _level(y: Array) -> tuple[Array, Array]:
    return (jnp.zeros(y.shape[1:], y.dtype),) * 2


def _advance(
    state: tuple, value: Array, step: Array | float, level_gain: Array, slope_gain: Array, *pulls: Array
) -> tuple:
    """One forward step: the next state, and the innovation or, given ``pulls``, the term that ``_retreat`` needs."""
    innovation = value - state[0]
    level, slope = state[0] + level_gain * innovation, state[1] + slope_gain * innovation
    return (level + step * slope, slope), pulls[0] * level + pulls[1] * slope if pulls else innovation


def _retreat(state: tuple[Array, ...], kept: Array, step: Array | float, level_pull: Array, slope_pull: Array) -> tuple:
    level = state[0] - step * state[1]
    bend = level_pull * level + slope_pull * state[1] - kept
    return (level, state[1] - bend), (level, bend)


@jax.jit
def smoother(x: Float[Array, " n"], weights: Float[Array, " n"], compliance: Float[Array, " n"]) -> Smoother:
    """The smoother for an ascending ``x``. ``compliance`` is the prior variance of the bend at each sample."""
    unit = _unit(weights)
    samples = (weights / unit, compliance * unit, jnp.diff(x, append=x[-1]))
    gains = _gains(_information(*samples), *samples)
    return gains._replace(precision=weights * gains.precision, compliance=compliance)


def break_information(x: Array, weights: Array, compliance: Array) -> tuple[Array, Array]:
    """The Fisher information for a jump in level after each sample, and for a jump in slope at it.

    Each is the precision of the gap between the line predicted from the samples before and that from the samples after.
    """
    unit, step = _unit(weights), jnp.diff(x, append=x[-1])
    w, q = weights / unit, compliance * unit
    both = (jnp.stack(pair) for pair in ((w, w[::-1]), (q, q[::-1]), (step, jnp.roll(step, 1)[::-1])))
    before, after = zip(*((part[0], part[1, ::-1]) for part in jax.vmap(_information)(*both)), strict=True)
    (a, b, c, det), (a2, b2, c2, det2) = _inform(before, w, q, 0.0), after
    joint = det + det2 + a * c2 + a2 * c + 2 * b * b2
    return tuple(unit * (divide(det2, joint) * own + divide(det, joint) * other) for own, other in ((a, a2), (c, c2)))


def smooth_once(y: Float[Array, " n"], weights: Float[Array, " n"], lam: Array) -> Float[Array, " n"]:
    """Smooth one signal on an even axis. On a CPU this is faster than ``smoother``, because it keeps no gains."""
    return lax.platform_dependent(y, weights, lam, cpu=_without_gains, default=_with_gains)


def _with_gains(y: Array, weights: Array, lam: Array) -> Array:
    return smoother(jnp.arange(len(y), dtype=y.dtype), weights, jnp.full_like(y, 1 / lam)).smooth(y)


def _without_gains(y: Array, weights: Array, lam: Array) -> Array:
    """The information form of the filter, in three loops that are each small enough to be one native kernel."""
    unit = _unit(weights)
    w, q = weights / unit, unit / lam

    def inform(information: Array, w: Array) -> tuple[Array, Array]:
        return jnp.stack(_inform(information, w, q, 1.0)), information[1:3]

    def advance(vector: tuple, sample: tuple) -> tuple[tuple, Array]:
        """``vector`` is the information matrix times the estimated level and slope."""
        weighted, (b, c) = sample
        on_slope = vector[1] / (1 + c * q)
        on_level = vector[0] + weighted - b * q * on_slope
        return (on_level, on_slope - on_level), q * on_slope

    def retreat(line: tuple, sample: tuple) -> tuple[tuple, Array]:
        kept, (b, c) = sample
        pull = q / (1 + c * q)
        line, (level, _) = _retreat(line, kept, 1.0, b * pull, c * pull)
        return line, level

    (a, b, c, det), columns = lax.scan(inform, jnp.zeros(4, w.dtype), w)
    (on_level, on_slope), kept = lax.scan(advance, _level(y), (w * y, columns))
    last = divide(c * on_level - b * on_slope, det), divide(a * on_slope - b * on_level, det)
    return lax.scan(retreat, last, (kept, columns), reverse=True)[1]


def _unit(weights: Array) -> Array:
    """The mean weight, to normalise by. The determinant grows as the weights squared, and would otherwise overflow."""
    unit = lax.stop_gradient(jnp.mean(weights))
    return jnp.where(unit > 0, unit, 1.0)
