"""The peaks under consideration: who joins, who leaves, and how far each may move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.maxima import Maxima
from spectrajax._core.numerics import ascending, cell_widths
from spectrajax._core.pyramid import Pyramid
from spectrajax._model.screening import Screened
from spectrajax._model.survey import typical_width
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION, Shape

_NARROWEST = 1.5  # FWHM in samples; anything narrower is a spike
_BROADEST_VISIBLE = 15.0  # in typical widths; a broader hump is baseline
BROADEST_HIDDEN = 6.0  # the same for a peak that is not a maximum of the signal
LEAST_SHARE = 0.3  # of its prominence, that a visible peak keeps as its height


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
    def doubtful(self) -> Array:
        """Those that stay only if significant: hidden peaks, and visible ones that the fit does not bear out."""
        return self.present & (~self.plain | self.faded | self.collapsed)

    @property
    def faded(self) -> Array:
        """Held at the least height that a visible peak may have."""
        return jnp.abs(self.table[HEIGHT]) < 1.02 * LEAST_SHARE * self.prominence

    @property
    def collapsed(self) -> Array:
        return self.table[FWHM] < 0.2 * self.origin[FWHM]

    @property
    def seen(self) -> Array:
        return self.plain * self.origin[FWHM]

    def sorted(self) -> "Roster":
        order = ascending(jnp.where(self.present, self.table[POSITION], jnp.inf))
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
    return jnp.minimum(jnp.searchsorted(x, roster.table[POSITION]), len(x) - 1)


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
    least, most = LEAST_SHARE * roster.prominence, jnp.full_like(height, 8)  # of the signal's range, for clipped peaks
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
