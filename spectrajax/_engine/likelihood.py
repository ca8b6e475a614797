"""The likelihood of peaks, with the baseline integrated out."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import bend_weights, divide, geometric_mean, matmul
from spectrajax._core.signal import Inputs, Signal
from spectrajax._core.spectrum import SignalLike, with_axis
from spectrajax._core.types import BaselineLike, LamLike, LossLike, MultipletLike, ResponseLike, ShapeLike
from spectrajax._engine import inelastic
from spectrajax._engine import model as models
from spectrajax._engine.loss import STUDENT, Terms, laplace_factor
from spectrajax._engine.model import Data, Marginal, Model, are_sound, pack
from spectrajax._engine.reweighting import reweight
from spectrajax._results.peaks import Peaks, shape_of, to_tables
from spectrajax._runtime.batching import map_rows, undifferentiated
from spectrajax._runtime.sharding import per_shard
from spectrajax.lineshapes._shape import FWHM, to_kernel

_BENDS = 32  # by default, the baseline bends this many times along the axis
_CHUNK = 64
_NEAR_STEPS = 2  # steps to the best baseline, for peaks near the anchor's; the value's error is of second order


def log_likelihood(
    peaks: Peaks,
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    shape: ShapeLike | None = None,
    baseline: BaselineLike = "auto",
    lam: LamLike = None,
    noise: ArrayLike | None = None,
    where: ArrayLike | None = None,
    loss: LossLike = "gaussian",
    response: ResponseLike = None,
    multiplet: MultipletLike = None,
) -> Float[Array, "..."]:
    """The log density of ``y`` given ``peaks``, for independent samples::

        log ∫ exp(-sum(loss(y, b + response(peaks)))) p(b) db

    A smooth baseline ``b`` has a Gaussian prior on its second differences, of variance ``noise**2 / lam``, and a flat
    one on its level and slope. It is integrated out, as are a polynomial's coefficients under a flat prior: exactly for
    Gaussian noise, and by Laplace's method otherwise. A Shirley or Tougaard background takes its best size, and a
    user's baseline function is evaluated at its ``start``.

    The value is normalised in ``noise`` and ``lam``, so they can be inferred too. ``shape`` and the forms of
    ``baseline``, ``loss`` and ``response`` are static.

    Args:
        peaks: ``[..., peaks]``. Their leading axes broadcast with those of ``y``. Absent peaks count for nothing.
        y, x, baseline, where, loss, response, multiplet: as for ``analyze``.
        shape: by default, the one that the peaks were made with.
        lam: the stiffness of a smooth baseline; ``(n / 32)**4`` by default.
        noise: the standard deviation, or the scale of Student's t, for all samples, each spectrum or each sample.
            Where it varies, ``lam`` refers to its geometric mean. Counts and a user's loss need none: there ``lam``
            refers to the Gaussian noise whose loss has the same curvature.

    Returns:
        One value a spectrum: 0 without data, and -inf where a traced argument is out of range.

    Raises:
        ValueError: if an argument is out of range or has the wrong shape, or if the loss needs ``noise``.

    Examples:
        Where the signal is exactly the peak, each of its 50 samples adds ``-log(2π) / 2``:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> peaks = sj.Peaks(position=[25.0], height=[4.0], fwhm=[6.0], shape="gaussian")
        >>> y = sj.evaluate(peaks, np.arange(50.0))[0]
        >>> print(f"{sj.log_likelihood(peaks, y, baseline=None, noise=1.0):.2f}")
        -45.95

    References:
        Tierney and Kadane, "Accurate approximations for posterior moments and marginal densities", 1986,
        doi:10.1080/01621459.1986.10478240.
    """
    if noise is None and isinstance(loss, str) and loss in ("gaussian", STUDENT):
        raise ValueError("noise must be a positive number or an array; clean.estimate_noise(y) gives one")
    resolved, (y, x) = shape_of(peaks, shape), with_axis(y, x)
    y, tables = arguments.numbers("y", y), to_tables(peaks, resolved)
    try:
        batch = jnp.broadcast_shapes(y.shape[:-1], tables.shape[:-2])
    except ValueError as error:
        raise ValueError(f"the leading axes of peaks, {tables.shape[:-2]}, must broadcast with y's") from error
    if y.ndim:
        y = arguments.broadcast(y, batch + y.shape[-1:])
    model, inputs, batch = models.gather(
        y, x, resolved, baseline=baseline, noise=noise, where=where, loss=loss, response=response, multiplet=multiplet
    )
    if lam is None and model.kind == models.SMOOTH:
        lam = default_lam(y.shape[-1])
    tables = arguments.rows("peaks", tables, batch, tables.shape[-2:])
    return _log_likelihood(model, (inputs, tables, models.stiffness(model, lam, batch)), batch)


@per_shard
@functools.partial(jax.jit, static_argnames="batch")
def _log_likelihood(model: Model, rows: tuple[Inputs, Array, Array | None], batch: tuple[int, ...]) -> Array:
    return map_rows(lambda row: _one(model, *row), rows, batch, _CHUNK)


def _one(model: Model, inputs: Inputs, table: Array, lam: Array | None) -> Array:
    sound = jnp.all(jnp.isfinite(table)) & jnp.all(table[FWHM] > 0)
    kernel = prepare(model, inputs, lam, sound)
    theta = pack(to_kernel(jnp.where(sound, table, 1), kernel.model.shape), model.first_extra())
    return kernel.anchored(theta, follow=True).value(theta)


class Kernel(NamedTuple):
    """One spectrum's likelihood, with everything precomputed that does not depend on the peaks.

    ``theta`` holds the model's parameters in the kernels' units. ``factor`` multiplies the noise; the baseline's prior
    scales with the noise, so one filter serves every factor. Under a non-Gaussian loss, call ``anchored`` first.
    """

    model: Model
    signal: Signal
    data: Data
    marginal: Marginal
    normaliser: Float[Array, ""]
    information: Float[Array, ""] | float = 1.0  # the loss's expected curvature, relative to that of `data`
    discounted: Float[Array, ""] | float = 0.0  # the effective number of samples that tempering has removed

    @property
    def flat(self) -> int:
        """The number of the baseline's coefficients that have a flat prior."""
        return 2 if self.model.kind == models.SMOOTH else self.model.terms

    @property
    def contrasts(self) -> Array:
        """The degrees of freedom for the noise: the valid samples, less ``discounted`` and ``flat``."""
        return jnp.sum(self.signal.valid) - self.discounted - self.flat

    def _parts(self, theta: Array) -> tuple[Array, Array]:
        x, (table, extra) = self.signal.x, self.model.unpack(theta)
        curve = self.model.observed(x, self.model.shape.total(x, table))
        mean = curve + self.model.background(x, curve, extra)
        residual = self.marginal.whiten(self.data.y - mean)
        if self.model.kind not in inelastic.SIZES:
            return mean, residual
        parts = jnp.stack(inelastic.parts(self.model.kind, x, self.model.shape.units[1], curve))
        steps = self.marginal.whiten(parts)
        for k in range(len(parts)):  # least squares, by Gram–Schmidt
            norm = jnp.sum(steps[k] ** 2)
            size, along = divide(jnp.sum(steps[k] * residual), norm), divide(matmul(steps, steps[k]), norm)[:, None]
            mean, residual = mean + parts[k] * size, residual - steps[k] * size
            parts, steps = parts - along * parts[k], steps - along * steps[k]
        return mean, residual

    def mean(self, theta: Array) -> Float[Array, " n"]:
        """The peaks, and the part of the baseline that is not integrated out."""
        return self._parts(theta)[0]

    def fitted(self, theta: Array) -> Float[Array, " n"]:
        mean = self.mean(theta)
        return mean + self.marginal.smooth(self.data.rest(self.marginal, mean))

    def residual(self, theta: Array) -> Float[Array, " n"]:
        """The whitened residual, which is standard normal if the model is right. Under a loss, it is of ``data``."""
        return self._parts(theta)[1] * self.information**0.5

    def value(self, theta: Array, factor: Array | float = 1.0) -> Float[Array, ""]:
        terms = self.data.terms
        if terms is None:
            return self.value_of(self.residual(theta), factor)
        wider = dataclasses.replace(terms, scale=terms.scale * factor, power=terms.power * factor**2)
        cost = self.data._replace(terms=wider).cost(self.marginal, self.mean(theta), _NEAR_STEPS) / factor**2
        return self._where_usable(self.normaliser - cost / 2 + self.flat * jnp.log(self.signal.frame.y_unit * factor))

    def value_of(self, residual: Float[Array, "... n"], factor: Array | float = 1.0) -> Float[Array, "..."]:
        """The Gaussian log likelihood of whitened residuals."""
        chi_square, log_unit = jnp.sum(residual**2, -1) / factor**2, jnp.log(self.signal.frame.y_unit)
        return self._where_usable(self.normaliser - chi_square / 2 - self.contrasts * (log_unit + jnp.log(factor)))

    def _where_usable(self, value: Array) -> Array:
        return jnp.where(self.signal.invalid, -jnp.inf, jnp.where(self.signal.empty, 0, value))

    def _with(self, data: Data) -> Kernel:
        return self._replace(data=data, marginal=self.model.marginal(data))

    def _at_best_baseline(self, theta: Array) -> tuple[Array, Array]:
        def refit(data: Data, _: None) -> tuple[None, Array]:
            return None, self._with(data._replace(terms=None)).fitted(theta)

        best = reweight(refit, None, self.data, refit(self.data, None)[1], None).data
        return best.y, best.weights

    def weighed(self, power: Array, compliance: Array) -> Kernel:
        """Temper each sample's likelihood by ``power``, and give the baseline the prior variance ``compliance``."""
        terms = self.data.terms and dataclasses.replace(self.data.terms, power=self.data.terms.power * power)
        kernel = self._with(self.data._replace(weights=self.data.weights * power, compliance=compliance, terms=terms))
        discounted = jnp.sum(self.signal.valid * (1 - power))
        normaliser = kernel.marginal.log_normaliser() - (terms is None) * discounted * jnp.log(self.signal.frame.y_unit)
        return kernel._replace(normaliser=normaliser, discounted=discounted)

    def anchored(self, theta: Array, follow: bool = False) -> Kernel:
        """Integrate the baseline out about its mode at ``theta``. With ``follow``, gradients reach the normaliser."""
        terms = self.data.terms
        if terms is None:
            return self
        y, weights = undifferentiated(Kernel._at_best_baseline, self, theta)
        kernel = self._with(self.data._replace(y=y, weights=weights))
        expected = terms.power * terms.information(kernel.fitted(theta if follow else jax.lax.stop_gradient(theta)))[0]
        normaliser = laplace_factor(self.model.marginal(self.data._replace(weights=expected)), expected)
        return kernel._replace(normaliser=normaliser, information=divide(expected.sum(), weights.sum()))


