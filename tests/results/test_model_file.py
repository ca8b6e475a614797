"""A model's file: as `save` writes it, as a person writes it, and as version 1 had it."""

import json
import re
from pathlib import Path

import pytest
from signals import GOLD

import spectrajax as sj
from spectrajax._results.model import from_record

VERSION_1 = Path(__file__).parent / "model_version_1.json"
DOUBLET = (
    sj.Model([84, 84 + 3.67], name=["Au 4f7/2", "Au 4f5/2"], baseline="shirley")
    .bound(84, fwhm=(0.4, 1.5))
    .link("Au 4f5/2", to="Au 4f7/2", offset=3.67, ratio=0.75, fwhm_ratio=1)
)
SETTINGS = {"lam": 1e5, "loss": "poisson", "despike": False, "exact_shape": False, "polarity": "both"}
EVERYTHING = (
    sj.Model(
        [100, 300], name=['D′ "<b>" \\ $x$', None], fwhm=10, baseline=None, ranges=[(0, 50), (60, 400)], **SETTINGS
    )
    .add(200.123456789012, shape="voigt", eta=0.2, height=1e-30)
    .link(300, to=200, offset=100, ratio=0.5)
    .link(300, to=100, fwhm_ratio=2)
    .fix(100, "position", "eta")
    .bound(200, height=(0, None), position=(None, None))
)


def with_own_shape():
    record = sj.Model(100)._record
    record["peaks"][0] |= {"shape": "user", "start": {"position": 100.0, "link": 2.0}, "fixed": ["link"]}
    return from_record(record | {"needs": ["shape", "response"]})


def load(tmp_path, text, name="model.toml", encoding="utf-8"):
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    return sj.Model.load(tmp_path / name)


@pytest.mark.parametrize("suffix", ["json", "toml", "TOML"])
@pytest.mark.parametrize(
    "model",
    [
        DOUBLET,
        EVERYTHING,
        sj.Model(),
        sj.Model([5, 9], shape="emg", tail=0, baseline=0, multiplet=[(30, 0.5)], exact_shape=True),
        sj.Model(100, fwhm=2).add(120).link(120, to=100, ratio=2).add(100.5, name="a").fix("a", position=100),
        sj.Model([7, 7, 9], name=[None, "wide", None]).link(9, to="wide", ratio=2).rename("wide", None),
        with_own_shape(),
    ],
    ids=["doublet", "everything", "empty", "one shape", "moved", "same position", "own shape"],
)
def test_a_saved_model_comes_back(model, suffix, tmp_path):
    model.save(path := tmp_path / f"model.{suffix}")
    assert sj.Model.load(path) == model
    assert path.read_text("utf-8").startswith("{") == (suffix == "json")


def test_a_file_says_only_what_was_decided(tmp_path):
    sj.Model([1001], name=["ring"]).save(tmp_path / "model.json")
    stated = {"format": "spectrajax model", "version": 2, "peaks": [{"name": "ring", "position": 1001}]}
    assert json.loads((tmp_path / "model.json").read_text()) == stated


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_model_by_hand_opens_however_an_editor_saves_it(encoding, tmp_path):
    assert load(tmp_path, f"# 4f′\n{GOLD}", encoding=encoding) == DOUBLET
    by_hand = '{"peaks": [{"position": 1622, "name": "D′"}]}'
    assert load(tmp_path, by_hand, "model.json", encoding) == sj.Model(1622, name="D′")


