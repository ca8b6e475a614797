"""The result of a guide's pass alone. Nothing of the engine runs, and the flags come from the table of peaks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.maxima import threshold
from spectrajax._core.numerics import argmax, divide, matmul, root, running_integral, shifted
from spectrajax._engine import extents, recipe
from spectrajax._engine.constraints import NO_TIES
from spectrajax._engine.model import SMOOTH, Model
from spectrajax._engine.problem import Request
from spectrajax._engine.report import goodness
from spectrajax._results.amortized import Amortized
from spectrajax._results.peaks import from_table
from spectrajax._results.remainders import remainders_of
from spectrajax._results.status import flags, peak_flags
from spectrajax.amortized._counts import counts
from spectrajax.amortized._filters import sums_up_to
from spectrajax.amortized._forward import Pass
from spectrajax.amortized._observation import Observation, between, stiffness
from spectrajax.amortized._view import scores
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION, to_user

_AREA = 3  # the row of the area among the fields
_NEAR = extents.NEAR * np.linspace(-1, 1, 7)  # in FWHM: where a peak is compared with the sum of all
_FEET = np.sinh(np.linspace(-4, 4, 65))  # in FWHM: where its feet are looked for
_BETWEEN = np.linspace(0, 1, 33)  # where the valley between two peaks is looked for
_COMB = 4.0  # a greater colour of the noise may be a dense comb of lines
_RARELY = 1e-3  # the chance that a residual of pure noise costs the result its trust


def _moves(observation: Observation, found: Pass) -> tuple[Array, Float[Array, "4 fields slots"]]:
    """The peaks' fields, and how they move along each of the four independent directions of a proposal."""
    shape, x = observation.model.shape, observation.signal.x
    span = between(x, observation.ends)

    def fields(peaks: Array) -> Array:
        table = observation.table(peaks)
        return jnp.concatenate([table[:_AREA], shape.areas(table, (span[0], span[1]))[None], table[_AREA:]])

    return jax.vmap(lambda move: jax.jvp(fields, (found.peaks,), (move,)), 2, (None, 0))(found.spreads)


def _correlation(moves: Array) -> Array:
    """The fields of different peaks count as independent."""
    unit = divide(moves, root(jnp.sum(moves**2, 0)))
    own = jnp.sum(unit[:, :, None] * unit[:, None], 0)
    return (own.transpose(0, 2, 1)[..., None] * jnp.eye(own.shape[-1])[:, None]).reshape(own[0].size, -1)


def _profiles(observation: Observation, table: Array, offsets: np.ndarray) -> Array:
    """Each peak's shape at unit height, at these offsets in FWHM."""
    unit = table.at[:3].set(np.array([[0], [1], [1]], table.dtype))
    return observation.model.shape.curves(jnp.asarray(offsets, table.dtype), unit)


def _flags(observation: Observation, found: Pass, table: Array, residual: Array, noise: Array) -> Array:
    position, height, fwhm, _ = found.peaks.T
    places, valid = position + fwhm * _NEAR[:, None].astype(fwhm.dtype), observation.signal.valid
    profile, whole = _profiles(observation, table, _NEAR).T, jnp.abs(between(found.curve, places))
    inside = (places >= observation.ends[0]) & (places <= observation.ends[1])
    first, last = edges = jnp.clip(places[:: len(_NEAR) - 1] + 0.5, 0, len(valid))
    passed = (
        sums_up_to(valid * v, edges.ravel()).reshape(2, -1) for v in (residual**2 - noise**2, jnp.ones_like(noise))
    )
    excess, count = (sums[1] - sums[0] for sums in passed)
    chance = root(2 * count) * between(noise, position) ** 2
    others, total, cut_off = (
        matmul(jnp.ones(len(_NEAR), fwhm.dtype), part)
        for part in (
            inside * jnp.abs(whole - jnp.abs(height) * profile),
            inside * whole,
            (~inside & (profile > extents.CUT_OFF)).astype(fwhm.dtype),
        )
    )
    return peak_flags(
        misfit=excess > jnp.maximum((extents.MISFIT * height) ** 2 * count, extents.MISFIT_SHOWN * chance),
        overlapped=others > extents.OVERLAPPED * total,
        at_edge=(cut_off > 0) | (last - first - count > extents.GAP * fwhm + 2),
    )


