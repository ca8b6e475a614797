"""Effective samples a second of ``nuts``, against a plain NumPyro model with a spline baseline under default NUTS.

Both get one spectrum at a time and the same rough positions. Warm-up is included, and for ``nuts`` the least squares.
"""

import time

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median
from scipy.interpolate import BSpline

import spectrajax as sj

KEY, SPECTRA, PEAKS, SPLINES = jax.random.key(0), 3, 3, 12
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


def timed(function, *arguments):
    start, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, time.process_time() - cpu, result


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

    compiling, _, program = timed(lambda: jax.jit(peer).lower(*spectra[0]).compile())
    first = timed(ours, *spectra[0])[0] - timed(ours, *spectra[0])[0]
    print(f"compilation: nuts {first:.0f} s, plain {compiling:.0f} s")
    ratios = []
    for spectrum in spectra:
        rates = []
        for name, function in (("nuts", ours), ("plain", program)):  # in turn, so that both meet the same load
            seconds, cpu, draws = timed(function, *spectrum)
            least = float(arviz.ess(jax.tree.map(np.asarray, draws)).to_array().min())
            rates.append(least / np.array([seconds, cpu]))
            print(f"{name}: least ESS {least:.0f} in {seconds:.1f} s ({cpu:.1f} s of CPU)", flush=True)
        ratios.append(rates[0] / rates[1])
    print("ratios by the clock and by CPU time:", np.round(ratios, 1).T, "medians", np.median(ratios, 0).round(1))


if __name__ == "__main__":
    main()
