"""Steps in a raw signal: a filter's edge, a valve, a change of detector. They belong to the baseline."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import shifted, spread
from spectrajax._core.pyramid import Pyramid
from spectrajax._model.conditions import Conditions
from spectrajax._model.screening import Screened
from spectrajax.clean._noise import Noise

_LASTING = 8  # typical widths for which the signal must stay on its new level; a peak comes back down
_DISTINCT = 14.0  # times the noise; a smaller step may be a weak peak that a slope props up


def _find(raw: Pyramid, noise: Noise, inside: Array, typical: Array) -> Float[Array, " n"]:
    """Half the size of the step at each sample that lies in the middle of one, and 0 elsewhere."""
    levels, n = raw.smooth.shape
    level = jnp.clip(jnp.log2(typical).astype(int) - 1, 0, levels - 1)
    stride = jnp.clip(typical.astype(int), 1, n // _LASTING)
    y = raw.smooth[level]
    padded = jnp.pad(y, n, mode="edge")
    ahead = [lax.dynamic_slice(padded, (n + k * stride,), (n,)) - y for k in range(1, _LASTING + 1)]
    behind = [y - lax.dynamic_slice(padded, (n - k * stride,), (n,)) for k in range(1, _LASTING + 1)]
    half = [(up + down) / 2 for up, down in zip(ahead, behind, strict=True)]
    sign, size = jnp.sign(half[1]), jnp.abs(half[1])
    kept, near, far = (
        functools.reduce(jnp.minimum, [sign * rise for rise in part])
        for part in (ahead[1:] + behind[1:], half[2:5], half[5:])
    )
    net = near - jnp.maximum(far - near, 0)  # less any slope, on which the flank of a peak would pass for a step
    abrupt = (sign * half[0] > 0.6 * size) & (near < 1.3 * size) & (net > 0.6 * size)
    certain = net > jnp.maximum(_DISTINCT * noise.at_levels(jnp.ones((), y.dtype))[level], 1e-4)
    return jnp.where((kept > 0.4 * size) & abrupt & certain & (inside > 2.5 * typical), size, 0)


def free_at_steps(
    raw: Pyramid, now: Conditions, screened: Screened, typical: Array
) -> tuple[Conditions, Float[Array, " n"]]:
    """``now`` with the baseline free to follow each step, and half the size of the step near each sample."""
    x, y, steps = screened.signal.x, raw.smooth[0], _find(raw, now.noise, screened.inside, typical)

    def free() -> tuple[Array, Array]:
        near = spread((steps > 0).astype(x.dtype), x, 2 * typical)
        jump = (near > 0.6) & (jnp.abs(shifted(y, 1) - shifted(y, -1)) > 0.6 * spread(steps, x, 2 * typical))
        give = now.lam * jnp.where(jump, 100, (4 * near / typical) ** 4)
        return jnp.maximum(now.give, give), spread(steps, x, 4 * typical)

    give, size = lax.cond(steps.any(), free, lambda: (now.give, steps))
    return now._replace(give=give), size
