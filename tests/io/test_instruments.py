"""What is particular to each instrument's format."""

import json
import shutil
import struct

import numpy as np
import pytest
import writers
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from signals import DATA, needs_data

import spectrajax as sj
from spectrajax.batch._rows import rows
from spectrajax.io._readers import matlab
from spectrajax.io._readers.source import check_size

FORMATS = json.loads((DATA / "formats.json").read_text()) if DATA.is_dir() else {}
X, Y = 100.5 + np.arange(20), np.random.default_rng(0).integers(-99, 99, (12, 20))


@needs_data
@pytest.mark.parametrize("name", FORMATS)
def test_public_files_by_their_content(name, tmp_path):
    case = FORMATS[name]
    spectrum = sj.read(shutil.copyfile(DATA / "files" / case["file"], tmp_path / "nameless"))
    x, y = spectrum.x, np.atleast_2d(spectrum.y)
    row, column = np.unravel_index(np.argmax(y), y.shape)
    assert (*y.shape, row) == (case["spectra"], case["points"], case.get("spectrum_of_y_max", 0))
    stated = [case[key] for key in ("x_min", "x_max", "x_at_y_max", "y_max")]
    if name == "nmr_1h_bruker":  # its x went to ppm by the carrier's frequency, and came back by that of 0 ppm
        ratio = float(spectrum.metadata["$SF"]) / float(spectrum.metadata[".OBSERVEFREQUENCY"])
        x = np.round(x[0] + (x - x[0]) * ratio, 2)
    assert_allclose([x.min(), x.max(), x[column], y.max()], stated, rtol=1e-6)
    assert spectrum.x_unit


@needs_data
@pytest.mark.parametrize(
    ("name", "signal", "points", "units"),
    [
        ("xps_two_regions_specs", "fe2p", 56, ("eV", "counts/s")),
        ("xps_tantalum_vamas", "Transmission of block 1", 1206, ("eV", "")),
        ("lcms_srm_chromatograms", "IEVLDY", 176, ("s", "counts")),
        ("nmr_dichlorobenzene_ntuples", "imag", 8192, ("HZ", "ARBITRARY UNITS")),
        ("nir_rapeseed_opus", "reference", 1118, ("1/cm", "reference spectrum")),
    ],
)
def test_other_signals_of_public_files(name, signal, points, units):
    spectrum = sj.read(DATA / "files" / FORMATS[name]["file"], signal=signal)
    assert (spectrum.y.shape, spectrum.x_unit, spectrum.y_unit) == ((points,), *units)


@needs_data
def test_witec_coordinates():
    spectrum = sj.read(DATA / "files" / "raman_map_witec_matlab.mat")
    assert (spectrum.x_unit, spectrum.metadata["image axis 1 unit"]) == ("nm", "µm")
    assert_array_equal(list(spectrum.coords.values()), np.divmod(np.arange(25), 5)[::-1])


def test_spc_exponents(read):
    assert_array_equal(read(writers.spc(X, Y[0], exponent=12, own=[0])).y, Y[0])
    assert_array_equal(read(writers.spc(X, Y[:3], exponent=20, own=[9, -128, 31])).y, Y[:3])
    assert_array_equal(read(writers.spc(X, Y[:2], flags=1, own=[8, 15])).y, Y[:2])
    assert_array_equal(read(writers.spc(X, Y[:3], flags=192)).y, Y[:3])


def test_spc_planes_and_log(read):
    spectrum = read(writers.spc(X, Y[:6], planes=(2, -2.0), z=(1.0, 1.5), log=b"[Part]\r\nGain = a=2\r\n"))
    assert_array_equal(spectrum.y, Y[:6])
    assert_array_equal([spectrum.coords["z"], spectrum.coords["w"]], [[1, 1.5, 2] * 2, [7, 7, 7, 5, 5, 5]])
    assert (spectrum.metadata, spectrum.x_unit, spectrum.y_unit) == ({"Gain": "a=2"}, "1/cm", "counts")


def test_wdf_with_unknown_codes(read):
    spectrum = read(writers.wdf(X, Y[:3], code=77))
    assert_array_equal([spectrum.x, *spectrum.y], [X, *Y[:3]])
    assert (spectrum.coords["Place"].tolist(), spectrum.x_unit) == ([0, 2.5, 5], "")


