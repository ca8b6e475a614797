"""The result of a baseline method."""

import dataclasses

import jax
from jax import Array
from jaxtyping import Float, Int

from spectrajax._results.printing import printable


@printable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Baseline:
    """What a method of ``spectrajax.baseline`` returns. Each field has the leading axes of the signal.

    Attributes:
        baseline: the estimated baseline, in the order of the samples. Subtract it from the signal to correct it.
        weights: the weight that each sample had in the estimate; 0 for a missing sample.
        iterations: the number of iterations that the method took.
        status: the flags of ``Status``.
        lam: the smoothness parameter, whether given or chosen automatically. None for a method without one.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> result = sj.baseline.rubberband(y, x)
        >>> round(float(result.baseline[60])), sj.Status(int(result.status)).name
        (5, 'OK')
    """

    baseline: Float[Array, "... n"]
    weights: Float[Array, "... n"]
    iterations: Int[Array, "..."]
    status: Int[Array, "..."]
    lam: Float[Array, "..."] | None = None
