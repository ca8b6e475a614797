"""Networks that learn from labelled spectra where the peaks are. docs/localizers.md compares them."""

from spectrajax.localize._attention import AttentionLocalizer
from spectrajax.localize._comparators import best_width, oracle_convolution, oracle_peak, wavelet
from spectrajax.localize._localizer import Localizer, Locations, load
from spectrajax.localize._paper import PaperLocalizer, Parameters, convolution_softmax, ricker_start
from spectrajax.localize._softmax import SoftmaxLocalizer
from spectrajax.localize._train import train

__all__ = [
    "AttentionLocalizer",
    "Localizer",
    "Locations",
    "PaperLocalizer",
    "Parameters",
    "SoftmaxLocalizer",
    "best_width",
    "convolution_softmax",
    "load",
    "oracle_convolution",
    "oracle_peak",
    "ricker_start",
    "train",
    "wavelet",
]
