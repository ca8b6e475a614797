"""Flax's NNX, for the modules that define or train networks.

Up to 0.12.12 at least, NNX imports a private table of pytree types that JAX 0.12.2 no longer has. It only asks whether
a type is in the table, so a stand-in serves for the time of the import.
"""

import sys

import jax

__all__ = ["nnx"]


class _NodeTypes:
    def __contains__(self, kind: type) -> bool:
        return jax.tree_util.is_tree_node(kind)


_names = vars(sys.modules["jax._src.tree_util"])
_table = _names.setdefault("_registry", _NodeTypes())
try:
    from flax import nnx
finally:
    if isinstance(_table, _NodeTypes):
        del _names["_registry"]
