"""The network of `detect.localizer`: rebuild it, or compare it with `matched_filter`."""

import argparse
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import jobs
import numpy as np
import optax
from flax import nnx
from report import each, say, table

import spectrajax as sj
from spectrajax._core.signal import collect
from spectrajax.clean._artefacts import without_spikes
from spectrajax.detect._edge import preprocess
from spectrajax.detect._octaves import _MOST_COLOUR

FILE = Path(__file__).parents[1] / "spectrajax/detect/localizer.safetensors"
STEPS, BATCH, SAMPLES = 6000, 16, 512
MOST = 16  # the most peaks in a crowded signal
RATES = np.array([0.1, 0.05, 0.02, 0.01, 0.005, 0.002])  # of false alarms, at which the threshold is calibrated
BLANKS = 10_000
DETECTORS = ("localizer", "matched_filter")


def prepared(y, x, function, *more):
    """`function(data, *rows)` for each spectrum, as a detector sees it."""
    inputs = collect(y, x)[0]
    inputs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(y), *leaf.shape[1:])), inputs)
    return jax.lax.map(lambda row: function(preprocess(without_spikes(row[0])[0])[0], *row[1:]), (inputs, *more))


def smoothed(key, shape, length):
    """Noise of unit size, from a running mean over `length` samples, of up to 8."""
    white = jax.random.normal(key, (*shape[:-1], shape[-1] + 8))
    return sum((k < length) * white[..., k : k + shape[-1]] for k in range(8)) / jnp.sqrt(length)


def examples(key):
    """Rough signals, with their peaks in samples. A quarter each tail, are crowded, and have more, smoothed noise."""
    *keys, for_noise, for_length = jax.random.split(key, 6)
    parts, count = [], BATCH // 4
    for own, shape, most in zip(keys, ["pseudo_voigt"] * 3 + ["emg"], (6, 6, MOST, 6), strict=True):
        task = sj.simulate.rough(own, count, n=SAMPLES, shape=shape, most_peaks=most)
        position = jnp.interp(task.peaks.position, task.x, jnp.arange(SAMPLES, dtype=float))
        fwhm = task.peaks.fwhm / jnp.interp(task.peaks.position, task.x, jnp.gradient(task.x))
        peaks = (
            jnp.pad(v, ((0, 0), (0, MOST - most)), constant_values=fill)
            for v, fill in [(position, 0), (task.peaks.height, 0), (fwhm, 1)]
        )
        parts.append((task.y, jnp.broadcast_to(task.x, task.y.shape), *peaks))
    y, x, *peaks = map(jnp.concatenate, zip(*parts, strict=True))
    y = y.at[:count].add(8 * smoothed(for_noise, (count, SAMPLES), jax.random.randint(for_length, (count, 1), 2, 9)))
    return prepared(y, x, lambda data, at, height, fwhm: (data, at, height / data.signal.frame.y_unit, fwhm), *peaks)


def cost(model, batch):
    return jnp.mean(jax.vmap(model._cost)(*batch))


def calibrated(model):
    """Set the threshold from the best log odds of blanks, in white noise and in a running mean of five samples."""
    task = sj.simulate.standard(jax.random.key(1), BLANKS, blank=True)
    blanks = task.y, task.baseline + smoothed(jax.random.key(2), task.y.shape, 5)

    def best(data):
        found, odds = model._find(data, jnp.asarray(-6.0))
        return jnp.max(odds, where=found.present, initial=-6), jnp.log(data.space.noise.colour[-1])

    (white, _), (coloured, colour) = map(jax.jit(lambda y: prepared(y, None, best)), blanks)
    slope, constant = np.polyfit(np.log(task.y.shape[-1] / RATES), np.quantile(white, 1 - RATES), 1)
    rise = max(np.quantile(coloured, 0.99) - np.quantile(white, 0.99), 0) / min(np.median(colour), _MOST_COLOUR)
    model.threshold[...] = jnp.array([constant, slope, rise])
    return model


