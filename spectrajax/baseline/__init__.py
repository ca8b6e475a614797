"""Baselines on their own, without a fit of the peaks."""

from spectrajax.baseline._whittaker import whittaker

__all__ = ["whittaker"]
