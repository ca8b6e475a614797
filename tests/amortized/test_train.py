import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from scipy.stats import norm

import spectrajax as sj
from spectrajax._engine.likelihood import weighted
from spectrajax.amortized import Guide, Proposal, Published, Windowed, cyclic_schedule, infer, train
from spectrajax.amortized._objective import TrainingExample, log_counts, log_likelihoods
from spectrajax.amortized._observation import gather, observe
from spectrajax.amortized._proposals import MeanField

pytestmark = pytest.mark.optimised

KEY = jax.random.key(3)
KNOWN = {"baseline": None, "noise": 0.02}


def one_or_none(key, count):
    """Short spectra, half of them with a peak, and the peaks' positions."""
    position, there = jax.random.uniform(key, (2, count, 1))
    y = (there < 0.5) * sj.lineshapes.pseudo_voigt(jnp.arange(48), 16 + 16 * position, 0.6, 8.0)
    return (
        y + 0.02 * jax.random.normal(jax.random.fold_in(key, 1), y.shape),
        16 + 16 * position[:, 0],
        there[:, 0] < 0.5,
    )


def test_the_objective_has_the_one_likelihood():
    x, peaks = np.arange(200.0), sj.Peaks([60, 140], [10, 4], [9, 14], eta=0.3)
    curves = sj.evaluate(peaks, x)
    y = 0.01 * x + curves.sum(0) + np.random.default_rng(0).normal(0, 0.3, 200)
    model, inputs, _ = gather(y, None, "pseudo_voigt", "auto", 0.3, None, "gaussian")

    @jax.jit
    def prefixes(inputs):
        signal = jax.tree.map(lambda a: a[0], inputs).signal()
        example = TrainingExample(observe(model, signal, None), weighted(signal, jnp.asarray(1e5)), 0 * signal.y)
        # The prior on the baseline's level and slope is as wide as the signal's range, and not as its unit.
        return log_likelihoods(example, curves / signal.frame.y_unit)[0] + 2 * jnp.log(signal.frame.y_unit)

    expected = sj.log_likelihood(
        sj.Peaks([60, 140], [10, 4], [9, 14], present=np.tri(3, 2, -1), eta=0.3), y, noise=0.3, lam=1e5
    )
    assert_allclose(prefixes(inputs), expected, rtol=1e-4)


def test_the_counts_follow_from_the_stops():
    assert_allclose(np.exp(log_counts(jax.scipy.special.logit(jnp.array([0.1, 0.5])))), [0.1, 0.45, 0.45], rtol=1e-5)


@pytest.mark.parametrize(
    "proposal",
    [
        Proposal(jnp.array([5, 1, 2, 0.5]), jnp.diag(jnp.array([1, 0.1, 0.1, 0.5])).at[2, 1].set(0.03), 0, 0),
        MeanField(jnp.array([5, 2.7, 7.4]), jnp.array([1, 0.3, 0.8]), jnp.array([1.2, 1.1]), 0),
    ],
)
def test_densities_are_those_of_the_draws(proposal):
    """Under any proposal, the mean of p/q is 1 for a normalised p."""
    peaks, density = jax.vmap(proposal._draw)(jax.random.split(KEY, 100_000))
    other = norm.logpdf(peaks, [5, 2.7, 7.4, 0.5], [0.7, 0.2, 0.5, 0.1]).sum(-1)
    assert np.exp(other - density).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_a_windowed_guide_learns_from_unlabelled_spectra(tmp_path):
    y, position, there = one_or_none(KEY, 600)
    start = Windowed(width=32, depth=2, rngs=nnx.Rngs(0))
    train(KEY, y[100:], guide=start, max_peaks=2, steps=1500, progress=False, **KNOWN).save(tmp_path / "guide")
    before, after = (
        infer(y[:100], guide=guide, refine=0, **KNOWN) for guide in (start, Guide.load(tmp_path / "guide"))
    )
    assert np.mean(after.peaks.present.sum(-1) == there[:100]) >= 0.98
    assert np.median(before.goodness.chi_square[there[:100]]) > 100
    assert np.median(after.goodness.chi_square[there[:100]]) < 55


@pytest.mark.slow
def test_the_published_guide_learns_by_the_relaxed_elbo():
    start = Published(n=48, channels=16, kernel=9, tallest=50, widest=16, rngs=nnx.Rngs(0))
    options = {"optimizer": optax.adam(cyclic_schedule(3000, 1e-4, 3e-3, 400)), "steps": 3000, "progress": False}
    guide = train(
        KEY, lambda key, count: one_or_none(key, count)[0], guide=start, max_peaks=1, relaxed=True, **options, **KNOWN
    )
    y, position, there = one_or_none(KEY, 100)
    result = infer(y, guide=guide, refine=0, **KNOWN)
    assert np.mean(result.peaks.present.sum(-1) == there) >= 0.9
    assert np.median(np.abs(result.peaks.position[:, 0] - position)[there]) < 0.5
    with pytest.raises(ValueError, match="48 samples"):
        infer(np.ones(50), guide=guide)


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss", ["poisson", "student_t", lambda y, fitted: jnp.hypot(1, y - fitted)], ids=["counts", "Student", "own"]
)
def test_a_guide_learns_under_a_loss(loss):
    """Of negative peaks in counts."""
    _, position, there = one_or_none(KEY, 600)
    rate = 100 - 80 * there[:, None] * sj.lineshapes.pseudo_voigt(np.arange(48), position[:, None], 1, 8.0)
    y, given = np.random.default_rng(0).poisson(rate), {"baseline": 0, "polarity": "negative"}
    start = Windowed(width=32, depth=2, rngs=nnx.Rngs(0))
    guide = train(KEY, y[100:], guide=start, loss=loss, max_peaks=2, steps=600, progress=False, **given)
    heights = (infer(y[:100], guide=one, refine=0, **given).peaks.height.min(-1) for one in (start, guide))
    before, after = (np.median(np.abs(height[there[:100]] + 80)) for height in heights)
    assert after < 5 < before


@pytest.mark.slow
def test_a_guide_learns_from_the_true_peaks_of_a_simulator():
    options = {"baseline": None, "noise": 0.01, "shape": "hansen_voigt"}
    guide = train(KEY, sj.simulate.hansen, labelled=True, steps=1500, progress=False, **options)
    task = sj.simulate.hansen(jax.random.key(9), 200)
    found = infer(task.y, guide=guide, refine=0, **options)
    assert np.mean(found.peaks.present.sum(-1) == task.peaks.present.sum(-1)) >= 0.95


@pytest.mark.parametrize("data", [np.ones((4, 48)), lambda key, count: one_or_none(key, count)[0]])
def test_labels_need_a_simulation(data):
    with pytest.raises(ValueError, match="labelled needs"):
        train(KEY, data, labelled=True, steps=1, progress=False)


def test_the_papers_schedule():
    rates = [cyclic_schedule()(step) for step in (0, 2000, 4000, 2_002_000)]
    assert_allclose(rates, [1e-6, 1e-4, 1e-6, 1e-5], rtol=1e-5)
