"""Pad signals to a few common lengths, so that they share compiled programs."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spectrajax._runtime.dispatch import may_be_traced

if TYPE_CHECKING:
    from spectrajax._core.signal import Inputs
    from spectrajax._results.analysis import Analysis

_SHORTEST = 256  # below this, the cost of a fit hardly depends on the length
_OVER_SAMPLES = ("baseline", "fitted", "noise", "spikes", "saturated", "_weighting")


def to_common_length(
    inputs: "Inputs", arguments: PyTree, pad: bool = True
) -> tuple["Inputs", Callable[["Analysis"], "Analysis"]]:
    """Pad ``inputs`` to a power of two with missing samples, and return a function that trims an ``Analysis`` back.

    Nothing is padded if ``arguments`` is traced, since the caller compiles such a call. Nor is it if ``arguments``
    holds a user's function, which may close over arrays as long as the signal.
    """
    n = inputs.y.shape[-1]
    more = max(1 << (n - 1).bit_length(), _SHORTEST) - n
    if not more or not pad or may_be_traced(arguments, inputs):
        return inputs, lambda result: result

    def longer(values: np.ndarray | None, tail: ArrayLike) -> np.ndarray | None:
        return None if values is None else np.concatenate([values, np.broadcast_to(tail, (len(values), more))], -1)

    beyond, index = inputs.x.max(-1, keepdims=True) * (1 + np.arange(1, more + 1) / (n - 1)), np.arange(n, n + more)
    tails = {"y": np.nan, "x": beyond, "where": False, "noise": np.nan, "order": index, "rank": index, "known": 0.0}

    def trim(result: "Analysis") -> "Analysis":
        parts, rank = {name: getattr(result, name) for name in _OVER_SAMPLES}, result.fitted.ndim
        parts = jax.tree.map(lambda a: a[..., :n] if a.ndim == rank else a, parts)
        recipe = result._recipe and dataclasses.replace(result._recipe, samples=result._recipe.samples[..., :n])
        return dataclasses.replace(result, **parts, _recipe=recipe)

    return inputs._replace(**{name: longer(getattr(inputs, name), tail) for name, tail in tails.items()}), trim
