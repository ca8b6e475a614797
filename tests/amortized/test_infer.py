from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.optim import Adam

import spectrajax as sj
from spectrajax._cli import SHAPES, main
from spectrajax.amortized import infer

KEY, FIELDS = jax.random.key(7), ("position", "height", "fwhm", "area")
PAPER = {"baseline": None, "noise": 0.01, "shape": "hansen_voigt"}
X = np.linspace(200, 1800, 1000)
PEAKS = sj.Peaks([600.0, 1200.0], [40.0, 15.0], [14.0, 22.0], eta=0.4)


def spectrum(peaks=PEAKS, x=X):
    return 50 + 0.02 * x + np.asarray(sj.evaluate(peaks, x)).sum(0) + np.random.default_rng(0).normal(size=len(x))


def counts(peaks):
    return np.sum(peaks.present, -1)


def test_the_papers_task_in_one_pass():
    task = sj.simulate.hansen(KEY, 1000)
    result = infer(task.y, refine=0, **PAPER)
    assert np.mean(counts(result.peaks) == counts(task.peaks)) >= 0.995
    assert np.mean(sj.log_likelihood(result.peaks, task.y, baseline=None, noise=0.01) < 1300) <= 0.005
    assert_array_equal(result.count_probability.argmax(-1), counts(result.peaks))
    assert_allclose(result.count_probability.sum(-1), 1, atol=1e-4)


@pytest.mark.slow
def test_refinement_drops_peaks_that_only_patch_a_neighbour():
    task = sj.simulate.hansen(KEY, 5000)
    alone, refined = (infer(task.y, refine=steps, **PAPER) for steps in (0, 6))
    assert np.sum(counts(refined.peaks) != counts(task.peaks)) < np.sum(counts(alone.peaks) != counts(task.peaks)) / 2
    assert_array_equal(refined.count_probability.argmax(-1), counts(refined.peaks))


@pytest.mark.parametrize("refine", [0, 6])
def test_the_standard_task(refine):
    task = sj.simulate.standard(KEY, 500)
    result = infer(task.y, X, refine=refine, fallback=False)
    right = np.asarray(counts(result.peaks) == counts(task.peaks))
    assert right.mean() >= 0.98
    assert result.trusted.mean() >= 0.9
    for field in FIELDS:
        error = np.abs(getattr(result.peaks, field)[:, :6] - getattr(task.peaks, field))
        held = (error < 1.96 * getattr(result.stderr, field)[:, :6])[right[:, None] & task.peaks.present]
        assert 0.9 <= held.mean() <= 0.98, field


@pytest.mark.parametrize(
    "peaks",
    [sj.Peaks(900, -60, 20), sj.Peaks(900, 100, 400), sj.Peaks(np.linspace(250, 1750, 40), 50, 10)],
    ids=["negative", "broad", "too many"],
)
def test_strange_peaks_are_not_trusted(peaks):
    assert not infer(spectrum(peaks), X, max_peaks=24, fallback=False).trusted


def areas_agree(result, exact):
    assert counts(result.peaks) == counts(exact.peaks)
    assert np.all(
        np.abs(result.peaks.area - exact.peaks.area) <= np.maximum(2 * exact.stderr.area, 0.03 * exact.peaks.area)
    )


def test_what_instruments_do_is_trusted():
    rng, lopsided = (
        np.random.default_rng(0),
        sj.Peaks(PEAKS.position, 1000 * PEAKS.height, PEAKS.fwhm, eta=0.4, lean=0.1, right_wing=0.3),
    )
    mean = spectrum() - rng.normal(size=len(X))
    smoothed = mean + np.convolve(rng.normal(size=len(X)), [0.5, 0.7, 0.5], "same")
    for y in (spectrum(lopsided), smoothed, rng.poisson(100 * mean), spectrum() + 10 * (X > 900)):
        result = infer(y, X)
        assert result.trusted
        areas_agree(result, sj.analyze(y, X))


