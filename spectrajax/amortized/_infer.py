"""Peaks and their posterior from a guide."""

from __future__ import annotations

import functools
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.types import BaselineLike, LossLike
from spectrajax._engine.conclusion import conclude
from spectrajax._engine.constraints import NO_TIES
from spectrajax._engine.driver import presented, slots_for
from spectrajax._engine.model import Model
from spectrajax._engine.posing import pose
from spectrajax._engine.problem import Plan, Problem, Request, assemble, stated_polarity
from spectrajax._engine.search import Found
from spectrajax._results.amortized import Amortized
from spectrajax._results.status import Status
from spectrajax._runtime.batching import undifferentiated
from spectrajax._runtime.dispatch import map_spectra
from spectrajax._runtime.padding import to_common_length
from spectrajax.amortized._counts import counts, doubts_from_noise
from spectrajax.amortized._fallback import with_fallback
from spectrajax.amortized._forward import Pass, forward
from spectrajax.amortized._guide import Guide, parts
from spectrajax.amortized._observation import Observation, gather, glanced_at
from spectrajax.amortized._refinement import Refined, observed, refine
from spectrajax.amortized._table import tabulated
from spectrajax.amortized._windowed import Windowed
from spectrajax.training._network import Outline

_Shared = tuple[Model, list[Array]]  # the model, and the guide's weights


class _Plan(NamedTuple):
    """The static part of the computation."""

    guide: Outline[Guide]
    refine: int
    engine: Plan


def infer(
    y: SignalLike,
    x: ArrayLike | None = None,
    *,
    baseline: BaselineLike = "auto",
    noise: ArrayLike | None = None,
    guide: Guide | None = None,
    where: ArrayLike | None = None,
    shape: str = "pseudo_voigt",
    polarity: str = "positive",
    loss: LossLike = "gaussian",
    exact_shape: bool = False,
    max_peaks: int = 128,
    refine: int = 6,
    fallback: bool | None = None,
) -> Amortized:
    """Infer the number of peaks and their posterior with a trained guide.

    The guide proposes a peak, subtracts it, and repeats until it decides to stop. The solver of ``analyze`` then
    refines these peaks, and tests whether they stand. A spectrum whose peaks do not stand gets the
    table of ``analyze``, and ``trusted=False``.

    With ``refine=0`` the result is the network's pass alone. Its peaks, errors, ``count_probability`` and ``sample``
    are differentiable in ``y`` and in the guide's weights. Otherwise the derivative is that of the optimum, as for
    ``analyze``, which does not depend on the guide. ``shape``, ``polarity``, ``exact_shape``, ``max_peaks``,
    ``refine``, ``fallback`` and the forms of ``baseline`` and ``loss`` are static.

    Args:
        y, x, noise, where, polarity, loss, exact_shape: as for ``analyze``.
        baseline: ``"auto"``, None, the degree of a polynomial, or an array.
        guide: a guide from ``train`` or ``Guide.load``, to use instead of the shipped one.
        shape: the name of a line shape in ``lineshapes``.
        max_peaks: the number of slots in the result. A spectrum with more peaks is not trusted.
        refine: the most solver steps in each round of the refinement, or 0 for no refinement.
        fallback: whether to run ``analyze`` on the spectra that are not trusted. It is on by default, unless
            ``refine=0``. Without it, check ``trusted`` in the result.

    Returns:
        An ``Analysis`` with the likeliest number of peaks, which also has ``count_probability``, ``trusted`` and
        ``sample``.

    Raises:
        ValueError: for a guide that was trained for another shape, or a shape or a form of baseline that only
            ``analyze`` and ``fit`` take.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, noise = np.arange(256.0), np.random.default_rng(0).normal(0, 0.1, 256)
        >>> y = sj.evaluate(sj.Peaks([80, 170], [8, 4], 10, eta=0.5), x).sum(0) + noise
        >>> result = sj.amortized.infer(y, x, baseline=None, noise=0.1)
        >>> result.table()[["position", "height"]].round().values.tolist(), bool(result.trusted)
        ([[80.0, 8.0], [170.0, 4.0]], True)

    References:
        Hansen, Alstrøm and Schmidt, "Amortized variational peak fitting for spectroscopic data".
    """
    max_peaks, refine = arguments.whole_number("max_peaks", max_peaks, 1), arguments.whole_number("refine", refine, 0)
    fallback = refine > 0 if fallback is None else arguments.choice("fallback", fallback, (False, True))
    model, inputs, batch = gather(y, x, shape, baseline, noise, where, loss, exact_shape)
    if model.loss is not None and not refine:
        raise ValueError("loss is that of the refinement, and so needs refine of 1 or more")
    (graph, weights), settings = parts(guide, shape), stated_polarity(polarity)
    shared, any_length = (model, weights), guide is None or type(guide) is Windowed
    padded, trim = to_common_length(inputs, shared, any_length)
    plan = _Plan(graph, refine, Plan(slots_for(max_peaks), max_peaks))

    def finish(result: Amortized) -> Amortized:
        result = cast(Amortized, trim(result))
        return with_fallback(result, model, inputs, settings) if fallback else result

    stages = (_guess, _refine, _conclude) if refine else _alone
    return map_spectra(stages, (plan,), shared, Request(padded, settings), batch, finish=finish)


def _alone(shared: _Shared, request: Request, plan: _Plan) -> Amortized:
    model, weights = shared
    observation = glanced_at(model, request.inputs, request.settings.sign)
    return tabulated(model, request, observation, forward(plan.guide, weights, observation, plan.engine.reported))


def _guess(shared: _Shared, request: Request, plan: _Plan) -> tuple:
    def guess(weights: list[Array], problem: Problem) -> tuple[Observation, Pass]:
        observation = observed(problem)
        return observation, forward(plan.guide, weights, observation, plan.engine.slots)

    posed = pose(shared[0], request, plan.engine)
    return posed, *undifferentiated(guess, shared[1], assemble(shared[0], NO_TIES, request.inputs, posed, plan.engine))


def _refine(shared: _Shared, row: tuple, plan: _Plan) -> Refined:
    request, (posed, observation, found) = row
    problem = assemble(shared[0], NO_TIES, request.inputs, posed, plan.engine)
    return undifferentiated(functools.partial(refine, steps=plan.refine), problem, observation, found)


def _conclude(shared: _Shared, row: tuple, plan: _Plan) -> Amortized:
    request, (posed, _, guessed), refined = row
    state, most = refined.state, plan.engine.reported
    problem = assemble(shared[0], NO_TIES, request.inputs, posed, plan.engine).less(state.now.trend)
    result = presented(
        problem, request, undifferentiated(conclude, problem, Found(state, state.peaks, 0 * state.misfit))
    )
    # Where the residual is more than noise, peaks can also hide in the misfit. Only the guide has learnt how often.
    doubts = doubts_from_noise(problem, refined) + ~state.exact * guessed.doubts
    probability = counts(result.peaks.present.sum(), jnp.where(problem.usable, doubts, 0), most)
    trusted = refined.stands & (result.status & ~int(Status.SATURATED) == 0)
    return Amortized(**vars(result), count_probability=probability, trusted=trusted)
