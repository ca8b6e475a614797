"""From a finished fit of the peaks that were found to an ``Analysis``, with its derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.numerics import ascending
from spectrajax._core.signal import Signal
from spectrajax._inference.refit import narrowed
from spectrajax._inference.sizes import at_size, widen
from spectrajax._inference.state import Settings
from spectrajax._model import conditions, errors
from spectrajax._model import model as models
from spectrajax._model.linear import embed, sandwich
from spectrajax._model.model import Data, Marginal, Model, pack
from spectrajax._model.optimum import differentiable, within
from spectrajax._model.report import Traces, Verdict, report, trace
from spectrajax._results.analysis import Analysis, select
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION


class Fit(NamedTuple):
    """A finished fit, with what it takes to compute its covariance again."""

    data: Data
    table: Array
    extra: Array
    limits: tuple[Array, Array]
    present: Array
    trusted: errors.Trust


def covariance_of(model: Model, fit: Fit, marginal: Marginal, theta: Array, free: Array, curvature: Array) -> Array:
    scatter = errors.gradient_scatter(model, fit.data, marginal, theta, fit.trusted, curvature)
    prior = embed(errors.prior_precision(model, theta, len(fit.data.x)))
    return sandwich(curvature + prior, scatter + prior, free, None)


def presented(
    model: Model,
    signal: Signal,
    settings: Settings,
    rank: Array,
    fit: Fit,
    verdict: Verdict,
    max_peaks: int,
    traced: bool,
) -> Analysis:
    """Attach the derivative to a finished fit, and report the peaks that the user asked for.

    A call that is not ``traced`` can have no derivative, and is spared the seconds that it takes to prepare one.
    """
    slots, size_of, fwhm = len(fit.present), jnp.abs(fit.table[HEIGHT]), fit.table[FWHM]
    wanted = fit.present & (size_of >= settings.least_height)
    wanted &= (fwhm >= settings.least_fwhm) & (fwhm <= settings.most_fwhm)
    verdict = verdict._replace(too_many=verdict.too_many | (wanted.sum() > max_peaks))
    if max_peaks < slots:
        wanted &= ascending(ascending(jnp.where(wanted, -size_of, 0))) < max_peaks
    data = conditions.following(fit.data, signal, settings.lam)

    @jax.checkpoint  # or the reverse pass would keep the largest size's arrays, for every spectrum
    def attach(data: Data) -> tuple[Array, Array, Traces]:
        def with_derivative(theta: Array, low: Array, high: Array) -> Array:
            return differentiable(
                lambda theta: models.chi_square(model, data, marginal, theta),
                lambda: models.quadratic(*lax.stop_gradient((model, data, marginal)), theta).curvature,
                *(theta, low, high),
            )

        def at(size: int) -> tuple[Array, Array, Traces]:
            theta, low, high = narrowed(size, fit.extra, fit.table, fit.limits)
            table, extra = model.unpack((with_derivative if traced else within)(theta, low, high))
            curve, shown, *per_peak = trace(model, data.x, table, fit.present[:size], wanted[:size])
            return fit.table.at[:, :size].set(table), extra, Traces(curve, shown, *(widen(v, slots) for v in per_peak))

        marginal = model.marginal(data)
        return at_size(at, fit.present.sum(), slots, (8, 32))

    table, extra, traces = attach(data)
    correlation = jax.tree_util.Partial(_correlation, *lax.stop_gradient((model, fit)))
    result = report(model, signal.frame, rank, data, pack(table, extra), wanted, traces, verdict, correlation)
    order = ascending(jnp.where(wanted, fit.table[POSITION], jnp.inf))[:max_peaks]
    shown = result.peaks.present[order]
    return select(result, order, shown, lax.stop_gradient(signal.frame.x_origin))


def _correlation(model: Model, fit: Fit) -> Array:
    slots, marginal = len(fit.present), model.marginal(fit.data)

    def at(size: int) -> Array:
        theta, low, high = narrowed(size, fit.extra, fit.table, fit.limits)
        curvature = models.quadratic(model, fit.data, marginal, theta).curvature
        covariance = covariance_of(model, fit, marginal, theta, low < high, curvature)
        matrix = errors.correlation(errors.with_areas(model, fit.data.x, theta, covariance))
        fields = len(matrix) // size
        blocks = jnp.pad(matrix.reshape(fields, size, fields, size), [(0, 0), (0, slots - size)] * 2)
        return blocks.reshape(fields * slots, fields * slots)

    return at_size(at, fit.present.sum(), slots)
