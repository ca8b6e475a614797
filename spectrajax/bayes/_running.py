"""Run an inference method over a batch: compiled once, on all cores, with a progress bar."""

import dataclasses
import itertools
import math
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from spectrajax._core.arguments import has_x64, typed_key
from spectrajax._core.numerics import moving
from spectrajax._core.spectrum import SignalLike
from spectrajax._results.analysis import Analysis
from spectrajax._results.peaks import Peaks, fields_of
from spectrajax._results.posterior import Posterior
from spectrajax._runtime.batching import has_functions, map_rows, undifferentiated
from spectrajax._runtime.compiling import compiled, is_staged
from spectrajax._runtime.dispatch import cores
from spectrajax._runtime.tracing import on_cpu
from spectrajax.bayes._setting import Plan, Priors, PriorsLike, Setting, checked_priors, pose
from spectrajax.bayes._spectrum import describe
from spectrajax.bayes._summary import summarise
from spectrajax.bayes._target import Target

_TICKS = 50  # updates of the progress bar for each spectrum
_BARS: dict[int, Callable[[float], None]] = {}  # a compiled program identifies its progress bar by a number
_NUMBERS = itertools.count()


class Method(NamedTuple):
    """``function(key, target, tick, *options)`` gives a ``Run``."""

    function: Callable
    options: tuple
    chains: int | None = None


def run(
    method: Method,
    key: Array,
    y: SignalLike,
    x: ArrayLike | None,
    priors: PriorsLike,
    progress: bool | None,
    options: dict,
) -> Posterior:
    key = typed_key(key)
    model, ties, plan, setting, batch, start, fitted = pose(y, x, priors, **options)
    common, count = (model, ties, _without_derivative(checked_priors(priors, plan))), math.prod(batch)
    if is_staged((key, common, setting)):
        return _following(_whole(method, plan, batch, key, common, setting), start, fitted)
    if any(plan.shared) or has_functions(common) or count == 0 or (count > 1 and not on_cpu()):
        return _whole(method, plan, batch, key, common, setting)

    shown = sys.stderr.isatty() if progress is None else bool(progress)
    keys, setting, x64 = list(jax.random.split(key, count)), jax.tree.map(np.asarray, setting), has_x64()
    numbers = [next(_NUMBERS) for _ in range(count)]

    def arguments(k: int) -> tuple:
        return keys[k], common, jax.tree.map(lambda leaf: leaf[k % len(leaf)], setting), np.int32(numbers[k])

    program = _single.ready(method, plan, shown, *arguments(0))
    style = "{l_bar}{bar}| {elapsed}<{remaining}"
    bar = tqdm(
        desc=method.function.__name__, total=count, disable=not shown, delay=2 * (not progress), bar_format=style
    )

    def work(k: int) -> Posterior:
        done = [0.0]

        def reach(share: float) -> None:
            with bar.get_lock():
                bar.update(max(min(share - done[0], count - bar.n), 0))
            done[0] = share

        _BARS[numbers[k]] = reach
        try:
            with jax.enable_x64(x64):  # threads do not inherit this setting
                return jax.tree.map(np.asarray, program(*arguments(k)))
        finally:
            _BARS.pop(numbers[k])(1.0)

    pool = ThreadPoolExecutor(cores())
    try:
        results = list(pool.map(work, range(count)))
    finally:
        pool.shutdown(cancel_futures=True)
        bar.close()
    return jax.device_put(jax.tree.map(lambda *parts: np.stack(parts).reshape(batch + parts[0].shape), *results))


def _advance(number: Array, share: Array) -> None:
    if reach := _BARS.get(int(number)):
        reach(float(share))


