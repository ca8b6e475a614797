"""The ``multiplet=`` argument: the further lines that accompany each peak's first line."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from spectrajax._core import arguments

# The wavelengths of Kα1 and Kα2, in Å: Deslattes and others, 2003, doi:10.1103/RevModPhys.75.35.
ANODES = {
    "cr_ka": (2.289726, 2.293651),
    "fe_ka": (1.936041, 1.939973),
    "co_ka": (1.788996, 1.792835),
    "cu_ka": (1.5405929, 1.5444274),
    "mo_ka": (0.70931715, 0.713607),
    "ag_ka": (0.55942178, 0.5638131),
}
_KA2_RATIO = 0.5  # the area of Kα2 relative to Kα1, whose level holds twice as many electrons
_LARGEST_SINE = 1 - 1e-6  # nearer to 180°, Kα2 is not reflected at all


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lines:
    """The lines of a multiplet after the first. Each has the first line's shape and width."""

    offsets: Float[Array, " lines"]  # in the units of x; an anode's follow from Bragg's law instead
    ratios: Float[Array, " lines"]
    anode: str = dataclasses.field(metadata={"static": True})

    def shifts(self, position: Float[Array, " peaks"]) -> Float[Array, "lines peaks"]:
        """Each line's offset from a first line at ``position``. For an anode, ``position`` is 2θ in degrees."""
        if not self.anode:
            return self.offsets[:, None] + 0 * position
        first, second = ANODES[self.anode]
        sine = jnp.clip(second / first * jnp.sin(jnp.radians(position / 2)), -_LARGEST_SINE, _LARGEST_SINE)
        return (2 * jnp.degrees(jnp.arcsin(sine)) - position)[None]


def resolve(multiplet: object) -> Lines | None:
    if multiplet is None:
        return None
    allowed = f"multiplet must be one of {', '.join(ANODES)}, or a list of (offset, area_ratio)"
    if isinstance(multiplet, str) and multiplet.lower() not in ANODES:
        raise ValueError(f"{allowed}, not {multiplet!r}")
    anode = multiplet.lower() if isinstance(multiplet, str) else ""
    pairs = arguments.finite("multiplet", [(0, _KA2_RATIO)] if anode else multiplet)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(f"{allowed}, but its shape is {pairs.shape}")
    ratios = arguments.positive("an area_ratio of multiplet", pairs[:, 1])
    return Lines(jnp.asarray(pairs[:, 0], arguments.float_type()), jnp.asarray(ratios, arguments.float_type()), anode)
