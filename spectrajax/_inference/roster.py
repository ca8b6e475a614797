"""The peaks under consideration: who joins, who leaves, and how far each may move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.maxima import Maxima
from spectrajax._core.numerics import cell_widths
from spectrajax._core.pyramid import Pyramid
from spectrajax._model.conditions import Screened, envelope, typical_width
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION, Shape

_NARROWEST = 1.5  # FWHM in samples; anything narrower is a spike
_BROADEST_VISIBLE = 15.0  # in typical widths; a broader hump is baseline
BROADEST_HIDDEN = 6.0  # the same for a peak that is not a maximum of the signal
_LEAST_SHARE = 0.3  # of its prominence, that a visible peak keeps as its height
SATELLITE = 0.04  # a peak under this share of a neighbour's envelope may be that neighbour's misfit
_CORE_SATELLITE = 0.2  # the same within the neighbour's own width, where a small lopsidedness takes a tall peak
_PEDESTAL = 0.35  # the same for a broader peak under the neighbour, which stands in for its tails


class Roster(NamedTuple):
    """The last axis of every field is the slot. Present peaks come first, by position."""

    table: Float[Array, "rows slots"]
    origin: Float[Array, "3 slots"]  # position, height and FWHM as first seen
    prominence: Float[Array, " slots"]  # above 0 for a plainly visible maximum, which stays while the fit bears it out
    score: Float[Array, " slots"]  # signal-to-noise ratio in the last fit
    present: Bool[Array, " slots"]

    @property
    def count(self) -> Array:  # type: ignore[override]
        return jnp.sum(self.present)

    @property
    def plain(self) -> Array:
        return self.present & (self.prominence > 0)

    @property
    def seen(self) -> Array:
        return self.plain * self.origin[FWHM]

    def sorted(self) -> "Roster":
        order = jnp.argsort(jnp.where(self.present, self.table[POSITION], jnp.inf))
        moved = jax.tree.map(lambda field: field[..., order], self)
        return moved._replace(table=moved.table.at[HEIGHT].multiply(moved.present))


def nobody(shape: Shape, slots: int, dtype: jnp.dtype) -> Roster:
    common = jnp.zeros((3, slots), dtype).at[FWHM].set(1)
    table = jnp.concatenate([common, jnp.asarray(shape.facts("start", slots), dtype)])
    return Roster(table, common, common[0], common[0], jnp.zeros(slots, bool))


def admit(roster: Roster, shape: Shape, found: Maxima) -> Roster:
    """``roster`` with the maxima in its free slots."""
    slots = len(roster.present)
    common = jnp.stack([found.position, found.height, jnp.where(found.present, found.fwhm, 1)])
    table = nobody(shape, slots, common.dtype).table.at[:3].set(common)
    new = Roster(table, common, found.prominence, jnp.zeros_like(found.height), found.present)
    rank = jnp.cumsum(~roster.present) - 1
    return jax.tree.map(lambda old, new: jnp.where(roster.present, old, new[..., rank]), roster, new)


def demote(roster: Roster) -> Roster:
    """A visible peak that has spread out under a newcomer has left its maximum to that one."""
    position, _, fwhm = roster.table[:3]
    inner = (
        roster.present
        & (fwhm < 0.5 * fwhm[:, None])
        & (jnp.abs(position - roster.origin[POSITION, :, None]) < 0.5 * fwhm)
    )
    spread = roster.plain & (fwhm > 2 * roster.origin[FWHM]) & inner.any(-1)
    return roster._replace(
        prominence=jnp.where(spread, 0, roster.prominence), origin=jnp.where(spread, roster.table[:3], roster.origin)
    )


def samples(roster: Roster, x: Array) -> Array:
    return jnp.minimum(jnp.searchsorted(x, roster.table[POSITION], method="scan_unrolled"), len(x) - 1)


def promote(roster: Roster, x: Array, widest: Array, raw: Pyramid, limit: Float[Array, "levels n"]) -> Roster:
    """Peaks count as visible once the raw signal's maximum there is beyond doubt, with the noise better known."""
    position, height, fwhm = roster.table[:3]
    sample = samples(roster, x)
    level = jnp.clip(jnp.round(jnp.log2(fwhm / cell_widths(x)[sample])).astype(int) - 1, 0, len(limit) - 1)
    drop = jnp.sign(height) * raw.contrast[level, sample] - raw.tilt[level, sample]
    clear = roster.present & ~roster.plain & (fwhm < widest) & (drop > 2 * limit[level, sample])
    before = lax.cummax(jnp.where(roster.plain, position, -jnp.inf))
    after = lax.cummin(jnp.where(roster.plain, position, jnp.inf), reverse=True)
    clear &= jnp.minimum(position - before, after - position) > 0.7 * fwhm  # or the maximum is the other's
    clear &= (drop > 0.4 * jnp.abs(height)) & (drop < 1.2 * jnp.abs(height))
    return roster._replace(
        prominence=jnp.where(clear, drop, roster.prominence), origin=jnp.where(clear, roster.table[:3], roster.origin)
    )


