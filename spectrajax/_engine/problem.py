"""The problem to solve for one spectrum, first as the user stated it and then in the kernels' units."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from spectrajax._core import arguments
from spectrajax._core.signal import Inputs, Signal
from spectrajax._engine.constraints import Links, Ties
from spectrajax._engine.loss import Terms
from spectrajax._engine.model import SMOOTH, Model, pack
from spectrajax._engine.screening import Screened
from spectrajax.lineshapes._shape import FWHM

FALSE_ALARM = 0.01
WINDOW = 6  # peaks that are fitted at a time, unless more are named


class Plan(NamedTuple):
    """The static options, which decide what stages a compiled program has."""

    slots: int  # how many peaks can be fitted; the named ones come first
    reported: int  # how many slots the result has
    searches: bool = True  # whether to search for peaks that are not named
    looks: bool = True  # whether to look for the signal's maxima
    # A mask over the named peaks' table and the extra parameters; empty if none is shared.
    shared: tuple[bool, ...] = ()

    def each(self, function: Callable) -> Callable:
        """Map a function of one spectrum over the group, if spectra are fitted together."""
        return jax.vmap(function) if self.shared else function


class Settings(NamedTuple):
    """The options of the search."""

    sign: Float[Array, ""] | None  # of the peaks; None for both, and 0 for that of the signal's sharpest features
    false_alarm: Float[Array, ""]
    lam: Float[Array, ""] | None
    least_height: Float[Array, ""]
    least_fwhm: Float[Array, ""]
    most_fwhm: Float[Array, ""]
    despike: Bool[Array, ""] | None  # None omits the stage from the program
    bounds: tuple[Float[Array, " rows"], Float[Array, " rows"]] | None = None  # on each peak; infinite where open

    @property
    def is_sound(self) -> Array:
        sound = is_chance(self.false_alarm) & is_size(self.least_height) & is_size(self.least_fwhm)
        if self.bounds is not None:
            sound &= jnp.all(self.bounds[0] <= self.bounds[1]) & (self.bounds[1][FWHM] > 0)
        return sound & (self.most_fwhm > self.least_fwhm) & (self.lam is None or arguments.is_positive(self.lam))


def is_size(value: arguments.Numbers) -> arguments.Numbers:
    return (value >= 0) & (value < np.inf)


def is_chance(value: arguments.Numbers) -> arguments.Numbers:
    return (value > 0) & (value < 1)


def settings_for(polarity: str | None) -> Settings:
    """The defaults, as one row for all spectra. With no ``polarity``, each signal shows its own."""
    signs = {"positive": 1.0, "negative": -1.0, "both": None, None: 0.0}
    if not isinstance(polarity, str | None) or polarity not in signs:
        raise ValueError(f'polarity must be "positive", "negative" or "both", not {polarity!r}')
    defaults = (signs[polarity], FALSE_ALARM, None, 0.0, 0.0, np.inf, True, None)
    return jax.tree.map(np.atleast_1d, Settings._make(defaults))


def stated_polarity(polarity: str) -> Settings:
    """The defaults of a search with no named peak, which needs to be told the polarity."""
    return settings_for(arguments.choice("polarity", polarity, ("positive", "negative", "both")))


def despiking(despike: object, batch: tuple[int, ...]) -> arguments.Numbers | None:
    """A ``despike=`` argument, checked."""
    wanted = arguments.rows("despike", arguments.numbers("despike", despike), batch) > 0
    return wanted if arguments.is_traced(wanted) or wanted.any() else None


class Named(NamedTuple):
    """The peaks that the user names. Every field is an array, so editing a model needs no new compilation."""

    start: Float[Array, "rows peaks"]
    low: Float[Array, "rows peaks"]  # NaN where the user says nothing, and equal to `high` where a value is fixed
    high: Float[Array, "rows peaks"]
    held: Bool[Array, "rows peaks"]  # fixed, tied or linked
    has_height: Bool[Array, " peaks"]  # whether that start was given
    has_fwhm: Bool[Array, " peaks"]
    present: Bool[Array, " peaks"]  # a model is padded with absent peaks
    sign: Float[Array, " peaks"]  # the sign that each must keep, or 0 for either
    departs: Bool[Array, ""]  # whether lean and wings are free, with no prior
    extra_low: Float[Array, " extra"]
    extra_high: Float[Array, " extra"]
    extra_held: Bool[Array, " extra"]
    covariates: dict[str, Array] | None
    links: Links | None
    opposite: Float[Array, "2 peaks"] | None = None  # the height and FWHM of a feature here that has the opposite sign
    upright: Float[Array, "2 peaks"] | None = None  # the same for a feature that has the signal's sign


class Request(NamedTuple):
    """The inputs and options in the user's units. Positions are relative to the origin of ``inputs``."""

    inputs: Inputs
    settings: Settings
    named: Named | None = None


