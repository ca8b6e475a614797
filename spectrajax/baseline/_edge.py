"""What all baseline methods share: batches, units, order and status."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.arguments import Numbers
from spectrajax._core.signal import Inputs, Signal, collect
from spectrajax._core.spectrum import SignalLike
from spectrajax._results.baseline import Baseline
from spectrajax._results.status import flags
from spectrajax._runtime.dispatch import map_spectra

_CHUNK_SAMPLES = 2**19  # the number of samples to process in one chunk of spectra
_FAR = 10.0  # an offset of more than this many times the signal's range is not used to scale tolerances


class Curve(NamedTuple):
    """What a kernel returns, in the order and units of its ``Signal``."""

    baseline: Float[Array, " n"]
    weights: Array
    iterations: Array | int = 1
    converged: Array | bool = True
    lam: Array | None = None
    invalid: Array | None = None  # whether an argument was found to be invalid while the kernel ran


class Option(NamedTuple):
    """A numerical option that may be traced, and may differ between spectra."""

    allowed: str
    holds: Callable[[Numbers], Numbers]
    per_sample: bool = False


def _not_negative(value: Numbers) -> Numbers:
    return (value >= 0) & arguments.is_finite(value)


def _share(value: Numbers) -> Numbers:
    return (value >= 0) & (value <= 1)


_OPTIONS = {
    "lam": Option('"auto", or positive and finite', arguments.is_positive),
    "p": Option("between 0 and 1", lambda p: (p > 0) & (p < 1)),
    "tol": Option("finite and not negative", _not_negative),
    "num_std": Option("finite and not negative", _not_negative),
    "asymmetric_coef": Option("positive and finite", arguments.is_positive),
    "scale": Option("positive and finite", arguments.is_positive),
    "weights": Option("finite and not negative", _not_negative, True),
    "alpha": Option("finite and not negative", _not_negative, True),
    "significance": Option("from 0 to 1", _share, True),
}
_CHOSEN = ("lam", "scale", "significance")  # options that can be chosen automatically; the kernel then gets None


def run(
    kernel: Callable[..., Curve],
    y: SignalLike,
    x: ArrayLike | None,
    where: ArrayLike | None,
    together: int = 64,
    *,
    with_order: bool = False,
    **options: PyTree,
) -> Baseline:
    """Run ``kernel(signal, **options)`` on each spectrum, vectorised over up to ``together`` spectra at a time.

    Options that are named in ``_OPTIONS`` are checked and traced. Pytrees of arrays, and functions that are pytrees,
    are traced too. All other options are static. With ``with_order``, the kernel also gets ``order``, the permutation
    that sorts the user's samples, and its inverse ``rank``.
    """
    inputs, batch = collect(y, x, where=where, least=3)
    static: dict[str, object] = {}
    varying, shared = {}, {}
    for name, value in options.items():
        if name in _CHOSEN and (value is None or (isinstance(value, str) and value == "auto")):
            static[name] = None
        elif name in _OPTIONS:
            option = _OPTIONS[name]
            if value is None or isinstance(value, str):
                raise ValueError(f"{name} must be {option.allowed}, not {value!r}")
            value = arguments.require(name, arguments.numbers(name, value), option.holds, option.allowed)
            varying[name] = arguments.rows(name, value, batch, inputs.y.shape[-1:] if option.per_sample else ())
        elif _has_leaves_to_trace(value):
            shared[name] = value
        else:
            static[name] = value
    chunk = None if together == 1 else min(max(_CHUNK_SAMPLES // inputs.y.shape[-1], 64), together)
    return map_spectra(_one, (kernel, tuple(static.items()), with_order), shared, (inputs, varying), batch, chunk)


def _has_leaves_to_trace(value: object) -> bool:
    if callable(value):
        return not jax.tree_util.all_leaves([value])
    return any(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(value))


def _one(
    shared: dict, row: tuple[Inputs, dict[str, Array]], kernel: Callable[..., Curve], static: tuple, with_order: bool
) -> Baseline:
    inputs, options = row
    sound = jnp.all(jnp.array([jnp.all(_OPTIONS[name].holds(value)) for name, value in options.items()]))
    signal = inputs.signal(invalid=~sound, least=3)
    options = {name: jnp.where(sound, v[inputs.order] if v.ndim else v, 0.5) for name, v in options.items()}
    if with_order:
        options |= {"order": inputs.order, "rank": inputs.rank}
    curve = kernel(signal, **options, **shared, **dict(static))
    if curve.invalid is not None:
        signal = signal._replace(invalid=signal.invalid | (curve.invalid & ~signal.empty))
    usable = ~(signal.empty | signal.invalid)
    return Baseline(
        baseline=jnp.where(usable, signal.frame.y_origin + signal.frame.y_unit * curve.baseline, 0)[inputs.rank],
        weights=jnp.where(usable & signal.valid, curve.weights, 0).astype(signal.y.dtype)[inputs.rank],
        iterations=jnp.where(usable, curve.iterations, 0).astype(jnp.int32),
        status=flags(
            no_data=signal.empty, invalid_argument=signal.invalid, not_converged=usable & ~jnp.asarray(curve.converged)
        ),
        lam=curve.lam,
    )


def level(signal: Signal) -> Array:
    """The offset to add to ``signal.y`` for a tolerance that, as in pybaselines, is relative to the raw signal.

    If the signal is far from zero, such a tolerance is met at once, while the curve still runs through the peaks. In
    that case the offset is 0, so the tolerance is relative to the signal above its minimum.
    """
    offset = signal.frame.y_origin[0] / signal.frame.y_unit
    return lax.stop_gradient(jnp.where(jnp.abs(offset) < _FAR, offset, 0))


def rounding(signal: Signal) -> Array:
    """The size of rounding errors in a residual. Weights computed from a smaller residual are meaningless."""
    return 64 * signal.resolution
