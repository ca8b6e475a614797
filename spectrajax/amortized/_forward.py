"""The forward pass of a guide over one spectrum."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid
from jaxtyping import Bool, Float

from spectrajax._engine.derivative import with_slope
from spectrajax._runtime.batching import choose, repeat, undifferentiated
from spectrajax.amortized._guide import Guide
from spectrajax.amortized._observation import Observation
from spectrajax.amortized._proposals import log_counts
from spectrajax.amortized._view import Taken, look, nothing_taken
from spectrajax.lineshapes._shape import HEIGHT, POSITION
from spectrajax.training._network import Outline, rebuilt

_ABSENT = (0.0, 0.0, 1.0, 0.5)


class Pass(NamedTuple):
    """The peaks up to the likeliest stopping step, sorted by position. The other slots have zero height."""

    peaks: Float[Array, "slots 4"]
    spreads: Float[Array, "slots 4 4"]
    curve: Float[Array, " n"]
    baseline: Float[Array, " n"]
    probability: Float[Array, " counts"]
    overflow: Bool[Array, ""]

    @property
    def present(self) -> Bool[Array, " slots"]:
        return self.peaks[:, HEIGHT] != 0


class _State(NamedTuple):
    steps: Array
    going: Array  # the log probability of not having stopped
    best: Array  # that of the likeliest count so far
    taken: Taken
    curves: tuple[Array, Array]  # the peaks and the baseline at that count
    rows: Float[Array, "steps 21"]  # each step's peak, the factor of its covariance, and the logit of stopping


def _start(observation: Observation, slots: int) -> _State:
    nothing, zero = nothing_taken(observation), jnp.zeros_like(observation.raw[0])
    curves, rows = (nothing.curve, nothing.curve), jnp.full((slots + 1, 21), zero)
    return _State(zero.astype(int), zero, zero - jnp.inf, nothing, curves, rows)


def _step(guide: Guide, observation: Observation, state: _State) -> _State:
    view, sign = look(observation, state.taken)
    proposal, turn = guide.propose(view), jnp.where(jnp.arange(4) == HEIGHT, sign, 1)
    peak, stop = turn * proposal._centre(), jnp.asarray(proposal.stop, sign.dtype)
    row = jnp.concatenate([peak, (turn[:, None] * proposal._spread()).ravel(), stop[None]])
    here = state.going + jnp.where(state.steps + 1 < len(state.rows), log_sigmoid(stop), 0)
    return _State(
        steps=state.steps + 1,
        going=state.going + log_sigmoid(-stop),
        best=jnp.maximum(here, state.best),
        taken=state.taken.plus(observation, peak, observation.curve(peak)),
        curves=choose(here > state.best, (state.taken.curve, sign * view.baseline), state.curves),
        rows=lax.dynamic_update_index_in_dim(state.rows, row, state.steps, 0),
    )


def forward(outline: Outline[Guide], weights: list[Array], observation: Observation, slots: int) -> Pass:
    """Propose and subtract peaks in turn, until no greater count could be the likeliest.

    One extra step tells whether there were enough slots. Steps that are not taken stop as readily as the last one.
    """

    def until_stopped(weights: list[Array], observation: Observation) -> _State:
        step = functools.partial(_step, rebuilt(outline, weights), observation)
        return lax.while_loop(lambda s: (s.steps <= slots) & (s.going > s.best), step, _start(observation, slots))

    def reversibly(weights: list[Array], observation: Observation, steps: Array) -> _State:
        guide = rebuilt(outline, weights)
        return repeat(lambda _, state: _step(guide, observation, state), _start(observation, slots), steps, slots + 1)

    last = undifferentiated(until_stopped, weights, observation)
    last = with_slope(last, reversibly, weights, observation, last.steps)
    logs = log_counts(jnp.where(jnp.arange(slots + 1) < last.steps, last.rows[:, -1], last.rows[last.steps - 1, -1]))
    probability = jnp.exp(logs[:-1]).at[-1].add(jnp.exp(logs[-1]))
    present = jnp.arange(slots) < jnp.argmax(probability)
    rows = last.rows[jnp.argsort(jnp.where(present, last.rows[:-1, POSITION], jnp.inf))]
    peaks = jnp.where(present[:, None], rows[:, :4], jnp.asarray(_ABSENT, rows.dtype))
    spreads = jnp.where(present[:, None], rows[:, 4:-1], 0).reshape(-1, 4, 4)
    curve, baseline = last.curves
    return Pass(peaks, spreads, curve, baseline, probability, logs[-1] > logs[:-1].max())
