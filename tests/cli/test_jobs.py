"""A chemist's jobs, each as one command on a simulated copy. All have 500 samples, so that they share programs."""

import hashlib
import shlex
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from signals import GAUSSIAN_AREA, GOLD, LINE, X, gaussian, noise

import spectrajax as sj
from spectrajax._cli import inputs, models, printing

SHIFT = np.linspace(1200, 2900, 500)
GRAPHENE = {"D": (1345, 30, 40), "G": (1582, 100, 22), "D′": (1622, 15, 18), "2D": (2680, 160, 45)}
BANDS = [word for name, (position, *_) in GRAPHENE.items() for word in ("--peak", f"{name}={position + 3}")]


def save(name, x, y, header="x,y"):
    np.savetxt(name, np.c_[x, y], delimiter=",", header=header, comments="")


def graphene(seed=0):
    return 20 + sum(gaussian(*band, SHIFT) for band in GRAPHENE.values()) + noise(seed, sigma=0.5)


def assert_within(table, field, truth, errors=4):
    assert np.all(np.abs(table[field] - truth) <= errors * table[f"{field}_stderr"]), table[field]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text.strip())


def test_graphenes_bands_with_their_ratios_and_curves(command):
    save("graphene.csv", SHIFT, graphene())
    done = command("fit", "graphene.csv", *BANDS, "--over", "G", "-o", "peaks.csv", "--curves", "curves.csv")
    assert done.exit_code == 0, done.output
    table, (position, height, fwhm) = sj.io.read_table("peaks.csv"), np.transpose(list(GRAPHENE.values()))
    assert list(table["name"]) == list(GRAPHENE)
    assert_within(table, "position", position)
    assert_within(table, "height_ratio", height / 100)
    assert_within(table, "area_ratio", height * fwhm / 2200)
    apart = table.iloc[[0, 3]]  # so far from G that their errors add in quadrature
    shares = np.hypot(apart["height_stderr"] / apart["height"], table["height_stderr"][1] / table["height"][1])
    assert_allclose(apart["height_ratio_stderr"], shares * apart["height_ratio"], rtol=0.1)
    assert {"name", "area_ratio", "eta"} <= set(done.stdout.splitlines()[1].split())

    curves = pandas.read_csv("curves.csv")
    assert_allclose(curves[["x", "signal"]], np.c_[SHIFT, graphene()])
    assert_allclose(curves["baseline"] + curves[list(GRAPHENE)].sum(axis=1), curves["fit"], atol=0.01)
    assert_allclose(curves["fit"] + curves["residual"], curves["signal"], atol=1e-4)
    assert_allclose(curves["2D"], gaussian(*GRAPHENE["2D"], SHIFT), atol=1.5)


def test_the_image_of_one_band_over_another(command):
    across, up = np.mgrid[:4, :4].reshape(2, -1)
    y = np.stack([graphene(k) + a * gaussian(*GRAPHENE["D"], SHIFT) for k, a in enumerate(across)])
    np.savez("map.npz", x=SHIFT, y=y, across=across, up=up)
    outputs = ("--plot", "ratio.svg", "--report", "map.html", "-o", "map.zarr")
    done = command("fit", "map.npz", *BANDS, "--band", "1345", "--over", "G", *outputs)
    assert done.exit_code == 0, done.output
    assert ">D over G</text>" in Path("ratio.svg").read_text("utf-8")
    assert_within(sj.io.read_dataset("map.zarr").isel(peak=0), "height_ratio", 0.3 * (1 + across))
    assert [tag for tag, _ in Page("map.html").tags].count("img") == 1


def test_a_band_that_a_pixel_lacks_does_not_grow_into_its_background(command):
    has = np.arange(16) % 2
    valley = gaussian(1400, 6, 500, SHIFT)
    y = np.stack([graphene(k) - (1 - has[k]) * (gaussian(*GRAPHENE["D"], SHIFT) + valley) for k in range(16)])
    np.savez("map.npz", x=SHIFT, y=y)
    assert command("fit", "map.npz", *BANDS, "-o", "map.csv").exit_code == 0
    area = sj.io.read_table("map.csv").query("name == 'D'")["area"]
    assert_allclose(area, has * 30 * 40 * GAUSSIAN_AREA, atol=150)  # the valley holds 3,200


