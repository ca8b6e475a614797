"""Optional dependencies."""

import importlib
from typing import Any


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is missing; install the extra spectrajax[{extra}], with pip install '.[{extra}]' in a checkout"
        ) from error
