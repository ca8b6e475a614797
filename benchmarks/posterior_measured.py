"""The posterior of the strongest band of each measured Raman spectrum, against `analyze`."""

import argparse
import json
from pathlib import Path

import jax
import numpy as np
from report import each, table

import spectrajax as sj

KEY, FIELDS, CLOSE = jax.random.key(0), ("position", "area"), 1.5


def distances(method, y, x):
    """In position and area: how far the posterior's mean lies, in the errors of `analyze` and in its own."""
    found = sj.analyze(y, x)
    band = found.match(found.peaks.position[found.peaks.height.argmax()][None], found.peaks.fwhm.min() / 2)
    posterior = method(KEY, y, x, start=band, progress=False)
    apart = [abs(getattr(posterior.peaks, name)[0] - getattr(band.peaks, name)[0]) for name in FIELDS]
    return [
        [d / getattr(one.stderr, name)[0] for d, name in zip(apart, FIELDS, strict=True)] for one in (band, posterior)
    ]


def main(data):
    names = [name for name in json.loads((data / "truth.json").read_text()) if name.startswith("raman")]
    spectra = [np.load(data / "arrays" / f"{name}.npz") for name in names]
    rows = []
    for name in ("laplace", "nuts"):
        apart = np.array([distances(getattr(sj.bayes, name), np.atleast_2d(one["y"])[0], one["x"]) for one in spectra])
        within = (apart < CLOSE).all(-1).sum(0)
        rows.append([f"`{name}`", *(f"{n} of {len(names)}" for n in within), each(".1f", apart[:, 0].max(0))])
    header = f"Within {CLOSE} errors of `analyze`", f"Within {CLOSE} of its own", "Furthest, in position / area"
    table(["The strongest band", *header], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the measured signals")
    main(parser.parse_args().data)
