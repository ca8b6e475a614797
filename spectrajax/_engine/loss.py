"""Losses other than the Gaussian: each sample's negative log-likelihood, and its least-squares approximation.

Near a fitted curve, a loss has the same gradient as weighted least squares on a working signal. Solving those
repeatedly reaches the joint mode of the peaks and the baseline. This is Fisher scoring for counts, and iteratively
reweighted least squares for a robust loss. The baseline is integrated out by Laplace's method about that mode.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float

from spectrajax._core import arguments
from spectrajax._core.numerics import divide, geometric_mean, mean
from spectrajax._core.pyramid import blur
from spectrajax._core.signal import Inputs, Signal
from spectrajax._core.smoother import Smoother
from spectrajax._core.span import Span

GAUSSIAN, POISSON, STUDENT, OWN = "gaussian", "poisson", "student_t", "own"
FREEDOM = 4.0  # of Student's t: the usual choice, which loses a tenth of the efficiency in Gaussian noise
_LEAST_RATE = 0.01  # counts; below this rate the variance is held constant, so that a baseline may dip under zero
_STIRLING = 20.0  # counts, from which Stirling's series is exact in float32, and the plain formula loses digits
_ROUNDED_COUNT = 1e-3  # the rounding error allowed in a zero count after a known baseline is removed and added back
_FURTHEST = 1e12  # outliers are clipped to this multiple of the signal's range, so that squares do not overflow
_NEAREST = 0.03  # the shortest secant, in standard deviations; a shorter one would be dominated by rounding
_FLATTEST = 1e-6  # the least weight, relative to the curvature at a perfect fit, for a loss that goes flat
_TYPICAL = 4  # levels of blur, or 32 samples, that give the signal's level without its noise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    function: Callable | None
    kind: str = dataclasses.field(metadata={"static": True})

    @property
    def is_robust(self) -> bool:
        """Whether the loss handles outliers itself, and so is given the spikes too."""
        return self.kind != POISSON

    @property
    def has_scale(self) -> bool:
        return self.kind == STUDENT

    def accepts(self, inputs: Inputs) -> Array:
        """Whether a row of ``inputs`` can have come from this distribution."""
        return jnp.asarray(self.kind != POISSON) | jnp.all(_is_count(inputs, _measured(inputs)))

    def check(self, inputs: Inputs) -> None:
        if self.kind == POISSON and not arguments.is_traced(inputs):
            counts, allowed = _measured(inputs, (..., None)), 'counts, 0 or more, under loss="poisson"'
            arguments.require("y", counts, lambda counts: _is_count(inputs, counts), allowed)

    def of(self, inputs: Inputs, signal: Signal) -> "Terms":
        """Bind the loss to one spectrum. A robust loss gets back the spikes that ``signal`` may lack."""
        y, usable, frame = inputs.y[inputs.order], ~(signal.empty | signal.invalid), signal.frame
        valid = signal.valid if self.kind == POISSON else signal.valid | (inputs.where[inputs.order] & jnp.isfinite(y))
        y = jnp.where(valid & usable, y, 0)
        level = lax.stop_gradient(mean(y - frame.y_unit * signal.y, signal.valid))
        scaled = jnp.where(signal.valid, signal.y, jnp.clip((y - level) / frame.y_unit, -_FURTHEST, _FURTHEST))
        measured = jnp.where(valid & usable, _measured(inputs)[inputs.order], 1)
        origin = jnp.where(valid & usable, frame.y_origin, 1)
        scale = jnp.ones_like(y) if signal.noise is None else signal.noise
        order = (inputs.order, inputs.rank)
        return Terms(self, valid * scaled, measured, origin, frame.y_unit, order, valid, scale, valid.astype(y.dtype))


def _measured(inputs: Inputs, axes: tuple = ()) -> arguments.Numbers:
    return inputs.y + inputs.y_origin[axes] + (0 if inputs.known is None else inputs.known)


def _is_count(inputs: Inputs, counts: arguments.Numbers) -> arguments.Numbers:
    return ~(inputs.where & (counts < -_ROUNDED_COUNT) & (counts > -np.inf))


def resolve(loss: object) -> Loss | None:
    """Check a ``loss=`` argument. The Gaussian loss gives None, because it needs no reweighting."""
    if callable(loss):
        return Loss(arguments.as_pytree(loss), OWN)
    if not isinstance(loss, str) or loss not in (GAUSSIAN, POISSON, STUDENT):
        raise ValueError(f'loss must be "gaussian", "poisson", "student_t" or a function (y, fitted), not {loss!r}')
    return None if loss == GAUSSIAN else Loss(None, loss)


def laplace_factor(marginal: Smoother | Span, weights: Array) -> Array:
    """The log of the integral over the baseline, relative to its mode, for a loss whose curvature is ``weights``."""
    samples = jnp.sum(jnp.log(jnp.where(weights > 0, weights / (2 * np.pi), 1)))
    return marginal.log_normaliser() - samples / 2


def _poisson(counts: Array, rate: Array, excess: Array) -> Array:
    """The Poisson loss. ``excess`` is ``rate - counts``, computed without the cancellation of large counts."""
    floored, many = jnp.maximum(rate, _LEAST_RATE), counts > _STIRLING
    few, large = jnp.where(many, 0, counts), jnp.where(many, counts, 1)
    relative = jnp.where(many, jnp.where(rate > _LEAST_RATE, excess, _LEAST_RATE - counts) / large, 0)
    log_ratio = jnp.where(relative > -0.5, jnp.log1p(jnp.maximum(relative, -0.5)), jnp.log(floored / large))
    value = jnp.where(
        many,
        large * (relative - log_ratio) + jnp.log(2 * np.pi * large) / 2 + 1 / (12 * large),
        floored - few * jnp.log(floored) + gammaln(few + 1),
    )
    return value + (rate - floored) * (rate + floored - 2 * counts) / (2 * _LEAST_RATE)


def _student(residual: Array, scale: Array) -> Array:
    normaliser = math.lgamma(FREEDOM / 2) - math.lgamma((FREEDOM + 1) / 2) + math.log(FREEDOM * math.pi) / 2
    return (FREEDOM + 1) / 2 * jnp.log1p((residual / scale) ** 2 / FREEDOM) + jnp.log(scale) + normaliser


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Terms:
    """A loss on one spectrum, as a function of a fitted curve in the kernels' order and units."""

    loss: Loss
    y: Float[Array, " n"]
    measured: Float[Array, " n"]  # y as the user gave it, in which counts are whole
    origin: Float[Array, " n"]
    unit: Float[Array, ""]
    order: tuple[Array, Array]  # indices from the user's order to the kernels', and back
    valid: Bool[Array, " n"]
    scale: Float[Array, " n"]  # of Student's t
    power: Float[Array, " n"]  # the exponent on each sample's likelihood: under 1 where misfit is allowed for
    strength: Float[Array, ""] | float = 1.0  # a factor in every power, which scales a user's loss to the size of χ²/2

    def values(self, fitted: Array) -> Float[Array, " n"]:
        curve = self.origin + self.unit * jnp.where(self.valid, fitted, 0)
        if self.loss.kind == POISSON:
            return _poisson(self.measured, curve, self.unit * (fitted - self.y))
        if self.loss.function is None:
            return _student(fitted - self.y, self.scale) + jnp.log(self.unit)
        values = jnp.asarray(self.loss.function(self.measured[self.order[1]], curve[self.order[1]]))
        if values.shape != curve.shape:
            raise ValueError(f"loss must return a value for each sample, of shape {curve.shape}, not {values.shape}")
        return values[self.order[0]].astype(curve.dtype)

    def total(self, fitted: Array) -> Array:
        return jnp.sum(jnp.where(self.power > 0, self.power * self.values(fitted), 0))

    def slopes(self, fitted: Array) -> Float[Array, " n"]:
        return jnp.where(self.valid, jax.jvp(self.values, (fitted,), (jnp.ones_like(fitted),))[1], 0)

    def curvatures(self, fitted: Array) -> Float[Array, " n"]:
        return jax.jvp(self.slopes, (fitted,), (jnp.ones_like(fitted),))[1]

    def curvature_without_noise(self, fitted: Array) -> Float[Array, " n"]:
        """The curvature if every sample lay exactly on the curve. For counts, that is the Fisher information."""
        if self.loss.kind == POISSON:
            return self.unit**2 / jnp.maximum(self.origin + self.unit * fitted, _LEAST_RATE)
        found = dataclasses.replace(self, y=fitted, measured=self.origin + self.unit * fitted).curvatures(fitted)
        # A loss may be defined only for whole counts. Where it has no curvature, use the mean over the real samples.
        actual = self.curvatures(lax.stop_gradient(fitted))
        usual = mean(actual, arguments.is_positive(actual))
        return jnp.where(arguments.is_positive(found), found, jnp.where(usual > 0, usual, 1))

    def typical_variance(self) -> Array:
        """The variance of the Gaussian loss that has the same curvature. It depends on the signal, not on the peaks."""
        valid = self.valid.astype(self.y.dtype)
        level = divide(*blur(jnp.stack([jnp.clip(self.y, -1, 1) * valid, valid]), _TYPICAL, jnp.ones_like(valid)))
        return 1 / geometric_mean(self.curvature_without_noise(level), self.valid)

    def working(self, fitted: Array) -> tuple[Array, Array]:
        """The working signal and its weights, whose χ² has the same gradient as twice the loss at ``fitted``."""
        sharpest, slopes = self.curvature_without_noise(fitted), self.slopes(fitted)
        if self.loss.kind == POISSON:
            return self.y, self.power * sharpest
        # The secant of the gradient gives a quadratic that majorises a robust loss, so that no step overshoots.
        nearest = _NEAREST * lax.rsqrt(sharpest)
        apart = jnp.where(jnp.abs(fitted - self.y) > nearest, fitted - self.y, nearest)
        far = self.slopes(self.y + apart)
        secant = (far - self.slopes(self.y)) / apart
        weights = jnp.maximum(jnp.where(secant > 0, secant, jnp.abs(far / apart)), _FLATTEST * sharpest)
        # Where the curve is outside the loss's domain, use the sample as the working value, to pull the curve back.
        defined = jnp.isfinite(self.values(fitted) + slopes + weights)
        weights = jnp.where(defined, weights, sharpest)
        return jnp.where(defined, fitted - slopes / weights, self.y), self.power * weights

    def profile(self, y: Array, weights: Array, marginal: Smoother | Span, curve: Array, steps: int) -> Array:
        """Iterate the working signal ``y`` until smoothing it gives the best baseline under the peaks' ``curve``."""

        def step(y: Array, _: None) -> tuple[Array, None]:
            fitted = curve + marginal.smooth(y - curve)
            return fitted - divide(self.power * self.slopes(fitted), weights), None

        return lax.scan(step, y, length=steps)[0]

    def information(self, fitted: Array) -> tuple[Array, Array]:
        """Each sample's expected curvature, and the ratio of the gradient's variance to it: 1 for a true likelihood."""
        sharpest = self.curvature_without_noise(fitted)
        if self.loss.kind == POISSON:
            return sharpest, jnp.ones_like(self.unit)
        curvature, scatter = (
            mean(v / sharpest, self.power) for v in (self.curvatures(fitted), self.slopes(fitted) ** 2)
        )
        curvature = jnp.where(curvature > _FLATTEST, curvature, _FLATTEST)
        return curvature * sharpest, jnp.where(scatter > 0, scatter, 1) / curvature

    def with_likelier_scale(self, fitted: Array, spent: Array) -> "Terms":
        """An EM step for Student's scale. ``spent`` is the fraction of the degrees of freedom that the fit uses."""
        squares = ((fitted - self.y) / self.scale) ** 2
        ratio = mean(squares, self.power / (FREEDOM + squares)) / (1 - spent)
        least = 8 * jnp.finfo(fitted.dtype).eps  # the rounding error of a noiseless signal
        return dataclasses.replace(self, scale=jnp.maximum(self.scale * jnp.sqrt(ratio), least))