def broadest(roster: Roster, screened: Screened, asked: Array) -> Float[Array, " slots"]:
    typical = typical_width(roster.table, roster.present, roster.seen, screened.span)
    limit = jnp.minimum(jnp.where(roster.plain, _BROADEST_VISIBLE, BROADEST_HIDDEN) * typical, screened.span / 2)
    return jnp.maximum(limit, asked)


def bounds(roster: Roster, shape: Shape, screened: Screened, asked: Array) -> tuple[Array, Array]:
    """Limits on the table. A peak keeps its sign and stays near where it was seen. Absent slots are pinned."""
    (position, height, fwhm), slots = roster.origin, len(roster.present)
    leash = jnp.where(roster.plain, 0.5, 2) * jnp.maximum(fwhm, 3)
    step = screened.signal.x[-1] / len(screened.signal.x)
    least, most = _LEAST_SHARE * roster.prominence, jnp.full_like(height, 8)  # of the signal's range, for clipped peaks
    widest = jnp.minimum(broadest(roster, screened, asked), jnp.where(roster.plain, 4, 8) * fwhm)
    narrowest = jnp.minimum(_NARROWEST * step, fwhm)
    low = [jnp.maximum(position - leash, screened.ends[0]), jnp.where(height > 0, least, -most), narrowest]
    high = [
        jnp.minimum(position + leash, screened.ends[1]),
        jnp.where(height > 0, most, -least),
        jnp.maximum(widest, narrowest),
    ]
    # A hidden peak of extreme form, such as a sawtooth, would be a piece of baseline.
    start, spread = (jnp.asarray(shape.facts(fact, slots), height.dtype) for fact in ("start", "spread"))
    reach = jnp.where(roster.plain, jnp.inf, 2 * spread)
    lowest = jnp.concatenate([jnp.stack(low), jnp.maximum(shape.facts("low", slots), start - reach)])
    highest = jnp.concatenate([jnp.stack(high), jnp.minimum(shape.facts("high", slots), start + reach)])
    return jnp.where(roster.present, lowest, roster.table), jnp.where(roster.present, highest, roster.table)


def leavers(
    roster: Roster, threshold: Array, imperfect: Array, replaceable: Array, screened: Screened, asked: Array
) -> Bool[Array, " slots"]:
    """Peaks that are insignificant, twins, or, if the line shape is ``imperfect``, satellites of a taller one."""
    position, height, fwhm = roster.table[:3]
    size, distance = jnp.abs(height), jnp.abs(position - position[:, None])  # [this, other]
    other = roster.present & ~jnp.eye(len(size), dtype=bool)
    narrower, wider = jnp.minimum(fwhm, fwhm[:, None]), jnp.maximum(fwhm, fwhm[:, None])
    senior = other & jnp.where(roster.plain == roster.plain[:, None], size > size[:, None], roster.plain)

    closest = jnp.where(roster.plain[:, None], 0.55, 0.6)
    twin = jnp.any(senior & (distance < closest * narrower) & (wider < 3 * narrower), -1)
    cancelling = jnp.any(senior & (height * height[:, None] < 0) & (distance < 0.5 * wider), -1)
    faint = size[:, None] < SATELLITE * envelope(distance, height, fwhm)
    inside = (size[:, None] < _CORE_SATELLITE * size) & (distance < 0.8 * fwhm)
    pedestal = (size[:, None] < _PEDESTAL * size) & (fwhm[:, None] > 1.3 * fwhm) & (distance < 0.45 * fwhm[:, None])
    answered = jnp.abs(roster.origin[HEIGHT, :, None])  # the misfit for which it was admitted
    slight = (answered * size[:, None] < (_CORE_SATELLITE * size) ** 2) & (distance < fwhm)
    slight &= fwhm[:, None] < 1.3 * fwhm
    crowning = (size[:, None] < size) & (distance < 0.5 * fwhm) & (4 * fwhm[:, None] > fwhm) & (fwhm[:, None] < fwhm)
    inside = (inside | pedestal | slight | crowning) & (fwhm[:, None] < 3.5 * fwhm)
    attends = other & (faint | inside) & (roster.present & ~roster.plain)[:, None]
    # Enough satellites make any shape look exact. One alone may be a true shoulder.
    satellite = jnp.any(attends & (imperfect | (attends.sum(0) > 1)), -1)
    # With one flank missing and no maximum to show for it, a broad peak is a bend in the baseline. So is one that
    # would be broader than it may be, though it stays if no round is left to replace it.
    broad = fwhm > jnp.maximum(1.5 * typical_width(roster.table, roster.present, roster.seen, screened.span), asked)
    stranded = broad & (jnp.minimum(position - screened.ends[0], screened.ends[1] - position) < 0.5 * fwhm)
    stranded |= replaceable & (fwhm > 0.95 * broadest(roster, screened, asked))
    # Two peaks that share one band are each insignificant while the other is there, so only the weaker leaves.
    faded = size < 1.02 * _LEAST_SHARE * roster.prominence
    weak = roster.present & (~roster.plain | faded) & ~(roster.score >= threshold)
    going = roster.present & (twin | ((satellite | cancelling | stranded) & ~roster.plain))
    spared = jnp.any(other & (distance < 1.5 * wider) & (going | (weak & (roster.score < roster.score[:, None]))), -1)
    return going | (weak & ~spared)
