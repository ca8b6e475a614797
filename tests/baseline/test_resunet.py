import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import spectrajax as sj
from spectrajax.baseline import ResUNet, resunet, shipped_resunet, train_resunet
from spectrajax.simulate._raman import raman
from spectrajax.simulate._recombined import recombined

pytestmark = pytest.mark.optimised

KEY = jax.random.key(5)
DATA = Path(__file__).parents[3] / "shared" / "data"


def rmse(found, baseline):
    return np.sqrt(np.mean((found.baseline - baseline) ** 2, -1)).mean()


def test_it_beats_arpls_at_its_best_lam():
    task = sj.simulate.standard(KEY, 64)
    best = min(rmse(sj.baseline.arpls(task.y, lam=10**power), task.baseline) for power in np.arange(5, 8, 0.5))
    assert rmse(resunet(task.y), task.baseline) < 0.75 * best


@pytest.mark.parametrize("n", [3, 100, 20_000])
def test_any_length(n):
    x = np.linspace(0, 1, n)
    baseline = 100 * np.exp(-x)
    y = baseline + (n > 3) * 50 * np.exp(-0.5 * ((x - 0.4) / 0.012) ** 2) + np.random.default_rng(0).normal(size=n)
    assert rmse(resunet(y), baseline) < {3: 10, 100: 1, 20_000: 0.2}[n]


def test_measured_raman_spectra_are_followed_where_they_are_quiet():
    if not DATA.is_dir():
        pytest.skip("the measured signals are not beside the checkout")
    cases = json.loads((DATA / "expected.json").read_text())
    cases = {name: case for name, case in cases.items() if name.startswith("raman") and case.get("quiet")}
    arrays = [np.load(DATA / "arrays" / f"{name}.npz") for name in cases]
    n = max(len(one["x"]) for one in arrays)
    x = np.array([np.pad(one["x"], (0, n - len(one["x"])), "edge") for one in arrays])
    y = np.full(x.shape, np.nan)
    for row, one in zip(y, arrays, strict=True):
        row[: len(one["x"])] = np.atleast_2d(one["y"])[0]
    for (name, case), axis, residual in zip(cases.items(), x, y - resunet(y, x).baseline, strict=True):
        for start, stop in case["quiet"]:
            assert abs(np.nanmedian(residual[(axis > start) & (axis < stop)])) <= 0.03 * case["tallest"], name


def test_the_published_size_and_the_ablations():
    assert nnx.eval_shape(lambda: ResUNet.published(rngs=nnx.Rngs(0))).widths == (32, 48, 72, 108, 162, 243)
    features = jax.random.normal(KEY, (256, 6))
    for variant, cut in (("resunet", "down"), ("unet", "down"), ("resnet", "down"), ("unet", "contracting")):
        model = ResUNet(channels=4, levels=2, variant=variant, rngs=nnx.Rngs(0))
        model.leave.kernel[...] += 1
        layer = model.down[0] if cut == "down" else model.contracting[0].second
        layer.kernel[...] *= 0
        assert bool(model(features).any()) == (cut == "down" and variant != "resnet")  # only a shortcut gets past


def test_the_shipped_network_says_how_it_was_trained():
    assert shipped_resunet().recipe["data"] == "simulate.raman"


def test_training_on_the_users_spectra_with_the_users_loss(tmp_path):
    """The labels lie 3 below the usual baseline, which only training can teach."""
    task = sj.simulate.standard(KEY, 64)
    start, labels = ResUNet(channels=4, levels=2, rngs=nnx.Rngs(0)), task.baseline - 3
    options = {"loss": lambda found, true: jnp.mean(jnp.abs(found - true)), "optimizer": optax.adam(0.01)}
    result = train_resunet(KEY, (task.y, labels), model=start, steps=150, every=50, batch_size=8, **options)
    result.model.save(tmp_path / "weights")
    assert rmse(resunet(task.y, model=ResUNet.load(tmp_path / "weights")), labels) < 1
    assert rmse(resunet(task.y, model=start), labels) > 2


def test_simulated_spectra_are_the_sum_of_their_parts():
    task = raman(KEY, 200, n=300)
    ripple = (task.y - task.baseline - sj.evaluate(task.peaks, task.x).sum(-2)) / task.noise
    assert np.std(ripple) == pytest.approx(1, abs=0.02)
    assert task.peaks.present.sum(-1).min() <= 1 < 40 < task.peaks.present.sum(-1).max()


def test_recombined_spectra_have_the_librarys_peaks_elsewhere():
    x = np.arange(300)
    baseline = np.stack([10 + 0.1 * x, 50 - 0.1 * x])
    library = baseline + 100 * np.exp(-0.5 * ((x - 150) / 4) ** 2) + np.random.default_rng(0).normal(size=(2, 300))
    y, truth = map(np.asarray, recombined(KEY, library, baseline, 200))
    np.testing.assert_allclose(np.diff(truth, 2), 0, atol=1e-4)
    peaked = (y - truth)[(y - truth).max(1) > 20]
    assert len(peaked) / 200 == pytest.approx(7 / 8, abs=0.08)
    assert peaked.argmax(1).std() > 60
    assert abs(np.median(y - truth)) < 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: resunet(np.ones(9), model="weights"), "model"),
        (lambda: ResUNet(variant="vgg", rngs=nnx.Rngs(0)), "variant"),
        (lambda: ResUNet(levels=10, rngs=nnx.Rngs(0)), "levels"),
        (lambda: train_resunet(KEY, np.ones((4, 9)), model=shipped_resunet()), "pair"),
        (lambda: train_resunet(KEY, (np.ones((4, 9)), np.ones(8)), model=shipped_resunet()), "baseline"),
        (lambda: recombined(KEY, np.ones((4, 9)), np.ones(8)), "one shape"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
