"""Pack a pytree into one flat array for each dtype.

Calling a compiled program costs some microseconds per input or output array, and the engine's state has hundreds.
"""

import dataclasses
import math
from types import ModuleType

import jax
import numpy as np
from jaxtyping import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A packed pytree. The arrays in ``flat`` may have leading axes, which ``unpack`` gives to every leaf."""

    flat: dict[str, jax.Array]
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})
    leaves: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})  # dtype and shape

    def unpack(self) -> PyTree:
        leaves, used = [], dict.fromkeys(self.flat, 0)
        for dtype, shape in self.leaves:
            part = self.flat[dtype][..., used[dtype] : used[dtype] + math.prod(shape)]
            leaves.append(part.reshape(part.shape[:-1] + shape))
            used[dtype] += part.shape[-1]
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: PyTree, xp: ModuleType, rank: int = 0) -> Packed:
    """Pack ``tree`` with ``xp``, which is ``numpy`` or ``jax.numpy``. All leaves keep their first ``rank`` axes."""
    leaves, structure = jax.tree.flatten(tree)
    parts: dict[str, list] = {}
    layout = []
    for leaf in map(xp.asarray, leaves):
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(leaf.dtype)).char
        parts.setdefault(dtype, []).append(leaf.reshape(*leaf.shape[:rank], math.prod(leaf.shape[rank:])))
        layout.append((dtype, leaf.shape[rank:]))
    flat = {dtype: xp.concatenate(own, -1, dtype=np.dtype(dtype)) for dtype, own in parts.items()}
    return Packed(flat, structure, tuple(layout))
