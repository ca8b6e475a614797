"""Compute the errors of the peaks, one window at a time. Named peaks need only their own window."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import divide, flushed, gram, outermost, products, root
from spectrajax._engine import errors, sharing, windows
from spectrajax._engine.derivative import with_slope
from spectrajax._engine.extents import Extents
from spectrajax._engine.grid import grid_for
from spectrajax._engine.linear import diagonal, embed, on_shared, sandwich
from spectrajax._engine.local import of_penalty, tied
from spectrajax._engine.model import pack
from spectrajax._engine.problem import WINDOW, Problem
from spectrajax._engine.windows import Fit, Window
from spectrajax._runtime.batching import repeat, undifferentiated
from spectrajax.lineshapes._shape import HEIGHT, POSITION


class Uncertainty(NamedTuple):
    fields: Float[Array, "fields slots"]  # the standard errors of the table, with the area after the FWHM
    extra: Float[Array, " extra"]
    integrated: Float[Array, " slots"]
    occam: Float[Array, ""]  # the log Occam factor: the posterior's volume relative to the prior's
    correlation: Float[Array, "fields names fields names"] | None  # of the named peaks
    own: Float[Array, "rows rows slots"]  # the covariance of each peak's own parameters
    curvature: Array  # in the last window


class ErrorInputs(NamedTuple):
    """What the errors depend on, besides the fit."""

    absent: Float[Array, " slots"]  # the chance that each peak is not there
    extents: Extents | None
    strength: Float[Array, ""]  # the factor on the loss


class _Moments(NamedTuple):
    """The terms of the sandwich covariance, for the free parameters of one window."""

    curvature: Array
    scatter: Array  # the covariance of the gradient
    free: Array
    ranges: Array  # the widths of the priors
    ties: Array | None  # the Jacobian of all parameters with respect to the free ones
    integrals: tuple[Array, Array, Array] | None  # their Jacobian, their noise's coupling to the fit, and its variance


def _ends(fit: Fit) -> tuple[Array, Array]:
    first, last = outermost(fit.data.weights > 0)
    return fit.data.x[first], fit.data.x[last]


def _moments(problem: Problem, fit: Fit, error_inputs: ErrorInputs, window: Window) -> _Moments:
    model, data, share, count = problem.of_slots(window.slots), fit.data, fit.share, len(window.slots)
    table, prior = jax.tree.map(window.of, (fit.table, fit.prior))
    theta, others, (first, last) = pack(table, fit.extra), 0.0, _ends(fit)
    limits = error_inputs.extents and jax.tree.map(window.of, error_inputs.extents[:2])
    if model.couples_peaks and problem.plan.searches:
        others = windows.total(problem, data.x, fit.table, window.put(fit.present, False), True)  # type: ignore[arg-type, assignment]
    if (grid := grid_for(problem, model, data, table, window.of(fit.present), fit.to_clip)) is not None:
        data, (noisy,) = grid.coarsen(data, (data.weights * share)[None])
        share = noisy / jnp.maximum(data.weights, 1e-30)
        limits = limits and [jnp.sum(grid.nodes < limit[:, None], -1) for limit in limits]
    rows = slopes = model.jacobian(data.x, theta, others)[1]
    if limits:  # an integral of the signal less the baseline is that of the peaks plus that of the residual
        cells = errors.cells_between(data.x, *limits)
        rows = jnp.concatenate([slopes, divide(cells, data.weights)])
    whitened, noisy = (
        gram(flushed(part)) for part in errors.influences(model.marginal(data), data.weights, share, rows)
    )
    size, span = len(theta), jnp.maximum(last - first, 1)
    least = embed(errors.least_precision(model, theta, span, not problem.plan.searches))
    curvature, scatter, ties = whitened[:size, :size] + least, noisy[:size, :size] + least, None
    if problem.is_tied:
        ties = jax.jacfwd(functools.partial(tied, problem))(theta)
        curvature, scatter = errors.carry(ties.T, curvature), errors.carry(ties.T, scatter)
    firmness = prior.residuals(table)[1] ** 2
    at_peaks = share[jnp.minimum(jnp.sum(data.x < table[POSITION, :, None], -1), len(share) - 1)]
    curvature += embed(pack(firmness, 0 * fit.extra))
    scatter += embed(pack(firmness * errors.of_prior(at_peaks), 0 * fit.extra))
    if problem.ties.penalty is not None:
        held = error_inputs.strength * of_penalty(problem, theta, True).curvature
        curvature, scatter = curvature + held, scatter + error_inputs.strength * held
    integrals = (products(cells, slopes), whitened[size:, :size], diagonal(noisy)[-count:]) if limits else None
    free = pack(prior.low < prior.high, jnp.less(*problem.extra_bounds()))
    return _Moments(curvature, scatter, free, errors.prior_ranges(model, theta, span), ties, integrals)


def _spread(
    problem: Problem, fit: Fit, error_inputs: ErrorInputs, window: Window, moments: _Moments, covariance: Array
) -> tuple:
    """The covariances of a window's parameters and of its peaks' fields, and the errors of their integrals."""
    table, count = window.of(fit.table), len(window.slots)
    if moments.ties is not None:
        covariance = errors.carry(moments.ties, covariance)
    if problem.plan.searches:
        # If a marginal peak were absent, its height would be 0 and correlated parameters would shift. Add that shift.
        heights = slice(HEIGHT * count, (HEIGHT + 1) * count)
        shift = divide(table[HEIGHT] * root(window.of(error_inputs.absent)), diagonal(covariance)[heights])
        covariance += gram((covariance[heights] * shift[:, None]).T)
    fields, integrated = errors.of_fields(problem.of_slots(window.slots), _ends(fit), table, covariance), 0 * table[0]
    if moments.integrals is not None:  # at the optimum, the peaks and the residual are uncorrelated
        both = jnp.concatenate(moments.integrals[:2])
        of_peaks, taken = jnp.split(jnp.sum(products(both, covariance) * both, -1), 2)
        integrated = root(of_peaks + jnp.maximum(moments.integrals[2] - taken, 0))
    return covariance, fields, integrated


def _with_window(problem: Problem, state: Uncertainty, window: Window, spread: tuple, curvature: Array) -> Uncertainty:
    (covariance, fields, integrated), count, rows = spread, len(window.slots), len(state.own)
    put, size = functools.partial(window.put, where=window.central), rows * count
    correlation, names = errors.correlation(fields).reshape(rows + 1, count, rows + 1, count), problem.names
    return state._replace(
        fields=put(state.fields, errors.standard_errors(fields).reshape(-1, count)),
        extra=jnp.maximum(state.extra, errors.standard_errors(covariance)[size:]),
        integrated=put(state.integrated, integrated),
        correlation=correlation[:, :names, :, :names] if names else None,
        own=put(state.own, jnp.einsum("akbk->abk", covariance[:size, :size].reshape(rows, count, rows, count))),
        curvature=curvature,
    )


def _nothing(problem: Problem, fit: Fit, own: Array) -> Uncertainty:
    zeros = jnp.zeros((len(fit.table) + 1, problem.plan.slots), fit.table.dtype)
    size = len(fit.table) * problem.window + len(fit.extra)
    return Uncertainty(zeros, 0 * fit.extra, zeros[0], zeros[0, 0], None, own, jnp.full((size, size), zeros[0, 0]))


def _of_unnamed(problem: Problem, fit: Fit, window: Window, own: Array) -> Array:
    """What the unnamed peaks add to the log evidence, so that naming a real peak raises it.

    Each has the prior odds that the search assumes. Those outside the ``window`` also get a rough Occam factor.
    """
    variances = diagonal(own.transpose(2, 0, 1)).T
    ranges = problem.model.unpack(errors.prior_ranges(problem.model, pack(fit.table, fit.extra), problem.screened.span))
    counted = window.put(fit.present, False) & (variances > 0)  # type: ignore[arg-type]
    factors = jnp.log1p(jnp.where(counted, ranges[0], 0) ** 2 / jnp.where(counted, 2 * np.pi * variances, 1))
    return -(factors.sum() + problem.significance**2 * fit.present[problem.names :].sum()) / 2


def _of_named(problem: Problem, fit: Fit, error_inputs: ErrorInputs, own: Array) -> Uncertainty:
    each, shared = problem.plan.each, problem.shared(problem.window)
    window = each(windows.named_window)(problem, fit)
    moments = each(_moments)(problem, fit, error_inputs, window)
    (curvature, scatter, free, ranges, *_), units = moments, jnp.ones(())
    if shared is not None:
        scale = sharing.units(problem, problem.window).scale
        units, ranges = scale[:, None] * scale[..., None], ranges / scale
        curvature, scatter = (jnp.where(problem.usable[:, None, None], part * units, 0) for part in moments[:2])
    covariance, exact = (
        sandwich(curvature, scatter, free, shared) * units,
        curvature / error_inputs.strength[..., None, None],
    )
    occam = errors.occam_factors(exact, ranges, free if shared is None else free & ~shared).sum(-1)
    if shared is not None:  # split the shared part equally, so that a group's evidence is the sum of its spectra's
        occam += errors.occam_factors(on_shared(exact, free, shared), ranges.max(0), free.any(0) & shared).sum() / len(
            free
        )

    if problem.plan.searches:
        occam += each(_of_unnamed)(problem, fit, window, own)

    def gathered(
        problem: Problem,
        fit: Fit,
        error_inputs: ErrorInputs,
        window: Window,
        moments: _Moments,
        covariance: Array,
        own: Array,
    ) -> Uncertainty:
        spread = _spread(problem, fit, error_inputs, window, moments, covariance)
        return _with_window(problem, _nothing(problem, fit, own), window, spread, moments.curvature)

    return each(gathered)(problem, fit, error_inputs, window, moments, covariance, own)._replace(
        occam=occam, curvature=curvature
    )


def _visit(problem: Problem, fit: Fit, error_inputs: ErrorInputs, k: Array) -> tuple[Window, _Moments, tuple]:
    window = windows.window(problem, fit, k)
    moments = _moments(problem, fit, error_inputs, window)
    return window, moments, _spread(problem, fit, error_inputs, window, moments, sandwich(*moments[:3], None))


def _most_windows(problem: Problem, reversible: bool) -> int | None:
    return (problem.plan.slots - WINDOW) // (WINDOW // 2) + 1 if reversible else None


def uncertainty(
    problem: Problem, fit: Fit, error_inputs: ErrorInputs, own: Array, reversible: bool = False
) -> Uncertainty:
    """Compute all errors. ``own`` is the default for peaks not visited. Only a ``reversible`` call has a gradient."""
    if problem.named is not None:
        return _of_named(problem, fit, error_inputs, own)
    count = windows.window_count(problem, fit)

    def visit(k: Array, state: Uncertainty) -> Uncertainty:
        window, moments, spread = _visit(problem, fit, error_inputs, k)
        # Each peak's share of the evidence is counted in the last window to which it is central.
        last = window.central & ((k + 1 == count) | (window.slots < (k + 1) * (WINDOW // 2) + WINDOW // 4))
        factors = errors.occam_factors(moments.curvature / error_inputs.strength, moments.ranges, moments.free)
        of_peaks, of_extra = problem.model.unpack(factors)
        occam = state.occam + jnp.sum(of_peaks * last) + jnp.sum(of_extra) * (k == 0)
        return _with_window(problem, state, window, spread, moments.curvature)._replace(occam=occam)

    return repeat(visit, _nothing(problem, fit, own), count, _most_windows(problem, reversible))


def correlation(problem: Problem, fit: Fit, absent: Array, kept: Array) -> Array:
    """The correlations of the ``kept`` slots' fields, for ``analyze``. Peaks that share no window are independent."""
    again = functools.partial(_correlation, reversible=True)
    whole = with_slope(undifferentiated(_correlation, problem, fit, absent), again, problem, fit, absent)
    return flattened(whole[:, kept][..., kept])


def flattened(correlation: Float[Array, "fields slots fields slots"]) -> Array:
    return correlation.reshape(np.prod(correlation.shape[:2]), -1)


def _correlation(problem: Problem, fit: Fit, absent: Array, reversible: bool = False) -> Array:
    rows, slots = fit.table.shape

    def visit(k: Array, whole: Array) -> Array:
        window, _, (_, fields, _) = _visit(problem, fit, ErrorInputs(absent, None, jnp.ones(())), k)
        block, first = errors.correlation(fields).reshape(rows + 1, WINDOW, rows + 1, WINDOW), window.slots[0]
        corner, central = (0 * first, first, 0 * first, first), window.central
        block = jnp.where(central[:, None, None] | central, block, lax.dynamic_slice(whole, corner, block.shape))
        return lax.dynamic_update_slice(whole, block, corner)

    start = jnp.zeros((rows + 1, slots) * 2, fit.table.dtype)
    return repeat(visit, start, windows.window_count(problem, fit), _most_windows(problem, reversible))
