"""The training loop."""

import contextlib
import errno
import math
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree
from tqdm import tqdm

from spectrajax._core.arguments import static_number, whole_number
from spectrajax._core.replace import locked
from spectrajax.training import _format
from spectrajax.training._network import Network
from spectrajax.training._plateau import Plateau
from spectrajax.training._step import stepper_for, take_apart


class ForeignCheckpointError(ValueError):
    """The checkpoint is intact, but belongs to a different run."""


class History(NamedTuple):
    """The record of a training run, with one entry for each round of ``every`` steps.

    Attributes:
        step: the number of steps done at the end of the round.
        loss: the mean loss over the round's steps.
        validation: the metric at the end of the round; NaN without validation data.
        rate: the factor by which ``plateau`` scaled the round's updates.
        skipped: the number of steps that were skipped because they were not finite.
        seconds: the time spent up to the end of the round, over all resumed runs.

    Examples:
        Each step of this descent halves ``w``, and so quarters the loss:

        >>> import jax, optax
        >>> import spectrajax as sj
        >>> options = {"steps": 3, "every": 1, "optimizer": optax.sgd(0.25), "progress": False}
        >>> history = sj.training.train(jax.random.key(0), 4.0, lambda w, _: w**2, None, **options).history
        >>> history.step.tolist(), history.loss.tolist()
        ([1, 2, 3], [16.0, 4.0, 1.0])
    """

    step: np.ndarray
    loss: np.ndarray
    validation: np.ndarray
    rate: np.ndarray
    skipped: np.ndarray
    seconds: np.ndarray


class Trained(NamedTuple):
    """What ``train`` returns.

    Attributes:
        model: the trained model, of the type and structure of the one passed in.
        history: the loss and the validation of each round.
        stopped: what ended the training: ``"steps"``, ``"plateau"`` or ``"seconds"``.

    Examples:
        >>> import jax, optax
        >>> import spectrajax as sj
        >>> options = {"steps": 3, "optimizer": optax.sgd(0.25), "progress": False}
        >>> model, history, stopped = sj.training.train(jax.random.key(0), 4.0, lambda w, _: w**2, None, **options)
        >>> float(model), stopped
        (0.5, 'steps')
    """

    model: PyTree
    history: History
    stopped: str


