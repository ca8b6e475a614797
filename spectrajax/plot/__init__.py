"""Matplotlib figures of results."""

from spectrajax.plot._analysis import analysis

__all__ = ["analysis"]
