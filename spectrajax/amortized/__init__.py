"""Amortized inference: the number of peaks and their posterior from one pass of a network, the *guide*.

A guide is trained on simulations, or on spectra that have no labels.
"""

from spectrajax.amortized._guide import Guide, shipped_guide
from spectrajax.amortized._infer import infer
from spectrajax.amortized._numpyro import numpyro_guide
from spectrajax.amortized._proposals import Proposal
from spectrajax.amortized._published import Published, cyclic_schedule
from spectrajax.amortized._train import train
from spectrajax.amortized._view import View
from spectrajax.amortized._windowed import Windowed

__all__ = [
    "Guide",
    "Proposal",
    "Published",
    "View",
    "Windowed",
    "cyclic_schedule",
    "infer",
    "numpyro_guide",
    "shipped_guide",
    "train",
]
