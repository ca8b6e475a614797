import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from signals import DATA, expected, measured, needs_data

import spectrajax as sj

X, Y = 100.5 + np.arange(8), np.array([1200.25, 3, -4.5, 8, 1e4, 2, 1, 0])


def rows(pattern="{x},{y}", end="\n"):
    return "".join(pattern.format(i=i, x=x, y=y) + end for i, (x, y) in enumerate(zip(X, Y, strict=True)))


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        (tmp_path / "one.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return sj.read(tmp_path / "one.txt", **options)

    return from_content


@pytest.mark.parametrize(
    "content",
    [
        rows(),
        rows("  {x}   {y:e}", "\r"),
        rows("{x};{y};", "\r\n").replace(".", ","),
        rows('"{x}","{y}"').replace(".", ","),
        rows("{x}\t{y:,}").replace("-", "\u2212"),
        rows().replace("100.5", "\uff11\uff10\uff10\uff0e\uff15"),
        rows(end="\n\n").encode("utf-16"),
        rows("{x} {y}").encode("utf-16-le"),
        ("# Größe: 5 µm\n8\n" + rows() + "end of data\n").encode("latin-1"),
        "\ufeffTitle,,\n,,\n,x,y\n" + rows("{i},{x},{y}"),
        "sample,Intensity,Raman shift\n" + rows("A,{y},{x}"),
        "Pixel,Wavenumber,Processed\n0,99.5,NA\n1,,5\n" + rows("{i},{x},{y}") + "9,109.5,#N/A\n",
    ],
)
def test_dialects(read, content):
    spectrum = read(content)
    assert_array_equal([spectrum.x, spectrum.y], [X, Y])


def test_units_metadata_and_signal(read):
    content = "Laser = 785\nTime (min)\tPressure (bar)\tValue (mAU)\n" + rows("{x}\t7\t{y}")
    spectrum = read(content)
    assert (spectrum.x_unit, spectrum.y_unit, spectrum.metadata) == ("min", "mAU", {"Laser": "785"})
    assert_array_equal(spectrum.y, Y)
    assert read(content, signal="press").y.tolist() == read(content, signal=0).y.tolist() == [7] * 8
    with pytest.raises(ValueError, match="Pressure"):
        read(content, signal="flow")


def test_an_ambiguous_comma_must_be_stated(read):
    content = "".join(f"{k}\t1,{k}00\n" for k in range(8))
    with pytest.raises(ValueError, match="line 1 .* decimal mark"):
        read(content)
    assert (read(content, decimal=",").y[2], read(content, decimal=".").y[2]) == (1.2, 1200)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        ("x,y\n" + rows("{x}"), "no signal"),
        ("Pixel,Wavenumber,Processed\n" + rows("{i},{x},"), "no signal"),
        ("x,y\nabout " + rows(), "line 2"),
        (bytes(range(256)) * 4, "binary"),
        ("only words\nin here\n", "no table of numbers"),
        (rows() + "second run\n" + rows(), "line 9"),
        (rows().replace("8.0", "8.O"), "line 4"),
        (rows().replace("1200.25", "overflow"), "line 1"),
        (rows().replace("3.0", "3,0"), "line 2"),
    ],
)
def test_errors_name_the_file_and_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=f"one.txt: .*{cause}"):
        read(content)


@needs_data
def test_instruments_exports():
    cases = {name: case["file"] or "" for name, case in expected().items()}
    cases = {
        name: file for name, file in cases.items() if file.startswith("raman_") and file.endswith((".txt", ".csv"))
    }
    assert len(cases) > 10
    for name, file in cases.items():
        spectrum, (x, y) = sj.read(DATA / "files" / file), measured(name)
        assert_allclose(spectrum.x, x, rtol=1e-6, err_msg=name)
        assert_allclose(spectrum.y, y, rtol=1e-6, err_msg=name)
