"""The detectors on the standard task: false alarms on blanks, peaks found, and speed against find_peaks_cwt."""

import jax
import numpy as np
from report import each, say, table
from scipy.signal import find_peaks_cwt
from timing import in_turns

import spectrajax as sj

BLANKS, BATCH, PEER_BATCH = 5000, 1024, 32
DETECTORS = ("cwt_lsnr", "matched_filter", "ridge_lines", "derivative", "localizer")
WIDTHS = np.arange(1, 20)


def peer(y):
    return [find_peaks_cwt(spectrum, WIDTHS) for spectrum in y]


def accuracy(result, truth):
    distance = np.abs(np.asarray(result.position)[:, None] - np.asarray(truth.position)[..., None])
    near = (distance < np.asarray(truth.fwhm)[..., None] / 2) & np.asarray(result.present)[:, None]
    found = near.any(-1) & np.asarray(truth.present)
    false = (np.sum(result.present) - found.sum()) / len(found)
    return f"{found.sum() / np.sum(truth.present):.1%}", f"{false:.3f}"


def main():
    task = sj.simulate.standard(jax.random.key(10), BATCH)
    x, y = np.asarray(task.x, float), np.asarray(task.y, float)
    blanks = np.asarray(sj.simulate.standard(jax.random.key(11), BLANKS, blank=True).y, float)

    def row(name):
        detector = getattr(sj.detect, name)
        seconds, first, results = in_turns(ours=lambda: detector(y, x), theirs=lambda: peer(y[:PEER_BATCH]))
        cost, alarms = seconds["ours"] / BATCH, np.mean(detector(blanks, x).present.any(-1))
        times = f"{1e3 * cost:.2f}", f"{seconds['theirs'] / PEER_BATCH / cost:.0f}", f"{first['ours']:.0f}"
        return f"`{name}`", *accuracy(results["ours"], task.peaks), f"{alarms:.1%}", *times

    quality = "Peaks found", "False peaks a spectrum", "Blanks with a peak"
    table(["Detector", *quality, "ms a spectrum", "Times as fast as SciPy", "First call, s"], map(row, DETECTORS))
    shares = [np.mean(sj.detect.matched_filter(blanks, x, false_alarm=rate).present.any(-1)) for rate in (0.001, 0.1)]
    say(
        f"SciPy reports {np.mean([len(p) for p in peer(blanks[:PEER_BATCH])]):.0f} peaks on the mean blank. With a",
        f"`false_alarm` of 0.1% / 10%, `matched_filter` finds a peak on {each('.2%', shares)} of blanks.",
    )


if __name__ == "__main__":
    main()
