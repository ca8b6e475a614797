"""A spectrum, made ready for a guide.

To a guide, a peak is the vector (position, height, FWHM, form), with its position and width counted in samples.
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

# What a form from 0 to 1 makes of a shape's own parameter. Any other stays at its start until the peak is refined.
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
    """As for ``analyze``, of the models that a guide takes."""
    resolved = _shape.resolve(arguments.choice("shape", shape, tuple(CATALOGUE)))
    resolved = resolved if arguments.choice("exact_shape", exact_shape, (False, True)) else resolved.departing()
    if models.resolve(resolved, baseline)[0].kind not in (models.SMOOTH, models.KNOWN, models.POLYNOMIAL):
        raise ValueError('baseline must be "auto", None, a degree or an array; analyze and fit take the other forms')
    return models.gather(
        y, x, resolved, baseline=baseline, noise=noise, where=where, loss=loss, response=None, multiplet=None
    )


def between(values: Array, index: Array) -> Array:
    """``values`` at fractional indices: straight between the samples, and level beyond the ends."""
    index = jnp.clip(index, 0, len(values) - 1)
    low = jnp.minimum(index.astype(int), len(values) - 2)
    return values[low] + (index - low) * (values[low + 1] - values[low])


class Observation(NamedTuple):
    model: Model  # of the named shape, which does not depart
    screened: Screened
    sign: Float[Array, ""] | None  # of the peaks; None for both
    noise: Noise  # of the raw signal
    cells: Float[Array, " n"]
    loose: Marginal  # a baseline that is good enough to look for peaks on

    @property
    def ends(self) -> Float[Array, " 2"]:
        return jnp.stack(self.screened.outermost).astype(self.cells.dtype)

    @property
    def broadest(self) -> Array:
        """The FWHM, in samples, beyond which a hump is no peak."""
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
    """Without the colour at coarse scales, for which peaks that have not been found would pass."""
    return noise._replace(colour=jnp.minimum(noise.colour, noise.colour[:_FINE].max()))


def _length(screened: Screened) -> Array:
    return jnp.sum(screened.inside, dtype=screened.raw.dtype)


def observe(model: Model, screened: Screened, sign: Array | None) -> Observation:
    named = _shape.resolve(model.shape.kinds[0]).in_units(*model.shape.units)
    model, signal = dataclasses.replace(model, shape=named), screened.signal
    noise, lam = weights.raw_noise(screened), jnp.maximum(_length(screened) / 48, 16) ** 4
    loose = model.marginal(weighted(signal._replace(valid=screened.used, noise=noise.sigma), lam))
    return Observation(model, screened, sign, fine_colour(noise), cell_widths(signal.x), loose)
