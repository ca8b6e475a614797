"""What holds for every parser of ours, on files from the writers in tests/writers.py."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from writers import WRITERS

MOST_MEMORY = 2**24  # bytes, for a file of a few thousand
# Their last number may be cut short.
NO_STATED_END = ("table", "ortec", "stepped", "shimadzu_3d", "ezchrom", "specs", "peds")
EXTREMES = (
    b"\xff\xff\xff\x7f",
    b"\xff\xff\xff\xff",
    b"\0\0\0\0",
    b"\0\0\0\x10",
    b"99999999",
    b"1e999",
    b"nan",
    b"\n",
    b"-",
)


def signal(name, random):
    count = int(random.integers(12, 70))
    x = (0 if name == "ezchrom" else random.integers(4, 40) / 4) + random.integers(1, 4) / 4 * np.arange(count)
    return x, (random.normal(size=count) * 10.0 ** random.integers(1, 6, count)).astype(int)


@pytest.mark.parametrize("name", WRITERS)
def test_what_was_written_reads_back(read, name):
    random = np.random.default_rng(0)
    for _ in range(10):
        x, y = signal(name, random)
        spectrum = read(WRITERS[name](x, y))
        assert_allclose(spectrum.x, x, rtol=1e-12)
        assert_array_equal(spectrum.y.ravel(), y)


def outcome(read, content):
    try:
        return read(content)
    except ValueError:
        return None


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused_or_still_right(read, name):
    random = np.random.default_rng(1)
    x, y = signal(name, random)
    content = WRITERS[name](x, y)
    found = [outcome(read, content[:size]) for size in (*random.integers(0, len(content), 30), *range(-12, 0))]
    assert None in found or name == "table"
    for spectrum in filter(None, found):
        kept = len(spectrum.x) - (name in NO_STATED_END)
        assert_array_equal(spectrum.y.ravel()[:kept], y[:kept])
        if name != "ortec":  # without its last sections, it is a whole file that has no calibration
            assert_allclose(spectrum.x[:kept], x[:kept])


def altered(content, random):
    content, used = bytearray(content), np.flatnonzero(np.frombuffer(content, np.uint8))
    for place in random.choice(used, random.integers(1, 4)):
        new = EXTREMES[random.integers(len(EXTREMES))] if random.random() < 0.5 else random.bytes(1)
        content[place : place + (len(new) if random.random() < 0.8 else random.integers(9))] = new
    return bytes(content)


@pytest.mark.parametrize("name", WRITERS)
def test_an_altered_file_gives_a_spectrum_or_a_value_error(read, name):
    random = np.random.default_rng(2)
    content = WRITERS[name](*signal(name, random))
    read(content)  # imports
    outcome(read, content + b"\xb5")
    tracemalloc.start()
    try:
        found = [outcome(read, altered(content, random)) for _ in range(40)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < MOST_MEMORY
    assert all(one.y.shape[-1:] == one.x.shape for one in filter(None, found))
