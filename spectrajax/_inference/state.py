"""What the search is asked for, and where it stands."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from spectrajax._core.pyramid import Pyramid, reaches
from spectrajax._inference import roster as rosters
from spectrajax._inference.roster import Roster
from spectrajax._model.conditions import Conditions
from spectrajax._model.model import Model
from spectrajax._model.screening import Screened
from spectrajax._model.survey import Survey, take_survey

OPEN_ROUNDS = 9  # in which peaks may join


class Settings(NamedTuple):
    """The options of ``analyze`` for one spectrum, in the kernels' units."""

    sign: Float[Array, ""] | None  # of the peaks; None for both
    false_alarm: Float[Array, ""]
    lam: Float[Array, ""] | None
    least_height: Float[Array, ""]
    least_fwhm: Float[Array, ""]
    most_fwhm: Float[Array, ""]
    despike: Bool[Array, ""]

    @property
    def asked_width(self) -> Array:
        """A width up to which the user expects peaks, whatever the others' widths."""
        return jnp.where(jnp.isfinite(self.most_fwhm), self.most_fwhm, 2 * self.least_fwhm)


class State(NamedTuple):
    round: Array
    roster: Roster
    extra: Float[Array, " extra"]
    conditions: Conditions
    survey: Survey
    residual: Float[Array, " n"]
    raw: Pyramid  # of the signal
    steps: Float[Array, " n"]  # what a peak must exceed, near a step of the baseline
    tried: Float[Array, " n"]  # the contrast at which a peak was last proposed at each sample
    overflow: Bool[Array, ""]
    settled: Bool[Array, ""]


def begin(model: Model, screened: Screened, now: Conditions, slots: int) -> State:
    zeros, no = jnp.zeros_like(screened.signal.y), jnp.asarray(False)
    roster = rosters.nobody(model.shape, slots, zeros.dtype)
    survey = take_survey(screened, roster.table, 0, roster.seen)
    raw = Pyramid(*jnp.zeros((3, len(reaches(len(zeros))), len(zeros))))
    return State(jnp.asarray(0), roster, model.first_extra(), now, survey, screened.raw(), raw, zeros, zeros, no, no)
