"""Markov chains, in the coordinates of the Laplace approximation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree
from numpyro.infer.hmc import hmc

from spectrajax._runtime.batching import choose
from spectrajax.bayes._laplace import Run, Tick, pilot
from spectrajax.bayes._target import Target
from spectrajax.bayes._transport import TransportMap, bent, feature_count, flat, soft_bounds

_ACCEPTANCE = 0.25
_FIRST_STEP = 4.8  # this step is accepted a quarter of the time on a standard normal
_MOST_DIVERGING = 0.01
_CAREFUL = 0.98  # the target acceptance rate of NUTS once a posterior has proved hard to sample
_WARMUPS = 6  # the maximum number of warm-ups
_EASY = 0.45  # if the tuned step is at least this fraction of a standard normal's, the coordinates are good enough
_THINNER = 3  # the factor on `thin` if the steps stay short, applied again each time that the chains disagree
_THINNEST = 27
_AGREED = 1.015  # the R-hat below which the chains agree

# A sampler takes a chain's key, its start, a log density, and whether that density has proved hard to sample. It
# returns the initial state and a step function. The step function takes the state and the step's index. It returns the
# new state, the point, the acceptance probability, whether the step diverged, and the step size relative to that for a
# standard normal.
Sampler = Callable[[Array, Array, Callable, Array], tuple[PyTree, Callable]]


class _Stage(NamedTuple):
    number: Array
    transport: TransportMap
    z: Array  # each chain's current point
    states: PyTree
    visited: Array  # the unconstrained points of all warm-ups
    thinner: Array
    last: Array  # whether the warm-up is over


def _r_hat(chains: Array) -> Array:
    """The largest split R-hat of any parameter."""
    half = chains.shape[1] // 2
    split = jnp.concatenate([chains[:, :half], chains[:, -half:]])
    return jnp.sqrt(1 + jnp.max(split.mean(1).var(0) / (split.var(1).mean(0) + 1e-20), initial=0))


def _run(
    key: Array, target: Target, tick: Tick, sampler: Sampler, draws: int, chains: int, warmup: int, thin: int
) -> Run:
    """Warm up the chains, and then draw.

    While the tuned steps are short, a transport map is fitted to the points so far and the warm-up is repeated. If the
    steps stay short and the chains disagree, the draws are taken again with more thinning.
    """
    keys, kept, size = jax.random.split(key), draws // chains, len(target.low)
    first = pilot(keys[0], target)
    box, room = soft_bounds(target, first), max(kept, warmup)
    enough = chains * warmup >= 4 * feature_count(size)

    def begin(transport: TransportMap, hard: Array, key: Array, z: Array) -> tuple[PyTree, Callable]:
        def log_density(z: Array) -> Array:
            vector, volume = box.constrain(transport.real(z))
            return target.log_density(vector) + volume

        return sampler(key, z, log_density, hard)

    def chain(stage: _Stage, key: Array, z: Array, state: PyTree) -> tuple:
        fresh, step = begin(stage.transport, stage.number > stage.last, key, z)
        every = jnp.where(stage.last, jnp.where(stage.thinner > 1, stage.thinner * max(thin, 2), thin), 1)
        length = jnp.where(stage.last, kept * every, warmup)

        def advance(index: Array, carry: tuple) -> tuple:
            state, _, _, points, diverging, accepted = carry
            state, z, acceptance, diverged, stride = step(state, index + stage.last * warmup)
            tick(stage.last * index, length)
            points, diverging = points.at[index // every].set(z), diverging.at[index // every].add(diverged / every)
            return state, z, stride, points, diverging, accepted + acceptance / length

        empty = jnp.ones(()), jnp.zeros((room, size)), jnp.zeros(room), jnp.zeros(())
        return lax.fori_loop(jnp.zeros_like(length), length, advance, (choose(stage.last, state, fresh), z, *empty))

    def one_stage(carry: tuple) -> tuple:
        stage = carry[0]
        own = jax.random.split(jax.random.fold_in(keys[1], stage.number), chains)
        states, z, stride, points, *rest = jax.vmap(functools.partial(chain, stage))(own, stage.z, stage.states)
        real, hard = jax.vmap(jax.vmap(stage.transport.real))(points), jnp.log(stride).mean() < jnp.log(_EASY)
        again = hard & ~stage.last & (stage.number + 1 < (_WARMUPS if enough else 2))
        visited, transport = stage.visited.at[stage.number].set(real[:, :warmup], mode="drop"), stage.transport

        def refit() -> tuple[TransportMap, Array]:
            weights = jnp.broadcast_to((jnp.arange(_WARMUPS) <= stage.number)[:, None, None], visited.shape[:3])
            transport, z = bent(visited.reshape(-1, size), weights.ravel().astype(real.dtype))
            return transport, z.reshape(visited.shape)[stage.number, :, -1]

        if enough:
            transport, z = lax.cond(again, refit, lambda: (transport, z))
        is_slow = (stage.thinner > 1) & (stage.thinner < _THINNEST) & (_r_hat(real[:, :kept]) > _AGREED + 2 / kept)
        thinner = jnp.where(stage.last, _THINNER * stage.thinner, jnp.where(hard, _THINNER, 1))
        return (
            _Stage(stage.number + 1, transport, z, states, visited, thinner, ~again),
            stage.last & ~is_slow,
            real,
            *rest,
        )

    (transport, z), no = flat(box.unconstrain(first), chains), jnp.asarray(False)
    state = jax.eval_shape(lambda: begin(transport, no, keys[1], z[0])[0])
    states = jax.tree.map(lambda leaf: jnp.zeros((chains, *leaf.shape), leaf.dtype), state)
    stage = _Stage(
        jnp.asarray(0), transport, z, states, jnp.zeros((_WARMUPS, chains, warmup, size)), jnp.asarray(1), no
    )
    empty = jnp.zeros((chains, room, size)), jnp.zeros((chains, room)), jnp.zeros(chains)
    real, diverging, accepted = lax.while_loop(lambda carry: ~carry[1], one_stage, (stage, no, *empty))[2:]
    points, diverging = jax.vmap(box.constrain)(real[:, :kept].reshape(draws, size))[0], diverging[:, :kept].ravel()
    return Run(points, diverging > 0, accepted.mean(), jnp.zeros(()), diverging.mean() > _MOST_DIVERGING)


def _refreshed(key: Array, state: PyTree, log_density: Callable) -> PyTree:
    """An independence Metropolis step, with a standard normal proposal.

    A Hamiltonian trajectory conserves energy, so with NUTS alone the distance from the centre changes slowly.
    """
    normal = jax.random.normal(key, (len(state.z) + 2,))
    z, threshold = normal[2:], -jnp.sum(normal[:2] ** 2) / 2  # the log of a uniform variable
    value, slope = jax.value_and_grad(log_density)(z)
    odds = value + state.potential_energy + jnp.sum(z**2 - state.z**2) / 2
    taken = (odds > threshold) & jnp.all(jnp.isfinite(slope))
    new = choose(taken, (z, -slope, -value), (state.z, state.z_grad, state.potential_energy))
    return state._replace(z=new[0], z_grad=new[1], potential_energy=new[2])


def nuts(
    key: Array, target: Target, tick: Tick, draws: int, chains: int, warmup: int, thin: int, accept: float, depth: int
) -> Run:
    def sampler(key: Array, start: Array, log_density: Callable, hard: Array) -> tuple[PyTree, Callable]:
        keys = jax.random.split(key)
        begin, move = hmc(lambda z: -log_density(z), algo="NUTS")

        def step(state: PyTree, index: Array) -> tuple:
            state = _refreshed(jax.random.fold_in(keys[1], index), move(state), log_density)
            stride = state.adapt_state.step_size * len(start) ** 0.25 / 1.2
            return state, state.z, state.accept_prob, state.diverging, stride

        wanted = jnp.where(hard, max(accept, _CAREFUL), accept)
        tuning = {"step_size": 0.5, "target_accept_prob": wanted, "max_tree_depth": depth, "adapt_mass_matrix": False}
        return begin(start, warmup, trajectory_length=None, rng_key=keys[0], **tuning), step

    # An accelerator would otherwise compute NumPyro's energies in low precision.
    with jax.default_matmul_precision("highest"):
        return _run(key, target, tick, sampler, draws, chains, warmup, thin)


def gibbs(key: Array, target: Target, tick: Tick, draws: int, chains: int, warmup: int, thin: int) -> Run:
    def sampler(key: Array, start: Array, log_density: Callable, hard: Array) -> tuple[PyTree, Callable]:
        def sweep(state: tuple, index: Array) -> tuple:
            z, value, log_steps = state
            normal, uniform = jax.random.split(jax.random.fold_in(key, index))
            jumps = jnp.exp(log_steps) * jax.random.normal(normal, z.shape)
            thresholds = jax.random.uniform(uniform, z.shape)

            def update(k: Array, carry: tuple) -> tuple:
                z, value, chances = carry
                trial = z.at[k].add(jumps[k])
                there = log_density(trial)
                chance = jnp.nan_to_num(jnp.exp(jnp.minimum(there - value, 0)))
                taken = thresholds[k] < chance
                return jnp.where(taken, trial, z), jnp.where(taken, there, value), chances.at[k].set(chance)

            z, value, chances = lax.fori_loop(0, len(z), update, (z, value, jnp.zeros_like(z)))
            # Robbins–Monro tuning of the steps. It stops after the warm-up, so that the chain is Markov from then on.
            log_steps += (index < warmup) * (chances - _ACCEPTANCE) * 6 / (index + 10)
            return (z, value, log_steps), z, chances.mean(), False, jnp.exp(log_steps.mean()) / _FIRST_STEP

        return (start, log_density(start), jnp.log(jnp.zeros_like(start) + _FIRST_STEP)), sweep

    return _run(key, target, tick, sampler, draws, chains, warmup, thin)
