"""A guide's output at each step: a distribution of the next peak, and the odds of stopping instead."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid, softplus
from jax.scipy.stats import beta, norm
from jaxtyping import Float

AUXILIARY = 0.01  # the weight of `Proposal.loss` in training
_SHARPNESS = 30.0  # the sharpness of the soft clipping of a form at 0 and 1


def share(value: Array) -> tuple[Array, Array]:
    """Softly clip ``value`` to [0, 1], and return the log slope too. Well inside that range the map is the identity."""
    low, high = _SHARPNESS * value, _SHARPNESS * (value - 1)
    return jnp.clip((softplus(low) - softplus(high)) / _SHARPNESS, 0, 1), log_sigmoid(low) + log_sigmoid(-high)


def to_peak(values: Float[Array, " 4"]) -> Float[Array, " 4"]:
    return jnp.stack([values[0], jnp.exp(values[1]), jnp.exp(values[2]), share(values[3])[0]])


class Proposal(NamedTuple):
    """What ``Guide.propose`` returns: a normal distribution of the next peak, and the odds that there is none.

    Attributes:
        mean: the mean of the position, the log height and the log FWHM, in the units of the ``View``, and of the
            *form*. The form is clipped to run from 0 to 1. It sets ``eta``, the inverse of Pearson's ``exponent``, or
            an EMG's ``tail = sinh(3.8 form - 1.1)``.
        factor: the Cholesky factor of the covariance of those four values, ``[4, 4]``.
        stop: the logit of refusing this peak. That ends the pass, unless the view's maximum is far above the noise.
        loss: an auxiliary loss of the guide's own, which training adds with a weight of 0.01.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> import spectrajax as sj
        >>> mean = jnp.array([80, jnp.log(0.5), jnp.log(10), 0.5])
        >>> proposal = sj.amortized.Proposal(mean, 0.1 * jnp.eye(4), stop=-2.2)
        >>> print(f"{jax.nn.sigmoid(proposal.stop):.1f}")
        0.1
    """

    mean: Float[Array, " 4"]
    factor: Float[Array, "4 4"]
    stop: Float[Array, ""]
    loss: Float[Array, ""] | float = 0.0

    def _centre(self) -> Float[Array, " 4"]:
        return to_peak(self.mean)

    def _spread(self) -> Float[Array, "4 4"]:
        """A factor of the peak's covariance, to first order."""
        return jnp.concatenate([jnp.ones(1), jnp.exp(self.mean[1:3]), jnp.ones(1)])[:, None] * self.factor

    def _draw(self, key: Array) -> tuple[Float[Array, " 4"], Array]:
        """A peak and its log density."""
        unit = jax.random.normal(key, (4,), self.mean.dtype)
        values = self.mean + jnp.sum(self.factor * unit, -1)
        density = jnp.sum(norm.logpdf(unit) - jnp.log(jnp.diagonal(self.factor)))
        return to_peak(values), density - values[1] - values[2] - share(values[3])[1]


class MeanField(NamedTuple):
    """The paper's family: three normals and a beta. Height and width are folded at zero."""

    mean: Float[Array, " 3"]
    deviation: Float[Array, " 3"]
    counts: Float[Array, " 2"]  # the beta's parameters
    stop: Float[Array, ""]
    loss: float = 0.0

    def _centre(self) -> Float[Array, " 4"]:
        return jnp.append(self.mean, self.counts[0] / self.counts.sum())

    def _spread(self) -> Float[Array, "4 4"]:
        total = self.counts.sum()
        return jnp.diag(jnp.append(self.deviation, jnp.sqrt(self.counts.prod() / (total + 1)) / total))

    def _draw(self, key: Array) -> tuple[Float[Array, " 4"], Array]:
        for_normals, for_beta = jax.random.split(key)
        values = self.mean + self.deviation * jax.random.normal(for_normals, (3,), self.mean.dtype)
        eta = jnp.clip(jax.random.beta(for_beta, self.counts[0], self.counts[1], dtype=self.mean.dtype), 1e-5, 1 - 1e-5)
        direct, mirrored = (norm.logpdf(side * values, self.mean, self.deviation) for side in (1, -1))
        density = direct[0] + jnp.logaddexp(direct, mirrored)[1:].sum() + beta.logpdf(eta, *self.counts)
        return jnp.concatenate([values[:1], jnp.abs(values[1:]), eta[None]]), density


def log_counts(stops: Float[Array, " steps"]) -> Float[Array, " counts"]:
    """The log probability of 0, 1, … peaks, from each step's logit of stopping. The last stop is forced."""
    return jnp.pad(jnp.cumsum(log_sigmoid(-stops)), (1, 0)) + jnp.pad(log_sigmoid(stops), (0, 1))
