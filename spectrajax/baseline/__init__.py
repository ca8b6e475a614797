"""Baselines on their own, without a fit of the peaks. docs/baselines.md helps to choose."""

from spectrajax.baseline._geometric import opening, rubberband, snip
from spectrajax.baseline._penalized import airpls, arpls, asls, aspls
from spectrajax.baseline._polynomial import imodpoly, modpoly
from spectrajax.baseline._significance import Memberships, fit_memberships
from spectrajax.baseline._topological import ctm
from spectrajax.baseline._wavelets import awfpsi, wavelet
from spectrajax.baseline._whittaker import whittaker

__all__ = [
    "Memberships",
    "airpls",
    "arpls",
    "asls",
    "aspls",
    "awfpsi",
    "ctm",
    "fit_memberships",
    "imodpoly",
    "modpoly",
    "opening",
    "rubberband",
    "snip",
    "wavelet",
    "whittaker",
]
