"""Flax's layers at full float32 precision. By default, accelerators keep only ten bits or fewer."""

import functools

from flax import nnx
from jax import lax

Conv = functools.partial(nnx.Conv, precision=lax.Precision.HIGHEST)
Linear = functools.partial(nnx.Linear, precision=lax.Precision.HIGHEST)
