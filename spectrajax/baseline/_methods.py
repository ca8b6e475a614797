"""The methods by name."""

from collections.abc import Callable

from spectrajax._results.baseline import Baseline
from spectrajax.baseline._geometric import opening, rubberband, snip
from spectrajax.baseline._penalized import airpls, arpls, asls, aspls
from spectrajax.baseline._polynomial import imodpoly, modpoly
from spectrajax.baseline._resunet.method import resunet
from spectrajax.baseline._topological import ctm
from spectrajax.baseline._wavelets import awfpsi, wavelet

_ALL = (asls, airpls, arpls, aspls, modpoly, imodpoly, snip, opening, rubberband, wavelet, awfpsi, ctm, resunet)
METHODS: dict[str, Callable[..., Baseline]] = {method.__name__: method for method in _ALL}  # type: ignore[misc]
