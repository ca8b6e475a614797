"""analyze against the usual pipelines, on a batch of 512 spectra of the standard task."""

import jax
import numpy as np
import peers
import scoring
from report import table
from timing import in_turns, timed

import spectrajax as sj

BATCH, FEW = 512, 128


def main():
    task, training = (sj.simulate.standard(jax.random.key(seed), size) for seed, size in ((0, BATCH), (1, 100)))
    x, y = np.asarray(task.x, float), np.asarray(task.y, float)
    settings = peers.tune(np.asarray(training.y, float), x, np.asarray(training.peaks.present).sum(-1))
    seconds, first, found = in_turns(
        ours=lambda: sj.analyze(y, x), scipy=lambda: peers.pipeline(y, x, settings, peers.with_curve_fit), turns=5
    )
    slow, by_lmfit = timed(lambda: peers.pipeline(y[:FEW], x, settings, peers.with_lmfit))

    def row(name, taken, tables):
        truth, cost = jax.tree.map(lambda a: a[: len(tables)], task.peaks), taken / len(tables)
        return name, f"{1e3 * cost:.2f}", f"{cost * BATCH / seconds['ours']:.1f}", *scoring.cells(tables, truth)

    own = f"`analyze`, after {first['ours'] - seconds['ours']:.0f} s of compilation"
    rows = [
        row(own, seconds["ours"], scoring.tables(found["ours"])),
        row("The peers, with `curve_fit`", seconds["scipy"], found["scipy"]),
        row(f"The peers, with lmfit, on {FEW}", slow, by_lmfit),
    ]
    table(["Pipeline", "ms a spectrum", "Ratio", *scoring.HEADER], rows)


if __name__ == "__main__":
    main()
