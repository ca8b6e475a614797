"""The baseline methods: python benchmarks/baselines.py [speed] [accuracy]"""

import sys

import jax
import numpy as np
from report import each, say, table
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

    def race(rows, turns):
        return in_turns(
            spectrajax=lambda: sj.baseline.arpls(rows, lam=lam).baseline,
            pybaselines=lambda: [fitter.arpls(row, lam=lam)[0] for row in rows],
            baselines_rs=lambda: [baselines_rs.baseline(row, "arpls") for row in rows],
            turns=turns,
        )

    (seconds, first, curves), alone = race(y, 3), race(y[:1], 50)[0]

    def row(name):
        apart = np.median(np.abs(np.subtract(curves[name], curves["spectrajax"])).max(-1))
        times = f"{1e6 * seconds[name] / len(y):.0f}", f"{seconds[name] / seconds['spectrajax']:.1f}"
        return name.replace("_", "-"), *times, f"{1e6 * alone[name]:.0f}", f"{apart:.2g}"

    table(["Library", "µs a spectrum", "Ratio", "µs for one alone", "Largest gap, at the median"], map(row, seconds))

    costs = []
    for n in (1000, 10000):
        rows = sj.simulate.standard(jax.random.key(0), 64, n=n).y
        program = jax.jit(lambda y, n=n: sj.baseline.arpls(y, lam=1e6 * (n / 1000) ** 4)).lower(rows).compile()
        taken = in_turns(one=lambda program=program, rows=rows: program(rows))[0]["one"]
        costs.append((taken, program.memory_analysis().temp_size_in_bytes))
    say(
        f"The first call takes {first['spectrajax']:.0f} s.",
        "Ten times the samples take {:.1f} times the time and {:.1f} times the memory.".format(
            *np.divide(*costs[::-1])
        ),
    )


def accuracy():
    ratios = []
    for n in (250, 1000, 8000):
        task = sj.simulate.standard(jax.random.key(1), 256, n=n)
        best = min(rmse(sj.baseline.arpls(task.y, lam=(n / 1000) ** 4 * 10**p), task) for p in np.arange(5, 8, 0.25))
        ratios.append(rmse(sj.baseline.arpls(task.y), task) / best)
    say(f'At 250 / 1,000 / 8,000 samples, `lam="auto"` has {each(".2f", ratios)} times the RMSE of the best fixed λ.')
    task = sj.simulate.standard(jax.random.key(1), 256)
    errors = ", ".join(f"`{name}` {rmse(method(task.y), task):.2f}" for name, method in METHODS.items())
    say(f"The RMSE of each method's defaults is: {errors}.")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("speed", "accuracy"):
        {"speed": speed, "accuracy": accuracy}[part]()
