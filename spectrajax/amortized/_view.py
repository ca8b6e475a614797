"""A guide's input at each step, and the peaks that it has subtracted so far."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.maxima import threshold
from spectrajax._core.numerics import argmax
from spectrajax.amortized._filters import REACHES, RESPONSES, at_all_scales, filtered
from spectrajax.amortized._observation import Observation

_HEIGHT_PER_CONTRAST = 1.6
# The fraction of a peak's height that may remain after it is subtracted. That remainder must not outscore the next real
# peak.
_MISFIT = 0.025
_FALSE_ALARM = 1e-3  # the chance that a blank has a distinct maximum


@dataclasses.dataclass(frozen=True)
class View:
    """What ``Guide.propose`` sees of one spectrum.

    The samples are in the order of ascending ``x``, without gaps or spikes, and scaled so that the signal's range is
    about 1. Positions and widths are in samples. If the next peak is negative, the arrays are negated, so a guide
    always sees a positive peak.

    Attributes:
        residual: the signal minus the earlier peaks and ``baseline``, ``[n]``.
        baseline: a rough estimate of the baseline, ``[n]``.
        taken: the sum of the earlier peaks, ``[n]``.
        noise: the standard deviation of white noise that would disturb ``guess`` as the real noise does, ``[n]``.
        ends: the first and the last sample that is not missing.
        guess: the most distinct maximum of ``residual``, in the form of ``Proposal.mean``. Its width is accurate to a
            factor of 2.
        score: the contrast of that maximum in units of the noise. In pure noise it seldom exceeds 4.5.

    Examples:
        A guide without weights, which takes each distinct maximum as it is:

        >>> import jax.numpy as jnp, numpy as np
        >>> import spectrajax as sj
        >>> class Greedy(sj.amortized.Guide):
        ...     def propose(self, view: sj.amortized.View):
        ...         return sj.amortized.Proposal(view.guess, 0.1 * jnp.eye(4), stop=10 * (6 - view.score))
        >>> x, noise = np.arange(256.0), np.random.default_rng(0).normal(0, 0.1, 256)
        >>> y = sj.evaluate(sj.Peaks([80, 170], [8, 4], 10, eta=0.5), x).sum(0) + noise
        >>> sj.amortized.infer(y, x, guide=Greedy()).table()["position"].round().tolist()
        [80.0, 170.0]
    """

    residual: Float[Array, " n"]
    baseline: Float[Array, " n"]
    taken: Float[Array, " n"]
    noise: Float[Array, " n"]
    ends: Float[Array, " 2"]
    guess: Float[Array, " 4"]
    score: Float[Array, ""]
    _observation: Observation
    _training: bool = False  # whether a guide may cut the gradients between its own parts


class Taken(NamedTuple):
    curve: Float[Array, " n"]
    misfit: Float[Array, "blocks 1 32"]  # the variance of the errors left by subtracting the peaks

    def plus(self, observation: Observation, peak: Float[Array, " 4"], curve: Array) -> "Taken":
        position, height, fwhm, _ = peak
        around = _MISFIT * height / (1 + ((observation.scales.place - position) / fwhm) ** 2)
        return Taken(self.curve + curve, self.misfit + around**2 * jnp.maximum(fwhm / 6, 1))

    def past(self, view: View) -> "Taken":
        """Count the view's maximum as misfit at its own scale. It may be a cluster, whose peaks a finer one shows."""
        scales, (height, fwhm) = view._observation.scales, jnp.exp(view.guess[1:3])
        own = (fwhm > 0.75 * REACHES[0] * scales.rate) & (fwhm < 1.5 * REACHES[1] * scales.rate)
        there = own & (jnp.abs(scales.place - view.guess[0]) < 0.75 * fwhm)
        return Taken(self.curve, self.misfit + there * scales.rate * height**2)


def least_score(view: View) -> Array:
    """The score that a maximum of pure noise seldom reaches."""
    return threshold(view.ends[1] - view.ends[0] + 1, jnp.asarray(_FALSE_ALARM, view.score.dtype))


def is_distinct(view: View) -> Array:
    return view.score > least_score(view)


def nothing_taken(observation: Observation) -> Taken:
    zeros = jnp.zeros_like(observation.raw)
    return Taken(zeros, jnp.full(observation.scales.place.shape, zeros[0]))


def scores(observation: Observation, residual: Array, misfit: Array | float) -> Float[Array, "blocks 2 32"]:
    """The contrasts of a ``residual`` at all scales, in units of their noise and of the ``misfit``."""
    scales = observation.scales
    gain = lax.rsqrt((scales.variance + misfit) / scales.rate)
    return jnp.where(scales.allowed, filtered(at_all_scales(residual), len(REACHES)) * gain, 0)


def look(observation: Observation, taken: Taken, training: bool = False) -> tuple[View, Array]:
    """The guide's next ``View``, and the sign of the next peak."""
    scales, rest, dtype = observation.scales, observation.raw - taken.curve, observation.raw.dtype
    baseline = observation.loose.smooth(rest)
    above = jnp.where(observation.inside, rest - baseline, 0)
    signed = scores(observation, above, taken.misfit)
    upright = jnp.abs(signed) if observation.sign is None else observation.sign * signed
    # Positive floats are ordered as their bits are, and a CPU finds the greatest integer several times as fast.
    ranks = lax.bitcast_convert_type(jnp.maximum(lax.stop_gradient(upright), 0).astype(jnp.float32), jnp.int32)
    block, level, lane = best = jnp.unravel_index(argmax(ranks.ravel()), upright.shape)
    place, rate, misfit = (values[block, 0, lane] for values in (scales.place, scales.rate, taken.misfit))
    score, reach = jnp.maximum(upright[best], 1), rate * jnp.asarray(REACHES, dtype)[level]
    sign = (jnp.where(signed[best] < 0, -1, 1) if observation.sign is None else observation.sign).astype(dtype)
    contrast = score * jnp.asarray(RESPONSES[1:], dtype)[level] * jnp.sqrt((scales.variance[best] + misfit) / rate)
    guess = jnp.stack([place, jnp.log(_HEIGHT_PER_CONTRAST * contrast), jnp.log(reach), jnp.full_like(place, 0.5)])
    felt = observation.noise.sigma * observation.noise.colour[(reach > REACHES[0]).astype(int)]
    arrays = (sign * above, sign * baseline, sign * taken.curve, felt, observation.ends, guess, score)
    return View(*arrays, observation, training), sign
