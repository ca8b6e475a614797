"""A spectrum, made ready for a guide.

A guide represents a peak as the vector (position, height, FWHM, form), with the position and width in samples. The
*form* runs from 0 to 1, and sets the line shape's own parameter.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import cell_widths
from spectrajax._core.signal import Inputs
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.types import BaselineLike, LossLike
from spectrajax._engine import model as models
from spectrajax._engine import weights
from spectrajax._engine.likelihood import weighted
from spectrajax._engine.model import Marginal, Model
from spectrajax._engine.screening import Screened
from spectrajax.clean._noise import Noise
from spectrajax.lineshapes import _shape
from spectrajax.lineshapes._catalogue import CATALOGUE

# How the form maps to each shape parameter. Any other parameter keeps its starting value until the peak is refined.
_FORMS = {
    "eta": lambda form: form,
    "exponent": lambda form: 1 / jnp.maximum(form, 0.01),
    "tail": lambda form: jnp.sinh(3.8 * form - 1.1),
}
_FINE = 3  # levels of the pyramid, or 8 samples, over which smoothing and resampling correlate the noise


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


class Observation(NamedTuple):
    model: Model  # with the exact line shape, without lean or wings
    screened: Screened
    sign: Float[Array, ""] | None  # the peaks' sign; None for both
    noise: Noise  # of the raw signal
    cells: Float[Array, " n"]
    loose: Marginal  # a rough baseline, good enough for locating peaks

    @property
    def ends(self) -> Float[Array, " 2"]:
        return jnp.stack(self.screened.outermost).astype(self.cells.dtype)

    @property
    def broadest(self) -> Array:
        """The largest FWHM of a peak, in samples. Anything broader is baseline."""
        return jnp.maximum(_length(self.screened) / (8 if self.model.kind == models.SMOOTH else 4), 8)

    def table(self, peaks: Float[Array, "peaks 4"]) -> Float[Array, "rows peaks"]:
        """A guide's peaks on the kernels' axis."""
        position, height, fwhm, form = peaks.T
        nearest = lax.stop_gradient(jnp.clip(position, *self.ends))
        cell = between(self.cells, nearest)
        own = [
            _FORMS[p.name](form) if p.name in _FORMS else jnp.full_like(form, p.start)
            for p in self.model.shape.parameters
        ]
        return jnp.stack(
            [between(self.screened.signal.x, nearest) + cell * (position - nearest), height, cell * fwhm, *own]
        )

    def curve(self, peak: Float[Array, " 4"]) -> Float[Array, " n"]:
        return self.model.shape.total(self.screened.signal.x, self.table(peak[None]))


def fine_colour(noise: Noise) -> Noise:
    """Cap the noise colour at its fine-scale value. At coarse scales, peaks not yet found would look like colour."""
    return noise._replace(colour=jnp.minimum(noise.colour, noise.colour[:_FINE].max()))


def _length(screened: Screened) -> Array:
    return jnp.sum(screened.inside, dtype=screened.raw.dtype)


def observe(model: Model, screened: Screened, sign: Array | None) -> Observation:
    named = _shape.resolve(model.shape.kinds[0]).in_units(*model.shape.units)
    model, signal = dataclasses.replace(model, shape=named), screened.signal
    noise, lam = weights.raw_noise(screened), jnp.maximum(_length(screened) / 48, 16) ** 4
    loose = model.marginal(weighted(signal._replace(valid=screened.used, noise=noise.sigma), lam))
    return Observation(model, screened, sign, fine_colour(noise), cell_widths(signal.x), loose)
