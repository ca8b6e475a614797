"""Penalized least squares baselines. Each method is a rule that turns the Whittaker residual into new weights."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree
from numpy.typing import ArrayLike

from spectrajax._core.arguments import as_pytree, choice, whole_number
from spectrajax._core.numerics import divide, root
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.types import LamLike
from spectrajax._results.baseline import Baseline
from spectrajax.baseline._edge import run
from spectrajax.baseline._reweighting import Problem, Rule, Update, reweigh
from spectrajax.baseline._user_rule import check_rule, reweigh_by_user


def _below(residual: Array) -> tuple[Array, Array, Array]:
    """The mean of the negative residuals, 1 / their standard deviation, and whether there are at least two."""
    depth, count = jnp.minimum(residual, 0), jnp.sum((residual < 0).astype(residual.dtype))
    mean = divide(jnp.sum(depth), count)
    spread = root(divide(jnp.sum(depth**2) - count * mean**2, count - 1))
    return mean, 1 / jnp.maximum(spread, 1e-12), count >= 2


def _logistic(value: Array) -> Array:
    return 1 / (1 + jnp.exp(jnp.minimum(-value, 40)))  # the limit avoids subnormal numbers, which are slow


def _asls(residual: Array, valid: Array, problem: Problem, done: Array) -> Update:
    return Update(jnp.where(residual > 0, problem.parameter, 1 - problem.parameter))


def _airpls(residual: Array, valid: Array, problem: Problem, done: Array) -> Update:
    depth = jnp.maximum(-residual, 0)
    weights = jnp.where(depth > 0, jnp.exp(jnp.minimum(done + 1, 50) * divide(depth, jnp.sum(depth))), 0)
    return Update(weights, divide(jnp.sum(depth), problem.size), jnp.sum(depth > 0) >= 2)


def _airpls_normalised(residual: Array, valid: Array, problem: Problem, done: Array) -> Update:
    update = _airpls(residual, valid, problem, done)
    return update._replace(weights=divide(update.weights, jnp.max(update.weights)))


def _arpls(residual: Array, valid: Array, problem: Problem, done: Array) -> Update:
    mean, sharpness, possible = _below(residual)
    return Update(_logistic(4 - 2 * sharpness * (residual + mean)), possible=possible)


def _aspls(residual: Array, valid: Array, problem: Problem, done: Array) -> Update:
    _, sharpness, possible = _below(residual)
    alpha = divide(jnp.abs(residual), jnp.max(jnp.abs(residual)))
    return Update(_logistic(problem.parameter * (1 - sharpness * residual)), possible=possible, alpha=alpha)


# With lam="auto", λ^¼ is this many times the width of the strong peaks. The factor is lower for AsLS and airPLS, whose
# small weights already stiffen the curve, and higher for asPLS, which scales λ down.
_REACH: dict[Rule, float] = {_asls: 2.0, _airpls: 2.0, _airpls_normalised: 2.0, _arpls: 3.3, _aspls: 6.0}
_TOGETHER = 128  # spectra per chunk: enough to hide the cost of a call


def _run(
    rule: Rule,
    y: SignalLike,
    x: ArrayLike | None,
    where: ArrayLike | None,
    weights: ArrayLike | None,
    diff_order: int,
    max_iter: int,
    **rest: PyTree,
) -> Baseline:
    choice("diff_order", whole_number("diff_order", diff_order, 1), (2,))
    max_iter, weights = whole_number("max_iter", max_iter, 0), 1 if weights is None else weights
    return run(
        reweigh, y, x, where, _TOGETHER, rule=rule, reach=_REACH[rule], max_iter=max_iter, weights=weights, **rest
    )


def asls(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    lam: LamLike = "auto",
    p: ArrayLike = 0.01,
    diff_order: int = 2,
    max_iter: int = 50,
    tol: ArrayLike = 1e-3,
    weights: ArrayLike | None = None,
) -> Baseline:
    """Asymmetric least squares (AsLS): a smooth curve that weights the samples below it more than those above.

    It alternates ``z = whittaker(y, lam=lam, weights=w)`` with new weights::

        w = p where y > z, and 1 - p elsewhere

    Noise above the curve is treated like a peak, so the curve runs below the middle of the noise.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis. It sets the order of the samples; its spacing is ignored.
        where: False at the samples to leave out.
        lam: The stiffness λ, a number or ``[...]``. The curve bends over about ``lam**0.25`` samples. ``"auto"``
            chooses it from the width of each spectrum's strong peaks, and gradients treat that choice as a constant.
        p: The weight of samples above the curve, between 0 and 1.
        diff_order: The order of the penalized differences. Only 2 is allowed.
        max_iter: The maximum number of reweightings (static). ``iterations`` counts solves, so it can be one higher.
        tol: The relative change of the weights at which to stop.
        weights: The initial weights, ``[..., n]``; 1 by default.

    Returns:
        A ``Baseline``: the curve, the ``weights`` that gave it, ``lam``, ``iterations`` and ``status``.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        The line under the peak is at 6, and the peak gets the weight ``p``:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8)
        >>> result = sj.baseline.asls(y, lam=1e5, p=0.001)
        >>> print(f"{result.baseline[100]:.1f} {result.weights[100]:.3f}")
        6.0 0.001

    References:
        Eilers and Boelens, "Baseline correction with asymmetric least squares smoothing", report of the Leiden
        University Medical Centre (2005).
    """
    return _run(_asls, y, x, where, weights, diff_order, max_iter, lam=lam, tol=tol, p=p)


def airpls(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    lam: LamLike = "auto",
    diff_order: int = 2,
    max_iter: int = 50,
    tol: ArrayLike = 1e-3,
    weights: ArrayLike | None = None,
    normalize_weights: bool = False,
) -> Baseline:
    """Adaptive iteratively reweighted penalized least squares (airPLS).

    Samples above the curve get no weight, and those below it get more weight the lower they are.

    It alternates ``z = whittaker(y, lam=lam, weights=w)`` with new weights. At step ``t``, with ``d = max(z - y, 0)``::

        w = exp(t * d / sum(d)) where d > 0, and 0 elsewhere

    As in pybaselines, the exponent uses the magnitude of the residual, and ``t`` is capped at 50.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis. It sets the order of the samples; its spacing is ignored.
        where: False at the samples to leave out.
        lam: The stiffness λ, a number or ``[...]``. The curve bends over about ``lam**0.25`` samples. ``"auto"``
            chooses it from the width of each spectrum's strong peaks, and gradients treat that choice as a constant.
        diff_order: The order of the penalized differences. Only 2 is allowed.
        max_iter: The maximum number of reweightings (static). ``iterations`` counts solves, so it can be one higher.
        tol: Stop when ``sum(d)`` is below this fraction of ``sum(|y|)``.
        weights: The initial weights, ``[..., n]``; 1 by default.
        normalize_weights: Scale the weights to at most 1 (static).

    Returns:
        A ``Baseline``: the curve, the ``weights`` that gave it, ``lam``, ``iterations`` and ``status``.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        The line under the peak is at 6, and the peak gets no weight:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8)
        >>> result = sj.baseline.airpls(y, lam=1e5)
        >>> print(f"{result.baseline[100]:.1f} {result.weights[100]:.1f}")
        6.0 0.0

    References:
        Zhang, Chen and Liang, "Baseline correction using adaptive iteratively reweighted penalized least squares",
        Analyst 135, 1138 (2010). https://doi.org/10.1039/B922045C
    """
    rule = _airpls_normalised if normalize_weights else _airpls
    return _run(rule, y, x, where, weights, diff_order, max_iter, lam=lam, tol=tol)


def arpls(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    lam: LamLike = "auto",
    diff_order: int = 2,
    max_iter: int = 50,
    tol: ArrayLike = 1e-3,
    weights: ArrayLike | None = None,
) -> Baseline:
    """Asymmetrically reweighted penalized least squares (arPLS): fit the samples within the noise of the curve.

    It alternates ``z = whittaker(y, lam=lam, weights=w)`` with new weights. The negative residuals measure the noise:
    with their mean ``m`` and their standard deviation ``s``, ::

        w = sigmoid(-2 * (y - z - (2 * s - m)) / s)

    The curve therefore runs through the middle of the noise, not below it.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis. It sets the order of the samples; its spacing is ignored.
        where: False at the samples to leave out.
        lam: The stiffness λ, a number or ``[...]``. The curve bends over about ``lam**0.25`` samples. ``"auto"`` sets
            that length to about three times the width of each spectrum's strong peaks. Gradients treat the choice as a
            constant.
        diff_order: The order of the penalized differences. Only 2 is allowed.
        max_iter: The maximum number of reweightings (static). ``iterations`` counts solves, so it can be one higher.
        tol: The relative change of the weights at which to stop.
        weights: The initial weights, ``[..., n]``; 1 by default.

    Returns:
        A ``Baseline``: the curve, the ``weights`` that gave it, ``lam``, ``iterations`` and ``status``.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        The line under the peak is at 6, and the peak gets no weight:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> result = sj.baseline.arpls(y, lam=1e6)
        >>> print(f"{result.baseline[100]:.1f} {result.weights[100]:.1f}")
        6.0 0.0

    References:
        Baek, Park, Ahn and Choo, "Baseline correction using asymmetrically reweighted penalized least squares
        smoothing", Analyst 140, 250 (2015). https://doi.org/10.1039/C4AN01061B
    """
    return _run(_arpls, y, x, where, weights, diff_order, max_iter, lam=lam, tol=tol)


def aspls(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    where: ArrayLike | None = None,
    lam: LamLike = "auto",
    diff_order: int = 2,
    max_iter: int = 100,
    tol: ArrayLike = 1e-3,
    weights: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    asymmetric_coef: ArrayLike = 0.5,
) -> Baseline:
    """Adaptive smoothness penalized least squares (asPLS): stiff under the peaks, and flexible between them.

    As ``arpls``, but each sample has its own stiffness ``alpha * lam``. With the residual ``r = y - z``, and the
    standard deviation ``s`` of its negative values::

        w = sigmoid(-asymmetric_coef * (r - s) / s)
        alpha = |r| / max(|r|)

    The iteration amplifies rounding errors, and on noisy signals it seldom converges to ``tol``.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis. It sets the order of the samples; its spacing is ignored.
        where: False at the samples to leave out.
        lam: The stiffness λ, a number or ``[...]``. The curve bends over about ``lam**0.25`` samples. ``"auto"``
            chooses it from the width of each spectrum's strong peaks, and gradients treat that choice as a constant.
        diff_order: The order of the penalized differences. Only 2 is allowed.
        max_iter: The maximum number of reweightings (static). ``iterations`` counts solves, so it can be one higher.
        tol: The relative change of the weights at which to stop.
        weights: The initial weights, ``[..., n]``; 1 by default.
        alpha: The initial factor on ``lam`` for each sample, ``[..., n]``; 1 by default.
        asymmetric_coef: The steepness of the weighting function. The default is 0.5 as in pybaselines; the paper has 2.

    Returns:
        A ``Baseline``: the curve, the ``weights`` that gave it, ``lam``, ``iterations`` and ``status``.

    Raises:
        ValueError: If shapes disagree, or a concrete option is out of range. A traced one that is out of range gives
            its spectrum the status ``INVALID_ARGUMENT``.

    Examples:
        The line under the peak is at 6, and the peak gets no weight:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> result = sj.baseline.aspls(y, lam=1e8)
        >>> print(f"{result.baseline[100]:.1f} {result.weights[100]:.1f}")
        6.0 0.0

    References:
        Zhang, Tang, Tong and others, "Baseline correction for infrared spectra using adaptive smoothness parameter
        penalized least squares method", Spectroscopy Letters 53, 222 (2020).
        https://doi.org/10.1080/00387010.2020.1730908
    """
    options = {"lam": lam, "tol": tol, "alpha": 1 if alpha is None else alpha, "asymmetric_coef": asymmetric_coef}
    return _run(_aspls, y, x, where, weights, diff_order, max_iter, **options)


def reweighted(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    rule: Callable[[Float[Array, " n"], Bool[Array, " n"]], ArrayLike],
    lam: LamLike = "auto",
    where: ArrayLike | None = None,
    max_iter: int = 50,
    tol: ArrayLike = 1e-3,
    weights: ArrayLike | None = None,
) -> Baseline:
    """Build a penalized least squares method of your own by supplying only its weighting rule.

    The rule runs in the same loop as ``asls`` and ``arpls``, until the weights change by less than ``tol``::

        z = whittaker(y, lam=lam, weights=w)
        w = rule(y - z, valid)

    The loop also stops, and returns the current curve, if the residual is no larger than rounding error or if the rule
    gives weight to fewer than two samples.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis. It sets the order of the samples; its spacing is ignored.
        rule: A JAX function ``rule(residual, valid)`` that returns the weights ``[n]`` of one spectrum. ``residual`` is
            in the units of ``y`` and the order of the input. At missing samples it is 0, ``valid`` is False, and the
            weight is ignored. Gradients flow to the traced values that the rule closes over, and to its leaves if it is
            a pytree, such as a ``jax.tree_util.Partial``. The function itself is static, so each new function triggers
            a compilation.
        lam: The stiffness λ, a number or ``[...]``. ``"auto"`` chooses it as ``arpls`` does. With smaller weights, the
            same ``lam`` gives a stiffer curve.
        where: False at the samples to leave out.
        max_iter: The maximum number of reweightings (static). ``iterations`` counts solves, so it can be one higher.
        tol: The relative change of the weights at which to stop.
        weights: The initial weights, ``[..., n]``; 1 by default.

    Returns:
        A ``Baseline``. A spectrum for which the rule gives a negative or non-finite weight has the status
        ``INVALID_ARGUMENT``, a baseline of zero and a zero gradient.

    Raises:
        ValueError: If ``rule`` does not accept these two arguments, or does not return one real number for each sample.

    Examples:
        Ignore what stands more than 0.3 above the curve. The line under the peak is at 6:

        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8)
        >>> def rule(residual, valid):
        ...     return jnp.where(residual > 0.3, 0.0, 1.0)
        >>> result = sj.baseline.reweighted(y, rule=rule, lam=1e6)
        >>> print(f"{result.baseline[100]:.1f}", result.weights[100], result.weights[10])
        6.0 0.0 1.0

    References:
        Eilers, "A perfect smoother", Analytical Chemistry 75, 3631 (2003). https://doi.org/10.1021/ac034173t
    """
    check_rule(rule)
    max_iter, weights = whole_number("max_iter", max_iter, 0), 1 if weights is None else weights
    options = {"rule": as_pytree(rule), "reach": _REACH[_arpls], "lam": lam, "tol": tol, "weights": weights}
    return run(reweigh_by_user, y, x, where, _TOGETHER, with_order=True, max_iter=max_iter, **options)
