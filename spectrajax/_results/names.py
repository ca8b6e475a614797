"""The names of a result's peaks. They are text, so they belong to its structure and never enter a compiled program."""

import numpy as np
from jax import Array

from spectrajax._core.arguments import is_traced


def names_in_slots(names: tuple[str, ...] | None, slots: Array, paired: Array) -> tuple[str, ...] | None:
    """The names after each spectrum's peaks have been picked from ``slots``, ``[..., peaks]``.

    A new slot has a name only if it takes the same peak in every spectrum, and no other slot takes that peak.
    """
    if names is None or is_traced((slots, paired)):
        return None
    picks = np.moveaxis(np.where(np.asarray(paired), np.asarray(slots), -1), -1, 0)
    sources = [set(np.unique(pick).tolist()) - {-1} for pick in picks]
    kept = [names[min(own)] if len(own) == 1 and sum(own <= other for other in sources) == 1 else "" for own in sources]
    return tuple(kept) if any(kept) else None
