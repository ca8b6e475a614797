"""analyze and fit against the usual pipelines: python benchmarks/speed.py simulated | named | measured DATA"""

import json
import sys
import time
from pathlib import Path

import jax
import numpy as np
import peers
import scoring
from report import each, say, table
from timing import both_clocks, in_turns, timed

import spectrajax as sj

BATCH, FEW = 512, 64


def standard():
    """The task, and a function that gives the peers' tables of its first spectra."""
    task = sj.simulate.standard(jax.random.key(0), BATCH)
    x, y = np.asarray(task.x, float), np.asarray(task.y, float)
    return task, lambda count, fit=peers.with_curve_fit: peers.pipeline(y[:count], x, fit)


def simulated():
    task, peer = standard()
    x, y = np.asarray(task.x, float), np.asarray(task.y, float)
    inside = jax.jit(lambda y: sj.analyze(y, x))
    slope = jax.jit(jax.grad(lambda y: sj.analyze(y, x).peaks.area.sum()))
    seconds, first, found = in_turns(
        batch=lambda: sj.analyze(y, x),
        alone=lambda: [sj.analyze(row, x) for row in y[:FEW]],
        inside=lambda: inside(task.y),
        slope=lambda: slope(task.y[:FEW]),
        scipy=lambda: peer(BATCH),
        turns=5,
        clock=both_clocks,
    )
    slow, by_lmfit = timed(lambda: peer(FEW, peers.with_lmfit), both_clocks)
    compiling = {name: f"{(first[name] - seconds[name])[0]:.0f} s" for name in first}

    def row(name, taken, tables):
        truth, cost = jax.tree.map(lambda a: a[: len(tables)], task.peaks), taken / len(tables)
        return (
            name,
            each(".2f", 1e3 * cost),
            each(".2g", seconds["scipy"] / BATCH / cost),
            *scoring.cells(tables, truth),
        )

    alone = jax.tree.map(lambda *leaves: np.stack(leaves), *found["alone"])
    rows = [
        row("`analyze`", seconds["batch"], scoring.tables(found["batch"])),
        row("`analyze` inside your `jit`", seconds["inside"], scoring.tables(found["inside"])),
        row(f"`analyze`, a call for each of {FEW}", seconds["alone"], scoring.tables(alone)),
        row("The peers, with `curve_fit`", seconds["scipy"], found["scipy"]),
        row(f"The peers, with lmfit, on {FEW}", slow, by_lmfit),
    ]
    table(
        ["Pipeline", "ms a spectrum, by the clock / of all cores", "Speed, by the clock / per core", *scoring.HEADER],
        rows,
    )
    say(
        f"A direct call compiles for {compiling['batch']}, and one inside `jit` for {compiling['inside']}. There the",
        f"gradient of the areas costs {(seconds['slope'] / FEW / seconds['inside'] * BATCH)[1]:.1f} times the",
        f"core-seconds of the analysis, and compiles for {compiling['slope']}.",
    )


def named():
    x, position, rng = np.linspace(200, 1800, 1000), np.array([600.0, 900, 1300]), np.random.default_rng(0)
    height, fwhm, eta = (rng.uniform(*ends, (2 * FEW, 3)) for ends in ((10, 80), (12, 25), (0.2, 0.8)))
    peaks = sj.Peaks(position + rng.normal(0, 2, height.shape), height, fwhm, eta=eta)
    y = np.asarray(sj.evaluate(peaks, x), float).sum(-2) + np.polyval([-25, 30, 20], (x - 200) / 1600)
    y, start = y + rng.normal(size=y.shape), np.column_stack(np.broadcast_arrays(position, 40, 18, 0.5))
    stated = {"height": 40.0, "fwhm": 18.0, "baseline": 2, "noise": 1.0, "despike": False}

    def row(name, options):
        def fitted(y):
            result = sj.fit(y, x, position=position, **options)
            return result.peaks, result.stderr, result.baseline, result.flags, result.status

        inside, slope = jax.jit(fitted), jax.jit(jax.grad(lambda y: fitted(y)[0].area.sum()))
        seconds, first, _ = in_turns(
            ours=lambda: inside(y),
            slope=lambda: slope(y),
            scipy=lambda: [peers.named_on_a_parabola(one, x, start) for one in y],
            turns=5,
            clock=time.process_time,
        )
        ratios = seconds["scipy"] / seconds["ours"], seconds["slope"] / seconds["ours"]
        return name, *(f"{ratio:.1f}" for ratio in ratios), each(".0f", [first["ours"], first["slope"]])

    table(
        ["`fit` is given", "Speed per core", "A gradient, in fits", "Compilation, core-seconds: `fit` / its gradient"],
        [row("The positions", {}), row("Also heights, widths, the noise, a parabola and `despike=False`", stated)],
    )


def measured(folder):
    _, peer = standard()
    truth, rows = json.loads(Path(folder, "truth.json").read_text()), []
    for name in sorted(name for name in truth if name.startswith("raman")):
        arrays = np.load(Path(folder, "arrays", f"{name}.npz"))
        x, y, options = arrays["x"], np.atleast_2d(arrays["y"])[0], truth[name]["options"]
        seconds, _, found = in_turns(
            ours=lambda x=x, y=y, options=options: sj.analyze(y, x, **options),
            scipy=lambda: peer(16),
            clock=both_clocks,
        )
        cost = seconds["ours"][1] / len(x) * 1000 / (seconds["scipy"][1] / 16)
        rows.append((cost, f"`{name}`", f"{len(x):,}", int(found["ours"].peaks.present.sum())))
    rows.sort()
    shown = {"The cheapest": rows[0], "The median": rows[len(rows) // 2], "The dearest": rows[-1]}
    table(
        [f"Of {len(rows)}", "Signal", "Samples", "Peaks", "Cost"],
        [(k, *v[1:], f"{v[0]:.1f}") for k, v in shown.items()],
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["simulated"]:
            simulated()
        case ["named"]:
            named()
        case ["measured", folder]:
            measured(folder)
        case _:
            sys.exit(__doc__)
