"""The derivative of an optimum, by the implicit function theorem. None of it is traced until a derivative is taken."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg
from jaxtyping import PyTree

from spectrajax._engine.linear import Shared, diagonal, pool, solver
from spectrajax._runtime.batching import has_functions

# Maps the mask of free parameters and the cost's arguments to approximate standard errors of the parameters, and an
# approximate inverse of the curvature in units of those errors.
Preconditioner = Callable[[Array, PyTree], tuple[Array, Callable[[Array], Array]]]
_TOLERANCE = {4: 1e-4, 8: 1e-11}  # of conjugate gradients, keyed by the bytes in a float
_MOST_ITERATIONS = 200


def gauss_newton(curvature: Array, shared: Shared, free: Array) -> tuple[Array, Callable[[Array], Array]]:
    strength = pool(diagonal(curvature), shared)
    free &= strength > 0
    scale = jnp.where(free, lax.rsqrt(jnp.where(free, strength, 1)), 0)
    return scale, solver(curvature * scale[..., None] * scale[..., None, :], free, shared)


def within(theta: Array, low: Array, high: Array) -> Array:
    """Clip ``theta``. Unlike with ``jnp.clip``, a parameter exactly on a bound gets that bound's whole derivative."""
    return jnp.where((theta > low) & (theta < high), theta, jnp.where(theta <= low, low, high))


def _closed(function: Callable, *arguments: PyTree) -> tuple[Callable, list]:
    """Turn any traced values that a user's function closes over into explicit arguments."""
    return jax.closure_convert(function, *arguments) if has_functions(arguments) else (function, [])


def _slope(function: Callable, primals: tuple, tangents: tuple) -> PyTree:
    """The Jacobian-vector product of ``function``, skipping tangents that are symbolic zeros."""
    (values, structure), slopes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = {k: slope for k, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero)}

    def of_moving(own: dict[int, Array]) -> PyTree:
        return function(*jax.tree.unflatten(structure, [own.get(k, value) for k, value in enumerate(values)]))

    return jax.jvp(of_moving, ({k: values[k] for k in moving},), (moving,))[1]


def differentiable(
    cost: Callable[[Array, PyTree], Array],
    precondition: Preconditioner,
    theta: Array,
    bounds: tuple[Array, Array],
    arguments: PyTree,
    shared: Shared = None,
) -> Array:
    """Return ``theta``, a minimum of ``cost(theta, arguments)``, with its implicit derivative attached.

    Gradients flow to the arguments and to the active bounds. The exact Hessian is inverted by conjugate gradients.
    """
    cost, closed = _closed(cost, theta, arguments)

    @jax.custom_jvp
    def optimum(base: Array, free: Array, arguments: PyTree, closed: list) -> Array:
        return base

    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        theta, (_, free, arguments, closed) = optimum(*primals), primals
        scale, roughly = precondition(free, lax.stop_gradient(arguments))

        def stationarity(theta: Array, _: Array, arguments: PyTree, closed: list) -> Array:
            return pool(scale * jax.grad(cost)(theta, arguments, *closed), shared) / 2

        def idle(by: Array) -> Array:  # the component along directions that change nothing, which is kept at zero
            return by - jnp.where(scale > 0, pool(by, shared), 0)

        def iterate(product: Callable[[Array], Array], right: Array) -> Array:
            options = {"tol": _TOLERANCE[right.dtype.itemsize], "maxiter": _MOST_ITERATIONS}
            found = cg(product, right, M=lambda r: roughly(r - idle(r)) + idle(r), **options)[0]
            return jnp.where(jnp.isfinite(right).all(), found, jnp.nan)  # cg returns zeros if it is given a NaN

        def hessian(step: Array) -> Array:  # `jax.linearize` would store the curves of empty slots too
            return jax.jvp(lambda theta: stationarity(theta, free, arguments, closed), (theta,), (step,))[1]

        right = _slope(stationarity, (theta, *primals[1:]), tangents)
        # JAX cannot transpose a bare call of cg here, so it is wrapped in a custom linear solve.
        by = lax.custom_linear_solve(
            lambda by: hessian(scale * pool(by, shared)) + idle(by), right, iterate, symmetric=True
        )
        step = -scale * pool(by, shared)
        return theta, step if isinstance(tangents[0], SymbolicZero) else step + tangents[0]

    optimum.defjvp(derivative, symbolic_zeros=True)
    return optimum(within(theta, *bounds), (theta > bounds[0]) & (theta < bounds[1]), arguments, closed)


def with_slope(values: PyTree, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return ``values``, which must equal ``function(*arguments)``, with that function's derivative attached.

    The function runs only where a derivative of these values is used.
    """
    function, closed = _closed(function, *arguments)
    return _with_slope(function, values, (*arguments, *closed))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slope(function: Callable[..., PyTree], values: PyTree, arguments: tuple) -> PyTree:
    return values


@functools.partial(_with_slope.defjvp, symbolic_zeros=True)
def _slope_of(function: Callable[..., PyTree], primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return _with_slope(function, *primals), _slope(function, primals[1], tangents[1])
