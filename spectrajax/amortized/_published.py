"""The network of Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data"."""

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import Array

from spectrajax._core.arguments import static_number, whole_number
from spectrajax.amortized._guide import Guide
from spectrajax.amortized._proposals import MeanField
from spectrajax.amortized._view import View
from spectrajax.training._layers import Conv, Linear


class Published(Guide):
    """The paper's guide: two convolutions and two dense layers over the whole residual.

    It proposes a peak as three independent normals, for position, height and FWHM, and a beta for η. The defaults are
    the paper's sizes. No weights are shipped for it: the paper's training takes three million steps.

    Args:
        n: the number of samples in a spectrum. The guide accepts no other length.
        channels: the number of channels of each convolution, and of units in the hidden dense layer.
        kernel: the length of the first convolution, in samples. The second has length 1.
        tallest: the greatest height, in units of the noise.
        widest: the greatest FWHM, in samples.
        rngs: Flax's random streams, which initialise the weights.

    Examples:
        >>> import jax
        >>> from flax import nnx
        >>> import spectrajax as sj
        >>> guide = sj.amortized.Published(n=32, channels=4, kernel=5, rngs=nnx.Rngs(0))
        >>> sum(weights.size for weights in jax.tree.leaves(nnx.state(guide)))
        605

    References:
        Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data".
    """

    kind = "published_guide"

    def __init__(
        self,
        *,
        n: int = 500,
        channels: int = 128,
        kernel: int = 100,
        tallest: float = 100.0,
        widest: float = 50.0,
        rngs: nnx.Rngs,
    ) -> None:
        super().__init__(n=n, channels=channels, kernel=kernel, tallest=tallest, widest=widest)
        self.n, channels = whole_number("n", n, 5), whole_number("channels", channels, 1)
        self.tallest, self.widest = static_number("tallest", tallest, 1), static_number("widest", widest, 1)
        self.wide = Conv(1, channels, whole_number("kernel", kernel, 1), rngs=rngs)
        self.narrow = Linear(channels, channels, rngs=rngs)
        self.whole = Linear(n * channels, channels, rngs=rngs)
        self.leave = Linear(channels, 9, rngs=rngs)

    def propose(self, view: View) -> MeanField:  # noqa: D102 (as in Guide)
        if (n := len(view.residual)) != self.n:
            raise ValueError(f"y must have the {self.n} samples that this guide was built for, not {n}")
        tallest = self.tallest * jnp.mean(view.noise)
        h = jnp.tanh(self.narrow(jnp.tanh(self.wide(((view.residual + view.baseline) / tallest)[:, None]))))
        out = self.leave(jnp.tanh(self.whole(h.ravel())))
        ranges = jnp.stack([self.n - 1, tallest, self.widest]).astype(out.dtype)
        return MeanField(
            ranges * jax.nn.sigmoid(out[:3]), ranges * jnp.exp(out[3:6] - 4), jnp.exp(out[6:8] + 1), out[8]
        )


def cyclic_schedule(
    steps: int = 3_000_000, low: float = 1e-6, high: float = 1e-4, period: int = 4000
) -> optax.Schedule:
    """The learning rate schedule of ``Published``: a triangular wave, divided by 10 for the last third of training.

    At step ``t`` the wave is ``low + (high - low) · (1 - |2 (t mod period) / period - 1|)``. The defaults are those of
    Hansen, Alstrøm and Schmidt.

    Args:
        steps: the total number of training steps.
        low: the rate at the start and the end of each period.
        high: the rate in the middle of each period.
        period: the length of a period, in steps.

    Returns:
        A function from the step to the rate, which any Optax optimizer accepts.

    Examples:
        >>> import spectrajax as sj
        >>> rate = sj.amortized.cyclic_schedule(steps=600, low=0.1, high=0.5, period=200)
        >>> [round(float(rate(step)), 3) for step in (0, 50, 100, 200, 500)]
        [0.1, 0.3, 0.5, 0.1, 0.05]

    References:
        Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data".

        Smith, "Cyclical learning rates for training neural networks", IEEE Winter Conference on Applications of
        Computer Vision, 464 (2017). https://doi.org/10.1109/WACV.2017.58
    """

    def rate(step: Array) -> Array:
        triangle = low + (high - low) * (1 - jnp.abs(2 * (step % period) / period - 1))
        return jnp.where(step < 2 * steps // 3, triangle, triangle / 10)

    return rate
