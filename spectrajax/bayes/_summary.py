"""From draws in the kernels' units to a ``Posterior`` in the user's."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.numerics import divide, geometric_mean, root
from spectrajax._core.smoother import Smoother
from spectrajax._engine.likelihood import Kernel
from spectrajax._engine.loss import FREEDOM, POISSON, STUDENT
from spectrajax._results.peaks import Peaks, from_table
from spectrajax._results.posterior import Posterior, Predictive
from spectrajax._results.remainders import remainders_of
from spectrajax._results.status import flags
from spectrajax.bayes._diagnostics import mixing
from spectrajax.bayes._laplace import Run
from spectrajax.bayes._spectrum import Spectrum
from spectrajax.lineshapes._shape import FWHM, POSITION, to_user

_LARGEST_R_HAT = 1.05
_LEAST_ESS = 50
_CURVES = 32  # draws whose curves are averaged
_TOO_NARROW = 1.4  # Flag intervals that are too narrow by this factor. A 95% interval then covers only 84%.
_CORRELATION_SHOWN = 4.0  # in standard errors; a χ² of few blocks has a long tail, and exceeds this once in hundreds
_LEAST_BLOCKS = 16
# The residual within this many FWHM of a peak may be a misfit of the shape. It is used only if few other samples are
# left.
_MISFIT_REACH = 3.0
_NOISELESS = 0.01  # a residual below this fraction of the stated variance is misfit or rounding, and is not flagged


def summarise(spectrum: Spectrum, thetas: Array, run: Run, method: str, chains: int | None) -> Posterior:
    """``chains`` is None for independent draws."""
    kernel, present, usable = spectrum.kernel, spectrum.present, spectrum.usable
    model, signal, frame = kernel.model, kernel.signal, kernel.signal.frame
    broken = ~jnp.all(jnp.isfinite(thetas))
    thetas = jnp.where(broken, spectrum.start, thetas)
    tables, extras = jax.vmap(model.unpack)(thetas[:, :-1])
    areas = jax.vmap(lambda table: model.shape.areas(table, (signal.x[0], signal.x[-1])))(tables)
    values = jnp.concatenate([tables, areas[:, None]], 1)  # [draws, fields, peaks]

    def peaks(values: Array, origin: bool = True, units: bool = True) -> Peaks:
        table, area = values[..., :-1, :], values[..., -1, :]
        if units:
            table, area = to_user(table, model.shape, origin), area * frame.x_unit * frame.y_unit
        return from_table(model.shape, jnp.moveaxis(table, -2, 0), area, jnp.broadcast_to(present, area.shape))

    centred = jnp.concatenate([(values - values[0]).reshape(len(thetas), -1), thetas[:, tables[0].size :]], 1).T
    r_hat, ess = jnp.ones(len(centred)), jnp.full(len(centred), float(len(thetas)))
    failed = run.failed | broken
    if chains is not None:
        r_hat, ess = lax.map(mixing, centred.reshape(len(centred), chains, -1))
        failed |= (
            ~jnp.all((r_hat < _LARGEST_R_HAT) & (ess > _LEAST_ESS)) | (run.acceptance < 0.02) & spectrum.live.any()
        )

    def per_field(flat: Array) -> Array:
        return flat[: values[0].size].reshape(values.shape[1:])

    lower, upper = jnp.quantile(values, jnp.array([0.025, 0.975]), 0)
    log_likelihood = lax.map(spectrum.log_likelihood, thetas)
    failed |= ~jnp.all(jnp.isfinite(log_likelihood))
    curve, mean = (c.mean(0) for c in lax.map(lambda t: _curves(kernel, t), thetas[:: max(len(thetas) // _CURVES, 1)]))
    baseline = mean - curve + kernel.marginal.smooth(kernel.data.rest(kernel.marginal, mean)) - spectrum.unreported
    assert signal.noise is not None
    unlisted = jnp.abs(spectrum.unreported) > jnp.maximum(jnp.abs(curve), signal.noise)
    inner = {"position": values[0] + per_field(centred.mean(1)), "position_lower": lower, "position_upper": upper}
    outer = {name: peaks(summary) for name, summary in inner.items()}
    places = {name: (outer[name].position, inner[name][POSITION]) for name in inner}
    correlated = _is_correlated(spectrum, thetas.mean(0))
    doubts = flags(not_converged=failed, diverged=run.diverging.any(), correlated_noise=correlated)
    return Posterior(
        samples=peaks(values),
        peaks=outer["position"],
        stderr=peaks(per_field(centred.std(1, ddof=1)), origin=False),
        lower=outer["position_lower"],
        upper=outer["position_upper"],
        r_hat=peaks(per_field(r_hat), units=False),
        ess=peaks(per_field(ess), units=False),
        noise_samples=usable * thetas[:, -1] * spectrum.unit[-1],
        baseline_samples=jax.vmap(model.named_extra)(extras),
        variable_samples=jax.vmap(model.named_variables)(extras),
        log_likelihood=jnp.nan_to_num(log_likelihood),
        diverging=run.diverging & usable,
        divergences=jnp.sum(run.diverging & usable),
        acceptance=usable * run.acceptance,
        pareto_k=jnp.where(spectrum.live.any(), run.pareto_k, 0),
        baseline=_over_samples(kernel, spectrum.rank, baseline),
        fitted=_over_samples(kernel, spectrum.rank, baseline + curve),
        noise=_over_samples(kernel, spectrum.rank, signal.noise * thetas[:, -1].mean(), origin=False),
        used=(signal.valid & ~unlisted & usable)[spectrum.rank],
        lam=spectrum.lam,
        status=spectrum.status | doubts * spectrum.live.any(),
        _replicate=jax.tree_util.Partial(
            _replicate, kernel, spectrum.rank, spectrum.inflation, spectrum.unreported, thetas
        ),
        method=method,
        chains=chains or 1,
        _remainders=remainders_of(frame, present, **places),
    )


def _is_correlated(spectrum: Spectrum, theta: Array) -> Array:
    """Whether, away from the peaks, sums of the residual over a FWHM scatter more than the noise model predicts."""
    kernel, table = spectrum.kernel, spectrum.kernel.model.unpack(theta[:-1])[0]
    near = jnp.abs(kernel.signal.x - table[POSITION, :, None]) < _MISFIT_REACH * table[FWHM, :, None]
    valid = kernel.signal.valid & ~jnp.any(near & spectrum.present[:, None], 0)
    valid = jnp.where(4 * jnp.sum(valid) > jnp.sum(kernel.signal.valid), valid, kernel.signal.valid)
    residual = valid * kernel.residual(theta[:-1])
    length = jnp.clip(geometric_mean(table[FWHM], spectrum.present), 4, jnp.sum(valid) / _LEAST_BLOCKS)
    block = (jnp.cumsum(valid) / length).astype(int)
    sums = jax.ops.segment_sum(residual, block, len(residual) // 4 + _LEAST_BLOCKS + 1, indices_are_sorted=True)
    excess = divide(jnp.sum(sums**2), jnp.sum(residual**2)) / spectrum.inflation
    chance = 1 + _CORRELATION_SHOWN * jnp.sqrt(2 * length / jnp.sum(valid))
    return (excess > jnp.maximum(chance, _TOO_NARROW**2)) & (jnp.sum(residual**2) > _NOISELESS * jnp.sum(valid))


def _curves(kernel: Kernel, theta: Array) -> tuple[Array, Array]:
    """The sum of the peaks, and that sum plus the parametric part of the baseline."""
    table = kernel.model.unpack(theta[:-1])[0]
    return kernel.model.curve(kernel.signal.x, table), kernel.mean(theta[:-1])


def _over_samples(kernel: Kernel, rank: Array, values: Array, origin: bool = True) -> Array:
    signal = kernel.signal
    values = origin * signal.frame.y_origin + signal.frame.y_unit * values
    return jnp.where(signal.empty | signal.invalid, 0, jnp.nan_to_num(values))[rank]


def _replicate(
    kernel: Kernel, rank: Array, inflation: Array, unreported: Array, thetas: Array, key: Array, index: Array
) -> Predictive:
    """Simulate one repeat of the measurement.

    The baseline is drawn by Matheron's rule: a draw from its prior, which the smoother corrects towards the data.
    """
    signal, marginal, theta = kernel.signal, kernel.marginal, thetas[index]
    bends, past, fresh = theta[-1] * jax.random.normal(key, (3, len(signal.x)))
    bends, past = jnp.sqrt(inflation) * bends, past * root(divide(inflation / kernel.information, kernel.data.weights))
    wander = jnp.zeros_like(bends)
    if isinstance(marginal, Smoother):
        rises = jnp.cumsum(bends * root(marginal.compliance)) * marginal.step
        wander = jnp.cumsum(rises) - rises
    curve, mean = _curves(kernel, theta)
    baseline = mean - curve + wander + marginal.smooth(kernel.data.rest(marginal, mean) - wander - past) - unreported
    baseline, fitted = (_over_samples(kernel, rank, values) for values in (baseline, baseline + curve))
    assert signal.noise is not None
    loss, own = kernel.model.loss, jax.random.fold_in(key, 1)
    if loss is not None and loss.kind == POISSON:
        return Predictive(baseline, fitted, jax.random.poisson(own, jnp.maximum(fitted, 0)).astype(fitted.dtype))
    if loss is not None and loss.kind == STUDENT:
        fresh = theta[-1] * jax.random.t(own, FREEDOM, fresh.shape)
    return Predictive(baseline, fitted, fitted + _over_samples(kernel, rank, fresh * signal.noise, origin=False))
