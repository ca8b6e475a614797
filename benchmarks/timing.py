"""Timing side by side."""

import time

import jax
import numpy as np


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def in_turns(turns=3, **functions):
    """By name: the median seconds, those of a first call apart, and the results. Taking turns, all meet one load."""
    first = {name: timed(function) for name, function in functions.items()}
    seconds = np.median([[timed(function)[0] for function in functions.values()] for _ in range(turns)], 0)
    return dict(zip(functions, seconds, strict=True)), *({k: pair[i] for k, pair in first.items()} for i in (0, 1))