def prepare(model: Model, inputs: Inputs, lam: Array | None, sound: Array) -> Kernel:
    """The likelihood of one row of ``inputs``. It is -inf unless the caller's own arguments are ``sound``."""
    lam = jnp.ones(()) if lam is None else lam
    sound &= arguments.is_positive(lam) & are_sound(model, inputs, None)
    signal = inputs.signal(centre=model.centred, invalid=~sound)
    terms = None if model.loss is None else model.loss.of(inputs, signal)
    return kernel_for(model.in_frame(signal.frame, inputs), signal, jnp.where(sound, lam, 1), terms)


def weighted(signal: Signal, lam: Array, terms: Terms | None = None) -> Data:
    """Turn a signal's noise and the stiffness ``lam`` into weights and the baseline's prior variance."""
    noise = signal.noise if terms is None else jnp.full_like(signal.y, jnp.sqrt(terms.typical_variance()))
    assert noise is not None
    compliance = bend_weights(signal.x) * geometric_mean(noise, signal.valid) ** 2 / lam
    return Data(signal.x, signal.y, jnp.where(signal.valid, noise**-2, 0), compliance, terms)


def kernel_for(model: Model, signal: Signal, lam: Array, terms: Terms | None = None) -> Kernel:
    data = weighted(signal, lam, terms)
    marginal = model.marginal(data)
    return Kernel(model, signal, data, marginal, marginal.log_normaliser())


def default_lam(n: int) -> float:
    return (n / _BENDS) ** 4