def test_a_guide_that_misses_a_peak_is_not_trusted():
    class Tallest(sj.amortized.Guide):
        def propose(self, view):
            return sj.amortized.Proposal(view.guess, 0.1 * jnp.eye(4), jnp.where(view.taken.any(), 20.0, -20.0))

    x = np.linspace(200, 1800, 1024)
    result = infer(np.stack([spectrum(sj.Peaks(600, 40, 14), x), spectrum(x=x)]), x, guide=Tallest())
    assert_array_equal(result.trusted, [True, False])
    assert_array_equal(counts(result.peaks), [1, 2])


def test_missed_peaks_do_not_pass_for_correlated_noise():
    x, faint = np.arange(400.0), sj.Peaks([75, 110, 195, 275], 4, [8, 6, 8, 18], eta=0.5)
    y = 500 + np.asarray(sj.evaluate(faint, x)).sum(0) + np.random.default_rng(0).normal(size=(40, len(x)))
    result = infer(y, x, fallback=False)
    assert not np.any(result.trusted & (counts(result.peaks) < 3))


def test_a_guide_of_an_earlier_release_still_works():
    guide = sj.amortized.Guide.load(Path(__file__).parents[1] / "released/f808119/guide.safetensors")
    result = infer(spectrum(), X, guide=guide)
    assert result.trusted
    assert not result.peaks.lean.any()  # as it would, had the search stood in for the guide
    assert_allclose(result.table()["area"], PEAKS.area, rtol=0.1)


def test_tailing_peaks_of_either_sign():
    peaks = sj.Peaks([600.0, 1200.0], [-200.0, 90.0], [14.0, 22.0], tail=[3.0, 0.8])
    result = infer(spectrum(peaks), X, shape="emg", polarity="both", refine=0)
    assert counts(result.peaks) == 2
    assert_allclose(result.peaks.area[:2], peaks.area, rtol=0.05)
    assert_allclose(result.sample(KEY, 2000).tail.std(0)[:2], result.stderr.tail[:2], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape(shape):
    peaks = sj.Peaks(PEAKS.position, -PEAKS.height, PEAKS.fwhm, shape=shape)
    result = infer(spectrum(peaks), X, shape=shape, polarity="negative")
    assert result.trusted
    assert np.all(np.abs(result.table()["height"] - peaks.height) < 4 * result.stderr.height[:2])


@pytest.mark.slow
def test_counts_are_fitted_under_their_loss():
    y = np.random.default_rng(0).poisson(2 + sj.evaluate(PEAKS, X).sum(0), (20, len(X)))
    result, exact = infer(y, X, loss="poisson"), sj.analyze(y, X, loss="poisson", max_peaks=24)
    assert result.trusted.mean() >= 0.9
    result, exact = (one.match(PEAKS.position, 5) for one in (result, exact))
    assert np.all(np.abs(result.peaks.area - exact.peaks.area) < 2 * exact.stderr.area)


def test_the_count_is_doubted_where_peaks_are_faint():
    rng = np.random.default_rng(1)
    there, height = rng.random((600, 1)) < 0.5, 0.5 * 20 ** rng.random((600, 1))
    y = 50 + there * sj.lineshapes.pseudo_voigt(X, 900, height, 19) + rng.normal(size=(600, 1000))
    stated = np.asarray(infer(y, X).count_probability)
    right = np.mean(stated.argmax(-1) == there[:, 0])
    assert right < 0.85
    assert stated.max(-1).mean() == pytest.approx(right, abs=0.05)


def test_units_order_gaps_and_spikes():
    y = spectrum()
    plain, holed = infer(y, X), np.where(np.arange(1000) % 20 == 0, np.nan, y) + 80 * (np.arange(1000) == 450)
    scaled = infer(1e-12 * y[::-1], X[::-1] + 1e4)
    assert_allclose(scaled.peaks.area, 1e-12 * plain.peaks.area, rtol=1e-3)
    assert_allclose(scaled.baseline[::-1], 1e-12 * plain.baseline, rtol=1e-3)
    uneven = 200 + 800 * (np.linspace(0, 1, 1000) + np.linspace(0, 1, 1000) ** 2)
    for result in (plain, infer(holed, X), infer(spectrum(x=uneven), uneven)):
        assert result.trusted
        assert counts(result.peaks) == 2
        for field in FIELDS:
            assert np.all(
                np.abs(getattr(result.peaks, field)[:2] - getattr(PEAKS, field)) < 4 * getattr(result.stderr, field)[:2]
            )


def test_bad_spectra_leave_their_batch_alone():
    result = infer(np.stack([spectrum(), np.full(1000, np.nan), np.ones(1000)]), X)
    assert_array_equal(result.status, [0, sj.Status.NO_DATA, 0])
    assert_array_equal(counts(result.peaks), [2, 0, 0])
    assert_array_equal(result.trusted[:2], [True, False])
    assert_array_equal(result.peaks.area[0], infer(spectrum(), X).peaks.area)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((result.peaks, result.stderr, result.fitted)))


