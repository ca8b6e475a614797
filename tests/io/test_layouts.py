"""Tables in the layouts that programs export: each is read rightly, or refused with its cause."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

FIRST, SECOND = np.arange(450, 500.5, 0.5), np.arange(500, 550.5, 0.5)


def band(x, position, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.01, len(x))
    return np.round(0.2 + np.exp(-(((x - position) / 4) ** 2)) + noise, 4)


A, B = band(FIRST, 470), band(SECOND, 530, 1)


def text(head, *columns, delimiter=",", padded=True):
    """``head`` has lines with commas. Unless ``padded``, a row ends with its last cell."""
    rows = (delimiter.join(map(str, row)) for row in itertools.zip_longest(*columns, fillvalue=""))
    return head.replace(",", delimiter) + "".join((row if padded else row.rstrip(delimiter)) + "\n" for row in rows)


def assert_is(spectrum, x, *y):
    assert_allclose([spectrum.x, *np.atleast_2d(spectrum.y)], [x, *y], rtol=1e-12)


@pytest.mark.parametrize(
    ("head", "name"),
    [
        ("Wavelength,Dye,Wavelength,Blank\nnm,Abs,nm,Abs\n", "Blank"),
        ("Dye,,Blank,\nnm,Abs,nm,Abs\n", "Blank"),
        ("Dye,,Blank,\nWavelength (nm),Abs,Wavelength (nm),Abs\n", "Blank"),
        ("Wavelength,Dye,WL,Blank\n", "Blank"),
        ("x1,y1,x2,y2\n", "y2"),
        ("A,B,C,D\n", "D"),
        ("", "column 4"),
    ],
)
def test_pairs_of_columns(read, head, name):
    content = text(head, FIRST, A, SECOND, B)
    assert_is(read(content), FIRST, A)
    assert name in read(content).metadata["signals"]
    assert_is(read(content, signal=name), SECOND, B)
    assert_is(read(content, signal=1), SECOND, B)
    batch = read(text(head, FIRST, A, FIRST, B))
    assert_is(batch, FIRST, A, B)
    assert name in batch.coords["name"][1]


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("lengths", [(101, 30), (30, 101)])
def test_pairs_of_different_lengths_and_quantities(read, padded, lengths):
    uv, conductivity = (FIRST[: lengths[0]], A[: lengths[0]]), (np.arange(lengths[1]) / 4, B[: lengths[1]])
    marks = [1.5, 3.5, 4, 7.25], [1, 2, 3, "Waste"], [0.0], ["Method run 1"]
    head = "Run,,Run,,Run,,Run,\nUV 280,,Cond,,Fraction,,Log,\nml,mAU,ml,mS/cm,ml,Fraction,ml,Log\n"
    short = "UV 280,,Cond,\nml,mAU,ml,mS/cm\n"
    for content in (
        text(head, *uv, *conductivity, *marks, delimiter="\t"),
        text(short, *uv, *conductivity, delimiter="\t", padded=padded),
    ):
        first, second = read(content), read(content, signal="cond")
        assert_is(first, *uv)
        assert_is(second, *conductivity)
        assert (first.y_unit, second.y_unit, first.metadata["signals"]) == ("mAU", "mS/cm", "UV 280, Cond")


def test_a_large_file_of_pairs(read):
    x = np.arange(30000) / 4
    y = band(x, 500)
    content = text("t,UV,t,Cond\n", x, y, x[:12000] * 3, -y[:12000], padded=False)
    assert_is(read(content), x, y)
    assert_is(read(content, signal="Cond"), x[:12000] * 3, -y[:12000])


@pytest.mark.parametrize("head", ["", "Time,UV,Elapsed,Cond\n"])
def test_a_column_that_could_be_an_axis_or_a_signal(read, head):
    content = text(head, FIRST, A, 3 * SECOND, B)
    with pytest.raises(ValueError, match='column 3 .* "columns" or "pairs"'):
        read(content)
    assert_is(read(content, layout="pairs", signal=1), 3 * SECOND, B)
    assert_is(read(content, layout="columns"), FIRST, A, 3 * SECOND, B)
    assert_is(read(text("x,y,baseline,corrected\n", FIRST, A, SECOND, B)), FIRST, B)


@pytest.mark.parametrize("head", ["x\ty\tsigma", "Raman shift\tmy sample\tStd. dev.", "# t;  mean;  SD", "q,I,I_err"])
def test_a_header_with_a_delimiter_of_its_own(read, head):
    spectrum = read(head + "\n" + text("", FIRST, A, B, delimiter=" "))
    assert_array_equal([spectrum.x, spectrum.y, spectrum.y_error], [FIRST, A, B])


def test_names_that_only_look_like_errors_or_units(read):
    for head in ("x,Blank,Std", "x,Std 1,Std 2", "x,berry,ferrocene", "x,Leaf (dry),Leaf (wet)", "nm,A,B"):
        assert_is(read(text(head + "\n", FIRST, A, B)), FIRST, A, B)


def test_errors_of_several_signals(read):
    spectrum = read(text("x,a,error a,b,error b\n", FIRST, A, A / 2, B, B / 2))
    assert_array_equal([spectrum.y, spectrum.y_error], [[A, B], [A / 2, B / 2]])


@pytest.mark.parametrize("other", ["  ", ";", "\t "])
@pytest.mark.parametrize("rows", [slice(0, 1), slice(0, 20), slice(40, 45), slice(90, None)])
def test_rows_with_another_delimiter(read, other, rows):
    lines = text("", FIRST, A, B, delimiter="\t").splitlines()
    lines[rows] = [line.replace("\t", other) for line in lines[rows]]
    assert_is(read("\n".join(lines)), FIRST, A, B)
    assert_is(read("\n".join(["101 1 2", *lines])), FIRST, A, B)


@pytest.mark.parametrize("result", ["Reflectance", "Transmittance", "Absorbance"])
def test_a_result_beside_what_it_was_computed_from(read, result):
    head = f"Wave,Sample,Dark,Reference,{result}\n[nm],[counts],[counts],[counts],[%]\n\n"
    content = text(head, FIRST, 900 * A, B, 1000 * B, A, delimiter=";")
    assert_is(read(content), FIRST, A)
    assert_is(read(content, signal="dark"), FIRST, B)
    assert (read(content).y_unit, read(content, signal="sample").y_unit) == ("%", "counts")


@pytest.mark.parametrize(
    "head", ["t,UV,Cond,UV 2\nmin,mAU,mS/cm,mAU\n", "t (min),UV (mAU),pH,UV 2 (mAU)\n", "t/min,a/mAU,b/bar,c/mAU\n"]
)
def test_a_batch_has_one_unit(read, head):
    content = text(head, FIRST, A, 7 * B, B)
    assert_is(read(content), FIRST, A, B)
    assert_is(read(content, signal=1), FIRST, 7 * B)
    assert (read(content).x_unit, read(content).y_unit) == ("min", "mAU")


@pytest.mark.parametrize("count", [1, 3, 150])
@pytest.mark.parametrize("form", ["{}", "X{}", "{} nm"])
@pytest.mark.parametrize("names", [["x", "y", "label"], ["x", "y"], ["label"]])
def test_spectra_in_rows_before_named_columns(read, count, form, names):
    y = np.array([band(FIRST, 470, seed) for seed in range(count)])
    coords = {"x": np.arange(count) / 2, "y": np.arange(count) % 2, "label": [f"leaf {k}" for k in range(count)]}
    content = text(",".join([*map(form.format, FIRST), *names]) + "\n", *y.T, *map(coords.get, names))
    spectrum = read(content)
    assert_is(spectrum, FIRST, *y)
    assert {name: list(values) for name, values in spectrum.coords.items()} == {k: list(coords[k]) for k in names}


@pytest.mark.parametrize("order", ["C", "F"], ids=["one below the other", "in turns"])
@pytest.mark.parametrize("labels", [["dry", "wet"], [20, 30]])
def test_a_sample_a_row(read, order, labels):
    columns = [FIRST, FIRST], [A, B], [[label] * len(A) for label in labels]
    spectrum = read(text("x,y,state\n", *(np.ravel(column, order) for column in columns)))
    assert_is(spectrum, FIRST, A, B)
    assert spectrum.coords["state"].tolist() == labels


def random_table(random):
    """Its text, the x and y of each signal, and whether it has names to go by."""

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    layout, count, rows = one_of("columns", "pairs", "rows", "stacked"), one_of(1, 2, 3, 5), one_of(12, 40, 90)
    delimiter = one_of(",", ";", "\t", "  ")
    mark, names, units = one_of(".", "." if delimiter == "," else ","), one_of(True, True, False), one_of(0, 1, 2)
    x_name, x_unit = one_of(("Wavelength", "nm"), ("Time", "min"), ("Volume", "ml"), ("q", "1/nm"), ("x", "eV"))
    style, scale = one_of("{:.4f}", "{:.7e}", "{:.10g}"), one_of(1, 1000)

    def axis():
        length = rows if delimiter == "  " or layout != "pairs" else one_of(rows, rows, rows // 2, 2 * rows)
        return one_of(0, 100.25, 450, 500) + one_of(0.25, 0.5, 2) * np.arange(length)[:: one_of(1, 1, -1)]

    x = axis()
    axes = [axis() if layout == "pairs" and one_of(True, False) else x for _ in range(count)]
    signals = [(x, np.round(scale * band(x, random.choice(x), random.integers(99)), 4)) for x in axes]
    labels = [f"s{k}" for k in range(count)]

    def column(values, name, unit):
        head = [[name], [f"{name} ({unit})"], [name, unit]][units] if names else []
        return [*head, *(one if isinstance(one, str) else style.format(one).replace(".", mark) for one in values)]

    if layout == "rows":
        names, units = True, 0
        columns = [column([y[k] for _, y in signals], column([x[k]], "", "")[1], "") for k in range(rows)]
        extra = [column(labels, "label", ""), column(np.arange(count) * 1.5, "depth", "")][: one_of(1, 2)]
        columns = one_of(extra + columns, columns + extra, extra[:1] + columns + extra[1:])
    elif layout == "stacked":
        columns = [column(np.tile(x, count), x_name, x_unit), column(np.ravel([y for _, y in signals]), "I", "mV")]
        columns.insert(one_of(0, 2), column(np.repeat(labels, rows).tolist(), "sample", "-"))
    else:
        columns, errors = [], names and one_of(True, False)
        for label, (x, y) in zip(labels, signals, strict=True):
            columns += [column(x, x_name, x_unit)] if layout == "pairs" or not columns else []
            columns += [column(y, label, "counts"), column(abs(y) / 4, "error", "counts")][: 1 + errors]
        if layout == "columns" and one_of(True, False):
            columns.insert(one_of(0, len(columns)), column(["ok"] * rows, "remark", "-"))
    cells = list(itertools.zip_longest(*columns, fillvalue=""))
    whole = all(all(row) for row in cells)
    delimiters = [delimiter] * len(cells)
    if names and layout != "rows" and one_of(True, False, False):
        delimiters[: 1 + (units == 2)] = [one_of("\t", ";", "  ")] * (1 + (units == 2))
    if whole and delimiter == "\t" and not any(cell in ("ok", "s0") for row in cells for cell in row):
        delimiters[-3:] = [one_of("\t", " ")] * 3
    ending = one_of("", delimiter)
    lines = [
        between.join(row) + ending * (between == delimiter) for between, row in zip(delimiters, cells, strict=True)
    ]
    above = one_of([], ["# gain = 2", "# 20 °C"], ["Measured on 2024-01-05", ""], [f"Operator{delimiter}me", ""])
    content = one_of("\n", "\r\n").join([*above, *lines, *one_of([""], ["", "End of data"])])
    return content, signals, names


def test_random_layouts(read):
    random, refused = np.random.default_rng(0), 0
    for _ in range(200):
        content, signals, names = random_table(random)
        try:
            spectrum = read(content)
        except ValueError as error:
            cause = str(error)
        else:
            found = [(spectrum.x, y) for y in np.atleast_2d(spectrum.y)]
            if len(found) < len(signals):
                assert "signals" in spectrum.metadata, content
                each = [read(content, signal=f"s{k}" if names else k) for k in range(len(signals))]
                assert_allclose(found[0], signals[0], err_msg=content)
                found = [(one.x, one.y) for one in each]
            for one, signal in zip(found, signals, strict=True):
                assert_allclose(one, signal, rtol=1e-7, err_msg=content)
            continue
        assert "state the layout" in cause, content
        refused += 1
    assert refused < 10


def test_a_row_of_totals_is_no_sample(read):
    content = text("run,t,y\n", ["a"] * len(A) + ["Total"], [*FIRST, FIRST.sum()], [*A, A.sum()])
    assert_is(read(content), FIRST, A)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text("run,t,y\n", ["a"] * len(A), FIRST, [*A[:2], "overflow", *A[3:]]), "line 4 has 'overflow'"),
        (text("channel,counts\n", ["about 0", *range(1, len(A))], A), "line 2 has 'about 0'"),
        (text("", range(990, 999), [998, "1.000", "1.503", 7] * 2 + [1], delimiter=";"), "decimals or thousands"),
        (text("t,y\n", [f"{x} min" for x in FIRST], [f"{y} mAU" for y in A]), "line 2 has '450.0 min'"),
    ],
    ids=["a word near the top", "a word before x", "points for thousands", "units in the cells"],
)
def test_spoilt_cells_are_named(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_decimal_commas_between_blanks(read):
    assert_is(read(text("", FIRST, A, delimiter=" ").replace(".", ",")), FIRST, A)


@pytest.mark.parametrize("grouping", ".,")
def test_millions_show_which_mark_groups_thousands(read, grouping):
    y = np.round(A * 1e4) * 1000
    content = text("", range(len(y)), [f"{one:_.0f}".replace("_", grouping) for one in y], delimiter=";")
    assert_is(read(content), np.arange(len(y)), y)
