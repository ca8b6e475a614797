"""One spectrum's likelihood and default priors, in the kernels' units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from spectrajax._core.numerics import divide, geometric_mean
from spectrajax._engine.constraints import Ties
from spectrajax._engine.likelihood import Kernel, prepare
from spectrajax._engine.model import NOISE, Model, are_sound, pack
from spectrajax._engine.priors import Ceiling, Prior, with_departures
from spectrajax._results.peaks import Peaks, from_table
from spectrajax._results.status import Status, flags
from spectrajax.bayes._setting import EXTRA_REACH, Plan, Setting
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION, to_kernel, to_user

LOG_UNIFORM = ("fwhm", NOISE)  # scales; the other default priors are uniform
_WIDTHS = 4.0  # the default prior lets a FWHM be this many times narrower or wider than its start
_NOISES = 100.0
_CLOSEST = 0.1  # in FWHM: the distance between two peaks at which the prior starts to keep them from crossing


class Spectrum(NamedTuple):
    """One spectrum's posterior. A parameter in the user's units is ``shift + unit * theta``."""

    kernel: Kernel
    ties: Ties
    start: Float[Array, " parameters"]
    low: Float[Array, " parameters"]  # the support of the default prior
    high: Float[Array, " parameters"]
    shift: Float[Array, " parameters"]
    unit: Float[Array, " parameters"]
    live: Bool[Array, " parameters"]  # whether it is free, its peak is present, and the spectrum is usable
    precision: Float[Array, " parameters"]  # of a normal prior about 0, which lean and wings have
    present: Bool[Array, " peaks"]
    gaps: Float[Array, "peaks peaks"]  # how far the column's peak is kept above the row's, or 0
    unreported: Float[Array, " n"]  # the fit's other peaks, which the kernel takes for a known baseline
    ceiling: Ceiling | None
    rank: Int[Array, " n"]
    lam: Float[Array, ""]
    status: Int[Array, ""]
    inflation: Float[Array, ""]  # correlated samples count as this many times fewer independent ones

    @property
    def usable(self) -> Array:
        return ~(self.kernel.signal.empty | self.kernel.signal.invalid)

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.kernel.signal.x[0], self.kernel.signal.x[-1]

    def complete(self, theta: Array) -> Array:
        """Fill in the parameters of ``theta`` that are not inferred, and apply the ties."""
        model = self.kernel.model
        theta = jnp.where(self.live, theta, self.start)
        if not self.ties.targets:
            return theta
        table, extra = model.unpack(theta[:-1])
        table = jnp.where(self.present, self.ties.apply(model, self.ends, table, extra), table)
        return jnp.append(pack(table, extra), theta[-1])

    def log_likelihood(self, theta: Array) -> Array:
        """The log likelihood of the parameters from ``complete``. It is 0 for an unusable spectrum."""
        return jnp.where(self.usable, self.kernel.value(theta[:-1], theta[-1]), 0)

    def peaks(self, theta: Array) -> Peaks:
        """The peaks of the parameters from ``complete``, in the user's units."""
        model, frame = self.kernel.model, self.kernel.signal.frame
        table = model.unpack(theta[:-1])[0]
        area = model.shape.areas(table, self.ends) * frame.x_unit * frame.y_unit
        return from_table(model.shape, to_user(table, model.shape), area, self.present)

    def penalty(self, theta: Array) -> Array:
        return jnp.where(self.usable, self.ties.penalise(self.kernel.model, self.ends, theta[:-1]), 0)

    def excess(self, theta: Array) -> Array:
        """Residuals of the fit's prior against wings that push the baseline down."""
        if self.ceiling is None:
            return jnp.zeros(0, theta.dtype)
        model, x = self.kernel.model, self.kernel.signal.x
        return self.ceiling.residuals(model.observed(x, model.shape.total(x, model.unpack(theta[:-1])[0])))[0]

    def crossing(self, theta: Array) -> Array:
        """Residuals of the prior that keeps peaks in order: 0 while they are apart, and 6 where two meet."""
        position = theta[: len(self.present)]
        ordered = self.gaps > 0
        apart = (position - position[:, None]) / jnp.where(ordered, self.gaps, 1)
        return jnp.sum(jnp.where(ordered, 6 * jnp.maximum(1 - apart, 0), 0), -1)


