"""What a reader of a paper needs of a figure. The results are built by hand, so nothing is fitted."""

import dataclasses
import io
import itertools
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from signals import DATA, X, needs_data, result_of

import spectrajax as sj

NAMES = ("<b>A</b>", "=1+1", "$x$", r"$\no$")


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


def fitted(position=(100, 200, 300, 400), height=10.0, fwhm=12.0, level=0.0, **fields):
    """A result, and the signal that it fits exactly."""
    peaks = sj.Peaks(np.array(position, float), height, fwhm, shape="gaussian")
    y = level + np.asarray(sj.evaluate(peaks, X)).sum(-2)
    return dataclasses.replace(result_of(peaks, y), baseline=0 * y + level, **fields), y


def texts(svg):
    return ["".join(node.itertext()) for node in ElementTree.fromstring(svg).iterfind(".//{*}text")]


def saved(figure, kind):
    figure.savefig(picture := io.BytesIO(), format=kind)
    return picture.getvalue()


@pytest.mark.parametrize(
    ("units", "metadata", "x_label", "y_label", "descending"),
    [
        (("1/CM", "TRANSMITTANCE"), {}, "Wavenumber (cm⁻¹)", "Transmittance", True),
        (("cm-1", "% transmittance"), {"Laser wavenumber": "15798"}, "Wavenumber (cm⁻¹)", "Transmittance (%)", True),
        (("1/cm", ""), {"DATATYPE": "INFRARED SPECTRUM"}, "Wavenumber (cm⁻¹)", "Signal", True),
        (("1/cm", ""), {}, "Wavenumber (cm⁻¹)", "Signal", False),
        (("1/cm", ""), {"Laser Wavelength": "785"}, "Raman shift (cm⁻¹)", "Signal", False),
        (("rel. 1/cm", "CCD cts"), {}, "Raman shift (cm⁻¹)", "Intensity (counts)", False),
        (("eV", "cps"), {"Energy Axis": "Binding Energy"}, "Binding energy (eV)", "Intensity (counts/s)", True),
        (("eV", "counts"), {"axis": "Kinetic energy"}, "Kinetic energy (eV)", "Intensity (counts)", False),
        (("keV", "Counts"), {}, "Energy (keV)", "Intensity (counts)", False),
        (("PPM", ""), {}, "Chemical shift (ppm)", "Signal", True),
        (("HZ", "V"), {"DATATYPE": "NMR SPECTRUM"}, "Frequency (Hz)", "Signal (V)", True),
        (("Hz", "V"), {}, "Frequency (Hz)", "Signal (V)", False),
        (("nm", "absorbance"), {}, "Wavelength (nm)", "Absorbance", False),
        (("Minutes", "mAU"), {}, "Time (min)", "Absorbance (mAU)", False),
        (("deg", "counts"), {}, "2θ (°)", "Intensity (counts)", False),
        (("deg", "counts"), {"axis": "Omega"}, "Omega (°)", "Intensity (counts)", False),
        (("m/z", "relative abundance"), {}, "m/z", "Relative abundance", False),
        (("1/cm", "%"), {"YLABEL": "transmittance (%)"}, "Wavenumber (cm⁻¹)", "Transmittance (%)", True),
        (("", ""), {"XLABEL": "B.E.", "YLABEL": "Processed"}, "Binding energy", "Signal", True),
        (("K", "mW"), {"XLABEL": "Temperature (K)"}, "Temperature (K)", "Signal (mW)", False),
        (("", ""), {}, "", "Signal", False),
    ],
)
def test_an_axis_says_its_quantity_and_runs_the_way_of_its_field(units, metadata, x_label, y_label, descending):
    found = sj.plot.labels(sj.Spectrum(X, X, *units, metadata=metadata))
    assert found == {"x_label": x_label, "y_label": y_label, "descending": descending}


@needs_data
@pytest.mark.parametrize(
    ("name", "x_label", "descending"),
    [
        ("ir_soil_absorbance_opus.0", "Wavenumber (cm⁻¹)", True),
        ("raman_graphene_renishaw_532.wdf", "Raman shift (cm⁻¹)", False),
        ("xps_two_regions_specs.xy", "Binding energy (eV)", True),
        ("nmr_dichlorobenzene_ntuples.jdx", "Frequency (Hz)", True),
        ("xrd_powder_bruker.brml", "2θ (°)", False),
    ],
)
def test_the_readers_give_what_the_labels_need(name, x_label, descending):
    found = sj.plot.labels(sj.read(DATA / "files" / name))
    assert (found["x_label"], found["descending"]) == (x_label, descending)


