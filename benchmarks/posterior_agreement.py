"""Each method against NUTS on the standard task, whose peaks are at least two FWHM apart."""

import jax
import numpy as np
from scoring import FIELDS

import spectrajax as sj

KEY, SPECTRA, DRAWS = jax.random.key(0), 8, 2000
WEAK = 15  # times the noise
METHODS = {
    "gibbs": (sj.bayes.gibbs, {}),
    "laplace": (sj.bayes.laplace, {}),
    "laplace, oversample=8": (sj.bayes.laplace, {"oversample": 8}),
    "svi": (sj.bayes.svi, {}),
    "svi, mean field": (sj.bayes.svi, {"family": "mean_field"}),
}


def main():
    task = sj.simulate.standard(jax.random.key(1), SPECTRA)
    common = {"start": sj.analyze(task.y, task.x, max_peaks=6), "draws": DRAWS}
    reference = sj.bayes.nuts(KEY, task.y, task.x, **common).table()
    weak = reference["height"].to_numpy() < WEAK
    errors = [f"{field}_stderr" for field in FIELDS]
    print(f"{len(weak)} peaks, {weak.sum()} of them under {WEAK} times the noise; fields: {FIELDS}")
    for name, (method, options) in METHODS.items():
        table = method(KEY, task.y, task.x, **common, **options).table()
        shift = np.abs((table - reference)[list(FIELDS)].to_numpy() / reference[errors].to_numpy())
        ratio = (table[errors] / reference[errors]).to_numpy()
        print(f"{name}: median ratios {np.median(ratio, 0).round(2)}, flagged {np.mean(table.status > 0):.0%}")
        for label, part in (("weak", weak), ("others", ~weak)):
            spread = f"{ratio[part].min():.2f} to {ratio[part].max():.2f}"
            print(f"    {label}: means within {shift[part].max():.2f} deviations, ratios {spread}", flush=True)


if __name__ == "__main__":
    main()
