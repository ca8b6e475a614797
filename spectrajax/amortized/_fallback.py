"""Run the engine's own peak search on the spectra of a batch that are not yet trusted."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from spectrajax._core.signal import Inputs
from spectrajax._engine.analyze import analyze_rows
from spectrajax._engine.model import Model
from spectrajax._engine.problem import Settings
from spectrajax._results.amortized import Amortized
from spectrajax._results.status import Status
from spectrajax._runtime.compiling import is_staged
from spectrajax._runtime.dispatch import map_spectra
from spectrajax.amortized import _trust

_UNUSABLE = int(Status.NO_DATA | Status.INVALID_ARGUMENT)


def _judged(_: None, row: tuple) -> tuple[Array, Array]:
    """Judge a searched spectrum against the guide. The count's distribution is shifted to the new count."""
    guide, probability, before, guided, peaks, stderr, flags, status = row
    counts = jnp.arange(len(probability)) + peaks.present.sum() - before.sum()
    trusted = guided & _trust.is_sound(status) & _trust.agrees(guide, peaks, stderr, flags)
    return _trust.tally(probability, counts, len(probability) - 1), trusted


def with_fallback(
    result: Amortized, guide: _trust.PeakEstimates, model: Model, inputs: Inputs, settings: Settings
) -> Amortized:
    """Replace the untrusted spectra of ``result`` by the search's results. NumPy arrays are changed in place.

    A spectrum can become trusted only if ``settings`` skips the exact line shapes.
    """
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
    before = jax.tree.map(lambda a: flat(a)[rows], (guide, result.count_probability, result.peaks.present))
    after = ~settings.tries_exact, found.peaks, found.stderr, found.flags, found.status
    probability, trusted = map_spectra(_judged, (), None, (*before, *after), (len(rows),))
    return jax.tree.map(merged, result, Amortized(**vars(found), count_probability=probability, trusted=trusted))
