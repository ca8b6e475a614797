"""One compiled step of training, and one of validation."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import PyTree

from spectrajax._runtime.batching import choose


class Weights(NamedTuple):
    trained: PyTree
    other: PyTree  # a module's state that has no gradient, such as batch statistics


class Parts(NamedTuple):
    """How to put a model together from its weights."""

    graph: nnx.GraphDef | None  # None for a plain pytree of parameters

    def join(self, weights: Weights) -> PyTree:
        return weights.trained if self.graph is None else nnx.merge(self.graph, *weights, copy=True)

    def other(self, model: PyTree) -> PyTree:
        return () if self.graph is None else nnx.split(model, nnx.Param, ...)[-1]


def take_apart(model: PyTree) -> tuple[Parts, Weights]:
    graph, *weights = nnx.split(model, nnx.Param, ...) if isinstance(model, nnx.Module) else (None, model, ())
    return Parts(graph), jax.tree.map(_strong, Weights(*weights))


def _strong(leaf: ArrayLike) -> Array:
    """Remove a weak type, which would change in the first step and cause a second compilation."""
    leaf = jnp.asarray(leaf)
    return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf


def _extras(function: Callable) -> set[str]:
    return {"key", "step"} & inspect.signature(function).parameters.keys()


def _call(function: Callable, model: PyTree, batch: PyTree, **extras: Array) -> Array:
    value = jnp.asarray(function(model, batch, **{name: extras[name] for name in _extras(function)}))
    if value.shape:
        raise ValueError(f"loss and metric must return a scalar, not an array of shape {value.shape}")
    return value


class Stepper:
    """The compiled training and validation steps.

    ``data`` is a function of a key, or None if each call passes the examples.
    """

    def __init__(
        self,
        parts: Parts,
        loss: Callable,
        metric: Callable,
        optimizer: optax.GradientTransformation,
        data: Callable | None,
        batch_size: int | None,
        devices: Sequence[jax.Device] | None,
    ) -> None:
        self._parts, self._loss, self._metric, self._data, self._batch_size = parts, loss, metric, data, batch_size
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._mesh = None if devices is None else Mesh(np.array(devices), ("batch",))
        self.step, self.validate = jax.jit(self._step), jax.jit(self._validate)

    def start(self, weights: Weights) -> optax.OptState:
        """The optimizer's initial state."""
        return jax.tree.map(_strong, self._optimizer.init(weights.trained))

    def place(self, tree: PyTree) -> PyTree:
        """Replicate ``tree`` on every device."""
        return jax.device_put(tree, None if self._mesh is None else NamedSharding(self._mesh, PartitionSpec()))

    def _share(self, batch: PyTree) -> PyTree:
        """Each device gets a part of the batch, and the compiler sums their gradients."""
        if self._mesh is None:
            return batch
        split = NamedSharding(self._mesh, PartitionSpec("batch"))
        return jax.tree.map(lambda a: jax.lax.with_sharding_constraint(a, split) if jnp.ndim(a) else a, batch)

    def _batch(self, examples: PyTree, key: Array) -> PyTree:
        if self._data is not None:
            return self._data(key)
        if self._batch_size is None:
            return examples
        rows = jax.random.randint(key, (self._batch_size,), 0, len(jax.tree.leaves(examples)[0]))
        return jax.tree.map(lambda a: a[rows], examples)

    def _step(
        self, weights: Weights, state: optax.OptState, examples: PyTree, key: Array, step: Array, rate: Array
    ) -> tuple:
        for_data, for_loss = jax.random.split(jax.random.fold_in(key, step))
        batch = self._share(self._batch(examples, for_data))

        def objective(trained: PyTree) -> tuple[Array, PyTree]:
            model = self._parts.join(Weights(trained, weights.other))
            return _call(self._loss, model, batch, key=for_loss, step=step), self._parts.other(model)

        def value_only(trained: PyTree) -> Array:
            return objective(trained)[0]

        same_objective = self._data is None and self._batch_size is None and not _extras(self._loss)
        if same_objective and _has_line_search(state) and not jax.tree.leaves(weights.other):
            # The last line search ended at this point, so its value and gradient are reused, unless its step was
            # scaled.
            known = optax.tree.set(state, value=jnp.where(rate == 1, optax.tree.get(state, "value"), jnp.inf))
            value, gradient = optax.value_and_grad_from_state(value_only)(weights.trained, state=known)
            other = weights.other
        else:
            (value, other), gradient = jax.value_and_grad(objective, has_aux=True)(weights.trained)
        updates, after = self._optimizer.update(
            gradient, state, weights.trained, value=value, grad=gradient, value_fn=value_only
        )
        moved = Weights(optax.apply_updates(weights.trained, optax.tree.scale(rate, updates)), other)
        sound = jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves((value, gradient, moved.trained))]).all()
        return *choose(sound, (moved, after), (weights, state)), jnp.where(sound, value, jnp.nan)

    def _validate(self, weights: Weights, batch: PyTree, key: Array, step: Array) -> Array:
        model = self._parts.join(weights)
        if isinstance(model, nnx.Module):
            model.eval()
        return _call(self._metric, model, self._share(batch), key=key, step=step)


_remembered = functools.lru_cache(maxsize=8)(Stepper)


def stepper_for(
    parts: Parts,
    loss: Callable,
    metric: Callable,
    optimizer: optax.GradientTransformation,
    data: Callable | None,
    batch_size: int | None,
    devices: tuple[jax.Device, ...] | None,
) -> Stepper:
    """A ``Stepper``, which is reused from an earlier call if all its functions are jitted.

    A plain function is traced again, because it may read a global that has changed.
    """
    reusable = all(isinstance(one, jax.stages.Wrapped) for one in (loss, metric, data or loss))
    return (_remembered if reusable else Stepper)(parts, loss, metric, optimizer, data, batch_size, devices)


def _has_line_search(state: optax.OptState) -> bool:
    def is_search(node: object) -> bool:
        return isinstance(node, optax.ScaleByZoomLinesearchState)

    # A line search ends at the new parameters only if it is the last link of the chain.
    return isinstance(state, tuple) and len(state) > 0 and is_search(state[-1])
