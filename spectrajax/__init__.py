"""From a raw spectrum or chromatogram to its baseline and its peaks, with honest uncertainty."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from spectrajax import (
        amortized,
        baseline,
        batch,
        bayes,
        clean,
        convert,
        detect,
        interop,
        io,
        lineshapes,
        localize,
        losses,
        maps,
        plot,
        quantify,
        simulate,
        training,
    )
    from spectrajax._core.spectrum import Spectrum
    from spectrajax._engine.analyze import analyze
    from spectrajax._engine.fit import fit
    from spectrajax._engine.likelihood import log_likelihood
    from spectrajax._results.amortized import Amortized
    from spectrajax._results.analysis import Analysis, Goodness
    from spectrajax._results.baseline import Baseline
    from spectrajax._results.detections import Detections
    from spectrajax._results.model import Model
    from spectrajax._results.peaks import Peaks, evaluate, match
    from spectrajax._results.posterior import Posterior
    from spectrajax._results.status import PeakFlag, Status
    from spectrajax.bayes._objective import Objective, objective
    from spectrajax.io import read

__version__ = "0.1.0"
__all__ = [
    "Amortized",
    "Analysis",
    "Baseline",
    "Detections",
    "Goodness",
    "Model",
    "Objective",
    "PeakFlag",
    "Peaks",
    "Posterior",
    "Spectrum",
    "Status",
    "amortized",
    "analyze",
    "baseline",
    "batch",
    "bayes",
    "clean",
    "convert",
    "detect",
    "evaluate",
    "fit",
    "interop",
    "io",
    "lineshapes",
    "localize",
    "log_likelihood",
    "losses",
    "maps",
    "match",
    "objective",
    "plot",
    "quantify",
    "read",
    "simulate",
    "training",
]

# Names are imported on first use, so that the command line can answer --help without JAX. Any name that is not listed
# here is a subpackage.
_HOMES = {
    "Amortized": "_results.amortized",
    "Analysis": "_results.analysis",
    "Baseline": "_results.baseline",
    "Detections": "_results.detections",
    "Goodness": "_results.analysis",
    "Model": "_results.model",
    "Objective": "bayes._objective",
    "PeakFlag": "_results.status",
    "Peaks": "_results.peaks",
    "Posterior": "_results.posterior",
    "Spectrum": "_core.spectrum",
    "Status": "_results.status",
    "analyze": "_engine.analyze",
    "evaluate": "_results.peaks",
    "fit": "_engine.fit",
    "log_likelihood": "_engine.likelihood",
    "match": "_results.peaks",
    "objective": "bayes._objective",
    "read": "io",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'spectrajax' has no attribute {name!r}")
    module = importlib.import_module(f"spectrajax.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