def _limits(observation: Observation, found: Pass, table: Array) -> Array:
    """The samples at which each peak starts and ends: at its feet, or at the valley towards a neighbour."""
    position, _, fwhm, _ = found.peaks.T
    feet = jnp.where(_profiles(observation, table, _FEET) > extents.FOOT, _FEET.astype(fwhm.dtype), 0)
    first, last = position + fwhm * feet.min(-1), position + fwhm * feet.max(-1)
    places = position[:, None] + (shifted(position, 1) - position)[:, None] * _BETWEEN.astype(fwhm.dtype)
    lowest = argmax(-jnp.abs(between(found.curve, places)))
    valley = places[np.arange(len(places)), jnp.where(lowest % (len(_BETWEEN) - 1) > 0, lowest, len(_BETWEEN) // 2)]
    touches = shifted(found.present, 1, False) & (last > shifted(first, 1))
    limits = jnp.where(shifted(touches, -1, False), shifted(valley, -1), first), jnp.where(touches, valley, last)
    return jnp.round(jnp.clip(jnp.stack(limits), *observation.ends)).astype(int)


def tabulated(model: Model, request: Request, observation: Observation, found: Pass) -> Amortized:
    signal, rank = observation.signal, request.inputs.rank
    frame, usable, used = signal.frame, ~(signal.empty | signal.invalid), signal.valid & ~observation.spikes
    shown, shape, area_unit = found.present & usable, model.in_frame(frame).shape, frame.x_unit * frame.y_unit
    no_departures = (0, len(shape.names) - len(observation.model.shape.names))
    (fields, moves), noise = _moves(observation, found), observation.noise.in_full().total()
    table, moves = jnp.delete(fields, _AREA, 0), jnp.pad(moves, ((0, 0), no_departures, (0, 0)))
    errors, above = (
        shown * root(functools.reduce(jnp.add, moves**2)),
        observation.inside * (observation.raw - found.baseline),
    )
    residual = above - observation.inside * found.curve
    held = lax.stop_gradient((observation, found, table))
    first, last = _limits(*held)
    passed, places = running_integral(above, signal.x), {"start": signal.x[first], "end": signal.x[last]}
    reported = to_user(jnp.pad(table.at[HEIGHT].multiply(shown), (no_departures, (0, 0))), shape)
    limits = {
        name: jnp.where(shown, frame.x_origin + frame.x_unit * at, reported[POSITION]) for name, at in places.items()
    }
    pairs = {name: (limits[name], at) for name, at in places.items()} | {
        "position": (reported[POSITION], table[POSITION])
    }

    def over_samples(values: Array, origin: Array | int = 0) -> Array:
        return jnp.where(usable, origin + frame.y_unit * values, 0)[rank]

    lam = stiffness(observation.ends) * (model.kind == SMOOTH)
    freedom = jnp.sum(used) * divide(1.0, root(8 * root(lam))) + model.terms + (model.kind == SMOOTH)
    fit = goodness(signal, used, noise, observation.raw, residual, len(table) * shown.sum() + freedom)
    left = jnp.abs(scores(observation, residual, 0)).max() / threshold(2 * jnp.sum(used), jnp.asarray(_RARELY))
    return Amortized(
        peaks=from_table(shape, reported, shown * fields[_AREA] * area_unit, shown),
        stderr=from_table(shape, to_user(jnp.delete(errors, _AREA, 0), shape, False), errors[_AREA] * area_unit, shown),
        integrated_area=shown * (passed[last] - passed[first]) * area_unit,
        integrated_area_stderr=errors[_AREA] * area_unit,
        start=limits["start"],
        end=limits["end"],
        baseline=over_samples(found.baseline, frame.y_origin),
        fitted=over_samples(found.baseline + found.curve, frame.y_origin),
        noise=over_samples(noise),
        spikes=(observation.spikes & usable)[rank],
        saturated=jnp.zeros_like(used),
        status=flags(no_data=signal.empty, invalid_argument=signal.invalid, too_many_peaks=found.overflow & usable),
        lam=lam,
        goodness=jax.tree.map(lambda value: jnp.where(usable, value, 0), fit),
        baseline_parameters=None,
        baseline_stderr=None,
        flags=shown * _flags(*held, *lax.stop_gradient((residual, noise))),
        _correlation=jax.tree_util.Partial(_correlation, shown * moves),
        _recipe=recipe.of(model, frame, NO_TIES, request, table[FWHM], jnp.inf),
        _remainders=remainders_of(frame, shown, **pairs),
        count_probability=counts(shown.sum(), jnp.where(usable, found.doubts, 0), len(shown)),
        trusted=usable & ~found.overflow & (left < 1) & (observation.noise.colour[1] < _COMB),
    )
