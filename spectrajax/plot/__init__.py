"""Matplotlib figures of results."""

from spectrajax.plot._analysis import analysis
from spectrajax.plot._bands import bands
from spectrajax.plot._baseline import baseline

__all__ = ["analysis", "bands", "baseline"]
