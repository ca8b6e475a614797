import json
import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import safetensors
import safetensors.numpy
from flax import nnx

from spectrajax.training import Network, Plateau, train

KEY = jax.random.key(0)
SLOPES = np.array([1.0, -2.0, 0.5], np.float32)


class Line(Network):
    kind = "test_line"

    def __init__(self, *, inputs=3, noisy=False, rngs):
        super().__init__(inputs=inputs, noisy=noisy)
        self.layer = nnx.Linear(inputs, 1, rngs=rngs)
        self.norm = nnx.BatchNorm(inputs, momentum=0.9, rngs=rngs) if noisy else None
        self.drop = nnx.Dropout(0.1, rngs=rngs) if noisy else None

    def __call__(self, x):
        return self.layer(x if self.norm is None else self.drop(self.norm(x)))[..., 0]


class Other(Network):
    kind = "test_other"


def line(**options):
    return Line(rngs=nnx.Rngs(0), **options)


def draw(key):
    x = 2 + jax.random.normal(key, (32, 3))
    return x, x @ SLOPES + 3


def squares(model, batch):
    return jnp.mean((model(batch[0]) - batch[1]) ** 2)


def run(model=None, loss=squares, data=draw, key=KEY, **options):
    return train(key, line() if model is None else model, loss, data, **{"progress": False} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.adam(0.1), "steps": 1000},
        {"optimizer": optax.adam(0.1), "steps": 1000, "data": draw(KEY), "batch_size": 16},
        {"optimizer": optax.lbfgs(), "steps": 30, "data": draw(KEY)},
    ],
    ids=["on the fly", "minibatches", "lbfgs"],
)
def test_finds_the_line_and_leaves_the_start_alone(options):
    start = line()
    model = run(start, **options).model
    np.testing.assert_allclose(model.layer.kernel[:, 0], SLOPES, atol=1e-2)
    np.testing.assert_array_equal(start.layer.kernel[...], line().layer.kernel[...])


def test_a_loss_gets_fresh_keys_and_the_step_and_is_traced_once():
    traces = []

    def loss(p, batch, key, step):
        traces.append(1)
        return -p["count"] * step - p["walk"] * jax.random.uniform(key)

    model = run({"count": 0.0, "walk": 0.0}, loss, None, optimizer=optax.sgd(1.0), steps=400).model
    assert model["count"] == sum(range(400))
    assert abs(model["walk"] - 200) < 20
    assert len(traces) == 1


def test_the_plateau_compounds_stops_and_the_best_is_kept():
    """Training walks away from what the validation wants, by the rate at each step."""
    options = {"optimizer": optax.sgd(1.0), "steps": 99, "every": 1, "validation": 3.0, "plateau": Plateau(0.5, 2)}
    options["metric"] = lambda p, target: abs(p - target)
    best = run(0.0, lambda p, _: -p, None, **options)
    assert (best.model, best.stopped) == (3, "plateau")
    assert best.history.rate.tolist() == [1] * 5 + [0.5] * 2 + [0.25] * 2
    assert run(0.0, lambda p, _: -p, None, keep_best=False, **options).model == 6.5


def test_steps_that_are_not_finite_are_skipped():
    result = run(0.0, lambda p, _, step: -p / (step % 5 > 0), None, optimizer=optax.sgd(1.0), steps=10)
    assert (result.model, result.history.skipped.tolist()) == (8, [2])
    with pytest.raises(FloatingPointError, match="not finite"):
        run(0.0, lambda p, _: jnp.sqrt(p), None, steps=3)


@pytest.mark.parametrize(
    ("noisy", "options"),
    [(True, {"plateau": Plateau(0.9, 1)}), (False, {"optimizer": optax.lbfgs(), "data": draw(KEY)})],
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, noisy, options):
    options = options | {"steps": 6, "every": 2, "validation": draw(jax.random.key(1))}
    whole = run(line(noisy=noisy), **options)
    first = run(line(noisy=noisy), checkpoint=tmp_path / "run", seconds=0, **options)
    assert (first.stopped, first.history.step.tolist()) == ("seconds", [2])
    second = run(line(noisy=noisy), checkpoint=tmp_path / "run", **options)
    np.testing.assert_array_equal(second.history[:5], whole.history[:5])
    np.testing.assert_array_equal(second.model.layer.kernel[...], whole.model.layer.kernel[...])


