import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import spectrajax as sj

X, Y = 100.5 + np.arange(8), np.array([1200.25, 3, -4.5, 8, 1e4, 2, 1, 0])


def rows(pattern="{x},{y}", end="\n"):
    return "".join(pattern.format(i=i, x=x, y=y) + end for i, (x, y) in enumerate(zip(X, Y, strict=True)))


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
        ("Label\n" + rows()).encode("utf-16-be"),
        ("2θ,y\n" + rows()).encode("utf-32"),
        ("波数,強度\n" + rows()).encode("shift_jis"),
        rows() + "\x1a" + "\0" * 400,
        "## Title = mine\n" + rows(),
        "<2Theta>   <   I   >\n" + rows("{x} {y}"),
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
    assert (spectrum.x_unit, spectrum.y_unit) == ("min", "mAU")
    picked = {"signal": "Value (mAU)", "signals": "Pressure (bar), Value (mAU)"}
    assert spectrum.metadata == {"Laser": "785", "xlabel": "Time (min)", "ylabel": "Value (mAU)"} | picked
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
        (rows("{x},{y},(7.5)"), "minus sign"),
        (",1.5,2.5,3.5,4.5,5.5,6.5\n0,5,3,8-,1,2,7\n1,2,9,4-,4,1,0\n2,2,9,4-,4,1,0\n", "line 2 has '8-'"),
        (",1.5,2.5,3.5,about 4.5,5.5,6.5\n0,5,3,8,1,2,7\n1,2,9,4,4,1,0\n", "about 4.5"),
    ],
)
def test_errors_name_the_file_and_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=f"one.txt: .*{cause}"):
        read(content)


@pytest.mark.parametrize("corner", ["", "sample", "time"])
def test_spectra_in_rows(read, corner):
    labels = ["first", "second"] if corner == "sample" else [0.5, 1.5]
    spectrum = read(
        "".join(",".join(map(str, [k, *row])) + "\n" for k, row in zip([corner, *labels], [X, Y, 2 * Y], strict=True))
    )
    assert_array_equal([spectrum.x, *spectrum.y], [X, Y, 2 * Y])
    assert [values.tolist() for values in spectrum.coords.values()] == [labels]


def test_an_open_layout_must_be_stated(read):
    grid = np.add.outer(X, X**2)
    content = "\n".join(",".join(map(str, row)) for row in grid)
    with pytest.raises(ValueError, match="state the layout"):
        read(content)
    assert_array_equal(read(content, layout="rows").y, grid[1:])
    assert_array_equal(read(content, layout="columns").y, grid.T[1:])
    assert_array_equal(read(pandas.DataFrame(grid, X).to_csv()).y, grid.T)


@given(
    delimiter=st.sampled_from([",", ";", "\t", "  "]),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp1251"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.lists(st.sampled_from(["My sample at 20 °C", "# gain: 2", "", "Date: 2024-01-05"]), max_size=3),
    names=st.integers(0, 2),
    below=st.sampled_from(["", "End of data", "# checked"]),
    quoted=st.booleans(),
    missing=st.sampled_from(["NA", "nan", "#N/A", ""]),
    style=st.sampled_from(["{:.4f}", "{:.8e}"]),
    in_rows=st.booleans(),
    count=st.integers(2, 4),
)
@settings(max_examples=300, derandomize=True, deadline=None, database=None)
def test_random_dialects(
    tmp_path_factory, delimiter, comma, encoding, end, above, names, below, quoted, missing, style, in_rows, count
):
    x, y = 100.25 + np.arange(12), np.round(np.random.default_rng(count).normal(0, 50, (count, 12)), 4)
    y[-1, 5] = np.nan

    def cell(value):
        text = style.format(value).replace(".", "," if comma else ".")
        if np.isnan(value):
            return missing or "NA" * (delimiter == "  ")
        return f'"{text}"' if quoted or (comma and delimiter == ",") else text

    table = np.vstack([x, y])
    lines = [delimiter.join(map(cell, row)) for row in (table if in_rows else table.T)]
    heads = [["Wavelength", *"abcd"[:count]], ["nm", *["counts"] * count]][: 0 if in_rows else names]
    lines.insert(2, "")
    path = tmp_path_factory.getbasetemp() / "dialect.dat"
    path.write_bytes(end.join([*above, *map(delimiter.join, heads), *lines, below]).encode(encoding))
    spectrum = sj.read(path)
    assert_allclose([spectrum.x, *spectrum.y], table, rtol=1e-12)


@pytest.mark.parametrize("odd", [None, "# a remark", "7;overflow"])
def test_a_large_file_reads_as_a_small_one(read, odd):
    table = np.round(np.c_[np.arange(30000) / 4, np.random.default_rng(0).normal(size=30000)], 6)
    lines = ["Title", "t;Signal", *(f"{x};{y}".replace(".", ",") for x, y in table)]
    lines[15000:15000] = [odd] * bool(odd)
    if odd == "7;overflow":
        with pytest.raises(ValueError, match="line 15001"):
            read("\r\n".join(lines))
    else:
        spectrum = read("\r\n".join(lines))
        assert_allclose(np.c_[spectrum.x, spectrum.y], table, rtol=1e-14)


