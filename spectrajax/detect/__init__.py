"""Where the peaks are, without a fit."""

from spectrajax.detect._transform import cwt

__all__ = ["cwt"]
