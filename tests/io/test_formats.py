import shutil
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file
from signals import DATA, expected, measured, needs_data

import spectrajax as sj

FILES = {name: case for name, case in expected().items() if case["file"]}
MULTIPLIED = ("shimadzu", "ezstart")  # their headers state 0.001
X, Y = 100.5 + np.arange(8), np.array([[5.0, 3, 9, 8, 1, 2, 1, 0], [1, 4, 2, 2, 7, 0, 3, 3], [7, 4, 2, 2, 7, 0, 3, 1]])


@needs_data
@pytest.mark.parametrize("name", FILES)
def test_instruments_files_by_their_content(name, tmp_path):
    case, (x, y) = FILES[name], measured(name)
    spectrum = sj.read(shutil.copyfile(DATA / "files" / case["file"], tmp_path / "nameless"), signal=case.get("signal"))
    order = slice(None, None, 1 if (spectrum.x[0] < spectrum.x[-1]) == (x[0] < x[-1]) else -1)
    assert spectrum.y.size == case["points"] * case["spectra"]
    assert_allclose(spectrum.x[order], x, rtol=1e-6)
    assert_allclose(spectrum.y[..., order], y * (0.001 if name.endswith(MULTIPLIED) else 1), rtol=1e-6)


@needs_data
def test_units_and_coordinates():
    particles = sj.read(DATA / "files" / "raman_map_particles_renishaw_785.wdf")
    assert (particles.x_unit, particles.metadata["X unit"]) == ("1/cm", "µm")
    assert sorted(len(np.unique(particles.coords[name])) for name in "XY") == [45, 49]
    pressure = sj.read(DATA / "files" / "hplc_ri_uv_standard_shimadzu.txt", signal="Pump A Pressure")
    assert (pressure.x_unit, pressure.y_unit, pressure.y[0]) == ("min", "bar", 31.3 * 0.980665)


@needs_data
@pytest.mark.parametrize(
    "file", [c["file"] for c in FILES.values() if c["file"].endswith(("wdf", "spc", ".0", "cdf", "dx", "xrdml", "asc"))]
)
def test_truncated_files_are_refused(file, tmp_path):
    content = (DATA / "files" / file).read_bytes()
    for share in (0.3, 0.7):
        (tmp_path / "cut").write_bytes(content[: int(share * len(content))])
        with pytest.raises(ValueError, match="cut: .*truncated"):
            sj.read(tmp_path / "cut")


@needs_data
def test_a_missing_reader_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "brukeropus", None)
    with pytest.raises(ImportError, match=r"spectrajax\[readers\]"):
        sj.read(DATA / "files" / "ir_soil_absorbance_opus.0")


def jcamp(tmp_path, data, points=10, form="XYDATA=(X++(Y..Y))"):
    header = f"##TITLE=t\n##X_UNITS=1/CM\n##FIRSTX=1\n##LASTX=10\n##YFACTOR=0.5\n##NPOINTS={points}\n"
    (tmp_path / "j").write_text(f"{header}##{form}\n{data}\n##END=")
    return sj.read(tmp_path / "j")


@pytest.mark.parametrize(
    "data",
    [
        "1 1 2 3 3 2\n6 1.0E+00,0 -1 -2 -3 $$ plain",
        "1+1+2+3+3+2+1+0-1-2-3",
        "1ABCCBA@abc",
        "1AJJ%jjjjjj\n10c",
        "1AJT%jT\n6AjV\n10c",
    ],
)
def test_jcamp_compressed_forms(tmp_path, data):
    spectrum = jcamp(tmp_path, data)
    assert_array_equal([spectrum.x, 2 * spectrum.y], [np.arange(1, 11), [1, 2, 3, 3, 2, 1, 0, -1, -2, -3]])
    assert spectrum.x_unit == "1/CM"


def test_jcamp_pairs(tmp_path):
    spectrum = jcamp(tmp_path, "1, 2; 3, 4\n7, 6", 3, "XYPOINTS=(XY..XY)")
    assert_array_equal([spectrum.x, spectrum.y], [[1, 3, 7], [1, 2, 3]])


