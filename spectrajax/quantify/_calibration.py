"""A calibration curve from standards, and the amounts that it gives.

It is computed in NumPy, or in JAX for traced arguments.
"""

from __future__ import annotations

import dataclasses
import warnings
from types import ModuleType
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._results.status import Status

Values: TypeAlias = np.ndarray | Array

_POWERS = {"1/x": 1, "1/x2": 2}  # a signal's variance is proportional to this power of the amount
_DETECTION, _QUANTITATION = 3.3, 10.0  # standard deviations of a signal, as ICH Q2 sets the two limits
_GRID = 33  # points at which the curve is checked to be monotonic; a low-degree polynomial cannot turn between them
_NEWTON_STEPS = 16  # each step doubles the digits, but only halves the error near a turning point or far outside
_SOLVED = 1e-4  # a fraction of the range; a larger last step means that the curve never reaches the signal
_FLAT = 1e-6  # a fraction of the signals' size; float32 cannot tell a smaller rise from none
_EDGE = 1e-6  # the fraction of the range by which rounding may put a standard's own signal outside it


class ExtrapolationWarning(UserWarning):
    """A signal lies outside the range that the standards cover."""


class Prediction(NamedTuple):
    """Amounts and their standard errors, each in the shape of the signals."""

    amount: Values
    stderr: Values


def _library(*values: object) -> ModuleType:
    return jnp if any(arguments.is_traced(leaf) for leaf in jax.tree.leaves(values)) else np


