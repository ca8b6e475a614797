"""Losses for training your own networks.

Each gives one value per spectrum, and has finite gradients even where peaks are absent.
"""

from spectrajax.losses._matching import matching
from spectrajax.losses._spectra import distance, negative_log_likelihood

__all__ = ["distance", "matching", "negative_log_likelihood"]
