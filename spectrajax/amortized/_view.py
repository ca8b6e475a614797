"""A guide's input at each step, and the peaks that it has subtracted so far."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import argmax
from spectrajax._core.pyramid import pyramid, reaches, white_response
from spectrajax.amortized._observation import Observation

# The fraction of a peak's height that may remain after it is subtracted. That remainder must not outscore the next real
# peak.
_MISFIT = 0.02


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


class Taken(NamedTuple):
    curve: Float[Array, " n"]
    misfit: Float[Array, " n"]  # the variance of the errors left by subtracting the peaks

    def plus(self, peak: Float[Array, " 4"], curve: Array) -> "Taken":
        position, height, fwhm, _ = peak
        around = _MISFIT * height / (1 + ((jnp.arange(len(curve)) - position) / fwhm) ** 2)
        return lax.stop_gradient(Taken(self.curve + curve, self.misfit + around**2 * jnp.maximum(fwhm / 6, 1)))


def nothing_taken(observation: Observation) -> Taken:
    return Taken(*[jnp.zeros_like(observation.cells)] * 2)


def look(observation: Observation, taken: Taken) -> tuple[View, Array]:
    """The guide's next ``View``, and the sign of the next peak."""
    screened, noise, rest = observation.screened, observation.noise, observation.screened.raw - taken.curve
    baseline, n = observation.loose.smooth(rest), len(rest)
    above, reach = jnp.where(screened.inside, rest - baseline, 0), reaches(n)[: max(int(math.log2(n)) - 3, 2)]
    contrast = pyramid(above, True, len(reach)).contrast
    response = jnp.asarray(white_response(n)[: len(reach), None], rest.dtype)
    variance = (noise.colour[: len(reach), None] * noise.sigma) ** 2 + taken.misfit
    allowed = screened.signal.valid & (reach[:, None] <= observation.broadest / 2)
    upright = jnp.abs(contrast) if observation.sign is None else observation.sign * contrast
    scores = jnp.where(allowed, upright / response * lax.rsqrt(variance), 0)
    best = jnp.max(scores, 0)
    index = argmax(best)
    level, score = jnp.argmax(scores[:, index]), jnp.maximum(best[index], 1)
    sign = jnp.where(contrast[level, index] < 0, -1, 1) if observation.sign is None else observation.sign
    height = 1.6 * score * response[level, 0] * jnp.sqrt(variance[level, index])
    guess = jnp.stack([index, jnp.log(height), (level + 1) * math.log(2), 0.5]).astype(rest.dtype)
    felt, sign = noise.sigma * noise.colour_at(jnp.exp(guess[2])), sign.astype(rest.dtype)
    return View(
        sign * above, sign * baseline, sign * taken.curve, felt, observation.ends, guess, score, observation
    ), sign