def describe(model: Model, ties: Ties, plan: Plan, setting: Setting) -> Spectrum:
    inputs, count = setting.inputs, len(setting.present)
    sound = jnp.all(jnp.isfinite(setting.table)) & jnp.all(setting.table[FWHM] > 0)
    sound &= (setting.status & int(Status.INVALID_ARGUMENT) == 0) & ~jnp.any(setting.low > setting.high)
    sound &= jnp.all(~setting.present | (_distances(setting).min(-1) < 3) | _within(setting))
    sound &= are_sound(model, inputs, setting.covariates) & ~jnp.any(setting.extra_low > setting.extra_high)
    kernel = prepare(model, inputs, setting.lam, sound)
    if setting.weighting is not None:
        power, bends = (v[inputs.order] for v in setting.weighting)
        compliance = jnp.where(bends.any(), (bends / kernel.signal.frame.y_unit) ** 2, kernel.data.compliance)
        kernel = kernel.weighed(power, compliance)
    shape, signal = kernel.model.shape, kernel.signal
    relative = shape.in_units(signal.frame.x_origin - inputs.x_origin, *shape.units[1:])
    assert signal.noise is not None
    usable, noise = ~(signal.empty | signal.invalid), geometric_mean(signal.noise, signal.valid)
    present = setting.present & usable

    harmless = jnp.ones_like(setting.table).at[HEIGHT].set(0)
    harmless = harmless.at[3:].set(np.nan_to_num(shape.facts("start", count), nan=1))
    table = jnp.where(present, to_kernel(setting.table, relative), harmless)
    given = to_kernel(setting.table.at[POSITION].set(setting.position).at[FWHM].set(setting.fwhm), relative)
    given = jnp.where(present, given, table)
    # The fitted width of a weak peak is unreliable, so the other peaks' widths are used as well.
    width = jnp.where(given[FWHM] > 0, given[FWHM], geometric_mean(table[FWHM], present))
    low, high = _supports(kernel, table, given[POSITION], width, noise)
    prior = with_departures(shape, Prior(0 * low, 0 * low, low, high), table, ~setting.imperfect)
    low, high = prior.low, prior.high
    asked_low, asked_high = (to_kernel(side, relative) for side in (setting.low, setting.high))
    # A bound that the user gave may lie beyond the default for the opposite bound.
    room = high - low
    low, high = (
        jnp.where(asked_high <= low, asked_high - room, low),
        jnp.where(asked_low >= high, asked_low + room, high),
    )
    low = jnp.where(jnp.isfinite(asked_low), asked_low, low).at[FWHM].max(1e-3).at[3:].max(shape.facts("low", count))
    high = jnp.where(jnp.isfinite(asked_high), asked_high, high).at[3:].min(shape.facts("high", count))

    extra = jnp.where(usable, setting.extra, jnp.nan_to_num(model.first_extra()))
    reach = jnp.abs(extra) + EXTRA_REACH * setting.extra_error
    least = jnp.where(jnp.isfinite(setting.extra_low), setting.extra_low, jnp.fmin(extra, setting.extra_high) - reach)
    most = jnp.where(jnp.isfinite(setting.extra_high), setting.extra_high, jnp.fmax(extra, setting.extra_low) + reach)
    noises = jnp.where(setting.measured & (NOISE not in plan.replaced), 1, jnp.asarray(_NOISES, noise.dtype))
    low, high = jnp.append(pack(low, least), 1 / noises), jnp.append(pack(high, most), noises)
    exists = jnp.append(pack(jnp.broadcast_to(present, table.shape), jnp.full(len(extra), usable)), usable)
    free = exists & np.array(plan.free)
    start = jnp.append(pack(table, extra), 1)

    moves = free[:count] & ("position" not in plan.replaced)
    apart, least = given[POSITION] - given[POSITION, :, None], _CLOSEST * jnp.minimum(width, width[:, None])
    ceiling = None
    if setting.ceiling is not None:
        height, slack = (usable * values[inputs.order] / signal.frame.y_unit for values in setting.ceiling)
        ceiling = Ceiling(height, divide(1.0, slack**2), jnp.sign(slack.sum()))
    status = flags(no_data=signal.empty, invalid_argument=signal.invalid)
    return Spectrum(
        kernel=kernel.anchored(start[:-1]),
        ties=ties.knowing(setting.covariates),
        start=jnp.where(free & ~(low < high), low, start),
        low=low,
        high=high,
        shift=jnp.append(pack(to_user(jnp.zeros_like(table), shape), 0 * extra), 0),
        unit=jnp.append(pack(to_user(jnp.ones_like(table), shape, False), 0 * extra + 1), noise * signal.frame.y_unit),
        live=free & (low < high),
        precision=jnp.append(pack(prior.precision, 0 * extra), 0) * ~plan.named(*plan.replaced),
        present=present,
        gaps=jnp.where(moves & moves[:, None] & (apart > 2 * least), least, 0),
        unreported=0 * signal.y
        if setting.unreported is None
        else setting.unreported[inputs.order] / signal.frame.y_unit,
        ceiling=ceiling,
        rank=inputs.rank,
        lam=jnp.where(usable, jnp.zeros_like(noise) if setting.lam is None else setting.lam, 0),
        status=jnp.where(usable, setting.status, status),
        inflation=jnp.where(usable, setting.inflation, 1),
    )


