"""Linearity, repeatability and a tied doublet on measured signals: python benchmarks/measured.py FOLDER

FOLDER holds NAME.npz files, each with the arrays x and y.
"""

import sys
from pathlib import Path

import numpy as np

import spectrajax as sj

STANDARDS = {"0p5": 0.5, "1p5": 1.5, "3": 3.0}  # mM


def load(name):
    arrays = np.load(Path(sys.argv[1], f"{name}.npz"))
    return arrays["y"], arrays["x"]


def linearity():
    times, areas = np.array([10.9, 16.5, 20.4]), []
    for name in STANDARDS:
        result = sj.analyze(*load(f"cal_adenosine_{name}mM_chromeleon6"), shape="emg")
        near = np.abs(np.asarray(result.peaks.position) - times[:, None]) < 0.3
        tallest = np.where(near, result.peaks.height, 0).argmax(-1)
        areas.append([result.peaks.area[tallest], result.integrated_area[tallest]])
        print(f"{name} mM: {result.peaks.present.sum()} peaks, {sj.Status(int(result.status))!r}, areas {areas[-1][0]}")
    for kind, values in zip(("area", "integrated area"), np.transpose(areas, (1, 2, 0)), strict=True):
        squares = [np.corrcoef(list(STANDARDS.values()), one)[0, 1] ** 2 for one in values]
        print(f"R² of {kind} at {times} min: {np.round(squares, 5)}")


def repeats(name):
    y, x = load(name)
    result = sj.analyze(y, x)
    main = result.match([x[y.mean(0).argmax()]], 5)
    for method, band in (("analyze", main), ("fit", sj.fit(y, x, position=[x[y.mean(0).argmax()]]))):
        ratios = []
        for field in ("position", "fwhm"):
            scatter = np.diff(getattr(band.peaks, field)[:, 0]).std() / np.sqrt(2)
            ratios.append(f"{field} {np.median(getattr(band.stderr, field)) / scatter:.2f} (scatter {scatter:.3g})")
        print(f"{name}, {method}: band found in {band.peaks.present.sum()}; stated error over scatter:", *ratios)


def doublet():
    tie = {("area", 1): lambda peaks: 0.75 * peaks.area[0]}
    result = sj.fit(*load("xps_au4f"), position=[92.3, 88.6], baseline="shirley", tie=tie)
    spacing, error = result.propagate(lambda peaks: peaks.position[0] - peaks.position[1])
    print(f"Au 4f: {sj.Status(int(result.status))!r}, R² {result.goodness.r_squared:.4f}")
    print(f"    spacing {spacing:.3f} ± {error:.3f} eV")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    linearity()
    repeats("raman_silicon_100reps_witec")
    repeats("raman_100reps_horiba")
    doublet()
