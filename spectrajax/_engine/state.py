"""The state of a search between rounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from spectrajax._core.numerics import nearest
from spectrajax._engine import scores, weights
from spectrajax._engine.model import Data
from spectrajax._engine.priors import Ceiling, Prior
from spectrajax._engine.problem import Problem
from spectrajax._engine.slots import Slots, background, unfitted
from spectrajax._engine.sweeps import Sweep, unswept
from spectrajax._engine.visible import Candidates, no_candidates
from spectrajax._engine.weights import MISFIT_SHOWN, Envelope, Hyperparameters
from spectrajax._engine.windows import Fit
from spectrajax.clean._noise import Noise

_FAR = 2**30  # stands in for the distance to a clipped sample, in a signal that has none


class State(NamedTuple):
    round: Array  # round 0 only measures the noise of the raw signal
    exact: Bool[Array, ""]
    peaks: Slots
    proposed: Candidates
    leaving: Bool[Array, " slots"]
    rejected: Float[Array, "2 n"]  # the least FWHM that was dropped at each sample: of any peak, and of a maximum
    now: Hyperparameters  # those of the last fit
    measured: Noise  # the noise in that fit's residual
    most_colour: Float[Array, " levels"]  # a cap on the noise's colour: that of the other hypothesis's residual
    misfit: Float[Array, ""]  # of the last fit, in standard errors
    envelope: Envelope
    fit: Fit
    swept: Sweep
    smooth: Float[Array, " n"]  # the part of the baseline that is integrated out
    residual: Float[Array, " n"]
    absent: Float[Array, " slots"]  # the chance that each peak is not there
    lacks_a_peak: Bool[Array, ""]
    leaning: Bool[Array, ""]  # whether any peak is a shoulder, and whether all such are plausible
    plausible: Bool[Array, ""]
    overflow: Bool[Array, ""]
    moving: Bool[Array, ""]  # whether another round would change the peaks
    white: Bool[Array, ""]  # whether a residual was uniform white noise, so the noise need not be measured again
    steady: Bool[Array, ""]  # whether the next round has the same weights and peaks as the last
    masks: Bool[Array, ""]  # whether the next round begins with fits of the baseline alone
    changed: Bool[Array, ""]  # whether peaks are about to be added, removed or given other bounds
    settled: Bool[Array, ""]

    @property
    def explained(self) -> Array:
        """Whether the residual is noise."""
        return (self.misfit < MISFIT_SHOWN) & ~self.lacks_a_peak

    def bands(self, problem: Problem) -> Bool[Array, " slots"]:
        """The slots that hold a peak, and not a part of the baseline."""
        if not problem.plan.searches:
            return self.peaks.present
        return self.peaks.present & ~jnp.logical_or(*background(problem, self.peaks, self.envelope.typical))

    def least_noise(self, noise: Noise) -> Noise:
        """Cap the noise's colour at the other hypothesis's, since merged or missed peaks look like correlated noise."""
        return noise._replace(colour=jnp.minimum(noise.colour, self.most_colour))


def _has_ceiling(problem: Problem) -> bool:
    return problem.adapts and problem.settings.sign is not None and problem.model.references is None


def init(problem: Problem) -> State:
    """The initial state: no peaks, exact shapes, and the raw signal as the residual."""
    (x, y, *_), no = problem.screened.signal, jnp.asarray(False)
    peaks = unfitted(no_candidates(problem.plan.slots, x.dtype), problem.facts("start"))
    zeros, (now, envelope), table = jnp.zeros_like(x), weights.first_guess(x), peaks.table
    ceiling, order = Ceiling(zeros, zeros, zeros[0]) if _has_ceiling(problem) else None, jnp.arange(table.shape[1])
    data, extra = Data(x, y, zeros, zeros), jnp.nan_to_num(problem.model.first_extra(), nan=1, posinf=1, neginf=1)
    before, after = nearest(problem.screened.saturated, _FAR)
    to_clip = problem.screened.cells * jnp.minimum(jnp.arange(len(x)) - before, after - jnp.arange(len(x)))
    fit = Fit(data, zeros + 1, Prior(*[table] * 4), ceiling, table, extra, peaks.present, to_clip, order)
    return State(
        round=jnp.asarray(0),
        exact=~no,
        peaks=peaks,
        proposed=no_candidates(scores.MOST, x.dtype),
        leaving=peaks.present,
        rejected=jnp.stack([zeros + jnp.inf] * 2),
        now=now,
        measured=now.noise,
        most_colour=jnp.full_like(now.noise.colour, jnp.inf),
        misfit=zeros[0],
        envelope=envelope,
        fit=fit,
        swept=unswept(problem, fit, zeros),
        smooth=zeros,
        residual=problem.screened.raw,
        absent=peaks.scores.wald,
        lacks_a_peak=no,
        leaning=no,
        plausible=no,
        overflow=no,
        moving=~no,
        white=no,
        steady=no,
        masks=~no,
        changed=no,
        settled=no,
    )