def test_short_forms_and_links_to_later_peaks(tmp_path):
    text = """
    shape = "voigt"
    ranges = [80, 95]
    peaks = [
        { link = { to = "middle", offset = 2 }, fixed = { eta = 0.3, fwhm = false } },
        { name = "middle", link = { to = 84.1, offset = 3 }, bounds.height = [0, inf] },
        { position = 84, fixed = "position", shape = "gaussian" },
    ]
    """
    model = sj.Model([89, 87, 84], name=[None, "middle", None], shape=["voigt", "voigt", "gaussian"], ranges=(80, 95))
    model = model.link(89, to=87, offset=2).link(87, to=84, offset=3).fix(89, eta=0.3).fix(84, "position")
    assert load(tmp_path, text) == model.bound(87, height=(0, None))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("baseline", "basline", "unknown key 'basline'; the keys of a model are .*baseline"),
        ('"shirley"', '"linear"', "baseline must be .*'shirley'.* degree, not 'linear'"),
        ('"shirley"', "true", "baseline must be"),
        ('"shirley"', "shirley", "its TOML cannot be read: .*line 2"),
        ('"shirley"', '"shirley"\nranges = [[95, 80]]', r"ranges must be .*lower end first, not \[\[95, 80\]\]"),
        ('"shirley"', '"shirley"\nexact_shape = "no"', "exact_shape must be true or false"),
        ('"shirley"', '"shirley"\nmultiplet = "cu"', "multiplet must be one of .*cu_ka"),
        ('"shirley"', '"shirley"\nshape = ["voigt"]', "shape must be one of .*gaussian"),
        ('"shirley"', '"shirley"\nversion = 3', "newer spectrajax"),
        ('"shirley"', '"shirley"\nformat = "other"', "no model file"),
        (
            "84.0",
            "84.0\nfwmh = 1",
            r"peak 1 \('Au 4f7/2'\): unknown key 'fwmh'; the keys .* are position, height, fwhm",
        ),
        ("84.0", '84.0\nloss = "poisson"', "peak 1 .*loss belongs before the first peak"),
        ("84.0", '84.0\nshape = "gaussian"\neta = 1', "peak 1 .*unknown key 'eta'.* shape gaussian"),
        ("84.0", '84.0\nshape = "os.system"', "peak 1 .*shape must be one of"),
        ("84.0", "84.0\neta = 3", "peak 1 .*eta must be from 0.0 to 1.0, not 3"),
        ("84.0", "84.0\nfwhm = -1", "peak 1 .*fwhm must be positive"),
        ("84.0", '84.0\nfixed = ["width"]', "peak 1 .*'width' is not a parameter .* has position, height, fwhm"),
        ("84.0", '84.0\nfixed = ["height"]', "peak 1 .*needs a value"),
        ("84.0", "84.0\nfixed = true", "peak 1 .*fixed must be a list of parameters"),
        ("84.0", '"84"', "peak 1 .*position must be a finite number, not '84'"),
        ("84.0", "nan", "peak 1 .*position must be a finite number"),
        ("position = 84.0", "", "peak 1 .*needs a position, or a link with an offset"),
        ("[0.4, 1.5]", "[1.5, 0.4]", "peak 1 .*bounds of fwhm must be .*lower end first"),
        ("[0.4, 1.5]", "1.5", r"peak 1 .*bounds of fwhm must be \[low, high\]"),
        ('name = "Au 4f5/2"', 'name = "Au 4f7/2"', "peak 2 .*peak 1 has this name too"),
        ('name = "Au 4f5/2"', "name = 5", "peak 2 .*name must be one line of text"),
        ('name = "Au 4f5/2"', 'name = "a\\nb"', "peak 2 .*name must be one line of text"),
        ('to = "Au 4f7/2"', 'to = "Au"', "peak 2 .*no peak is named 'Au'; the names are 'Au 4f7/2', 'Au 4f5/2'"),
        ('to = "Au 4f7/2"', "to = 284.8", "peak 2 .*no peak at 284.8; the nearest is at 84"),
        ('to = "Au 4f7/2"', "to = { peak = 3 }", "peak 2 .*from 1 to 2"),
        ('to = "Au 4f7/2"', 'to = "Au 4f5/2"', "peak 2 .*linked to itself"),
        ('to = "Au 4f7/2",', "", "peak 2 .*a link needs 'to'"),
        ("offset =", "shift =", "peak 2 .*unknown key 'shift'; the keys of a link are to, offset, ratio, fwhm_ratio"),
        ("3.67", '"3.67"', "peak 2 .*offset must be a finite number"),
        ("offset = 3.67,", "", "peak 2 .*needs a position"),
        (GOLD, "[peaks]\nposition = 84", r"needs peaks.*\[\[peaks\]\]"),
        (GOLD, "", "needs peaks"),
    ],
)
def test_a_mistake_gets_one_line_with_the_file_the_entry_and_what_is_allowed(old, new, cause, tmp_path):
    with pytest.raises(ValueError, match=f"model.toml: .*{cause}") as raised:
        load(tmp_path, GOLD.replace(old, new, 1))
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("text", "encoding", "cause"),
    [
        ('{"peaks": [{"position": 1, "position": 2}]}', "utf-8", "'position' is given twice"),
        ('{"peaks": [{"position": 1}', "utf-8", "damaged"),
        ('{"peaks": [{"position": 1, "name": "Å"}]}', "cp1252", "saved as UTF-8"),
        ("[1001, 1032]", "utf-8", "no model file"),
        (GOLD, "utf-8", "must end in .toml"),
    ],
)
def test_json_that_cannot_be_read_is_refused_with_its_cause(text, encoding, cause, tmp_path):
    with pytest.raises(ValueError, match=f"model.json: .*{cause}"):
        load(tmp_path, text, "model.json", encoding)


