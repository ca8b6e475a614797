"""An amortized result as a NumPyro guide for ``bayes.model``."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import cholesky, matmul
from spectrajax._results.amortized import Amortized, correlation_of
from spectrajax._results.peaks import shape_of
from spectrajax.amortized._proposals import share
from spectrajax.lineshapes._departures import NAMES

_SAMPLED = ("position", "height", "fwhm", "eta")


def numpyro_guide(result: Amortized, *, name: str = "") -> Callable[..., None]:
    """A NumPyro guide for ``bayes.model(y, x, position=...)``, from ``infer``'s result for the same spectra.

    The guide moves the result's peaks by ``stderr · (L z)``, where ``L`` is the Cholesky factor of their correlations
    and ``z`` is normal with mean ``shift`` and standard deviation ``exp(log_scale)``. Heights and widths move on a
    logarithmic scale. Both parameters start at 0, where the guide is the result's posterior, and ``SVI`` refines them.

    Args:
        result: a result of ``infer``. The model's peaks must be the result's present peaks, in the same order. All
            spectra of a batch must have the same number of peaks: see ``result.match``.
        name: the prefix of the sites, as for the model.

    Returns:
        A function that takes the model's arguments. It has the sites ``position``, ``height``, ``fwhm`` and ``eta``,
        and ``noise`` unless it is called with ``noise=``.

    Raises:
        ValueError: if ``result`` is traced, does not have a Voigt-like shape, has no peak, or has more peaks in some
            spectra than in others.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(256.0), np.random.default_rng(0).normal(0, 0.1, 256)
        >>> y = sj.evaluate(sj.Peaks([80, 170], [8, 4], 10, eta=0.5), x).sum(0) + noise
        >>> result = sj.amortized.infer(y, x, baseline=None, noise=0.1)
        >>> from numpyro import handlers
        >>> guide = sj.amortized.numpyro_guide(result)
        >>> draw = handlers.trace(handlers.seed(guide, 0)).get_trace(y, x, noise=0.1)
        >>> draw["position"]["value"].round().tolist()
        [80.0, 170.0]
    """
    if not isinstance(result, Amortized) or arguments.is_traced(result):
        raise ValueError("result must come from amortized.infer, called outside jit")
    if tuple(name for name in shape_of(result.peaks, None).names if name not in NAMES) != _SAMPLED:
        raise ValueError("result must be of a shape whose only own parameter is eta")
    present = np.asarray(result.peaks.present)
    count = int(present.sum(-1).max(initial=0))
    if not count or not present[..., :count].all():
        raise ValueError("result must have the same number of peaks in each spectrum, and at least one")
    centre, errors = (
        jnp.stack([getattr(p, n)[..., :count] for n in _SAMPLED], -2) for p in (result.peaks, result.stderr)
    )
    factor = jnp.vectorize(cholesky, signature="(n,n)->(n,n)")(correlation_of(result, count, _SAMPLED))
    batch = present.shape[:-1]
    level, relative_error = jnp.log(result.noise).mean(-1), (2 * result.noise.shape[-1]) ** -0.5
    prefix = f"{name}/" * bool(name)

    def guide(*_: object, noise: ArrayLike | None = None, **__: object) -> None:
        size = (*batch, len(_SAMPLED) * count)
        shift, log_scale = (numpyro.param(prefix + part, jnp.zeros(size)) for part in ("shift", "log_scale"))
        normal = dist.Normal(shift, jnp.exp(log_scale)).to_event(len(size))
        unit = jnp.asarray(numpyro.sample(prefix + "_unit", normal, infer={"is_auxiliary": True}))
        moves = errors * matmul(factor, unit[..., None]).reshape(errors.shape)
        sizes = centre[..., 1:3, :] * jnp.exp(moves[..., 1:3, :] / centre[..., 1:3, :])
        eta, slope = share(centre[..., 3, :] + moves[..., 3, :])
        stretch = jnp.log(errors).sum() + jnp.log(jnp.diagonal(factor, 0, -2, -1)).sum()
        stretch += jnp.log(sizes / centre[..., 1:3, :]).sum() + slope.sum()
        values = centre[..., 0, :] + moves[..., 0, :], *jnp.moveaxis(sizes, -2, 0), jnp.clip(eta, 1e-6, 1 - 1e-6)
        for site, value in zip(_SAMPLED, values, strict=True):
            numpyro.sample(prefix + site, dist.Delta(value, -stretch / len(_SAMPLED), event_dim=value.ndim))
        if noise is None:
            moved = level + relative_error * numpyro.param(prefix + "noise_shift", jnp.zeros(batch))
            numpyro.sample(prefix + "noise", dist.LogNormal(moved, relative_error).to_event(len(batch)))

    return guide
