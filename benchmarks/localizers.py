"""Schmidt et al.'s Figures 2, 3 and 4, the default localizer against the Bayes limit, and the two extensions."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot
from report import say, table
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax, voigt_profile

from spectrajax import localize
from spectrajax.simulate._schmidt import schmidt, walk_responses

PSNRS = (0, 3, 6, 9, 12, 15, 18)
WIDTHS = np.arange(1, 8.1, 0.25)
SIZES = (100, 300, 1000, 3000, 10_000)
KEY = jax.random.key(0)


def draw(seed, blocks=1, **options):
    """Blocks of 10,000 spectra: their signals, baselines and positions."""
    tasks = [schmidt(jax.random.fold_in(jax.random.key(seed), block), 10_000, **options) for block in range(blocks)]
    parts = [(t.y, t.baseline, np.where(t.peaks.present, t.peaks.position, np.nan)) for t in tasks]
    y, baseline, position = map(np.concatenate, zip(*parts, strict=True))
    return y, baseline, position if "peaks" in options else position[:, 0]


def voigt(offset):
    return voigt_profile(offset, 1, 1) / voigt_profile(0, 1, 1)


def bayes_limit(y, psnr, step=0.2):
    """The posterior median under the true line shape, position prior and baseline covariance."""
    grid = np.arange(39 + step / 2, 159, step)
    shapes = voigt(np.arange(200)[:, None] - grid)
    filters = np.linalg.solve(walk_responses().T @ walk_responses() + 10 ** (-psnr / 10) * np.eye(200), shapes)
    mass = softmax(y @ filters - 0.5 * np.sum(shapes * filters, 0), 1)
    below = mass.cumsum(1)
    at = np.arange(len(y)), np.argmax(below >= 0.5, 1)
    return grid[at[1]] + step * (0.5 - (below[at] - 0.5) / mass[at])


def error(found, position):
    return float(np.mean(np.abs(np.asarray(found) - position)))


def study(psnr, reruns):
    (y, _, position), (held, _, labels) = draw(1, psnr=psnr), draw(2, psnr=psnr)
    test, baseline, truth = draw(3, 4, psnr=psnr)
    width, by_width = localize.best_width(held, labels, widths=WIDTHS)
    paper = localize.train(KEY, y, position, architecture="paper", width=float(width))
    found = {
        "wavelet": localize.wavelet(test, width),
        "published network": paper(test),
        "oracle peak picking": localize.oracle_peak(test, baseline),
        "oracle convolution": localize.oracle_convolution(test, baseline, voigt(np.arange(40) - 19.5)),
    }
    errors = {name: error(values, truth) for name, values in found.items()}

    def smaller(size, run):
        rows = np.random.default_rng(run).choice(len(y), size, replace=False)
        module = localize.train(KEY, y[rows], position[rows], architecture="paper", width=float(width))
        return error(module(test), truth)

    curve = [np.mean([smaller(size, run) for run in range(reruns)]) for size in SIZES[:-1]]
    curve.append(errors["published network"])
    return {
        "width": width,
        "by_width": by_width,
        "errors": errors,
        "curve": curve,
        "y": y[0],
        "kernel": paper.kernel[...],
    }


def figures(studies, folder):
    def finish(name, ax, x_label):
        ax.set(xlabel=x_label, ylabel="mean absolute error, samples", yscale="log")
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        ax.figure.savefig(folder / f"schmidt_{name}.png", dpi=110, bbox_inches="tight")

    ax = pyplot.subplots()[1]
    for psnr, one in studies.items():
        ax.plot(WIDTHS, one["by_width"], marker="o", markevery=[int(np.argmin(one["by_width"]))], label=f"{psnr} dB")
    finish("2", ax, "width of the Ricker wavelet, samples")

    ax = pyplot.subplots()[1]
    for name in studies[0]["errors"]:
        style = ":" if name.startswith("oracle") else "o-"
        ax.plot(PSNRS, [one["errors"][name] for one in studies.values()], style, label=name)
    finish("3", ax, "PSNR, dB")

    figure, axes = pyplot.subplots(len(PSNRS), 2, figsize=(9, 10), sharex="col", layout="constrained")
    for (left, right), (psnr, one) in zip(axes, studies.items(), strict=True):
        left.plot(one["y"], lw=0.8)
        left.set_ylabel(f"{psnr} dB")
        for name, kernel in ("Ricker", localize.ricker_start(200, one["width"]).kernel), ("learned", one["kernel"]):
            right.plot(kernel / np.linalg.norm(kernel), label=name)
    axes[0, 1].legend()
    axes[-1, 0].set_xlabel("sample")
    axes[-1, 1].set_xlabel("tap")
    figure.savefig(folder / "schmidt_4a.png", dpi=110)

    ax = pyplot.subplots(subplot_kw={"xscale": "log"})[1]
    for psnr, one in studies.items():
        (line,) = ax.plot(SIZES, one["curve"], "o-", label=f"{psnr} dB")
        ax.axhline(one["errors"]["wavelet"], ls=":", color=line.get_color())
    finish("4b", ax, "training spectra (dotted: the wavelet)")


def by_psnr(rows):
    table(["PSNR, dB", *PSNRS], [[name, *(f"{value:#.3g}" for value in values)] for name, values in rows.items()])


def published(reruns, folder):
    studies = {psnr: study(psnr, reruns) for psnr in PSNRS}
    figures(studies, folder)
    rows = {name.capitalize(): [one["errors"][name] for one in studies.values()] for name in studies[0]["errors"]}
    by_psnr(rows | {f"Published network, trained on {SIZES[1]}": [one["curve"][1] for one in studies.values()]})


def default():
    pairs = []
    for psnr in PSNRS:
        (y, _, position), (test, _, truth) = draw(1, psnr=psnr), draw(3, 4, psnr=psnr)
        pairs.append((error(localize.train(KEY, y, position)(test), truth), error(bayes_limit(test, psnr), truth)))
    ours, limit = np.transpose(pairs)
    by_psnr({'**`"softmax"`**, the default': ours, "Bayes limit": limit, "Ratio": ours / limit})


def several_kernels():
    (y, _, position), (test, _, truth) = (draw(seed, size, psnr=12, fwhm=(1.5, 20)) for seed, size in ((4, 1), (5, 4)))
    one, four = (error(localize.train(KEY, y, position, kernels=kernels)(test), truth) for kernels in (1, 4))
    say(f"With FWHM from 1.5 to 20 at 12 dB, it errs by {one:.2f} with one kernel and by {four:.2f} with four.")


def attention():
    (y, _, position), (test, _, truth) = (draw(seed, psnr=18, peaks=(0, 4), fwhm=(2, 11)) for seed in (6, 7))
    found = jax.device_get(localize.train(KEY, y, position).locate(test))
    pairs = []
    for ours, spread, present, true in zip(found.position, found.spread, found.present, truth, strict=True):
        miss = np.abs(ours[present, None] - true[np.isfinite(true)])
        matches = zip(*linear_sum_assignment(np.minimum(miss, 10)), strict=True)
        pairs += [(miss[i, j], spread[i]) for i, j in matches if miss[i, j] <= 1.5]
    miss, spread = np.transpose(pairs)
    say(
        'On 10,000 spectra of 0 to 4 peaks (FWHM 2 to 11, twice their mean FWHM apart or more) at 18 dB, `"attention"`',
        f"has an F1 of {2 * len(miss) / (found.present.sum() + np.isfinite(truth).sum()):.4f} within 1.5 samples, and",
        f"the right count in {np.mean(found.present.sum(1) == np.isfinite(truth).sum(1)):.1%}. Its mean error is",
        f"{miss.mean():.2f}, and {np.mean(miss < 1.96 * spread):.1%} of its errors lie within 1.96 times `spread`.",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=Path("build"), help="the folder to write them to")
    parser.add_argument("--reruns", type=int, default=5, help="for each point of the learning curves")
    parser.add_argument("--only", choices=("paper", "beyond"), help="the paper's figures, or the rest")
    options = parser.parse_args()
    options.figures.mkdir(parents=True, exist_ok=True)
    if options.only != "beyond":
        published(options.reruns, options.figures)
    if options.only != "paper":
        default()
        several_kernels()
        attention()


if __name__ == "__main__":
    main()
