"""Effective samples a second of ``nuts``, against a plain NumPyro model with a spline baseline under default NUTS.

Both get one spectrum at a time and the same rough positions. Warm-up is included, and for ``nuts`` the least squares.
"""

import functools

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median
from report import say, table
from scipy.interpolate import BSpline
from timing import timed

import spectrajax as sj

KEY, SPECTRA, PEAKS, SPLINES = jax.random.key(0), 10, 3, 12
FIELDS = ("position", "height", "fwhm", "eta")


def plain(y, x, basis, guess):
    with numpyro.plate("peaks", PEAKS):
        position = numpyro.sample("position", dist.Normal(guess, 5))
        height = numpyro.sample("height", dist.HalfNormal(100))
        fwhm = numpyro.sample("fwhm", dist.LogNormal(np.log(15), 0.7))
        eta = numpyro.sample("eta", dist.Uniform())
    weights = numpyro.sample("weights", dist.Normal(y.mean(), 100).expand([SPLINES]))
    curves = sj.lineshapes.pseudo_voigt(x, *(value[:, None] for value in (position, height, fwhm, eta)))
    numpyro.sample(
        "y", dist.Normal(basis @ weights + curves.sum(0), numpyro.sample("noise", dist.HalfNormal(5))), obs=y
    )


def main():
    task = sj.simulate.standard(KEY, 64)
    x, chosen = np.asarray(task.x), np.flatnonzero(task.peaks.present.sum(-1) == PEAKS)[:SPECTRA]
    spectra = [(np.asarray(task.y[k]), np.round(task.peaks.position[k, :PEAKS])) for k in chosen]
    basis = BSpline.design_matrix(x, np.pad(np.linspace(x[0], x[-1], SPLINES - 2), 3, "edge"), 3).toarray()

    def peer(y, guess):
        mcmc = MCMC(NUTS(plain, init_strategy=init_to_median), num_warmup=500, num_samples=1000, progress_bar=False)
        mcmc.run(KEY, y, x, basis, guess)
        return {name: mcmc.get_samples(True)[name] for name in FIELDS}

    def ours(y, guess):
        samples = sj.bayes.nuts(KEY, y, x, position=guess).samples
        return {name: getattr(samples, name).reshape(4, -1, PEAKS) for name in FIELDS}

    compiling, program = timed(lambda: jax.jit(peer).lower(*spectra[0]).compile())
    first = timed(lambda: ours(*spectra[0]))[0] - timed(lambda: ours(*spectra[0]))[0]
    runs = []
    for spectrum in spectra:
        for function in (program, ours):  # in turn, so that both meet the same load
            seconds, draws = timed(functools.partial(function, *spectrum))
            runs.append((float(arviz.ess(jax.tree.map(np.asarray, draws)).to_array().min()), seconds))
    effective, seconds = np.reshape(runs, (len(spectra), 2, 2)).T
    rates, overall = effective / seconds, effective.sum(-1) / seconds.sum(-1)
    table(
        ["", "Effective samples", "Seconds", "Samples a second", "Compilation, s"],
        [
            [name, f"{effective[k].sum():.0f}", f"{seconds[k].sum():.1f}", f"{overall[k]:.0f}", f"{wait:.0f}"]
            for k, (name, wait) in enumerate({"Plain": compiling, "`nuts`": first}.items())
        ],
    )
    least, median, most = np.quantile(rates[1] / rates[0], [0, 0.5, 1])
    say(
        f"The ratio is {overall[1] / overall[0]:.1f} for all ten together. For one spectrum it is {median:.1f} at the",
        f"median, from {least:.1f} to {most:.0f}.",
    )


if __name__ == "__main__":
    main()
