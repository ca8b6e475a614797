"""On an axis with a large offset the arrays are rounded to float32, but tables and files are not."""

import dataclasses

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import spectrajax as sj
from spectrajax._cli import main
from spectrajax._cli.printing import bands

SAMPLES, CENTRES = np.arange(200.0), np.array([50.3, 100.6, 150.1])
Y = 10 * np.exp(-(((SAMPLES - CENTRES[:, None]) / 5) ** 2)).sum(0) + np.random.default_rng(0).normal(0, 0.1, (2, 200))
AXES = {"megahertz": (230538.0, 0.01), "seconds": (1.7e9 + 77.7, 1.0), "negative and descending": (-3e7, -0.003)}


@dataclasses.dataclass
class Axis:
    origin: float
    step: float

    def __post_init__(self):
        self.x, self.true = self.origin + self.step * SAMPLES, self.origin + self.step * CENTRES

    def fit(self, y):
        return sj.fit(y, self.x, position=self.true + self.step)

    def check(self, table):
        """Positions lie within their errors of the truth, and the ends of a peak on samples at its feet."""
        position, error = (np.sort(np.reshape(np.asarray(table[n]), (2, 3))) for n in ("position", "position_stderr"))
        assert np.all(np.abs(position - np.sort(self.true)) < 4 * error)
        assert np.all(error < 0.05 * abs(self.step))
        for name, side in (("start", -1), ("end", 1)) if "start" in table else ():
            index = (np.asarray(table[name]) - self.origin) / self.step
            np.testing.assert_allclose(index, np.round(index), atol=1e-3)
            assert np.all(side * np.asarray(table[name] - table["position"]) > 10 * abs(self.step))


@pytest.fixture(params=AXES.values(), ids=AXES)
def axis(request):
    return Axis(*request.param)


SECONDS = Axis(*AXES["seconds"])


def test_tables_and_files(axis, tmp_path):
    result = axis.fit(Y)
    table = result.table()
    assert result.peaks.position.dtype == np.float32
    axis.check(table)
    for name in ("t.csv", "t.json", "t.parquet"):
        sj.io.write_table(table, tmp_path / name)
        np.testing.assert_allclose(sj.io.read_table(tmp_path / name)["position"], table["position"], rtol=1e-15)
    for name in ("r.nc", "r.zarr"):
        sj.io.write_dataset(sj.io.to_dataset(result, sj.Spectrum(axis.x, Y)), tmp_path / name)
        axis.check(sj.io.read_dataset(tmp_path / name))


def test_each_spectrum_may_have_its_own_offset():
    origin = np.array([[1.7e9 + 0.3], [5.0]])
    table = sj.fit(Y, origin + SAMPLES, position=origin + CENTRES).table()
    np.testing.assert_allclose(table["position"], (origin + CENTRES).ravel(), rtol=0, atol=0.1)


def test_match_tells_peaks_apart_that_float32_does_not(axis):
    result, wanted = axis.fit(Y), np.append(axis.true[::-1], axis.true[0] + 20 * axis.step)
    expected = result.table()["position"].to_numpy().reshape(2, 3)[:, ::-1]
    for match in (lambda r: r.match(wanted, abs(axis.step)), jax.jit(lambda r: r.match(wanted, abs(axis.step)))):
        position = sj.io.to_dataset(match(result), sj.Spectrum(axis.x, Y))["position"].values
        assert match(result).peaks.present.tolist() == [[True, True, True, False]] * 2
        np.testing.assert_array_equal(position[:, :3], expected)
        np.testing.assert_allclose(position[:, 3], wanted[3], rtol=1e-14)


@pytest.mark.parametrize("origin", [0.0, 0.1, 230538.0, 1.7e9])
def test_a_result_matches_its_own_positions_exactly(origin):
    result = Axis(origin, 1.0).fit(Y)
    for position in (result.peaks.position, result.table()["position"].to_numpy().reshape(2, 3)):
        assert result.match(position, 0).peaks.present.all()


def test_the_bands_of_a_map(axis):
    result = axis.fit(Y)
    axis.check(sj.maps.bands(result).table())
    lines = bands(sj.Spectrum(axis.x, Y), sj.maps.label_bands(result.table()), np.zeros(2, int)).text("f")
    printed = [float(line.split()[0]) for line in lines.splitlines()[2:5]]
    np.testing.assert_allclose(printed, np.sort(axis.true), rtol=0, atol=0.1 * abs(axis.step))


def test_the_plot_draws_and_labels_each_peak_in_its_place():
    ax = sj.plot.analysis(SECONDS.fit(Y), Y, SECONDS.x, index=0, ax=Figure().add_subplot()).axes[0]
    tops = [max(area.get_paths()[0].vertices, key=lambda point: point[1])[0] for area in ax.collections]
    labels = sorted(float(text.get_text().split()[0]) for text in ax.texts)
    np.testing.assert_allclose([tops, labels], [SECONDS.true] * 2, rtol=0, atol=0.6)


def test_under_jit_in_a_batch(tmp_path):
    SECONDS.check(sj.batch.map(SECONDS.fit, Y, progress=False).table())
    SECONDS.check(sj.batch.map(SECONDS.fit, Y, progress=False, jit=False, out=tmp_path / "r.zarr"))


def test_the_command_line(axis, tmp_path, monkeypatch):
    monkeypatch.setattr("spectrajax._cli.cache.folder", lambda: None)
    np.savez(tmp_path / "in.npz", x=axis.x, y=Y)
    done = CliRunner().invoke(main, ["analyze", str(tmp_path / "in.npz"), "-o", str(tmp_path / "peaks.csv")])
    assert done.exit_code == 0, done.output
    axis.check(sj.io.read_table(tmp_path / "peaks.csv"))
    rows = [line.split() for line in done.output.splitlines() if line.count("±") > 1]
    axis.check({"position": [float(row[0]) for row in rows], "position_stderr": [float(row[2]) for row in rows]})


def test_the_guide(axis):
    axis.check(sj.amortized.infer(Y, axis.x).table())


def test_a_posterior(axis):
    for given in ({"position": axis.true}, {"start": axis.fit(Y)}):
        table = sj.bayes.laplace(jax.random.key(0), Y, axis.x, draws=200, **given).table()
        axis.check(table)
        width = (table["position_upper"] - table["position_lower"]) / table["position_stderr"]
        np.testing.assert_allclose(width, 2 * 1.96, rtol=0.25)
        assert np.all((table["position_lower"] < table["position"]) & (table["position"] < table["position_upper"]))
