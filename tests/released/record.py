"""Record a release's interface, and files that it writes. With that release first on the path:

    python tests/released/record.py FOLDER

The files in tests/released/files are those of commit 1f61798, and tests/released/f808119 has what that commit added.
They are never recorded again: a later release adds its own folder, and its own function to ``RECORDERS``.
"""

import contextlib
import json
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import spectrajax as sj

POSITION, HEIGHT, FWHM = np.array([430.0, 470.0]), np.array([[10.0, 6.0], [5.0, 8.0]]), np.array([6.0, 8.0])
X = np.linspace(400, 500, 128)
HALFWAY, STEPS = 4, 8


def spectra():
    """Two spectra of two Gaussian peaks, on a level of 2 with a noise of 0.05."""
    bands = np.exp(-4 * np.log(2) * ((X - POSITION[:, None]) / FWHM[:, None]) ** 2)
    return 2 + HEIGHT @ bands + 0.05 * np.random.RandomState(0).standard_normal((2, len(X)))


def networks():
    """A small one of each kind, by the name of its file."""
    return {
        "paper": sj.localize.PaperLocalizer(n=len(X), width=4.0),
        "softmax": sj.localize.SoftmaxLocalizer(n=len(X)),
        "attention": sj.localize.AttentionLocalizer(max_peaks=2, rngs=nnx.Rngs(0)),
    }


def trained(steps, checkpoint):
    """A localizer whose start and data are the same to the last bit on every machine, as resuming demands."""
    start = sj.localize.PaperLocalizer(n=len(X), width=4.0)
    nnx.update(start, jax.tree.map(lambda leaf: jnp.round(64 * leaf) / 64, nnx.state(start)))
    position = np.arange(30, 100, 10, dtype=np.float32)
    y = np.maximum(1 - np.abs(np.arange(len(X), dtype=np.float32) - position[:, None]) / 8, 0)

    def squares(model, batch):
        return jnp.mean((model(batch[0]) - batch[1] - 1) ** 2)

    options = {"optimizer": optax.adam(1e-3), "every": 2, "checkpoint": checkpoint, "progress": False}
    return sj.training.train(jax.random.key(0), start, squares, (y, position), steps=steps, **options)


def guide_trained(steps, checkpoint, start=None):
    """On spectra of whole numbers, and by default from weights that are the same to the last bit."""
    if start is None:
        start = sj.amortized.Windowed(width=2, depth=1, rngs=nnx.Rngs(0))
        nnx.update(start, jax.tree.map(lambda leaf: jnp.round(8 * leaf) / 8, nnx.state(start)))
    options = {"max_peaks": 2, "batch_size": 2, "checkpoint": checkpoint, "progress": False}
    return sj.amortized.train(jax.random.key(0), np.round(20 * spectra()), guide=start, steps=steps, **options)


def _json(entries):
    """One entry a line."""
    return "{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()) + "\n}\n"


def record_1f61798():
    from interface import interface

    from spectrajax._cli import main

    Path("interface.json").write_text(_json(interface()))
    np.savez("spectra.npz", x=X, y=spectra())
    for name in ("peaks.csv", "peaks.json", "peaks.parquet", "result.nc", "result.zarr"):
        with contextlib.suppress(SystemExit):
            main(["analyze", "spectra.npz", "--max-peaks", "4", "-o", name])
    Path("spectra.npz").unlink()
    stored = sj.io.read_dataset("result.nc")
    values = {"table": sj.io.read_table("peaks.parquet").to_dict("list"), "variables": sorted(stored.data_vars)}
    shutil.make_archive("result.zarr", "gztar", base_dir="result.zarr", owner="root", group="root")
    shutil.rmtree("result.zarr")

    for name, network in networks().items():
        network.with_recipe({"note": name}).save(f"{name}.safetensors")
        values[name] = [np.asarray(leaf).tolist() for leaf in network.locate(spectra())]
    trained(HALFWAY, "checkpoint.safetensors")
    guide_trained(HALFWAY, "guide.checkpoint").save("guide.safetensors")
    unbroken = trained(STEPS, None)
    values |= {"loss": unbroken.history.loss.tolist(), "trained": unbroken.model(spectra()).tolist()}
    Path("values.json").write_text(_json(values))


def weight_sums(network):
    return [float(np.abs(np.asarray(leaf, float)).sum()) for leaf in jax.tree.leaves(nnx.state(network))]


def record_f808119():
    from interface import interface

    Path("interface.json").write_text(_json(interface()))
    y, used = spectra()[0], (X > 405) & (X < 495)
    ratio = HEIGHT[0, 1] * FWHM[1] / (HEIGHT[0, 0] * FWHM[0])
    model = sj.analyze(y, X, where=used, max_peaks=4).model().link(470, to=430, offset=40, ratio=ratio)
    model.fix(430, eta=0).bound(470, fwhm=(5, 12)).save("analyzed.json")
    sj.fit(y, X, position=POSITION, shape="gaussian", baseline=0).model().save("fitted.json")

    options = {"max_peaks": 2, "batch_size": 2, "steps": 2, "progress": False}
    guide = sj.amortized.train(jax.random.key(0), spectra(), X, guide=sj.amortized.shipped_guide(), **options)
    guide.save("guide.safetensors")
    values = {"recipe": guide.recipe, "architecture": guide.architecture, "weights": weight_sums(guide)}
    Path("values.json").write_text(_json(values))


RECORDERS = {"files": record_1f61798, "f808119": record_f808119}

if __name__ == "__main__":
    with contextlib.chdir(sys.argv[1]):
        RECORDERS[Path.cwd().name]()
