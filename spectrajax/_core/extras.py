"""Optional dependencies."""

import importlib
import warnings
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore"):  # hide the warnings that the other library raises on import
            return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is missing; install the extra spectrajax[{extra}], with pip install '.[{extra}]' in a checkout"
        ) from error