def test_the_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "run"
    run(steps=1, checkpoint=path)
    before = path.read_bytes()
    for other in [{"key": jax.random.key(1)}, {"model": line(inputs=4)}, {"optimizer": optax.sgd(1.0)}]:
        with pytest.raises(ValueError, match="another"):
            run(steps=2, checkpoint=path, **other)
    with pytest.raises(ValueError, match="checkpoint file, not a weights file"):
        Line.load(path)
    assert path.read_bytes() == before
    with pytest.raises(FileNotFoundError, match="folder"):
        run(steps=1, checkpoint=tmp_path / "absent" / "run")


def test_the_progress_bar_shows_the_loss(capsys):
    run(steps=3, progress=True)
    assert all(part in shown for shown in [capsys.readouterr().err] for part in ("3/3", "loss="))


def test_several_devices_share_the_batch_and_agree_with_one():
    program = """
import jax, numpy as np
from spectrajax.training import train
shards = []
def loss(p, x):
    jax.debug.inspect_array_sharding(x, callback=lambda s: shards.append(s.shard_shape(x.shape)))
    return ((x @ p - 1) ** 2).mean()
def run(devices):
    data = lambda key: jax.random.normal(key, (8, 3))
    return train(jax.random.key(0), np.ones(3), loss, data, steps=20, devices=devices, validation=np.ones((8, 3))).model
several = run(jax.devices())
assert set(shards) == {(4, 3)}, shards
np.testing.assert_allclose(several, run(None), rtol=1e-5)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": -1}, "steps"),
        ({"every": 0}, "every"),
        ({"plateau": Plateau()}, "validation"),
        ({"batch_size": 4}, "batch_size"),
        ({"batch_size": 4, "data": (np.ones((5, 3)), np.ones(4))}, "first axis"),
        ({"optimizer": optax.adam}, "optimizer"),
        ({"devices": []}, "devices"),
        ({"recipe": {"f": print}}, "recipe"),
        ({"loss": lambda model, batch: model(batch[0])}, "scalar"),
    ],
)
def test_wrong_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**{"steps": 1} | options)


def test_a_file_gives_back_the_network_its_statistics_and_its_recipe(tmp_path):
    model = run(line(noisy=True), steps=60, recipe={"data": "a line"}).model
    np.testing.assert_allclose(model.norm.mean[...], 2, atol=0.2)
    model.save(tmp_path / "w")
    loaded = Network.load(tmp_path / "w")
    assert (type(loaded), loaded.recipe["data"], loaded.recipe["steps"]) == (Line, "a line", 60)
    np.testing.assert_array_equal(loaded(draw(KEY)[0]), model(draw(KEY)[0]))
    with safetensors.safe_open(tmp_path / "w", "numpy") as file:
        assert json.loads(file.metadata()["architecture"]) == {"inputs": 3, "noisy": True}
    with pytest.raises(ValueError, match="kind 'test_line'"):
        Other.load(tmp_path / "w")


def relabelled(path, **changes):
    with safetensors.safe_open(path, "numpy") as file:
        return safetensors.numpy.save(safetensors.numpy.load_file(path), file.metadata() | changes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: b"", "truncated"),
        (lambda path: path.read_bytes()[:40], "truncated"),
        (lambda path: path.read_bytes()[:-1], "truncated"),
        (lambda path: path.read_bytes()[:-2] + b"ab", "checksum"),
        (lambda path: pickle.dumps({"kernel": [1.0] * 9}), "not a safetensors file"),
        (lambda path: safetensors.numpy.save({"a": np.ones(2)}), "did not write it"),
        (lambda path: relabelled(path, version="2"), "upgrade"),
        (lambda path: relabelled(path, recipe="{"), "recipe"),
        (lambda path: relabelled(path, architecture='{"depth": 2}'), "cannot build"),
        (lambda path: relabelled(path, architecture='{"inputs": 1000000000}'), "shape"),
    ],
)
def test_a_bad_file_gets_a_clear_error(tmp_path, spoil, message):
    line().save(tmp_path / "good")
    (tmp_path / "bad").write_bytes(spoil(tmp_path / "good"))
    with pytest.raises(ValueError, match=f"bad .*{message}"):
        Line.load(tmp_path / "bad")
