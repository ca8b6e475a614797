"""Markov chains, in the coordinates of the Laplace approximation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.hmc import hmc

from spectrajax.bayes._laplace import Run, Tick, first_chart
from spectrajax.bayes._target import Target

_ACCEPTANCE = 0.25
_FIRST_STEP = 4.8  # accepted a quarter of the time on a standard normal
_MOST_DIVERGING = 0.01

# From a chain's key, its start and a log density: its first state, and its step. A step takes the state and its own
# number, and gives the state, the point, the chance of acceptance and whether it diverged.
Sampler = Callable[[Array, Array, Callable], tuple[Any, Callable]]


def _run(
    key: Array, target: Target, tick: Tick, sampler: Sampler, draws: int, chains: int, warmup: int, thin: int
) -> Run:
    keys = jax.random.split(key, chains + 1)
    chart, kept = first_chart(keys[-1], target), draws // chains
    length = warmup + kept * thin

    def chain(row: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, key, start = row
        first, step = sampler(key, start, lambda z: target.real_log_density(chart.real(z)))

        def advance(index: Array, carry: tuple) -> tuple:
            state, points, diverging, accepted = carry
            state, z, acceptance, diverged = step(state, index)
            slot, counts = jnp.maximum(index - warmup, 0) // thin, index >= warmup
            tick(number * length + index, chains * length)
            diverging = diverging.at[slot].set(diverging[slot] | (diverged & counts))
            return state, points.at[slot].set(z), diverging, accepted + counts * acceptance

        empty = jnp.zeros((kept, len(start))), jnp.zeros(kept, bool), jnp.zeros(())
        return lax.fori_loop(0, length, advance, (first, *empty))[1:]

    starts = chart.whiten(chart.starts[jnp.arange(chains) % len(chart.starts)])
    points, diverging, accepted = lax.map(chain, (jnp.arange(chains), keys[:-1], starts))
    points = jax.vmap(lambda z: target.constrain(chart.real(z))[0])(points.reshape(draws, -1))
    failed = diverging.mean() > _MOST_DIVERGING * thin
    return Run(points, diverging.ravel(), accepted.mean() / (kept * thin), jnp.zeros(()), failed)


def nuts(
    key: Array, target: Target, tick: Tick, draws: int, chains: int, warmup: int, thin: int, accept: float, depth: int
) -> Run:
    def sampler(key: Array, start: Array, log_density: Callable) -> tuple[Any, Callable]:
        begin, move = hmc(lambda z: -log_density(z), algo="NUTS")

        def step(state: Any, _: Array) -> tuple:
            state = move(state)
            return state, state.z, state.accept_prob, state.diverging

        tuning = {"step_size": 0.5, "target_accept_prob": accept, "max_tree_depth": depth, "adapt_mass_matrix": False}
        return begin(start, warmup, trajectory_length=None, rng_key=key, **tuning), step

    return _run(key, target, tick, sampler, draws, chains, warmup, thin)


def gibbs(key: Array, target: Target, tick: Tick, draws: int, chains: int, warmup: int, thin: int) -> Run:
    order, moving = jnp.argsort(~target.live, stable=True), target.live.sum()

    def sampler(key: Array, start: Array, log_density: Callable) -> tuple[Any, Callable]:
        def sweep(state: tuple, index: Array) -> tuple:
            z, value, log_steps = state
            normal, uniform = jax.random.split(jax.random.fold_in(key, index))
            jumps = jnp.exp(log_steps) * jax.random.normal(normal, z.shape)
            thresholds = jax.random.uniform(uniform, z.shape)

            def update(turn: Array, carry: tuple) -> tuple:
                (z, value, chances), k = carry, order[turn]
                trial = z.at[k].add(jumps[k])
                there = log_density(trial)
                chance = jnp.nan_to_num(jnp.exp(jnp.minimum(there - value, 0)))
                taken = thresholds[k] < chance
                return jnp.where(taken, trial, z), jnp.where(taken, there, value), chances.at[k].set(chance)

            z, value, chances = lax.fori_loop(jnp.zeros_like(moving), moving, update, (z, value, jnp.zeros_like(z)))
            # Robbins–Monro, during the warm-up only, so that the chain proper is Markov.
            log_steps += (index < warmup) * target.live * (chances - _ACCEPTANCE) * 6 / (index + 10)
            return (z, value, log_steps), z, chances.sum() / jnp.maximum(moving, 1), False

        return (start, log_density(start), jnp.log(jnp.zeros_like(start) + _FIRST_STEP)), sweep

    return _run(key, target, tick, sampler, draws, chains, warmup, thin)
