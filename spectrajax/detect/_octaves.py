"""A convolution-softmax network that applies the same weights at every octave of width.

A *cell* is a place at one level of the signal's pyramid. Each cell looks at the contrasts around it, in units of their
noise, and votes for a peak. A softmax over the cells that vote for the same peak gives that peak's position.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from spectrajax._core.arguments import whole_number
from spectrajax._core.numerics import argmax, divide
from spectrajax._core.pyramid import pyramid, reaches, white_response
from spectrajax.detect._edge import Candidates, Preprocessed
from spectrajax.localize._localizer import Constant
from spectrajax.training import Network
from spectrajax.training._layers import Linear

# Stored weights depend on the constants of this group.
_PER_REACH = 3  # the least number of cells within a level's reach
_BROADEST = 6  # the largest reach is the signal's length divided by this; anything broader is baseline
# What a cell sees: for the levels from one below its own to two above, the contrasts at these distances, in reaches.
_SEEN = {
    -1: np.arange(-6, 7) / 4,
    0: np.array([-4, -3, -2, -1.5, -1, -0.75, -0.5, -0.25, 0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4]),
    1: np.array([-4, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4]),
    2: np.array([-4, -2, 0, 2, 4]),
}
_LEVELS, _DISTANCES = np.concatenate([np.stack([np.full_like(d, k), d]) for k, d in _SEEN.items()], 1)
_FACTS = 7
_SMOOTH = 8.0  # from this reach on, sampling does not show, so the network is not told the width
_PLAIN = 4.0  # a cell whose own score exceeds this sees its surroundings relative to that score
_RARE = -7.0  # a new network's log odds of a peak at a cell

_OWN_LEVELS = (0.35, 2.0)  # the reaches, relative to a peak's FWHM, of the cells that learn to vote for it
_SAME = 0.5  # votes within this many FWHM are for the same peak
_WEAKEST_LEAD = 3.0  # how far the best vote of a peak may lie under the log odds that all its votes must reach
_BESIDE_PEAKS = 3.0  # false alarms are this many times as frequent in a signal that has peaks as in a blank
_FAINTEST = 2.5  # the least score of a peak, however likely its place makes it
_MOST_COLOUR = 3.0  # the log of the colour of interpolated noise; smoother noise raises the threshold no more
_CHUNK = 8192  # cells that are evaluated together, which bounds the memory
_NEVER = -1e4


class Votes(NamedTuple):
    odds: Float[Array, " cells"]  # the log odds of a peak
    position: Float[Array, " cells"]
    fwhm: Float[Array, " cells"]
    height: Float[Array, " cells"]
    spread: Float[Array, " cells"]  # the error of the position
    score: Float[Array, " cells"]  # the contrast in units of its noise, at the cell's level or the one below


@functools.cache
def _cells(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's level and sample."""
    strides = [max(int(reach) // _PER_REACH, 1) for reach in reaches(n) if reach <= max(n / _BROADEST, 2)]
    cells = [np.stack([np.full(-(-n // step), k), np.arange(0, n, step)]) for k, step in enumerate(strides)]
    level, sample = np.concatenate(cells, 1).astype(np.int32)
    return level, sample


class OctaveLocalizer(Network):
    """The network of ``localizer``. Since it sees contrasts in units of their noise, it suits any gain and width.

    Args:
        width: the number of units in each of the two hidden layers.
        rngs: Flax's random streams, which initialise the weights.

    Examples:
        >>> import spectrajax as sj
        >>> model = sj.detect.shipped_localizer()
        >>> type(model).__name__, model.architecture
        ('OctaveLocalizer', {'width': 48})
    """

    kind = "octave_localizer"

    def __init__(self, *, width: int = 48, rngs: nnx.Rngs) -> None:
        super().__init__(width=width)
        self.first = Linear(len(_LEVELS) + _FACTS, whole_number("width", width, 1), rngs=rngs)
        self.second = Linear(width, width, rngs=rngs)
        self.leave = Linear(width, 5, kernel_init=nnx.initializers.zeros, rngs=rngs)
        # The log odds that a peak must reach are linear in log(samples / false_alarm) and in the log of the noise's
        # colour. These are the constant and the two slopes.
        self.threshold = Constant(jnp.zeros(3))

    def _votes(self, data: Preprocessed) -> Votes:
        y, ends, noise = data.signal.y, data.space.ends, data.space.noise
        n, dtype = len(y), y.dtype
        contrast = ends.held(pyramid(y, False, ends=ends[:2]).contrast)
        unit = jnp.maximum(noise.sigma * (noise.colour * white_response(n).astype(dtype))[:, None], 1e-5)
        scores, top = contrast / unit, len(contrast) - 1

        def vote(cell: tuple[Array, Array]) -> Votes:
            level, sample = cell
            reach, own = (2 << level).astype(dtype), scores[level, sample]
            rows = level + _LEVELS.astype(np.int32)
            columns = jnp.clip(sample + jnp.trunc(reach * _DISTANCES.astype(dtype)).astype(np.int32), 0, n - 1)
            size = jnp.sqrt(1 + (own / _PLAIN) ** 2)
            # All are divided by the cell's own noise, so that a peak keeps its shape where the noise grows with it.
            around = contrast[jnp.clip(rows, 0, top), columns] / unit[jnp.clip(rows, 0, top), sample]
            room = jnp.stack([sample - ends.first, ends.last - sample]) / reach
            colour = jnp.log(noise.colour[jnp.minimum(level + np.arange(2), top)])
            facts = jnp.stack(
                [
                    jnp.arcsinh(own) / 2,
                    4 / jnp.minimum(reach, _SMOOTH),
                    colour[0] / 2,
                    colour[1] - colour[0],
                    jnp.log(size) / 3,
                ]
            )
            seen = jnp.concatenate([jnp.arcsinh(around / size / 2), 2 * jnp.exp(-jnp.abs(room) / 1.5), facts])
            hidden = jax.nn.silu(self.first(seen))
            out = self.leave(hidden + jax.nn.silu(self.second(hidden)))
            allowed = (ends.margin[sample] >= 0) & (reach <= jnp.maximum(ends.length / _BROADEST, 2))
            return Votes(
                odds=jnp.where(allowed, _RARE + 4 * out[0], _NEVER),
                position=sample + reach * jnp.tanh(out[1] / 2),
                fwhm=reach * jnp.exp(1.5 * jnp.tanh(out[2] / 2)),
                height=_PLAIN * size * unit[level, sample] * jnp.exp(2 * jnp.tanh(out[3] / 2)),
                spread=reach * jnp.exp(3 * jnp.tanh(out[4] / 3) - 2.5),
                score=jnp.maximum(own, scores[jnp.maximum(level - 1, 0), sample]),
            )

        return lax.map(vote, _cells(n), batch_size=_CHUNK)

    def _find(self, data: Preprocessed, needed: Array) -> tuple[Candidates, Float[Array, " slots"]]:
        """The peaks whose log odds exceed ``needed``, and those odds."""
        votes = self._votes(data)
        group, best = _grouped(lax.stop_gradient(votes), needed - _WEAKEST_LEAD, data.slots)
        weights = jnp.exp(jnp.where(group < data.slots, votes.odds - best[group], _NEVER))
        rows = jnp.stack([jnp.ones_like(weights), votes.position, votes.height, votes.fwhm, votes.score], -1)
        mass, *sums = jax.ops.segment_sum(weights[:, None] * rows, group, data.slots).T
        odds = best + jnp.log(jnp.maximum(mass, 1))
        position, height, fwhm, score = (divide(total, mass) for total in sums)
        return Candidates(position, height, jnp.maximum(fwhm, 2), score, (odds > needed) & (score > _FAINTEST)), odds

    def _needed(self, data: Preprocessed, false_alarm: Array) -> Array:
        logs = jnp.log(jnp.stack([_BESIDE_PEAKS * data.space.used.sum() / false_alarm, data.space.noise.colour[-1]]))
        return self.threshold[0] + self.threshold[1] * logs[0] + self.threshold[2] * jnp.minimum(logs[1], _MOST_COLOUR)

    def _cost(self, data: Preprocessed, position: Array, height: Array, fwhm: Array) -> Array:
        """Minus the log likelihood of each true peak among its cells, and of none at the other cells.

        The peaks are in samples and in the units of the signal. An absent one has no height.
        """
        votes, (level, sample) = self._votes(data), _cells(len(data.signal.y))
        position, height, fwhm = position[:, None], height[:, None], fwhm[:, None]
        apart, reach = jnp.where(height > 0, jnp.abs(sample - position) / fwhm, jnp.inf), 2.0 ** (level + 1) / fwhm
        own: Bool[Array, "peaks cells"] = (apart == apart.min(0)) & (apart < _SAME) & (votes.odds > _NEVER)
        own &= (reach > _OWN_LEVELS[0]) & (reach < _OWN_LEVELS[1])
        odds, miss = jnp.where(own, votes.odds, _NEVER), jnp.where(own, position - votes.position, 0) / votes.spread
        # Student's t with three degrees of freedom, as a lopsided peak's true position is not at its top.
        explained = jax.nn.logsumexp(odds - 2 * jnp.log1p(miss**2 / 3) - jnp.log(votes.spread / fwhm), -1)
        ratios = jnp.stack([votes.fwhm / fwhm, votes.height / jnp.where(height > 0, height, 1)])
        sizes = jnp.sum(lax.stop_gradient(jax.nn.softmax(odds)) * jnp.abs(jnp.log(ratios)), (0, 2))
        peaks = jax.nn.softplus(jax.nn.logsumexp(odds, -1)) - explained + sizes
        return jnp.sum(peaks, where=own.any(-1)) + jnp.sum(jax.nn.softplus(votes.odds), where=~own.any(0))


def _grouped(votes: Votes, least: Array, slots: int) -> tuple[Int[Array, " cells"], Float[Array, " slots"]]:
    """Give each cell the slot of the peak that it votes for, or ``slots``. Also return each slot's best log odds."""

    def take(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        slot, free, group, best = state
        leader = argmax(free)
        near = jnp.abs(votes.position - votes.position[leader]) <= _SAME * jnp.minimum(
            votes.fwhm[leader], 2 * votes.fwhm
        )
        near = (near & (group == slots)).at[leader].set(True)
        return slot + 1, jnp.where(near, _NEVER, free), jnp.where(near, slot, group), best.at[slot].set(free[leader])

    start = jnp.zeros((), int), votes.odds, jnp.full(len(votes.odds), slots), jnp.zeros(slots, votes.odds.dtype)
    return lax.while_loop(lambda state: (state[0] < slots) & (state[1].max() > least), take, start)[2:]
