"""``spectrajax quantify``: its sheet, the peaks that it follows, its amounts, and the whole command."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
from numpy.testing import assert_allclose
from signals import LINE, X, gaussian, noise

import spectrajax as sj
from spectrajax._cli import amounts, drift
from spectrajax._cli.sheet import read_sheet

MODEL = '[[peaks]]\nname = "uracil"\nposition = 150\n\n[[peaks]]\nname = "adenosine"\nposition = 300\n'
LEVELS = np.array([25.0, 50, 100, 200, 400, 800])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("file,adenosine\nä 1.txt,0.5\nb.txt,1200\nc.txt,\n", "utf-8"),
        ("File;Adenosine (mg/L);;\r\nä 1.txt;0,5;;\r\n;;;\r\nb.txt;1200;;\r\nc.txt;;;\r\n", "cp1252"),
        ("sep=;\nfile;adenosine\nä 1.txt;5,00E-01\nb.txt;1200,0\nc.txt", "utf-8-sig"),
        ("adenosine [µM]\tfile\tnote\n.5\tä 1.txt\tfresh, today\n1.2e3\tb.txt\t\n?\tc.txt\t\n", "utf-16"),
        ('Series 12, March\r\r file , adenosine \r"ä 1.txt", "0,5"\rb.txt, 1200 \rc.txt, n/a\r', "utf-8"),
        ("", "xlsx"),
    ],
)
def test_sheets_as_people_save_them(tmp_path, text, encoding):
    if encoding == "xlsx":
        book = openpyxl.Workbook()
        for row in ([], ["file", "adenosine"], ["ä 1.txt", 0.5], ["b.txt", "1200"], ["c.txt", None]):
            book.active.append(row)
        book.save(tmp_path / "sheet")
    else:
        (tmp_path / "sheet").write_bytes(text.encode(encoding))
    sheet = read_sheet(tmp_path / "sheet", ["adenosine", "uracil"])
    assert sheet.mistakes == []
    assert [row.path for row in sheet.rows] == [str(tmp_path / name) for name in ("ä 1.txt", "b.txt", "c.txt")]
    assert_allclose([row.amounts["adenosine"] for row in sheet.rows], [0.5, 1200, np.nan])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,,5 mg", "column 'A': an amount must be a number of 0 or more, or empty for an unknown, not '5 mg'"),
        ("b,,-1", "not '-1'"),
        ('b,,"1,000"', "'1,000' could be 1000 or a thousandth of that"),
        ("b,,0,5", "more cells than the header's 3"),
        (",,1", "it names no file"),
        ("b,first,1", "spectrum must be a whole number"),
    ],
)
def test_a_wrong_row_is_named_and_costs_no_other(tmp_path, row, cause):
    (tmp_path / "sheet").write_text(f"file,spectrum,A\nruns\\a,2,1.250\n{row}\n")
    sheet = read_sheet(tmp_path / "sheet", ["A"])
    assert [(row.path, row.spectrum, row.amounts) for row in sheet.rows] == [(str(tmp_path / "runs/a"), 2, {"A": 1.25})]
    assert [(mistake[:7], cause in mistake) for mistake in sheet.mistakes] == [("row 3: ", True)]


@pytest.mark.parametrize(
    ("sheet", "model", "line"),
    [
        ("name,adenosine\n", MODEL, "s.csv: it needs a header with the column 'file'"),
        ("file,adenosin\n", MODEL, "s.csv: it needs a column 'file' and one for a peak of the model: 'uracil', 'aden"),
        ("file,uracil,Uracil\n", MODEL, "s.csv: two columns are for 'uracil'"),
        ("file,uracil\n", MODEL, "s.csv: it has no row under its header"),
        ("file,uracil\nabsent,1\n", MODEL, "s.csv: row 2: absent: No such file"),
        ("file,uracil\n", "[[peaks]]\nposition = 5", "m.toml: no peak has a name"),
        ("file,uracil\n", MODEL + "widht = 3", "m.toml: peak 2 ('adenosine'): unknown key 'widht'"),
    ],
)
def test_a_wrong_sheet_or_model_gets_one_line(command, sheet, model, line):
    Path("s.csv").write_text(sheet)
    Path("m.toml").write_text(model)
    done = command("quantify", "s.csv", "--model", "m.toml")
    assert (done.exit_code, len(done.stderr.splitlines())) == (1, 1)
    assert done.stderr.startswith(line)


def test_a_point_between_semicolons_may_part_thousands(tmp_path):
    (tmp_path / "sheet").write_text("file;A\na;500\nb;1.000\n")
    assert "'1.000' could be 1000" in read_sheet(tmp_path / "sheet", ["A"]).mistakes[0]
    (tmp_path / "sheet").write_text("file;A\na;0.500\nb;1.000\n")
    assert read_sheet(tmp_path / "sheet", ["A"]).rows[1].amounts == {"A": 1}


def listed(position, height, fwhm=6.0):
    return pandas.DataFrame({"position": position, "height": height, "fwhm": fwhm}).query("height != 0")


def test_peaks_are_followed_past_their_neighbours_and_a_shoulder_moves_along():
    stretch, levels = np.array([1.0, 1.04, 0.98, 1.06, 1.03, 1.05]), np.array([1, 2, 4, 8, np.nan, np.nan])
    times = np.outer(stretch, [150, 400, 418, 700])
    tables = [listed(run, [50, 100, 5 * level, 30]) for run, level in zip(times, [1, 2, 4, 8, 3, 0], strict=True)]
    model = sj.Model([418, 422, 700]).fix(700, "position")
    found = drift.followed(model, tables, np.c_[levels, np.full((6, 2), np.nan)], 1000)
    wanted = np.c_[np.outer(stretch, [418, 422]), np.full(6, 700)]
    assert_allclose([one.position for one in found], wanted, atol=0.5)


def rows(nominal, area, flags="", error=0.01, position=5.0):
    columns = {"nominal": nominal, "area": area, "area_stderr": error, "position": position, "fwhm": 0.1}
    return pandas.DataFrame(columns | {"flags": flags, "status": 0})


def quantified(peak, weights=None, internal=None, degree=1):
    peak = amounts.with_signal(peak, "area", internal)
    return amounts.amounts(peak, amounts.curve_of(peak, weights, degree), weights)


@pytest.mark.parametrize(("weights", "power"), [(None, 0), ("1/x", 0.5), ("1/x2", 1)])
def test_the_intervals_hold_95_percent_of_the_amounts(weights, power):
    rng, held = np.random.default_rng(0), []
    for _ in range(150):
        true = np.r_[LEVELS, rng.uniform(25, 800, 10)]
        area = 3 * true + 5 + 3 * (true / 100) ** power * rng.normal(size=16)
        found = quantified(rows(np.r_[LEVELS, np.full(10, np.nan)], area), weights)[6:]
        held += list((found["amount_lower"] < true[6:]) & (true[6:] < found["amount_upper"]))
    assert 0.92 < np.mean(held) < 0.98


def test_each_reason_for_doubt_is_marked():
    standards = {0: "NOT_DETECTED", 10: "", 20: "", 30: "NOT_DETECTED", 40: "", 80: ""}
    area = np.r_[np.array([0.5, 9.5, 20.5, 0, 39.5, 80.5]), 50, 200, 0.7, 4, 50, 50, 50]
    flags = [*standards.values(), "", "", "NOT_DETECTED", "", "MISFIT", "", ""]
    peak = rows([*standards, *[np.nan] * 7], area, flags, [0.01] * 12 + [5], [5] * 11 + [5.2, 5])
    found = quantified(peak)
    assert list(found["flags"][6:]) == [
        *("", "EXTRAPOLATED", "BELOW_LOD|NOT_DETECTED", "BELOW_LOQ", "MISFIT", "SHIFTED", "")
    ]
    assert "LEFT_OUT" in found["flags"][3]
    assert_allclose(found["recovery"][[1, 2, 4, 5]], [95, 102.5, 98.75, 100.6], atol=1)
    assert_allclose(found["amount_stderr"][12], np.hypot(found["amount_stderr"][6], 5), rtol=0.01)
    assert "LEFT_OUT" in quantified(peak, "1/x")["flags"][0]


def test_an_internal_standard_takes_out_the_injected_volume():
    volume, added = np.array([1, 1.2, 0.7, 0.9, 1.4, 1]), np.array([10, 10, 10, 10, 20, 10])
    internal = rows(added, 7 * added * volume, [""] * 5 + ["NOT_DETECTED"])
    found = quantified(rows([1, 2, 4, 8, np.nan, np.nan], 3 * volume * [1, 2, 4, 8, 5, 5]), internal=internal)
    assert_allclose(found["amount"], [1, 2, 4, 8, 5, np.nan])
    assert found["flags"][5] == "INTERNAL_STANDARD"


def test_a_drifting_dilution_series_to_an_amount_with_a_report(command):
    rng = np.random.default_rng(0)
    stretch, volume = [1.0, 1.05, 0.96, 1.03, 0.97, 1.02], rng.uniform(0.8, 1.2, 6)
    runs = [
        LINE
        + v * (gaussian(150 * s, 20, 8) + gaussian(300 * s, level / 10, 8) + gaussian(335 * s, 15, 8))
        + noise(k, sigma=0.03)
        for k, (s, v, level) in enumerate(zip(stretch, volume, LEVELS, strict=True))
    ]
    Path("data").mkdir()
    np.savez("data/runs.npz", x=X, y=runs)
    lines = [f"runs.npz,{k},{'' if level == 200 else level},=vial {k}" for k, level in enumerate(LEVELS)]
    Path("data/s.csv").write_text("\n".join(["file,spectrum,adenosine (µM),sample", *lines, "absent,,3"]), "utf-8")
    Path("m.toml").write_text(MODEL)
    line = ("quantify", "data/s.csv", "--model", "m.toml", "--internal-standard", "uracil", "--weights", "1/x")
    done = command(*line, "-o", "amounts.csv", "--report", "r.html", "--plot", "curve.svg")
    assert (done.exit_code, done.stderr) == (1, "data/s.csv: row 8: data/absent: No such file or directory\n")
    table = sj.io.read_table("amounts.csv")
    assert list(table["name"]) == ["uracil", "adenosine"] * 6
    found = table[table["name"] == "adenosine"].set_index("sample")
    assert_allclose(found["amount"], LEVELS, rtol=0.02)
    assert_allclose(found["recovery"].drop("=vial 3"), 100, atol=2)
    assert found["amount_lower"]["=vial 3"] < found["amount"]["=vial 3"] < found["amount_upper"]["=vial 3"]
    assert all(text in Path("r.html").read_text("utf-8") for text in ("LOQ", "recovery", "Amounts in µM", "row 8"))
    assert ">Amount (µM)</text>" in Path("curve.svg").read_text("utf-8")

    Path("data/s.csv").write_text("\n".join(["file,spectrum,adenosine,sample", lines[0], lines[3]]))
    assert "column 'adenosine': it has 1 standard; a curve of degree 1" in command(*line).stderr


@pytest.mark.slow
def test_the_commands_intervals_hold_95_percent_of_the_amounts(command):
    """Runs drift by up to 3%, and their volumes scatter by 1%."""
    Path("m.toml").write_text(MODEL)
    rng, held = np.random.default_rng(0), []
    for _ in range(100):
        true = np.r_[np.c_[LEVELS, LEVELS[::-1]], rng.uniform(25, 800, (4, 2))]
        place, height = rng.uniform(0.97, 1.03, (10, 1)) * [150, 300], true / 10 * rng.normal(1, 0.01, true.shape)
        y = LINE + gaussian(place[..., None], height[..., None], 8).sum(1) + rng.normal(0, 0.01, (10, 500))
        np.savez("runs.npz", x=X, y=y)
        sheet = pandas.DataFrame(true[:6], columns=["uracil", "adenosine"]).reindex(range(10)).assign(file="runs.npz")
        sheet.to_csv("s.csv", index_label="spectrum")
        assert command("quantify", "s.csv", "--model", "m.toml", "--weights", "1/x2", "-o", "a.csv").exit_code == 0
        found = sj.io.read_table("a.csv")[12:]
        held += list((found["amount_lower"] < true[6:].ravel()) & (true[6:].ravel() < found["amount_upper"]))
    print(f"{np.mean(held):.1%} of {len(held)}")
    assert 0.92 < np.mean(held) < 0.98
