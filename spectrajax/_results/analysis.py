"""The result of a fit."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

from spectrajax._core.numerics import divide, matmul, root
from spectrajax._results import peaks as peak_sets
from spectrajax._results.fields import fields, peak_table
from spectrajax._results.model import Model
from spectrajax._results.names import names_in_slots
from spectrajax._results.peaks import Peaks
from spectrajax._results.printing import printable
from spectrajax._results.recipe import Recipe, to_model
from spectrajax._results.remainders import Remainders, remainder_of_given, restored
from spectrajax._results.status import Status
from spectrajax._runtime.batching import map_rows
from spectrajax._runtime.compiling import compiled

if TYPE_CHECKING:
    import pandas


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Goodness:
    """Goodness-of-fit statistics, over the samples that the fit used."""

    chi_square: Float[Array, "..."]  # the sum of squared residuals, each in units of its sample's noise
    degrees_of_freedom: Float[Array, "..."]  # samples less parameters, counting a smooth baseline's effective number
    reduced_chi_square: Float[Array, "..."]
    r_squared: Float[Array, "..."]
    aic: Float[Array, "..."]  # if the noise is estimated, this uses the residuals' variance, as lmfit does
    bic: Float[Array, "..."]
    log_evidence: Float[Array, "..."] | None = None  # by Laplace's method; the higher, the likelier the model


class Weighting(NamedTuple):
    """A fit's noise model and baseline prior, which the Bayesian methods reuse. Samples are in the user's order."""

    # The factor by which correlated noise inflates the peaks' variances; the whole log likelihood is divided by it.
    inflation: Float[Array, "..."]
    imperfect: Bool[Array, "..."]  # whether a fit of the exact line shapes left residuals larger than the noise
    power: Float[Array, "... n"]  # the exponent of each sample's likelihood; below 1 where misfit is tolerated
    bends: Float[Array, "... n"]  # the prior standard deviation of a smooth baseline's curvature, in units of y
    unreported: Float[Array, "... n"]  # the sum of the peaks that were fitted and left out of the table
    known: Float[Array, "... n"]  # the part of the baseline that its prior does not cover: its trend, dips and humps
    # The prior on the sum of the reported peaks: the height that it should stay under, in units of y, and the standard
    # deviation of an excess. That has the peaks' sign, and is 0 where there is no such prior.
    ceiling: Float[Array, "... n"]
    slack: Float[Array, "... n"]


@printable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Analysis:
    """The result of a fit: the peaks, their standard errors and the baseline.

    Each array has the leading axes of the signal. docs/results.md describes the fields.
    """

    peaks: Peaks
    stderr: Peaks
    integrated_area: Float[Array, "... peaks"]
    start: Float[Array, "... peaks"]
    end: Float[Array, "... peaks"]
    baseline: Float[Array, "... n"]
    fitted: Float[Array, "... n"]
    noise: Float[Array, "... n"]
    spikes: Bool[Array, "... n"]
    saturated: Bool[Array, "... n"]
    status: Int[Array, "..."]
    lam: Float[Array, "..."]
    goodness: Goodness
    baseline_parameters: PyTree
    baseline_stderr: PyTree
    # Returns one spectrum's correlation matrix. With 128 slots the matrix takes 1.6 MB per spectrum, so `analyze`
    # stores the inputs that are needed to compute it instead.
    _correlation: Callable[[], Array] = dataclasses.field(repr=False)
    _: dataclasses.KW_ONLY  # every fit fills these in; they are None only in a result that a user built without them
    flags: Int[Array, "... peaks"] | None = None
    integrated_area_stderr: Float[Array, "... peaks"] | None = None
    variables: dict[str, Array] | None = None  # also None if the fit has no variables
    variables_stderr: dict[str, Array] | None = None
    amounts: Float[Array, "... references"] | None = None  # also None without references
    amounts_stderr: Float[Array, "... references"] | None = None
    # One per slot; "" if unnamed.
    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    _recipe: Recipe | None = dataclasses.field(default=None, repr=False)
    _weighting: Weighting | None = dataclasses.field(default=None, repr=False)
    _remainders: Remainders | None = dataclasses.field(default=None, repr=False)  # of position, start and end
    _dropped: tuple[Peaks, ...] = dataclasses.field(default=(), repr=False)  # the peaks that each `match` left out

    def table(self) -> pandas.DataFrame:
        """The peaks as a table, with one row per peak.

        The column ``spectrum`` is the index along the flattened leading axes, from 0. ``flags`` holds the flags' names.
        """
        return peak_table(fields(self))

    def model(self, index: int | None = None) -> Model:
        """Turn this result into a ``Model``, which can be edited, saved, and applied to other spectra with ``fit``.

        The model has the same peaks as the table.

        Args:
            index: which spectrum of a batch, counted along the flattened leading axes.

        Returns:
            The peaks with their names and constraints, the kind of baseline, and the part of the axis that was used.

        Raises:
            ValueError: if ``index`` picks no spectrum, or one that could not be analysed.

        Examples:
            >>> import numpy as np
            >>> import spectrajax as sj
            >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
            >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
            >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
            >>> sj.fit(y, x, position=[58, 123], shape="gaussian").model(0).position.round().tolist()
            [60.0, 120.0]
        """
        count = self.status.size
        index = 0 if index is None and count == 1 else index
        if not isinstance(index, int | np.integer) or not 0 <= index < count:
            raise ValueError(f"a model is of one spectrum: index must be from 0 to {count - 1}, not {index}")
        parts, at = (
            (self.status, self.peaks, self.flags, self._remainders, self._recipe),
            np.unravel_index(index, self.status.shape),
        )
        status, peaks, flags, remainders, recipe = jax.tree.map(lambda leaf: np.asarray(leaf)[at], parts)
        if status & (Status.NO_DATA | Status.INVALID_ARGUMENT):
            raise ValueError(f"there is no model of a spectrum whose status is {Status(int(status)).name}")
        return to_model(peaks, restored(peaks.position, remainders, "position"), flags, recipe, self.names)

    def covariance(self) -> dict[str, dict[str, Array]]:
        """All covariances: ``covariance()["area"]["fwhm"][..., i, j]`` is that of area ``i`` with FWHM ``j``."""
        errors, count = _estimates(self.stderr), self.peaks.present.shape[-1]
        matrix = correlations(self._correlation, self.status.shape)
        blocks = matrix.reshape(*self.status.shape, len(errors), count, len(errors), count)
        return {
            row: {
                column: errors[row][..., :, None] * blocks[..., i, :, j, :] * errors[column][..., None, :]
                for j, column in enumerate(errors)
            }
            for i, row in enumerate(errors)
        }

    def propagate(self, function: Callable[[Peaks], ArrayLike]) -> tuple[Array, Array]:
        """Compute ``function(peaks)`` and its standard error, by first-order propagation of the full covariance.

        Args:
            function: takes one spectrum's peaks, and returns a number or an array.

        Returns:
            Its values and their errors, with the leading axes of the signal.

        Examples:
            >>> import numpy as np
            >>> import spectrajax as sj
            >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
            >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
            >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
            >>> result = sj.fit(y, x, position=[60, 120], shape="gaussian")
            >>> ratio, error = result.propagate(lambda peaks: peaks.area[1] / peaks.area[0])
            >>> print(f"{ratio[1]:.2f} ± {error[1]:.3f}")
            0.50 ± 0.001
        """

        def linearise(peaks: Peaks, stderr: Peaks) -> tuple[Array, Array]:
            values, errors = _estimates(peaks), _estimates(stderr)

            def moved(by: Array) -> Array:  # in standard errors, which keeps float32 in range whatever the units
                shifted = {name: values[name] + errors[name] * row for name, row in zip(values, by, strict=True)}
                return jnp.asarray(function(peaks.replace(**shifted)))

            rest = jnp.zeros((len(values), len(peaks.present)))
            value = moved(rest)
            return value, jax.jacfwd(moved)(rest).reshape(value.size, rest.size)

        batch = self.status.shape
        value, slopes = functools.reduce(lambda f, _: jax.vmap(f), batch, linearise)(self.peaks, self.stderr)
        return value, _errors(self._correlation, slopes, batch).reshape(value.shape)

    def match(self, position: ArrayLike, tolerance: ArrayLike) -> Analysis:
        """Select the peaks that ``spectrajax.match`` would pick, with their errors. The curves are not changed."""
        slots, paired = peak_sets.nearest(self.peaks, position, tolerance, (self._remainders or {}).get("position"))
        if slots.shape[:-1] != self.status.shape:
            raise ValueError(f"position must broadcast to the leading axes {self.status.shape}, and adds its own")
        return select(self, slots, paired, position)


def select(result: Analysis, slots: Array, paired: Array, position: ArrayLike) -> Analysis:
    """Select the peaks in ``slots`` from ``result``. An unpaired slot is marked absent and given ``position``."""
    errors = jax.tree.map(lambda values: peak_sets.gather(values, slots, paired), result.stderr)
    peaks = peak_sets.take(result.peaks, slots, paired, position)
    rows = np.arange(len(_estimates(peaks)))[:, None] * result.peaks.present.shape[-1]
    gather = functools.partial(peak_sets.gather, slots=slots, paired=paired)
    asked, recipe = remainder_of_given(position), result._recipe
    kept = jnp.any((slots[..., None] == np.arange(result.peaks.present.shape[-1])) & paired[..., None], -2)
    if recipe is not None:
        recipe = dataclasses.replace(recipe, peaks=jnp.take_along_axis(recipe.peaks, slots[..., None, :], -1))
    return dataclasses.replace(
        result,
        peaks=peaks,
        stderr=peaks.replace(**peak_sets.fields_of(errors)),
        integrated_area=gather(result.integrated_area),
        integrated_area_stderr=jax.tree.map(gather, result.integrated_area_stderr),
        flags=jax.tree.map(gather, result.flags),
        start=peak_sets.gather(result.start, slots, paired, peaks.position),
        end=peak_sets.gather(result.end, slots, paired, peaks.position),
        _remainders=jax.tree.map(
            functools.partial(gather, otherwise=0 if asked is None else asked), result._remainders
        ),
        names=names_in_slots(result.names, slots, paired),
        _recipe=recipe,
        _dropped=(*result._dropped, result.peaks.replace(present=result.peaks.present & ~kept)),
        _correlation=jax.tree_util.Partial(_part, result._correlation, rows + slots[..., None, :]),
    )


def _estimates(peaks: Peaks) -> dict[str, Array]:
    """The fields that have errors, in the order of the correlation matrix."""
    return {name: values for name, values in peak_sets.fields_of(peaks).items() if name != "present"}


def _part(correlation: Callable[[], Array], kept: Array) -> Array:
    return correlation()[kept.ravel()][:, kept.ravel()]


def flatten_batch(tree: PyTree, batch: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), tree)


@compiled("batch")
def correlations(correlation: Callable[[], Array], batch: tuple[int, ...]) -> Array:
    return map_rows(lambda one: one(), flatten_batch(correlation, batch), batch)


@compiled("batch")
def _errors(correlation: Callable[[], Array], slopes: Array, batch: tuple[int, ...]) -> Array:
    def one(row: tuple[Callable[[], Array], Array]) -> Array:
        size = jnp.max(jnp.abs(row[1]), -1)
        unit = divide(row[1], size[:, None])
        return size * root(jnp.sum(matmul(unit, row[0]()) * unit, -1))

    return map_rows(one, flatten_batch((correlation, slopes), batch), batch)
