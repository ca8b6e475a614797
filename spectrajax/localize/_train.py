"""Training a localizer on labelled spectra."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spectrajax import training
from spectrajax._core import arguments
from spectrajax.localize._attention import AttentionLocalizer
from spectrajax.localize._comparators import best_width
from spectrajax.localize._gain import measured
from spectrajax.localize._localizer import Localizer, mean_cost
from spectrajax.localize._paper import TAPS, PaperLocalizer
from spectrajax.localize._signal import each_spectrum
from spectrajax.localize._softmax import SoftmaxLocalizer

_CLASSES = {"paper": PaperLocalizer, "softmax": SoftmaxLocalizer, "attention": AttentionLocalizer}
_STEPS = {"paper": 100, "softmax": 1000, "attention": 1000}
_RATES = {"softmax": 0.15, "attention": 0.02}
_BATCH = 64
_LOOP = ("batch_size", "every", "plateau", "keep_best", "seconds", "devices", "checkpoint")
_SET_HERE = ("self", "n", "rngs")
_COST = jax.jit(mean_cost)


def train(
    key: Array,
    y: ArrayLike,
    position: ArrayLike,
    *,
    architecture: str | Localizer = "auto",
    steps: int | None = None,
    validation: tuple[ArrayLike, ArrayLike] | None = None,
    loss: Callable[..., Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
    **options: PyTree,
) -> Localizer:
    """Train a localizer on labelled spectra, so that it can find the peaks in similar ones.

    The paper's network minimises ``mean(|module(y) - position|)``. The other two minimise the negative log-likelihood
    of the labels, and so also learn to estimate their own uncertainty.

    Args:
        key: A JAX random key.
        y: Spectra ``[..., n]``. Those without data are left out.
        position: The labels, in samples from 0: one for each spectrum, or ``[..., peaks]`` with NaN for no peak.
        architecture: ``"softmax"`` for one peak, ``"attention"`` for any number, or ``"auto"`` to choose between those
            two from the labels. ``"paper"`` is the network of Schmidt et al., trained as published: by L-BFGS on the
            absolute error, starting from the best Ricker wavelet. For that network, ``y`` is first scaled so that the
            peaks are about 1 high. Pass an existing localizer to train it further.
        steps: The number of steps. By default 100 of L-BFGS for ``"paper"``, and 1,000 of Adam for the others.
        validation: ``(y, position)``, which is used to keep the best round and to choose the wavelet's width. Without
            it, the width is chosen on the training data.
        loss: ``loss(module, (y, position))``, to use instead of the architecture's own.
        optimizer: Any Optax optimizer. For L-BFGS on all spectra at once, also pass ``batch_size=None``, which is the
            default only for ``"paper"``.
        progress: Whether to show a progress bar.
        **options: The keywords of the architecture's class, such as ``kernels``, ``taps`` and ``max_peaks``, and of
            ``training.train``: ``batch_size``, ``every``, ``plateau``, ``keep_best``, ``seconds``, ``devices`` and
            ``checkpoint``.

    Returns:
        A ``Localizer``: ``module(y)`` gives the positions, and ``module.locate(y)`` their spreads too.

    Raises:
        ValueError: If the data are traced, the labels do not suit ``y`` or the architecture, or an option is unknown.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> rng = np.random.default_rng(0)
        >>> position = rng.uniform(40, 160, 64)
        >>> spectra = sj.lineshapes.gaussian(x, position[:, None], 1, 6) + rng.normal(0, 0.05, (64, 200))
        >>> localizer = sj.localize.train(jax.random.key(0), spectra, position, kernels=1, taps=21, steps=100)
        >>> print(f"{localizer(y):.0f}")
        80

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """
    y, position = _examples(y, position)
    single = position.shape[1] == 1 and bool(np.isfinite(position).all())
    name = _name(architecture, single)
    data = y, _labels(name, position)
    if validation is not None:
        if not isinstance(validation, tuple | list) or len(validation) != 2:
            raise ValueError("validation must be a pair (y, position)")
        held, labels = _examples(*validation)
        validation = held, _labels(name, labels)
    loop: dict[str, PyTree] = {"batch_size": None if name == "paper" else _BATCH} | {
        k: options.pop(k) for k in _LOOP if k in options
    }
    for_start, key = jax.random.split(key)
    if not isinstance(architecture, Localizer):
        architecture = _start(for_start, name, data, validation or data, options)
    elif options:
        raise ValueError(f"{', '.join(options)} cannot be set for a localizer that exists already")
    steps = arguments.whole_number("steps", _STEPS[name] if steps is None else steps, 0)
    recipe = {"spectra": len(y), "samples": y.shape[1], "optimizer": "lbfgs" if name == "paper" else "adam"}
    return training.train(
        key,
        architecture,
        loss or _COST,
        data,
        steps=steps,
        optimizer=optimizer or _optimizer(name, steps),
        validation=validation,
        recipe=recipe | measured(y) | ({} if optimizer is None else {"optimizer": "the user's"}),
        progress=progress,
        **loop,
    ).model


@functools.lru_cache(maxsize=8)
def _optimizer(name: str, steps: int) -> optax.GradientTransformation:
    if name == "paper":
        return optax.lbfgs()
    rate = optax.cosine_decay_schedule(_RATES[name], max(steps, 1))
    return optax.chain(optax.clip_by_global_norm(5.0), optax.adam(rate, b2=0.99))


def _same(_: None, y: Array) -> Array:
    return y


def _examples(y: ArrayLike, position: ArrayLike) -> tuple[Array, np.ndarray]:
    """Spectra ``[spectra, n]`` as the networks see them, and labels ``[spectra, peaks]``."""
    if arguments.is_traced((y, position)):
        raise ValueError("y and position must be concrete: training cannot run under jit, vmap or grad")
    spectra, empty = each_spectrum(_same, None, y)
    position, n, usable = arguments.numbers("position", position), spectra.shape[-1], ~np.ravel(empty)
    if empty.shape not in (position.shape, position.shape[:-1]):
        raise ValueError(f"position must have the leading axes of y, {empty.shape}, but its shape is {position.shape}")
    if not usable.any():
        raise ValueError("y must hold at least one spectrum with data")
    position = position.reshape(len(usable), -1)[usable]
    if np.isnan(position).all():
        raise ValueError("position must hold at least one peak")
    arguments.require("position", position, lambda p: ~((p < 0) | (p > n - 1)), f"in samples, from 0 to {n - 1}")
    return jnp.asarray(np.reshape(spectra, (-1, n))[usable]), position


def _name(architecture: str | Localizer, single: bool) -> str:
    for name, kind in _CLASSES.items():
        if isinstance(architecture, kind):
            return name
    name = str(arguments.choice("architecture", architecture, ("auto", *_CLASSES)))
    return name if name != "auto" else "softmax" if single else "attention"


def _labels(name: str, position: np.ndarray) -> np.ndarray:
    if name == "attention":
        return position
    if position.shape[1] > 1 or np.isnan(position).any():
        raise ValueError(f'architecture "{name}" needs one position for each spectrum; "attention" takes any number')
    return position[:, 0]


def _start(key: Array, name: str, data: tuple, validation: tuple, options: dict[str, PyTree]) -> Localizer:
    y, position = data
    allowed = [
        option for option in inspect.signature(vars(_CLASSES[name])["__init__"]).parameters if option not in _SET_HERE
    ]
    for option in options:
        arguments.choice(f'an option of "{name}"', option, (*allowed, *_LOOP))
    if name == "attention":
        attention = AttentionLocalizer(**{"max_peaks": 2 * position.shape[1]} | options, rngs=nnx.Rngs(key))
        attention._adapt(y, key)
        return attention
    if name == "softmax":
        softmax = SoftmaxLocalizer(n=y.shape[1], **options)
        softmax._adapt(y, position)
        return softmax
    taps = options.get("taps", TAPS)
    width = options["width"] if "width" in options else float(best_width(*validation, taps=taps)[0])
    paper = PaperLocalizer(n=y.shape[1], width=width, taps=taps)
    paper.unit[...] *= _height(np.asarray(y), position, taps // 2)
    return paper


def _height(y: np.ndarray, position: np.ndarray, flank: int) -> float:
    """The peaks' mean height above their flanks, to the nearest power of 4."""
    at = np.clip(np.round(position).astype(int)[:, None] + [-flank, 0, flank], 0, y.shape[1] - 1)
    height = np.mean(np.take_along_axis(y, at, 1) @ [-0.5, 1, -0.5])
    return 4.0 ** np.round(np.log2(abs(height)) / 2) if height else 1.0
