"""A guide that sees the residual through a window, scaled to the most distinct remaining peak."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax

from spectrajax._core.arguments import whole_number
from spectrajax._core.numerics import divide, matmul, mean
from spectrajax.amortized._filters import sums_up_to
from spectrajax.amortized._guide import Guide
from spectrajax.amortized._observation import between
from spectrajax.amortized._proposals import Proposal, to_peak
from spectrajax.amortized._view import View, least_score
from spectrajax.training._layers import Linear

_BARELY = 0.2  # the least logit of stopping at a maximum that is not distinct

# Stored weights depend on every constant below.
# The edges of the window's cells, in FWHM. The cells are finest on the peak, and extend to five FWHM.
_EDGES = 0.66 * np.sinh(np.linspace(-2.72, 2.72, 41))
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2
_FACTS = 11
_ROWS, _COLUMNS = np.array(np.tril_indices(4, -1), np.int32)


class _Layers(nnx.Module):
    def __init__(self, outputs: int, width: int, depth: int, rngs: nnx.Rngs) -> None:
        sizes = [len(_CENTRES) + _FACTS] + [width] * (depth - 1)
        self.hidden = nnx.List(Linear(size, width, rngs=rngs) for size in sizes)
        self.leave = Linear(width, outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, features: Array) -> Array:
        h = jax.nn.silu(self.hidden[0](jnp.clip(features, -8, 8)))
        for layer in self.hidden[1:]:
            h += jax.nn.silu(layer(h))
        assert self.leave.bias is not None
        outputs = self.leave.out_features  # a CPU vectorises a product only if it has enough columns
        return matmul(h, jnp.pad(self.leave.kernel[...], ((0, 0), (0, -outputs % 16))))[:outputs] + self.leave.bias[...]


class Windowed(Guide):
    """A guide for any signal length, scale and peak width, whose input is a window scaled to one peak.

    It has two networks. The first takes the residual around its most distinct maximum, in 40 cells that span five FWHM
    to each side, and guesses a peak. The second takes the magnified residual of that guess, and outputs a correction, a
    full covariance and the odds of stopping. The first is trained on the second's result, so neither needs labels.

    Args:
        width: the number of units in each hidden layer.
        depth: the number of hidden layers in each network.
        rngs: Flax's random streams, which initialise the weights.

    Examples:
        >>> import jax
        >>> from flax import nnx
        >>> import spectrajax as sj
        >>> guide = sj.amortized.Windowed(width=16, depth=1, rngs=nnx.Rngs(0))  # for amortized.train(guide=...)
        >>> sum(weights.size for weights in jax.tree.leaves(nnx.state(guide)))
        1987
    """

    kind = "windowed_guide"

    def __init__(self, *, width: int = 128, depth: int = 3, rngs: nnx.Rngs) -> None:
        super().__init__(width=width, depth=depth)
        width, depth = whole_number("width", width, 1), whole_number("depth", depth, 1)
        self.coarse, self.fine = _Layers(4, width, depth, rngs), _Layers(15, width, depth, rngs)

    def propose(self, view: View) -> Proposal:  # noqa: D102 (as in Guide)
        observation, start, score = view._observation, view.guess, view.score

        def features(values: Array, window: Array, fact: Array) -> Array:
            position, height, fwhm, eta = to_peak(values)
            near = jnp.arcsinh(between(view.taken, position + fwhm * jnp.array([-1.0, 0, 1])) / height) / 2
            room = jnp.clip(jnp.stack([position - view.ends[0], view.ends[1] - position]) / fwhm, -1, 5)
            sizes = [
                jnp.log(_precision(view, values)) / 2 + 2,
                jnp.minimum(jnp.log(fwhm), 3.7) - 2.3,
                jnp.log(score) / 2 - 1.5,
            ]
            others = jnp.stack([*sizes, 2 * eta - 1, fact, jnp.full_like(fact, observation.model.centred)])
            return jnp.concatenate([jnp.arcsinh(window), near, 2 * jnp.exp(-room / 1.5), others])

        height, fwhm = jnp.exp(start[1:3])
        seen = features(start, 2 * _window(view, view.residual, start) / height, jnp.zeros_like(score))
        guess = start + jnp.array([1.5, 2, 1.5, 0.6]).at[0].multiply(fwhm) * jnp.tanh(self.coarse(seen) / 2)

        fixed = guess.at[2].min(jnp.log(observation.broadest))
        fixed = lax.stop_gradient(fixed) if view._training else fixed
        height, fwhm, precision = *jnp.exp(fixed[1:3]), _precision(view, fixed)
        missed = _window(view, view.residual - observation.curve(to_peak(fixed)), fixed) / height
        size = jnp.sqrt(jnp.mean(missed[np.abs(_CENTRES) < 1] ** 2) + 4 * precision**2)
        out = self.fine(features(fixed, missed / size, jnp.log(size / precision) - 1.5))

        unit = jnp.ones_like(fixed).at[0].set(fwhm)
        centre = fixed + 0.7 * unit * jnp.tanh(jnp.minimum(size, 0.3) * jnp.array([1.0, 2, 2, 6]) * out[:4] / 0.7)
        scale = unit * jnp.minimum(precision * jnp.array([0.6, 1.0, 1.2, 4]), 0.2) * jnp.exp(3 * jnp.tanh(out[4:8] / 3))
        factor = scale[:, None] * jnp.eye(4, dtype=out.dtype).at[_ROWS, _COLUMNS].set(out[8:14])
        lag = jnp.sum(jnp.sqrt(((guess - lax.stop_gradient(centre)) / unit) ** 2 + 1e-4))
        stop = 4 * out[14] - 10 * jnp.log(score / 5.5)
        if not view._training:  # the learnt odds are those of the training data, which may hold far more faint peaks
            stop = jnp.maximum(stop, jnp.minimum(20 * (least_score(view) - score), _BARELY))
        return Proposal(centre, factor, stop, lag)


def _precision(view: View, values: Array) -> Array:
    """The approximate relative error of a peak's parameters."""
    return jnp.minimum(between(view.noise, values[0]) * jnp.exp(-values[1] - values[2] / 2), 0.5)


def _window(view: View, above: Array, values: Array) -> Array:
    """The mean of ``above`` plus the baseline in each cell of the window.

    If the baseline is unknown, a line through the outer cells is subtracted. Only ``above`` goes through the cumulative
    sum, because the rounding error of summing a high baseline would swamp the noise.
    """
    along, fwhm = jnp.asarray(_CENTRES, above.dtype), jnp.exp(values[2])
    centres = values[0] + fwhm * along
    half = jnp.maximum(fwhm * jnp.asarray(np.diff(_EDGES), above.dtype), 1) / 2
    low, high = edges = jnp.clip(centres + np.array([[-1], [1]]) * half + 0.5, view.ends[0], view.ends[1] + 1)
    passed, known = sums_up_to(above, edges.ravel()).reshape(2, -1), (high - low) / (2 * half)
    cells = (passed[1] - passed[0]) / jnp.maximum(high - low, 0.1)
    if view._observation.model.centred:
        cells += between(view.baseline, (low + high - 1) / 2)
        outer = known * jnp.where(jnp.abs(along) > 1.2, 1, 0.02)
        cells, along = cells - mean(cells, outer), along - mean(along, outer)
        cells -= along * divide(mean(along * cells, outer), mean(along**2, outer))
    return cells * known