def _supports(kernel: Kernel, table: Array, position: Array, width: Array, noise: Array) -> tuple[Array, Array]:
    """The default priors' ranges, wide around the start. In these units the signal's range and mean step are 1."""
    shape, count = kernel.model.shape, table.shape[1]
    reach = jnp.maximum(jnp.maximum(table[FWHM], width), 2)
    # A peak that is within the noise takes the sign of the other peaks.
    plain = jnp.where(jnp.abs(table[HEIGHT]) > 3 * noise, table[HEIGHT], 0)
    top = jnp.where(jnp.where(plain == 0, plain.sum(), plain) < 0, -2, 2) * jnp.maximum(jnp.abs(table[HEIGHT]), 1)
    narrowest = jnp.minimum(table[FWHM], width)
    narrowest = jnp.maximum(narrowest / _WIDTHS, jnp.minimum(narrowest / 2, 1))
    low = jnp.stack([jnp.minimum(table[POSITION], position) - reach, jnp.minimum(top, 0), narrowest])
    high = jnp.stack([jnp.maximum(table[POSITION], position) + reach, jnp.maximum(top, 0), _WIDTHS * reach])
    own = [shape.facts(side, count) for side in ("low", "high")]
    room = 10 * jnp.maximum(jnp.abs(table[3:]), 0.1)
    return (
        jnp.concatenate([low, jnp.where(np.isfinite(own[0]), own[0], table[3:] - room)]),
        jnp.concatenate([high, jnp.where(np.isfinite(own[1]), own[1], table[3:] + room)]),
    )


def _distances(setting: Setting) -> Float[Array, "peaks n"]:
    """Each sample's distance from each peak, in that peak's FWHM."""
    return jnp.abs(setting.inputs.x - setting.table[POSITION, :, None]) / setting.table[FWHM, :, None]


def _within(setting: Setting) -> Array:
    position = setting.table[POSITION]
    return (position >= setting.inputs.x.min()) & (position <= setting.inputs.x.max())
