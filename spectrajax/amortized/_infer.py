"""Peaks and their posterior from a guide."""

from __future__ import annotations

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.spectrum import SignalLike
from spectrajax._core.types import BaselineLike, LossLike
from spectrajax._engine.conclusion import conclude
from spectrajax._engine.constraints import NO_TIES
from spectrajax._engine.driver import LEAST_SLOTS, presented, slots_for
from spectrajax._engine.model import SMOOTH, Model
from spectrajax._engine.posing import pose
from spectrajax._engine.problem import Plan, Problem, Request, Settings, assemble, stated_polarity
from spectrajax._engine.screening import Screened
from spectrajax._engine.search import Found
from spectrajax._results.amortized import Amortized
from spectrajax._runtime.batching import undifferentiated
from spectrajax._runtime.dispatch import map_spectra
from spectrajax._runtime.padding import to_common_length
from spectrajax.amortized import _trust
from spectrajax.amortized._fallback import with_fallback
from spectrajax.amortized._forward import Pass, forward, own_errors
from spectrajax.amortized._guide import Guide, parts
from spectrajax.amortized._observation import Observation, gather, observe
from spectrajax.amortized._refinement import refine
from spectrajax.amortized._windowed import Windowed
from spectrajax.training._network import Outline, rebuilt

_RARER = 0.1  # the false-alarm rate, as a fraction of that of `analyze`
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
    max_peaks: int = LEAST_SLOTS,
    refine: int = 6,
    fallback: bool = False,
) -> Amortized:
    """Infer the number of peaks and their posterior with a trained guide. Check ``trusted`` in the result.

    The guide proposes a peak, subtracts it, and repeats until it decides to stop. If ``π_k`` is its probability of
    stopping once it has ``k`` peaks, the probability of exactly ``K`` peaks is ``π_K ∏_{k<K} (1 - π_k)``. One round of
    ``analyze`` refines these peaks, and they are accepted if the residual is only noise. Otherwise the peaks come from
    a shortened search of ``analyze`` that allows for imperfect line shapes. That result is trusted if its strong peaks
    agree with the guide's.

    The derivative is that of the optimum, as for ``analyze``. ``shape``, ``polarity``, ``exact_shape``, ``max_peaks``,
    ``refine``, ``fallback`` and the forms of ``baseline`` and ``loss`` are static.

    Args:
        y, x, noise, where, polarity, loss, exact_shape: as for ``analyze``.
        baseline: ``"auto"``, None, the degree of a polynomial, or an array.
        guide: a guide from ``train`` or ``Guide.load``, to use instead of the shipped one.
        shape: the name of a line shape in ``lineshapes``.
        max_peaks: the number of slots in the result. A spectrum with more peaks is not trusted.
        refine: the maximum number of solver steps on the guide's peaks. With 0, the peaks, their errors and the
            probability of each count come straight from the guide, and no search follows.
        fallback: whether to run ``analyze`` on the spectra that are not trusted. They keep ``trusted=False``.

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
    fallback, defaults = arguments.choice("fallback", fallback, (False, True)), stated_polarity(polarity)
    model, inputs, batch = gather(y, x, shape, baseline, noise, where, loss, exact_shape)
    if model.loss is not None and not refine:
        raise ValueError("loss is that of the refinement, and so needs refine of 1 or more")
    (graph, weights), settings = parts(guide, shape), _guided(defaults, model)
    shared, any_length = (model, weights), guide is None or type(guide) is Windowed
    padded, trim = to_common_length(inputs, shared, any_length)
    plan = _Plan(graph, refine, Plan(slots_for(max_peaks), max_peaks))

    def finish(both: tuple[Amortized, _trust.PeakEstimates]) -> Amortized:
        result = cast(Amortized, trim(both[0]))
        if refine:
            result = with_fallback(result, both[1], model, inputs, settings)
        return with_fallback(result, both[1], model, inputs, defaults) if fallback else result

    return map_spectra((_guess, _conclude), (plan,), shared, Request(padded, settings), batch, finish=finish)


def _guided(defaults: Settings, model: Model) -> Settings:
    """The settings of the search that follows a guide.

    A faint peak that is left out would bend a smooth baseline, so it must be found. With any other baseline the search
    is stricter, and ``count_probability`` accounts for faint peaks.
    """
    settings = defaults._replace(tries_exact=~defaults.tries_exact)
    if model.kind == SMOOTH:
        return settings
    return settings._replace(tests_maxima=~defaults.tests_maxima, false_alarm=_RARER * defaults.false_alarm)


def _guess(shared: _Shared, request: Request, plan: _Plan) -> tuple:
    def guess(weights: list[Array], model: Model, screened: Screened, sign: Array | None) -> tuple[Observation, Pass]:
        observation = observe(model, screened, sign)
        return observation, forward(rebuilt(plan.guide, weights), observation, plan.engine.slots)

    posed = pose(shared[0], request, plan.engine)
    model = shared[0].in_frame(posed.signal.frame)
    return posed, *undifferentiated(guess, shared[1], model, posed.screened, posed.settings.sign)


def _conclude(shared: _Shared, row: tuple, plan: _Plan) -> tuple[Amortized, _trust.PeakEstimates]:
    request, (posed, observation, found) = row
    problem, most = assemble(shared[0], NO_TIES, request.inputs, posed, plan.engine), plan.engine.reported

    def judged(problem: Problem, observation: Observation, found: Pass) -> tuple:
        refined = refine(problem, observation, found, plan.refine)
        done = conclude(
            problem.less(refined.state.now.trend), Found(refined.state, refined.state.peaks, 0 * refined.runner_up)
        )
        if plan.refine:
            probability = _trust.counts(problem, refined, most)
        else:
            errors = own_errors(observation, found)
            done = done._replace(
                fields=jnp.pad(errors, ((0, len(done.fields) - len(errors)), (0, 0))), significant=done.fit.present
            )
            probability = _trust.tally(found.probability, jnp.arange(len(found.probability)), most)
        return done, refined.explained, probability, _trust.peak_estimates(observation, found, refined.absorbed_band)

    done, explained, probability, estimates = undifferentiated(judged, problem, observation, found)
    result = presented(problem.less(done.trend), request, done)
    probability = jnp.where(~problem.usable, jnp.arange(most + 1) == 0, probability)
    trusted = explained & _trust.is_sound(result.status)
    return Amortized(**vars(result), count_probability=probability, trusted=trusted), estimates
