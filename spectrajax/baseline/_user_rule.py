"""Adapt a user's ``rule(residual, valid)`` to the reweighting loop, which has its own units and sample order."""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from spectrajax._core.arguments import is_finite, is_traced
from spectrajax._core.signal import Signal
from spectrajax.baseline._edge import Curve
from spectrajax.baseline._reweighting import Problem, Update, reweigh


class _Given(NamedTuple):
    """What the rule needs inside the loop."""

    traced: list[Array]  # the rule's leaves, and the traced values that it closes over
    y_unit: Float[Array, ""]
    order: Int[Array, " n"]
    rank: Int[Array, " n"]


def check_rule(rule: object) -> None:
    wanted = "rule must be a function rule(residual, valid) that gives the weights"
    if not callable(rule):
        raise ValueError(f"{wanted}, not {rule!r}")
    try:
        inspect.signature(rule).bind("residual", "valid")
    except TypeError as error:
        raise ValueError(f"{wanted}, but it cannot be called so: {error}") from error
    except ValueError:  # a compiled function may have no signature
        return


def _without_closure(rule: Callable, residual: Array, valid: Array) -> tuple[Callable[..., Array], list[Array]]:
    """Rewrite ``rule`` as ``function(traced, residual, valid)``, and return that function and ``traced``.

    The loop's body must not close over traced values, so they are passed explicitly. ``jax.closure_convert`` is not
    enough, because it leaves behind those without a derivative, such as integers or values batched by ``vmap``.
    """

    def weights_of(residual: Array, valid: Array) -> Array:
        weights = rule(residual, valid)
        if getattr(weights, "shape", None) != residual.shape or jnp.iscomplexobj(weights):
            found = f"{weights.dtype} of shape {weights.shape}" if hasattr(weights, "shape") else type(weights).__name__
            raise ValueError(f"rule must return real weights of the residual's shape, {residual.shape}, not {found}")
        return jnp.asarray(weights).astype(residual.dtype)

    program = jax.make_jaxpr(weights_of)(residual, valid)
    jaxpr, concrete = program.jaxpr, [None if is_traced(value) else value for value in program.consts]

    def function(traced: list[Array], residual: Array, valid: Array) -> Array:
        rest = iter(traced)
        constants = [next(rest) if value is None else value for value in concrete]
        return jax.core.eval_jaxpr(jaxpr, constants, residual, valid)[0]

    return function, [value for value in program.consts if is_traced(value)]


def _constant_unless(condition: Array, value: Array) -> Array:
    return jnp.where(condition, value, lax.stop_gradient(value)) if jnp.issubdtype(value.dtype, jnp.inexact) else value


def _update(function: Callable[..., Array], residual: Array, valid: Array, problem: Problem, done: Array) -> Update:
    given: _Given = problem.parameter

    def weigh(traced: list[Array], residual: Array) -> Array:
        return jnp.where(
            valid, function(traced, given.y_unit * residual[given.rank], valid[given.rank])[given.order], 0
        )

    # A rule that returns NaN has a NaN derivative too, and a zero cotangent would not cancel it. So the weights are
    # first checked without gradients, and the derivative is let through only if they are valid.
    trial = weigh(*lax.stop_gradient((given.traced, residual)))
    sound = jnp.all((trial >= 0) & is_finite(trial))
    guarded = jax.tree.map(functools.partial(_constant_unless, sound), (given.traced, residual))
    weights = jnp.where(sound, weigh(*guarded), 0)
    # A perfectly straight signal has no residual. A rule that then divides by zero is not reported as invalid.
    invalid = ~sound & (jnp.max(jnp.abs(residual)) >= problem.rounding)
    return Update(weights, possible=jnp.sum(weights > 0) >= 2, invalid=invalid)


def reweigh_by_user(signal: Signal, *, rule: Callable, order: Array, rank: Array, **options: PyTree) -> Curve:
    """``reweigh`` with a user's rule."""
    function, traced = _without_closure(rule, signal.y, signal.valid)
    given = _Given(traced, signal.frame.y_unit, order, rank)
    return reweigh(signal, rule=functools.partial(_update, function), checked=True, given=given, **options)
