"""What all localizers share."""

from __future__ import annotations

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from spectrajax._results.status import flags
from spectrajax.localize._gain import Levels, at_training_gain, levels_of
from spectrajax.localize._signal import each_spectrum
from spectrajax.training import Network


class Locations(NamedTuple):
    """What ``Localizer.locate`` finds: peaks sorted by position, with absent slots last.

    Attributes:
        position: In samples from 0, ``[..., peaks]``.
        spread: The position's error, as a standard deviation in samples.
        probability: The probability that the slot holds a peak. A single-peak localizer gives 1 for any spectrum with
            data.
        present: Whether that probability is above a half.
        status: The ``Status`` flags of each spectrum, ``[...]``.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> found = sj.localize.PaperLocalizer(n=200).locate(y)
        >>> print(f"{found.position[0]:.1f} ± {found.spread[0]:.1f}", found.present, found.status)
        80.3 ± 0.8 [ True] 0
    """

    position: Float[Array, "... peaks"]
    spread: Float[Array, "... peaks"]
    probability: Float[Array, "... peaks"]
    present: Bool[Array, "... peaks"]
    status: Int[Array, "..."]


class Constant(nnx.Variable):
    """A variable that is set from the training data before the first step, and is not trained."""


class Localizer(Network):
    """The base of the localizers: a Flax module from spectra ``[..., n]`` to positions in samples from 0.

    ``train`` makes a localizer, ``save`` writes it and ``load`` reads it. It works on spectra like those that it was
    trained on, in their peaks' widths and signal-to-noise ratio. After ``train``, it undoes a change of gain. A
    constant offset has no effect, and missing samples are interpolated linearly.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> localizer = sj.localize.PaperLocalizer(n=200)
        >>> print(f"{localizer(y):.1f} {localizer(y + 100):.1f}")
        80.3 80.3
    """

    def __call__(self, y: ArrayLike, *, where: ArrayLike | None = None) -> Float[Array, "..."]:
        """The position of the peak.

        Args:
            y: Spectra ``[..., n]``. Samples that are not finite are missing.
            where: False at the samples to leave out.

        Returns:
            The position in samples from 0, ``[...]``.
        """
        return self.locate(y, where=where).position[..., 0]

    def locate(self, y: ArrayLike, *, where: ArrayLike | None = None) -> Locations:
        """Each peak's position, spread and probability, and each spectrum's status.

        Args:
            y: Spectra ``[..., n]``. Samples that are not finite are missing.
            where: False at the samples to leave out.

        Returns:
            ``Locations``. A spectrum without data has no peak, and the status ``NO_DATA``.
        """
        # The recipe is static, so dropping it avoids recompilation.
        found, empty = each_spectrum(_locate, (self.with_recipe({}), levels_of(self.recipe)), y, where)
        usable = ~empty[..., None]
        return found._replace(
            probability=found.probability * usable,
            present=found.present & usable,
            status=jnp.where(empty, flags(no_data=empty), found.status),
        )

    def _locate(self, y: Float[Array, " n"]) -> Locations:
        raise NotImplementedError

    def _cost(self, y: Float[Array, " n"], position: Array) -> Float[Array, ""]:
        """What one labelled spectrum adds to the loss."""
        raise NotImplementedError


def _locate(shared: tuple[Localizer, Levels | None], y: Array) -> Locations:
    return shared[0]._locate(at_training_gain(y, shared[1]))


def one_peak(position: Array, spread: Array) -> Locations:
    return Locations(position[None], spread[None], jnp.ones_like(spread)[None], jnp.ones(1, bool), jnp.int32(0))


def mean_cost(model: Localizer, batch: tuple[Array, Array]) -> Array:
    return jnp.mean(jax.vmap(model._cost)(*batch))


def load(path: str | os.PathLike) -> Localizer:
    """The localizer that ``module.save(path)`` wrote. No code is run from the file.

    Args:
        path: A safetensors file.

    Returns:
        A localizer of the class that was saved, with its weights and its recipe.

    Raises:
        ValueError: If the file is damaged, is from a newer version, or holds another kind of network.

    Examples:
        >>> import tempfile
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 0.01 * x + sj.lineshapes.gaussian(x, 80.3, 1, 6)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sj.localize.PaperLocalizer(n=200).save(f"{folder}/localizer.safetensors")
        ...     localizer = sj.localize.load(f"{folder}/localizer.safetensors")
        >>> print(type(localizer).__name__, f"{localizer(y):.1f}")
        PaperLocalizer 80.3
    """
    return Localizer.load(path)
