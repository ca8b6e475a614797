"""The cleaning steps of ``analyze``, on users' arrays."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.batching import map_rows
from spectrajax._core.numerics import bridge
from spectrajax._core.pyramid import pyramid
from spectrajax._core.signal import Inputs, collect
from spectrajax.clean._artefacts import find_spikes
from spectrajax.clean._noise import sampling, white_noise, with_colour


def despike(y: Any, x: Any = None) -> tuple[Float[Array, "... n"], Bool[Array, "... n"]]:
    """Returns ``(cleaned, spikes)``: ``y`` with straight lines across its spikes and missing samples, and the spikes.

    A spike is one or two samples, of either sign, that rise more abruptly than a peak of FWHM 2 samples can, or
    four that are too ragged for a peak.
    """
    return _despike(*collect(y, x))


@functools.partial(jax.jit, static_argnames="batch")
def _despike(rows: Inputs, batch: tuple[int, ...]) -> tuple[Array, Array]:
    def one(inputs: Inputs) -> tuple[Array, Array]:
        signal = inputs.signal(least=1)
        spikes = find_spikes(lax.stop_gradient(signal))
        cleaned = signal.frame.y_origin + signal.frame.y_unit * bridge(signal.y, signal.x, signal.valid & ~spikes)
        return cleaned[inputs.rank], spikes[inputs.rank]

    return map_rows(one, rows, batch)


def estimate_noise(y: Any) -> Float[Array, "... n"]:
    """The standard deviation of each sample, from the raw signal. It is a constant to the derivative.

    It follows noise that varies over 64 samples or more, or is correlated over a few. Shot noise on a narrow peak shows
    only once the peak is fitted: see ``Analysis.noise``.
    """
    return _estimate_noise(*collect(y))


@functools.partial(jax.jit, static_argnames="batch")
def _estimate_noise(rows: Inputs, batch: tuple[int, ...]) -> Array:
    def one(inputs: Inputs) -> Array:
        signal = inputs.signal()
        used = signal.valid & ~find_spikes(signal)
        noise = white_noise(signal, used, sampling(signal, used), jnp.zeros_like(signal.y))
        noise = with_colour(noise, pyramid(bridge(signal.y, signal.x, used), False).contrast, used)
        # Beyond the fourth level, a raw signal's colour is mostly its peaks and baseline.
        noise = noise._replace(colour=jnp.minimum(noise.colour, noise.colour[:4][-1]))
        return jnp.where(signal.empty, 0, noise.total() * signal.frame.y_unit)

    return map_rows(one, lax.stop_gradient(rows), batch)