def train(
    key: Array,
    model: PyTree,
    loss: Callable[..., Array],
    data: Callable[[Array], PyTree] | PyTree,
    *,
    steps: int,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    validation: PyTree | None = None,
    metric: Callable[..., Array] | None = None,
    every: int = 100,
    plateau: Plateau | None = None,
    keep_best: bool = True,
    seconds: float | None = None,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: str | os.PathLike | None = None,
    recipe: dict[str, Any] | None = None,
    progress: bool = True,
) -> Trained:
    """Minimise ``loss(model, batch)``. The model that is passed in is not modified.

    Each step draws a batch, and applies the optimizer's update, scaled by the factor from ``plateau``. A step's
    randomness depends only on ``key`` and its number, so a run can be resumed exactly. A step whose loss or gradient is
    not finite is skipped and counted.

    Args:
        key: A random key, for the batches and the loss.
        model: A Flax NNX module, whose ``nnx.Param`` are trained, or any pytree of arrays.
        loss: A function that returns a scalar. If it has an argument named ``key``, it gets a fresh key. If it has one
            named ``step``, it gets the number of steps done. Wrap it in ``jax.jit`` to let later calls with the same
            optimizer skip compiling.
        data: A traceable function from a key to a batch, or a pytree of arrays with one example per row.
        steps: The total number of steps, including those of a checkpoint.
        optimizer: Any Optax optimizer, including one with a line search such as ``optax.lbfgs()``. By default Adam at
            1e-3.
        batch_size: The number of rows of ``data`` to draw for each step, with replacement. By default every step uses
            all rows.
        validation: One batch on which ``metric`` is evaluated after each round. A module is put in evaluation mode for
            that.
        metric: A function like ``loss``, for which lower is better; by default ``loss`` itself. It gets the same
            ``key`` each time.
        every: The number of steps in a round. Each round ends with the validation and the checkpoint.
        plateau: A rule that lowers the learning rate, and finally stops, when the validation does not improve.
        keep_best: With validation data, return the model of the best round instead of the last.
        seconds: A time limit for this call. Training stops at the end of the round that reaches it.
        devices: The devices to split each batch over, along the first axis of its arrays, such as ``jax.devices()``.
        checkpoint: A file to write after each round. If it exists, training resumes from it, and gives exactly the
            result of an uninterrupted run. A checkpoint made with a different key, starting model or array of data is
            refused.
        recipe: Notes to store in a ``Network``'s recipe, along with this call's settings and results.
        progress: Whether to show a progress bar on standard error.

    Returns:
        The trained model, its history, and what ended the training.

    Raises:
        FloatingPointError: If no step of a whole round is finite.
        OSError: If the checkpoint cannot be written, or another run is writing it.
        ValueError: If the checkpoint is damaged or belongs to another run, or ``plateau`` is given without
            ``validation``.

    Examples:
        A calibration line:

        >>> import jax, numpy as np, optax
        >>> import spectrajax as sj
        >>> amount = np.linspace(-1, 1, 20)
        >>> data = {"amount": amount, "area": 3 * amount + 2}
        >>> def loss(line, batch):
        ...     return ((line["slope"] * batch["amount"] + line["offset"] - batch["area"]) ** 2).mean()
        >>> start, options = {"slope": 0.0, "offset": 0.0}, {"optimizer": optax.sgd(0.3), "progress": False}
        >>> line = sj.training.train(jax.random.key(0), start, loss, data, steps=100, **options).model
        >>> round(float(line["slope"]), 2), round(float(line["offset"]), 2)
        (3.0, 2.0)
    """
    steps, every = whole_number("steps", steps, 0), whole_number("every", every, 1)
    deadline = math.inf if seconds is None else time.monotonic() + static_number("seconds", seconds, 0)
    if plateau is not None and validation is None:
        raise ValueError("plateau needs validation data")
    if devices is not None and not (len(devices) and all(isinstance(one, jax.Device) for one in devices)):
        raise ValueError(f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}")
    optimizer = optax.adam(1e-3) if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be one of Optax, such as optax.adam(1e-3), not {optimizer!r}")
    if isinstance(model, Network):
        model.with_recipe(recipe or {})  # a recipe that cannot be stored should fail before the work, not after
    examples = _examples(data, batch_size)
    parts, weights = take_apart(model)
    draw, devices = data if callable(data) else None, None if devices is None else tuple(devices)
    stepper = stepper_for(parts, loss, metric or loss, optimizer, draw, batch_size, devices)
    state = stepper.start(weights)
    with contextlib.nullcontext() if checkpoint is None else _locked(checkpoint):
        best, rounds, origin = weights, list[list[float]](), 0
        if checkpoint is not None:
            origin, *earlier = _origins(key, model, weights, examples, batch_size or 0)
            (weights, state, best), rounds = _resume(checkpoint, [origin, *earlier], (weights, state, best))
        weights, state, examples, validation, key = stepper.place((weights, state, examples, validation, key))

        history = _history(rounds)
        done = int(history.step[-1]) if rounds else 0
        began = time.monotonic() - (history.seconds[-1] if rounds else 0)
        stopped = "steps"
        with tqdm(total=steps, initial=min(done, steps), unit="step", disable=not progress) as bar:
            while done < steps and stopped == "steps":
                rate = 1.0 if plateau is None else plateau.rate(history.validation)
                if plateau is not None and rate <= plateau.stop:
                    stopped = "plateau"
                    break
                values = []
                for step in range(done, min((done // every + 1) * every, steps)):
                    weights, state, value = stepper.step(weights, state, examples, key, step, rate)
                    values.append(float(value))
                    bar.update()
                if np.isnan(values).all():
                    raise FloatingPointError(
                        f"the loss or its gradient was not finite in any step from {done} to {step}"
                    )
                done += len(values)
                score = math.nan if validation is None else float(stepper.validate(weights, validation, key, done))
                if score < _lowest(history):
                    best = weights
                mean = float(np.nanmean(values))
                rounds.append([done, mean, score, rate, int(np.isnan(values).sum()), time.monotonic() - began])
                history = _history(rounds)
                bar.set_postfix({"loss": mean} | ({} if validation is None else {"validation": score}), refresh=False)
                if checkpoint is not None:
                    arrays = _format.to_arrays((weights, state, best))
                    _format.write(checkpoint, "checkpoint", arrays, origin=origin, rounds=rounds)
                if time.monotonic() >= deadline and done < steps:
                    stopped = "seconds"

    is_best = keep_best and _lowest(history) < math.inf
    kept = best if is_best else weights
    result = parts.join(kept if devices is None else jax.device_put(kept, devices[0]))
    if isinstance(result, Network):
        notes = {"steps": done, "batch_size": batch_size, "loss": getattr(loss, "__name__", type(loss).__name__)}
        notes |= {"plateau": vars(plateau)} if plateau else {}
        notes |= {"validation": _lowest(history)} if is_best else {}
        notes |= {"started_from": result.recipe} if result.recipe else {}
        result = result.with_recipe(notes | (recipe or {}))
    return Trained(result, history, stopped)


def _examples(data: PyTree, batch_size: int | None) -> PyTree:
    if callable(data):
        if batch_size is not None:
            raise ValueError("batch_size is for arrays of data: a function of a key draws its own batch")
        return None
    if batch_size is not None:
        whole_number("batch_size", batch_size, 1)
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(data)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError(f"the arrays of data must share a first axis that is not empty, not {sorted(lengths)}")
    return data


def _history(rounds: list[list[float]]) -> History:
    columns = np.array(rounds, float).reshape(-1, len(History._fields)).T
    step, loss, validation, rate, skipped, seconds = columns
    return History(step.astype(int), loss, validation, rate, skipped.astype(int), seconds)


def _lowest(history: History) -> float:
    return float(np.fmin.reduce(history.validation, initial=math.inf))


def _locked(checkpoint: str | os.PathLike) -> contextlib.AbstractContextManager:
    if not Path(checkpoint).resolve().parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "the checkpoint's folder does not exist", os.fspath(checkpoint))
    return locked(checkpoint)


def _origins(key: Array, model: PyTree, weights: PyTree, examples: PyTree, batch_size: int) -> list[int]:
    """The checksum of how a run starts, and the same for each earlier release of a shipped network.

    The recipe of such a network holds the checksums of the weights that it ``replaces``. They suffice, since a CRC is
    linear: other weights of the same size change it by the XOR of the two weights' own checksums.
    """
    own, rest = _format.to_arrays([weights]), _format.to_arrays([examples, batch_size])
    alone, head = _format.checksum(own), _format.checksum(own, _format.checksum(_format.to_arrays([key])))
    earlier = model.recipe.get("replaces", []) if isinstance(model, Network) else []
    return [_format.checksum(rest, head ^ alone ^ other) for other in (alone, *earlier)]


def _resume(path: str | os.PathLike, origins: list[int], fresh: tuple) -> tuple[tuple, list[list[float]]]:
    if not Path(path).exists():
        return fresh, []
    arrays, found = _format.read(path, "checkpoint", origin=int, rounds=list)
    restored = _format.from_arrays(arrays, fresh, path)
    if found["origin"] not in origins:
        raise ForeignCheckpointError(
            f"{path} is the checkpoint of a run with another key, starting model, data or batch size"
        )
    return restored, found["rounds"]
