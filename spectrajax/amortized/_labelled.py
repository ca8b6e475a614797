"""The training loss of a simulation: how improbable its true peaks are under the guide.

The ELBO sets a proposal's spread from the curvature of the likelihood, whatever the error of its mean. This loss makes
the spread cover that error too.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid
from jaxtyping import Bool, Float

from spectrajax._runtime.batching import choose
from spectrajax.amortized._guide import Guide
from spectrajax.amortized._observation import Observation
from spectrajax.amortized._proposals import AUXILIARY, MeanField, Proposal
from spectrajax.amortized._view import Taken, View, is_distinct, look, nothing_taken
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION

# A true peak is the one that the guide looks at if it lies within this many of the larger FWHM, its width is within
# this factor of the guess's, and it makes at least this share of the guessed height.
_NEAR, _ALIKE, _SHARE = 0.75, 5.0, 0.2
_FAR = 20.0  # beyond this squared distance in standard deviations, an error counts by its logarithm
_OF_GROSS = 100.0  # the weight of relative errors of order 1, where that logarithm is too flat for a new guide to learn
_OF_STOP = 3.0  # the weight of the decision to stop, against the four values of a peak


def _looked_at(view: View, truth: Float[Array, "peaks 4"], left: Bool[Array, " peaks"]) -> Bool[Array, " peaks"]:
    """Mark the true peak that makes the most of the view's maximum, if any does."""
    (place, height, width), fwhm = (view.guess[0], *jnp.exp(view.guess[1:3])), truth[:, FWHM]
    apart, joint = truth[:, POSITION] - place, fwhm**2 + width**2
    contrast = truth[:, HEIGHT] * fwhm * width**2 * (joint / 2) ** -1.5 * 0.5 ** jnp.minimum(4 * apart**2 / joint, 30)
    fits = left & (jnp.abs(apart) < _NEAR * jnp.maximum(fwhm, width)) & (contrast > _SHARE * height)
    fits &= jnp.abs(jnp.log(fwhm / width)) < jnp.log(_ALIKE)
    return fits & (jnp.arange(len(left)) == jnp.argmax(fits * contrast))


def _surprise(proposal: Proposal | MeanField, peak: Float[Array, " 4"]) -> Array:
    """Minus the log density of a ``peak``, up to a constant, with its height and FWHM on a logarithmic scale."""
    centre, is_size = proposal._centre(), jnp.array([False, True, True, False])
    unit = jnp.where(is_size, centre, 1)
    error, factor = jnp.where(is_size, jnp.log(jnp.where(is_size, peak, 1) / unit), peak - centre), proposal._spread()
    factor, whitened = factor / unit[:, None], list[Array]()
    for k in range(4):
        whitened.append((error[k] - sum(factor[k, j] * z for j, z in enumerate(whitened))) / factor[k, k])
    distance = jnp.sum(jnp.stack(whitened) ** 2)
    tamed = jnp.minimum(distance, _FAR) + _FAR * jnp.log(jnp.maximum(distance / _FAR, 1))
    gross = jnp.sum((error / jnp.ones_like(error).at[POSITION].set(peak[FWHM]))[:3] ** 2)
    return tamed / 2 + jnp.sum(jnp.log(jnp.diagonal(factor))) + _OF_GROSS * jnp.log1p(gross)


def surprise(guide: Guide, observation: Observation, truth: Float[Array, "peaks 4"], most: int) -> Array:
    """The loss of up to ``most`` steps, each of which sees what the guide's earlier peaks have left.

    The guide should refuse a distinct maximum that is no true peak. At any other, it should stop if no true peak is
    left. An absent peak has no height.
    """

    def step(state: tuple[Taken, Array, Array], _: None) -> tuple[tuple, Array]:
        taken, left, reached = state
        view, sign = look(observation, taken, training=True)
        upright = truth.at[:, HEIGHT].multiply(sign)
        proposal, target = guide.propose(view), _looked_at(view, upright, left)
        centre = lax.stop_gradient(proposal._centre())
        peak = jnp.where(target.any(), upright[jnp.argmax(target)], centre)
        loss = target.any() * (_surprise(proposal, peak) + AUXILIARY * proposal.loss)
        is_peak = jnp.where(is_distinct(view), target.any(), left.any())
        loss -= _OF_STOP * log_sigmoid(jnp.where(is_peak, -proposal.stop, proposal.stop))
        taken = choose(
            target.any(), taken.plus(observation, centre, sign * observation.curve(centre)), taken.past(view)
        )
        return (taken, left & ~target, reached * (target.any() | is_distinct(view))), reached * loss

    start = (nothing_taken(observation), truth[:, HEIGHT] != 0, jnp.ones((), truth.dtype))
    return lax.scan(step, start, length=most)[1].sum()
