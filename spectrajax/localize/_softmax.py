"""The convolution-softmax localizer as a posterior over the position."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jaxtyping import Float

from spectrajax._core.arguments import whole_number
from spectrajax._core.numerics import divide, root
from spectrajax.localize._bank import Bank
from spectrajax.localize._localizer import Constant, Localizer, Locations, one_peak

_PHASES = 3  # positions tried within each sample
_UNSEEN = 1e-6  # the prior probability of positions outside the range of the training set


class SoftmaxLocalizer(Localizer):
    """Locate one peak by a softmax over several kernels, and over positions a third of a sample apart.

    Under Gaussian noise and baseline, the log-likelihood of a peak of known shape is a convolution. So a softmax over
    one kernel for each shape is the posterior, and cross-entropy trains it::

        p(position) ∝ prior(position) * sum(exp((y ⋆ kernel[k])(position) + bias[k]) for all k)

    The reported position is the posterior's median, which minimises the absolute error. The spread is its standard
    deviation.

    Args:
        n: The length of the training spectra. Spectra of this length get the training set's prior over positions, and
            others get a flat prior.
        kernels: The number of kernels.
        taps: The kernels' length, which must be odd and at least 9.
        rngs: Not used, as the initial weights are not random.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        ``train`` builds and trains one. An untrained one has a flat posterior, with a spread of ``n / sqrt(12)``:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> found = sj.localize.SoftmaxLocalizer(n=200, kernels=1, taps=21).locate(y)
        >>> print(f"{found.position[0]:.0f} ± {found.spread[0]:.0f}")
        100 ± 58

    References:
        It builds on the network of ``PaperLocalizer``:

        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """

    kind = "softmax_localizer"

    def __init__(self, *, n: int, kernels: int = 4, taps: int = 121, rngs: nnx.Rngs | None = None) -> None:
        super().__init__(n=n, kernels=kernels, taps=taps)
        self.bank = Bank(taps, kernels, _PHASES)
        self.bias = nnx.Param(jnp.zeros(kernels))
        self.prior = Constant(jnp.zeros(whole_number("n", n, 5) * _PHASES))

    @property
    def kernels(self) -> Float[Array, "kernels taps"]:
        return self.bank.kernels()[0].T

    def _adapt(self, y: Array, position: np.ndarray) -> None:
        from scipy.ndimage import gaussian_filter1d

        self.bank.adapt(y, np.geomspace(1.5, self.bank.taps / 20, 2 * len(self.bias) + 1)[1::2])
        # The prior is a smoothed histogram of the labels. It extends past the outermost ones by about their usual
        # spacing.
        cells, size = np.round(position * _PHASES).astype(int), len(self.prior)
        margin = 1 + int(2 * size / len(cells))
        first, last = max(cells.min() - margin, 0), min(cells.max() + margin, size - 1)
        counts = np.bincount(cells - first, minlength=last - first + 1) / len(cells)
        prior = np.full(size, _UNSEEN / size)
        prior[first : last + 1] += gaussian_filter1d(counts, 1 + cells.std() * len(cells) ** -0.2)
        self.prior[...] = jnp.asarray(np.log(prior))

    def _logits(self, y: Array) -> Float[Array, "kernels cells"]:
        logits = self.bank(y) + self.bias[...][:, None]
        return logits + self.prior[...] if logits.shape[1] == len(self.prior) else logits

    def _locate(self, y: Array) -> Locations:
        mass = jax.nn.softmax(self._logits(y), axis=None).sum(0)
        below, grid = jnp.cumsum(mass), jnp.arange(len(mass)) / _PHASES
        cell = jnp.argmax(below >= 0.5)
        median = grid[cell] + (0.5 - divide(below[cell] - 0.5, mass[cell])) / _PHASES
        return one_peak(jnp.clip(median, 0, len(y) - 1), root(jnp.sum(mass * (grid - median) ** 2)))

    def _cost(self, y: Array, position: Array) -> Array:
        """Cross-entropy, with the label shared between the two cells beside it."""
        logits = self._logits(y)
        cell, share = jnp.divmod(position * _PHASES, 1)
        beside = jax.nn.logsumexp(logits[:, cell.astype(int) + jnp.arange(2)], 0)
        return jax.nn.logsumexp(logits) - (1 - share) * beside[0] - share * beside[1]
