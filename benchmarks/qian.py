"""Figures 3 to 5 and Table 3 of Qian, Wu and Hao, with the false peaks that they do not count.

python benchmarks/qian.py [folder for the figures]
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from report import table

import spectrajax as sj
from spectrajax.plot._detections import detections
from spectrajax.simulate._qian import SPIKES, qian

SNRS = (0.5, *range(1, 21))
RUNS = {6: 500, 13: 500}  # and 100 at each of the others
METHODS = {"cwt_lsnr": "CWT-LSNR", "ridge_lines": "CWT (ridge lines)", "derivative": "DW (derivative)"}
GROUPS = {"single": slice(0, 3), "overlapping": slice(3, 6)}


def score(result, truth):
    """For each run: each peak's error, NaN if it is not within half a FWHM; the false peaks; those on a spike."""
    position = np.where(result.present, result.position, np.inf)
    error = np.abs(position[:, None] - np.asarray(truth.position)[..., None]).min(-1)
    error = np.where(error < np.asarray(truth.fwhm) / 2, error, np.nan)
    spikes = np.sum(np.abs(position[..., None] - np.array(list(SPIKES))) <= 2, (1, 2))
    return error, np.sum(np.isfinite(position), -1) - np.sum(np.isfinite(error), -1), spikes


def curves(scores, group):
    """Over the SNRs: the share of peaks found, and the mean and standard deviation of their errors."""
    errors = [error[:, group] for error, _, _ in scores]
    return np.array([(np.isfinite(e).mean(), np.nanmean(e), np.nanstd(e)) for e in errors]).T


def draw(scores, folder):
    rates, errors = Figure((15, 4), layout="constrained"), Figure((11, 4), layout="constrained")
    (*rate_axes, false_axis), error_axes = rates.subplots(1, 3), errors.subplots(1, 2, sharey=True)
    for k, (name, label) in enumerate(METHODS.items()):
        style = {"marker": "os^"[k], "markersize": 4, "label": label}
        for (title, group), rate_axis, error_axis in zip(GROUPS.items(), rate_axes, error_axes, strict=True):
            found, mean, spread = curves(scores[name], group)
            rate_axis.plot(SNRS, 100 * found, **style)
            rate_axis.set(title=f"{title} peaks", xlabel="SNR, dB", ylabel="found, %")
            error_axis.errorbar(np.add(SNRS, 0.15 * (k - 1)), mean, spread, linewidth=1, **style)
            error_axis.set(title=f"{title} peaks", xlabel="SNR, dB", ylabel="position error")
        false_axis.plot(SNRS, [false.mean() for _, false, _ in scores[name]], **style)
    false_axis.set(title="false peaks", xlabel="SNR, dB", ylabel="in a spectrum")
    for figure, number in ((rates, 4), (errors, 5)):
        figure.axes[0].legend()
        figure.savefig(folder / f"qian_figure_{number}.png", dpi=100)


def summary(rows):
    cells = {}
    for snr, runs in RUNS.items():
        error = rows[SNRS.index(snr)][0]
        label = f"All six peaks found at {snr} dB, of {runs} runs, and their error"
        cells[label] = f"{np.isfinite(error).all(-1).mean():.1%}, {np.nanmean(error):.2f}"
    for title, group in GROUPS.items():
        label = f"{title.capitalize()} peaks found, and their error"
        cells[label] = "{:.1%}, {:.2f} ± {:.2f}".format(*curves(rows, group).mean(-1))
    fooled = [snr for snr, (_, _, spikes) in zip(SNRS, rows, strict=True) if spikes.any()]
    cells["False peaks a run"] = f"{np.mean([false.mean() for _, false, _ in rows]):.3f}"
    return cells | {"Spikes taken for peaks": f"Up to {max(fooled)} dB" if fooled else "None"}


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    scores = {name: [] for name in METHODS}
    for seed, snr in enumerate(SNRS):
        task = qian(jax.random.key(100 + seed), RUNS.get(snr, 100), snr=snr)
        for name in METHODS:
            scores[name].append(score(getattr(sj.detect, name)(task.y, task.x), task.peaks))
    draw(scores, folder)
    example, figure = qian(jax.random.key(0)), Figure((12, 6))
    detections(sj.detect.cwt_lsnr(example.y, example.x), example.y, example.x, title="13 dB", ax=figure.add_subplot())
    figure.savefig(folder / "qian_figure_3.png", dpi=100)

    columns = [summary(rows) for rows in scores.values()]
    table(["", *(f"`{name}`" for name in scores)], [[key, *(one[key] for one in columns)] for key in columns[0]])


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/figures"))
