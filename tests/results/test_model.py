"""Making and editing a model, none of which fits anything."""

import numpy as np
import pytest
from signals import X, plain

import spectrajax as sj

MODEL = sj.Model([100, 300], fwhm=10).add(200, eta=0.2).link(300, to=200, offset=100, ratio=0.5).fix(100, "position")


def test_edits_leave_the_model_as_it_was_and_keep_links_on_their_peaks():
    edited = MODEL.add(50).remove(110).bound(52, fwhm=(2, np.inf))
    assert MODEL.position.tolist() == [100, 200, 300]
    assert str(edited).splitlines()[1:] == [
        "  50: fwhm 10, fwhm from 2 to inf",
        "  200: eta 0.2, fwhm 10",
        "  300: fwhm 10, offset 100 to 200, ratio 0.5 to 200",
    ]
    assert edited.remove(200) == sj.Model([50, 300], fwhm=10, bounds={("fwhm", 0): (2, None)})


def test_a_later_constraint_replaces_an_earlier_one():
    edited = MODEL.link(300, to=100, fwhm_ratio=2).bound(100, position=(90, 110)).fix(300, height=2)
    assert str(edited).splitlines()[1::2] == [
        "  100: fwhm 10, position from 90 to 110",
        "  300: fwhm 10, height 2 (fixed), offset 100 to 200, fwhm_ratio 2 to 100",
    ]
    assert "fwhm_ratio" not in str(edited.fix(300, "fwhm"))


def test_constraints_may_be_given_as_to_fit():
    edited = sj.Model([100, 300], fwhm=10).fix(300, "fwhm").fix(100, "eta").fix(300, "eta").bound(100, fwhm=(2, 20))
    fixed = {"fwhm": [False, True], "eta": True}
    assert sj.Model([100, 300], fwhm=10, fixed=fixed, bounds={("fwhm", 0): (2, 20)}) == edited


def test_a_parameter_goes_to_the_shapes_that_have_it():
    mixed = sj.Model([100, 300], shape=["gaussian", None], eta=0.3, fixed="eta")
    assert mixed == sj.Model(300).fix(300, eta=0.3).add(100, shape="gaussian")


def test_an_edit_takes_a_name_as_it_takes_a_position():
    model = sj.Model([100, 300], name=["D", None], fwhm=10).add(200, name="G").rename(301, "2D")
    assert model.names == ("D", "G", "2D")
    by_name = model.fix("D", eta=1).bound("G", fwhm=(1, 30)).link("2D", to="G", ratio=2).remove("D")
    assert by_name == model.bound(200, fwhm=(1, 30)).link(300, to=200, ratio=2).remove(100)
    assert by_name.rename("G", None).names == ("", "2D")


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: MODEL.fix(100, tail=1), "'tail' is not a parameter"),
        (lambda: MODEL.fix(100, "height"), "needs a value"),
        (lambda: MODEL.bound(100, fwhm=(5, 2)), "bounds of fwhm"),
        (lambda: MODEL.link(200, to=300, offset=-100), "linked to itself"),
        (lambda: MODEL.link(200, to=100), "an offset, a ratio or"),
        (lambda: MODEL.link(200, to=100, fwhm_ratio=0), "fwhm_ratio must be a positive"),
        (lambda: MODEL.remove(5000), "no peak at 5000; the nearest is at 300"),
        (lambda: MODEL.fix(150, eta=0), "no peak at 150"),
        (lambda: MODEL.bound(-50, eta=(0, 1)), "no peak at -50"),
        (lambda: MODEL.link(100, to=5000, offset=1), "no peak at 5000"),
        (lambda: sj.Model([1001, 1642]).remove(5000), "no peak at 5000; the nearest is at 1642"),
        (lambda: MODEL.rename(100, "D").remove("G"), "no peak is named 'G'; the names are 'D'"),
        (lambda: MODEL.rename(100, "D").add(400, name="D"), "each name may be used once"),
        (lambda: sj.Model([1, 2], name="D"), "for each of the 2 peaks"),
        (lambda: sj.Model([1], ranges=(5, 0)), "ranges must be .* lower end first"),
        (lambda: sj.Model([1], polarity="up"), "polarity must be 'positive'"),
        (lambda: sj.Model([1], lean=0.1).add(2, shape="gaussian"), "one shape for all peaks"),
        (lambda: sj.Model().remove(1), "no peak"),
        (lambda: sj.Model([1], shape=lambda x, position, height, fwhm: x), "by name"),
        (lambda: sj.fit(plain(), X, model=MODEL.add(900)), "peaks of the model must lie on the axis"),
        (lambda: sj.fit(plain(), X, model=MODEL, position=[250]), "position cannot be given"),
        (lambda: sj.fit(plain(), X, model="model.json"), "Model.load"),
        (lambda: sj.fit(plain(), X), "needs position"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake()
