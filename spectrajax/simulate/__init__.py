"""Simulated signals with their ground truth."""

from spectrajax.simulate._chromatogram import chromatogram
from spectrajax.simulate._common import Simulation
from spectrajax.simulate._hansen import hansen
from spectrajax.simulate._qian import qian
from spectrajax.simulate._raman import raman
from spectrajax.simulate._recombined import recombined
from spectrajax.simulate._rough import rough
from spectrajax.simulate._schmidt import schmidt
from spectrajax.simulate._standard import standard

__all__ = ["Simulation", "chromatogram", "hansen", "qian", "raman", "recombined", "rough", "schmidt", "standard"]
