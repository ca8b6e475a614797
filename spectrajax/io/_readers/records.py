"""Read fields of a binary file, and check that none reaches past its end."""

import struct
from typing import Any

import numpy as np
from numpy.typing import DTypeLike


def span(content: bytes, start: int, size: int) -> memoryview:
    if min(start, size) < 0 or start + size > len(content):
        raise ValueError(f"the file ends at byte {len(content):,}, before its data do, so it is truncated or corrupt")
    return memoryview(content)[start : start + size]


def fields(content: bytes, start: int, form: str) -> tuple[Any, ...]:
    """``form`` is in the notation of ``struct``."""
    return struct.unpack(form, span(content, start, struct.calcsize(form)))


def array(content: bytes, start: int, dtype: DTypeLike, count: int) -> np.ndarray:
    return np.frombuffer(span(content, start, count * np.dtype(dtype).itemsize), dtype)


def label(field: bytes | memoryview, encoding: str = "cp1252") -> str:
    """Text up to the first zero."""
    return str(field, encoding, "replace").partition("\0")[0].strip()
