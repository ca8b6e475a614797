"""Each method against NUTS on the standard task, whose peaks are at least two FWHM apart."""

import jax
import numpy as np
from report import each, table
from scoring import FIELDS

import spectrajax as sj

KEY, SPECTRA, DRAWS = jax.random.key(0), 8, 2000
METHODS = {
    "`gibbs`": (sj.bayes.gibbs, {}),
    "`laplace`": (sj.bayes.laplace, {}),
    "`laplace`, `oversample=8`": (sj.bayes.laplace, {"oversample": 8}),
    "`svi`": (sj.bayes.svi, {}),
    "`svi`, mean field": (sj.bayes.svi, {"family": "mean_field"}),
}


def main():
    task = sj.simulate.standard(jax.random.key(1), SPECTRA)
    common = {"start": sj.analyze(task.y, task.x, max_peaks=6), "draws": DRAWS}
    reference = sj.bayes.nuts(KEY, task.y, task.x, **common).table()
    errors, rows = [f"{field}_stderr" for field in FIELDS], []
    for name, (method, options) in METHODS.items():
        found = method(KEY, task.y, task.x, **common, **options).table()
        shift = np.abs((found - reference)[list(FIELDS)].to_numpy() / reference[errors].to_numpy())
        ratio = (found[errors] / reference[errors]).to_numpy()
        spread = f"{ratio.min():.2f} to {ratio.max():.2f}"
        rows.append([name, f"{shift.max():.2f}", spread, each(".2f", np.median(ratio, 0))])
    header = "Means apart, in deviations, at most", "Ratio of deviations", "Its median for each field"
    table([f"Against `nuts`, on {len(reference)} peaks", *header], rows)


if __name__ == "__main__":
    main()
