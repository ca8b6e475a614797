"""The result of a baseline method."""

import dataclasses

import jax
from jax import Array
from jaxtyping import Float, Int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Baseline:
    """A baseline, with the leading axes of its signal."""

    baseline: Float[Array, "... n"]
    weights: Float[Array, "... n"]  # how far each sample counted as baseline; 0 where it is missing
    iterations: Int[Array, "..."]
    status: Int[Array, "..."]
    lam: Float[Array, "..."] | None = None  # the stiffness, given or chosen, of a method that has one
