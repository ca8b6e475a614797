"""The forward pass of a guide over one spectrum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid
from jaxtyping import Bool, Float

from spectrajax._core.numerics import ascending, gram
from spectrajax._engine import errors
from spectrajax.amortized._guide import Guide
from spectrajax.amortized._objective import log_counts
from spectrajax.amortized._observation import Observation
from spectrajax.amortized._view import look, nothing_taken
from spectrajax.lineshapes._shape import HEIGHT, POSITION

_NEGLIGIBLE = -9.0  # the pass ends when the log probability of continuing falls below this


class Pass(NamedTuple):
    """The peaks up to the likeliest stopping step, sorted by position. The other slots have zero height."""

    peaks: Float[Array, "slots 4"]
    spreads: Float[Array, "slots 4 4"]
    curve: Float[Array, " n"]
    probability: Float[Array, " counts"]
    overflow: Bool[Array, ""]

    @property
    def present(self) -> Bool[Array, " slots"]:
        return self.peaks[:, HEIGHT] != 0


def forward(guide: Guide, observation: Observation, slots: int) -> Pass:
    """Propose peaks in turn, subtracting each proposal's centre.

    One extra step tells whether there were enough slots.
    """

    def step(state: tuple) -> tuple:
        k, going, best, taken, kept, peaks, spreads, stops = state
        view, sign = look(observation, taken)
        proposal, turn = guide.propose(view), jnp.ones(4, sign.dtype).at[HEIGHT].set(sign)
        peak, stop = turn * proposal._centre(), proposal.stop
        rows = peaks.at[k].set(peak), spreads.at[k].set(turn[:, None] * proposal._spread()), stops.at[k].set(stop)
        here = going + jnp.where(k < slots, log_sigmoid(stop), 0)
        kept, taken = jnp.where(here > best, taken.curve, kept), taken.plus(peak, observation.curve(peak))
        return k + 1, going + log_sigmoid(-stop), jnp.maximum(here, best), taken, kept, *rows

    nothing, zero = nothing_taken(observation), jnp.zeros_like(observation.cells[0])
    blank = zero + jnp.tile(jnp.array([0, 0, 1, 0.5]), (slots, 1)), zero + jnp.zeros((slots, 4, 4))
    start = (0, zero, zero - jnp.inf, nothing, nothing.curve, *blank, zero + jnp.full(slots + 1, 30.0))
    *_, curve, peaks, spreads, stops = lax.while_loop(lambda s: (s[0] <= slots) & (s[1] > _NEGLIGIBLE), step, start)
    logs = log_counts(stops)
    probability = jnp.exp(logs[:-1]).at[-1].add(jnp.exp(logs[-1]))
    present = jnp.arange(slots) < jnp.argmax(probability)
    order = ascending(jnp.where(present, peaks[:, POSITION], jnp.inf))
    peaks = jnp.where(present[:, None], peaks[order], blank[0])
    return Pass(peaks, spreads[order], curve, probability, logs[-1] > logs[:-1].max())


def own_errors(observation: Observation, found: Pass) -> Float[Array, "fields slots"]:
    """The standard errors that the guide itself states."""

    def of(peak: Array, spread: Array) -> Array:
        table, moved = jax.linearize(lambda peak: observation.table(peak[None]), peak)
        moves = jax.vmap(moved, 1, 1)(spread)
        covariance = errors.of_fields(observation.model, observation.screened.ends, table, gram(moves[..., 0]))
        return errors.standard_errors(covariance)

    return jax.vmap(of, out_axes=1)(found.peaks, found.spreads)
