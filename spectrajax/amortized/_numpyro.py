"""An amortized result as a NumPyro guide for ``bayes.model``."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from spectrajax._core import arguments
from spectrajax._core.numerics import matmul
from spectrajax._results.amortized import SAMPLED, Amortized, correlation_factor
from spectrajax.amortized._proposals import share


def numpyro_guide(result: Amortized, *, name: str = "") -> Callable[..., None]:
    """A guide for ``bayes.model(y, x, position=...)``, from ``infer``'s result for the same spectra.

    The model's peaks must be the result's present ones, in their order, and a batch's spectra must have equally many:
    see ``result.match``. Untrained, the guide is the result's posterior. ``SVI`` refines it, through the parameters
    ``shift`` and ``log_scale``, which are in units of the standard errors. It has the site ``noise`` unless it is
    called with ``noise=``. ``name`` is as for the model.
    """
    if not isinstance(result, Amortized) or arguments.is_traced(result):
        raise ValueError("result must come from amortized.infer, called outside jit")
    present = np.asarray(result.peaks.present)
    count = int(present.sum(-1).max(initial=0))
    if not count or not present[..., :count].all():
        raise ValueError("result must have the same number of peaks in each spectrum, and at least one")
    centre, errors = (
        jnp.stack([getattr(p, n)[..., :count] for n in SAMPLED], -2) for p in (result.peaks, result.stderr)
    )
    factor, batch = correlation_factor(result, count), present.shape[:-1]
    level, doubt = jnp.log(result.noise).mean(-1), (2 * result.noise.shape[-1]) ** -0.5
    prefix = f"{name}/" * bool(name)

    def guide(*_: Any, noise: Any = None, **__: Any) -> None:
        size = (*batch, len(SAMPLED) * count)
        shift, log_scale = (numpyro.param(prefix + part, jnp.zeros(size)) for part in ("shift", "log_scale"))
        normal = dist.Normal(shift, jnp.exp(log_scale)).to_event(len(size))
        unit = jnp.asarray(numpyro.sample(prefix + "_unit", normal, infer={"is_auxiliary": True}))
        moves = errors * matmul(factor, unit[..., None]).reshape(errors.shape)
        sizes = centre[..., 1:3, :] * jnp.exp(moves[..., 1:3, :] / centre[..., 1:3, :])
        eta, slope = share(centre[..., 3, :] + moves[..., 3, :])
        stretch = jnp.log(errors).sum() + jnp.log(jnp.diagonal(factor, 0, -2, -1)).sum()
        stretch += jnp.log(sizes / centre[..., 1:3, :]).sum() + slope.sum()
        values = centre[..., 0, :] + moves[..., 0, :], *jnp.moveaxis(sizes, -2, 0), jnp.clip(eta, 1e-6, 1 - 1e-6)
        for site, value in zip(SAMPLED, values, strict=True):
            numpyro.sample(prefix + site, dist.Delta(value, -stretch / len(SAMPLED), event_dim=value.ndim))
        if noise is None:
            moved = level + doubt * numpyro.param(prefix + "noise_shift", jnp.zeros(batch))
            numpyro.sample(prefix + "noise", dist.LogNormal(moved, doubt).to_event(len(batch)))

    return guide
