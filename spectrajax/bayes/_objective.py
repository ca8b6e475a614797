"""The problem that ``fit`` solves, over one flat vector, for any optimiser or sampler."""

from __future__ import annotations

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core.spectrum import SignalLike
from spectrajax._engine import solver
from spectrajax._engine.constraints import Ties
from spectrajax._engine.derivative import differentiable, gauss_newton
from spectrajax._engine.linear import embed
from spectrajax._engine.model import Model, Quadratic
from spectrajax._results.peaks import Peaks
from spectrajax._runtime.batching import map_rows, undifferentiated
from spectrajax._runtime.compiling import compiled
from spectrajax._runtime.sharding import per_shard
from spectrajax.bayes._setting import Plan, Priors, PriorsLike, Setting, checked_priors, pose
from spectrajax.bayes._spectrum import Spectrum, describe
from spectrajax.bayes._target import Target

_STEPS = 100
_INSIDE = 0.01  # the search for the mode starts at least this fraction of a prior's range away from its bounds
_STRIDE = 2.0  # the longest step in an unconstrained coordinate, in which a bounded range spans about 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """What ``objective`` returns: a pytree, whose methods are pure functions of one vector ``theta``.

    Attributes:
        start: the vector at which ``log_density`` is highest, ``[dimensions]``.
        status: the ``Status`` of each spectrum.
    """

    start: Float[Array, " dimensions"]
    status: Array
    _spectra: Spectrum = dataclasses.field(repr=False)
    _priors: Priors = dataclasses.field(repr=False)
    _plan: Plan = dataclasses.field(repr=False, metadata={"static": True})

    def log_density(self, theta: ArrayLike) -> Float[Array, ""]:
        """The log posterior of ``theta`` up to a constant, including the Jacobian of the map to the parameters."""
        return _log_density(self, self._checked(theta))

    def residuals(self, theta: ArrayLike) -> Float[Array, " samples"]:
        """The whitened residuals of all spectra, concatenated, each in the order of its axis. No prior is included.

        For a loss that is not Gaussian, they are the residuals of its least-squares approximation at ``start``.
        """
        return _residuals(self, self._checked(theta))

    def fisher(self, theta: ArrayLike) -> Float[Array, "dimensions dimensions"]:
        """The expected curvature of ``-log_density``.

        At ``start``, a sampler can use its inverse as the inverse mass matrix.
        """
        return _fisher(self, self._checked(theta))

    def peaks(self, theta: ArrayLike) -> Peaks:
        """The peaks that ``theta`` stands for, with the leading axes of ``y``."""
        return _unpacked(self, self._checked(theta))[0]

    def variables(self, theta: ArrayLike) -> dict[str, Array] | None:
        """The values of the ``variables`` that ``theta`` stands for, with the leading axes of ``y``."""
        return _unpacked(self, self._checked(theta))[1]

    def _checked(self, theta: ArrayLike) -> Array:
        theta = jnp.asarray(theta, self.start.dtype)
        if theta.shape != self.start.shape:
            raise ValueError(f"theta must have the shape of start, {self.start.shape}, not {theta.shape}")
        return theta

    @property
    def _target(self) -> Target:
        return Target(self._plan, self._priors.whole(), self._spectra)

    def _parameters(self, theta: Array) -> Array:
        return self._target.parameters(self._target.constrain(theta)[0])


def objective(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    position: ArrayLike | None = None,
    priors: PriorsLike = None,
    **options: object,
) -> Objective:
    """The problem that ``fit`` solves, as a function of one unconstrained vector, for any optimiser or sampler::

        log_density(theta) = log_likelihood(peaks(theta)) - penalty + log prior + log |d parameters / d theta|

    It is the posterior that ``bayes.nuts`` samples, with the noise held at the fit's estimate. The priors are wide, and
    each parameter is mapped from its prior's range to the real line. So ``start`` lies within a small fraction of a
    standard error of the optimum of ``fit``, except for a parameter that is at a bound. One vector holds the parameters
    of all spectra along the leading axes. Gradients treat the priors' ranges, which define the map, as constants.

    Args:
        y, x, position: as for ``fit``.
        priors: as for ``bayes.laplace``, except that the noise cannot have a prior.
        **options: any keyword of ``fit``; or ``start``, an ``Analysis`` or ``Peaks``, in place of ``position``.

    Returns:
        An ``Objective``, with ``start``, ``log_density``, ``residuals``, ``fisher``, ``peaks`` and ``variables``.

    Raises:
        ValueError: as for ``fit``.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + sj.lineshapes.gaussian(x, 120, 4, 10)
        >>> y += np.random.default_rng(0).normal(0, 0.02, 200)
        >>> problem = sj.objective(y, x, position=[60, 120], shape="gaussian")
        >>> print(problem.start.shape, f"{problem.peaks(problem.start).height[1]:.1f}")
        (6,) 4.0
    """
    if isinstance(priors, dict) and "noise" in priors:
        raise ValueError("priors names 'noise', which objective holds at the fit's; bayes.nuts infers it")
    model, ties, plan, setting, batch, *_ = pose(y, x, priors, position=position, **options)  # type: ignore[arg-type]
    plan = plan._replace(free=(*plan.free[:-1], False))
    if not any(plan.free) or not math.prod(batch):
        raise ValueError("there is nothing to infer: y is empty, or fixed and tie leave no parameter")
    return _build(plan, batch, model, ties, checked_priors(priors, plan), setting)


@compiled("plan", "batch")
def _build(plan: Plan, batch: tuple[int, ...], model: Model, ties: Ties, priors: Priors, setting: Setting) -> Objective:
    spectra = map_rows(lambda row: describe(model, ties, plan, row), setting, batch and (math.prod(batch),))
    spectra = spectra._replace(low=lax.stop_gradient(spectra.low), high=lax.stop_gradient(spectra.high))

    def mode(spectra: Spectrum, priors: Priors) -> solver.Optimum:
        target = Target(plan, priors.whole(), spectra)
        margin = _INSIDE * jnp.where(target.live, target.span, 0)
        first = target.unconstrain(jnp.clip(target.start, target.low + margin, target.high - margin))
        endless, stride = jnp.full_like(first, jnp.inf), jnp.where(target.low > -jnp.inf, _STRIDE, jnp.inf)
        problem = solver.Objective(functools.partial(_quadratic, target), -endless, endless, lambda _: stride)
        return solver.minimise(problem, first, solver.final_tolerance(first.dtype), _STEPS)

    def cost(real: Array, arguments: tuple) -> Array:
        return -2 * Target(plan, arguments[1].whole(), arguments[0]).real_log_density(real)

    def roughly(free: Array, arguments: tuple) -> tuple:
        return gauss_newton(arguments[2], None, free)

    best = undifferentiated(mode, spectra, priors)
    endless = jnp.full_like(best.theta, jnp.inf)
    start = differentiable(cost, roughly, best.theta, (-endless, endless), (spectra, priors, best.curvature))
    return Objective(start, spectra.status.reshape(batch), spectra, priors, plan)


def _quadratic(target: Target, real: Array) -> Quadratic:
    """``target.quadratic`` in unconstrained coordinates."""
    ones = jnp.ones_like(real)
    (vector, volume), (stretch, _) = jax.jvp(target.constrain, (real,), (ones,))
    slope, bend = jax.jvp(jax.grad(lambda real: target.constrain(real)[1]), (real,), (ones,))
    local = target.quadratic(vector)
    curvature = local.curvature * stretch * stretch[:, None] - embed(bend)
    return Quadratic(local.cost - 2 * volume, local.gradient * stretch - slope, curvature)


@per_shard
@jax.jit
def _log_density(problem: Objective, theta: Array) -> Array:
    return problem._target.real_log_density(theta)


@per_shard
@jax.jit
def _residuals(problem: Objective, theta: Array) -> Array:
    def one(spectrum: Spectrum, theta: Array) -> Array:
        return spectrum.usable * spectrum.kernel.residual(theta[:-1]) / jnp.sqrt(spectrum.inflation)

    return problem._target.each(one)(problem._spectra, problem._parameters(theta)).ravel()


@per_shard
@jax.jit
def _fisher(problem: Objective, theta: Array) -> Array:
    return _quadratic(problem._target, theta).curvature


@per_shard
@jax.jit
def _unpacked(problem: Objective, theta: Array) -> tuple[Peaks, dict[str, Array] | None]:
    def one(spectrum: Spectrum, theta: Array) -> tuple[Peaks, dict[str, Array] | None]:
        model = spectrum.kernel.model
        return spectrum.peaks(theta), model.named_variables(model.unpack(theta[:-1])[1])

    found, batch = problem._target.each(one)(problem._spectra, problem._parameters(theta)), problem.status.shape
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[bool(batch) :]), found)
