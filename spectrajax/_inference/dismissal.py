"""The tests that a peak must pass to stay."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from spectrajax._inference.roster import Roster, broadest
from spectrajax._model.screening import Screened
from spectrajax._model.survey import envelope, typical_width
from spectrajax.lineshapes._shape import HEIGHT

SATELLITE = 0.04  # a peak under this share of a neighbour's envelope may be that neighbour's misfit
_CORE_SATELLITE = 0.2  # the same within the neighbour's own width, where a small lopsidedness takes a tall peak
_PEDESTAL = 0.35  # the same for a broader peak under the neighbour, which stands in for its tails


def leavers(
    roster: Roster, threshold: Array, imperfect: Array, replaceable: Array, screened: Screened, asked: Array
) -> Bool[Array, " slots"]:
    """Peaks that are insignificant, twins, or, if the line shape is ``imperfect``, satellites of a taller one."""
    position, height, fwhm = roster.table[:3]
    size, distance = jnp.abs(height), jnp.abs(position - position[:, None])  # [this, other]
    other = roster.present & ~jnp.eye(len(size), dtype=bool)
    narrower, wider = jnp.minimum(fwhm, fwhm[:, None]), jnp.maximum(fwhm, fwhm[:, None])
    senior = other & jnp.where(roster.plain == roster.plain[:, None], size > size[:, None], roster.plain)

    # With an imperfect shape, two peaks that make one maximum between them cannot be told from one lopsided peak.
    closest = jnp.where(imperfect & ~roster.plain[:, None], 0.35 * (narrower + wider), 0.58 * narrower)
    twin = jnp.any(senior & (distance < closest) & (wider < 3 * narrower), -1)
    cancelling = jnp.any(senior & (height * height[:, None] < 0) & (distance < 0.5 * wider), -1)
    faint = size[:, None] < SATELLITE * envelope(distance, height, fwhm)
    inside = (size[:, None] < _CORE_SATELLITE * size) & (distance < 0.8 * fwhm)
    pedestal = (size[:, None] < _PEDESTAL * size) & (fwhm[:, None] > 1.3 * fwhm) & (distance < 0.45 * fwhm[:, None])
    answered = jnp.abs(roster.origin[HEIGHT, :, None])  # the misfit for which it was admitted
    slight = (answered * size[:, None] < (_CORE_SATELLITE * size) ** 2) & (distance < fwhm)
    slight &= fwhm[:, None] < 1.3 * fwhm
    inside = (inside | pedestal | slight) & (fwhm[:, None] < 3.5 * fwhm)
    attends = other & (faint | inside) & (roster.present & ~roster.plain)[:, None]
    # Enough satellites make any shape look exact. One alone may be a true shoulder.
    flanks = senior & (roster.present & ~roster.plain)[:, None] & (answered < 0.1 * size) & (distance < 1.2 * wider)
    flanks = attends | (flanks & (wider < 3 * narrower))
    satellite = jnp.any((attends & imperfect) | (flanks & (flanks.sum(0) > 1)), -1)
    # With one flank missing and no maximum to show for it, a broad peak is a bend in the baseline. So is one that
    # would be broader than it may be, though it stays if no round is left to replace it.
    broad = fwhm > jnp.maximum(1.5 * typical_width(roster.table, roster.present, roster.seen, screened.span), asked)
    stranded = broad & (jnp.minimum(position - screened.ends[0], screened.ends[1] - position) < 0.5 * fwhm)
    stranded |= replaceable & (fwhm > 0.95 * broadest(roster, screened, asked))
    # Two peaks that share one band are each insignificant while the other is there, so only the weaker leaves.
    weak = roster.doubtful & ~(roster.score >= threshold)
    unwanted = roster.faded & roster.collapsed  # its score is that of a height which the fit would not choose
    going = roster.present & (twin | unwanted | ((satellite | cancelling | stranded) & ~roster.plain))
    spared = jnp.any(other & (distance < 1.5 * wider) & (going | (weak & (roster.score < roster.score[:, None]))), -1)
    return going | (weak & ~spared)
