"""The work of ``spectrajax analyze --method nuts|svi``, after the peaks are found."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spectrajax import bayes
from spectrajax._results.analysis import Analysis
from spectrajax._results.posterior import Posterior

_OF_PEAKS = ("peaks", "stderr", "lower", "upper", "r_hat", "ess", "_remainders")
_OF_SPECTRA = ("divergences", "pareto_k", "lam", "status")
_OVER_SAMPLES = ("baseline", "fitted", "noise", "used")


@dataclasses.dataclass(frozen=True)
class Sampler:
    method: str
    draws: int
    seed: int

    def __call__(
        self, found: Analysis, y: ArrayLike, x: np.ndarray, where: np.ndarray, options: dict[str, Any]
    ) -> Posterior:
        given = {name: options[name] for name in ("baseline", "lam", "loss", "multiplet")} | {
            "where": where,
            "draws": self.draws,
        }
        return getattr(bayes, self.method)(jax.random.key(self.seed), y, x, start=found, progress=False, **given)


def summary(result: Posterior, slots: int) -> dict[str, PyTree]:
    """The stored part of a posterior: its summaries without the draws, padded to the same slots in every chunk."""

    def padded(values: jax.Array) -> jax.Array:
        return jax.numpy.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, slots - values.shape[-1])])

    return (
        {name: jax.tree.map(padded, getattr(result, name)) for name in _OF_PEAKS}
        | {name: getattr(result, name) for name in _OF_SPECTRA}
        | {name: getattr(result, name) for name in _OVER_SAMPLES}
    )
