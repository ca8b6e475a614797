"""analyze against the usual pipelines, on a batch of 512 spectra of the standard task."""

import jax
import numpy as np
import peers
import scoring
from timing import timed

import spectrajax as sj

BATCH, TURNS = 512, 3


def main():
    task, training = (sj.simulate.standard(jax.random.key(seed), size) for seed, size in ((0, BATCH), (1, 100)))
    x, y = np.asarray(task.x, float), np.asarray(task.y, float)
    settings = peers.tune(np.asarray(training.y, float), x, np.asarray(training.peaks.present).sum(-1))
    print(f"peers tuned on 100 other spectra: {settings}")

    first, result = timed(lambda: sj.analyze(y, x))
    ours, scipy = [], []
    for _ in range(TURNS):  # in turn, so that both meet the same load
        ours.append(timed(lambda: sj.analyze(y, x))[0])
        scipy.append(timed(lambda: peers.pipeline(y, x, settings, peers.with_curve_fit)))
    own = np.median(ours)
    print(f"analyze: {1e3 * own / BATCH:.2f} ms a spectrum, after {first - own:.0f} s of compilation")
    print("   ", scoring.describe(scoring.tables(result), task.peaks))

    lmfit = timed(lambda: peers.pipeline(y, x, settings, peers.with_lmfit))
    for name, (seconds, found) in (("curve_fit", (np.median([s for s, _ in scipy]), scipy[0][1])), ("lmfit", lmfit)):
        print(f"arPLS + find_peaks + {name}: {1e3 * seconds / BATCH:.1f} ms, {seconds / own:.1f} times as long")
        print("   ", scoring.describe(found, task.peaks))


if __name__ == "__main__":
    main()
