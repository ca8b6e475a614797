"""What the search is asked for, and where it stands."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from spectrajax._inference.slots import Slots, no_candidates, unfitted
from spectrajax._inference.windows import Fit
from spectrajax._model import scores
from spectrajax._model.model import Data, Model
from spectrajax._model.priors import Ceiling, Prior
from spectrajax._model.screening import Screened
from spectrajax._model.visible import Candidates
from spectrajax._model.weights import Envelope, Hyperparameters, first_guess
from spectrajax.clean._noise import Noise


class Settings(NamedTuple):
    """The options of ``analyze`` for one spectrum, in the kernels' units."""

    sign: Float[Array, ""] | None  # of the peaks; None for both
    false_alarm: Float[Array, ""]
    lam: Float[Array, ""] | None
    least_height: Float[Array, ""]
    least_fwhm: Float[Array, ""]
    most_fwhm: Float[Array, ""]
    despike: Bool[Array, ""]
    guided: Bool[Array, ""]  # whether a guide tries the exact shapes. A search skips them, and stops sooner
    wary: Bool[Array, ""]  # whether even a maximum must pass Wald's test in full, unless it is beyond doubt
    bounds: tuple[Float[Array, " rows"], Float[Array, " rows"]] | None = None  # on each peak; infinite where open

    @property
    def asked_width(self) -> Array:
        """A width up to which the user expects peaks, whatever the others' widths."""
        return jnp.where(jnp.isfinite(self.most_fwhm), self.most_fwhm, 2 * self.least_fwhm)


class State(NamedTuple):
    round: Array
    exact: Bool[Array, ""]
    peaks: Slots
    proposed: Candidates
    leaving: Bool[Array, " slots"]
    rejected: Bool[Array, "2 n"]  # where no peak may be proposed again, and where no maximum may be admitted either
    now: Hyperparameters
    most_colour: Float[Array, " levels"]  # what another hypothesis has left unexplained
    envelope: Envelope
    fit: Fit
    ceiling: Ceiling
    curve: Float[Array, " n"]
    residual: Float[Array, " n"]
    explained: Bool[Array, ""]  # whether the residual is noise
    overflow: Bool[Array, ""]
    remaining: Float[Array, ""]  # the fall of χ² that is still to be had
    settled: Bool[Array, ""]

    @property
    def is_limited(self) -> Array:
        """Whether the ceiling binds anywhere."""
        return self.ceiling.precision.any()

    def least_noise(self, noise: Noise) -> Noise:
        """Peaks that were merged or missed pass for correlated noise. It is only what no hypothesis can explain."""
        return noise._replace(colour=jnp.minimum(noise.colour, self.most_colour))


def init(model: Model, screened: Screened, slots: int, exact: Array, most_colour: Array | float) -> State:
    """No peaks, and the raw signal as the residual."""
    (x, y, *_), no = screened.signal, jnp.asarray(False)
    zeros, peaks, (now, envelope) = (
        jnp.zeros_like(x),
        unfitted(model.shape, no_candidates(slots, x.dtype)),
        first_guess(x),
    )
    data, table = Data(x, y, zeros, zeros), peaks.table
    return State(
        round=jnp.asarray(0),
        exact=exact,
        peaks=peaks,
        proposed=no_candidates(scores.MOST, x.dtype),
        leaving=peaks.present,
        rejected=jnp.stack([zeros > 0] * 2),
        now=now,
        most_colour=jnp.full_like(now.noise.colour, most_colour),
        envelope=envelope,
        fit=Fit(data, zeros + 1, Prior(*[table] * 4), table, model.first_extra(), peaks.score, peaks.present.sum()),
        ceiling=Ceiling(zeros, zeros, zeros[0]),
        curve=zeros,
        residual=screened.raw,
        explained=no,
        overflow=no,
        remaining=zeros[0],
        settled=no,
    )
