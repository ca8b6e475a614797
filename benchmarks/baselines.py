"""The baseline methods: python benchmarks/baselines.py [speed] [accuracy] [picture]"""

import sys
from pathlib import Path

import jax
import numpy as np
from timing import in_turns

import spectrajax as sj
from spectrajax.baseline._methods import METHODS


def rmse(result, task):
    return np.sqrt(np.mean((result.baseline - task.baseline) ** 2, -1)).mean()


def speed():
    import baselines_rs
    import pybaselines

    y = np.asarray(sj.simulate.standard(jax.random.key(0), 2048).y, float)
    fitter, lam = pybaselines.Baseline(np.arange(1000)), 1e6  # baselines-rs takes no other
    for count, rows in ((2048, y), (1, y[:1])):
        seconds, first, curves = in_turns(
            spectrajax=lambda rows=rows: sj.baseline.arpls(rows, lam=lam).baseline,
            pybaselines=lambda rows=rows: [fitter.arpls(row, lam=lam)[0] for row in rows],
            baselines_rs=lambda rows=rows: [baselines_rs.baseline(row, "arpls") for row in rows],
            turns=3 if count > 1 else 50,
        )
        print(f"arPLS on {count}, after {first['spectrajax']:.1f} s for the first call:")
        for name, taken in seconds.items():
            apart = np.median(np.abs(np.subtract(curves[name], curves["spectrajax"])).max(-1))
            ratio = taken / seconds["spectrajax"]
            print(f"    {name}: {1e6 * taken / count:.0f} µs, ratio {ratio:.1f}, apart {apart:.0e}")

    costs = []
    for n in (1000, 10000):
        rows = sj.simulate.standard(jax.random.key(0), 64, n=n).y
        program = jax.jit(lambda y, n=n: sj.baseline.arpls(y, lam=1e6 * (n / 1000) ** 4)).lower(rows).compile()
        taken = in_turns(one=lambda program=program, rows=rows: program(rows))[0]["one"]
        costs.append((taken, program.memory_analysis().temp_size_in_bytes))
    print("ten times the samples: {:.1f} times the time, {:.1f} the memory".format(*np.divide(costs[1], costs[0])))


def accuracy():
    for n in (250, 1000, 8000):
        task = sj.simulate.standard(jax.random.key(1), 256, n=n)
        best = min(rmse(sj.baseline.arpls(task.y, lam=(n / 1000) ** 4 * 10**p), task) for p in np.arange(5, 8, 0.25))
        chosen = rmse(sj.baseline.arpls(task.y), task)
        print(f'{n} samples: lam="auto" has RMSE {chosen:.3f}, {chosen / best:.2f} times that of the best fixed lam')
    task = sj.simulate.standard(jax.random.key(1), 256)
    print("defaults:", ", ".join(f"{name} {rmse(method(task.y), task):.2f}" for name, method in METHODS.items()))


def picture():
    from matplotlib import pyplot

    tasks = sj.simulate.standard(jax.random.key(4), 256), sj.simulate.chromatogram(jax.random.key(1), 256, n=1000)
    figure, panels = pyplot.subplots(len(METHODS), 2, figsize=(10, 1.15 * len(METHODS)), layout="constrained")
    for row, (name, method) in zip(panels, METHODS.items(), strict=True):
        for ax, task in zip(row, tasks, strict=True):
            k = int(task.peaks.present.sum(-1).argmax())
            ax.plot(task.x, task.y[k], color="0.55", linewidth=0.6)
            ax.plot(task.x, method(task.y).baseline[k], color="C3", linewidth=1.1)
            ax.set(xticks=[], yticks=[], ylim=(task.baseline[k].min() - 50, task.baseline[k].max() + 70))
        row[0].set_ylabel(name)
    panels[0, 0].set_title("A simulated spectrum")
    panels[0, 1].set_title("A simulated chromatogram")
    figure.savefig(Path(__file__).parents[1] / "docs" / "baselines.png", dpi=90)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("speed", "accuracy", "picture"):
        {"speed": speed, "accuracy": accuracy, "picture": picture}[part]()