@pytest.mark.parametrize(
    ("data", "points", "cause"),
    [("1AJT%jT\n6BjV", 10, "check value"), ("1As9999999999", 10, "expands"), ("1As9999999999", 10**11, "limit")],
)
def test_jcamp_refusals(tmp_path, data, points, cause):
    with pytest.raises(ValueError, match=cause):
        jcamp(tmp_path, data, points)


@pytest.mark.parametrize(
    ("data", "form"),
    [
        ("176,36, 32822,795\n177, -2,5\n178,5, 1,5E1", "XYPOINTS=(XY..XY)"),
        ("176,36 32822,795; 177 -2,5\n178,5\t15", "PEAK TABLE=(XY..XY)"),
    ],
)
def test_jcamp_pairs_with_decimal_commas(tmp_path, data, form):
    spectrum = jcamp(tmp_path, data, 3, form)
    assert_array_equal([spectrum.x, 2 * spectrum.y], [[176.36, 177, 178.5], [32822.795, -2.5, 15]])


def test_jcamp_ordinates_with_decimal_commas(tmp_path):
    spectrum = jcamp(tmp_path, "1,0 0,5 1,5 2,5 3,5 4,5\n6,0 5,5 6,5 7,5 8,5 9,5")
    assert_array_equal([spectrum.x, 2 * spectrum.y], [np.arange(1, 11), np.arange(10) + 0.5])


def test_jcamp_commas_that_no_count_explains(tmp_path):
    with pytest.raises(ValueError, match="state the decimal mark"):
        jcamp(tmp_path, "176,36, 32822,795\n177,5, 2,5", "", "XYPOINTS=(XY..XY)")
    assert sj.read(tmp_path / "j", decimal=",").x.tolist() == [176.36, 177.5]


@pytest.mark.parametrize(
    ("data", "points", "count"),
    [
        ("1 1 2 3 4 5\n6 6 7 8 9 10", 9, 10),
        ("1AJW\n6FJV", 11, 10),
        ("1 1 2 3 4 5\n6 6 7 8 9", 10, 9),
        ("1 1 2 3 4 5\n6 6 7 8 9 10 11", 10, 11),
    ],
    ids=["one less stated", "one more stated", "the last is lost", "one is added"],
)
def test_jcamp_with_a_point_more_or_less(tmp_path, data, points, count):
    with pytest.warns(UserWarning, match=f"j: the file has {count} points, but states {points}") as caught:
        spectrum = jcamp(tmp_path, data, points)
    assert_allclose([spectrum.x, 2 * spectrum.y], [np.arange(1, count + 1)] * 2)
    assert caught[0].filename == __file__


def test_jcamp_pairs_that_are_miscounted(tmp_path):
    with pytest.warns(UserWarning, match="3 points, but states 4"):
        assert jcamp(tmp_path, "1, 2\n3, 4\n7, 6", 4, "XYPOINTS=(XY..XY)").x.tolist() == [1, 3, 7]
    with pytest.raises(ValueError, match="3 of 5 points"):
        jcamp(tmp_path, "1, 2\n3, 4\n7, 6", 5, "XYPOINTS=(XY..XY)")


@pytest.mark.parametrize(("starts", "kind"), [((9, 4), ""), ((51, 56), "DATA TYPE=NMR SPECTRUM\n##")])
def test_jcamp_lines_that_start_as_those_of_nmr_do(tmp_path, starts, kind):
    spectrum = jcamp(tmp_path, "{} 1 2 3 4 5\n{} 6 7 8 9 10".format(*starts), form=f"{kind}XYDATA=(X++(Y..Y))")
    assert_array_equal([spectrum.x, 2 * spectrum.y], [np.arange(1, 11)] * 2)


def test_xrdml_attenuation_and_entities(tmp_path):
    body = """<xrdMeasurements xmlns="urn:x"><scan><dataPoints><positions axis="2Theta" unit="deg">
    <listPositions>1 2 4</listPositions></positions><beamAttenuationFactors>1 10 1</beamAttenuationFactors>
    <counts>5 6 7</counts></dataPoints></scan></xrdMeasurements>"""
    (tmp_path / "x").write_text(body)
    assert_array_equal(sj.read(tmp_path / "x").y, [5, 60, 7])
    (tmp_path / "x").write_text('<!DOCTYPE a [<!ENTITY b "5">]>' + body)
    with pytest.raises(ValueError, match="entities"):
        sj.read(tmp_path / "x")


