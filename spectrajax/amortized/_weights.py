"""The noise and the baseline's prior with which a guide is trained, estimated from the raw signal alone."""

import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.numerics import divide
from spectrajax._core.pyramid import blur
from spectrajax._engine import baseline_prior, scores, weights
from spectrajax._engine.problem import Problem
from spectrajax._engine.screening import Screened
from spectrajax._engine.slots import unfitted
from spectrajax._engine.steps import find_steps
from spectrajax._engine.visible import visible
from spectrajax._engine.weights import Envelope, Hyperparameters
from spectrajax.clean._noise import Noise, white_noise

_MAXIMA = 32
_STRIDE = 8  # the number of samples over which the signal's level is smoothed
_FLOOR = 64  # the noise estimate is taken to be that of the signal's lowest level within this many samples
# The least level, in standard deviations, as for four counts. A signal that is nearer to zero has had a baseline
# subtracted.
_LEAST_LEVEL = 2.0


def _with_shot_noise(screened: Screened, noise: Noise) -> Noise:
    """Add shot noise as if the signal were counts. Otherwise the noise on a peak would look like sharper peaks."""
    signal, inside = screened.signal, screened.inside.astype(noise.sigma.dtype)
    if signal.noise is not None:
        return noise
    level = divide(*blur(jnp.stack([screened.raw * inside, inside]), 2, inside))
    level = jnp.where(screened.inside, level + signal.frame.y_origin / signal.frame.y_unit, jnp.inf)
    floor = lax.reduce_window(level, jnp.inf, lax.min, (2 * _FLOOR // _STRIDE + 1,), (1,), "SAME", None, (_STRIDE,))
    above = jnp.where(screened.inside, level - floor, 0) / jnp.maximum(floor, _LEAST_LEVEL * noise.sigma)
    return noise._replace(sigma=noise.sigma * jnp.sqrt(1 + above))


def initial_estimates(problem: Problem, noise: Noise) -> tuple[Hyperparameters, Envelope, Array, Array]:
    """The first hyperparameters, the envelope of the signal's maxima, their rough curve, and the noise variance."""
    model, screened, sign, z = problem.model, problem.screened, problem.settings.sign, problem.significance
    (x, y, *_), now = screened.signal, weights.first_guess(screened.raw)[0]
    if problem.adapts:
        now = now._replace(jumps=find_steps(screened, screened.raw, noise, z))
    seen = visible(
        screened, now.known, _with_shot_noise(screened, noise).at_levels(z), sign, _MAXIMA, problem.asked_width
    )[0]
    own = jnp.asarray(model.shape.facts("start", _MAXIMA), x.dtype)
    envelope, curve = weights.envelope(screened, seen), model.curve(x, unfitted(seen, own).table)
    with_shot = white_noise(screened.signal, screened.used, screened.samples, curve)
    now = now._replace(noise=noise._replace(background=with_shot.background, sigma=with_shot.sigma))
    variance = weights.noise_variance(screened, now.noise, envelope, curve)
    masked = variance + weights.UNFITTED**2 * envelope.variance

    def masked_fit(state: tuple) -> tuple:
        tries, _, now = state
        now = now._replace(flexibility=baseline_prior.likelier(screened, now, envelope, masked, y).flexibility)
        data = baseline_prior.weigh(screened, now, envelope, masked, None)
        found = scores.score(model, screened, now.noise, envelope.typical, data, model.marginal(data).split(y), y, z)
        corners = scores.free_corners(x, found, sign, now.corners)
        return tries + 1, jnp.any(corners > now.corners), now._replace(corners=corners)

    if problem.adapts:
        now = lax.while_loop(lambda state: state[1] & (state[0] < scores.MASKED_FITS), masked_fit, (0, True, now))[2]
    return now, envelope, curve, variance
