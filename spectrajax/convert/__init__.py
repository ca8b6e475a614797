"""Convert what an instrument measures to what is analysed. NumPy input gives NumPy output, in float64."""

from spectrajax.convert._axis import AxisCalibration, calibrate_axis
from spectrajax.convert._units import absorbance, raman_shift

__all__ = ["AxisCalibration", "absorbance", "calibrate_axis", "raman_shift"]