def test_andi_with_even_sampling(tmp_path):
    with netcdf_file(tmp_path / "a", "w") as file:
        file.createDimension("point_number", 3)
        file.createVariable("ordinate_values", "f", ("point_number",))[:] = [1, -9999, 3]
        for name, value in (("actual_sampling_interval", 0.5), ("actual_delay_time", 2)):
            file.createVariable(name, "f", ())[...] = value
    spectrum = sj.read(tmp_path / "a")
    assert_array_equal([spectrum.x, spectrum.y], [[2, 2.5, 3], [1, np.nan, 3]])


@pytest.mark.parametrize("totals", [[-9999] * 3, [0] * 3, [6, -9999, 24], None])
def test_andi_without_its_total_ion_current(tmp_path, totals):
    def written(**arrays):
        with netcdf_file(tmp_path / "a", "w") as file:
            for name, values in (arrays | {"scan_acquisition_time": [1, 2, 3], "total_intensity": totals}).items():
                if values:
                    file.createDimension(name, len(values))
                    file.createVariable(name, "f", (name,))[:] = values
                    file.variables[name].scale_factor = 2.0 if name == "intensity_values" else 1.0
        return tmp_path / "a"

    scans = {"scan_index": [0, 2, 2], "point_count": [2, 0, 3], "intensity_values": [1, 2, 3, 4, 5]}
    assert sj.read(written(**scans)).y.tolist() == [6, 0, 24]
    if totals != [6, -9999, 24]:
        with pytest.raises(ValueError, match="every intensity"):
            sj.read(written())


@pytest.mark.parametrize("lazy", [False, True])
def test_arrays(tmp_path, lazy):
    np.save(tmp_path / "rows.npy", np.vstack([X, Y]))
    np.save(tmp_path / "columns.npy", np.vstack([X, Y]).T)
    np.savez(tmp_path / "named.npz", wavenumber=X, counts=Y, depth=[1, 2, 4])
    cube = xarray.DataArray(Y, {"depth": [1, 2, 4], "shift": ("shift", X, {"units": "1/cm"})}, name="counts")
    cube.to_zarr(tmp_path / "cube", consolidated=False)
    found = [sj.read(tmp_path / name, lazy=lazy) for name in ("rows.npy", "columns.npy", "named.npz", "cube")]
    for spectrum in found:
        assert_array_equal([spectrum.x, *spectrum.y[...]], [X, *Y])
    assert found[2].coords["depth"].tolist() == found[3].coords["depth"].tolist() == [1, 2, 4]
    assert found[3].x_unit == "1/cm"


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Only notes"])
    for title in ("one", "two"):
        sheet = book.create_sheet(title)
        for row in [["A title"], [], ["Time (s)", "a", "b", "c"], *np.vstack([X, Y]).T.tolist()]:
            sheet.append(row)
        book.save(tmp_path / title)
    spectrum = sj.read(tmp_path / "one")
    assert_array_equal([spectrum.x, *spectrum.y], [X, *Y])
    with pytest.raises(ValueError, match="state the sheet"):
        sj.read(tmp_path / "two")
    assert_array_equal(sj.read(tmp_path / "two", sheet="two", signal="b").y, Y[1])


def test_pickles_and_limits(tmp_path):
    np.save(tmp_path / "pickle.npy", np.array([{}, {}]))
    np.savez(tmp_path / "pickle.npz", y=np.array([{}, {}]))
    (tmp_path / "line").write_bytes(b"y\n" + b"1," * 2**23 + b"1")
    (tmp_path / "one").write_bytes(b"1," * (2**23 - 1))
    (tmp_path / "cells").write_bytes(b"y\n" + b"1 " * (2**23 - 1))
    with open(tmp_path / "large", "wb") as stream:
        stream.write(b"1,2\n" * 4096)
        stream.truncate(2**31 + 1)
    with zipfile.ZipFile(tmp_path / "bomb", "w") as archive:
        archive.writestr("y.npy", b"0")
        archive.filelist[0].file_size = 2**40
    causes = {"pickle.npy": "objects", "pickle.npz": "pickle", "line": "limit", "large": "limit", "bomb": "limit"}
    for name, cause in (causes | {"one": "one line", "cells": "limit of .* cells"}).items():
        with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
            sj.read(tmp_path / name)
