"""How much to trust each sample, and how stiff to make the baseline, given the peaks found so far."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import bend_weights, cell_widths, divide, geometric_mean, spread
from spectrajax._core.pyramid import Pyramid, pyramid, reaches, relief
from spectrajax._core.signal import Signal
from spectrajax._core.smoother import smoother
from spectrajax._model.model import SMOOTH, Data, Model
from spectrajax._model.screening import Screened
from spectrajax._model.survey import Survey
from spectrajax.clean._noise import Noise, white_noise, with_colour

# No measured band has exactly the shape of a formula. Up to this share of the peaks' envelope counts as noise in the
# weights, or at high signal-to-noise the baseline and extra peaks would chase the difference.
LARGEST_MISFIT = 0.02
# The baseline bends over `lam**0.25` samples. At fewer typical FWHM than this it would climb into the peaks;
# where the line shape is exact, at half as many.
_LEAST_LENGTH = 2.0
_LENGTHS = 8  # tried, half an octave apart


class Conditions(NamedTuple):
    noise: Noise
    misfit: Float[Array, ""]  # of the line shape, as a share of the envelope
    lam: Float[Array, ""]
    give: Float[Array, " n"]  # the baseline's extra freedom at its corners and steps

    @property
    def imperfect(self) -> Array:
        """Whether the line shape may be wrong. In a crowded signal, its misfit passes for correlated noise."""
        return (self.misfit > 0) | (self.noise.colour[-1] > 1)

    @property
    def is_plain(self) -> Array:
        """White noise of one size, an exact line shape, and no corner."""
        even = jnp.ptp(self.noise.sigma, -1) + jnp.ptp(self.give, -1) == 0
        return even & (self.noise.colour[..., -1] == 1) & (self.misfit == 0)


def first_conditions(screened: Screened) -> Conditions:
    zeros = jnp.zeros_like(screened.signal.y)
    noise = white_noise(screened.signal, screened.used, screened.samples, zeros)
    return Conditions(noise, zeros[0] + LARGEST_MISFIT, zeros[0] + 1, zeros + 1)


def misfit_variance(conditions: Conditions, peaks: Survey, envelope: Array, clutter: Array | float = 0.0) -> Array:
    # The misfit is smooth across a peak, so more samples on the peak do not average it away.
    return ((conditions.misfit * envelope) ** 2 + clutter**2) * jnp.maximum(peaks.typical / 6, 1)


def weigh(screened: Screened, conditions: Conditions, peaks: Survey, lam: Array | None, clutter: Array | float) -> Data:
    """The data to fit. A user's ``lam`` holds along the whole axis. ``clutter`` is signal that no peak models."""
    x, noise = screened.signal.x, conditions.noise
    colour = noise.colour_at(peaks.typical)
    unmodelled = misfit_variance(conditions, peaks, peaks.loose, clutter)
    weights = jnp.where(screened.used, 1 / jnp.maximum((colour * noise.sigma) ** 2, unmodelled), 0)
    variance = (colour * noise.background) ** 2
    if lam is not None:
        return Data(x, screened.signal.y, weights, cell_widths(x) * variance / lam)
    bend = jnp.minimum(conditions.give / conditions.lam, (1.5 * peaks.widest + 1) ** -4)
    variance += misfit_variance(conditions, peaks, peaks.apron)  # or far wings would stiffen the whole baseline
    return Data(x, screened.signal.y, weights, cell_widths(x) * bend * variance)


def following(data: Data, signal: Signal, lam: Array | None) -> Data:
    """``data`` as ``weigh`` gave it, now with its derivative in the signal, the axis, and any stated noise and lam."""

    def moving(value: Array) -> Array:
        return value / lax.stop_gradient(value)

    weights, compliance = data.weights, data.compliance * moving(bend_weights(signal.x))
    if signal.noise is not None:
        weights /= 1 + weights * (signal.noise**2 - lax.stop_gradient(signal.noise**2))
        compliance *= moving(geometric_mean(signal.noise, data.weights > 0)) ** 2
    return Data(signal.x, signal.y, weights, compliance if lam is None else compliance / moving(lam))


def least_lam(typical: Array, imperfect: Array | bool = True) -> Array:
    """On a fixed grid, so that small changes of the signal leave the choice as it is."""
    return 4 ** jnp.ceil(2 * jnp.log2(jnp.where(imperfect, _LEAST_LENGTH, _LEAST_LENGTH / 2) * typical))


