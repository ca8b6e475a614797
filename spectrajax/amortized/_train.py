"""Training a guide, without labels."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, Unpack, cast

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spectrajax import training
from spectrajax._core import arguments
from spectrajax._core.signal import Inputs
from spectrajax._core.types import BaselineLike, LossLike
from spectrajax._engine.constraints import NO_TIES
from spectrajax._engine.driver import slots_for
from spectrajax._engine.model import Model
from spectrajax._engine.posing import pose
from spectrajax._engine.problem import Plan, Request, Settings, assemble, stated_polarity
from spectrajax._results.peaks import to_tables
from spectrajax._runtime.batching import map_rows, undifferentiated
from spectrajax.amortized._guide import SIMULATED, Guide, checked, training_shape
from spectrajax.amortized._labelled import surprise
from spectrajax.amortized._objective import TrainingExample, log_elbo_gap, training_example
from spectrajax.amortized._observation import gather, glanced_at
from spectrajax.amortized._published import Published, cyclic_schedule
from spectrajax.amortized._windowed import Windowed
from spectrajax.lineshapes._shape import to_kernel
from spectrajax.simulate import Simulation, rough

_REFUSALS = 3  # further steps of labelled training, for maxima that are not peaks


class LoopOptions(TypedDict, total=False):
    """The keywords of ``training.train`` that are left to the user."""

    validation: PyTree | None
    metric: Callable[..., Array] | None
    every: int
    plateau: training.Plateau | None
    keep_best: bool
    seconds: float | None
    devices: Sequence[jax.Device] | None
    checkpoint: str | os.PathLike | None
    recipe: dict[str, Any] | None
    progress: bool


def train(
    key: Array,
    data: ArrayLike | Simulation | Callable[[Array, int], ArrayLike | Simulation] | None = None,
    x: ArrayLike | None = None,
    *,
    baseline: BaselineLike = "auto",
    noise: ArrayLike | None = None,
    where: ArrayLike | None = None,
    shape: str = "pseudo_voigt",
    polarity: str = "positive",
    loss: LossLike = "gaussian",
    guide: Guide | None = None,
    max_peaks: int = 5,
    steps: int = 5000,
    batch_size: int = 32,
    labelled: bool = False,
    relaxed: bool = False,
    inverse_temperature: float = 1.0,
    optimizer: optax.GradientTransformation | None = None,
    **options: Unpack[LoopOptions],
) -> Guide:
    """Train a guide for ``infer(y, guide=...)``, by maximising the ELBO of spectra that have no labels.

    The guide proposes peaks ``θ_1, θ_2, …`` in turn, with densities ``q``, and stops after ``K`` with probability
    ``q(K)``. A spectrum's evidence lower bound is::

        ELBO = Σ_K q(K) [log p(y | θ_1…θ_K) + Σ_{k≤K} (log p(θ_k) - log q(θ_k) - log k) - log q(K)]

    The likelihood is the one that ``analyze`` arrives at for that spectrum, with its noise, its weights and its
    baseline's prior. The terms ``log k`` account for the different orders in which the same peaks can be proposed.

    Differences from the paper: the priors are proper; a step that continues has the factor 1 - π; the backward policy
    is 1/k; the loss is the logarithm of the gap between each spectrum's ELBO and a perfect fit; and no gradient passes
    through the residual into the next step's input.

    Args:
        key: A random key, for a new guide's weights, the batches and the draws.
        data: Spectra ``[..., n]``, or a traceable ``function(key, batch_size)`` that returns spectra or a
            ``Simulation``, as the functions of ``simulate`` do. By default ``simulate.rough``, as for the shipped
            guides.
        x, baseline, noise, where, shape, polarity, loss: These describe ``data``, as for ``infer``.
        guide: The initial guide. Pass ``shipped_guide(shape)`` to fine-tune; the default is a new ``Windowed``.
        max_peaks: The number of peaks proposed for each spectrum in training. It should exceed the number that the
            spectra have. ``infer`` can use a larger value.
        steps: The total number of optimizer steps.
        batch_size: The number of spectra in each step.
        labelled: Maximise the probability of a simulation's true peaks instead of the ELBO. That is far faster, and the
            guide's errors then include its own inaccuracy. ``data`` must be None, or a function that returns a
            ``Simulation``. The shipped guides were trained so.
        relaxed: Weight the stopping steps by Gumbel-softmax draws, as the paper does, instead of by their exact
            probabilities.
        inverse_temperature: The inverse temperature of those draws. The higher it is, the closer each draw comes to
            picking a single step.
        optimizer: By default Adam, with ``cyclic_schedule`` for ``Published``, and with a warm-up and cosine decay for
            other guides.
        **options: Passed to ``training.train``, such as ``checkpoint``, ``devices``, ``seconds`` and ``progress``.

    Returns:
        The trained guide, with the settings in its ``recipe``. The guide that was passed in is not modified.

    Raises:
        ValueError: If ``x``, ``baseline``, ``noise`` or ``where`` is given without ``data``, or ``labelled``
            without a simulator.

    Examples:
        A toy guide on eight spectra. A useful one takes thousands of steps:

        >>> import jax, numpy as np
        >>> from flax import nnx
        >>> import spectrajax as sj
        >>> x, rng = np.arange(32.0), np.random.default_rng(0)
        >>> y = sj.lineshapes.gaussian(x, rng.uniform(10, 22, (8, 1)), 20, 4) + rng.normal(size=(8, 32))
        >>> start = sj.amortized.Published(n=32, channels=4, kernel=5, rngs=nnx.Rngs(0))
        >>> options = {"max_peaks": 2, "steps": 3, "batch_size": 4, "progress": False}
        >>> guide = sj.amortized.train(jax.random.key(0), y, baseline=None, noise=1.0, guide=start, **options)
        >>> guide.recipe["steps"], guide.recipe["data"], start.recipe
        (3, "the user's", {})

    References:
        Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data".
    """
    most, batch_size = (
        arguments.whole_number("max_peaks", max_peaks, 1),
        arguments.whole_number("batch_size", batch_size, 1),
    )
    steps = arguments.whole_number("steps", steps, 0)
    sharpness = arguments.static_number("inverse_temperature", inverse_temperature, 1e-3) if relaxed else None
    for_guide, key = jax.random.split(key)
    guide = Windowed(rngs=nnx.Rngs(for_guide)) if guide is None else checked(guide)
    if data is None and not (x is None and noise is None and where is None and isinstance(baseline, str)):
        raise ValueError("x, baseline, noise and where describe data, which is not given")
    if arguments.choice("labelled", labelled, (False, True)) and not (data is None or callable(data)):
        raise ValueError("labelled needs a simulator as data: a function that returns a Simulation")
    settings = jax.tree.map(lambda value: value[0], stated_polarity(polarity))
    # A quarter of the simulations have no baseline, and known noise.
    groups = [(baseline, noise)] + [(None, 1.0)] * (data is None)
    models: dict[int, Model] = {}  # one for each group, set when the first batch is drawn

    def rows(y: ArrayLike | Simulation, group: int = 0) -> Inputs | tuple[Inputs, Array]:
        axis, signal = getattr(y, "x", None) if x is None else x, cast(ArrayLike, getattr(y, "y", y))
        models[group], inputs, _ = gather(signal, axis, shape, *groups[group], where, loss, labelled)
        if not len(inputs.y):
            raise ValueError("data must hold at least one spectrum")
        inputs = inputs.for_training(models[group].centred)
        inputs = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(inputs.y), *a.shape[1:])), inputs)
        return (inputs, _truth(y, models[group])) if labelled else inputs

    def simulated(key: Array) -> tuple:
        if callable(data):
            return (rows(data(key, batch_size)),)
        draw = functools.partial(rough, most_peaks=max(most - 1, 1), shape=training_shape(shape))
        keys, sign, few = jax.random.split(key), -1 if polarity == "negative" else 1, -(-batch_size // 4)
        flawed, bare = draw(keys[0], max(batch_size - few, 1)), draw(keys[1], few, faults=False)
        both = (flawed, bare._replace(y=bare.y - bare.baseline))
        turned = (one._replace(y=sign * one.y, peaks=one.peaks.replace(height=sign * one.peaks.height)) for one in both)
        return tuple(map(rows, turned, range(2)))

    def log_shortfall(guide: Guide, batch: tuple, key: Array) -> Array:
        parts = zip(models.values(), batch, jax.random.split(key, len(batch)), strict=True)
        losses = [
            _surprises(guide, settings, model, part[0], part[1], most + _REFUSALS)
            if labelled
            else _elbo_gaps(guide, settings, model, part, key, most, sharpness)
            for model, part, key in parts
        ]
        return jnp.mean(jnp.concatenate(losses))

    recipe: dict[str, Any] = {
        "data": SIMULATED if data is None else "the user's",
        "batch_size": batch_size,
    }
    recipe |= {"max_peaks": most, "shape": shape, "inverse_temperature": sharpness, "polarity": polarity}
    recipe |= {"labelled": labelled}
    recipe |= {"likelihood": loss if isinstance(loss, str) else "the user's"}
    recipe |= {"optimizer": "the user's" if optimizer else "the default"} | (options.get("recipe") or {})
    options["recipe"], optimizer = recipe, optimizer or _optimizer(guide, steps, labelled)
    examples, drawn = (simulated, None) if data is None or callable(data) else ((rows(data),), batch_size)
    return training.train(
        key, guide, log_shortfall, examples, steps=steps, optimizer=optimizer, batch_size=drawn, **options
    ).model


def _truth(simulation: object, model: Model) -> Array:
    """The tables of a simulation's peaks, with no height where one is absent."""
    if not isinstance(simulation, Simulation):
        raise ValueError(f"labelled needs data that returns a Simulation, not {type(simulation).__name__}")
    peaks = simulation.peaks
    tables = to_tables(peaks.replace(height=peaks.height * peaks.present), model.shape)
    return tables.reshape(-1, *tables.shape[-2:])


