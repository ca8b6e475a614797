"""Record the user's choices in the result, for ``Analysis.model()``."""

import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.signal import Frame
from spectrajax._engine.constraints import Ties
from spectrajax._engine.model import AMOUNTS, FUNCTION, KNOWN, POLYNOMIAL, Model
from spectrajax._engine.problem import Request
from spectrajax._results.recipe import BASELINES, EXACTNESS, LOSSES, NO_BOUND, POLARITIES, UNSTORABLE, Facts, Recipe
from spectrajax.lineshapes._shape import FWHM


def of(model: Model, frame: Frame, ties: Ties, request: Request, fwhm: Array, widest: Array | float) -> Recipe:
    """Build the ``Recipe`` of a fit, given the ``fwhm`` of its reported slots and their upper bounds."""
    inputs, settings, named = request
    kind = "gaussian" if model.loss is None else model.loss.kind
    needs = {
        "baseline": (model.kind == FUNCTION) | ((model.kind == KNOWN) & frame.y_origin.any()),
        "loss": kind not in LOSSES,
        "response": model.response is not None,
        "penalty": ties.penalty is not None,
        "variables": bool(set(model.variables or ()) - ({AMOUNTS} if model.references is not None else set())),
        "covariates": ties.covariates is not None,
        "references": model.references is not None,
        "tie": bool(ties.targets),
    }
    baseline = BASELINES.index(model.kind if model.kind in BASELINES else None)
    exactness = jnp.where(
        named is not None and named.departs, EXACTNESS.index(None), EXACTNESS.index(not model.shape.departs)
    )
    facts = Facts(
        x_origin=inputs.x_origin,
        x_remainder=inputs.x_remainder,
        baseline=len(BASELINES) + model.terms - 1 if model.kind == POLYNOMIAL else baseline,
        lam=0 if settings.lam is None else settings.lam,
        loss=LOSSES.index(kind) if kind in LOSSES else 0,
        needs=sum(needs[name] * 2**k for k, name in enumerate(UNSTORABLE)),
        despike=settings.despike is not None and settings.despike,
        polarity=POLARITIES.index("both") if settings.sign is None else settings.sign,
        exact_shape=exactness,
    )
    size, dtype = (len(model.shape.names), len(fwhm)), frame.x_unit.dtype
    low = high = jnp.full(size, jnp.nan)
    if named is not None:
        low, high = named.low, named.high
    elif settings.bounds is not None:
        open_ = jnp.isinf(settings.bounds[0]) & jnp.isinf(settings.bounds[1])
        low, high = (jnp.broadcast_to(jnp.where(open_, jnp.nan, side)[:, None], size) for side in settings.bounds)
    if named is None:  # a width that rests on the search's bound keeps that bound, or a refit would change it
        resting = fwhm >= widest
        low = low.at[FWHM].set(jnp.where(resting & jnp.isnan(low[FWHM]), -jnp.inf, low[FWHM]))
        high = high.at[FWHM].set(jnp.where(resting, widest * frame.x_unit, high[FWHM]))
    bounds = (
        jnp.clip(jnp.nan_to_num(side, nan=nothing), -NO_BOUND, NO_BOUND) for side, nothing in ((low, 1), (high, 0))
    )
    arrays = (
        jnp.concatenate([jnp.arange(size[1])[None], *bounds]),
        jnp.nan_to_num(jnp.stack([inputs.x, inputs.where])),
        jnp.nan_to_num(jnp.stack([jnp.asarray(fact, dtype) for fact in facts])),
    )
    peaks, samples, numbers = (array.astype(dtype) for array in arrays)
    return lax.stop_gradient(Recipe(peaks, samples, numbers, model.shape.lines))
