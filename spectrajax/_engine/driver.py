"""The one program behind ``analyze`` and ``fit``: pose the problem, search, conclude and report."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from spectrajax._engine.conclusion import Finished, conclude
from spectrajax._engine.constraints import Ties
from spectrajax._engine.derivative import with_slope
from spectrajax._engine.gradient import with_derivative
from spectrajax._engine.model import Model
from spectrajax._engine.posing import pose
from spectrajax._engine.problem import WINDOW, Plan, Posed, Problem, Request, assemble
from spectrajax._engine.report import report
from spectrajax._engine.search import Found, search
from spectrajax._results.analysis import Analysis
from spectrajax._runtime.batching import map_rows, undifferentiated
from spectrajax._runtime.compiling import compiled
from spectrajax._runtime.dispatch import map_spectra
from spectrajax._runtime.padding import to_common_length

LEAST_SLOTS = 24  # peaks beyond a small max_peaks are still fitted, or they would distort the baseline
_Given = tuple[Model, Ties]


def slots_for(peaks: int) -> int:
    return max(-(-peaks // WINDOW) * WINDOW, LEAST_SLOTS)


def run(
    model: Model,
    ties: Ties,
    request: Request,
    plan: Plan,
    batch: tuple[int, ...],
    finish: Callable[[Analysis], Analysis] = lambda result: result,
) -> Analysis:
    """Run the engine on a batch. ``finish`` gets the result as NumPy arrays where possible, so it compiles nothing."""
    if plan.shared:
        return finish(_together(model, ties, request, plan, batch))
    inputs, trim = to_common_length(request.inputs, (model, ties, request), model.may_be_padded)
    stages, request = (_pose, _search, _report), request._replace(inputs=inputs)
    return map_spectra(stages, (plan,), (model, ties), request, batch, finish=lambda result: finish(trim(result)))


def presented(problem: Problem, request: Request, done: Finished) -> Analysis:
    """Build the report. Under differentiation, it is rebuilt from a fit that carries its implicit derivative."""
    each = problem.plan.each

    def again(problem: Problem, request: Request, done: Finished) -> Analysis:
        return each(functools.partial(report, reversible=True))(problem, request, with_derivative(problem, done))

    return with_slope(undifferentiated(each(report), problem, request, done), again, problem, request, done)


def _pose(given: _Given, request: Request, plan: Plan) -> Posed:
    return pose(given[0], request, plan)


def _search(given: _Given, row: tuple[Request, Posed], plan: Plan) -> Found:
    return undifferentiated(search, assemble(*given, row[0].inputs, row[1], plan))


def _report(given: _Given, row: tuple[Request, Posed, Found], plan: Plan) -> Analysis:
    request, posed, found = row
    problem = plan.each(lambda inputs, posed: assemble(*given, inputs, posed, plan))(request.inputs, posed)
    problem = plan.each(Problem.less)(problem, found.state.now.trend)
    return presented(problem, request, undifferentiated(conclude, problem, found))


@compiled("plan", "batch")
def _together(model: Model, ties: Ties, requests: Request, plan: Plan, batch: tuple[int, ...]) -> Analysis:
    def alone(request: Request) -> tuple[Posed, Found]:
        posed = pose(model, request, plan)
        return posed, _search((model, ties), (request, posed), plan)

    count = math.prod(batch)
    requests = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), requests)
    result = _report((model, ties), (requests, *map_rows(alone, requests, (count,))), plan)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)
