"""The one-dimensional ResUNet and its two ablations."""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jaxtyping import Float

from spectrajax._core.arguments import choice, static_number, whole_number
from spectrajax._core.smoother import smoother
from spectrajax.baseline._resunet.resampling import CELLS, FEATURES, Resampled
from spectrajax.training import Network
from spectrajax.training._layers import Conv, Linear

_REACH = 8.0  # λ^¼, in cells, that the untrained network gives
_LEAST_WEIGHT = 1e-5


class _Block(nnx.Module):
    def __init__(self, channels: int, kernel: int, residual: bool, rngs: nnx.Rngs) -> None:
        # There is no normalisation layer, so a residual branch is initialised with small weights.
        start = nnx.initializers.variance_scaling(0.2 if residual else 2.0, "fan_in", "normal")
        self.first = Conv(channels, channels, kernel, kernel_init=nnx.initializers.he_normal(), rngs=rngs)
        self.second = Conv(channels, channels, kernel, kernel_init=start, rngs=rngs)
        self.residual = residual

    def __call__(self, h: Array) -> Array:
        branch = self.second(jax.nn.relu(self.first(h)))
        return h + branch if self.residual else jax.nn.relu(branch)


class ResUNet(Network):
    """The network of ``resunet``: a U-Net of residual blocks, in which each level halves the length.

    ::

        block(h) = h + conv(relu(conv(h)))
        widths[level] = round(channels * beta**level)

    The published network outputs the corrected spectrum directly. That is not precise enough for a baseline that is 200
    times the noise, so this network controls a Whittaker smoother instead. For each cell it outputs a weight, a
    stiffness, and an amount to subtract from the signal.

    Args:
        channels: The number of channels at the finest level.
        beta: The factor, from 1 to 2, by which the channels grow at each level.
        levels: The number of levels, from 1 to 8.
        kernel: The length of the convolutions.
        variant: ``"resunet"``; ``"unet"``, which lacks the blocks' shortcuts; or ``"resnet"``, which lacks the U-Net's
            skip connections.
        rngs: The random streams that initialise the weights.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> from flax import nnx
        >>> import spectrajax as sj
        >>> outline = nnx.eval_shape(lambda: sj.baseline.ResUNet(channels=4, beta=2, levels=3, rngs=nnx.Rngs(0)))
        >>> outline.widths
        (4, 8, 16)

    References:
        Chen and others, "Baseline correction using a deep-learning model combining ResNet and UNet", Analyst 147, 4285
        (2022).
    """

    kind = "resunet"

    def __init__(
        self,
        *,
        channels: int = 10,
        beta: float = 1.5,
        levels: int = 6,
        kernel: int = 5,
        variant: str = "resunet",
        rngs: nnx.Rngs,
    ) -> None:
        super().__init__(channels=channels, beta=beta, levels=levels, kernel=kernel, variant=variant)
        choice("levels", whole_number("levels", levels, 1), range(1, CELLS.bit_length()))
        choice("variant", variant, ("resunet", "unet", "resnet"))
        channels, beta = whole_number("channels", channels, 1), static_number("beta", beta, 1, 2)
        kernel = whole_number("kernel", kernel, 1)
        self.widths = widths = tuple(round(channels * beta**level) for level in range(levels))
        steps = list(zip(widths, widths[1:], strict=False))
        self.across = variant != "resnet"
        self.enter = Linear(FEATURES, channels, rngs=rngs)
        self.contracting = nnx.List(_Block(width, kernel, variant != "unet", rngs) for width in widths)
        self.down = nnx.List(Linear(2 * fine, coarse, rngs=rngs) for fine, coarse in steps)
        self.up = nnx.List(Linear(coarse, 2 * fine, rngs=rngs) for fine, coarse in steps)
        self.join = nnx.List(Linear((1 + self.across) * fine, fine, rngs=rngs) for fine, _ in steps)
        self.expanding = nnx.List(_Block(fine, kernel, variant != "unet", rngs) for fine, _ in steps)
        self.leave = Linear(channels, 3, kernel_init=nnx.initializers.zeros, rngs=rngs)

    @classmethod
    def published(cls, *, variant: str = "resunet", rngs: nnx.Rngs) -> "ResUNet":
        """An untrained network of the published size, 32 to 243 channels. No weights of this size are shipped.

        Args:
            variant: ``"resunet"``, ``"unet"`` or ``"resnet"``.
            rngs: The random streams that initialise the weights.

        Returns:
            A network for ``train_resunet(model=...)``.
        """
        return cls(channels=32, variant=variant, rngs=rngs)

    def __call__(self, features: Float[Array, "cells features"]) -> Float[Array, "cells 3"]:
        h, kept = self.contracting[0](self.enter(features)), []
        for level in range(len(self.down)):
            kept.append(h)
            h = self.contracting[level + 1](self.down[level](h.reshape(len(h) // 2, -1)))
        for level in reversed(range(len(self.up))):
            h = self.up[level](h).reshape(2 * len(h), -1)
            h = self.expanding[level](self.join[level](jnp.concatenate([h, kept[level]], 1) if self.across else h))
        return self.leave(h)


def curve(model: ResUNet, resampled: Resampled) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
    """The baseline in the units of ``resampled.y``, and the weights."""
    trust, excess, looseness = model(resampled.features).T
    weights = jax.nn.sigmoid(2 * trust - 4 * resampled.features[:, 1]) * resampled.known
    compliance = jnp.exp(12 * jnp.tanh(looseness / 6)) / _REACH**4
    fit = smoother(jnp.arange(CELLS, dtype=weights.dtype), weights + _LEAST_WEIGHT, compliance)
    return fit.smooth(resampled.y - jnp.sinh(6 * jnp.tanh(excess / 6))), weights