def _surprises(guide: Guide, settings: Settings, model: Model, inputs: Inputs, truth: Array, most: int) -> Array:
    def one(row: Inputs, table: Array) -> Array:
        observation = glanced_at(model, row, settings.sign)
        loss = surprise(guide, observation, observation.peaks(to_kernel(table, observation.model.shape)), most)
        return jnp.where(observation.signal.empty | observation.signal.invalid, 0, loss)

    return jax.vmap(one)(inputs, truth)


def _elbo_gaps(
    guide: Guide, settings: Settings, model: Model, inputs: Inputs, key: Array, most: int, sharpness: float | None
) -> Array:
    def prepared(row: Inputs) -> TrainingExample:
        plan = Plan(slots_for(most), most)
        return training_example(assemble(model, NO_TIES, row, pose(model, Request(row, settings), plan), plan))

    def one(example: TrainingExample, key: Array) -> Array:
        signal = example.observation.signal
        return jnp.where(signal.empty | signal.invalid, 0, log_elbo_gap(guide, example, key, most, sharpness))

    count = len(inputs.y)
    return jax.vmap(one)(
        undifferentiated(lambda rows: map_rows(prepared, rows, (count,)), inputs), jax.random.split(key, count)
    )


def _optimizer(guide: Guide, steps: int, labelled: bool) -> optax.GradientTransformation:
    if isinstance(guide, Published):
        return optax.adam(cyclic_schedule(steps))
    peak = 3e-4 if guide.recipe else 1e-3 if labelled else 2e-3  # a trained guide needs only fine-tuning
    rate = optax.warmup_cosine_decay_schedule(0, peak, steps // 30 + 1, steps + 2)
    return optax.chain(optax.clip_by_global_norm(0.5), optax.adam(rate, b2=0.99))
