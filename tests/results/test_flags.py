"""Each peak's flags and the error of its integrated area, from a result to tables, files, the terminal and plots."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import spectrajax as sj
from spectrajax._cli import main
from spectrajax._cli.printing import bands, describe
from spectrajax._results import status

X, POSITION = np.arange(200.0), np.array([50.0, 100.0, 150.0])
Y = 10 * np.exp(-(((X - POSITION[:, None]) / 5) ** 2)).sum(0) + np.random.default_rng(0).normal(0, 0.1, (2, len(X)))
SPECTRUM = sj.Spectrum(X, Y, "nm", "counts")
FLAGS = np.array([[3, 0, 8], [0, 0, 0]], np.int32)
WORDS = ["MISFIT|OVERLAPPED", "", "AT_EDGE", "", "", ""]
ERRORS = np.arange(1, 7, dtype=np.float32).reshape(2, 3)


@pytest.fixture(scope="module")
def fitted():
    return sj.fit(Y, X, position=POSITION)


@pytest.fixture(scope="module")
def result(fitted):
    return dataclasses.replace(fitted, flags=jnp.asarray(FLAGS), integrated_area_stderr=jnp.asarray(ERRORS))


def test_flags_combine_and_explain_themselves():
    values = {"MISFIT": 1, "OVERLAPPED": 2, "SATURATED": 4, "AT_EDGE": 8, "AT_BOUND": 16, "NOT_DETECTED": 32}
    values["UNRESOLVED"] = 64
    assert {flag.name: flag.value for flag in sj.PeakFlag} == values
    assert [line.split(":")[0] for line in sj.PeakFlag(127).explain().splitlines()] == list(values)
    combined = jax.jit(status.peak_flags)(misfit=np.array([True, True, False]), at_edge=np.array([False, True, False]))
    assert (combined.tolist(), combined.dtype) == ([1, 9, 0], np.int32)


def test_a_fit_has_both_fields(fitted):
    assert (fitted.flags.shape, fitted.flags.dtype) == ((2, 3), np.int32)
    assert fitted.integrated_area_stderr.shape == (2, 3)


def test_the_table(result):
    table = result.table()
    assert list(table)[-6:] == ["integrated_area", "integrated_area_stderr", "start", "end", "flags", "status"]
    assert table["flags"].tolist() == WORDS
    assert table["integrated_area_stderr"].tolist() == ERRORS.ravel().tolist()


def test_they_follow_a_match(result):
    for matched in (result.match([150, 75, 50], 5), jax.jit(lambda r: r.match([150, 75, 50], 5))(result)):
        assert matched.flags.tolist() == [[8, 0, 3], [0, 0, 0]]
        assert matched.integrated_area_stderr.tolist() == [[3, 0, 1], [6, 0, 4]]


def test_a_result_built_without_them_works(result):
    positional = [getattr(result, field.name) for field in dataclasses.fields(result) if not field.kw_only]
    for bare in (sj.Analysis(*positional), sj.Amortized(*positional, jnp.ones((2, 4)), jnp.ones(2, bool))):
        assert {"flags", "integrated_area_stderr"}.isdisjoint(bare.match([50], 5).table())
        sj.plot.analysis(bare, Y, X, index=0, ax=Figure().add_subplot())


@pytest.mark.parametrize("rows", [slice(None), slice(3, None), slice(0)], ids=["some", "none", "no peak"])
@pytest.mark.parametrize("suffix", ["csv", "json", "parquet"])
def test_words_come_back_from_a_table(result, tmp_path, suffix, rows):
    sj.io.write_table(result.table()[rows], tmp_path / f"t.{suffix}")
    assert sj.io.read_table(tmp_path / f"t.{suffix}")["flags"].tolist() == WORDS[rows]


def test_a_users_own_numbers_named_flags_stay_numbers(tmp_path):
    sj.io.write_table(pandas.DataFrame({"flags": [1, 2]}), tmp_path / "t.csv")
    assert sj.io.read_table(tmp_path / "t.csv")["flags"].tolist() == [1, 2]
    assert sj.io.to_dataset({"flags": Y > 5}, SPECTRUM)["flags"].dims == ("spectrum", "x")


@pytest.mark.parametrize("name", ["r.nc", "r.zarr", "streamed.zarr"])
def test_datasets_hold_integers_with_their_meanings(result, tmp_path, name):
    if name == "streamed.zarr":
        sj.batch.map(lambda _: result, SPECTRUM, out=tmp_path / name, jit=False, progress=False)
    else:
        sj.io.write_dataset(sj.io.to_dataset(result, SPECTRUM), tmp_path / name)
    dataset = sj.io.read_dataset(tmp_path / name)
    flags, errors = dataset["flags"], dataset["integrated_area_stderr"]
    assert (flags.values.tolist(), flags.dtype, flags.dims) == (FLAGS.tolist(), np.int32, ("spectrum", "peak"))
    assert list(flags.attrs["flag_masks"]) == [1, 2, 4, 8, 16, 32, 64]
    assert flags.attrs["flag_meanings"] == "MISFIT OVERLAPPED SATURATED AT_EDGE AT_BOUND NOT_DETECTED UNRESOLVED"
    assert (errors.dims, errors.attrs["units"]) == (("spectrum", "peak"), "(counts) (nm)")


def test_the_terminal_explains_the_flags_that_it_shows(result):
    table, ok = result.table(), np.zeros(2, int)
    first, second = (part.splitlines() for part in describe("f", SPECTRUM, table, ok).split("\n\n"))
    assert [first[k].split()[-1] for k in (1, 2, 4)] == ["flags", WORDS[0], WORDS[2]]
    assert first[5:] == sj.PeakFlag(11).explain().splitlines()
    assert [len(second), second[1].split()[-1]] == [5, "eta"]
    assert "1 of 6 peaks, AT_EDGE: an end" in bands(SPECTRUM, sj.maps.label_bands(table), ok).text("f")


def test_the_command_line_prints_and_writes_them(result, tmp_path, monkeypatch):
    monkeypatch.setattr("spectrajax.analyze", lambda *_, **__: result)
    monkeypatch.setattr("spectrajax._cli.cache.folder", lambda: None)
    np.savez(tmp_path / "in.npz", x=X, y=Y)
    done = CliRunner().invoke(main, ["analyze", str(tmp_path / "in.npz"), "-o", str(tmp_path / "peaks.csv")])
    assert done.exit_code == 0, done.output
    assert sj.PeakFlag.AT_EDGE.explain() in done.output
    assert sj.io.read_table(tmp_path / "peaks.csv")["flags"].tolist() == WORDS


@pytest.mark.parametrize(
    ("options", "marked"),
    [
        ({"index": 0}, {"misfit": [50], "overlapped": [50], "at edge": [150]}),
        ({"index": 0, "where": X < 120}, {"misfit": [50], "overlapped": [50]}),
        ({"index": 0, "flags": False}, {}),
        ({"index": 1}, {}),
    ],
)
def test_the_plot_marks_flagged_peaks_apart_from_their_labels(result, options, marked):
    signal, _, *strips = sj.plot.analysis(result, Y, X, ax=Figure().add_subplot(), **options).axes
    rows = [row for strip in strips for row in zip(strip.get_yticklabels(), strip.lines, strict=True)]
    assert {word.get_text(): marks.get_xdata().round(1).tolist() for word, marks in rows} == marked
    assert [text.get_text() for text in signal.texts] == ["50.0", "100.0", "150.0"][: 3 - ("where" in options)]
