"""Whether the tables that `amortized.infer` trusts deserve it."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jobs
import numpy as np
from report import each, say, table
from timing import in_turns

import spectrajax as sj

MAP = "raman_map_particles_renishaw_785"


def counts(peaks):
    return np.asarray(peaks.present).sum(-1)


def agreement(fast, exact):
    """For each strong peak of `analyze` in a trusted spectrum, whether the area is within two errors or 3%."""
    fast, exact = jax.device_get((fast, exact))
    own, height = exact.peaks, exact.peaks.height
    strong = own.present & (height > 0.05 * height.max(-1, keepdims=True)) & (height > 10 * exact.stderr.height)
    apart = np.abs(own.position[..., None] - np.where(fast.peaks.present, fast.peaks.position, np.inf)[..., None, :])
    area = np.take_along_axis(fast.peaks.area, apart.argmin(-1), -1)
    holds = (apart.min(-1) < own.fwhm / 2) & (
        np.abs(area - own.area) <= np.maximum(2 * exact.stderr.area, 0.03 * own.area)
    )
    return holds[strong & fast.trusted[..., None]]


def of(holds):
    return f"{np.sum(holds)} of {len(holds)}"


def measured(options):
    """The Raman spectra and the chromatograms whose maxima are known."""
    kinds = {"Raman spectra": [], "Chromatograms": []}
    for name, case in json.loads((options.data / "truth.json").read_text()).items():
        if "maxima" not in case or not (name.startswith("raman") or case["options"].get("shape") == "emg"):
            continue
        arrays, maxima = np.load(options.data / "arrays" / f"{name}.npz"), np.array(case["maxima"])
        x, y, given = arrays["x"], np.atleast_2d(arrays["y"])[0], case["options"]
        seconds, _, found = in_turns(
            fast=lambda x=x, y=y, given=given: sj.amortized.infer(y, x, fallback=False, **given),
            exact=lambda x=x, y=y, given=given: sj.analyze(y, x, **given),
            clock=time.process_time,
        )
        fast, reach = found["fast"], np.maximum(maxima[:, 1], 3 * np.median(np.abs(np.diff(x)))) / 2
        near = np.abs(fast.table()["position"].to_numpy() - maxima[:, :1]).min(-1, initial=np.inf) <= reach
        verdicts = [bool(fast.trusted)], near if fast.trusted else []
        row = (*verdicts, agreement(fast, found["exact"]), [seconds["exact"] / seconds["fast"]])
        kinds["Raman spectra" if name.startswith("raman") else "Chromatograms"].append(row)
    rows = []
    for kind, cases in kinds.items():
        *verdicts, speeds = (np.concatenate(column) for column in zip(*cases, strict=True))
        rows.append((kind, *(of(v.astype(bool)) for v in verdicts), f"{np.median(speeds):.1f}"))
    table(["Measured", "Trusted", "Maxima found", "Areas that agree", "Median speed"], rows)


def adapted(options):
    """The command trains on the first half of a map, and the guides are tried on the second."""
    arrays = np.load(options.data / "arrays" / f"{MAP}.npz")
    x, (seen, y) = arrays["x"], np.array_split(arrays["y"], 2)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(data := Path(folder, "half.npz"), x=x, y=seen)
        start, path = time.perf_counter(), Path(folder, "guide.safetensors")
        subprocess.run([sys.executable, "-m", "spectrajax", "train", data, "-o", path], check=True, stdout=sys.stderr)
        taken, guide = time.perf_counter() - start, sj.amortized.Guide.load(path)
    seconds, _, found = in_turns(
        Shipped=lambda: sj.amortized.infer(y, x, fallback=False),
        Adapted=lambda: sj.amortized.infer(y, x, fallback=False, guide=guide),
        exact=lambda: sj.analyze(y, x),
        clock=time.process_time,
    )
    exact = found.pop("exact")
    rows = [
        (
            name,
            f"{fast.trusted.mean():.1%}",
            f"{counts(fast.peaks).sum() / counts(exact.peaks).sum():.0%}",
            f"{np.where(fast.trusted, counts(fast.peaks), counts(exact.peaks)).sum() / counts(exact.peaks).sum():.0%}",
            of(agreement(fast, exact)),
            f"{seconds['exact'] / seconds[name]:.1f}",
        )
        for name, fast in found.items()
    ]
    header = "Trusted", "Peaks, of `analyze`'s", "The same, with the fallback", "Areas that agree", "Speed"
    table([f"On {len(y):,} spectra", *header], rows)
    say(f"`spectrajax train` takes {taken:.0f} s.")


def strangers(count=200):
    """By name, simulations: rough ones, and some of kinds that no guide is trained on."""
    rng, task = np.random.default_rng(0), sj.simulate.standard(jax.random.key(4), count)
    own, size = task.peaks, task.peaks.present.shape
    crowd = rng.uniform(260, 1740, (count, 20)), 6 * 17 ** rng.random((count, 20)), rng.uniform(8, 30, (count, 20))
    pairs = np.repeat(own.position[:, :3], 2, -1) + np.repeat(own.fwhm[:, :3], 2, -1) * np.tile([-0.3, 0.3], 3)
    kinds = {
        "Tailing": sj.Peaks(own.position, 3 * own.height, own.fwhm, present=own.present, tail=2.0),
        "Fano": sj.Peaks(own.position, 3 * own.height, own.fwhm, present=own.present, shape="fano", coupling=0.3),
        "Ten times as broad": sj.Peaks(own.position, own.height, 10 * own.fwhm, present=own.present, eta=own.eta),
        "Twenty at random places": sj.Peaks(*crowd, eta=0.5),
        "Doublets, 0.6 FWHM apart": sj.Peaks(
            pairs, rng.uniform(30, 100, size), np.repeat(own.fwhm[:, :3], 2, -1), eta=own.eta
        ),
        "Negative": sj.Peaks(own.position, -own.height, own.fwhm, present=own.present, eta=own.eta),
    }
    yield "`simulate.rough`", sj.simulate.rough(jax.random.key(6), 10 * count)
    for name, peaks in kinds.items():
        y = task.baseline + sj.evaluate(peaks, task.x).sum(-2) + rng.normal(size=task.y.shape)
        yield name, task._replace(y=y, peaks=peaks)


def is_wrong(found, task, share):
    """Whether a peak with this share of the tallest one's height, and 20 times the noise, is missed, split or invented.

    One that is within half a FWHM of another cannot be told from it, and need only lie near a reported peak.
    """
    found, true = jax.device_get((found, task.peaks))
    sizes = [np.abs(peaks.height * peaks.present) for peaks in (true, found)]
    least = np.maximum(share * sizes[0].max(-1), 20 * np.median(task.noise, -1))[:, None]
    strong, reported = (size > least for size in sizes)

    def near(other):
        reach = np.maximum(true.fwhm[..., None], other.fwhm[:, None]) / 2
        return (np.abs(true.position[..., None] - other.position[:, None]) < reach) & other.present[:, None]

    blurred, close = near(true).sum(-1) > 1, near(found) & true.present[..., None]
    ratio = found.height[:, None] / np.where(true.present, true.height, 1)[..., None]
    own = close & (np.abs(true.position[..., None] - found.position[:, None]) < true.fwhm[..., None] / 2)
    missed = ~np.where(blurred, close.any(-1), np.any(own & (ratio > 0.5) & (ratio < 2), -1))
    split = ~blurred & (np.sum(own & reported[:, None] & (own.sum(-2, keepdims=True) == 1), -1) > 1)
    return np.any(strong & (missed | split), -1) | np.any(reported & ~close.any(-2), -1)


def earned(_):
    rows, every = [], []
    for name, task in strangers():
        result = sj.amortized.infer(task.y, task.x, fallback=False)
        trusted, exact = np.asarray(result.trusted), sj.analyze(task.y, task.x)
        wrong = [is_wrong(result.peaks, task, share) for share in (0.25, 0.1)]
        every.append([trusted[wrong[0]], (trusted & ~is_wrong(exact.peaks, task, 0.25))[wrong[0]], trusted[wrong[1]]])
        rows.append((name, f"{result.trusted.mean():.0%}", *map(of, every[-1])))
    rows.append(("All", "", *(of(np.concatenate(column)) for column in zip(*every, strict=True))))
    table(
        ["Peaks", "Trusted", "Wrong at 25%, yet trusted", "And right by `analyze`", "Wrong at 10%, yet trusted"], rows
    )


def faint(_, count=2000):
    """The standard task, with other heights."""
    rng, task, rows = np.random.default_rng(1), sj.simulate.standard(jax.random.key(5), count), []
    own, size = task.peaks, task.peaks.present.shape
    first = (np.arange(size[1]) == 0) & (rng.random((count, 1)) < 0.5)
    kinds = {
        "One peak or none, 0.5 to 10 high": (first, 0.5 * 20 ** rng.random(size)),
        "Up to six, 0.5 to 100 high": (own.present & (rng.random(size) < 0.7), 0.5 * 200 ** rng.random(size)),
        "Up to six, 0.5 to 10 high": (own.present & (rng.random(size) < 0.7), 0.5 * 20 ** rng.random(size)),
        "One to six, 6 to 100 high": (own.present, own.height),
    }
    tasks = {"`simulate.rough`, the guide's prior": sj.simulate.rough(jax.random.key(7), count)}
    for name, (present, height) in kinds.items():
        peaks = sj.Peaks(own.position, height, own.fwhm, present=present, eta=own.eta)
        y = task.baseline + sj.evaluate(peaks, task.x).sum(-2) + rng.normal(size=task.y.shape)
        tasks[name] = task._replace(y=y, peaks=peaks)
    for name, one in tasks.items():
        stated = [np.asarray(sj.amortized.infer(one.y, one.x, refine=k).count_probability) for k in (0, 6)]
        rows.append(
            (name, *(each(".2f", [p.max(-1).mean(), np.mean(p.argmax(-1) == counts(one.peaks))]) for p in stated))
        )
    table(["Peaks, log-uniform in height", "The likeliest count, stated / right: `refine=0`", "By default"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    jobs.run(parser, "the measured signals", measured, adapted, earned, faint)
