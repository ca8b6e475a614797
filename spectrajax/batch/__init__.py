"""Process any number of spectra in bounded memory, on all devices or on a cluster."""

from spectrajax.batch._map import map

__all__ = ["map"]
