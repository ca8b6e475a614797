"""Files: spectra in, peak tables out."""

from spectrajax.io._read import read
from spectrajax.io._tables import read_table, write_table

__all__ = ["read", "read_table", "write_table"]
