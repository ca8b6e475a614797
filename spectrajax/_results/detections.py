"""The result of a detector."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from spectrajax._results.fields import fields
from spectrajax._results.printing import printable
from spectrajax._results.remainders import Remainders

if TYPE_CHECKING:
    import pandas


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FeaturePoints:
    """The characteristic points of each peak, in the units of ``x``.

    The slots are those of the ``Detections`` that they belong to. "Left" means towards low ``x``.
    """

    start: Float[Array, "... max_peaks"]
    left_inflection: Float[Array, "... max_peaks"]
    peak: Float[Array, "... max_peaks"]
    right_inflection: Float[Array, "... max_peaks"]
    end: Float[Array, "... max_peaks"]
    valley: Float[Array, "... max_peaks"]  # the boundary with the next peak where `overlaps` is true; otherwise 0
    overlaps: Bool[Array, "... max_peaks"]  # the signal stays above the baseline from this peak to the next


@printable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Detections:
    """What a detector returns: peaks sorted by position, with the leading axes of their signal.

    Absent slots come last, and hold zeros.

    Attributes:
        position: in the units of ``x``.
        height: a rough estimate of the height, made without a fit.
        score: the signal-to-noise ratio by which the detector judged the peak.
        present: whether a slot holds a peak.
        status: the flags of ``Status``.
        spikes: the samples that were left out as spikes.
        baseline: the curve under the peaks, from ``cwt_lsnr`` only.
        features: each peak's start, inflections, end and valley, from ``cwt_lsnr`` only.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> found = sj.detect.matched_filter(y, x)
        >>> found.position[found.present].round().tolist()
        [60.0]
    """

    position: Float[Array, "... max_peaks"]
    height: Float[Array, "... max_peaks"]
    score: Float[Array, "... max_peaks"]
    present: Bool[Array, "... max_peaks"]
    status: Int[Array, "..."]
    spikes: Bool[Array, "... n"]
    baseline: Float[Array, "... n"] | None = None
    features: FeaturePoints | None = None
    _remainders: Remainders | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def table(self) -> "pandas.DataFrame":
        """The peaks as a table.

        Returns:
            A table with one row per peak: its position, height, score, any feature points and its spectrum's status.
            The column ``spectrum`` is the index along the flattened leading axes, from 0.
        """
        import pandas

        present = np.asarray(self.present).reshape(-1, self.present.shape[-1])
        arrays = fields(self)
        values = {name: arrays[name] for name in ("position", "height", "score")}
        if self.features is not None:
            values |= {name: arrays[f"features_{name}"] for name in vars(self.features) if name != "peak"}
            values["valley"] = np.where(self.features.overlaps, values["valley"], np.nan)
        spectrum = np.nonzero(present)[0]
        columns = {name: value.reshape(present.shape)[present] for name, value in values.items()}
        return pandas.DataFrame({"spectrum": spectrum} | columns | {"status": np.ravel(self.status)[spectrum]})
