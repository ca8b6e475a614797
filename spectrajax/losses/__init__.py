"""Losses for training of your own. Each gives one value a spectrum, and finite gradients over absent peaks."""

from spectrajax.losses._matching import matching
from spectrajax.losses._spectra import distance, negative_log_likelihood

__all__ = ["distance", "matching", "negative_log_likelihood"]
