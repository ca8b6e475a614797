"""A trained localizer as a detector."""

from __future__ import annotations

from importlib import resources

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core.numerics import divide
from spectrajax._core.pyramid import pyramid, reaches, white_response
from spectrajax._core.spectrum import SignalLike
from spectrajax._results.detections import Detections
from spectrajax.clean._noise import with_gradient
from spectrajax.detect._edge import Candidates, Findings, Preprocessed, run
from spectrajax.detect._matched import gaussian_contrast
from spectrajax.detect._octaves import OctaveLocalizer
from spectrajax.localize._gain import Levels, at_training_gain, levels_of
from spectrajax.localize._localizer import Localizer
from spectrajax.training._network import Outline, flattened, flattened_once, rebuilt


def shipped_localizer() -> OctaveLocalizer:
    """The network that ``localizer`` uses by default, to inspect or to train further through its positions.

    It was trained only on ``simulate.rough``.

    Returns:
        A fresh copy. Its ``recipe`` says how it was trained.

    Examples:
        >>> import spectrajax as sj
        >>> sj.detect.shipped_localizer().recipe["data"]
        'simulate.rough'
    """
    with resources.as_file(resources.files(__package__) / "localizer.safetensors") as path:
        return OctaveLocalizer.load(path)


def _located(model: Localizer, levels: Levels | None, data: Preprocessed) -> Candidates:
    """The peaks of a localizer that gives only positions. Their sizes are those of the best matched filter."""
    y, noise = data.signal.y, data.space.noise
    found = model._locate(at_training_gain((y - y.mean()) * data.signal.frame.y_unit, levels))
    index = jnp.clip(jnp.round(found.position).astype(int), 0, len(y) - 1)
    contrast = pyramid(y, False, ends=data.space.ends[:2]).contrast[:, index]
    reach, response = (jnp.asarray(table(len(y)), y.dtype) for table in (reaches, white_response))
    scores = divide(contrast, noise.sigma[index] * (noise.colour * response)[:, None])
    level = jnp.argmax(jnp.where(reach[:, None] <= jnp.maximum(data.space.ends.length / 6, 2), scores, -jnp.inf), 0)
    height = contrast[level, jnp.arange(len(index))] / gaussian_contrast(reach[level], reach[level])
    return Candidates(found.position, height, reach[level], scores[level, jnp.arange(len(index))], found.present)


def _localizer(data: Preprocessed, shared: tuple, *, outline: Outline, false_alarm: Array) -> Findings:
    model = rebuilt(outline, shared[0])
    if isinstance(model, Localizer):
        return Findings(_located(model, shared[1], data))
    # The network sees the signal in units of its noise, so a position's gradient must pass through the noise too.
    data = data._replace(space=data.space._replace(noise=with_gradient(data.space.noise, data.signal)))
    return Findings(model._find(data, model._needed(data, false_alarm))[0])


def localizer(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    model: OctaveLocalizer | Localizer | None = None,
    max_peaks: int = 128,
    false_alarm: ArrayLike = 0.01,
    polarity: str = "positive",
    where: ArrayLike | None = None,
) -> Detections:
    """Find peaks with a trained convolution-softmax network, in signals of any units, length and peak width.

    The shipped network applies the same weights at every octave of width, to contrasts in units of their noise. Each
    place votes for a peak, and a softmax over the votes for the same peak gives its position. Positions and heights
    have a gradient in ``y`` and in the weights of ``model``.

    Args:
        y, x, max_peaks, polarity, where: As for ``matched_filter``.
        model: A network from ``shipped_localizer`` or from ``localize.train``. The latter knows only the widths that it
            was trained on, and reports at most its own number of peaks.
        false_alarm: The probability that noise gives any detection in a spectrum. A network from
            ``localize.train`` ignores it, and reports the peaks that are more probable than not.

    Returns:
        ``Detections``, as for ``matched_filter``.

    Raises:
        ValueError: As for ``matched_filter``, or if ``model`` is not a localizer.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = sj.lineshapes.gaussian(x, 60, 10, 8) + sj.lineshapes.gaussian(x, 140, 5, 8)
        >>> y += 0.01 * x + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> found = sj.detect.localizer(1e-6 * y)
        >>> print(np.asarray(found.position)[found.present].round())
        [ 60. 140.]

    References:
        Schmidt, Alstrøm, Svendstorp and Larsen, "Peak detection and baseline correction using a convolutional neural
        network".
    """
    if not isinstance(model, OctaveLocalizer | Localizer | None):
        raise ValueError(f"model must be a localizer, such as localize.load(path), not {type(model).__name__}")
    outline, weights = flattened_once(shipped_localizer) if model is None else flattened(model)
    shared = weights, None if model is None else levels_of(model.recipe)
    return run(_localizer, y, x, where, polarity, max_peaks, shared=shared, outline=outline, false_alarm=false_alarm)
