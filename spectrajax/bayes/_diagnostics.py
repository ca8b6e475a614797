"""Convergence diagnostics that run compiled. They follow ArviZ's definitions, against which they are tested."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softmax
from jax.scipy.special import ndtri
from jaxtyping import Float

from spectrajax._core.numerics import divide

_LARGEST_K = 0.7
# The smallest acceptable effective sample size under the importance weights, as a fraction of the draws.
_LEAST_SHARE = 0.05


def _normal_scores(values: Array) -> Array:
    flat = values.ravel()
    ordered = jnp.sort(flat)
    rank = (jnp.searchsorted(ordered, flat, "left") + jnp.searchsorted(ordered, flat, "right") + 1) / 2
    return ndtri((rank.astype(values.dtype) - 3 / 8) / (len(flat) + 1 / 4)).reshape(values.shape)


def _variances(chains: Array) -> tuple[Array, Array]:
    """The variance within the chains, and the overall variance."""
    n, within = chains.shape[1], chains.var(1, ddof=1).mean()
    return within, within * (n - 1) / n + chains.mean(1).var(ddof=1)


def _effective(chains: Array) -> Array:
    """The effective sample size, by Geyer's initial monotone sequence on the chains' pooled autocorrelation."""
    n, (within, overall) = chains.shape[1], _variances(chains)
    power = jnp.abs(jnp.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * n)) ** 2
    correlation = (1 - divide(within - jnp.fft.irfft(power.mean(0))[:n] / n, overall)).at[0].set(1)
    pairs = correlation[: n // 2 * 2].reshape(-1, 2)
    kept = lax.cummin(pairs.sum(1))
    after = pairs[jnp.minimum(jnp.sum(kept > 0), len(pairs) - 1), 0]
    time = 2 * jnp.sum(jnp.maximum(kept, 0)) - 1 + jnp.maximum(after, 0)
    return chains.size / jnp.maximum(time, 1 / math.log10(chains.size))


def mixing(chains: Float[Array, "chains draws"]) -> tuple[Array, Array]:
    """The rank-normalised split R-hat and the bulk effective sample size.

    For a constant, they are 1 and the number of draws.
    """
    half = chains.shape[1] // 2
    split = jnp.concatenate([chains[:, :half], chains[:, -half:]])
    scores = lax.map(_normal_scores, jnp.stack([split, jnp.abs(split - jnp.median(split))]))
    ratios = [overall / jnp.maximum(within, 1e-12) for within, overall in map(_variances, scores)]
    constant = jnp.ptp(split) == 0
    return jnp.where(constant, 1, jnp.sqrt(jnp.maximum(*ratios))), jnp.where(
        constant, chains.size, _effective(scores[0])
    )


def pareto_k(log_weights: Float[Array, " draws"]) -> Array:
    """The shape of a generalised Pareto distribution fitted to the largest weights, by Zhang and Stephens' method."""
    n = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    largest = jnp.sort(log_weights)[-n - 1 :]
    weights = jnp.exp(jnp.maximum(largest - largest[-1], -40))
    tail, trials = jnp.maximum(weights[1:] - weights[0], 1e-20), 30 + int(math.sqrt(n))
    grid = (1 - np.sqrt(trials / (np.arange(trials) + 0.5))) / (3 * tail[max(int(n / 4 + 0.5) - 1, 0)]) + 1 / tail[-1]
    shapes = jnp.log1p(-grid[:, None] * tail).mean(1)
    best = jnp.sum(grid * softmax(n * (jnp.log(-grid / shapes) - shapes - 1)))
    return jnp.nan_to_num((n * jnp.log1p(-best * tail).mean() + 5) / (n + 10), nan=10)


def importance(log_weights: Array) -> tuple[Array, Array]:
    """Pareto k, and whether an approximation is far from the posterior.

    A normal has lighter tails than most posteriors, so k alone would reject some approximations whose bulk is right.
    The effective sample size must be low as well.
    """
    k, share = pareto_k(log_weights), 1 / jnp.sum(softmax(log_weights) ** 2) / len(log_weights)
    return k, (k > _LARGEST_K) & ~(share > _LEAST_SHARE)
