import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from signals import LINE, gaussian, noise, plain

import spectrajax as sj

KEY = jax.random.key(5)


def share_found(result, position, reach):
    return np.abs(np.where(result.present, result.position, np.inf)[..., None, :] - position[..., None]).min(-1) < reach


@pytest.mark.parametrize("gain", [1e-3, 1e3])
def test_the_standard_task_at_any_gain(gain):
    task, blanks = (sj.simulate.standard(KEY, 300, blank=blank) for blank in (False, True))
    found = sj.detect.localizer(gain * task.y, task.x)
    assert share_found(found, task.peaks.position, task.peaks.fwhm / 2)[task.peaks.present].mean() >= 0.99
    assert np.mean(found.present.sum(-1) == task.peaks.present.sum(-1)) >= 0.97
    assert sj.detect.localizer(gain * blanks.y, blanks.x).present.any(-1).mean() <= 0.03


def test_widths_far_beyond_those_of_its_training():
    x, position, fwhm = np.arange(20_000.0), np.array([3000, 8000, 14_000]), np.array([3, 80, 1200])
    y = sj.evaluate(sj.Peaks(position, [30, 10, 5], fwhm), x).sum(0) + np.random.default_rng(0).normal(size=len(x))
    found = sj.detect.localizer(y)
    assert found.present.sum() == 3
    assert np.all(np.abs(found.position[:3] - position) < fwhm / 8)


def test_it_finds_more_faint_peaks_than_the_matched_filter():
    y = LINE + gaussian(250, 0.2) + noise(0, (400, 500))
    own, other = (share_found(d(y), np.array([250]), 6).mean() for d in (sj.detect.localizer, sj.detect.matched_filter))
    assert own > other > 0.1


def test_positions_have_a_gradient_in_the_weights():
    graph, weights, rest = nnx.split(sj.detect.shipped_localizer(), nnx.Param, ...)
    rng, y = np.random.default_rng(0), plain()
    way = jax.tree.map(lambda a: 0.1 * rng.normal(size=a.shape), weights)

    @jax.jit
    def position(by):
        model = nnx.merge(graph, jax.tree.map(lambda a, b: a + by * b, weights, way), rest)
        return sj.detect.localizer(y, model=model, max_peaks=2).position[0]

    difference = (position(0.003) - position(-0.003)) / 0.006
    assert abs(difference) > 0.1
    assert jax.grad(position)(0.0) == pytest.approx(float(difference), rel=0.05)


@pytest.mark.optimised
@pytest.mark.parametrize("architecture", ["softmax", "attention"])
def test_a_users_localizer_at_any_gain(architecture, tmp_path):
    task, test = (sj.simulate.schmidt(key, count, psnr=18) for key, count in ((KEY, 2000), (jax.random.key(6), 50)))
    sj.localize.train(KEY, task.y, task.peaks.position, architecture=architecture, steps=200).save(tmp_path / "file")
    model, true = sj.localize.load(tmp_path / "file"), np.asarray(test.peaks.position)
    assert_allclose(*(model.locate(gain * test.y).probability for gain in (1e-3, 1e3)), atol=0.01)
    for gain in (1e-3, 1, 1e3):
        located = model.locate(gain * test.y)
        assert share_found(located, true, 1).mean() >= 0.95
        assert np.mean(located.present.sum(-1) == 1) >= 0.9
        found = sj.detect.localizer(gain * test.y, 5 + 2 * np.arange(test.y.shape[-1]), model=model)
        assert share_found(found, 5 + 2 * true, 2).mean() >= 0.9


def test_a_wrong_model_is_named():
    with pytest.raises(ValueError, match="model must be a localizer"):
        sj.detect.localizer(plain(), model="file")
