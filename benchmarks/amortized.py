"""The amortized guide: rebuild the shipped one, or measure it."""

import argparse
import time
from pathlib import Path

import jax
import jobs
import numpy as np
import optax
import peers
import scoring
from report import each, say, table
from timing import in_turns

import spectrajax as sj

GUIDES, STEPS = Path(__file__).parents[1] / "spectrajax/amortized", {"pseudo_voigt": 24_000, "emg": 6000}
# The checksums of the weights that earlier releases shipped, so that checkpoints which began from them still resume.
REPLACED = {"pseudo_voigt": [4139503955, 3610422426], "emg": [4139503955, 2250649173]}
PAPER = {"baseline": None, "noise": 0.01, "shape": "hansen_voigt"}
FAILED = 1300  # the paper's least log-likelihood of a fit
FIELDS = ("position", "height", "fwhm", "eta")


def train(options):
    """The guide for tailing peaks goes on from the other one."""
    guide = None
    for shape, steps in STEPS.items():
        rate = optax.warmup_cosine_decay_schedule(0, 1e-3, steps // 30 + 1, steps + 2)
        guide = sj.amortized.train(
            jax.random.key(0),
            shape=shape,
            guide=guide,
            labelled=True,
            max_peaks=9,
            steps=steps,
            optimizer=optax.chain(optax.clip_by_global_norm(0.5), optax.adam(rate, b2=0.99)),
            every=1000,
            checkpoint=options.output / f"{shape}.checkpoint",
            recipe={"replaces": REPLACED[shape]},
        )
        guide.save(GUIDES / f"{shape}.safetensors")


def counts(peaks):
    return np.asarray(peaks.present).sum(-1)


def on_paper_task(task, **options):
    result = sj.amortized.infer(task.y, **PAPER | options)
    likelihood = np.asarray(sj.log_likelihood(result.peaks, task.y, baseline=None, noise=0.01))
    return result, likelihood


def rates(task, result, likelihood):
    """Of right counts and of failed fits."""
    return f"{np.mean(counts(result.peaks) == counts(task.peaks)):.2%}", f"{np.mean(likelihood < FAILED):.2%}"


def scratch(_):
    start = time.perf_counter()
    guide = sj.amortized.train(jax.random.key(0), sj.simulate.hansen, steps=5000, progress=False, **PAPER)
    seconds, task = time.perf_counter() - start, sj.simulate.hansen(jax.random.key(1), 2000)
    right, failed = rates(task, *on_paper_task(task, guide=guide, refine=0))
    say(
        f"Trained from nothing in {seconds:.0f} s, compilation included, a guide alone counts {right} of the paper's",
        f"task rightly, and {failed} of its fits fail.",
    )


def paper(options):
    """The paper's Figures 4 to 7. SVI and NUTS are told the count and the true positions, for spectra of two peaks."""
    from matplotlib import pyplot

    task, key = sj.simulate.hansen(jax.random.key(1), 2000), jax.random.key(2)
    results = {"guide alone": on_paper_task(task, refine=0), "refined": on_paper_task(task, fallback=False)}
    rows = np.flatnonzero(np.all([counts(p) == 2 for p in (task.peaks, results["guide alone"][0].peaks)], 0))[:256]
    truth, y = jax.tree.map(lambda a: np.asarray(a)[rows, :2], task.peaks), np.asarray(task.y)[rows]
    found = {n: jax.tree.map(lambda a: np.asarray(a)[rows, :2], (r.peaks, r.stderr)) for n, (r, _) in results.items()}
    exact = sj.bayes.nuts(key, y, position=truth.position, progress=False, **PAPER)
    svi = sj.bayes.svi(key, y, position=truth.position, family="mean_field", progress=False, **PAPER)
    found["mean-field SVI"] = svi.peaks, svi.stderr
    likelihoods = {name: pair[1] for name, pair in results.items()}
    likelihoods["mean-field SVI"] = sj.log_likelihood(svi.peaks, y, baseline=None, noise=0.01)

    figure, axes = pyplot.subplot_mosaic("AABB;CDEF;GHIJ", figsize=(13, 10), layout="constrained")
    for name, values in likelihoods.items():
        axes["A"].hist(
            np.maximum(values, FAILED), np.linspace(FAILED, 1680, 60), histtype="step", density=True, label=name
        )
    axes["A"].set(title="Figure 4: the fit", xlabel="log-likelihood; failures at the left end")
    axes["A"].legend(loc="upper left")
    confusion = np.histogram2d(
        counts(task.peaks), counts(results["guide alone"][0].peaks), (np.arange(6), np.arange(7))
    )[0]
    axes["B"].imshow(confusion, cmap="Blues", vmax=2 * confusion.max())
    for (true, got), number in np.ndenumerate(confusion):
        axes["B"].text(got, true, f"{number:.0f}", ha="center", va="center")
    axes["B"].set(title="Figure 5: the count", xlabel="found", ylabel="true")
    lines = []
    for name, (peaks, stderr) in found.items():
        ratios = [np.median(getattr(stderr, field) / getattr(exact.stderr, field)) for field in FIELDS]
        lines.append([name, *(rates(task, *results[name]) if name in results else ("", "")), each(".2f", ratios)])
        for field, upper, lower in zip(FIELDS, "CDEF", "GHIJ", strict=True):
            error = np.abs(getattr(peaks, field) - getattr(truth, field)).ravel()
            axes[upper].hist(np.log10(np.maximum(error, 1e-5)), np.linspace(-5, 1, 37), histtype="step")
            axes[upper].set(title=f"Figure 6: {field}", xlabel="log₁₀ of the absolute error")
            axes[lower].loglog(
                np.ravel(getattr(exact.stderr, field)), np.ravel(getattr(stderr, field)), ".", markersize=2
            )
            axes[lower].plot(*[np.percentile(getattr(exact.stderr, field), [0, 100])] * 2, color="0.5", linewidth=0.5)
            axes[lower].tick_params("x", which="both", labelrotation=45)
            axes[lower].set(title=f"Figure 7: {field}", xlabel="standard deviation by NUTS")
    figure.savefig(options.output / "amortized_paper.png", dpi=90)
    table(["The paper's task", "Right count", "Failed fits", "Deviations over those of `nuts`"], lines)


def standard(_):
    task, blanks = (sj.simulate.standard(jax.random.key(3), 1000, blank=blank) for blank in (False, True))
    rows = []
    for name, options in (("guide alone, `refine=0`", {"refine": 0}), ("refined, no fallback", {"fallback": False})):
        result, empty = (sj.amortized.infer(one.y, one.x, **options) for one in (task, blanks))
        shares = f"{result.trusted.mean():.1%}", f"{empty.peaks.present.any(-1).mean():.1%}"
        rows.append([name, *scoring.cells(scoring.tables(result), task.peaks), *shares])
    table(["The standard task", *scoring.HEADER, "Trusted", "Blanks with a peak"], rows)


def speed(_):
    task = sj.simulate.standard(jax.random.key(0), 512)
    x, y = np.asarray(task.x, float), np.asarray(task.y, float)
    pairs, key = jax.device_get(sj.simulate.hansen(jax.random.key(0), 256, count=2)), jax.random.key(1)

    def row(name, count, ours, peer):
        seconds, first, _ = in_turns(ours=ours, peer=peer)
        ratio, cost = seconds["peer"] / seconds["ours"], 1e3 / count
        return name, *(f"{cost * seconds[k]:.2f}" for k in seconds), f"{ratio:.1f}", f"{first['ours']:.0f}"

    rows = [
        row(
            "One pass, against the peers with `curve_fit`",
            len(y),
            lambda: sj.amortized.infer(y, x, refine=0),
            lambda: peers.pipeline(y, x, peers.with_curve_fit),
        ),
        row(
            "Refined, without the fallback, against `analyze`",
            len(y),
            lambda: sj.amortized.infer(y, x, fallback=False),
            lambda: sj.analyze(y, x),
        ),
        row("The default, against `analyze`", len(y), lambda: sj.amortized.infer(y, x), lambda: sj.analyze(y, x)),
        row(
            "Two peaks of the paper's task, against `svi`",
            len(pairs.y),
            lambda: sj.amortized.infer(pairs.y, **PAPER),
            lambda: sj.bayes.svi(key, pairs.y, position=pairs.peaks.position[:, :2], progress=False, **PAPER),
        ),
    ]
    table(["A batch", "ms a spectrum", "The other's", "Ratio", "First call, s"], rows)
    alone = in_turns(50, one=lambda: sj.amortized.infer(y[0], x))[0]["one"]
    say(f"One spectrum alone takes {1e3 * alone:.1f} ms.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    jobs.run(parser, None, train, scratch, paper, standard, speed)