@pytest.mark.parametrize(("samples", "options"), [(6000, {}), (20_000, {"refine": 0})])
def test_other_lengths_and_widths(samples, options):
    x = np.linspace(200, 1800, samples)
    result = infer(spectrum(x=x), x, **options)
    assert_allclose(result.table()["area"], PEAKS.area, rtol=0.05)


def test_draws_have_the_stated_errors():
    result = infer(spectrum(), X)
    draws = result.sample(KEY, 4000)
    for field in FIELDS:
        assert_allclose(getattr(draws, field).std(0)[:2], getattr(result.stderr, field)[:2], rtol=0.1)
    assert not draws.area[:, 2:].any()


def test_gradients_and_lowering():
    def area(y):
        return infer(y, X, noise=1.0, fallback=False).peaks.area[0]

    y, bump = jnp.asarray(spectrum()), 0.02 * sj.evaluate(PEAKS, X)[0]
    both = jax.jit(jax.value_and_grad(area))
    assert both(y)[1] @ bump == pytest.approx(float(both(y + bump)[0] - both(y - bump)[0]) / 2, rel=0.02)
    assert not both(y * jnp.nan)[1].any()
    assert "callback" not in jax.export.export(jax.jit(area), platforms=["cuda", "tpu"])(y).mlir_module()


def outputs(result):
    draws = result.sample(KEY, 50)
    return jnp.stack(
        [result.peaks.area[0], result.stderr.area[0], result.count_probability[2], draws.height[:, 1].std()]
    )


@pytest.mark.parametrize("changed", ["signal", "weights"])
def test_the_pass_has_the_gradient_of_its_differences(changed):
    """Of a peak, its error, the probability of the count and the draws. The second peak is faint."""
    with jax.enable_x64():
        y = jnp.asarray(spectrum(sj.Peaks([600.0, 1200.0], [40.0, 4.0], [14.0, 22.0], eta=0.4))[::2])
        graph, state = nnx.split(sj.amortized.shipped_guide())
        start, rng = jax.tree.map(lambda a: a.astype(float), (y, state)), np.random.default_rng(0)
        sizes = (1.0, 0.0) if changed == "signal" else (0.0, 0.1)
        way = [
            jax.tree.map(lambda a, s=s: s * rng.normal(size=a.shape), part)
            for s, part in zip(sizes, start, strict=True)
        ]

        @jax.jit
        def moved(by):
            y, state = (jax.tree.map(lambda a, b: a + by * b, *pair) for pair in zip(start, way, strict=True))
            return outputs(infer(y, X[::2], guide=nnx.merge(graph, state), refine=0, max_peaks=4))

        slopes, differences = jax.jacrev(moved)(0.0), (moved(1e-6) - moved(-1e-6)) / 2e-6
    assert np.all(np.abs(differences) > 1e-4), differences
    assert_allclose(slopes, differences, rtol=0.01)


def test_the_pass_runs_nothing_of_the_search():
    size = {
        refine: jax.jit(lambda y, refine=refine: infer(y, X, refine=refine, fallback=False).peaks.area)
        .lower(spectrum())
        .as_text()
        .count(" = stablehlo.")
        for refine in (0, 6)
    }
    assert size[0] < 3500 < size[6] / 3


