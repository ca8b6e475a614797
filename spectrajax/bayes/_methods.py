"""The four inference methods, each of which returns a ``Posterior``."""

from __future__ import annotations

import math

from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core.arguments import choice, static_number, whole_number
from spectrajax._core.spectrum import SignalLike
from spectrajax._results.posterior import Posterior
from spectrajax.bayes import _chains, _laplace, _variational
from spectrajax.bayes._running import Method, run
from spectrajax.bayes._setting import PriorsLike

_LEAST_DRAWS = 8  # in a chain: each half needs a variance and an autocorrelation


def laplace(
    key: Array,
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    position: ArrayLike | None = None,
    draws: int = 1000,
    priors: PriorsLike = None,
    progress: bool | None = None,
    oversample: int = 1,
    **options: object,
) -> Posterior:
    """The Laplace approximation: draw from a normal distribution at the posterior's mode.

    The normal has the Gauss–Newton curvature, and is truncated at the priors' bounds. If ``fit`` finds that the noise
    is correlated, the likelihood is tempered to widen the posterior accordingly.

    All four methods take the arguments below, except ``oversample``. Arguments that are static in ``fit`` are static
    here, as are ``draws`` and each method's own options.

    Under differentiation, the posterior shifts with the optimum of ``fit`` and scales with its standard errors. The
    diagnostics and ``log_likelihood`` describe the run and have no gradient. Differentiating with respect to ``priors``
    raises an error.

    Args:
        key: a random key.
        y, x, position: as for ``fit``. A fit is run first, to find the starting point, the baseline's stiffness, the
            spikes to leave out, and how the noise varies along the axis if it is inferred.
        draws: the number of draws for each spectrum.
        priors: NumPyro distributions to replace the defaults, such as ``{"fwhm": dist.LogNormal(2, 0.1)}``, in the
            units of ``x`` and ``y``. The keys are the peaks' parameters, ``"noise"``, ``"baseline"`` and the variables.
        progress: whether to show a progress bar. By default one appears on a terminal after two seconds. There is none
            under ``jit``.
        oversample: if above 1, that many times more points are drawn, and then resampled by their importance weights.
            This recovers the skewed posteriors of weak peaks.
        **options: any keyword of ``fit``. Or ``start``, an ``Analysis`` or ``Peaks`` to use instead of ``position`` and
            the fit. With an ``Analysis``, pass its ``baseline``, ``noise``, ``where``, ``loss`` and ``response`` again.

    Returns:
        A ``Posterior`` with the leading axes of ``y``.

    Examples:
        >>> import jax, numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.bayes.laplace(jax.random.key(0), y, x, position=[60, 120], shape="gaussian")
        >>> [round(height, 1) for height in result.peaks.height[:, 1].tolist()]
        [2.0, 4.0, 6.0]

    References:
        Tierney and Kadane, "Accurate approximations for posterior moments and marginal densities", 1986,
        doi:10.1080/01621459.1986.10478240.
    """
    method = Method(
        _laplace.laplace, (whole_number("draws", draws, _LEAST_DRAWS), whole_number("oversample", oversample, 1))
    )
    return run(method, key, y, x, priors, progress, options | {"position": position})


def svi(
    key: Array,
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    position: ArrayLike | None = None,
    draws: int = 1000,
    priors: PriorsLike = None,
    progress: bool | None = None,
    family: str = "full_rank",
    steps: int = 300,
    **options: object,
) -> Posterior:
    """Stochastic variational inference: maximise the ELBO with Adam, starting from the Laplace approximation.

    It uses the pathwise gradient. The mean-field family is that of Hansen, Alstrøm and Schmidt, "Amortized variational
    peak fitting for spectroscopic data": three normals and a beta for each peak. Unlike in that paper, the priors are
    proper, the normals apply to parameters that are mapped from the priors' range to the real line, the width is the
    true FWHM, and the start is not random.

    Args:
        family: ``"full_rank"``, or ``"mean_field"``, which ignores correlations and so understates the errors.
        steps: the number of optimiser steps.
        key, y, x, position, draws, priors, progress, **options: as for ``laplace``.

    Returns:
        A ``Posterior`` with the leading axes of ``y``.

    Examples:
        >>> import jax, numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.bayes.svi(jax.random.key(0), y, x, position=[60, 120], shape="gaussian")
        >>> [round(height, 1) for height in result.peaks.height[:, 1].tolist()]
        [2.0, 4.0, 6.0]

    References:
        Kucukelbir, Tran, Ranganath, Gelman and Blei, "Automatic differentiation variational inference", Journal of
        Machine Learning Research 18, 2017.
    """
    own = choice("family", family, tuple(_variational.FAMILIES)), whole_number("steps", steps, 1)
    method = Method(_variational.svi, (whole_number("draws", draws, _LEAST_DRAWS), *own))
    return run(method, key, y, x, priors, progress, options | {"position": position})


