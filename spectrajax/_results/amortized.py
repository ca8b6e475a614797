"""The result of amortized inference."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.arguments import is_traced, typed_key, whole_number
from spectrajax._core.numerics import cholesky, divide, matmul
from spectrajax._results.analysis import Analysis, correlations, flatten_batch
from spectrajax._results.peaks import Peaks, shape_of, to_tables
from spectrajax._results.printing import printable
from spectrajax._runtime.batching import map_rows
from spectrajax._runtime.compiling import compiled
from spectrajax.lineshapes._shape import areas

_AREA = 3  # the index of the area among the fields of the correlation matrix
_BEFORE = 3  # how many earlier peaks a peak's draw is conditioned on; it depends on the others only through them
_SHRUNK = 1 - 1e-5  # a factor on correlations, so that rounding cannot make their matrix singular
_TOGETHER = 8  # the number of peaks to draw is rounded up to a multiple of this, so that few programs are compiled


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
        draws, count = whole_number("draws", draws, 1), slots
        if not is_traced(self.peaks.present):  # absent slots come last, and need no draws
            count = min(-(-(np.nonzero(self.peaks.present)[-1].max(initial=0) + 1) // _TOGETHER) * _TOGETHER, slots)
        has_error = jnp.stack([getattr(self.stderr, name)[..., :count] > 0 for name in shape.names], -1)
        moves = _correlated(jax.random.split(typed_key(key), batch), self._correlation, has_error, slots, draws)
        moves = jnp.pad(moves, [(0, 0)] * (moves.ndim - 1) + [(0, slots - count)])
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


@compiled("slots", "draws")
def _correlated(
    keys: Array,
    correlation: Callable[[], Array],
    has_error: Bool[Array, "... count parameters"],
    slots: int,
    draws: int,
) -> Float[Array, "... draws parameters count"]:
    """Standard normals with the parameters' correlations. Each peak is drawn given the ``_BEFORE`` peaks before it.

    One factor of the whole matrix would cost far more. It may not even exist, since peaks that were never fitted
    together count as independent.
    """
    count, size = has_error.shape[-2:]
    fields, known = np.delete(np.arange(size + 1), _AREA), _BEFORE * size
    near = np.arange(count)[:, None] + np.arange(-_BEFORE, 1)
    rows = (np.maximum(near, 0)[..., None] + slots * fields).reshape(count, -1)

    def chain(row: tuple[Array, Callable[[], Array], Array]) -> Array:
        key, matrix, has_error = row
        live = (has_error[np.maximum(near, 0)] & (near >= 0)[..., None]).reshape(count, -1)
        blocks = jnp.where(live[..., None] & live[:, None], _SHRUNK * matrix()[rows[..., None], rows[:, None]], 0)
        factors = jax.vmap(cholesky)(jnp.where(np.eye(known + size, dtype=bool), 1, blocks))

        def substitute(turn: Array, slopes: Array) -> Array:
            column = factors[:, :, known - 1 - turn]
            rest = column[:, known:] - jnp.sum(slopes * column[:, None, :known], -1)
            return slopes.at[..., known - 1 - turn].set(rest / column[:, known - 1 - turn, None])

        def draw(before: Array, peak: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            slope, factor, unit = peak
            own = matmul(slope, before) + matmul(factor, unit)
            return jnp.concatenate([before[size:], own]), own

        slopes = lax.fori_loop(0, known, substitute, jnp.zeros_like(factors[:, known:, :known]))
        unit = jax.vmap(lambda k: jax.random.normal(jax.random.fold_in(key, k), (size, draws)))(np.arange(count))
        start = jnp.zeros((known, draws), factors.dtype)
        return lax.scan(draw, start, (slopes, factors[:, known:, known:], unit.astype(factors.dtype)))[1].T

    return map_rows(chain, flatten_batch((keys, correlation, has_error), keys.shape), keys.shape)


def correlation_of(result: Analysis, count: int, names: tuple[str, ...]) -> Array:
    """The correlation matrix of the parameters ``names`` of the first ``count`` peaks.

    ``names`` must be the first rows of the peaks' parameter table.
    """
    fields = np.delete(np.arange(len(names) + 1), _AREA)
    rows = (fields[:, None] * result.peaks.present.shape[-1] + np.arange(count)).ravel()
    matrix = correlations(result._correlation, result.status.shape)[..., rows, :][..., rows]
    has_error = jnp.concatenate([getattr(result.stderr, name)[..., :count] > 0 for name in names], -1)
    matrix = jnp.where(has_error[..., None] & has_error[..., None, :], _SHRUNK * matrix, 0)
    return jnp.where(jnp.eye(len(rows), dtype=bool), 1, matrix)
