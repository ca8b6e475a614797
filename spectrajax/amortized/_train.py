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
from spectrajax._engine.model import Model
from spectrajax._engine.posing import pose
from spectrajax._engine.problem import Plan, Request, Settings, assemble, stated_polarity
from spectrajax._runtime.batching import map_rows
from spectrajax.amortized._guide import SIMULATED, Guide, checked, packaged, shipped_guide, training_shape
from spectrajax.amortized._objective import TrainingExample, log_elbo_gap, training_example
from spectrajax.amortized._observation import gather
from spectrajax.amortized._published import Published, cyclic_schedule
from spectrajax.amortized._windowed import Windowed
from spectrajax.simulate import Simulation, rough
from spectrajax.training._loop import ForeignCheckpointError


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
    relaxed: bool = False,
    inverse_temperature: float = 1.0,
    optimizer: optax.GradientTransformation | None = None,
    **options: Unpack[LoopOptions],
) -> Guide:
    """Train a guide for ``infer(y, guide=...)``, by maximising the ELBO of spectra that have no labels.

    The guide proposes peaks ``θ_1, θ_2, …`` in turn, with densities ``q``, and stops after ``K`` with probability
    ``q(K)``. A spectrum's evidence lower bound is::

        ELBO = Σ_K q(K) [log p(y | θ_1…θ_K) + Σ_{k≤K} (log p(θ_k) - log q(θ_k) - log k) - log q(K)]

    The likelihood is that of ``analyze``, with the noise and the baseline's prior estimated from the raw signal. It
    gives equal prior odds to exact and to imperfect line shapes. The terms ``log k`` account for the different orders
    in which the same peaks can be proposed.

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
        ValueError: If ``x``, ``baseline``, ``noise`` or ``where`` is given without ``data``.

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
    settings = jax.tree.map(lambda value: value[0], stated_polarity(polarity))
    # Half of the simulations have no baseline, and known noise.
    groups = [(baseline, noise)] + [(None, 1.0)] * (data is None)
    models: dict[int, Model] = {}  # one for each group, set when the first batch is drawn

    def rows(y: ArrayLike | Simulation, group: int = 0) -> Inputs:
        axis, signal = getattr(y, "x", None) if x is None else x, cast(ArrayLike, getattr(y, "y", y))
        models[group], inputs, _ = gather(signal, axis, shape, *groups[group], where, loss)
        if not len(inputs.y):
            raise ValueError("data must hold at least one spectrum")
        inputs = inputs.for_training(models[group].centred)
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (len(inputs.y), *a.shape[1:])), inputs)

    def simulated(key: Array) -> tuple[Inputs, ...]:
        if callable(data):
            return (rows(data(key, batch_size)),)
        draw = functools.partial(
            rough, batch=-(-batch_size // 2), most_peaks=max(most - 1, 1), shape=training_shape(shape)
        )
        keys, sign = jax.random.split(key), -1 if polarity == "negative" else 1
        flawed, bare = draw(keys[0]), draw(keys[1], faults=False)
        return rows(flawed._replace(y=sign * flawed.y)), rows(bare._replace(y=sign * (bare.y - bare.baseline)), 1)

    def log_shortfall(guide: Guide, batch: tuple[Inputs, ...], key: Array) -> Array:
        parts = zip(models.values(), batch, jax.random.split(key, len(batch)), strict=True)
        return jnp.mean(jnp.stack([_mean_loss(guide, settings, *part, most, sharpness) for part in parts]))

    recipe: dict[str, Any] = {
        "data": SIMULATED if data is None else "the user's",
        "batch_size": batch_size,
    }
    recipe |= {"max_peaks": most, "shape": shape, "inverse_temperature": sharpness, "polarity": polarity}
    recipe |= {"likelihood": loss if isinstance(loss, str) else "the user's"}
    recipe |= {"optimizer": "the user's" if optimizer else "the default"} | (options.get("recipe") or {})
    options["recipe"], optimizer = recipe, optimizer or _optimizer(guide, steps)
    examples, drawn = (simulated, None) if data is None or callable(data) else ((rows(data),), batch_size)

    def trained(start: Guide) -> Guide:
        return training.train(
            key, start, log_shortfall, examples, steps=steps, optimizer=optimizer, batch_size=drawn, **options
        ).model

    try:
        return trained(guide)
    except ForeignCheckpointError:
        if guide.recipe != shipped_guide().recipe:
            raise
        return trained(packaged("first"))  # older checkpoints started from these weights, not from the shipped guide


def _mean_loss(
    guide: Guide, settings: Settings, model: Model, inputs: Inputs, key: Array, most: int, sharpness: float | None
) -> Array:
    def prepared(row: Inputs) -> TrainingExample:
        plan = Plan(0, 0)
        return training_example(assemble(model, NO_TIES, row, pose(model, Request(row, settings), plan), plan))

    def one(example: TrainingExample, key: Array) -> Array:
        signal = example.observation.screened.signal
        return jnp.where(signal.empty | signal.invalid, 0, log_elbo_gap(guide, example, key, most, sharpness))

    count = len(inputs.y)
    return jnp.mean(jax.vmap(one)(map_rows(prepared, inputs, (count,)), jax.random.split(key, count)))


def _optimizer(guide: Guide, steps: int) -> optax.GradientTransformation:
    if isinstance(guide, Published):
        return optax.adam(cyclic_schedule(steps))
    peak = 3e-4 if guide.recipe else 2e-3  # a trained guide needs only fine-tuning
    rate = optax.warmup_cosine_decay_schedule(0, peak, steps // 30 + 1, steps + 2)
    return optax.chain(optax.clip_by_global_norm(0.5), optax.adam(rate, b2=0.99))