@pytest.mark.parametrize(
    ("header", "x_label", "y_label", "descending"),
    [
        ("Binding Energy (eV),Intensity (cps)", "Binding energy (eV)", "Intensity (counts/s)", True),
        ("Wavenumber,Absorbance", "Wavenumber (cm⁻¹)", "Absorbance", True),
        ("Raman shift (1/cm),Intensity", "Raman shift (cm⁻¹)", "Intensity", False),
    ],
)
def test_the_names_of_a_text_file_s_columns_label_its_axes(header, x_label, y_label, descending, tmp_path):
    np.savetxt(path := tmp_path / "signal.csv", np.c_[X / 2, np.sin(X)], delimiter=",", header=header, comments="")
    assert sj.plot.labels(sj.read(path)) == {"x_label": x_label, "y_label": y_label, "descending": descending}


def test_a_spectrum_labels_its_figure_unless_the_caller_does():
    result, y = fitted()
    infrared = sj.Spectrum(X, y, "1/cm", "absorbance")
    level = sj.Baseline(0 * y, 0 * y + 1, np.int32(1), np.int32(0))
    for figure in (sj.plot.analysis(result, infrared), sj.plot.baseline(level, infrared)):
        signal, lower = figure.axes
        assert (signal.get_ylabel(), lower.get_xlabel()) == ("Absorbance", "Wavenumber (cm⁻¹)")
        assert lower.get_xlim()[0] > X[-1] > X[0] > lower.get_xlim()[1]
    lower = sj.plot.analysis(result, infrared, x_label="ν", descending=False).axes[1]
    assert (lower.get_xlabel(), lower.xaxis_inverted()) == ("ν", False)
    assert sj.plot.analysis(result, infrared, X + 1).axes[1].get_xlabel() == ""


def test_a_log_scale_holds_weak_and_strong_peaks_and_empty_channels():
    result, y = fitted(height=np.array([1e5, 1e3, 10, 5]), level=2.0)
    ax = sj.plot.analysis(result, np.where(X == 450, 0, y), X, log=True).axes[0]
    assert ax.get_yscale() == "log"
    assert 1 < ax.get_ylim()[0] < 2 < 1e5 < ax.get_ylim()[1] < 1e6
    with pytest.raises(ValueError, match="positive values"):
        sj.plot.analysis(result, -y, X, log=True)


@pytest.mark.parametrize(("size", "layout"), [((12, 6), None), ((3.4, 3), "tight")])
@pytest.mark.parametrize("options", [{}, {"descending": True, "log": True}], ids=["plain", "log"])
def test_labels_cover_neither_each_other_nor_the_signal(size, layout, options):
    position = np.r_[100, 103, 106, 109, np.arange(200, 400, 6)]
    names = ("first", "second", "third", "fourth") + ("",) * (len(position) - 4)
    result, y = fitted(position, np.resize([1.0, 9, 3, 2, 5], len(position)), 2.5, 1.0, names=names)
    figure = sj.plot.analysis(result, y, X, ax=Figure(size, layout=layout).add_subplot(), **options)
    figure.draw_without_rendering()
    ax = figure.axes[0]
    assert [text.get_text() for text in ax.texts[:4]] == list(names[:4])
    assert len(ax.texts) > 8
    boxes, curve = [Text.get_window_extent(text) for text in ax.texts], ax.transData.transform(np.c_[X, y])
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert not any(box.count_contains(curve) for box in boxes)
    assert all(ax.bbox.count_contains(box.corners()) == 4 for box in boxes)


def test_each_line_of_a_multiplet_is_drawn(monkeypatch):
    result, y = fitted([100, 300], 8.0, level=1.0)
    monkeypatch.setattr(sj.Analysis, "model", lambda _: sj.Model([100, 300], multiplet=[(30, 0.5), (-45, 0.25)]))
    areas = sj.plot.analysis(result, y, X).axes[0].collections
    tops = [max(area.get_paths()[0].vertices, key=lambda point: point[1]) for area in areas]
    assert_allclose(tops, [[at + offset, top] for at in (100, 300) for offset, top in ((0, 9), (30, 5), (-45, 3))])
    colours = [tuple(area.get_facecolor()[0]) for area in areas]
    assert colours == [colours[0]] * 3 + [colours[3]] * 3 != [colours[0]] * 6


