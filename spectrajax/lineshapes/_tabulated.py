"""Smooth functions of one parameter that have no closed form, such as the FWHM of a Voigt profile."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spectrajax._core.numerics import matmul


def tabulated(exact: Callable[[float], tuple[float, ...]], low: float, high: float, terms: int) -> Callable:
    """Approximate ``exact`` on [``low``, ``high``] by Chebyshev series, which are built on first use.

    A series costs far less to compile and to differentiate than a root search. Arguments are clipped to the interval.
    """
    middle, half = (high + low) / 2, (high - low) / 2

    @functools.cache
    def coefficients() -> np.ndarray:
        nodes = np.polynomial.chebyshev.chebpts1(terms)
        return np.polynomial.chebyshev.chebfit(nodes, [exact(middle + half * t) for t in nodes], terms - 1)

    @functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
    def derivative(t: Array, order: int) -> Array:
        series = np.polynomial.chebyshev.chebder(coefficients(), order)
        return matmul(jnp.cos(jnp.arccos(t)[..., None] * jnp.arange(len(series))), jnp.asarray(series, t.dtype))

    @derivative.defjvp
    def _(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        # arccos has no derivative at the ends of the interval, although the series does.
        return derivative(primals[0], order), derivative(primals[0], order + 1) * tangents[0][..., None]

    def values(argument: Array) -> tuple[Array, ...]:
        t = (argument - middle) / half
        return tuple(jnp.moveaxis(derivative(jnp.where(jnp.abs(t) > 1, jnp.sign(t), t), 0), -1, 0))

    return values


def solve(function: Callable[[float], float], low: float, high: float) -> float:
    """The root of ``function`` between two points, to nearly full precision."""
    from scipy.optimize import brentq

    return brentq(function, low, high, xtol=1e-14)


def half_maximum_width(profile: Callable[[float], float], apex: float, reach: float) -> float:
    def above_half(z: float) -> float:
        return profile(z) - profile(apex) / 2

    return solve(above_half, apex, apex + reach) - solve(above_half, apex - reach, apex)
