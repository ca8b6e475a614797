"""What each stage of the engine costs for one run of it, on the standard task: python benchmarks/stages.py"""

import re

import jax
import numpy as np
import peers
from report import table
from timing import in_turns, timed

import spectrajax as sj
from spectrajax._core.signal import collect
from spectrajax._engine import baseline_prior, conclusion, model, posing, rounds, scores, search, sweeps, weights
from spectrajax._engine.constraints import NO_TIES
from spectrajax._engine.problem import Plan, Request, assemble, settings_for
from spectrajax._engine.report import report
from spectrajax._engine.steps import find_steps
from spectrajax._engine.visible import visible
from spectrajax.lineshapes import _shape

SPECTRA, PLAN = 64, Plan(132, 128)
MODEL = model.resolve(_shape.resolve("pseudo_voigt").departing(), "auto")[0]


def searched(request):
    problem = assemble(MODEL, NO_TIES, request.inputs, posing.pose(MODEL, request, PLAN), PLAN)
    found = search.search(problem)
    return request, problem, found, conclusion.conclude(problem, found)


def of_state(stage):
    return lambda request, problem, found, done: stage(problem, problem.screened, found.state)


def residual_scores(problem, screened, state):
    data, rest = state.fit.data, screened.raw - state.swept.curve
    split = MODEL.marginal(data).split(rest)
    return scores.score(
        MODEL, screened, state.now.noise, state.envelope.typical, data, split, rest, problem.significance
    )


def sweep_from_the_start(problem, screened, state):
    start = rounds.unfitted(state.peaks.seen, problem.facts("start")).table
    return sweeps.sweep(
        problem, state.fit._replace(table=start), MODEL.marginal(state.fit.data), state.swept.unsettled()
    )


STAGES = {
    "Spikes, clipping and units": lambda request, *_: posing.pose(MODEL, request, PLAN),
    "Noise": of_state(
        lambda p, screened, state: weights.measure_noise(
            screened, state.now.noise, state.envelope, state.swept.curve, state.residual, state.round == 0
        )
    ),
    "Steps": of_state(lambda p, screened, state: find_steps(screened, screened.raw, state.now.noise, p.significance)),
    "Maxima": of_state(
        lambda p, screened, state: visible(
            screened, state.now.jumps, state.now.noise.at_levels(p.significance), 1.0, PLAN.slots, 0.0
        )
    ),
    "Stiffness": of_state(
        lambda p, screened, state: baseline_prior.likelier(
            screened, state.now, state.envelope, state.now.noise.sigma**2, screened.raw - state.swept.curve
        )
    ),
    "A sweep of the solver": of_state(sweep_from_the_start),
    "The baseline and the score tests": of_state(residual_scores),
    "Errors and flags": lambda request, problem, found, done: conclusion.conclude(problem, found),
    "The report": lambda request, problem, found, done: report(problem, request, done),
}


def row(name, stage, given, peer):
    lowered = jax.jit(lambda given: jax.lax.map(lambda one: stage(*one), given)).lower(given)
    compiling, program = timed(lowered.compile)
    seconds = in_turns(ours=lambda: program(given), peer=peer)[0]
    operations = len(re.findall(r"= stablehlo\.", lowered.as_text()))
    return name, f"{operations:,}", f"{compiling:.1f}", f"{seconds['ours'] / seconds['peer']:.1%}"


if __name__ == "__main__":
    task = sj.simulate.standard(jax.random.key(0), SPECTRA)
    x, y = np.asarray(task.x, float), np.asarray(task.y, float)
    requests = jax.tree.map(
        lambda rows: np.broadcast_to(rows, (SPECTRA, *rows.shape[1:])),
        Request(collect(y, x)[0], settings_for("positive")),
    )
    given = jax.jit(lambda requests: jax.lax.map(searched, requests))(requests)
    rows = [row(*stage, given, lambda: peers.pipeline(y, x, peers.with_curve_fit)) for stage in STAGES.items()]
    table(["Stage", "Operations", "Compilation, s", "One run, of the peers' time"], rows)