class Posed(NamedTuple):
    """A request in the kernels' units."""

    signal: Signal  # gradients flow through this one, but not through `screened`
    screened: Screened
    terms: Terms | None
    settings: Settings
    named: Named | None
    # The score that noise exceeds somewhere in the signal with probability `false_alarm`.
    significance: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    model: Model
    ties: Ties
    posed: Posed
    plan: Plan = dataclasses.field(metadata={"static": True})

    @property
    def screened(self) -> Screened:
        return self.posed.screened

    @property
    def settings(self) -> Settings:
        return self.posed.settings

    @property
    def named(self) -> Named | None:
        return self.posed.named

    @property
    def names(self) -> int:
        """How many slots are kept for named peaks."""
        return 0 if self.named is None else self.named.present.shape[-1]

    @property
    def window(self) -> int:
        """The size of a window: all named peaks and, in a search, at least their two nearest neighbours."""
        return max(WINDOW, self.names + 2) if self.plan.searches else self.names

    @property
    def usable(self) -> Array:
        return ~(self.posed.signal.empty | self.posed.signal.invalid)

    @property
    def adapts(self) -> bool:
        """Whether the baseline's stiffness, steps and corners are to be chosen."""
        return self.model.kind == SMOOTH and self.settings.lam is None

    @property
    def significance(self) -> Array:
        return self.posed.significance

    @property
    def asked_width(self) -> Array:
        """A width up to which the user expects peaks, whatever the others' widths."""
        settings = self.settings
        return jnp.where(jnp.isfinite(settings.most_fwhm), settings.most_fwhm, 2 * settings.least_fwhm)

    @property
    def is_tied(self) -> bool:
        return bool(self.ties.targets) or (self.named is not None and self.named.links is not None)

    def less(self, trend: Float[Array, " n"]) -> "Problem":
        """The same problem, with ``trend`` as a known part of the baseline."""

        if not self.adapts:
            return self

        def lowered(signal: Signal) -> Signal:
            frame = signal.frame._replace(y_origin=signal.frame.y_origin + signal.frame.y_unit * trend)
            return signal._replace(y=signal.y - trend, frame=frame)

        posed, terms = self.posed, self.posed.terms
        terms = terms and dataclasses.replace(terms, y=terms.y - trend, origin=terms.origin + terms.unit * trend)
        screened = posed.screened._replace(signal=lowered(posed.screened.signal))
        return dataclasses.replace(
            self, posed=posed._replace(signal=lowered(posed.signal), screened=screened, terms=terms)
        )

    def of_slots(self, slots: Array | int) -> Model:
        """The model for the given slots, or for the first ``slots``. Unnamed peaks have the first peak's shape."""
        shape = self.model.shape
        if shape.which is None:
            return self.model
        which = shape.which.at[jnp.arange(slots) if isinstance(slots, int) else slots].get(mode="fill", fill_value=0)
        return dataclasses.replace(self.model, shape=dataclasses.replace(shape, which=which))

    def facts(self, fact: str) -> Float[Array, "own slots"]:
        """A field of ``Parameter`` for each slot. If a user's shape has no start, the first named peak's is used."""
        found = jnp.asarray(self.of_slots(self.plan.slots).shape.facts(fact, self.plan.slots), self.screened.raw.dtype)
        stand_in = fact == "start" and self.named is not None
        return jnp.where(jnp.isnan(found), self.named.start[3:, :1], found) if stand_in else found  # type: ignore[union-attr]

    def tied(self, table: Array, extra: Array) -> Array:
        """``table``, whose first columns are the named peaks, with their links and ties applied."""
        if self.named is None or not self.is_tied:
            return table
        own, ends = table[:, : self.names], self.screened.ends
        if self.named.links is not None:
            own = self.named.links.apply(self.model.shape, ends, own)
        return jnp.concatenate([self.ties.apply(self.model, ends, own, extra), table[:, self.names :]], 1)

    def penalty(self, table: Array, extra: Array) -> Array:
        value = self.ties.penalise(self.model, self.screened.ends, pack(table[:, : self.names], extra))
        return jnp.where(self.usable, value, 0)

    def extra_bounds(self) -> tuple[Array, Array]:
        endless = jnp.full_like(self.model.first_extra(), jnp.inf)
        return (-endless, endless) if self.named is None else (self.named.extra_low, self.named.extra_high)

    def shared(self, columns: int) -> np.ndarray | None:
        """Which parameters a group shares, of the first ``columns`` slots and the extra ones."""
        if not self.plan.shared:
            return None
        own, extra = np.split(self.plan.shared, [len(self.model.shape.names) * self.names])
        return np.append(np.pad(own.reshape(-1, self.names), ((0, 0), (0, columns - self.names))), extra)


def assemble(model: Model, ties: Ties, inputs: Inputs, posed: Posed, plan: Plan) -> Problem:
    covariates = None if posed.named is None else posed.named.covariates
    return Problem(model.in_frame(posed.signal.frame, inputs), ties.knowing(covariates), posed, plan)
