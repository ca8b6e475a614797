import os

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its waiting threads would spin against the other test process
os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(autouse=True, scope="module")
def _free_programs():
    """Each compiled program holds thousands of memory maps, and a process may have only so many."""
    yield
    import jax

    jax.clear_caches()
