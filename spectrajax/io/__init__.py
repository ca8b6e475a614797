"""Files: spectra in, tables and datasets out."""

from spectrajax.io._datasets import read_dataset, to_dataset, write_dataset
from spectrajax.io._read import read
from spectrajax.io._tables import read_table, write_table

__all__ = ["read", "read_dataset", "read_table", "to_dataset", "write_dataset", "write_table"]
