"""The model of a signal: peaks, plus a baseline whose linear part is integrated out."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.numerics import cell_widths, matmul
from spectrajax._core.signal import Frame, Inputs, collect
from spectrajax._core.smoother import Smoother, smoother
from spectrajax._core.span import Span, polynomials
from spectrajax._core.spectrum import SignalLike, values_of
from spectrajax._core.types import BaselineLike, LamLike, LossLike, MultipletLike, ResponseLike
from spectrajax._engine import inelastic
from spectrajax._engine import loss as losses
from spectrajax._engine import response as responses
from spectrajax._engine.loss import Loss, Terms
from spectrajax._engine.response import Response
from spectrajax.lineshapes._shape import Shape

SMOOTH, KNOWN, POLYNOMIAL, FUNCTION = "auto", "known", "polynomial", "function"
BASELINE, NOISE, AMOUNTS = "baseline", "noise", "amounts"  # as names of parameters
PROFILE_STEPS = 6  # each cuts the baseline's error to about a quarter under a robust loss, and far more for counts

Marginal = Smoother | Span


class Data(NamedTuple):
    """The inputs of a weighted least-squares fit."""

    x: Float[Array, " n"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    compliance: Float[Array, " n"]  # the prior variance of a smooth baseline's bends (changes of slope)
    terms: Terms | None = None  # the loss that these least squares approximate near one fitted curve

    @property
    def freedom(self) -> Float[Array, " n"]:
        """A smooth baseline's degrees of freedom per sample, valid where weights and compliance vary slowly."""
        return jnp.minimum(jnp.sqrt(jnp.sqrt(self.weights * self.compliance * cell_widths(self.x) ** 2) / 8), 0.9)

    @property
    def measured(self) -> Float[Array, " n"]:
        return self.y if self.terms is None else self.terms.y

    @property
    def strength(self) -> Array | float:
        """The factor that multiplies the loss, and therefore a penalty too."""
        return 1.0 if self.terms is None else self.terms.strength

    def rest(self, marginal: Marginal, mean: Array, steps: int = PROFILE_STEPS) -> Float[Array, " n"]:
        """The signal, or under a loss the working signal, less ``mean``. Smoothing it gives the best baseline."""
        if self.terms is None:
            return self.y - mean
        return self.terms.profile(self.y, self.weights, marginal, mean, steps) - mean

    def cost(self, marginal: Marginal, mean: Array, steps: int = PROFILE_STEPS) -> Array:
        """χ², or twice the loss, at the best baseline and with that baseline's prior."""
        if self.terms is None:
            return jnp.sum(marginal.whiten(self.y - mean) ** 2)
        baseline, bends = marginal.split(self.rest(marginal, mean, steps))
        return 2 * self.terms.total(mean + baseline) + jnp.sum(bends**2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Peaks and a baseline. The parameter vector is the flat table of peaks, the baseline's own, then the variables."""

    shape: Shape
    function: Callable | None
    start: PyTree
    kind: str = dataclasses.field(metadata={"static": True})
    terms: int = dataclasses.field(metadata={"static": True})  # coefficients of the integrated-out polynomial
    loss: Loss | None = None
    response: Response | None = None
    variables: dict[str, Array] | None = None  # their starts
    references: Float[Array, "k n"] | None = None  # their amounts are the variable AMOUNTS

    @property
    def centred(self) -> bool:
        """Whether the baseline can absorb a constant offset, so that the signal may be centred."""
        return self.kind == SMOOTH or self.terms > 0

    @property
    def couples_peaks(self) -> bool:
        """Whether what one peak does to the mean depends on every sample, and may depend on the other peaks."""
        return self.response is not None or len(self.first_extra()) > 0

    @property
    def may_be_padded(self) -> bool:
        """False for Tougaard's background, to which the peaks' wings in the padding would contribute."""
        return self.kind != inelastic.TOUGAARD

    def in_frame(self, frame: Frame, inputs: Inputs | None = None) -> "Model":
        """Convert the model to the units of ``frame``. A response and references also need the order of ``inputs``."""
        response = self.response and inputs and self.response._replace(order=(inputs.order, inputs.rank))
        shape = self.shape.in_units(frame.x_origin, frame.x_unit, frame.y_unit)
        references = self.references
        if references is not None and inputs is not None:  # the inputs may be padded beyond the references
            references = jnp.take(references, inputs.order, -1, mode="fill", fill_value=0) / frame.y_unit
        return dataclasses.replace(self, shape=shape, response=response, references=references)

    def _extras(self) -> tuple[PyTree, dict[str, Array] | None]:
        steps = inelastic.SIZES.get(self.kind, 0)
        own = self.start if self.kind == FUNCTION else jnp.zeros(steps, arguments.float_type())
        return own, self.variables

    def first_extra(self) -> Float[Array, " extra"]:
        """The start of the baseline's own parameters and of the variables."""
        return ravel_pytree(self._extras())[0]

    @property
    def extra_names(self) -> np.ndarray:
        own, variables = self._extras()
        sizes = {BASELINE: sum(leaf.size for leaf in jax.tree.leaves(own))}
        sizes |= {name: start.size for name, start in sorted((variables or {}).items())}
        return np.repeat(list(sizes), list(sizes.values()))

    def named_extra(self, extra: Array) -> PyTree:
        """The parameters of a user's baseline function, in the structure of its start."""
        return ravel_pytree(self._extras())[1](extra)[0] if self.kind == FUNCTION else None

    def named_variables(self, extra: Array) -> dict[str, Array] | None:
        return self.variables and ravel_pytree(self._extras())[1](extra)[1]

    def unpack(self, theta: Array) -> tuple[Float[Array, "rows peaks"], Float[Array, " extra"]]:
        chex.assert_rank(theta, 1)
        cut = len(theta) - len(self.first_extra())
        return theta[:cut].reshape(len(self.shape.names), -1), theta[cut:]

    def marginal(self, data: Data) -> Marginal:
        if self.kind == SMOOTH:
            return smoother(data.x, data.weights, data.compliance)
        return polynomials(data.x, data.weights, self.terms)

    def observed(self, x: Array, curve: Array) -> Float[Array, " n"]:
        """The peaks' ``curve`` after the instrument's response."""
        if self.response is None:
            return curve
        origin, x_unit, y_unit = self.shape.units
        return self.response.apply(origin + x_unit * x, y_unit * curve) / y_unit

    def curve(self, x: Array, table: Array) -> Float[Array, " n"]:
        return self.observed(x, self.shape.summed(x, table))

    def scattered(self, x: Array, curve: Array, extra: Array) -> Array:
        """The inelastic background that the peaks' ``curve`` causes. It is linear in ``curve``."""
        parts = inelastic.parts(self.kind, x, self.shape.units[1], curve)
        return sum((extra[k] * part for k, part in enumerate(parts)), jnp.zeros_like(curve))

    def mixture(self, extra: Array) -> Array | float:
        """The sum of the references, each multiplied by its amount."""
        variables = self.named_variables(extra)
        return 0.0 if self.references is None or variables is None else matmul(variables[AMOUNTS], self.references)

    def background(self, x: Array, curve: Array, extra: Array) -> Array:
        """The parametric part of the baseline plus the references, under peaks that are observed as ``curve``."""
        if self.kind in inelastic.SIZES:
            return self.scattered(x, curve, extra) + self.mixture(extra)
        if self.function is None:
            return jnp.zeros_like(curve) + self.mixture(extra)
        origin, x_unit, y_unit = self.shape.units
        own = jnp.broadcast_to(self.function(origin + x_unit * x, self.named_extra(extra)), x.shape)
        return own / y_unit + self.mixture(extra)

    def mean(self, x: Array, theta: Array) -> Float[Array, " n"]:
        table, extra = self.unpack(theta)
        curve = self.curve(x, table)
        return curve + self.background(x, curve, extra)

    def jacobian(
        self, x: Array, theta: Array, others: Array | float = 0.0
    ) -> tuple[Array, Float[Array, "parameters n"]]:
        """The model's mean and its Jacobian. The fixed curve ``others`` joins the peaks, and is subtracted at the end.

        A peak's curve depends only on its own column of the table, so one forward pass differentiates a whole row.
        """
        table, extra = self.unpack(theta)
        curves, slopes = by_row(lambda table: self.shape.curves(x, table), table)
        curve, slopes = curves.sum(0), slopes.reshape(-1, len(x))
        if self.response is not None:
            seen, respond = jax.linearize(lambda whole: self.observed(x, whole), curve + others)
            curve, slopes = seen - others, jax.vmap(respond)(slopes)
        if self.kind in inelastic.SIZES:
            slopes += self.scattered(x, slopes, extra)
        if len(extra):
            slopes = jnp.concatenate(
                [slopes, jax.jacfwd(lambda extra: self.background(x, curve + others, extra))(extra).T]
            )
        return curve + self.background(x, curve + others, extra), slopes


def by_row(function: Callable[[Array], Array], table: Array) -> tuple[Array, Array]:
    """Evaluate a function that acts on each peak separately, and its derivative with respect to each row."""
    directions = jnp.broadcast_to(jnp.eye(len(table), dtype=table.dtype)[..., None], (len(table), *table.shape))
    return jax.vmap(lambda direction: jax.jvp(function, (table,), (direction,)), out_axes=(None, 0))(directions)


def pack(table: Array | np.ndarray, extra: Array | np.ndarray) -> Array:
    return jnp.concatenate([table.ravel(), extra])


class Quadratic(NamedTuple):
    """χ² near a point: ``cost + 2 gradient·step + step·curvature·step``."""

    cost: Float[Array, "..."]
    gradient: Float[Array, "... parameters"]
    curvature: Float[Array, "... parameters parameters"]


def penalty_quadratic(penalty: Callable[[Array], Array], at: Array) -> Quadratic:
    """Expand twice the penalty. Negative diagonal curvatures are made positive, as the solver's damping needs."""
    value, slope = jax.value_and_grad(penalty)(at)
    curvature = jax.hessian(penalty)(at)
    return Quadratic(2 * value, slope, curvature - jnp.diag(2 * jnp.minimum(jnp.diag(curvature), 0)))


def are_sound(model: Model, inputs: Inputs, covariates: dict[str, Array] | None) -> Array | bool:
    """Whether the counts, variables and covariates are valid. Traced ones cannot be checked on the host."""
    sound = model.loss is None or model.loss.accepts(inputs)
    for values in jax.tree.leaves((model.variables, covariates)):
        sound &= jnp.all(jnp.isfinite(values))
    return sound


def resolve(shape: Shape, baseline: BaselineLike) -> tuple[Model, arguments.Numbers | None]:
    """The model for a ``baseline=`` argument, and the baseline itself if it is known."""
    if baseline is None:
        return Model(shape, None, None, KNOWN, 0), None
    if isinstance(baseline, str) and baseline in (SMOOTH, *inelastic.SIZES):
        return Model(shape, None, None, baseline, int(baseline != SMOOTH)), None
    if isinstance(baseline, int | np.integer):
        return Model(shape, None, None, POLYNOMIAL, arguments.whole_number("baseline", baseline, 0) + 1), None
    if isinstance(baseline, tuple | list) and len(baseline) == 2 and callable(baseline[0]):
        start = jax.tree.map(
            lambda leaf: jnp.asarray(arguments.finite("the start of baseline", leaf), arguments.float_type()),
            baseline[1],
            is_leaf=lambda node: isinstance(node, list) and all(map(np.isscalar, node)),
        )
        return Model(shape, arguments.as_pytree(baseline[0]), start, FUNCTION, 0), None
    known = None if isinstance(baseline, str) or callable(baseline) else arguments.numbers("baseline", baseline)
    if known is None or known.ndim == 0:
        raise ValueError(
            'baseline must be "auto", None, an integer (a degree), "shirley", "tougaard", an array [..., n] or '
            f"(function, start), not {baseline!r}"
        )
    return Model(shape, None, None, KNOWN, 0), known


def gather(
    y: SignalLike,
    x: ArrayLike | None,
    shape: Shape,
    *,
    baseline: BaselineLike,
    noise: ArrayLike | None,
    where: ArrayLike | None,
    loss: LossLike,
    response: ResponseLike,
    multiplet: MultipletLike,
    variables: Mapping[str, ArrayLike] | None = None,
    references: ArrayLike | None = None,
) -> tuple[Model, Inputs, tuple[int, ...]]:
    """The model, the checked signal and its leading axes, from the arguments that every use of the likelihood has."""
    model, known = resolve(shape.grouped(multiplet), baseline)
    inputs, batch = collect(y, x, where=where, noise=noise, known=known, centre=model.centred)
    inelastic.check(model.kind, inputs.y.shape[-1])
    if model.shape.lines is not None and model.shape.lines.anode:
        angle, allowed = inputs.x + inputs.x_origin[:, None], f"2θ in degrees under multiplet={multiplet!r}"
        arguments.require("x", angle, lambda angle: abs(angle) <= 180, allowed)
    if resolved := losses.resolve(loss):
        resolved.check(inputs)
    instrument = responses.resolve(response, inputs.y.shape[-1])
    starts = _variables(variables, (*shape.names, "area", BASELINE, NOISE) + (AMOUNTS,) * (references is not None))
    if references is not None:
        spectra, inputs = _references(references, inputs)
        model = dataclasses.replace(model, references=spectra)
        starts = (starts or {}) | {AMOUNTS: jnp.zeros(len(spectra), spectra.dtype)}
    return dataclasses.replace(model, loss=resolved, response=instrument, variables=starts), inputs, batch


def _references(references: ArrayLike, inputs: Inputs) -> tuple[Array, Inputs]:
    """Check ``references``, and mark a sample as missing if any of them lacks it."""
    spectra, n = arguments.numbers("references", values_of(references)), inputs.y.shape[-1]
    if spectra.ndim not in (1, 2) or spectra.shape[-1] != n or not spectra.size:
        raise ValueError(f"references must be spectra [k, {n}] on the axis of y, but its shape is {spectra.shape}")
    spectra = spectra.reshape(-1, n)
    finite = arguments.is_finite(spectra)
    known = jnp.asarray(jnp.where(finite, spectra, 0), arguments.float_type())
    return known, inputs._replace(where=inputs.where & finite.all(0))


def _variables(variables: object, taken: tuple[str, ...]) -> dict[str, Array] | None:
    if not isinstance(variables, Mapping | None):
        raise ValueError(f'variables must be a dict of starts, such as {{"slope": 0.0}}, not {variables!r}')
    starts = {}
    for name, start in (variables or {}).items():
        if not isinstance(name, str) or name in taken:
            raise ValueError(f"variables names {name!r}, but a name must be a string other than {', '.join(taken)}")
        starts[name] = jnp.asarray(arguments.finite(f"variables[{name!r}]", start), arguments.float_type())
    return starts or None


def stiffness(model: Model, lam: LamLike, batch: tuple[int, ...]) -> arguments.Numbers | None:
    """A ``lam=`` argument, checked."""
    if lam is None or (isinstance(lam, str) and lam == "auto"):
        return None
    if model.kind != SMOOTH:
        raise ValueError('lam is the stiffness of baseline="auto", and must be None with any other baseline')
    return arguments.rows("lam", arguments.positive("lam", lam), batch)


def reported_lam(model: Model, given: Array | None, chosen: Array) -> Array:
    """The ``lam`` to report: the given one, else the chosen one, or 0 if the baseline has no stiffness."""
    return (chosen if given is None else given) * (model.kind == SMOOTH)