@pytest.mark.parametrize("version", [1, 2])
def test_no_wrong_kind_of_value_escapes_as_another_error(version, tmp_path):
    EVERYTHING.save(path := tmp_path / "model.json")
    text = (VERSION_1 if version == 1 else path).read_text("utf-8")
    values = list(re.finditer(r'(?<=": )(-?[\d.]+|"\w+"|null|\[[^][{}]*\]|\{[^{}]*\})', text))
    assert len(values) > 15
    refusals = []
    for value in values:
        for wrong in ("null", "true", "-1", '"a"', "[]", "[[]]", "[{}, {}]", '{"a": []}', "1" + "0" * 400):
            try:
                load(tmp_path, text[: value.start()] + wrong + text[value.end() :], "model.json")
            except ValueError as error:
                refusals.append(str(error))
    assert len(refusals) > 5 * len(values)
    assert all(line.startswith(str(path)) and "\n" not in line for line in refusals)


@pytest.mark.parametrize("name", ["model.json", "model.toml"])  # version 1 wrote JSON under any name
def test_version_1_keeps_every_decision(name, tmp_path):
    settings = {"loss": "poisson", "multiplet": [(30, 0.5)], "ranges": (20.5, 499.5), "shape": "pseudo_voigt"}
    model = sj.Model([100.5, 300], height=[4, 2], fwhm=10, lean=0.1, exact_shape=False, polarity="positive", **settings)
    model = model.fix(100, eta=0.3).bound(100, height=(0, None)).link(300, to=100, offset=199.5, ratio=0.5)
    assert load(tmp_path, VERSION_1.read_text(), name) == from_record(model._record | {"needs": ["response"]})


@pytest.mark.parametrize(
    ("polarity", "priors", "lean", "exact"),
    [
        ("negative", True, False, False),
        ("both", False, False, True),
        (None, False, False, True),
        (None, False, True, False),
    ],
)
def test_version_1_implies_a_polarity_and_whether_shapes_are_exact(polarity, priors, lean, exact, tmp_path):
    old = json.loads(VERSION_1.read_text())
    old["weighting"] = polarity and old["weighting"] | {"polarity": polarity}
    for peak in old["peaks"]:
        peak["priors"] = {"fwhm": [9.5, 0.4]} if priors else {}
        peak["start"] = {name: value for name, value in peak["start"].items() if lean or name != "lean"}
    load(tmp_path, json.dumps(old), "old.json").save(tmp_path / "new.json")
    new = json.loads((tmp_path / "new.json").read_text())
    assert (new["version"], new.get("polarity"), new["exact_shape"]) == (2, polarity, exact)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"loss"', '"los"', "lacks the entry 'loss'"),
        ("[[20.5, 499.5]]", "[[499.5, 20.5]]", "ranges must be .*lower end first"),
        ('"fwhm": 10.0', '"fwhm": NaN', "peak 1: fwhm must be a finite number"),
        ("[0, 199.5]", "[7, 199.5]", "peak 2: offset must be .*from 0 to 1"),
        ("[0, 199.5]", "[1, 199.5]", "peak 2: .*linked to itself"),
    ],
)
def test_a_damaged_file_of_version_1_is_refused(old, new, cause, tmp_path):
    with pytest.raises(ValueError, match=f"model.json: .*{cause}"):
        load(tmp_path, VERSION_1.read_text().replace(old, new, 1), "model.json")