def train(options):
    rate = optax.warmup_cosine_decay_schedule(0, 5e-3, STEPS // 30, STEPS)
    model = sj.training.train(
        jax.random.key(0),
        sj.detect.OctaveLocalizer(rngs=nnx.Rngs(0)),
        cost,
        examples,
        steps=STEPS,
        optimizer=optax.chain(optax.clip_by_global_norm(5.0), optax.adam(rate, b2=0.99)),
        every=500,
        checkpoint=options.output / "localizer.checkpoint",
        recipe={"data": "simulate.rough", "batch_size": BATCH},
    ).model
    calibrated(model).save(FILE)


def near(found, places, reach):
    """Whether each of `places`, `[..., peaks]`, has a detection within `reach`."""
    position = np.where(found.present, found.position, np.inf)
    return np.abs(position[..., None, :] - np.asarray(places)[..., None]).min(-1) < reach


def simulated(_):
    """Other draws than those that the network and its threshold come from."""
    task, blanks = (sj.simulate.standard(jax.random.key(12), 2000, blank=blank) for blank in (False, True))
    rough, rows = sj.simulate.rough(jax.random.key(13), 2000), []
    empty = np.asarray(~rough.peaks.present.any(-1))
    for name in DETECTORS:
        detect = getattr(sj.detect, name)

        def share(task, gain=1, detect=detect):
            return near(detect(gain * task.y, task.x), task.peaks.position, task.peaks.fwhm / 2)[
                task.peaks.present
            ].mean()

        alarms = detect(blanks.y, blanks.x).present.any(-1), detect(rough.y, rough.x).present.any(-1)[empty]
        found = each(".1%", [share(task, gain) for gain in (1e-3, 1, 1e3)]), f"{share(rough):.1%}"
        rows.append((f"`{name}`", *found, each(".1%", [np.mean(some) for some in alarms])))
    header = (
        "Standard peaks found, at gains of 0.001 / 1 / 1,000",
        "Rough peaks found",
        "Blanks with a peak, standard / rough",
    )
    table(["Detector", *header], rows)


def backgrounds(data, count=96):
    """Measured signals, each with places that are far from its maxima, and a peak of one σ at each place."""
    rng = np.random.default_rng(0)
    for name, case in json.loads((data / "truth.json").read_text()).items():
        if "add" not in case:
            continue
        arrays, fwhm, maxima = np.load(data / "arrays" / f"{name}.npz"), case["add"]["fwhm"], np.array(case["maxima"])
        x, y = arrays["x"], np.atleast_2d(arrays["y"])[0]
        quiet = np.all(np.abs(x[:, None] - maxima[:, 0]) > 2 * (fwhm + maxima[:, 1]), -1) & np.isfinite(y)
        at = rng.choice(np.flatnonzero(quiet & (x > x.min() + 3 * fwhm) & (x < x.max() - 3 * fwhm)), count)
        sigma = np.asarray(sj.clean.estimate_noise(y))[at, None]
        yield x, y, x[at], fwhm, np.asarray(sj.lineshapes.pseudo_voigt(x, x[at, None], sigma, fwhm))


def measured(options):
    """A place that has a detection without the added peak counts as a false alarm, though it may hold a real peak."""
    cases, rows = list(backgrounds(options.data)), []
    for name, rate in [(name, rate) for name in DETECTORS for rate in (1e-4, 0.01, 0.3)]:
        detect, hits = getattr(sj.detect, name), []
        for x, y, places, fwhm, added in cases:
            found = detect(y + np.array([0, 2, 3, 5])[:, None, None] * added, x, false_alarm=rate, max_peaks=512)
            hits.append(near(found, places[:, None], fwhm / 2)[..., 0])
        bare, *raised = np.concatenate(hits, -1)
        rows.append((f"`{name}`", f"{rate:g}", f"{bare.mean():.1%}", each(".0%", np.mean(raised, -1))))
    table(["Detector", "`false_alarm`", "With no peak added", "Found at 2σ / 3σ / 5σ"], rows)
    say(f"Each figure is of {len(bare):,} places on {len(cases)} measured signals.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    jobs.run(parser, "the measured signals", train, simulated, measured)
