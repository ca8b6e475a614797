"""Go from a least-squares fit to the optimum of another loss, by iteratively reweighted least squares."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from spectrajax._core.numerics import geometric_mean
from spectrajax._engine.errors import baseline_freedom
from spectrajax._engine.loss import Terms
from spectrajax._engine.model import Data, Model
from spectrajax._engine.screening import Screened
from spectrajax._engine.solver import final_tolerance

_PASSES = 100  # each leaves about a quarter of the error under Student's t, and more under a more sharply peaked loss
_SETTLED = 0.01  # a fraction of the solver's tolerance, since the passes converge only linearly
_UNSETTLED = 0.01  # a last move above this χ², a tenth of a standard error, is reported as not converged


class Reweighted(NamedTuple):
    solution: PyTree
    data: Data  # the least-squares approximation of the loss near `fitted`
    fitted: Float[Array, "... n"]
    not_converged: Array


def under_loss(terms: Terms, screened: Screened, data: Data, white: Array, sigma: Array) -> Data:
    """Attach the loss to ``data``. Where the weights allow for misfit, the likelihood is widened by as much.

    ``white`` is the variance of the equivalent white noise, and ``sigma`` is each sample's standard deviation.
    """
    share, counted, strength = (
        jnp.where(screened.used, white * data.weights, 1),
        screened.used,
        jnp.ones_like(terms.unit),
    )
    if terms.loss.is_robust:
        terms = dataclasses.replace(terms, scale=sigma)
        counted |= terms.valid & ~screened.saturated
        strength = terms.typical_variance() / geometric_mean(white, screened.used)
    return data._replace(terms=dataclasses.replace(terms, power=counted * share * strength, strength=strength))


def spent(model: Model, data: Data, parameters: Array) -> Array:
    """The fit's degrees of freedom, as a fraction of the number of samples."""
    return jnp.minimum((parameters + baseline_freedom(model, data)) / jnp.maximum(jnp.sum(data.weights > 0), 1), 0.9)


def about(data: Data, fitted: Array) -> Data:
    """The least-squares approximation of the loss near ``fitted``."""
    assert data.terms is not None
    y, weights = data.terms.working(fitted)
    return data._replace(y=y, weights=weights)


def reweight(
    refit: Callable[[Data, PyTree], tuple[PyTree, Array]],
    solution: PyTree,
    data: Data,
    fitted: Array,
    used_up: Array | None,
    each: Callable[[Callable], Callable] = lambda function: function,
) -> Reweighted:
    """Alternate new weights with ``refit(data, solution)``, which returns a better solution and its fitted curve.

    If ``used_up``, the result of ``spent``, is given, Student's scale is estimated too. For a group of spectra,
    ``each`` maps a function of one spectrum over the group.
    """

    def likelier_scale(data: Data, fitted: Array, used_up: Array) -> Data:
        assert data.terms is not None
        return data._replace(terms=data.terms.with_likelier_scale(fitted, used_up))

    def one_pass(state: tuple) -> tuple:
        count, solution, data, fitted, before, pace, _ = state
        solution, found = refit(data, solution)
        move = (found - fitted) * jnp.sqrt(data.weights)
        # Halve the step if Fisher scoring oscillates, as it can at low counts, where each step changes the variance.
        pace = jnp.where(jnp.sum(move * before) < -jnp.sum(before**2) / 2, pace / 2, pace)
        fitted += pace * (found - fitted)
        size = jnp.max(jnp.sum(jnp.maximum(move**2 - data.weights * rounding**2, 0), -1))
        if used_up is not None and data.terms.loss.has_scale:
            data = each(likelier_scale)(data, fitted, used_up)
        return count + 1, solution, each(about)(data, fitted), fitted, move, pace, size

    def unsettled(state: tuple) -> Array:
        return (state[0] < 2) | ((state[0] < _PASSES) & (state[-1] > _SETTLED * final_tolerance(fitted.dtype)))

    one, rounding = jnp.ones((), fitted.dtype), 8 * jnp.finfo(fitted.dtype).eps
    start = (0, solution, each(about)(data, fitted), fitted, jnp.zeros_like(fitted), one, one)
    _, solution, data, fitted, _, _, size = lax.while_loop(unsettled, one_pass, start)
    defined = jnp.isfinite(each(lambda data, fitted: data.terms.total(fitted))(data, fitted))
    return Reweighted(solution, data, fitted, ~(size < _UNSETTLED) | ~defined)
