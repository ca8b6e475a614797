"""Training a ResUNet on spectra whose baselines are known."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spectrajax import training
from spectrajax._core import arguments
from spectrajax._core.numerics import root
from spectrajax._core.signal import Inputs, collect
from spectrajax._runtime.batching import map_rows
from spectrajax.baseline._resunet.network import ResUNet, curve
from spectrajax.baseline._resunet.resampling import Resampled, resample
from spectrajax.simulate._common import Simulation
from spectrajax.simulate._raman import raman

_SAMPLES = 768  # three samples per cell
_VALIDATION_BATCHES = 16
_PUBLISHED_PLATEAU = training.Plateau(factor=0.8, stop=1 / 8)

_Labelled = tuple[ArrayLike, ArrayLike] | Simulation  # spectra and their baselines


class _Example(NamedTuple):
    scene: Resampled  # a checkpoint's fingerprint of its data depends on the order of these field names
    baseline: Array
    scale: Array  # the unit in which this example's errors are measured
    usable: Array


def rmse(found: Array, true: Array) -> Array:
    return root(jnp.mean((found - true) ** 2))


def mae(found: Array, true: Array) -> Array:
    return jnp.mean(jnp.abs(found - true))


def train_resunet(
    key: Array,
    data: _Labelled | Callable[[Array, int], _Labelled] | None = None,
    *,
    model: ResUNet | None = None,
    steps: int = 10_000,
    batch_size: int = 32,
    loss: Callable[[Array, Array], Array] = rmse,
    optimizer: optax.GradientTransformation | None = None,
    validation: _Labelled | None = None,
    plateau: training.Plateau | None = _PUBLISHED_PLATEAU,
    every: int = 250,
    **options: PyTree,
) -> training.Trained:
    """Train a network for ``resunet(y, model=...)`` on spectra whose baselines are known.

    The defaults follow the paper: an RMSE loss, Adam at a learning rate of 5e-4, and validation by MAE. The rate is
    multiplied by 0.8 at each plateau, training stops when it has fallen to an eighth, and the best model is kept.
    Training minimises the mean over the spectra of ::

        loss(found / scale, true / scale)

    A spectrum's ``scale`` is its noise, plus a third of its mean peak signal, plus its baseline's roughness. This keeps
    the hardest spectra from dominating the loss.

    Args:
        key: A JAX random key.
        data: A pair ``(y, baseline)`` of ``[..., n]`` arrays on an even axis, or a traceable ``function(key,
            batch_size)`` that returns such a pair or a ``Simulation``. By default ``simulate.raman``.
        model: The initial network. Pass ``shipped_resunet()`` to fine-tune; the default is a new ``ResUNet``.
        steps: The maximum number of updates.
        batch_size: The number of spectra in each update.
        loss: ``loss(found, true)`` for one spectrum's baseline, on the network's grid and in the units above.
        optimizer: Any Optax optimizer, to use instead of Adam.
        validation: A pair ``(y, baseline)``. By default, 16 batches if ``data`` is a function. If it is a pair of
            arrays, every tenth spectrum is held out from training.
        plateau: When to lower the learning rate and when to stop. None does neither.
        every: The number of steps between validations.
        **options: Passed to ``training.train``, such as ``checkpoint``, ``devices``, ``seconds`` and ``progress``.

    Returns:
        ``(model, history, stopped)``, as from ``training.train``.

    Raises:
        ValueError: If the data are not such a pair, a baseline is not finite, or no spectrum is left to validate on.

    Examples:
        The error of a tiny network falls from the first round of ten steps to the second:

        >>> import jax
        >>> import numpy as np
        >>> from flax import nnx
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> baseline = np.tile(5 + 0.01 * x, (4, 1))
        >>> y = baseline + sj.lineshapes.gaussian(x, 100, 10, 30) + np.random.default_rng(0).normal(0, 0.1, (4, 200))
        >>> tiny, data = sj.baseline.ResUNet(channels=2, levels=1, rngs=nnx.Rngs(0)), (y, baseline)
        >>> model, history, stopped = sj.baseline.train_resunet(
        ...     jax.random.key(0), data, model=tiny, validation=data, steps=20, batch_size=4, every=10, progress=False
        ... )
        >>> print(stopped, history.validation[-1] < history.validation[0])
        steps True

    References:
        Chen and others, "Baseline correction using a deep-learning model combining ResNet and UNet", Analyst 147, 4285
        (2022).
    """
    batch_size = arguments.whole_number("batch_size", batch_size, 1)
    for_model, for_validation, key = jax.random.split(key, 3)
    model = ResUNet(rngs=nnx.Rngs(for_model)) if model is None else model
    if not isinstance(model, ResUNet):
        raise ValueError(f"model must be a ResUNet, not {type(model).__name__}")
    source = _simulated if data is None else data
    held = None if validation is None else _examples(validation)
    if callable(source):
        examples: PyTree = jax.jit(lambda key: _examples(source(key, batch_size)))
        if held is None:
            batches = map(examples, jax.random.split(for_validation, _VALIDATION_BATCHES))
            held = jax.tree.map(lambda *parts: jnp.concatenate(parts), *batches)
    else:
        examples, options["batch_size"] = _examples(source), batch_size
        if held is None:
            if (count := len(examples.scale)) < 2:
                raise ValueError("data must hold at least two spectra, one of them for validation")
            tenth = jnp.arange(count) % 10 == 0
            held, examples = (jax.tree.map(lambda a, rows=rows: a[rows], examples) for rows in (tenth, ~tenth))
    recipe = {"data": "simulate.raman" if data is None else "the user's", "batch_size": batch_size}
    recipe |= {
        "loss": getattr(loss, "__name__", "the user's"),
        "optimizer": "the user's" if optimizer else "adam(5e-4)",
    }
    options |= {"recipe": recipe | (options.get("recipe") or {}), "validation": held, "metric": _mean_of(mae)}
    optimizer = optimizer or optax.adam(5e-4)
    return training.train(
        key, model, _mean_of(loss), examples, steps=steps, optimizer=optimizer, plateau=plateau, every=every, **options
    )


def _simulated(key: Array, batch_size: int) -> Simulation:
    return raman(key, batch_size, n=_SAMPLES)


def _mean_of(loss: Callable[[Array, Array], Array]) -> Callable[[ResUNet, _Example], Array]:
    def over_batch(model: ResUNet, batch: _Example) -> Array:
        each = jax.vmap(lambda one: loss(curve(model, one.scene)[0] / one.scale, one.baseline / one.scale))(batch)
        return jnp.sum(each, where=batch.usable) / jnp.sum(batch.usable)

    return over_batch


def _examples(pair: object) -> _Example:
    if hasattr(pair, "baseline") and hasattr(pair, "y"):
        pair = pair.y, pair.baseline
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("data and validation must give a pair (y, baseline), or a Simulation")
    inputs, batch = collect(pair[0])
    if 0 in batch:
        raise ValueError("data and validation must hold at least one spectrum")
    inputs = inputs.for_training()
    baseline = arguments.rows("baseline", arguments.finite("baseline", pair[1]), batch, inputs.y.shape[-1:])
    return _prepare(inputs._replace(y_origin=0 * inputs.y_origin), baseline - inputs.y_origin[:, None])


@jax.jit
def _prepare(inputs: Inputs, baseline: Array) -> _Example:
    def one(row: tuple[Inputs, Array]) -> _Example:
        signal = row[0].signal()
        resampled, grid = resample(signal)
        true = grid.to_cells((row[1] - signal.frame.y_origin) / signal.frame.y_unit, signal.valid)[0]
        true = jnp.where(signal.empty, 0, true)
        scale = 1 + jnp.mean(jnp.abs(resampled.y - true)) / 3 + rmse(jnp.diff(true, 2), jnp.zeros(()))
        return _Example(resampled, true, scale, ~signal.empty)

    return map_rows(one, (inputs, baseline), (len(inputs.y),), min(len(inputs.y), 64))
