"""Simulated signals with their ground truth."""

from spectrajax.simulate._chromatogram import chromatogram
from spectrajax.simulate._common import Simulation
from spectrajax.simulate._standard import standard

__all__ = ["Simulation", "chromatogram", "standard"]