def _infer(
    method: Method, plan: Plan, key: Array, common: tuple, setting: Setting, bar: Array | None = None
) -> Posterior:
    def tick(index: Array, count: Array | int) -> None:
        if bar is not None:
            due = (index > 0) & (index % jnp.maximum(count // _TICKS, 1) == 0)
            lax.cond(due, lambda: jax.debug.callback(_advance, bar, index / count), lambda: None)

    model, ties, priors = common
    each: Callable = jax.vmap if any(plan.shared) else lambda function: function
    spectrum = each(lambda setting: describe(model, ties, plan, setting))(setting)
    target = Target(plan, priors.whole(), spectrum)
    result = method.function(key, target, tick, *method.options)
    thetas = jax.vmap(target.parameters, out_axes=-2)(result.draws)
    return each(lambda *one: summarise(one[0], one[1], result, method.function.__name__, method.chains))(
        spectrum, thetas
    )


@compiled("method", "plan", "shown")
def _single(
    method: Method, plan: Plan, shown: bool, key: Array, common: tuple, setting: Setting, bar: Array
) -> Posterior:
    return _infer(method, plan, key, common, setting, bar if shown else None)


@compiled("method", "plan", "batch")
def _whole(
    method: Method, plan: Plan, batch: tuple[int, ...], key: Array, common: tuple, setting: Setting
) -> Posterior:
    count = math.prod(batch)

    def infer(bits: Array, common: tuple, setting: Setting) -> Posterior:
        key = jax.random.wrap_key_data(bits, impl=implementation)
        if not any(plan.shared):
            rows = (jax.random.split(key, count), setting)
            return map_rows(lambda row: _infer(method, plan, row[0], common, row[1]), rows, batch)
        group = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), setting)
        return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), _infer(method, plan, key, common, group))

    implementation = jax.random.key_impl(key)
    return undifferentiated(infer, jax.random.key_data(key), common, setting)


def _following(result: Posterior, start: Peaks, fitted: Analysis | None) -> Posterior:
    """Attach a derivative to ``result``: the posterior shifts with the fit's optimum, and scales with its errors."""
    names = [name for name in fields_of(start) if name in fields_of(result.peaks) and name != "present"]
    count = start.present.shape[-1]

    def slope(value: Array) -> Array:
        return jnp.nan_to_num(value - lax.stop_gradient(value))

    def widening(name: str) -> Array:
        return jnp.zeros(count) if fitted is None else moving(getattr(fitted.stderr, name)[..., :count]) - 1

    def moved(peaks: Peaks, axes: tuple = (...,)) -> Peaks:
        shifts = {}
        for name in names:
            apart = getattr(peaks, name) - getattr(result.peaks, name)[axes]
            shifts[name] = slope(getattr(start, name))[axes] + apart * widening(name)[axes]
        return peaks.replace(**{name: getattr(peaks, name) + shift for name, shift in shifts.items()})

    changed: dict = {name: moved(getattr(result, name)) for name in ("peaks", "lower", "upper")}
    changed["samples"] = moved(result.samples, (..., None, slice(None)))
    changed["stderr"] = result.stderr.replace(**{n: getattr(result.stderr, n) * (1 + widening(n)) for n in names})
    if fitted is not None:
        changed |= {name: getattr(result, name) + slope(getattr(fitted, name)) for name in ("baseline", "fitted")}
        changed["noise"] = result.noise * moving(fitted.noise)
        changed["noise_samples"] = result.noise_samples * moving(fitted.noise.mean(-1, keepdims=True))
        extras = {"baseline_samples": fitted.baseline_parameters, "variable_samples": fitted.variables}
        for name, best in extras.items():
            if best is not None and (draws := getattr(result, name)) is not None:
                changed[name] = jax.tree.map(
                    lambda d, b: d + jnp.expand_dims(slope(b), result.status.ndim), draws, best
                )
    return dataclasses.replace(result, **changed)


@jax.custom_jvp
def _without_derivative(priors: Priors) -> Priors:
    return priors


@_without_derivative.defjvp
def _refuse(*_: tuple) -> NoReturn:
    raise NotImplementedError("a posterior has no derivative in its priors; give them as a penalty, which has one")
