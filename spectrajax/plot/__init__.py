"""Matplotlib figures of results."""

from spectrajax.plot._analysis import analysis
from spectrajax.plot._bands import bands
from spectrajax.plot._baseline import baseline
from spectrajax.plot._calibration import axis, calibration
from spectrajax.plot._detections import detections
from spectrajax.plot._posterior import posterior
from spectrajax.plot._quantities import labels
from spectrajax.plot._save import save
from spectrajax.plot._tracks import tracks

__all__ = [
    "analysis",
    "axis",
    "bands",
    "baseline",
    "calibration",
    "detections",
    "labels",
    "posterior",
    "save",
    "tracks",
]