def test_names_stay_text_in_every_figure(tmp_path):
    result, y = fitted(np.tile([100, 200, 300, 400], (3, 1)), names=NAMES)
    series = sj.Spectrum(X, y, "$u$", "$v$")
    figures = [
        sj.plot.analysis(result, series, index=0, title="$t$"),
        sj.plot.tracks(result, title="$t$"),
        sj.plot.bands(result, series, title="$t$"),
    ]
    for figure in figures:
        assert {*NAMES, "$t$"} <= set(texts(saved(figure, "svg")))
    assert {"$u$", "Signal ($v$)"} <= set(texts(saved(figures[0], "svg")))
    own = sj.plot.analysis(result, series, index=0, ax=Figure().subfigures(2)[0].add_subplot())
    sj.plot.save(own, tmp_path / "own.SVG")
    sj.plot.save(own, tmp_path / "own.pdf")
    assert set(NAMES) <= set(texts((tmp_path / "own.SVG").read_bytes()))
    for pdf in (saved(figures[0], "pdf"), (tmp_path / "own.pdf").read_bytes()):
        assert b"/FontFile2" in pdf  # an embedded TrueType font
        assert b"/Type3" not in pdf


def a_map(height, names=None):
    """Of a band at 1001 with these heights, and one at 1449 with a height of 2."""
    heights = np.stack([height, 0 * height + 2], -1)
    result = result_of(sj.Peaks([1001, 1449], heights, 10, shape="gaussian"))
    return dataclasses.replace(result, names=names), sj.Spectrum(900 + 2 * X, np.zeros((*height.shape, 500)), "1/cm")


def titles(figure):
    return [ax.get_title().splitlines()[0] for ax in figure.axes if ax.get_title()]


def test_a_band_is_drawn_under_its_name_or_position():
    result, spectrum = a_map(np.arange(1.0, 13).reshape(3, 4), ("ring", ""))
    table = result.table()
    for given in (result, table, table.assign(band=np.arange(24) % 2), table.replace("", np.nan)):
        assert titles(sj.plot.bands(given, spectrum)) == ["ring", "1449 cm⁻¹"]
    of_spectra = table.drop(columns="name").assign(name=table["spectrum"].astype(str))
    assert titles(sj.plot.bands(of_spectra, spectrum)) == ["1001 cm⁻¹", "1449 cm⁻¹"]
    figure = sj.plot.bands(table, spectrum, band="ring", over=1450, limits=(0, 5))
    assert titles(figure) == ["ring over 1449 cm⁻¹"]
    assert figure.axes[0].collections[0].get_clim() == (0, 5)
    assert_allclose(figure.axes[0].collections[0].get_array().T.ravel(), np.arange(1, 13) / 2, rtol=1e-6)
    assert_allclose(sj.maps.image(result, 1449, over="ring").ravel(), 2 / np.arange(1, 13), rtol=1e-6)
    with pytest.raises(
        ValueError, match=r"band must be the name or position of a band \('ring' at 1001, 1449\), not 'G'"
    ):
        sj.maps.image(result, "G")


def test_two_bands_at_one_position_stay_two():
    result = result_of(sj.Peaks(np.full((3, 2), 500.0), [1, 2], [5, 50]))
    named = dataclasses.replace(result, names=("narrow", "broad"))
    assert [sj.maps.image(named, name, field="height").tolist() for name in named.names] == [[1] * 3, [2] * 3]


def colours(height):
    image = sj.plot.bands(*a_map(height), field="height", band=1001).axes[0].collections
    return image[0].get_clim(), image[1].colorbar.extend


def test_wild_pixels_do_not_set_the_colours_but_a_small_particle_does():
    assert colours(np.arange(1.0, 13).reshape(3, 4)) == ((1, 12), "neither")
    height = np.random.default_rng(0).uniform(1, 2, (20, 20))
    height[::2, 3], height[7, 1::2] = -1e6, 1e4  # 5% of the map
    assert colours(height) == (pytest.approx((1, 2), abs=0.02), "both")
    height[12:15, 12:15] = 50
    assert colours(height) == (pytest.approx((1, 50), abs=0.02), "both")
