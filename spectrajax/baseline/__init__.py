"""Baseline methods that need no fit of the peaks. docs/baselines.md helps to choose one."""

import importlib
from typing import TYPE_CHECKING

from spectrajax.baseline._geometric import opening, rubberband, snip
from spectrajax.baseline._penalized import airpls, arpls, asls, aspls, reweighted
from spectrajax.baseline._polynomial import imodpoly, modpoly
from spectrajax.baseline._resunet.method import resunet, shipped_resunet
from spectrajax.baseline._significance import Memberships, fit_memberships
from spectrajax.baseline._topological import ctm
from spectrajax.baseline._wavelets import awfpsi, wavelet
from spectrajax.baseline._whittaker import whittaker

if TYPE_CHECKING:
    from spectrajax.baseline._resunet.network import ResUNet
    from spectrajax.baseline._resunet.train import train_resunet

__all__ = [
    "Memberships",
    "ResUNet",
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
    "resunet",
    "reweighted",
    "rubberband",
    "shipped_resunet",
    "snip",
    "train_resunet",
    "wavelet",
    "whittaker",
]

_NEED_FLAX = {"ResUNet": "network", "train_resunet": "train"}  # these need Flax, so they are imported on first use


def __getattr__(name: str) -> object:
    if name not in _NEED_FLAX:
        raise AttributeError(f"module 'spectrajax.baseline' has no attribute {name!r}")
    return getattr(importlib.import_module(f"spectrajax.baseline._resunet.{_NEED_FLAX[name]}"), name)
