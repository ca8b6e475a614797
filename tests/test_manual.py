"""The examples of the README, the docs and the notebooks run as they stand, and what their text claims is so."""

import json
import re
import runpy
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import spectrajax as sj

ROOT = Path(__file__).parents[1]
TOOL = runpy.run_path(str(ROOT / "tools/pages.py"))  # it says how a page is run


def near(found, true, share):
    return np.allclose(found, true, rtol=share)


def agrees(file, column, true, rows=slice(None)):
    """Whether a table that a command wrote holds the truth within three errors, and those are small."""
    table = sj.io.read_table(file).iloc[rows]
    found, error = table[column].to_numpy(), table[f"{column}_stderr"].to_numpy()
    return len(found) == len(true) and np.all(abs(found - true) < 3 * error) and np.all(error < 0.2 * found)


def has(result, flag, peak=0):
    return bool(result.flags[peak] & sj.PeakFlag[flag.upper()])


def scatter_is_stated(result):
    return near(result.stderr.area.mean(), result.peaks.area.std(), 0.15)


# What a page's text claims, from its variables and the files that it wrote.
PAGE_CLAIMS = {
    "first_file": lambda v: len(v["table"]) == len(sj.io.read_table("peaks.csv")) == 6,
    "first_jax": lambda v: near(0.2 * np.linalg.norm(v["gradient"]), v["stderr"], 0.05),
    "graphene": lambda v: (
        agrees("bands.csv", "height_ratio", [0.3, 2], [0, 3]) and abs(v["ratio"] - 0.3) < 3 * v["error"] < 0.06
    ),
    "amide": lambda v: np.all(abs(v["shares"] - np.array([30, 50, 20])) < np.minimum(3 * v["errors"], 2)),
    "xps": lambda v: agrees("gold_peaks.csv", "position", [84, 87.67]) and agrees("gold_peaks.csv", "fwhm", [0.8, 0.8]),
    "gamma": lambda v: agrees("lines.csv", "net_counts", [1500, 20_000, 200]),
    "calibration": lambda v: near(sj.io.read_table("amounts.csv")["amount"], [5, 10, 20, 40, 80, 27, 63], 0.03),
    "map": lambda v: (
        [values[np.nanargmax(v["ratio"])] for values in v["spectrum"].coords.values()] == [7, 4]
        and np.isnan(v["ratio"][0])
    ),
    "custom_loss": lambda v: (
        v["results"]["soft L1"].peaks.area.std() < 0.85 * v["results"]["least squares"].peaks.area.std()
        and scatter_is_stated(v["results"]["soft L1"])
    ),
    "through_fit": lambda v: v["errors"]["trained"] < 0.03 < v["errors"]["untrained"] / 4,
    "flags": lambda v: (
        all(has(v[flag], flag) for flag in ("misfit", "overlapped", "saturated", "at_edge", "at_bound", "unresolved"))
        and has(v["not_detected"], "not_detected", 1)
    ),
    "posteriors": lambda v: (
        v["divergences"] == 0
        and np.std(v["draws"]["fwhm"].mean(0) - v["true"]) < np.std(v["alone"].peaks.fwhm - v["true"]) / 1.5
    ),
    "spikes": lambda v: np.flatnonzero(v["spikes"]).tolist() == [250, 560, 561, 750],
    "likelihoods": lambda v: near(v["result"].variables["rate"], 0.05, 0.05),
}
NOTEBOOK_CLAIMS = {
    "chromatogram": lambda v: (
        (v["table"]["area"] < 0).any()
        and near(v["table"]["area"], v["table"]["true area"], 0.2)
        and near(v["found"], 10, 0.05)
    ),
    "custom_loss_and_shape": lambda v: near(v["result"].peaks.power, 2, 0.1) and near(v["trained"].model[0], 0.6, 0.01),
    "end_to_end": lambda v: v["errors"]["trained"] < v["errors"]["untrained"] / 4,
    "guide_end_to_end": lambda v: v["errors"]["trained"] < v["errors"]["shipped"] / 2,
    "map": lambda v: v["result"].trusted.mean() > 0.8 and near(np.nanmax(v["ratio"]), 80 / 18, 0.2),
    "own_likelihood": lambda v: near(
        [v["robust"].peaks.area[0], v["sharp"].peaks.fwhm[0], v["law"].variables["slope"][0], v["draws"].height.mean()],
        [127.7, 12, 0.05, 10],
        0.06,
    ),
    "uncertainty": lambda v: near(
        [v["laplace"].stderr.area[0], v["guided"].stderr.area[0]], v["nuts"].stderr.area, 0.3
    ),
}
PAGES = {path.stem: path for path in [ROOT / "README.md", *TOOL["PAGES"]] if TOOL["parts"](path)}
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# These need only `analyze` and `fit(model=...)` with their defaults, on 513 to 1,024 samples. They go first, and keep
# those two programs for each other.
SHARING = [
    "README",
    "first_file",
    "figures",
    "commands",
    "amounts",
    "models",
    "graphene",
    "flags",
    "calibration",
    "map",
]
SLOW = ("amortized", "localizers", "maps", "posteriors", "resunet", "through_fit")
MARKS = {name: [pytest.mark.slow] for name in SLOW}
MARKS["localizers"].append(pytest.mark.optimised)  # its training outlasts its compilation
ORDER = [*SHARING, *(name for name in PAGES if name not in SHARING)]


@pytest.fixture
def _free_programs(request):
    """The pages compile more programs than one process may keep."""
    yield
    if request.node.callspec.id not in SHARING:
        jax.clear_caches()


@pytest.mark.usefixtures("_free_programs")
@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, ())) for name in ORDER])
def test_page(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "example"}
    for part, shown in TOOL["run"](PAGES[name], TOOL["parts"](PAGES[name]), variables):
        assert shown if part["image"] else shown.strip(), "the block before an image or an output makes none"
    assert name not in PAGE_CLAIMS or PAGE_CLAIMS[name](variables)


@pytest.mark.slow
@pytest.mark.usefixtures("_free_programs")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook(path, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "notebooks").mkdir()
    monkeypatch.chdir(tmp_path / "notebooks")
    variables = {"__name__": "example"}
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), path.name, "exec"), variables)
    pyplot.close("all")
    assert path.stem not in NOTEBOOK_CLAIMS or NOTEBOOK_CLAIMS[path.stem](variables)


def test_no_example_or_claim_is_left_unrun():
    kinds = {part["kind"] for path in PAGES.values() for part in TOOL["parts"](path)}
    assert kinds <= {"python", "sh", "shell", "toml", "output", "text", "math", None}
    assert set(PAGE_CLAIMS) <= set(PAGES)


def test_each_figure_is_made_by_a_page_and_is_small():
    made = [Path(part["image"]).name for path in PAGES.values() for part in TOOL["parts"](path) if part["image"]]
    files = list(ROOT.glob("docs/**/*.png"))
    assert sorted(made) == sorted(file.name for file in files)
    assert [file.name for file in files if file.stat().st_size > 60_000] == []


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\(docs/(\w+)\.md", (ROOT / "README.md").read_text("utf-8")))
    assert {path.stem for path in ROOT.glob("docs/*.md")} - linked == {"index", "reference"}
