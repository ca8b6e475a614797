"""Stochastic variational inference. Each family gives draws and their log density in unconstrained coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.nn import log_sigmoid
from jaxtyping import PyTree

from spectrajax._engine.linear import apply, embed
from spectrajax.bayes._diagnostics import importance
from spectrajax.bayes._laplace import Run, Tick, Whitening, pilot, whitening_of
from spectrajax.bayes._target import Target

_PARTICLES = 4
_RATE = 0.04  # the learning rate, in standard deviations of the Laplace approximation
_DRIFT = 0.5  # convergence needs a smaller mean gradient over the last third of the steps, in the same units


class FullRank:
    """A normal with any covariance."""

    def __init__(self, whitening: Whitening, target: Target) -> None:
        size = len(whitening.centre)
        self.whitening, self.first = whitening, (jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size)))

    def draw(self, parameters: PyTree, key: Array, count: int) -> tuple[Array, Array]:
        """Draw unconstrained points, with their log density up to a constant.

        Gradients flow only through the points.
        """
        mean, log_scale, lower = parameters
        noise = jax.random.normal(key, (count, len(mean)))
        # Gradient noise enters every entry of a row, so the off-diagonal steps shrink as the dimension grows.
        root = embed(jnp.exp(log_scale)) + jnp.tril(lower, -1) / np.sqrt(1 + len(mean) / 4)
        z = mean + apply(root, noise)
        fixed = lax.stop_gradient(root)
        moved = jax.scipy.linalg.solve_triangular(fixed, (z - lax.stop_gradient(z)).T, lower=True).T
        return self.whitening.real(z), -jnp.sum((noise + moved) ** 2, -1) / 2


class MeanField:
    """The family of Hansen et al.: independent normals, and a beta for each η, whose logit is its coordinate."""

    def __init__(self, whitening: Whitening, target: Target) -> None:
        size = len(whitening.centre)
        self.first, self.centre = (jnp.zeros(size), jnp.zeros(size)), whitening.centre
        # For a normal posterior, the optimal scale is each parameter's standard deviation given all the others.
        self.scale = lax.rsqrt(jnp.sum(whitening._replace(centre=0 * whitening.centre).whiten(jnp.eye(size)) ** 2, -1))
        self.etas = np.flatnonzero(target.names == "eta")

    def _natural(self, parameters: PyTree) -> tuple[Array, Array, Array]:
        mean, scale = self.centre + self.scale * parameters[0], self.scale * jnp.exp(parameters[1])
        logit = mean[self.etas]
        return mean, scale, (1 + jnp.exp(jnp.stack([logit, -logit]))) / scale[self.etas] ** 2

    def draw(self, parameters: PyTree, key: Array, count: int) -> tuple[Array, Array]:
        (mean, scale, counts), keys = self._natural(parameters), jax.random.split(key)
        gammas = jax.random.loggamma(keys[0], counts, (count, *counts.shape))
        real = mean + scale * jax.random.normal(keys[1], (count, len(mean)))
        real = real.at[:, self.etas].set(gammas[:, 0] - gammas[:, 1])
        mean, scale, (a, b) = lax.stop_gradient((mean, scale, counts))
        beta = a * log_sigmoid(real[:, self.etas]) + b * log_sigmoid(-real[:, self.etas])
        return real, (-(((real - mean) / scale) ** 2) / 2).at[:, self.etas].set(beta).sum(-1)


FAMILIES: dict[str, type[FullRank] | type[MeanField]] = {"full_rank": FullRank, "mean_field": MeanField}


def svi(key: Array, target: Target, tick: Tick, draws: int, name: str, steps: int) -> Run:
    keys = jax.random.split(key, 3)
    family = FAMILIES[name](whitening_of(jax.vmap(target.unconstrain)(pilot(keys[0], target))), target)
    optimiser = optax.chain(optax.clip(10.0), optax.adam(optax.cosine_decay_schedule(_RATE, steps), b2=0.99, eps=0.03))

    def loss(parameters: PyTree, key: Array) -> Array:
        real, log_density = family.draw(parameters, key, _PARTICLES)
        return jnp.mean(log_density - jax.vmap(target.real_log_density)(real))

    def step(carry: tuple, index: Array) -> tuple[tuple, Array]:
        parameters, state = carry
        gradient = jax.tree.map(jnp.nan_to_num, jax.grad(loss)(parameters, jax.random.fold_in(keys[1], index)))
        update, state = optimiser.update(gradient, state)
        tick(index, steps)
        return (optax.apply_updates(parameters, update), state), gradient[0]

    (parameters, _), slopes = lax.scan(step, (family.first, optimiser.init(family.first)), jnp.arange(steps))
    last = slopes[-max(steps // 3, 1) :]
    drifting = ~jnp.all(jnp.abs(last.mean(0)) < _DRIFT + 3 * last.std(0) / np.sqrt(len(last)))
    real, log_density = family.draw(parameters, keys[2], draws)
    pareto_k, unreliable = importance(lax.map(target.real_log_density, real) - log_density)
    # The mean-field family is always too narrow, so a high Pareto k does not count as a failure.
    failed = drifting | (unreliable & (name == "full_rank"))
    return Run(jax.vmap(target.constrain)(real)[0], jnp.zeros(draws, bool), jnp.zeros(()), pareto_k, failed)