def test_the_gold_doublet_on_a_shirley_background(command):
    x = np.linspace(94, 80, 500)
    lines = gaussian(84.1, 8000, 0.8, x) + gaussian(87.77, 6000, 0.8, x)
    save("gold.csv", x, 500 + 400 * np.cumsum(lines[::-1])[::-1] / lines.sum() + lines + noise(sigma=20))
    Path("gold.toml").write_text(GOLD)
    assert command("fit", "gold.csv", "--model", "gold.toml", "-o", "peaks.csv").exit_code == 0
    table = sj.io.read_table("peaks.csv")
    assert_within(table, "area", np.array([8000, 6000]) * 0.8 * GAUSSIAN_AREA)
    first, second = table[["position", "area", "fwhm"]].to_numpy()
    assert_allclose(second, first * [1, 0.75, 1] + [3.67, 0, 0], rtol=1e-4)


def test_gamma_lines_as_net_counts(command):
    energy = 100 + 0.4 * X + 1e-4 * X**2  # channels widen by a quarter
    channel, counts = np.interp([121.78, 244.7, 295.9], energy, X), np.array([40000, 9000, 3000])
    mean = 300 + sum(gaussian(at, n / (5 * GAUSSIAN_AREA), 5) for at, n in zip(channel, counts, strict=True))
    save("eu152.csv", energy, np.random.default_rng(0).poisson(mean), "Energy (keV),Counts")
    done = command("analyze", "eu152.csv", "-o", "lines.csv", "--plot", "lines.png", "--log")
    assert "net_counts" in done.stdout
    table = sj.io.read_table("lines.csv")
    assert_within(table, "net_counts", counts)
    assert_allclose(table["net_counts"], counts, rtol=0.1)


def test_transmittance_is_analysed_as_absorbance_unless_the_polarity_is_given(command):
    save("ir.csv", X, 100 * 10 ** -(0.01 * (LINE + gaussian() + noise())), "Wavenumber (1/cm),y (%T)")
    done = command("analyze", "ir.csv", "-o", "peaks.csv")
    assert "transmittance is converted to absorbance" in done.stdout
    table = sj.io.read_table("peaks.csv")
    assert (list(table["y_unit"]), "net_counts" in table) == (["absorbance"], False)
    assert_within(table, "height", 0.1)
    assert "absorbance" not in command("analyze", "ir.csv", "--polarity", "positive").stdout
    assert "absorbance" not in command("analyze", "ir.csv", "--transmittance").stdout


@pytest.mark.parametrize(
    ("title", "is_converted"),
    [
        *((title, True) for title in ("Transmittance", "Transmittance (%)", "%T", "T (%)", "y [% T]", "transmission")),
        *((title, False) for title in ("T", "Counts", "Absorbance (transmission cell)", "Weight (%)")),
    ],
)
def test_the_spellings_of_transmittance(tmp_path, title, is_converted):
    save(tmp_path / "ir.csv", X + 600, 10 + 0 * X, f"Wavenumber (1/cm),{title}")
    one = inputs.load(str(tmp_path / "ir.csv"))
    assert_allclose(one.signal(0), 1 if is_converted else 10)
    assert not is_converted or sj.plot.labels(one.spectrum)["y_label"] == "Absorbance"


def test_a_readers_warning_is_a_note_on_the_file(tmp_path):
    (tmp_path / "short.jdx").write_text("##TITLE=t\n##NPOINTS=4\n##XYPOINTS=(XY..XY)\n1,5\n2,6\n3,7\n##END=")
    assert list(inputs.load(str(tmp_path / "short.jdx")).notes) == ["the file has 3 points, but states 4"]


