"""Run ``analyze`` on the spectra of a batch that are not trusted."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from spectrajax._core.signal import Inputs
from spectrajax._engine.analyze import analyze_rows
from spectrajax._engine.model import Model
from spectrajax._engine.problem import Settings
from spectrajax._results.amortized import Amortized
from spectrajax._results.status import Status
from spectrajax._runtime.compiling import is_staged
from spectrajax._runtime.dispatch import map_spectra
from spectrajax.amortized._counts import tally

_UNUSABLE = int(Status.NO_DATA | Status.INVALID_ARGUMENT)


def _shifted(_: None, row: tuple) -> Array:
    """Move the distribution of the count by as much as the count has changed."""
    probability, before, after = row
    return tally(probability, jnp.arange(len(probability)) + after.sum() - before.sum(), len(probability) - 1)


def _either(is_searched: Array, own: Callable[[], Array], searched: Callable[[], Array]) -> Array:
    return lax.cond(is_searched, lambda: searched(), lambda: own())


def with_fallback(result: Amortized, model: Model, inputs: Inputs, settings: Settings) -> Amortized:
    """Replace the untrusted spectra of ``result`` by the search's results. NumPy arrays are changed in place."""
    batch, wanted = result.status.shape, (~result.trusted & (result.status & _UNUSABLE == 0)).ravel()
    if is_staged(result):  # traced rows cannot be selected, but a fully masked spectrum costs less
        rows, inputs = np.arange(len(wanted)), inputs._replace(where=inputs.where & wanted[:, None])
    else:
        rows = np.flatnonzero(np.asarray(wanted))
        inputs = jax.tree.map(lambda a: a if len(a) == 1 else a[rows], inputs)
    if not len(rows):
        return result

    def flat(values: Array) -> Array:
        return values.reshape(len(wanted), *values.shape[len(batch) :])

    def merged(own: PyTree, new: Array) -> Array:
        whole = flat(own)
        new = new[..., : whole.shape[-1]] if whole.ndim > 1 else new  # drop any padding
        if isinstance(whole, np.ndarray):
            whole = np.require(whole, requirements="W")
            whole[rows] = new
            return whole.reshape(own.shape)
        keep = ~wanted[rows].reshape(-1, *[1] * (whole.ndim - 1))
        return whole.at[rows].set(jnp.where(keep, whole[rows], new)).reshape(own.shape)

    found = analyze_rows(model, inputs, settings, (len(rows),), result.peaks.present.shape[-1])
    before = (flat(values)[rows] for values in (result.count_probability, result.peaks.present))
    probability = map_spectra(_shifted, (), None, (*before, found.peaks.present), (len(rows),))
    found = Amortized(**vars(found), count_probability=probability, trusted=np.zeros(len(rows), bool))  # type: ignore[arg-type]
    if result._weighting is not None:
        return jax.tree.map(merged, result, found)

    # The pass alone has no weights and no evidence, and keeps its correlations in another form.
    zeros = (jnp if is_staged(result) else np).zeros
    searched = jax.tree.map(lambda new: merged(zeros(batch + new.shape[1:], new.dtype), new), found._correlation)
    correlation = jax.tree_util.Partial(_either, wanted.reshape(batch), result._correlation, searched)
    found = dataclasses.replace(found, goodness=dataclasses.replace(found.goodness, log_evidence=None), _weighting=None)
    both = (dataclasses.replace(one, _correlation=None) for one in (result, found))  # type: ignore[arg-type]
    return dataclasses.replace(jax.tree.map(merged, *both), _correlation=correlation)
