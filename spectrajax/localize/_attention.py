"""An unknown number of peaks: several estimators, each of which attends to a few samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from spectrajax._core.arguments import whole_number
from spectrajax._core.numerics import root
from spectrajax._results.status import flags
from spectrajax.localize._bank import Bank
from spectrajax.localize._localizer import Localizer, Locations
from spectrajax.training._layers import Linear

_NEVER = -1e4  # the score of a masked sample; finite, so that gradients stay finite
_RARE = -4.0  # the initial score: about one sample in fifty holds a peak
_SHIFT = 1.5  # the farthest, in samples, that a sample's vote may lie from it
_LEAST_SPREAD = 0.01


class _Votes(NamedTuple):
    """Each sample's log odds of holding a peak, and its estimate of that peak's position."""

    score: Float[Array, " n"]
    position: Float[Array, " n"]
    spread: Float[Array, " n"]


class AttentionLocalizer(Localizer):
    """Up to ``max_peaks`` peaks in a spectrum of any length, each with a position, a spread and a probability.

    A bank of kernels and two small layers give each sample a score and a vote, which is its estimate of the peak's
    position. Each estimator in turn picks the best score that no earlier one has taken, and attends to the ``reach``
    samples on either side of it. Over those samples::

        probability = sigmoid(logsumexp(score))
        position = softmax(score) · vote

    The spread is the standard deviation of the votes.

    Args:
        max_peaks: The number of slots. More peaks give the status ``TOO_MANY_PEAKS``.
        kernels: The number of kernels.
        taps: The kernels' length, which must be odd and at least 9.
        hidden: The width of the two layers.
        reach: The half width of an estimator's window, in samples. Peaks closer than about twice this count as one.
        rngs: The random streams that initialise the weights.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        ``train`` builds and trains one. An untrained one finds no peak, and marks its empty slots with NaN:

        >>> from flax import nnx
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> print(sj.localize.AttentionLocalizer(max_peaks=2, kernels=2, taps=21, hidden=2, rngs=nnx.Rngs(0))(y))
        [nan nan]

    References:
        It builds on the network of ``PaperLocalizer``:

        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """

    kind = "attention_localizer"

    def __init__(
        self, *, max_peaks: int = 8, kernels: int = 16, taps: int = 81, hidden: int = 32, reach: int = 2, rngs: nnx.Rngs
    ) -> None:
        super().__init__(max_peaks=max_peaks, kernels=kernels, taps=taps, hidden=hidden, reach=reach)
        self.max_peaks, self.reach = whole_number("max_peaks", max_peaks, 1), whole_number("reach", reach, 1)
        self.bank = Bank(taps, kernels, 1)
        self.first = Linear(kernels, whole_number("hidden", hidden, 1), rngs=rngs)
        self.second = Linear(hidden, hidden, rngs=rngs)
        self.last = Linear(hidden, 3, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, y: ArrayLike, *, where: ArrayLike | None = None) -> Float[Array, "... max_peaks"]:
        """The positions in the form of the training labels, with NaN for no peak. ``locate`` gives more detail."""
        found = self.locate(y, where=where)
        return jnp.where(found.present, found.position, jnp.nan)

    def _adapt(self, y: Array, key: Array) -> None:
        weights = self.bank.weights
        self.bank.adapt(y, np.geomspace(1, self.bank.taps / 10, weights.shape[1]))
        # The wavelets are even functions, and a vote needs an odd component.
        weights[...] += 0.1 * jax.random.normal(key, weights.shape)

    def _votes(self, y: Array) -> _Votes:
        hidden = jax.nn.relu(self.first(self.bank(y).T))
        score, shift, spread = self.last(hidden + jax.nn.relu(self.second(hidden))).T
        position = jnp.arange(len(y)) + _SHIFT * jnp.tanh(shift / 4)
        return _Votes(score + _RARE, position, _LEAST_SPREAD + jax.nn.softplus(spread / 4))

    def _locate(self, y: Array) -> Locations:
        votes, index = self._votes(y), jnp.arange(len(y))

        def attend(free: Array, _: None) -> tuple[Array, tuple]:
            window = jnp.abs(index - jnp.argmax(free)) <= self.reach
            score = jnp.where(window, free, _NEVER)
            weights = jax.nn.softmax(score)
            position = jnp.sum(weights * votes.position)
            spread = root(jnp.sum(weights * (votes.spread**2 + (votes.position - position) ** 2)))
            return jnp.where(window, _NEVER, free), (position, spread, jax.nn.logsumexp(score))

        # One extra estimator tells whether there are more peaks than slots.
        _, (position, spread, odds) = lax.scan(attend, votes.score, length=self.max_peaks + 1)
        kept = jnp.argsort(-odds)[:-1]
        kept = kept[jnp.argsort(jnp.where(odds[kept] > 0, position[kept], jnp.inf))]
        position = jnp.clip(position[kept], 0, len(y) - 1)
        status = flags(too_many_peaks=jnp.all(odds > 0))
        return Locations(position, spread[kept], jax.nn.sigmoid(odds[kept]), odds[kept] > 0, status)

    def _cost(self, y: Array, position: Float[Array, " peaks"]) -> Array:
        """Minus the log-likelihood of a peak in the window about each label, and of none at any other sample."""
        votes, present = self._votes(y), jnp.isfinite(position)
        position = jnp.where(present, position, -_NEVER * len(y))
        window = self._windows(position, len(y)) & present[:, None]
        score = jnp.where(window, votes.score, _NEVER)
        miss = jnp.where(window, position[:, None] - votes.position, 0) / votes.spread
        explained = jax.nn.logsumexp(score - 0.5 * miss**2 - jnp.log(votes.spread), 1)
        peaks = jax.nn.softplus(jax.nn.logsumexp(score, 1)) - explained
        return jnp.sum(peaks, where=window.any(1)) + jnp.sum(jax.nn.softplus(votes.score), where=~window.any(0))

    def _windows(self, position: Array, n: int) -> Bool[Array, "peaks n"]:
        """The samples within reach of each label, and nearer to it than to any other."""
        distance = jnp.abs(jnp.arange(n) - position[:, None])
        return (distance <= self.reach + 0.5) & (distance == distance.min(0))
