"""The NumPyro model."""

from __future__ import annotations

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.spectrum import SignalLike
from spectrajax._engine.constraints import Ties
from spectrajax._engine.model import NOISE, Model
from spectrajax._results.peaks import Peaks
from spectrajax._runtime.batching import map_rows
from spectrajax._runtime.compiling import compiled
from spectrajax.bayes._setting import Plan, PriorsLike, Setting, pose
from spectrajax.bayes._spectrum import LOG_UNIFORM, Spectrum, describe
from spectrajax.lineshapes._departures import NAMES


def model(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    position: ArrayLike | None = None,
    priors: PriorsLike = None,
    name: str = "",
    **options: object,
) -> Peaks:
    """The NumPyro model of the posterior that ``nuts`` samples: ``MCMC(NUTS(model), …).run(key, y, x, position=…)``.

    The model has these sites:

    - ``position``, ``height``, ``fwhm`` and the shape's own parameters, each ``[..., peaks]``, or ``[peaks]`` if it is
      ``shared``.
    - ``noise``, ``[...]``, if the noise is inferred.
    - ``baseline``, ``[..., parameters]``, for a user's baseline function, and each of the ``variables``, flattened in
      the same way.
    - ``area``, which is deterministic.
    - The factor ``y``, which is the log likelihood, tempered if the noise is correlated.
    - The factor ``order``, which keeps the peaks from passing each other.
    - The factor ``ceiling``, which keeps the wings of imperfect peaks from pushing the baseline down.
    - The factor ``penalty``, which is the negative of the user's penalty.

    If a parameter is fixed, tied or shared for only some peaks, its site ``NAME`` is deterministic, and is computed
    from the sample site ``NAME_free``.

    A least-squares fit sets the scale of the priors. It runs while the model is traced, not at each step. That is not
    possible if the arguments are themselves traced, so pass ``start`` in that case.

    Args:
        y, x, position, **options: as for ``laplace``.
        priors: as for ``laplace``, but they may also have the leading axes of ``y``, and may depend on other sites. An
            array in place of a distribution sets the parameter's value.
        name: a prefix for the sites, giving ``name/position`` and so on, for a model that calls this one twice.

    Returns:
        The peaks.

    Examples:
        >>> import numpy as np
        >>> import numpyro
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + sj.lineshapes.gaussian(x, 120, 4, 10)
        >>> y += np.random.default_rng(0).normal(0, 0.02, 200)
        >>> traced = numpyro.handlers.trace(numpyro.handlers.seed(sj.bayes.model, 0))
        >>> list(traced.get_trace(y, x, position=[60, 120], shape="gaussian"))
        ['position', 'height', 'fwhm', 'noise', 'area', 'y', 'order']
    """
    priors, given = _without_latents(priors, options)
    with contextlib.nullcontext() if arguments.is_traced((y, x, position, given)) else jax.core.eval_context():
        made, ties, plan, setting, batch, *_ = pose(y, x, priors, position=position, **given)
        spectra = _describe(plan, batch, made, ties, setting)
    with numpyro.handlers.scope(prefix=name) if name else contextlib.nullcontext():
        values, derived = {}, []
        for site in dict.fromkeys(plan.names):
            values[site], whole = _site(site, plan, spectra, (priors or {}).get(site), batch)
            derived += [site] * (not whole and site in made.shape.names)
        thetas = (jnp.concatenate(list(values.values()), -1) - spectra.shift) / spectra.unit
        peaks, log_likelihood, penalty, order, excess = functools.reduce(lambda f, _: jax.vmap(f), batch, _judge)(
            spectra, thetas
        )
        for site in (*derived, "area"):
            numpyro.deterministic(site, getattr(peaks, site))
        numpyro.factor("y", log_likelihood.sum())
        if ties.penalty is not None:
            numpyro.factor("penalty", -penalty.sum())
        numpyro.factor("order", order.sum())
        if spectra.ceiling is not None:
            numpyro.factor("ceiling", excess.sum())
    return peaks


