"""The detectors on the standard task: false alarms on blanks, peaks found, and speed against find_peaks_cwt."""

import time

import jax
import numpy as np
from scipy.signal import find_peaks_cwt

import spectrajax as sj

BLANKS, BATCH, PEER_BATCH, TURNS = 5000, 1024, 32, 3
DETECTORS = ("cwt_lsnr", "matched_filter", "ridge_lines", "derivative")
WIDTHS = np.arange(1, 20)


def timed(function, *arguments):
    """Seconds on the clock and on the cores, and the result."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = jax.block_until_ready(function(*arguments))
    return np.array([time.perf_counter(), time.process_time()]) - start, result


def peer(y):
    return [find_peaks_cwt(spectrum, WIDTHS) for spectrum in y]


def accuracy(result, truth):
    distance = np.abs(np.asarray(result.position)[:, None] - np.asarray(truth.position)[..., None])
    near = (distance < np.asarray(truth.fwhm)[..., None] / 2) & np.asarray(result.present)[:, None]
    found = near.any(-1) & np.asarray(truth.present)
    height = np.take_along_axis(np.asarray(result.height), near.argmax(-1), -1)[found] / np.asarray(truth.height)[found]
    false = (np.sum(result.present) - found.sum()) / len(found)
    return (
        f"finds {found.sum() / np.sum(truth.present):.1%}, with {false:.3f} false peaks a spectrum; median error "
        f"{np.median(np.where(near, distance, np.inf).min(-1)[found]):.2f} in position, "
        f"{np.median(np.abs(height - 1)):.0%} in height"
    )


def main():
    task = sj.simulate.standard(jax.random.key(10), BATCH)
    x, y = np.asarray(task.x, float), np.asarray(task.y, float)
    blanks = np.asarray(sj.simulate.standard(jax.random.key(11), BLANKS, blank=True).y, float)
    print(f"find_peaks_cwt: {np.mean([len(p) for p in peer(blanks[:PEER_BATCH])]):.0f} peaks on the mean blank")
    for name in DETECTORS:
        detector = getattr(sj.detect, name)
        compilation = timed(detector, y[0], x)[0][1]
        ours, theirs = [], []
        for _ in range(TURNS):  # in turn, so that both meet the same load
            seconds, result = timed(detector, y, x)
            ours.append(seconds / BATCH)
            theirs.append(timed(peer, y[:PEER_BATCH])[0] / PEER_BATCH)
        (clock, cores), ratio = 1e3 * np.median(ours, 0), np.median(np.divide(theirs, ours), 0)
        print(f"{name}: {accuracy(result, task.peaks)}")
        print(f"    a peak on {np.mean(detector(blanks, x).present.any(-1)):.2%} of {BLANKS} blanks")
        print(f"    {clock:.2f} ms a spectrum, {ratio[0]:.0f} times as fast as find_peaks_cwt")
        print(f"    {cores:.2f} ms of one core, {ratio[1]:.0f} times as fast; {compilation:.0f} s to compile")
    for rate in (0.001, 0.1):
        share = np.mean(sj.detect.matched_filter(blanks, x, false_alarm=rate).present.any(-1))
        print(f"matched_filter at false_alarm={rate}: a peak on {share:.2%} of blanks")


if __name__ == "__main__":
    main()
