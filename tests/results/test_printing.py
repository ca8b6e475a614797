"""What a result shows at the prompt and in a notebook."""

import dataclasses
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from signals import result_of

import spectrajax as sj

PEAKS = sj.Peaks([1001.234, 1032, 0], [10, 3, 0], 2, present=[True, True, False], shape="gaussian")
ERRORS = PEAKS.replace(position=[0.012, 0.3, 0], height=[0.15, 0.15, 0], fwhm=[0.02, 0.1, 0], area=[1.5, 0.25, 0])
RESULT = dataclasses.replace(result_of(PEAKS, flags=[0, 3, 0]), stderr=ERRORS, names=("<b>A</b>", "$x$", ""))


def lines(result):
    return [" ".join(line.split()) for line in repr(result).splitlines()]


def test_a_result_prints_its_peaks_with_their_errors():
    summary, _, *rows = lines(RESULT)
    assert summary == "Analysis: 2 peaks; status OK."
    assert rows == [
        "0 <b>A</b> 1001.234 ± 0.012 10.00 ± 0.15 2.000 ± 0.020 21.3 ± 1.5",
        "1 $x$ 1032.00 ± 0.30 3.00 ± 0.15 2.00 ± 0.10 6.39 ± 0.25 MISFIT|OVERLAPPED",
    ]


def test_a_notebook_shows_a_table_in_which_names_are_text():
    page = ElementTree.fromstring(RESULT._repr_html_())
    assert [row.findtext("td") for row in page.iterfind(".//tbody/tr")] == ["<b>A</b>", "$x$"]


def test_a_large_result_prints_as_a_few_lines():
    values = np.random.default_rng(0).uniform(1, 1e9, (3, 20, 30, 128))
    status = np.zeros((20, 30), "int32")
    status[3, :7] = sj.Status.POOR_FIT
    result = result_of(sj.Peaks(*values, shape="gaussian"), flags=63)
    result = dataclasses.replace(result, status=status, names=tuple(f"{k} " * 200 for k in range(128)))
    assert repr(result).splitlines()[0] == (
        "Analysis: leading axes (20, 30); 76,800 peaks in all; status POOR_FIT in 7. "
        "Below: the first 10 of the 128 peaks at index (0, 0)."
    )
    assert len(repr(result)) < 2000
    assert len(repr(result.peaks)) < 1000


def test_peaks_print_the_parameters_of_their_shape():
    assert lines(sj.Peaks(5, 1, 2, area=3, eta=0.25))[1:] == ["position height fwhm area eta", "0 5 1 2 3 0.25"]


def test_the_other_results_print_alike():
    status, curve = np.int32(sj.Status.NO_DATA), np.zeros(500)
    assert repr(sj.Baseline(curve, curve, np.int32(3), status)) == "Baseline: 500 samples; status NO_DATA."
    found = sj.Detections(PEAKS.position, PEAKS.height, PEAKS.fwhm, PEAKS.present, 0 * status, curve > 0)
    assert lines(found) == ["Detections: 2 peaks; status OK.", "position height score", "0 1001.234 10 2", "1 1032 3 2"]
    blank = dataclasses.replace(found, present=np.zeros(3, bool), status=status)
    assert repr(blank) == "Detections: 0 peaks; status NO_DATA."
    assert blank._repr_html_() is None


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        (lambda result: jax.eval_shape(lambda r: r, result), "status=int32[]"),
        (lambda result: jax.tree.map(lambda _: 0, result), "status=0"),
        (lambda result: jax.tree.map(lambda _: None, result), "status=None"),
        (lambda result: jax.tree.map(lambda leaf: np.asarray(np.mean(leaf)), result), "status=float64[]"),
        (jax.grad(lambda result: jnp.sum(result.peaks.area), allow_int=True), "status=float0[]"),
    ],
    ids=["shapes", "numbers", "nothing", "reduced", "gradient"],
)
def test_a_result_without_peaks_to_read_prints_its_structure(change, shown):
    changed = change(RESULT)
    assert shown in repr(changed)
    assert repr(changed.peaks).startswith("Peaks(position=")
    assert changed._repr_html_() is None


def test_a_traced_result_prints_its_structure(capsys):
    jax.eval_shape(lambda result: print(result.peaks), RESULT)
    assert capsys.readouterr().out.startswith("Peaks(position=float32[3], height=float32[3]")
