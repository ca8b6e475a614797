import os
import tempfile

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its waiting threads would spin against the other test process
os.environ.setdefault("MPLBACKEND", "agg")

# Modules share compiled programs through the disk. Each process has its own folder, so none reads a half-written file.
_PROGRAMS = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("SPECTRAJAX_TEST_CACHE", _PROGRAMS.name)


def pytest_unconfigure():
    _PROGRAMS.cleanup()


@pytest.fixture(autouse=True, scope="module")
def _free_programs():
    """Each compiled program holds thousands of memory maps, and a process may have only so many."""
    yield
    import jax

    jax.clear_caches()
