"""A spectrum, made ready for a guide.

A guide represents a peak as the vector (position, height, FWHM, form), with the position and width in samples. The
*form* runs from 0 to 1, and sets the line shape's own parameter.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import bridge, cell_widths, outermost
from spectrajax._core.signal import Inputs, Signal
from spectrajax._core.span import Span, polynomials
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.types import BaselineLike, LossLike
from spectrajax._engine import model as models
from spectrajax._engine.model import Model
from spectrajax.amortized import _filters
from spectrajax.amortized._glance import Glance, despiked, noise_of
from spectrajax.clean._outliers import find_gross_outliers
from spectrajax.lineshapes import _shape
from spectrajax.lineshapes._catalogue import CATALOGUE

# How the form maps to each shape parameter, and back. Any other keeps its starting value until the peak is refined.
_FORMS = {
    "eta": (lambda form: form, lambda eta: eta),
    "exponent": (lambda form: 1 / jnp.maximum(form, 0.01), lambda exponent: 1 / exponent),
    "tail": (lambda form: jnp.sinh(3.8 * form - 1.1), lambda tail: (jnp.arcsinh(tail) + 1.1) / 3.8),
}
_BENDS, _LEAST_LENGTH = 48, 16  # the rough baseline's bending length, as a divisor of the axis and in samples


def gather(
    y: SignalLike,
    x: ArrayLike | None,
    shape: str,
    baseline: BaselineLike,
    noise: ArrayLike | None,
    where: ArrayLike | None,
    loss: LossLike,
    exact_shape: bool = True,
) -> tuple[Model, Inputs, tuple[int, ...]]:
    """Check and collect the arguments as ``analyze`` does, but accept only the models that a guide supports."""
    resolved = _shape.resolve(arguments.choice("shape", shape, tuple(CATALOGUE)))
    resolved = resolved if arguments.choice("exact_shape", exact_shape, (False, True)) else resolved.departing()
    if models.resolve(resolved, baseline)[0].kind not in (models.SMOOTH, models.KNOWN, models.POLYNOMIAL):
        raise ValueError('baseline must be "auto", None, a degree or an array; analyze and fit take the other forms')
    return models.gather(
        y, x, resolved, baseline=baseline, noise=noise, where=where, loss=loss, response=None, multiplet=None
    )


def between(values: Array, index: Array) -> Array:
    """Interpolate ``values`` linearly at fractional indices, and hold them constant beyond the ends."""
    index = jnp.clip(index, 0, len(values) - 1)
    low = jnp.minimum(index.astype(int), len(values) - 2)
    return values[low] + (index - low) * (values[low + 1] - values[low])


class Scales(NamedTuple):
    """The facts of each output of the contrasts at all scales, in the layout of ``filtered``."""

    place: Float[Array, "blocks 1 32"]  # in samples
    rate: Float[Array, "blocks 1 32"]  # how many samples are averaged
    variance: Float[Array, "blocks 2 32"]  # of a sample of white noise that would disturb it as the real noise does
    allowed: Bool[Array, "blocks 2 32"]


class Observation(NamedTuple):
    model: Model  # with the exact line shape, without lean or wings
    signal: Signal
    raw: Float[Array, " n"]  # the signal without gaps or spikes
    spikes: Bool[Array, " n"]
    ends: Float[Array, " 2"]  # the first and the last sample that is not missing
    broadest: Float[Array, ""]  # the largest FWHM of a peak, in samples; anything broader is baseline
    sign: Float[Array, ""] | None  # the peaks' sign; None for both
    noise: Glance
    cells: Float[Array, " n"]
    scales: Scales
    loose: _filters.Knotted | Span  # a rough baseline, good enough for locating peaks

    @property
    def inside(self) -> Bool[Array, " n"]:
        return _margin(self.ends, len(self.raw)) >= 0

    def table(self, peaks: Float[Array, "peaks 4"]) -> Float[Array, "rows peaks"]:
        """A guide's peaks on the kernels' axis."""
        position, height, fwhm, form = peaks.T
        nearest = jnp.clip(position, *self.ends)
        cell = between(self.cells, nearest)
        own = [
            _FORMS[p.name][0](form) if p.name in _FORMS else jnp.full_like(form, p.start)
            for p in self.model.shape.parameters
        ]
        return jnp.stack([between(self.signal.x, nearest) + cell * (position - nearest), height, cell * fwhm, *own])

    def peaks(self, table: Float[Array, "rows peaks"]) -> Float[Array, "peaks 4"]:
        """The inverse of ``table``, for peaks on the axis."""
        position = jnp.interp(table[0], self.signal.x, jnp.arange(len(self.raw), dtype=table.dtype))
        forms = [
            _FORMS[name][1](row) for name, row in zip(self.model.shape.names, table, strict=True) if name in _FORMS
        ]
        form = forms[0] if forms else jnp.full_like(position, 0.5)
        return jnp.stack([position, table[1], table[2] / between(self.cells, position), form], -1)

    def curve(self, peak: Float[Array, " 4"]) -> Float[Array, " n"]:
        return self.model.shape.curves(self.signal.x, self.table(peak[None]))[0]


def _margin(ends: Array, n: int) -> Array:
    return jnp.minimum(jnp.arange(n) - ends[0], ends[1] - jnp.arange(n))


def stiffness(ends: Array) -> Array:
    """The ``lam`` of the rough baseline."""
    return jnp.maximum((ends[1] - ends[0] + 1) / _BENDS, _LEAST_LENGTH) ** 4


def _scales(noise: Glance, valid: Array, broadest: Array) -> Scales:
    n, dtype = len(valid), noise.sigma.dtype
    places = {rate: jnp.arange(0, n, rate, dtype) + (rate - 1) / 2 for rate in _filters.rates(n)}
    place = _filters.in_blocks(_filters.stacked(list(places.values())))
    rate = _filters.in_blocks(_filters.stacked([jnp.full_like(part, rate) for rate, part in places.items()]))
    variance, known = (_filters.in_blocks(_filters.at_all_scales(v)) for v in (noise.sigma**2, valid.astype(dtype)))
    # At coarser scales, peaks that are not yet found would look like colour. So the last colour holds for them all.
    colour = jnp.where(rate > 1, noise.colour[1], noise.colour[:, None])
    allowed = (known > 0.5) & (rate * np.asarray(_filters.REACHES[:, None], dtype) <= broadest / 2)
    return Scales(place, jnp.maximum(rate, 1), jnp.where(allowed, variance * colour**2, 1), allowed)


def observe(model: Model, signal: Signal, sign: Array | None) -> Observation:
    named = _shape.resolve(model.shape.kinds[0]).in_units(*model.shape.units)
    model, ends = dataclasses.replace(model, shape=named), jnp.stack(outermost(signal.valid)).astype(signal.y.dtype)
    raw, margin = bridge(signal.y, signal.x, signal.valid), _margin(ends, len(signal.y))
    noise, is_smooth = noise_of(signal, raw, margin), model.kind == models.SMOOTH
    raw, spikes = despiked(raw, noise.sigma * noise.colour[0])
    broadest = jnp.maximum((ends[1] - ends[0] + 1) / (8 if is_smooth else 4), 8)
    loose = (
        _filters.knotted((margin >= 0).astype(raw.dtype), stiffness(ends))
        if is_smooth
        else polynomials(signal.x, signal.valid.astype(raw.dtype), model.terms)
    )
    scales, cells = _scales(noise, signal.valid, broadest), cell_widths(signal.x)
    return Observation(model, signal, raw, spikes & signal.valid, ends, broadest, sign, noise, cells, scales, loose)


def glanced_at(model: Model, inputs: Inputs, sign: Array | None) -> Observation:
    """Observe one row of ``inputs``. Gross outliers are left out first, as they would spoil the signal's units."""
    known = inputs.where & jnp.isfinite(inputs.y)
    gross = find_gross_outliers(jnp.where(known, lax.stop_gradient(inputs.y), 0), known)
    signal = inputs._replace(where=inputs.where & ~gross).signal(centre=model.centred)
    observation = observe(model.in_frame(signal.frame), signal, sign)
    return observation._replace(spikes=observation.spikes | gross[inputs.order])
