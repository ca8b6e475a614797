"""The result of Bayesian inference."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

from spectrajax._core.arguments import whole_number
from spectrajax._core.extras import optional
from spectrajax._results.fields import fields, peak_table
from spectrajax._results.peaks import Peaks, fields_of
from spectrajax._results.printing import printable
from spectrajax._results.remainders import Remainders
from spectrajax._runtime.batching import map_rows
from spectrajax._runtime.sharding import per_shard

if TYPE_CHECKING:
    import arviz
    import pandas
    import xarray


class Predictive(NamedTuple):
    """Curves drawn from the posterior."""

    baseline: Float[Array, "... draws n"]
    fitted: Float[Array, "... draws n"]  # the baseline and the peaks
    y: Float[Array, "... draws n"]  # `fitted` plus fresh noise: a simulated repeat of the measurement


@printable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior:
    """What a method of ``spectrajax.bayes`` returns: draws of the peaks, their summaries and diagnostics.

    Each array has the leading axes of the signal. The chains are concatenated along the axis of the draws.

    Attributes:
        samples: the draws, ``[..., draws, peaks]``. Apply any function to them to get draws from its posterior.
        peaks: the posterior mean of each field of the peaks.
        stderr: the posterior standard deviation of each field.
        lower: the lower end of each field's central 95% interval.
        upper: the upper end of that interval.
        r_hat: each field's rank-normalised split R-hat; 1 for ``laplace`` and ``svi``.
        ess: each field's bulk effective sample size; the number of draws for ``laplace`` and ``svi``.
        noise_samples: the noise's standard deviation in each draw, as a geometric mean along the axis.
        baseline_samples: the parameters of a user's baseline function in each draw.
        log_likelihood: the log likelihood of each draw.
        diverging: whether the transition to each draw diverged.
        divergences: the number of divergent transitions; 0 for a method without chains.
        acceptance: the chains' acceptance rate; 0 for a method without chains.
        pareto_k: the Pareto k diagnostic of an approximation's importance weights; 0 for other methods. Above 0.7, the
            approximation misses the posterior's tails.
        baseline: the posterior mean of the baseline at each sample.
        fitted: the posterior mean of the baseline plus the peaks.
        noise: the posterior mean of each sample's standard deviation.
        used: False for the samples that were left out, or that lie on a peak that was not listed.
        lam: the smoothness parameter of a smooth baseline.
        status: the flags of ``Status``. docs/posteriors.md says when ``NOT_CONVERGED`` is set.
        method: the name of the method.
        chains: the number of chains.

    Examples:
        >>> import jax, numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.bayes.laplace(jax.random.key(0), y, x, position=[60, 120], shape="gaussian")
        >>> ratio = result.samples.area[..., 1] / result.samples.area[..., 0]
        >>> [round(mean, 2) for mean in ratio.mean(-1).tolist()]
        [0.25, 0.5, 0.75]

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and localization: an improved
        R-hat for assessing convergence of MCMC", Bayesian Analysis 16, 667 (2021). https://doi.org/10.1214/20-BA1221
    """

    samples: Peaks
    peaks: Peaks
    stderr: Peaks
    lower: Peaks
    upper: Peaks
    r_hat: Peaks
    ess: Peaks
    noise_samples: Float[Array, "... draws"]
    baseline_samples: PyTree
    log_likelihood: Float[Array, "... draws"]
    diverging: Bool[Array, "... draws"]
    divergences: Int[Array, "..."]
    acceptance: Float[Array, "..."]
    pareto_k: Float[Array, "..."]
    baseline: Float[Array, "... n"]
    fitted: Float[Array, "... n"]
    noise: Float[Array, "... n"]
    used: Bool[Array, "... n"]
    lam: Float[Array, "..."]
    status: Int[Array, "..."]
    _replicate: Callable[[Array, Array], Predictive] = dataclasses.field(repr=False)  # takes a key and a draw's index
    method: str = dataclasses.field(metadata={"static": True})
    chains: int = dataclasses.field(metadata={"static": True})
    variable_samples: dict[str, Array] | None = dataclasses.field(default=None, kw_only=True)
    _remainders: Remainders | None = dataclasses.field(default=None, repr=False, kw_only=True)  # of the summaries

    def table(self) -> "pandas.DataFrame":
        """The summaries as a table.

        Returns:
            A table with one row per peak, giving each field's mean, standard deviation, central 95% interval, R-hat and
            effective sample size.
        """
        return peak_table(fields(self))

    def predictive(self, key: Array, draws: int | None = None) -> Predictive:
        """Draw curves from the posterior predictive distribution, to compare with the measurement.

        Args:
            key: a random key, for the baseline that was integrated out and for the fresh noise.
            draws: how many of the draws to take, evenly spaced; all by default. Static.

        Returns:
            A named tuple of ``[..., draws, n]`` arrays: ``baseline``; ``fitted``, which adds the peaks; and ``y``,
            which adds noise too, and so simulates a repeat of the measurement.

        Examples:
            >>> import jax, numpy as np
            >>> import spectrajax as sj
            >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
            >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
            >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
            >>> result = sj.bayes.laplace(jax.random.key(0), y, x, position=[60, 120], shape="gaussian")
            >>> curves = result.predictive(jax.random.key(1), 400)
            >>> curves.y.shape, round(float(np.std(curves.y - curves.fitted)), 2)
            ((3, 400, 200), 0.02)
        """
        total = self.log_likelihood.shape[-1]
        count = total if draws is None else whole_number("draws", draws, 1)
        return _predictive(self._replicate, key, np.arange(count) * total // count, self.status.shape)

    def to_arviz(self) -> "arviz.InferenceData | xarray.DataTree":
        """The draws for ArviZ, with the dimensions chain, draw, any leading axes, and peak.

        Returns:
            The groups ``posterior`` and ``sample_stats``: an ``InferenceData`` before ArviZ 1, and since then a
            ``DataTree``.

        Raises:
            ImportError: if the extra ``arviz`` is not installed.
        """
        # ArviZ announces its next version on import.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            arviz, batch = optional("arviz", "arviz"), self.status.shape

        def by_chain(values: ArrayLike) -> np.ndarray:
            values = np.moveaxis(np.asarray(values), len(batch), 0)
            return values.reshape(self.chains, len(values) // self.chains, *values.shape[1:])

        peaks = {name: by_chain(values) for name, values in fields_of(self.samples).items() if name != "present"}
        others = fields(
            {"noise": self.noise_samples, "baseline": self.baseline_samples} | (self.variable_samples or {})
        )
        stats = {"diverging": self.diverging, "total_log_likelihood": self.log_likelihood}
        groups = {
            "posterior": peaks | {name: by_chain(values) for name, values in others.items()},
            "sample_stats": {name: by_chain(values) for name, values in stats.items()},
        }
        axes = ["spectrum"] if len(batch) == 1 else [f"spectrum_{axis}" for axis in range(len(batch))]
        dims = {name: axes + ["peak"] * (name in peaks) for group in groups.values() for name in group}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims)
        return arviz.from_dict(groups, dims=dims)


@per_shard
@functools.partial(jax.jit, static_argnames="batch")
def _predictive(replicate: Callable, key: Array, index: Array, batch: tuple[int, ...]) -> Predictive:
    count = math.prod(batch)
    rows = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(batch) :]), replicate)
    keys = jax.random.split(key, (count, len(index)))
    return map_rows(lambda row: jax.lax.map(lambda pair: row[0](*pair), (row[1], index)), (rows, keys), batch)
