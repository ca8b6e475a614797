"""Amounts, limits of detection and system suitability figures, computed from a peak table."""

from spectrajax.quantify._calibration import Calibration, ExtrapolationWarning, Prediction, calibrate
from spectrajax.quantify._suitability import suitability

__all__ = ["Calibration", "ExtrapolationWarning", "Prediction", "calibrate", "suitability"]
