"""Convert a request to the kernels' units. A traced argument that is out of range makes the signal invalid."""

import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.maxima import threshold
from spectrajax._core.numerics import outermost
from spectrajax._core.signal import Inputs, Signal
from spectrajax._engine import polarity
from spectrajax._engine.model import Model, are_sound
from spectrajax._engine.problem import FALSE_ALARM, Named, Plan, Posed, Request, Settings
from spectrajax._engine.screening import screen_for
from spectrajax._runtime.batching import undifferentiated
from spectrajax.clean._artefacts import without_spikes
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION, to_kernel

_TESTS = 1.7  # a peak may pass as a maximum or by its fit; the two tests count as this many (calibrated on blanks)


def pose(model: Model, request: Request, plan: Plan) -> Posed:
    inputs, settings, named = request
    sound = settings.is_sound & are_sound(model, inputs, named and named.covariates)
    if named is not None:
        sound &= _is_sound(named, inputs)
    signal, spikes = without_spikes(inputs, centre=model.centred, invalid=~sound, despike=settings.despike)
    terms = None if model.loss is None else model.loss.of(inputs, signal)
    settings, even = _settings_in_frame(settings, signal, sound), _evened(signal)
    if named is not None:
        named = _named_in_frame(named, model, inputs, signal, sound)
    if named is not None and settings.sign is not None:
        sign, seen = undifferentiated(
            polarity.of_signal if plan.looks else polarity.of_heights, even, named, settings.sign
        )
        settings, named = (
            settings._replace(sign=sign),
            named._replace(sign=seen.sign, opposite=seen.opposite, upright=seen.upright),
        )
    screened = undifferentiated(screen_for, terms, even, spikes, settings.sign)
    tests = _TESTS * (2 if settings.sign is None else 1) * jnp.sum(screened.used)
    return Posed(signal, screened, terms, settings, named, threshold(tests, lax.stop_gradient(settings.false_alarm)))


def _is_sound(named: Named, inputs: Inputs) -> Array:
    start = named.start
    margin = start[FWHM] * named.has_fwhm + jnp.ptp(inputs.x) / (len(inputs.x) - 1)
    on_axis = (start[POSITION] >= inputs.x.min() - margin) & (start[POSITION] <= inputs.x.max() + margin)
    sound = jnp.isfinite(start) & ~(named.low > named.high) & (start[FWHM] > 0) & ~(named.high[FWHM] <= 0) & on_axis
    return sound.all() & ~jnp.any(named.extra_low > named.extra_high)


def _evened(signal: Signal) -> Signal:
    """Give the axis unit steps after the last valid sample, so that trailing missing ones cannot affect rounding."""
    last = outermost(signal.valid)[1]
    beyond = jnp.arange(len(signal.x)) - last
    return signal._replace(x=jnp.where(beyond > 0, signal.x[last] + beyond, signal.x))


def _settings_in_frame(settings: Settings, signal: Signal, sound: Array) -> Settings:
    def bound(side: Array, endless: float) -> Array:
        return jnp.where(sound, side.at[FWHM].divide(signal.frame.x_unit), endless)

    return settings._replace(
        bounds=settings.bounds and (bound(settings.bounds[0], -jnp.inf), bound(settings.bounds[1], jnp.inf)),
        false_alarm=jnp.where(sound, settings.false_alarm, FALSE_ALARM),
        lam=None if settings.lam is None else jnp.where(sound, settings.lam, 1),
        least_height=settings.least_height / signal.frame.y_unit,
        least_fwhm=jnp.where(sound, settings.least_fwhm / signal.frame.x_unit, 0),
        most_fwhm=jnp.where(sound, settings.most_fwhm / signal.frame.x_unit, jnp.inf),
    )


def _named_in_frame(named: Named, model: Model, inputs: Inputs, signal: Signal, sound: Array) -> Named:
    frame = signal.frame
    shape = model.shape.in_units(frame.x_origin - inputs.x_origin, frame.x_unit, frame.y_unit)
    harmless = jnp.ones_like(named.start).at[3:].set(jnp.nan_to_num(shape.facts("start", len(named.present)), nan=1))
    start, low, high = jnp.where(sound, to_kernel(jnp.where(sound, jnp.stack(named[:3]), 1), shape), jnp.nan)
    start = jnp.where(sound, start, harmless)
    extra = jnp.nan_to_num(model.first_extra(), nan=1, posinf=1, neginf=1)
    extra_low, extra_high = (
        jnp.where(named.extra_held, extra, jnp.where(sound & ~jnp.isnan(side), side, end))
        for side, end in ((named.extra_low, -jnp.inf), (named.extra_high, jnp.inf))
    )
    # A given height sets the peak's sign, but bounds on the height override any sign.
    sign = jnp.sign(lax.stop_gradient(start[HEIGHT])) * named.has_height
    return named._replace(start=start, low=low, high=high, sign=sign, extra_low=extra_low, extra_high=extra_high)
