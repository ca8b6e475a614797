"""The forward pass of a guide over one spectrum."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import softplus
from jaxtyping import Bool, Float

from spectrajax._engine.derivative import with_slope
from spectrajax._runtime.batching import choose, repeat, undifferentiated
from spectrajax.amortized._guide import Guide
from spectrajax.amortized._observation import Observation
from spectrajax.amortized._view import Taken, is_distinct, look, nothing_taken
from spectrajax.lineshapes._shape import HEIGHT, POSITION
from spectrajax.training._network import Outline, rebuilt

_ABSENT = (0.0, 0.0, 1.0, 0.5)
_FEWEST_REFUSALS = 16  # a pass has steps for this many refused maxima, or for as many as it has slots


class Pass(NamedTuple):
    """The peaks that a guide has accepted, sorted by position. The other slots have zero height."""

    peaks: Float[Array, "slots 4"]
    spreads: Float[Array, "slots 4 4"]
    curve: Float[Array, " n"]
    baseline: Float[Array, " n"]
    doubts: Float[Array, " 2"]  # the expected numbers of peaks that it has missed, and of false ones
    overflow: Bool[Array, ""]

    @property
    def present(self) -> Bool[Array, " slots"]:
        return self.peaks[:, HEIGHT] != 0


class _State(NamedTuple):
    steps: Array
    found: Array
    going: Array
    overflow: Array
    doubts: Array
    taken: Taken
    baseline: Array
    rows: Float[Array, "slots 20"]  # each peak, and the factor of its covariance


def _start(observation: Observation, slots: int) -> _State:
    nothing, zero, no = nothing_taken(observation), jnp.zeros_like(observation.raw[0]), jnp.asarray(False)
    rows = jnp.zeros((slots, 20), zero.dtype).at[:, :4].set(jnp.asarray(_ABSENT, zero.dtype)) + zero
    return _State(zero.astype(int), zero.astype(int), ~no, no, jnp.full(2, zero), nothing, nothing.curve, rows)


def _step(guide: Guide, observation: Observation, state: _State) -> _State:
    view, sign = look(observation, state.taken)
    proposal, turn = guide.propose(view), jnp.where(jnp.arange(4) == HEIGHT, sign, 1)
    peak, stop = turn * proposal._centre(), jnp.asarray(proposal.stop, sign.dtype)
    row = jnp.concatenate([peak, (turn[:, None] * proposal._spread()).ravel()])
    wanted, slots = stop < 0, len(state.rows)
    accepted = wanted & (state.found < slots)
    return _State(
        steps=state.steps + 1,
        found=state.found + accepted,
        going=jnp.where(wanted, accepted, is_distinct(view)),
        overflow=wanted & ~accepted,
        doubts=state.doubts + jnp.stack([~wanted * softplus(-stop), accepted * softplus(stop)]),
        taken=choose(accepted, state.taken.plus(observation, peak, observation.curve(peak)), state.taken.past(view)),
        baseline=sign * view.baseline,
        rows=state.rows.at[jnp.where(accepted, state.found, slots)].set(row, mode="drop"),
    )


def forward(outline: Outline[Guide], weights: list[Array], observation: Observation, slots: int) -> Pass:
    """Show the guide each maximum in turn, and subtract the peaks that it accepts.

    A distinct maximum that it refuses, such as the edge of a filter, is passed over. Refusing any other ends the pass.
    """
    most = slots + 1 + max(slots, _FEWEST_REFUSALS)

    def until_stopped(weights: list[Array], observation: Observation) -> _State:
        step = functools.partial(_step, rebuilt(outline, weights), observation)
        return lax.while_loop(lambda state: state.going & (state.steps < most), step, _start(observation, slots))

    def reversibly(weights: list[Array], observation: Observation, steps: Array) -> _State:
        guide = rebuilt(outline, weights)
        return repeat(lambda _, state: _step(guide, observation, state), _start(observation, slots), steps, most)

    last = undifferentiated(until_stopped, weights, observation)
    last = with_slope(last, reversibly, weights, observation, last.steps)
    rows = last.rows[jnp.argsort(jnp.where(jnp.arange(slots) < last.found, last.rows[:, POSITION], jnp.inf))]
    spreads, unfinished = rows[:, 4:].reshape(-1, 4, 4), last.overflow | last.going
    return Pass(rows[:, :4], spreads, last.taken.curve, last.baseline, last.doubts, unfinished)
