"""From what an instrument measures to what is analysed. NumPy input stays NumPy's, in float64."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from spectrajax._core import arguments

__all__ = ["absorbance", "raman_shift"]


def absorbance(transmittance: Any, *, percent: bool = False) -> Any:
    """``-log10(T)``. Where no light passes it is NaN, which counts as missing."""
    share = arguments.numbers("transmittance", transmittance) / (100 if percent else 1)
    xp: Any = jnp if arguments.is_traced(share) else np
    return xp.where(share > 0, -xp.log10(xp.where(share > 0, share, 1)), np.nan)


def raman_shift(wavelength: Any, laser: Any) -> Any:
    """The shift in 1/cm, positive on the Stokes side, from two wavelengths in nm."""
    return 1e7 / arguments.positive("laser", laser) - 1e7 / arguments.positive("wavelength", wavelength)