def test_a_converted_axis_is_labelled_as_such(tmp_path):
    save(tmp_path / "nm.csv", 540 + X / 10, LINE, "Wavelength (nm),Intensity")
    assert sj.plot.labels(inputs.load(str(tmp_path / "nm.csv"), laser=532).spectrum)["x_label"] == "Raman shift (cm⁻¹)"


def test_only_a_model_of_dips_keeps_transmittance():
    assert models.has_negative_peaks(sj.Model([1, 2], height=[-30, 2]))
    assert models.has_negative_peaks(sj.Model([1, 2], polarity="negative"))
    assert not models.has_negative_peaks(sj.Model([1, 2], height=[0.8, -0.01], polarity="both"))


def test_the_table_shows_the_shapes_parameters_where_a_peak_has_them():
    values = {"position": 5.0, "height": 2.0, "fwhm": 1.0, "area": 3.0, "eta": 0.3, "lean": [0, 0.25], "left_wing": 0.0}
    table = pandas.DataFrame(values)
    table = table.join(table.add_suffix("_stderr") / 10).assign(flags="")
    shown = printing.peaks(sj.Spectrum(X, X), table, 0)
    header, first, second = shown.text("file").splitlines()[1:]
    assert header.split() == ["position", "height", "fwhm", "area", "eta", "lean"]
    assert (first.endswith("0.300 ± 0.030"), second.endswith("0.250 ± 0.025")) == (True, True)
    assert [[column.title for column in block] for block in shown.blocks(70)][1] == ["position", "eta", "lean"]


def test_the_report_stands_alone_keeps_text_as_text_and_says_how_to_make_it_again(command):
    names, file = ["<b>A</b>", "=1+1", "$x^$", "fit"], "<i>=$x^$.csv"
    save(file, SHIFT, graphene())
    peaks = [
        word for name, band in zip(names, GRAPHENE.values(), strict=True) for word in ("--peak", f"{name}={band[0]}")
    ]
    outputs = ("--report", "r.html", "--curves", "c.csv", "--plot", "f.svg", "-o", "p.csv")
    assert command("fit", file, "absent", *peaks, "--range", "1250", "2800", "--no-flags", *outputs).exit_code == 1
    page = Page("r.html")
    assert {*names, file, hashlib.sha256(Path(file).read_bytes()).hexdigest()} <= set(page.texts)
    assert "absent: No such file or directory" in page.texts
    assert not {"b", "i", "script", "link"} & {tag for tag, _ in page.tags}
    sources = [value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")]
    assert sources
    assert all(source.startswith("data:image/png;base64,") for source in sources)
    assert ">$x^$</text>" in Path("f.svg").read_text("utf-8")
    assert list(pandas.read_csv("c.csv"))[7:11] == ["<b>A</b>", "'=1+1", "$x^$", "peak_4"]

    before = Path("p.csv").read_bytes()
    Path("p.csv").unlink()
    line = shlex.split(next(text for text in page.texts if text.startswith("spectrajax fit")))
    assert command(*line[1:]).exit_code == 1
    assert Path("p.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit in.csv", "give either --model, or --peak"),
        ("fit in.csv --peak 5 --model m.toml", "give either --model, or --peak"),
        ("fit in.csv --peak G", "a name and a position, as G=1582"),
        ("fit in.csv --peak nan", "must be finite"),
        ("fit in.csv --peak G=5 --peak G=9", "each name may be used once"),
        ("fit in.csv --peak G=5 --over D", "no peak is named 'D'; the names are 'G'"),
        ("analyze in.csv --report in.txt", "must end in one of .html"),
        ("analyze in.csv --curves a.csv -o a.csv", "cannot hold both"),
        ("analyze in.csv --report thesis.html", "thesis.html exists"),
        ("analyze in.csv --absorbance --transmittance", "not both"),
    ],
)
def test_mistakes_are_named(command, line, cause):
    Path("thesis.html").write_text("<!DOCTYPE html>")
    done = command(*line.split())
    assert (done.exit_code, cause in done.stderr) == (2, True), done.stderr
