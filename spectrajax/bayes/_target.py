"""The posterior as a density over one bounded vector, for one spectrum or for a group that shares parameters."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import sigmoid, softplus
from numpyro.distributions import Distribution, constraints

from spectrajax._core.numerics import gram
from spectrajax._engine.linear import embed
from spectrajax._engine.model import Quadratic, penalty_quadratic
from spectrajax._engine.solver import longest_steps
from spectrajax.bayes._setting import Plan
from spectrajax.bayes._spectrum import LOG_UNIFORM, Spectrum


class Target:
    """The posterior density of the vector of free parameters.

    The shapes' own parameters come first, since they are the ones that reach their bounds. An entry that is not
    ``live`` is a placeholder with a standard normal density.
    """

    def __init__(self, plan: Plan, priors: dict[str, Distribution], spectrum: Spectrum) -> None:
        self.plan, self.priors, self.spectrum = plan, priors, spectrum
        self.grouped = spectrum.start.ndim > 1
        size, shared = len(spectrum.start) if self.grouped else 1, np.array(plan.shared)
        own = ~plan.named("position", "height", "fwhm", "baseline", "noise")
        entries = [
            (g, p) for p in np.argsort(~own, kind="stable") if plan.free[p] for g in range(1 if shared[p] else size)
        ]
        member, self._parameter = np.array(entries).T
        index = np.zeros((size, len(shared)), int)
        index[member, self._parameter] = np.arange(len(entries))
        self._index = np.where(shared, index[0], index) if self.grouped else index[0]
        self.names = np.array(plan.names)[self._parameter]

        self._scale: Array | int = 1
        self._offset: Array | int = 0
        self._counted, self._member = spectrum.live, member
        if self.grouped:  # a shared parameter has the units and the prior of the strongest spectrum that has it
            leader = jnp.argmax(jnp.where(spectrum.live, spectrum.kernel.signal.frame.y_unit[:, None], 0), 0)
            unit, shift = (values[leader, np.arange(len(shared))] for values in (spectrum.unit, spectrum.shift))
            self._scale = jnp.where(shared, unit / spectrum.unit, 1)
            self._offset = jnp.where(shared, (shift - spectrum.shift) / spectrum.unit, 0)
            self._counted &= ~shared | (np.arange(size)[:, None] == leader)
            self._member = jnp.where(shared[self._parameter], leader[self._parameter], member)

        self.live = self._gather(spectrum.live)
        low, high = map(self._gather, self.each(self._support)(spectrum))
        self.low, self.high = jnp.where(self.live, low, -jnp.inf), jnp.where(self.live, high, jnp.inf)
        self.span = jnp.where(self.live, self._gather(spectrum.high - spectrum.low), jnp.inf)
        self.start = jnp.where(self.live, self._gather(spectrum.start), 0)
        self._below, self._above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        self._low, self._high = jnp.where(self._below, self.low, 0), jnp.where(self._above, self.high, 0)

    def each(self, function: Callable) -> Callable:
        return jax.vmap(function) if self.grouped else function

    def _gather(self, values: Array) -> Array:
        return values[self._member, self._parameter] if self.grouped else values[self._parameter]

    def _support(self, spectrum: Spectrum) -> tuple[Array, Array]:
        low, high = spectrum.low, spectrum.high
        for name, prior in self.priors.items():
            at = np.flatnonzero(self.plan.named(name))
            support = constraints.real if constraints.is_dependent(prior.support) else prior.support
            ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
            lowest, highest = ((end - spectrum.shift[at]) / spectrum.unit[at] for end in ends)
            if name in LOG_UNIFORM:
                lowest = jnp.maximum(lowest, 1e-3 * low[at])
            for parameter in spectrum.kernel.model.shape.parameters:
                if parameter.name == name:
                    lowest, highest = jnp.maximum(lowest, parameter.low), jnp.minimum(highest, parameter.high)
            low, high = low.at[at].set(lowest), high.at[at].set(highest)
        return low, high

    def _spread(self, vector: Array) -> Array:
        return self._scale * vector[self._index] + self._offset

    def parameters(self, vector: Array) -> Array:
        """Each spectrum's complete parameters."""
        return self.each(Spectrum.complete)(self.spectrum, self._spread(vector))

    def _log_prior(self, vector: Array) -> Array:
        def one(spectrum: Spectrum, counted: Array, theta: Array) -> Array:
            scales = counted & self.plan.named(*LOG_UNIFORM) & ~self.plan.named(*self.priors)
            total = -jnp.sum(jnp.log(jnp.where(scales, theta, 1)) + counted * spectrum.precision * theta**2 / 2)
            for name, prior in self.priors.items():
                at = np.flatnonzero(self.plan.named(name))
                value = spectrum.shift[at] + spectrum.unit[at] * theta[at]
                value = jnp.where(counted[at], value, lax.stop_gradient(value))
                total += jnp.sum(jnp.where(counted[at], prior.log_prob(value), 0))
            return total

        idle = jnp.sum(jnp.where(self.live, 0, vector) ** 2) / 2
        return self.each(one)(self.spectrum, self._counted, self._spread(vector)).sum() - idle

    def log_density(self, vector: Array) -> Array:
        """Up to a constant."""

        def one(spectrum: Spectrum, theta: Array) -> Array:
            priors = (jnp.sum(spectrum.crossing(theta) ** 2) + jnp.sum(spectrum.excess(theta) ** 2)) / 2
            return spectrum.log_likelihood(theta) / spectrum.inflation - priors - spectrum.penalty(theta)

        value = self.each(one)(self.spectrum, self.parameters(vector)).sum() + self._log_prior(vector)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def quadratic(self, vector: Array) -> Quadratic:
        """Minus twice the log density near a point, with the Gauss–Newton curvature."""

        def one(spectrum: Spectrum, theta: Array) -> Array:
            def residuals(theta: Array) -> Array:
                theta = spectrum.complete(theta)
                whitened = spectrum.kernel.residual(theta[:-1]) / lax.stop_gradient(theta[-1])
                # If the weights have discounted every sample, there is no information about the noise.
                noise = jnp.sqrt(2.0 * jnp.maximum(spectrum.kernel.contrasts, 0)) * jnp.log(theta[-1:])
                tempered = jnp.append(whitened, noise) / jnp.sqrt(spectrum.inflation)
                return jnp.concatenate([tempered, spectrum.crossing(theta), spectrum.excess(theta)])

            matrix = gram(jax.vmap(lambda d: jax.jvp(residuals, (theta,), (d,))[1])(embed(jnp.ones_like(theta))))
            if spectrum.ties.penalty is not None:
                matrix += penalty_quadratic(lambda theta: spectrum.penalty(spectrum.complete(theta)), theta).curvature
            return jnp.where(spectrum.usable, matrix, 0)

        scale = self._scale * self.spectrum.live
        blocks = self.each(one)(self.spectrum, self._spread(vector)) * scale[..., None] * scale[..., None, :]
        matrix = jnp.zeros((len(vector),) * 2).at[self._index[..., None], self._index[..., None, :]].add(blocks)
        bend = -jax.jvp(jax.grad(self._log_prior), (vector,), (jnp.ones_like(vector),))[1]
        # A flat prior has no curvature, but its bounds still confine a parameter that the data do not.
        matrix += embed(jnp.maximum(jnp.nan_to_num(bend), 0.3 / self.span**2))
        value, gradient = jax.value_and_grad(self.log_density)(vector)
        return Quadratic(-2 * value, -gradient, matrix)

    def longest(self, vector: Array) -> Array:
        def one(spectrum: Spectrum, theta: Array) -> Array:
            return jnp.append(longest_steps(spectrum.kernel.model, theta[:-1]), theta[-1] / 2)

        return self._gather(self.each(one)(self.spectrum, self.parameters(vector)))

    @functools.cached_property
    def inner(self) -> tuple[Array, Array]:
        """The bounds, moved slightly inwards. At a bound a prior may vanish, and the map to the real line diverges."""
        eps = jnp.finfo(self.low.dtype).eps
        margin = 4 * eps * (jnp.abs(self._low) + jnp.abs(self._high) + jnp.abs(self.start) + 1e-3)
        return self.low + margin, self.high - margin

    def constrain(self, real: Array) -> tuple[Array, Array]:
        """Map an unconstrained point into the bounds. Also return the log determinant of the map."""
        both, one = self._below & self._above, self._below ^ self._above
        grown = jnp.exp(jnp.where(one, jnp.minimum(real, 30), 0))
        beyond = jnp.where(self._below, self._low + grown, jnp.where(self._above, self._high - grown, real))
        vector = jnp.where(both, self._low + (self._high - self._low) * sigmoid(real), beyond)
        return vector, jnp.sum(jnp.where(both, real - 2 * softplus(real), jnp.where(one, real, 0)))

    def unconstrain(self, vector: Array) -> Array:
        vector = jnp.clip(vector, *self.inner)
        from_low = jnp.log(jnp.where(self._below, vector - self._low, 1))
        to_high = jnp.log(jnp.where(self._above, self._high - vector, 1))
        return jnp.where(self._below, from_low - to_high, jnp.where(self._above, to_high, vector))

    def real_log_density(self, real: Array) -> Array:
        vector, volume = self.constrain(real)
        return self.log_density(vector) + volume
