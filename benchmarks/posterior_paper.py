"""How often SVI fails on the task of Hansen et al.: python benchmarks/posterior_paper.py [SPECTRA STEPS]

SPECTRA and STEPS are for the paper's random start. It has 1,000 and 100,000; fewer steps are made longer in proportion.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
from report import say

import spectrajax as sj
from spectrajax.lineshapes._hansen import fwhm_over_gamma
from spectrajax.simulate._hansen import hansen

KEY, FAILED = jax.random.key(0), 1300
KNOWN = {"baseline": None, "noise": 0.01}


def from_least_squares(task):
    found = sj.analyze(task.y, task.x, shape="hansen_voigt", max_peaks=4, **KNOWN).peaks
    tallest = np.argsort(np.argsort(-np.asarray(found.height))) < np.sum(task.peaks.present, -1, keepdims=True)
    start = found.replace(present=found.present & tallest)
    return sj.bayes.svi(KEY, task.y, task.x, start=start, draws=100, **KNOWN).log_likelihood.mean(-1)


def from_random(task, spectra, steps):
    """Three normals and a beta for each peak, flat priors, one draw a step. The start is a draw of the task's prior."""
    optimiser, x = optax.adam(1e-3 * 100_000 / steps), task.x

    def one(key, y, present):
        def elbo(parameters, key):
            mean, log_scale, log_counts = parameters
            normal = dist.Normal(
                jnp.stack([499 * jax.nn.sigmoid(mean[0]), jnp.exp(mean[1]), jnp.exp(mean[2])]), jnp.exp(log_scale)
            )
            beta, keys = dist.Beta(*jnp.exp(log_counts)), jax.random.split(key)
            (position, height, gamma), eta = normal.sample(keys[0]), beta.sample(keys[1])
            fwhm = jnp.abs(gamma) * fwhm_over_gamma(eta)
            peaks = sj.Peaks(position, height, fwhm, 0, present, eta=eta, shape="hansen_voigt")
            value = sj.log_likelihood(peaks, y, x, **KNOWN)
            return -value - jnp.sum(present * (normal.entropy().sum(0) + beta.entropy())), value

        def step(state, key):
            gradient, value = jax.grad(elbo, has_aux=True)(state[0], key)
            update, moments = optimiser.update(jax.tree.map(jnp.nan_to_num, gradient), state[1])
            return (optax.apply_updates(state[0], update), moments), value

        keys = jax.random.split(key, steps + 1)
        u = jax.random.uniform(keys[0], (3, 4))
        mean = jnp.stack([jax.scipy.special.logit(u[0]), jnp.log(0.2 + 0.6 * u[1]), jnp.log(5 + 10 * u[2])])
        first = (mean, jnp.log(jnp.array([[10.0], [0.1], [1.0]]) * jnp.ones(4)), jnp.zeros((2, 4)))
        return jnp.median(jax.lax.scan(step, (first, optimiser.init(first)), keys[1:])[1][-100:])

    return jax.jit(jax.vmap(one))(jax.random.split(KEY, spectra), task.y[:spectra], task.peaks.present[:spectra])


def main(spectra=100, steps=10_000):
    task = hansen(jax.random.key(1), 1000)
    ours, theirs = (np.sum(~(v >= FAILED)) for v in (from_least_squares(task), from_random(task, spectra, steps)))
    say(
        f"`svi` fails on {ours} of {len(task.y):,} spectra. From the paper's random start, with {steps:,} of its",
        f"100,000 steps, it fails on {theirs} of {spectra:,}.",
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
