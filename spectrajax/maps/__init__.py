"""Identify the same band across the spectra of a map or a series."""

from spectrajax.maps._bands import bands, label_bands
from spectrajax.maps._image import image
from spectrajax.maps._track import track

__all__ = ["bands", "image", "label_bands", "track"]
