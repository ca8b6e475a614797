"""The Laplace approximation, truncated at the priors' bounds.

The other methods start from it, and work in its coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Bool, Float

from spectrajax._core.numerics import cholesky, gram, matmul
from spectrajax._engine.linear import apply, embed, solver
from spectrajax._engine.solver import Objective, minimise
from spectrajax.bayes._diagnostics import importance
from spectrajax.bayes._target import Target

_STEPS = 100
_SWEEPS = 4  # Gibbs sweeps; one is exact if the bounds do not interact
_PILOT = 512  # draws for estimating a `Whitening`, plus 8 for each dimension
_FAR = 8.0  # beyond this many standard deviations, a normal tail is approximated by a Rayleigh tail

Tick = Callable[[Array, Array | int], None]  # a progress callback, told that step `index` of `count` is done


class Run(NamedTuple):
    """What a method gives. A diagnostic that does not apply to it is 0."""

    draws: Float[Array, "draws dimensions"]
    diverging: Bool[Array, " draws"]
    acceptance: Array
    pareto_k: Array
    failed: Bool[Array, ""]


class Whitening(NamedTuple):
    """Coordinates ``z`` in which the posterior is nearly a standard normal.

    The unconstrained point is ``centre + root @ z``.
    """

    centre: Float[Array, " dimensions"]
    root: Float[Array, "dimensions dimensions"]

    def real(self, z: Array) -> Array:
        return self.centre + apply(self.root, z)

    def whiten(self, real: Array) -> Array:
        def solve(k: Array, z: Array) -> Array:
            return z.at[:, k].set((real[:, k] - self.centre[k] - jnp.sum(z * self.root[k], -1)) / self.root[k, k])

        return lax.fori_loop(0, len(self.centre), solve, jnp.zeros_like(real))


def _truncated_normal(share: Array, low: Array, high: Array) -> Array:
    """The quantile function of a truncated standard normal.

    The interval is reflected to the lower side, where the distribution function keeps its precision.
    """
    sign = jnp.where(low > -high, -1, 1)
    low, high = jnp.minimum(sign * low, sign * high), jnp.maximum(sign * low, sign * high)
    near = ndtri(ndtr(low) + share * (ndtr(high) - ndtr(low)))
    return sign * jnp.clip(jnp.where(high < -_FAR, -jnp.sqrt(high**2 - 2 * jnp.log(share)), near), low, high)


def _approximate(key: Array, target: Target, count: int) -> tuple[Array, Array, Array]:
    """Return draws, their log density up to a constant, and whether the search for the mode failed to converge."""
    low, high = target.inner
    best = minimise(Objective(target.quadratic, low, high, target.longest), target.start, 1e-2, _STEPS)
    curvature, size = best.curvature, len(low)
    root = cholesky(jax.vmap(solver(curvature, jnp.ones(size, bool), None))(jnp.eye(size)))
    # If the mode is at a bound, the density is still rising there, so the normal is centred beyond the bound.
    resting = (best.theta <= low) | (best.theta >= high)
    mean = matmul(jnp.where(resting, jnp.nan_to_num(jax.grad(target.log_density)(best.theta)), 0), root)

    def update(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        """A Gibbs step of the truncated normal along one whitened coordinate, for all draws at once."""
        (z, moved), (k, key) = state, step
        along = root[:, k, None]
        ends = [((end - best.theta)[:, None] - moved) / jnp.where(along == 0, 1, along) for end in (low, high)]
        least = jnp.minimum(jnp.max(jnp.where(along == 0, -jnp.inf, jnp.minimum(*ends)), 0), 0)
        most = jnp.maximum(jnp.min(jnp.where(along == 0, jnp.inf, jnp.maximum(*ends)), 0), 0)
        share = jax.random.uniform(key, (count,), minval=1e-6, maxval=1 - 1e-6)
        new = mean[k] + _truncated_normal(share, z[k] + least - mean[k], z[k] + most - mean[k])
        return (z.at[k].set(new), moved + along * (new - z[k])), None

    steps = jnp.tile(jnp.arange(size), _SWEEPS), jax.random.split(key, _SWEEPS * size)
    z, moved = lax.scan(update, (jnp.zeros((size, count)),) * 2, steps)[0]
    log_density = jnp.sum(z * (mean[:, None] - z / 2), 0)
    return jnp.clip(best.theta + moved.T, low, high), log_density, ~(best.remaining < 0.5)


def laplace(key: Array, target: Target, tick: Tick, draws: int, oversample: int) -> Run:
    keys = jax.random.split(key, 3)
    points, log_density, short = _approximate(keys[0], target, draws * oversample)
    log_weights = lax.map(target.log_density, points) - log_density
    pareto_k, unreliable = importance(log_weights)
    if oversample > 1:  # systematic resampling, with Ionides' cap on the weights
        weights = jax.nn.softmax(log_weights)
        passed = jnp.cumsum(jnp.minimum(weights, len(weights) ** -0.5))
        marks = passed[-1] * (jax.random.permutation(keys[1], draws) + jax.random.uniform(keys[2])) / draws
        points = points[jnp.minimum(jnp.searchsorted(passed, marks), len(points) - 1)]
    return Run(points, jnp.zeros(draws, bool), jnp.zeros(()), pareto_k, short | unreliable)


def whitening_of(real: Array) -> Whitening:
    """The ``Whitening`` that whitens these unconstrained points, from their mean and covariance."""
    centre = real.mean(0)
    covariance = gram((real - centre).T) / len(real)
    rounding = (jnp.finfo(real.dtype).eps * (jnp.abs(centre) + 1e-3)) ** 2
    return Whitening(centre, cholesky(covariance + embed(rounding)))


def pilot(key: Array, target: Target) -> Array:
    """A pilot sample from the Laplace approximation, large enough to estimate a covariance."""
    return _approximate(key, target, _PILOT + 8 * len(target.low))[0]