def _powers(values: Values, degree: int) -> Values:
    return _library(values).stack([values**k for k in range(degree + 1)], -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Calibration:
    """Signal as a polynomial of amount, as ``calibrate`` fits it.

    Attributes:
        amount: the amount of each standard.
        signal: the signal of each standard.
        weights: the weight of each standard, on the scale that they were given in. A missing standard has 0.
        residual_std: the standard deviation of a signal of weight 1.
        degrees_of_freedom: the degrees of freedom of ``residual_std``, and so of Student's t for an interval.
        r_squared: the fraction of the signals' weighted variance that the curve explains.
        status: ``INVALID_ARGUMENT`` if traced standards give no valid curve, and 0 otherwise.
    """

    amount: Values
    signal: Values
    weights: Values
    residual_std: Values
    degrees_of_freedom: Values
    r_squared: Values
    status: Values
    # The polynomial is in (amount - centre) / scale, which keeps it well conditioned.
    _centre: Values = dataclasses.field(repr=False)
    _scale: Values = dataclasses.field(repr=False)
    _terms: Values = dataclasses.field(repr=False)
    _factor: Values = dataclasses.field(repr=False)  # the terms' covariance is residual_std² · factor @ factor.T
    _power: int | None = dataclasses.field(repr=False, metadata={"static": True})  # None if weights are an array

    @property
    def range(self) -> tuple[Values, Values]:
        """The least and the greatest amount among the standards that have weight."""
        xp, used = _library(self), self.weights > 0
        return xp.where(used, self.amount, self.amount.max()).min(), xp.where(
            used, self.amount, self.amount.min()
        ).max()

    @property
    def intercept(self) -> Values:
        """The curve's signal at an amount of zero."""
        return self._value(0 * self._centre)

    @property
    def slope(self) -> Values:
        """The signal per unit amount. For a curve of higher degree, it is the slope at the lowest standard."""
        return self._slope(self.range[0])

    @property
    def lod(self) -> Values:
        """The limit of detection, an amount: 3.3 σ / slope, with σ the scatter of a signal at the lowest standard."""
        return _DETECTION * self.scatter(self.range[0]) / _library(self).abs(self.slope)

    @property
    def loq(self) -> Values:
        """The limit of quantitation, an amount: 10 σ / slope."""
        return self.lod * (_QUANTITATION / _DETECTION)

    @property
    def residuals(self) -> Values:
        """Each standard's signal minus the curve's."""
        return self.signal - self._value(self.amount)

    def curve(self, amount: ArrayLike) -> tuple[Values, Values]:
        """The signal that the curve gives at ``amount``, and the standard error of the curve there."""
        at = arguments.numbers("amount", amount)
        return self._value(at), self.residual_std * self._leverage(at) ** 0.5

    def scatter(self, amount: ArrayLike) -> Values:
        """The standard deviation of one measured signal at ``amount``.

        It is held constant below the lowest standard.
        """
        return self.residual_std * self._variance(arguments.numbers("amount", amount)) ** 0.5

    def covers(self, signal: ArrayLike) -> Values:
        """Whether each signal lies in the calibrated range. Unlike the warning of ``predict``, it works under jit."""
        given, ends = arguments.numbers("signal", signal), [self._value(end) for end in self.range]
        share = (given - ends[0]) / (ends[1] - ends[0])
        return (share >= -_EDGE) & (share <= 1 + _EDGE)

    def predict(self, signal: ArrayLike, *, replicates: ArrayLike = 1, weights: ArrayLike | None = None) -> Prediction:
        """The amount that gives each signal, and its standard error.

        The error combines the scatter of the new signal and the uncertainty of the curve, both divided by the slope.
        For a confidence interval, multiply it by Student's t for ``degrees_of_freedom``.

        Args:
            signal: the measured signals, of any shape.
            replicates: how many measurements each signal is the mean of.
            weights: the weight of one such measurement, on the scale of the standards' weights. By default it follows
                the same law as theirs, or is interpolated between them if they were given as an array.

        Returns:
            ``(amount, stderr)``. Both are NaN for a missing signal, for a signal that a nonlinear curve never reaches,
            and if ``status`` is not 0.

        Warns:
            ExtrapolationWarning: if a signal lies outside the calibrated range. ``covers`` says which do.

        Examples:
            >>> import spectrajax as sj
            >>> line = sj.quantify.calibrate([1, 2, 4, 8], [10.2, 19.7, 40.3, 79.9])
            >>> amount, stderr = line.predict([30, 60])
            >>> amount.round(2).tolist(), line.covers([30, 600]).tolist()
            ([3.0, 6.0], [True, False])
        """
        given, count = arguments.numbers("signal", signal), arguments.positive("replicates", replicates)
        own = None if weights is None else arguments.positive("weights", weights)
        for name, value in (("replicates", count), ("weights", own)):
            if not arguments.broadcasts(np.shape(value), given.shape):  # type: ignore[arg-type]
                raise ValueError(f"{name} must broadcast to the shape of signal, {given.shape}")
        xp, (low, high), known = _library(self, given, count, own), self.range, arguments.is_finite(given)
        with np.errstate(all="ignore"):
            amount, solved = self._inverse(xp.where(known, given, self._value(low)))
            variance = (self._variance(amount) if own is None else 1 / own) / count + self._leverage(amount)
            stderr = self.residual_std * variance**0.5 / abs(self._slope(amount))
        if xp is np and (outside := known & ~self.covers(given)).any():
            warnings.warn(
                f"{outside.sum()} of {outside.size} signals, such as {given[outside][0]:g}, lie outside the calibrated "
                f"range of amounts, {low:g} to {high:g}: they are extrapolated, or NaN where the curve turns back",
                ExtrapolationWarning,
                stacklevel=2,
            )
        return Prediction(
            *(xp.where(known & solved & (self.status == 0), part, np.nan)[()] for part in (amount, stderr))
        )

    def _design(self, amount: Values) -> Values:
        return _powers((amount - self._centre) / self._scale, len(self._terms) - 1)

    def _value(self, amount: Values) -> Values:
        return (self._design(amount) * self._terms).sum(-1)

    def _slope(self, amount: Values) -> Values:
        return (self._design(amount)[..., :-1] * self._terms[1:] * np.arange(1, len(self._terms))).sum(-1) / self._scale

    def _leverage(self, amount: Values) -> Values:
        return ((self._design(amount)[..., None] * self._factor).sum(-2) ** 2).sum(-1)

    def _variance(self, amount: Values) -> Values:
        """The inverse of the weight that a standard of this amount would have."""
        xp, used = _library(self, amount), self.weights > 0
        if self._power is not None:
            return xp.maximum(amount, self.range[0]) ** self._power
        # Replace each standard by the nearest level that has weight, with the mean weight of its replicates.
        apart = xp.where(used, abs(self.amount[:, None] - self.amount), np.inf)
        level = apart == apart.min(-1, keepdims=True)
        levels, weights = ((level * values).sum(-1) / level.sum(-1) for values in (self.amount, self.weights))
        order = xp.argsort(levels)
        return xp.interp(amount, levels[order], weights[order] ** -0.5) ** 2

    def _inverse(self, signal: Values) -> tuple[Values, Values]:
        """Invert the curve by Newton's method. Also return whether it converged on the calibrated branch."""
        xp, (low, high), sign = _library(self, signal), self.range, _library(self).sign(self.slope)
        grid = xp.linspace(low, high, _GRID)
        amount = xp.interp(sign * signal, sign * self._value(grid), grid)
        for _ in range(1 if len(self._terms) == 2 else _NEWTON_STEPS):
            amount = amount - (self._value(amount) - signal) / self._slope(amount)
        left = abs((self._value(amount) - signal) / self._slope(amount))
        return amount, (left <= _SOLVED * (high - low + abs(amount))) & (sign * self._slope(amount) > 0)


def _weights(weights: ArrayLike | str | None, amount: Values) -> tuple[Values, int | None]:
    """Each standard's weight, and the power ``p`` such that the weights are ``amount**-p``, or None for an array."""
    if weights is None:
        return np.ones(amount.shape), 0
    if isinstance(weights, str):
        power = _POWERS[arguments.choice("weights", weights, _POWERS)]
        allowed = f"positive under weights={weights!r} (leave out the blank, or give the weights as an array)"
        return arguments.require("amount", amount, arguments.is_positive, allowed) ** -power, power
    given = arguments.numbers("weights", weights)
    if given.shape != amount.shape:
        raise ValueError(f"weights must have one value for each standard, {amount.shape}, not {given.shape}")
    return arguments.require("weights", given, lambda w: (w >= 0) & (w < np.inf), "finite and 0 or more"), None


def _holds(condition: Values, otherwise: str) -> Values:
    """A concrete condition raises if it is false, and a traced one is left for the status."""
    if not arguments.is_traced(condition) and not condition:
        raise ValueError(otherwise)
    return condition


def _suffice(amount: Values, used: Values, degree: int) -> Values:
    """Whether the standards with weight determine the curve, and leave a residual to estimate its errors from."""
    xp = _library(amount, used)
    levels = (used & ~(xp.tril(amount[:, None] == amount, -1) & used).any(-1)).sum()
    has = "fewer" if xp is jnp else "a single level" if levels == 1 else f"{levels} levels"
    distinct = _holds(
        levels > degree,
        f"a calibration of degree {degree} needs standards at {degree + 1} or more different amounts, "
        f"but those with a signal and a weight have {has}",
    )
    return distinct & _holds(
        used.sum() > degree + 1,
        f"a curve of degree {degree} passes through {degree + 1} standards exactly, which leaves nothing to estimate "
        "its errors from: add a level or a replicate",
    )


def calibrate(
    amount: ArrayLike,
    signal: ArrayLike,
    *,
    weights: ArrayLike | Literal["1/x", "1/x2"] | None = None,
    degree: int = 1,
) -> Calibration:
    """Fit the signal of standards as a polynomial of their amounts, by weighted least squares.

    Only the ratios of the weights matter, because the size of the scatter is estimated from the residuals. Concrete
    arguments are computed with NumPy in float64. Traced ones work too, so ``vmap`` can calibrate many peaks at once.

    Args:
        amount: the amount of each standard, ``[standards]``. Replicates repeat an amount.
        signal: the signal of each standard, such as a peak's area. A NaN or infinite signal is left out.
        weights: the inverse variance of each signal, up to a factor. ``"1/x"`` and ``"1/x2"`` (static) compute them
            from the amounts; the latter suits a constant relative error. By default all are equal.
        degree: the degree of the polynomial. Static.

    Returns:
        The ``Calibration``, whose ``predict`` turns signals into amounts.

    Raises:
        ValueError: if there are too few levels or standards for the degree, if the signal does not change with the
            amount, or if the curve turns back inside the range.

    Examples:
        The fluorescein standards of Miller and Miller, *Statistics and Chemometrics for Analytical Chemistry*, ch. 5:

        >>> import spectrajax as sj
        >>> line = sj.quantify.calibrate([0, 2, 4, 6, 8, 10, 12], [2.1, 5.0, 9.0, 12.6, 17.3, 21.0, 24.7])
        >>> print("{:.2f} ± {:.2f}".format(*line.predict(13.5)))
        6.21 ± 0.24
    """
    degree = arguments.whole_number("degree", degree, 1)
    x, measured = arguments.finite("amount", amount), arguments.numbers("signal", signal)
    if x.ndim > 1 or measured.shape != x.shape:
        raise ValueError(f"amount and signal must both be [standards], not {x.shape} and {measured.shape}")
    x, measured = x.reshape(-1), measured.reshape(-1)
    stated, power = _weights(weights, x)
    xp, known = _library(x, measured, stated), arguments.is_finite(measured)
    w, y = _library(measured, stated).where(known, stated, 0), xp.where(known, measured, 0)
    used = w > 0
    valid = _suffice(x, used, degree) & ((stated >= 0) & arguments.is_finite(stated)).all()

    share, root = w / w.sum(), xp.where(used, xp.where(used, w, 1) ** 0.5, 0)
    centre, mean = (share * x).sum(), (share * y).sum()
    scale = (share * (x - centre) ** 2).sum() ** 0.5
    design = root[:, None] * _powers((x - centre) / scale, degree)
    with jax.default_matmul_precision("highest"):
        basis, triangle = xp.linalg.qr(design)
        factor = xp.linalg.inv(triangle)
        terms = factor @ (basis.T @ (root * y))
        squares, freedom = ((root * y - design @ terms) ** 2).sum(), used.sum() - degree - 1
    with np.errstate(all="ignore"):  # a flat signal is refused below
        r_squared = 1 - squares / (w * (y - mean) ** 2).sum()
    fitted = Calibration(
        x,
        measured,
        w,
        (squares / freedom) ** 0.5,
        freedom,
        r_squared,
        np.zeros(()),
        centre,
        scale,
        terms,
        factor,
        power,
    )

    low, high = fitted.range
    slopes = fitted._slope(xp.linspace(low, high, _GRID))
    valid &= _holds(
        xp.abs(slopes).max() * (high - low) > _FLAT * abs(used * y).max(),
        "signal does not change with amount, so no amount can be read from it",
    )
    valid &= _holds(
        xp.all(slopes > 0) | xp.all(slopes < 0),
        f"the curve of degree {degree} turns back inside the calibrated range, so that a signal has two amounts: "
        "lower the degree, or leave out the standards that saturate",
    )
    return dataclasses.replace(fitted, status=xp.where(valid, 0, int(Status.INVALID_ARGUMENT)).astype("int32"))
