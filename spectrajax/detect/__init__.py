"""Peak detectors, which locate peaks without fitting them."""

from spectrajax.detect._derivative import derivative
from spectrajax.detect._localizer import localizer, shipped_localizer
from spectrajax.detect._lsnr import cwt_lsnr
from spectrajax.detect._matched import matched_filter
from spectrajax.detect._octaves import OctaveLocalizer
from spectrajax.detect._ridges import ridge_lines
from spectrajax.detect._transform import cwt

__all__ = [
    "OctaveLocalizer",
    "cwt",
    "cwt_lsnr",
    "derivative",
    "localizer",
    "matched_filter",
    "ridge_lines",
    "shipped_localizer",
]