def test_draws_of_overlapping_peaks_have_their_correlations():
    peaks = sj.Peaks([400, 600, 622, 644, 666, 1200], [40.0, 90, 80, 90, 70, 30], 16.0, eta=0.4)
    result = infer(spectrum(peaks), X)
    area = np.asarray(result.sample(KEY, 8000).area)
    for signs in ([0, 1, 1, 0, 0, 0], [0, 1, -1, 0, 0, 0], [0, 0, 1, -1, 1, 0], [1, 1, 1, 1, 1, 1]):
        error = result.propagate(lambda peaks, signs=signs: peaks.area[:6] @ jnp.array(signs))[1]
        assert np.std(area[:, :6] @ signs) == pytest.approx(float(error), rel=0.1)


@pytest.mark.parametrize("refine", [0, 6])
def test_the_fallback_refits_only_what_is_not_trusted(refine):
    y = np.stack([spectrum(), spectrum(sj.Peaks(900, -60, 20))])
    fast, mended, exact = *(infer(y, X, refine=refine, fallback=on) for on in (False, True)), sj.analyze(y, X)
    assert_array_equal(mended.trusted, [True, False])
    assert_array_equal(mended.stderr.area, [fast.stderr.area[0], exact.stderr.area[1]])
    assert_array_equal(mended.count_probability.argmax(-1), counts(mended.peaks))
    assert_allclose(mended.propagate(lambda peaks: peaks.area[0])[1], mended.stderr.area[:, 0], rtol=0.01)


def test_the_defaults_give_every_peak():
    peaks = sj.Peaks(np.linspace(250, 1750, 40), 50, 10)
    assert counts(infer(spectrum(peaks), X).peaks) == 40
    alone = infer(spectrum(peaks), X, refine=0)
    assert counts(alone.peaks) == 40 or not alone.trusted


def test_as_a_numpyro_guide():
    y, result = spectrum(), infer(spectrum(), X)
    guide, start = sj.amortized.numpyro_guide(result), result.match(PEAKS.position, 5)
    draws = Predictive(guide, num_samples=2000, return_sites=["fwhm", "noise"])(KEY)
    assert_allclose(draws["fwhm"].std(0), start.stderr.fwhm, rtol=0.1)
    run = SVI(sj.bayes.model, guide, Adam(0.01), Trace_ELBO()).run(
        KEY, 400, y, X, start=start.peaks, lam=result.lam, progress_bar=False
    )
    assert np.isfinite(run.losses).all()
    assert np.abs(run.params["shift"]).max() < 0.7  # the guide was close to the model's posterior already
    assert np.abs(run.params["log_scale"]).max() < 0.5


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.setattr("spectrajax._cli.cache.folder", lambda: None)
    monkeypatch.chdir(tmp_path)
    np.savez("in.npz", x=X, y=np.stack([spectrum(), spectrum(sj.Peaks(900, -60, 20))]))
    line = "analyze in.npz --method amortized --no-fallback -o peaks.csv --plot fit.png"
    done = CliRunner().invoke(main, line, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert "not trusted on 1 of 2" in done.output
    assert_allclose(sj.io.read_table("peaks.csv").query("trusted")["position"], PEAKS.position, atol=1)
    refused = CliRunner().invoke(main, "analyze in.npz --method amortized --min-height 3")
    assert refused.exit_code == 2
    assert "--min-height" in refused.output


@pytest.mark.parametrize(
    "option",
    [
        {"baseline": "shirley"},
        {"shape": sj.lineshapes.emg},
        {"shape": "emg", "guide": sj.amortized.shipped_guide()},
        {"polarity": "up"},
        {"loss": "poisson", "refine": 0},
        {"guide": "file"},
        {"refine": -1},
        {"noise": 0},
    ],
)
def test_wrong_arguments_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        infer(spectrum(), X, **option)