def _without_latents(priors: PriorsLike, options: dict) -> tuple[PriorsLike, dict]:
    """Move parameters that are fixed at another site's value into ``priors``, out of the least-squares fit."""
    fixed = options.get("fixed")
    fixed = [fixed] if isinstance(fixed, str) else fixed
    if not isinstance(fixed, list):
        return priors, options
    moved = [name for name in fixed if isinstance(name, str) and name in options and arguments.is_traced(options[name])]
    if not moved:
        return priors, options
    rest = {name: value for name, value in options.items() if name not in moved}
    return dict(priors or {}) | {n: options[n] for n in moved}, rest | {"fixed": [n for n in fixed if n not in moved]}


@compiled("plan", "batch")
def _describe(plan: Plan, batch: tuple[int, ...], made: Model, ties: Ties, setting: Setting) -> Spectrum:
    return map_rows(lambda row: describe(made, ties, plan, row), setting, batch)


def _site(
    site: str, plan: Plan, spectra: Spectrum, prior: dist.Distribution, batch: tuple[int, ...]
) -> tuple[Array, bool]:
    """The values of one name in the user's units, and whether a sample site of that name holds them."""
    at = np.flatnonzero(plan.named(site))
    free, shared = np.array(plan.free)[at], np.array(plan.shared)[at]
    start, low, high = (spectra.shift[..., at] + spectra.unit[..., at] * v[..., at] for v in spectra[2:5])
    if not free.any():
        return start, False
    size, axes = start.shape[:-1] if site == NOISE else start.shape, tuple(range(len(batch)))
    if shared.all():
        size = size[len(batch) :]
    if prior is None:
        live = spectra.live[..., at]
        high = jnp.where(low < high, high, low + jnp.abs(low) + spectra.unit[..., at])
        counts = live | ~live.any(axes, keepdims=True)
        widest = low.min(axes, where=counts, initial=jnp.inf), high.max(axes, where=counts, initial=-jnp.inf)
        ends = widest if shared.all() else (jnp.where(shared, *pair) for pair in zip(widest, (low, high), strict=True))
        least, most = (end.reshape(size) for end in ends)
        prior = (dist.LogUniform if site in LOG_UNIFORM else dist.Uniform)(least, most)
        if site in NAMES:
            scale = spectra.precision[..., at].max(axes) ** -0.5 if shared.all() else spectra.precision[..., at] ** -0.5
            prior = dist.TruncatedNormal(0, scale, low=least, high=most)
    sampled = isinstance(prior, dist.Distribution)
    own = prior.shape() if sampled else arguments.numbers(f"priors[{site!r}]", prior).shape
    if not arguments.broadcasts(own, size):
        raise ValueError(f"priors[{site!r}] has shape {own}, and must broadcast to {size}")
    whole = bool(sampled and free.all() and shared.all() == shared.any())
    if sampled:
        outer = len(size) - prior.event_dim
        prior = numpyro.sample(site if whole else f"{site}_free", prior.expand(size[:outer]).to_event(outer))
    value = jnp.broadcast_to(jnp.asarray(prior)[..., None] if site == NOISE else jnp.asarray(prior), start.shape)
    return jnp.where(shared, value[(0,) * len(batch)], value), whole


def _judge(spectrum: Spectrum, theta: Array) -> tuple[Peaks, Array, Array, Array, Array]:
    theta, signal = spectrum.complete(theta), spectrum.kernel.signal
    log_likelihood = jnp.where(signal.invalid, -jnp.inf, spectrum.log_likelihood(theta) / spectrum.inflation)
    order, excess = (-jnp.sum(residuals(theta) ** 2) / 2 for residuals in (spectrum.crossing, spectrum.excess))
    return spectrum.peaks(theta), log_likelihood, spectrum.penalty(theta), order, excess