def nuts(
    key: Array,
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    position: ArrayLike | None = None,
    draws: int = 1000,
    priors: PriorsLike = None,
    progress: bool | None = None,
    chains: int | None = None,
    warmup: int = 100,
    thin: int = 1,
    target_accept: float = 0.85,
    max_depth: int = 8,
    **options: object,
) -> Posterior:
    """NumPyro's No-U-Turn sampler, preconditioned by the Laplace approximation, from whose draws the chains start.

    If the tuned steps are short, as they are for overlapping peaks, the warm-up is repeated up to five times with a
    ``target_accept`` of 0.98. Each repeat uses curved coordinates that are fitted to the points so far. If the steps
    stay short, ``thin`` is tripled, to at least 6. Each NUTS step is followed by a Metropolis step that proposes a draw
    from the approximation.

    Args:
        chains: the number of chains, among which ``draws`` is divided. By default 4, or fewer if 4 does not divide
            ``draws``.
        warmup: the number of steps in which each chain tunes its step size.
        thin: the number of steps for each draw that is kept.
        target_accept: the target acceptance rate. Raise it if there are divergences.
        max_depth: the maximum tree depth. A step evaluates at most ``2**max_depth`` gradients.
        key, y, x, position, draws, priors, progress, **options: as for ``laplace``.

    Returns:
        A ``Posterior`` with the leading axes of ``y``.

    Examples:
        >>> import jax, numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.bayes.nuts(jax.random.key(0), y, x, position=[60, 120], shape="gaussian")
        >>> [round(height, 1) for height in result.peaks.height[:, 1].tolist()]
        [2.0, 4.0, 6.0]

    References:
        Hoffman and Gelman, "The No-U-Turn sampler", Journal of Machine Learning Research 15, 2014.
    """
    lengths = _lengths(draws, chains, warmup, thin)
    own = static_number("target_accept", target_accept, 0.01, 0.999), whole_number("max_depth", max_depth, 1)
    method = Method(_chains.nuts, lengths + own, lengths[1])
    return run(method, key, y, x, priors, progress, options | {"position": position})


def gibbs(
    key: Array,
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    position: ArrayLike | None = None,
    draws: int = 1000,
    priors: PriorsLike = None,
    progress: bool | None = None,
    chains: int | None = None,
    warmup: int = 200,
    thin: int = 8,
    **options: object,
) -> Posterior:
    """Metropolis-within-Gibbs sampling, with each step tuned to 25% acceptance, as in Hansen, Alstrøm and Schmidt.

    Unlike their sampler, it steps along the uncorrelated coordinates of the Laplace approximation, not along the
    parameters. For a posterior that is hard to sample, it repeats the warm-up and thins the draws as ``nuts`` does.

    Args:
        chains: as for ``nuts``.
        warmup: the number of sweeps in which each chain tunes its step sizes.
        thin: the number of sweeps for each draw that is kept.
        key, y, x, position, draws, priors, progress, **options: as for ``laplace``.

    Returns:
        A ``Posterior`` with the leading axes of ``y``.

    Examples:
        >>> import jax, numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(200.0), np.random.default_rng(0).normal(0, 0.02, (3, 200))
        >>> growing = sj.lineshapes.gaussian(x, 120, np.array([[2], [4], [6]]), 10)
        >>> y = 5 + sj.lineshapes.gaussian(x, 60, 8, 10) + growing + noise
        >>> result = sj.bayes.gibbs(jax.random.key(0), y, x, position=[60, 120], shape="gaussian")
        >>> [round(height, 1) for height in result.peaks.height[:, 1].tolist()]
        [2.0, 4.0, 6.0]

    References:
        Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data".
    """
    lengths = _lengths(draws, chains, warmup, thin)
    return run(
        Method(_chains.gibbs, lengths, lengths[1]), key, y, x, priors, progress, options | {"position": position}
    )


def _lengths(draws: int, chains: int | None, warmup: int, thin: int) -> tuple[int, int, int, int]:
    draws = whole_number("draws", draws, _LEAST_DRAWS)
    if chains is None:
        chains = math.gcd(draws, 4) if draws >= 4 * _LEAST_DRAWS else 1
    if draws % whole_number("chains", chains, 1) or draws < chains * _LEAST_DRAWS:
        raise ValueError(f"draws must be a multiple of chains, with at least {_LEAST_DRAWS} for each, not {draws}")
    return draws, int(chains), whole_number("warmup", warmup, 0), whole_number("thin", thin, 1)
