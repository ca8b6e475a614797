"""Counts, false alarms and coverage of analyze on 1,000 spectra of the standard task, under three kinds of noise."""

import jax
import numpy as np
import scoring
from report import table

import spectrajax as sj


def main():
    task = sj.simulate.standard(jax.random.key(2), 1000)
    clean, rng = np.asarray(task.baseline + sj.evaluate(task.peaks, task.x).sum(-2), float), np.random.default_rng(2)

    def smoothed(y):
        white = rng.normal(size=(len(y), y.shape[1] + 4))
        return y + np.lib.stride_tricks.sliding_window_view(white, 5, -1).mean(-1)

    kinds = {
        "White": lambda y: y + rng.normal(size=y.shape),
        "Smoothed over five samples": smoothed,
        "Poisson, 200 counts a unit above -60": lambda y: rng.poisson(200 * (y + 60)) / 200,
    }
    rows = []
    for name, noisy in kinds.items():
        found = scoring.tables(sj.analyze(noisy(clean), task.x))
        alarms = sj.analyze(noisy(np.asarray(task.baseline, float)), task.x).peaks.present.any(-1).mean()
        rows.append([name, *scoring.cells(found, task.peaks), f"{alarms:.1%}"])
    table(["Noise", *scoring.HEADER, "Blanks with a peak"], rows)


if __name__ == "__main__":
    main()
