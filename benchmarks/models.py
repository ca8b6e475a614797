"""Saved models, named bands, doublets and mixtures: python benchmarks/models.py refits|bands|doublets|mixtures [FOLDER]

FOLDER holds truth.json, and arrays/NAME.npz files with the arrays x and y.
"""

import itertools
import json
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from report import each, say, table

import spectrajax as sj

KINDS = {"Raman spectra": ("raman",), "Chromatograms": ("hplc", "gc", "lcms", "ic", "sec")}
MOVED, SHARE = 0.5, 0.005  # an area has moved if it does so by more standard errors and by a greater share
REPEATS = 1000


def load(name):
    arrays = np.load(Path(sys.argv[2], "arrays", f"{name}.npz"))
    return arrays["y"], arrays["x"]


def truth():
    return json.loads(Path(sys.argv[2], "truth.json").read_text())


def refit(name, options):
    """How far each area moves, in its errors and as a share of itself."""
    y, x = load(name)
    y = np.atleast_2d(y)[0]
    first = sj.analyze(y, x, **options)
    with tempfile.TemporaryDirectory() as folder:
        first.model().save(path := Path(folder, "model.json"))
        again, first = sj.fit(y, x, model=sj.Model.load(path)).table(), first.table()
    moved = np.abs(again["area"] - first["area"]).to_numpy() / first[["area_stderr", "area"]].to_numpy().T
    print(name, len(first), moved[:, moved[0].argsort()[-4:]].round(4).tolist(), file=sys.stderr, flush=True)
    return moved


def padded(name):
    return (len(load(name)[1]) - 1).bit_length()


def refits():
    rows = []
    for label, kinds in KINDS.items():
        moves, names = [], sorted((name for name in truth() if name.split("_")[0] in kinds), key=padded)
        for _, alike in itertools.groupby(names, padded):
            moves += [refit(name, truth()[name]["options"]) for name in alike]
            jax.clear_caches()  # a process may hold only so many programs
        errors, shares = np.concatenate(moves, -1)
        over = (errors > MOVED) & (shares > SHARE)
        within = sum(np.all((moved[0] <= MOVED) | (moved[1] <= SHARE)) for moved in moves)
        counts = f"{within} of {len(moves)}", f"{np.sum(~over)} of {len(over)}"
        others = each(".2%", np.percentile(shares[over], [50, 100])) if over.any() else ""
        rows.append((label, *counts, each(".2f", np.percentile(errors, [50, 100])), others))
    columns = [
        f"Signals within {MOVED} errors",
        "Areas",
        "Median / largest move, in errors",
        "Of those beyond, as a share",
    ]
    table(["Saved, loaded and fitted again", *columns], rows)


def bands():
    y, x = load("raman_map_particles_renishaw_785")
    y = y.reshape(-1, len(x))
    mean = sj.analyze(y.mean(0), x)
    tallest = mean.table().nlargest(6, "height").sort_values("position")
    name, fwhm = tallest["position"].to_numpy(), tallest["fwhm"].to_numpy()
    rows = []
    for label, given in {"Positions": {}, "Positions and FWHM": {"fwhm": fwhm}}.items():
        result = sj.fit(y, x, position=name, **given)
        away, seen = np.abs(result.peaks.position - name), result.flags & sj.PeakFlag.NOT_DETECTED == 0
        shares = (away > result.peaks.fwhm, away > fwhm, (away > fwhm) & (result.flags == 0), seen)
        rows.append((label, *(f"{np.mean(share):.2%}" for share in shares)))
    columns = ["Further than its own FWHM", "Than the mean spectrum's", "That, and unflagged", "Detected"]
    table([f"Given, of the bands at {each('.0f', name)}", *columns], rows)

    rng, x, heights = np.random.default_rng(0), np.arange(500.0), np.array([0, 0.1, 0.2, 0.3, 0.5])
    weak = sj.lineshapes.pseudo_voigt(x, 300, heights[:, None, None], 12, 0.3)
    y = 5 + 0.01 * x + sj.lineshapes.pseudo_voigt(x, 150, 10, 12, 0.3) + weak + rng.normal(0, 0.1, (5, REPEATS, 500))
    result = sj.fit(np.asarray(y), x, position=[150, 302])
    flagged = np.mean(result.flags[..., 1] & sj.PeakFlag.NOT_DETECTED > 0, -1)
    holds = np.mean(result.peaks.height[..., 1] + 2 * result.stderr.height[..., 1] > heights[:, None], -1)
    rows = [("`NOT_DETECTED`", each(".1%", flagged)), ("Under the height plus two errors", each(".1%", holds))]
    table(["A simulated band, 12 samples wide", f"At {each('g', heights / 0.1)} times the noise"], rows)


def doublets():
    bragg = np.array(truth()["xrd_lab6_srm660c_nist"]["bragg"])
    found = sj.analyze(*load("xrd_lab6_srm660c_nist"), multiplet="cu_ka").table()
    off = found["position"].to_numpy()[np.abs(found["position"].to_numpy() - bragg[:, None]).argmin(-1)] - bragg
    off -= np.polynomial.Polynomial.fit(bragg, off, 2)(bragg)
    say(
        f'With `multiplet="cu_ka"`, the {len(bragg)} reflections of LaB6 give {len(found)} rows. Less a parabola for',
        f"the instrument's shift, they lie within {np.abs(off).max():.4f}° of Bragg's law.",
    )


def mixtures():
    rng, x, amounts = np.random.default_rng(0), np.arange(500.0), np.array([1.0, 0.6])
    rows = []
    for width in (6, 12, 25, 40):
        one = sj.Peaks([150, 250, 330], [5, 10, 4], width, eta=0.3)
        other = sj.Peaks([150 + width / 2, 250 + width / 3, 400], [8, 6, 3], 1.2 * width, eta=0.3)
        references = np.stack([sj.evaluate(peaks, x).sum(0) for peaks in (one, other)])
        curved = 5 + 3 * np.sin(x / 150 + rng.uniform(0, 2 * np.pi, (REPEATS, 1)))
        result = sj.fit(curved + amounts @ references + rng.normal(0, 0.1, (REPEATS, 500)), x, references=references)
        off = np.asarray(result.amounts) - amounts
        covered = np.mean(np.abs(off) < 1.96 * result.amounts_stderr, 0)
        rows.append((width, each("+.2%", off.mean(0) / amounts), each(".1%", covered)))
    table(["FWHM of the references' bands, of 500 samples", "Bias of the two amounts", "95% intervals hold"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (refits, bands, doublets, mixtures)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]]()
