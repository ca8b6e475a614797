"""Find the maxima of a sampled curve, and interpolate their positions between samples."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from spectrajax._core.numerics import argmax, divide


def _confirmations(values: Array, depth: Array) -> Array:
    def follow(state: tuple, sample: tuple) -> tuple[tuple, Array]:
        (direction, extreme, at), (value, depth, index) = state, sample
        gain = direction * (value - extreme)
        turns = gain < -depth
        moves = turns | (gain > 0)
        after = (jnp.where(turns, -direction, direction), jnp.where(moves, value, extreme), jnp.where(moves, index, at))
        return after, jnp.where(turns & (direction > 0), at, len(values))

    index = jnp.arange(len(values), dtype=jnp.int32)
    return lax.scan(follow, (-jnp.ones_like(values[0]), values[0], index[0]), (values, depth, index))[1]


def _sample_by_sample(slots: int, values: Array, depth: Array) -> Array:
    found = _confirmations(values, depth)
    return (-lax.top_k(-found.astype(values.dtype), slots)[0]).astype(int)


def _turn_by_turn(slots: int, values: Array, depth: Array) -> Array:
    """Find the maxima with one step per valley and per summit, which suits devices where a long scan is slow."""
    n, index = len(values), jnp.arange(len(values))

    def follow(state: tuple) -> tuple:
        turn, start, found = state
        signed = jnp.where(index >= start, jnp.where(turn % 2 == 1, values, -values), -jnp.inf)
        end = jnp.min(jnp.where((index >= start) & (signed - lax.cummax(signed) < -depth), index, n))
        top = argmax(jnp.where(index < end, signed, -jnp.inf))
        return turn + 1, end, jnp.where((2 * jnp.arange(slots) + 1 == turn) & (end < n), top, found)

    return lax.while_loop(lambda state: (state[0] < 2 * slots) & (state[1] < n), follow, (0, 0, jnp.full(slots, n)))[2]


def summits(values: Float[Array, " n"], depth: Float[Array, " n"], slots: int) -> Int[Array, " slots"]:
    """The ordered indices of the maxima from which the curve falls by ``depth`` on both sides, padded with ``n``."""
    cpu, other = (functools.partial(form, slots) for form in (_sample_by_sample, _turn_by_turn))
    return lax.platform_dependent(*lax.stop_gradient((values, depth)), cpu=cpu, default=other)


def vertex(before: Array, at: Array, after: Array) -> Array:
    """The offset from the middle of three samples to the top of the parabola through them."""
    return jnp.clip(divide(after - before, 2 * jnp.maximum(2 * at - before - after, 0)), -1, 1)


def between_samples(curves: Float[Array, "rows n"], row: Array | int, index: Array) -> Array:
    """The interpolated positions of the maxima at ``index`` in the given ``row`` of ``curves``."""
    return index + vertex(*(curves[row, jnp.clip(index + k, 0, curves.shape[-1] - 1)] for k in (-1, 0, 1)))


def fitted_top(y: Float[Array, " n"], used: Array, centre: Array, half: Array) -> tuple[Array, Array]:
    """Fit a parabola within ``half`` samples of ``centre``. Return its top, and whether that is a maximum in range."""
    t = (jnp.arange(len(y)) - centre) / half
    weights = used * jnp.maximum(1 - t**2, 0)
    weights = divide(weights, weights.sum())
    line = t - jnp.sum(weights * t)
    lean = divide(jnp.sum(weights * line * t**2), jnp.sum(weights * line**2))
    bow = t**2 - jnp.sum(weights * t**2) - lean * line
    slope, bend = (divide(jnp.sum(weights * basis * y), jnp.sum(weights * basis**2)) for basis in (line, bow))
    top = divide(bend * lean - slope, 2 * bend)
    return centre + half * jnp.clip(top, -1, 1), (bend < 0) & (jnp.abs(top) < 1) & (jnp.sum(weights > 0) >= 3)
