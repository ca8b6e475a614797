"""A module for each family of formats. Each reader takes a ``Source`` and returns a ``Spectrum``."""