def test_a_comma_that_is_both_mark_and_delimiter(read):
    content = "".join(f"{402 + k},5,{1025 + k * k % 7},{k % 4 * 25}\n" for k in range(12)).replace(",50", ",5")
    for text in (content, "x,y\n" + content):
        with pytest.raises(ValueError, match="'402,5,1025,0', whose commas may mark decimals or columns"):
            read(text)
        spectrum = read(text, decimal=",")
        assert_array_equal([spectrum.x[:3], spectrum.y[:3]], [[402.5, 403.5, 404.5], [1025, 1026.25, 1029.5]])
    assert read(content, decimal=".").y.shape == read("x,a,b,c\n" + content).y.shape == (3, 12)
    with pytest.raises(ValueError, match="whose commas"):
        read("".join(f"{402 + k},{1025 + k % 3},{k % 2 * 5}\n" for k in range(12)))


@pytest.mark.parametrize("title", ["", "A title,,,\n"])
@pytest.mark.parametrize(("step", "level", "noise"), [(0.5, 0.6, 0.05), (1.001, 0.6, 0.05), (0.5, 1000, 30)])
def test_decimal_commas_never_pass_for_columns(read, title, step, level, noise):
    x, y = 402.5 + step * np.arange(200), np.random.default_rng(0).normal(level, noise, 200)
    content = title + "".join(f"{a:.3f},{b:.4f}\n" for a, b in zip(x, y, strict=True)).replace(".", ",")
    with pytest.raises(ValueError, match="whose commas"):
        read(content)
    spectrum = read(content, decimal=",")
    assert_allclose([spectrum.x, spectrum.y], [x, y], atol=1e-4)


def test_numbers_that_all_overflow(read):
    with pytest.raises(ValueError, match="no finite number"):
        read("1e999 2e999\n" * 3)


@pytest.mark.parametrize(("means", "count"), [((12, 300, 5000), 200), ((2, 2, 2), 200), ((1500, 500), 40)])
def test_whole_counts_between_commas_are_columns(read, means, count):
    table = np.c_[np.arange(count), np.random.default_rng(0).poisson(means, (count, len(means)))]
    assert_array_equal(read("".join(",".join(map(str, row)) + "\n" for row in table)).y, table.T[1:])


def test_a_column_of_errors(read):
    for spectrum in (read(rows("{x} {y} 0.{i}5"), "a.XYE"), read("x,Intensity,Error\n" + rows("{x},{y},0.{i}5"))):
        assert_allclose([spectrum.x, spectrum.y, spectrum.y_error], [X, Y, 0.05 + np.arange(8) / 10])
    assert read(rows("{x} {y} 0.{i}5")).y.shape == (2, 8)


@pytest.mark.parametrize("width", [1, 3, 10])
@pytest.mark.parametrize("head", ["2.9 0.05 162.9", "A title\n  2.900 162.900 0.050"])
def test_start_step_and_end(read, head, width):
    y = np.random.default_rng(0).poisson(900, 3201)
    lines = [head, *(" ".join(map(str, y[k : k + width])) for k in range(0, len(y), width))]
    spectrum = read("\n".join(lines))
    assert_allclose([spectrum.x, spectrum.y], [2.9 + 0.05 * np.arange(3201), y])
    with pytest.raises(ValueError, match="start, step and end|not one table|not the axis"):
        read("\n".join(lines[:-5]))


@pytest.mark.parametrize(
    "x", [np.r_[1350:0:-1, 750:695:-1], np.r_[100:0:-1, 9:0:-0.5], np.random.default_rng(0).normal(500, 30, 50)]
)
def test_an_x_that_jumps_about_is_refused(read, x):
    with pytest.raises(ValueError, match="jumps back"):
        read("".join(f"{one} {k % 7}\n" for k, one in enumerate(x)))


@pytest.mark.parametrize("x", [np.r_[100:600, 580.5:1100], np.random.default_rng(0).permutation(50)])
def test_stitched_or_shuffled_rows_are_one_table(read, x):
    assert_array_equal(read("".join(f"{one} {k % 7}\n" for k, one in enumerate(x))).x, x)


@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
@pytest.mark.parametrize("value", ["5", "|5", "|some words"])
def test_a_long_header_over_a_few_rows(read, delimiter, value):
    lines = [f"#key {k}={value}" for k in range(50)]
    lines += ["|".join(map(str, [k, *row])) for k, row in zip(["", 0, 1, 2], [X, Y, 2 * Y, 3 * Y], strict=True)]
    spectrum = read("\n".join(lines).replace("|", delimiter))
    assert_array_equal([spectrum.x, *spectrum.y], [X, Y, 2 * Y, 3 * Y])


@pytest.mark.parametrize("roles", ["meta" + "\t" * 8, "class" + "\tfeature" * 8, "\t" * 8])
@pytest.mark.parametrize("count", [2, 7])
def test_rows_of_column_types(read, roles, count):
    labels, y = [f"cell {k}" for k in range(count)], np.arange(1, count + 1)[:, None] * Y
    lines = ["\t".join(map(str, [k, *row])) for k, row in zip(["kind", *labels], [X, *y], strict=True)]
    spectrum = read("\n".join([lines[0], "string" + "\tcontinuous" * 8, roles, *lines[1:]]))
    assert_array_equal([spectrum.x, *spectrum.y], [X, *y])
    assert [values.tolist() for values in spectrum.coords.values()] == [labels]