def likeliest_lam(data: Data, rest: Array, lam: Array, least: Array) -> Array:
    """The stiffness that makes ``rest`` likeliest as baseline plus noise. ``data`` is weighed for ``lam``.

    It is judged on bins, in which correlated noise is nearly white, and with the size of that noise left free.
    """
    n = len(rest)
    size = int(np.clip(n // 64, 1, 16))

    def binned(values: Array) -> Array:
        return jnp.pad(values, (0, -n % size)).reshape(-1, size).sum(-1)

    weights, compliance = binned(data.weights), binned(data.compliance) * lam
    y = divide(binned(data.weights * rest), weights)
    x = jnp.where(weights > 0, divide(binned(data.weights * data.x), weights), data.x[::size])

    def evidence(lam: Array) -> Array:
        filtered = smoother(x, weights, compliance / lam)
        count = jnp.sum(filtered.precision > 0)
        return filtered.log_normaliser() - count / 2 * jnp.log(jnp.sum(filtered.whiten(y) ** 2) + 0.01 * count + 1e-9)

    trials = least / 4 * 4.0 ** jnp.arange(_LENGTHS)
    # Real baselines are smoother than the prior's, and the likeliest stiffness follows some of the noise.
    # A straight one suits all the stiffest nearly alike, and a preference keeps the choice from hanging on the noise.
    return 4 * trials[jnp.argmax(lax.map(evidence, trials, batch_size=4) + 1.5 * (trials == trials[-1]))]


def _shape_misfit(residual: Array, noise: Noise, peaks: Survey, used: Array) -> Array:
    """The residual's excess over the noise as a share of the envelope, in octaves; 0 unless it is beyond doubt."""
    variance, squared = noise.total() ** 2, peaks.envelope**2
    on_peak = used & (peaks.envelope > 4 * peaks.apron)  # within two FWHM; further out, the fault is the baseline's
    leverage = jnp.where(on_peak, peaks.envelope * squared / (variance + LARGEST_MISFIT**2 * squared / 4) ** 2, 0)
    excess = jnp.sum(leverage * (residual**2 - variance))
    chance = jnp.sqrt(2 * jnp.sum((leverage * variance) ** 2 * (noise.colour[-1] * noise.sigma) ** 2 / variance))
    share = jnp.sqrt(jnp.maximum(divide(excess, jnp.sum(leverage * squared)), 1e-12))
    octaves = jnp.minimum(jnp.ceil(jnp.log2(share / LARGEST_MISFIT)), 0)
    return jnp.where(excess > 6 * chance, LARGEST_MISFIT * 2**octaves, 0)


def review(
    model: Model,
    screened: Screened,
    before: Conditions,
    peaks: Survey,
    fitted: tuple[Array, Array],
    lam: Array | None,
    first: Array,
    clutter: Array | float = 0.0,
) -> tuple[Conditions, Array]:
    """New conditions but for the colour, and the residual. ``fitted`` is the peaks' sum and the model's mean."""
    signal, used, (curve, mean) = screened.signal, screened.used, fitted
    noise = white_noise(signal._replace(y=signal.y - mean + curve), used, screened.samples, curve)
    now = before._replace(noise=noise.coloured(before.noise.colour))
    data = weigh(screened, now, peaks, lam, clutter)
    if model.kind == SMOOTH and lam is None:
        likeliest = likeliest_lam(data, signal.y - mean, now.lam, least_lam(peaks.typical, ~first & now.imperfect))
        # Broad peaks can stand in for any baseline, which then looks stiffer at each turn. So only the first fit, of
        # the visible peaks, may raise the stiffness above its floor.
        stiffest = jnp.where(
            first, jnp.inf, jnp.maximum(jnp.where(now.misfit > 0, 0, now.lam), least_lam(peaks.typical))
        )
        now = now._replace(lam=jnp.minimum(likeliest, stiffest))
        data = weigh(screened, now, peaks, lam, clutter)
    rest = signal.y - mean
    return now._replace(noise=noise._replace(colour=before.noise.colour)), jnp.where(
        used, rest - model.marginal(data).smooth(rest), 0
    )


def look(
    screened: Screened, now: Conditions, peaks: Survey, residual: Array, raw: Array | bool
) -> tuple[Conditions, Pyramid]:
    """The pyramid of a residual (or of the ``raw`` signal), and the conditions with the colour and misfit it shows."""
    levels = pyramid(residual, ~jnp.asarray(raw))
    levels = levels._replace(tilt=relief(levels, screened.inside))
    # A poor fit makes the residual look like noise, which would excuse a poorer one.
    most = jnp.where(raw, jnp.inf, 1.3 * now.noise.colour + 1)
    noise = (
        now.noise if screened.signal.noise is not None else with_colour(now.noise, levels.contrast, screened.used, most)
    )
    misfit = jnp.where(raw, LARGEST_MISFIT, _shape_misfit(residual, noise, peaks, screened.used))
    return now._replace(noise=noise, misfit=misfit), levels


def shot_limit(screened: Screened, now: Conditions, z: Array) -> Array:
    """Before any fit, shot noise on a peak shows only as roughness, and must not pass for further maxima."""
    rough = jnp.abs(screened.samples.roughness(screened.signal.y))
    nearby = jnp.convolve(jnp.pad(rough, 8), jnp.full(17, 1 / 17, rough.dtype), "valid")
    sigma = jnp.where((nearby > 2 * now.noise.sigma) & (screened.signal.noise is None), nearby, 0)
    return now.noise._replace(sigma=sigma, colour=jnp.ones_like(now.noise.colour)).at_levels(z)


def corners(screened: Screened, now: Conditions, peaks: Survey, levels: Pyramid, sign: Array | None) -> Array:
    """The factor by which the baseline needs more freedom at each sample: above 1 near its corners and steps.

    A missing peak leaves a residual mostly of the peaks' ``sign``. A corner that the baseline cuts leaves both signs.
    """
    x = screened.signal.x
    level = jnp.clip(jnp.round(jnp.log2(peaks.typical)).astype(int) - 1, 0, len(reaches(len(x))) - 1)
    limit = now.noise.at_levels(jnp.asarray(4.0, x.dtype))[level] + 2 * now.misfit * peaks.wings + 1e-5
    residual, length = levels.smooth[level], now.lam**0.25
    ratio = residual / limit

    def needed() -> Array:
        above, below = (spread(jnp.maximum(side * residual, 0), x, 2 * length) for side in (1, -1))
        opposite = jnp.where(residual > 0, below, above)
        wrong = jnp.abs(residual) > 0.4 * opposite
        wrong &= (opposite > 0.4 * jnp.abs(residual)) if sign is None else (sign * residual < 0)
        excess = jnp.where(wrong & (jnp.abs(ratio) > 1), jnp.minimum(4 * ratio**2, 100), 0)
        return jnp.maximum(spread(excess, x, length / 2), 1)

    return lax.cond(jnp.max(jnp.abs(ratio) if sign is None else -sign * ratio) > 1, needed, lambda: jnp.ones_like(x))


def loosened(now: Conditions, peaks: Survey, freed: Array) -> Conditions:
    """``now`` with the baseline freed at its corners, and at its floor of stiffness if the line shape is imperfect."""
    lam = jnp.where(now.misfit > 0, least_lam(peaks.typical), now.lam)
    return now._replace(
        lam=lam, give=jnp.maximum(now.give, jnp.minimum(now.give * freed, lam * (4 / peaks.typical) ** 4))
    )


def is_poor(screened: Screened, noise: Noise, peaks: Survey, residual: Array) -> Array:
    """Whether the residual, averaged over part of a peak, is well beyond the noise and a few percent of the peaks."""
    x, half = screened.signal.x, jnp.maximum(peaks.typical / 4, 1).astype(int)
    index, passed = jnp.arange(len(x)), jnp.pad(jnp.cumsum(residual), (1, 0))
    average = (passed[jnp.minimum(index + half + 1, len(x))] - passed[jnp.maximum(index - half, 0)]) / (2 * half + 1)
    chance = noise.sigma * noise.colour[:4][-1] / jnp.sqrt(2.0 * half + 1)
    tolerated = jnp.maximum(0.05 * peaks.envelope, jnp.maximum(0.02 * jnp.max(peaks.envelope), 1e-4))
    return jnp.any(jnp.abs(average) > 6 * chance + tolerated)
