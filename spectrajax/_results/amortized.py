"""The result of amortized inference."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from spectrajax._core.arguments import whole_number
from spectrajax._core.numerics import divide, matmul, root
from spectrajax._results.analysis import Analysis, correlations
from spectrajax._results.peaks import Peaks, shape_of, to_tables
from spectrajax._results.printing import printable
from spectrajax.lineshapes._shape import areas

_AREA = 3  # the index of the area among the fields of the correlation matrix


@printable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Amortized(Analysis):
    """What ``amortized.infer`` returns: an ``Analysis`` at the likeliest number of peaks, with two more fields.

    Attributes:
        count_probability: the probability that there are 0, 1, … peaks. The last entry is for ``max_peaks`` or more.
            The probabilities allow for peaks that are too faint to find.
        trusted: whether the peaks are judged to be as reliable as those of ``analyze``. docs/amortized.md describes the
            checks.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(256.0), np.random.default_rng(0).normal(0, 0.1, 256)
        >>> y = sj.evaluate(sj.Peaks([80, 170], [8, 4], 10, eta=0.5), x).sum(0) + noise
        >>> result = sj.amortized.infer(y, x, baseline=None, noise=0.1)
        >>> [round(p, 1) for p in result.count_probability[:4].tolist()]
        [0.0, 0.0, 0.9, 0.1]
    """

    count_probability: Float[Array, "... counts"]
    trusted: Bool[Array, "..."]

    def sample(self, key: Array, draws: int = 1000) -> Peaks:
        """Draw peaks from the posterior, given the likeliest number of peaks.

        The posterior is a multivariate normal distribution, with height and FWHM on a logarithmic scale.

        Args:
            key: a random key.
            draws: the number of draws for each spectrum. Static.

        Returns:
            Peaks of shape ``[..., draws, peaks]``. Shape parameters such as ``eta`` are clipped to their ranges. The
            area is computed for each draw, and is NaN for a line shape whose integral diverges.

        Examples:
            >>> import jax, numpy as np
            >>> import spectrajax as sj
            >>> x, noise = np.arange(256.0), np.random.default_rng(0).normal(0, 0.1, 256)
            >>> y = sj.evaluate(sj.Peaks([80, 170], [8, 4], 10, eta=0.5), x).sum(0) + noise
            >>> result = sj.amortized.infer(y, x, baseline=None, noise=0.1)
            >>> draws = result.sample(jax.random.key(0), 500)
            >>> round(float(np.median(draws.height[:, 0] / draws.height[:, 1])), 1)
            2.0
        """
        batch, slots, shape = self.status.shape, self.peaks.present.shape[-1], shape_of(self.peaks, None)
        unit = jax.random.normal(key, (*batch, whole_number("draws", draws, 1), len(shape.names) * slots))
        # Peaks that share no window count as independent, which can leave the matrix slightly indefinite.
        sizes, axes = jnp.linalg.eigh(correlation_of(self, slots, shape.names))
        moves = matmul(unit, (axes * root(sizes)[..., None, :]).mT).reshape(*batch, draws, len(shape.names), slots)
        peaks, errors = jax.tree.map(
            lambda a: jnp.broadcast_to(a[..., None, :], (*batch, draws, slots)), (self.peaks, self.stderr)
        )
        moved = {name: moves[..., k, :] * getattr(errors, name) for k, name in enumerate(shape.names)}
        drawn = {"position": peaks.position + moved["position"]}
        drawn |= {n: getattr(peaks, n) * jnp.exp(divide(moved[n], getattr(peaks, n))) for n in ("height", "fwhm")}
        drawn |= {p.name: jnp.clip(getattr(peaks, p.name) + moved[p.name], p.low, p.high) for p in shape.parameters}
        peaks = peaks.replace(**drawn)
        area = areas(shape, to_tables(peaks, shape), None)  # NaN where it depends on the span of the axis
        return peaks.replace(area=jnp.where(peaks.present, area, 0))


def correlation_of(result: Analysis, count: int, names: tuple[str, ...]) -> Array:
    """The correlation matrix of the parameters ``names`` of the first ``count`` peaks.

    ``names`` must be the first rows of the peaks' parameter table.
    """
    fields = np.delete(np.arange(len(names) + 1), _AREA)
    rows = (fields[:, None] * result.peaks.present.shape[-1] + np.arange(count)).ravel()
    matrix = correlations(result._correlation, result.status.shape)[..., rows, :][..., rows]
    has_error = jnp.concatenate([getattr(result.stderr, name)[..., :count] > 0 for name in names], -1)
    matrix = jnp.where(has_error[..., None] & has_error[..., None, :], (1 - 1e-5) * matrix, 0)
    return jnp.where(jnp.eye(len(rows), dtype=bool), 1, matrix)