@pytest.mark.parametrize(
    ("content", "count", "coords"),
    [
        (writers.jcamp_pages(X, Y[:3]), 3, {"T": [0, 0.5, 1]}),
        (writers.vamas(X, Y[:2], "SDP"), 2, {"Etch": [0, 30]}),
        (writers.vamas(X, Y[:2], "MAP"), 2, {"X": [0, 1], "Y": [2, 2], "Etch": [0, 30]}),
        (writers.specs(X, Y[:2]), 2, {"name": [f"Cycle: 0, Curve: 0, Scan: {k}" for k in (0, 1)]}),
        (writers.rasx(X, Y), 12, {"Omega": [k + 0.5 for k in range(12)]}),
        (writers.ras(X, Y[:3]), 3, {"Omega": [0.5, 1.5, 2.5]}),
        (writers.gsas(X, Y[:2], "FXYE"), 2, {}),
        (writers.shimadzu_3d(X, Y[:2]), 2, {"wavelength": [190.5, 191.75]}),
        (writers.shimadzu_3d(X, Y[:2], ";", ","), 2, {"wavelength": [190.5, 191.75]}),
        (writers.shimadzu_3d(X, Y[:2], ","), 2, {"wavelength": [190.5, 191.75]}),
        (writers.mat({"nm": X, "spectra": Y[:3].T, "depth": [1, 2, 4]}), 3, {"depth": [1, 2, 4]}),
        (writers.mat({"wavelength": X, "X": Y, "y": np.arange(12)}), 12, {}),
        (writers.mat({"table": np.vstack([X, Y[:3]]).T}), 3, {}),
        (
            writers.data_set(X, Y[:6], imagesize=[2, 3]),
            6,
            {"image axis 1": [0, 1] * 3, "image axis 2": [0, 0, 1, 1, 2, 2]},
        ),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_batches_and_their_coordinates(read, content, count, coords):
    spectrum = read(content)
    assert_array_equal([spectrum.x, *spectrum.y], [X, *Y[:count]])
    assert {name: values.tolist() for name, values in spectrum.coords.items()} == coords


def test_signal_picks_a_region(read):
    assert_array_equal(read(writers.vamas(X, Y[:3]), signal="1s 2").y, Y[2])
    assert read(writers.specs(X, Y[0]), signal="O 1s").y.tolist() == [5, 6]


def test_xrdml_counting_times(read):
    times = np.repeat([1, 4], 10)
    rates, counts = read(writers.xrdml(X, Y[0] * times, times)), read(writers.xrdml(X, Y[0], [4] * 20))
    assert_array_equal([rates.y, counts.y], [Y[0], Y[0]])
    assert (rates.y_unit, counts.y_unit) == ("counts/s", "counts")


def test_jcamp_after_many_comments(read):
    assert_array_equal(read(b"$$ a remark  \r\n" * 40 + writers.jcamp(X, Y[0])).y, Y[0])
    assert read(b"$$ a remark  \r\n" * 40 + writers.table(X, Y[0])).y.tolist() == Y[0].tolist()


@pytest.mark.parametrize(
    "content",
    [
        writers.brml(X, Y[0], "AbsorptionFactor", np.repeat([1, 8.3], 10)),
        writers.emsa(X, Y[0], pairs=True).replace(b"20.", b"19.", 1),
        writers.chemstation(X, Y[0], 130) + b"end",
    ],
    ids=["an absorber that moves in", "a pair more than stated", "a footer"],
)
def test_harmless_oddities(read, content):
    spectrum = read(content)
    assert_array_equal([spectrum.x, spectrum.y], [X, Y[0]])


@pytest.mark.parametrize("missing", [2, 16, -3])
def test_wdf_whose_last_unused_block_is_short(read, missing):
    content = writers.wdf(X, Y[:3]) + struct.pack("<4sIQ", b"TEXT", 0, 56) + bytes(40 - missing)
    assert_array_equal(read(content).y, Y[:3])
    with pytest.raises(ValueError, match="truncated"):
        read(writers.wdf(X, Y[:3])[:-2])


@pytest.mark.parametrize(
    ("packing", "field"),
    [
        ("FXYE", ""),
        ("FXY", ""),
        ("ESD", "{:8.1f}"),
        ("ESD", " {} "),
        ("STD", "{:8d}"),
        ("STD", " 3{:6d}"),
        ("STD", "{} "),
        ("", "{:7d}."),
    ],
)
def test_gsas_packings(read, packing, field):
    y = np.r_[abs(Y[0, :16]), 123456]  # which fills its field
    content = writers.gsas(5 + 0.02 * np.arange(17), y, packing, field)
    for spectrum in (read(content), read(content.replace(b"\r\n", b"")), read(content[content.index(b"BANK") :])):
        assert_allclose([spectrum.x, spectrum.y], [5 + 0.02 * np.arange(17), y])
        assert spectrum.x_unit == "deg"
        assert_array_equal(spectrum.y_error, 2.5 if packing in ("FXYE", "ESD") else None)


def test_gsas_banks_of_time_of_flight(read):
    content = writers.gsas(X, Y[0], "FXYE") + writers.gsas(X, Y[1], "FXYE").partition(b"1.54")[2].replace(
        b"CONS", b"SLOG"
    )
    spectrum = read(content, signal="bank 2")
    assert_array_equal([spectrum.x, spectrum.y], [100 * X, Y[1]])
    assert (spectrum.x_unit, read(content).x_unit, spectrum.metadata["Wavelength"]) == ("µs", "deg", "1.54")


@pytest.mark.parametrize("channels", [(), (2, 9), (2, 9, 11, 17)])
def test_iec_calibrations(read, channels):
    spectrum = read(writers.iec(X, Y[0], [(X[k], k) for k in channels]))
    assert_allclose(spectrum.x, X)
    assert (spectrum.x_unit, spectrum.metadata["live time (s)"]) == ("keV", "10")
    assert read(writers.iec(X, Y[0], [(0, 0)])).x_unit == "channel"


def test_text_exports_in_other_locales(read):
    japanese = writers.ras(X, Y[0]).replace(b"*RAS_HEADER_END", '*FILE_MEMO "試料、測定"'.encode("shift_jis"))
    for content in (japanese, writers.ras(X, Y[0]).replace(b".", b","), writers.peds(X, Y[0]).replace(b".", b",")):
        spectrum = read(content)
        assert_array_equal([spectrum.x, spectrum.y], [X, Y[0]])
    assert (spectrum.x_unit, spectrum.y_unit) == ("1/cm", "absorbance")


def test_vamas_blocks_of_other_units_are_other_signals(read):
    content = writers.vamas(X, Y[:2], "SDP").replace(b"Intensity\r\nd", b"Intensity\r\nc/s", 1)
    assert [read(content, signal=k).y_unit for k in (0, 1)] == ["counts/s", "counts"]


def test_ortec_without_a_calibration(read):
    spectrum = read(writers.ortec(X, Y[0]).partition(b"$ENER")[0] + b"$ENER_FIT:\n0 0\n")
    assert (spectrum.x.tolist(), spectrum.x_unit) == (list(range(4, 24)), "channel")


PLAIN_JCAMP = (
    "##TITLE=t\n##FIRSTX=1\n##LASTX=9\n##NPOINTS=9\n##XYDATA=(X++(Y..Y))\n{} 1 2 3\n{} 4 5 6\n{} 7 8 9\n##END="
)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN_JCAMP.format(1, 7, 4), "line 7 starts at x = 7, but the header puts that point at 4"),
        (PLAIN_JCAMP.format(9, 6, 3), "line 6 starts at x = 9"),
        (writers.gsas(X, Y[0]).replace(b"CONS", b"RALF"), "STD over RALF bins"),
        (writers.gsas(X, Y[0]).replace(b"BANK 1 20", b"BANK 1 30"), "20 of 30 points"),
        (writers.iec(X, Y[0]).replace(b"A004     5", b"A004    10"), "in order"),
        (writers.archive({"notes.txt": "1 2"}), "zip archive of no known format"),
        ('<?xml version="1.0"?><spectrum>1 2</spectrum>', "XML or HTML of no known format"),
        ("<!DOCTYPE html><html></html>", "XML or HTML of no known format"),
        (writers.mzml(X, Y[0], ("MS:1002312", "MS-Numpress linear prediction compression")), "Numpress"),
        (writers.mzml(X, Y[0]).replace(b'Length="20"', b'Length="99999999999"'), "limit"),
        (writers.mzml(X, Y[0]).replace(b'Length="20"', b'Length="19"'), "19 points"),
        (writers.brml(X, Y[0], "MeasuredTime", np.repeat([1, 90], 10)), "counting time changes"),
        ("<!-- a remark -->\n<spectrum>\n1 2\n3 4\n</spectrum>", "XML or HTML of no known format"),
        (writers.emsa(X, Y[0]).replace(b"20.", b"19."), "20 of 19 points"),
        (writers.chemstation(X, Y[0], 179)[:-16], "18 of 20 points"),
        (b"\x03131" + bytes(7000), "version '131'"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "-v7"),
        (writers.mat({"x": X, "a": Y[0], "b": Y[1]}), "state the signal"),
        (writers.mat({"x": X[:12], "a": Y[:, :12]}), "state the layout"),
        (
            writers.mat({"c": np.array([1, "a"], object)}).replace(struct.pack("<ii", 1, 2), b"\1\0\0\0\0\0\0\x7f", 1),
            "fewer|known",
        ),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_refusals(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_a_matlab_array_has_no_pairs_of_columns(read):
    with pytest.raises(ValueError, match='"rows" or "columns"'):
        read(writers.mat({"x": X, "a": Y}), layout="pairs")


def test_a_matlab_file_expands_no_further_than_the_limit(read, monkeypatch):
    monkeypatch.setattr(matlab, "LARGEST_FILE", 2**16)
    with pytest.raises(ValueError, match="expanded file .* over the limit"):
        read(writers.mat({"y": np.zeros(10**4)}, compressed=True))


def test_a_size_just_over_the_limit_is_told_from_it():
    with pytest.raises(ValueError, match="2,147,483,649 bytes, over the limit of 2,147,483,648"):
        check_size(2**31 + 1, "the file")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("order", [(2, 0, 1), (0, 2, 1)])
@pytest.mark.parametrize("dimension", ["wavenumber", "band"])
def test_zarr_along_its_spectral_dimension(tmp_path, version, order, dimension):
    y, dimensions = Y[:6].reshape(2, 3, 20), np.array(["y", "x", dimension])
    coords = {"y": [0, 5], "x": [1, 2, 3], "wavenumber": (dimension, X, {"units": "1/cm"})}
    cube = xarray.DataArray(y, coords, dimensions.tolist(), name="counts").transpose(*dimensions[[*order]])
    cube.to_zarr(tmp_path / "cube", consolidated=False, zarr_format=version)
    for lazy in (False, True):
        spectrum = sj.read(tmp_path / "cube", lazy=lazy)
        assert_array_equal([spectrum.x, *rows(spectrum.y, 1, 5), spectrum.y[1, 2]], [X, *Y[1:6]])
        assert_array_equal(spectrum.y, y)
        assert (spectrum.x_unit, spectrum.coords["x"].tolist()) == ("1/cm", [[1, 2, 3]] * 2)


def test_npz_along_its_spectral_dimension(tmp_path):
    np.savez(tmp_path / "a.npz", wavelength=X, counts=Y[:3].T, depth=[1, 2, 4])
    spectrum = sj.read(tmp_path / "a.npz")
    assert_array_equal([spectrum.x, *spectrum.y], [X, *Y[:3]])


def test_a_wavelength_for_each_chromatogram_is_a_coordinate(tmp_path):
    np.savez(tmp_path / "a.npz", time=X, y=Y[:3], wavelength=[210, 230, 254])
    coords = {"x": X, "wavelength": ("spectrum", [210, 230, 254])}
    xarray.DataArray(Y[:3], coords, ("spectrum", "x"), name="y").to_zarr(tmp_path / "a", consolidated=False)
    for spectrum in (sj.read(tmp_path / "a.npz"), sj.read(tmp_path / "a")):
        assert_array_equal([spectrum.x, *spectrum.y], [X, *Y[:3]])
        assert spectrum.coords["wavelength"].tolist() == [210, 230, 254]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": -999},
        {"dtype": "float32", "_FillValue": -999.9},
        {"dtype": "float64", "missing_value": -1.0, "_FillValue": None},
    ],
)
def test_zarr_as_xarray_packs_it(tmp_path, version, encoding):
    y = np.array([[1.5, np.nan, 0, 2], [3, 1, 0.25, 4]])
    cube = xarray.DataArray(y, {"depth": [0, 1], "shift": [0, 0.5, 1, 1.5]}, name="counts")
    encodings = {"counts": encoding, "shift": {"dtype": "int8", "scale_factor": 0.5, "_FillValue": -1}}
    cube.to_zarr(tmp_path / "cube", consolidated=False, zarr_format=version, encoding=encodings)
    for lazy in (False, True):
        spectrum = sj.read(tmp_path / "cube", lazy=lazy)
        assert_allclose([spectrum.x, *rows(spectrum.y, 0, 2)], [cube["shift"], *y], atol=1e-12)
        assert spectrum.coords["depth"].tolist() == [0, 1]
