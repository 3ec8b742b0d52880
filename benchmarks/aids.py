"""Gives a model's one vectorised simulator an approximation or a gradient, good or bad.

twin       its coarse twin, or else itself with inputs and output that are somewhat off
unrelated  a twin that is another smooth function of the inputs
lacking    a second way to fail, as likely as the first, of which the twin knows nothing
flawed     that second way, and no twin
gradient   its gradient, by differences that count as no runs

`lacking` and `flawed` need a limit state that compares the output with a number.
"""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from scipy.special import ndtri

import reldsl
from benchmarks.physical.twinned import TWINS
from reldsl.problem.graph import Program

Array = np.ndarray
Solver = Callable[..., Array]

AIDS = "twin", "unrelated", "lacking", "flawed", "gradient"
# A made-up twin's inputs are off by about this part of their deviations, and its output by the second
# factor. Among the worst points its correlation with the solver is then about 0.7.
_DISTORTION, _BIAS = 0.25, 0.9
_STEP = 1e-5
_compile = reldsl.compile


def true_pf(aid: str, pf: float) -> float:
    return pf * (2 - pf) if aid in ("lacking", "flawed") else pf


def aided(aid: str, name: str = "", pf: float = 0.0) -> AbstractContextManager[Any]:
    """Within it, each model that is compiled with a simulator gets the aid, if that is one of `AIDS`."""

    def compile_(text: str, simulators: dict[str, Any] | None = None) -> reldsl.Model:
        return _with(aid, name, pf, text, simulators) if simulators else _compile(text)

    return mock.patch.object(reldsl, "compile", compile_) if aid in AIDS else nullcontext()


def _with(aid: str, name: str, pf: float, text: str, simulators: dict[str, Any]) -> reldsl.Model:
    ((own, function),), problem = simulators.items(), _compile(text)._compiled.problem
    (simulator,) = problem.simulators
    u = np.random.default_rng(0).standard_normal((2000, problem.vector.dimension))
    values = Program(simulator.inputs)(problem.vector.to_physical(u), len(u))
    named = {port.name: x.T for port, x in zip(simulator.spec.inputs, values, strict=True)}
    pilot, y = _rows(named), simulator.spec.outputs[0].name

    def solver(**inputs: Array) -> Array:
        given = function(**inputs)
        return given[y] if isinstance(given, dict) else given

    inputs, output = re.findall(r"(inputs = \[.*\])\W+outputs = \[(.*)\]", text)[0]
    if aid == "gradient":
        size = pilot.shape[1] * simulator.outputs[0].size
        text = text.replace(f"[{output}]", f"[{output}, slopes[{size}]]")
        both = partial(_with_slopes, solver, y, pilot)
        return _compile(f"{text}\ngradient({y}) = slopes", simulators={own: both})
    twin, usual = TWINS.get(name) or partial(_distorted, solver, pilot), solver(**named)
    functions = {own: function, "coarse": twin}
    if aid == "unrelated":
        functions["coarse"] = partial(_unrelated, np.nanmedian(usual), np.nanstd(usual), pilot)
    if aid in ("lacking", "flawed"):
        limit = float(re.findall(rf"fails when {y} [<>]= ([\d.]+)", text)[0])
        functions[own] = partial(_flawed, solver, limit, limit - np.nanmedian(usual), -ndtri(pf))
        text = "flaw ~ Normal(mean = 0, std = 1)\n" + text.replace("inputs = [", "inputs = [flaw, ")
    if aid == "flawed":
        return _compile(text, simulators={own: functions[own]})
    ports = f"{inputs}, outputs = [rough{output.removeprefix(y)}]"
    text += f"\nsimulator coarse {{ {ports}, vectorized = true }}\napproximation({y}) = rough"
    return _compile(text, simulators=functions)


def _rows(inputs: dict[str, Array]) -> Array:
    return np.column_stack([*inputs.values()]).astype(float)


def _named(rows: Array, like: dict[str, Array]) -> dict[str, Array]:
    ends = np.cumsum([value[0].size for value in like.values()])[:-1]
    parts = zip(like.items(), np.split(rows, ends, axis=1), strict=True)
    return {name: part.reshape(-1, *value.shape[1:]) for (name, value), part in parts}


def _spreads(pilot: Array) -> Array:
    return np.where(np.ptp(pilot, axis=0) > 0, pilot.std(axis=0), 1.0)


def _mixed(pilot: Array, inputs: dict[str, Array]) -> Array:
    """For each input, a smooth function of all of them with a deviation of about 1."""
    rng, count = np.random.default_rng(1), pilot.shape[1]
    scores = (_rows(inputs) - pilot.mean(axis=0)) / _spreads(pilot)
    mixing = rng.standard_normal((count, count)) / count**0.5
    return 2 * np.sin(scores @ mixing / 2 + rng.uniform(-0.5, 0.5, count))


def _distorted(solver: Solver, pilot: Array, **inputs: Array) -> Array:
    rows, shifts = _rows(inputs), _DISTORTION * pilot.std(axis=0) * _mixed(pilot, inputs)
    is_positive = (pilot > 0).all(axis=0)
    scaled = rows * np.exp(shifts / np.where(is_positive, pilot.mean(axis=0), np.inf))
    return _BIAS * solver(**_named(np.where(is_positive, scaled, rows + shifts), inputs))


def _unrelated(median: float, spread: float, pilot: Array, **inputs: Array) -> Array:
    return median + spread * _mixed(pilot, inputs)[:, 0]


def _flawed(
    solver: Solver, limit: float, gap: float, beta: float, flaw: Array, **x: Array
) -> Array:
    worst = np.maximum if gap > 0 else np.minimum
    return worst(solver(**x), limit + 1.5 * gap * (flaw / beta - 1))


def _with_slopes(solver: Solver, output: str, pilot: Array, **inputs: Array) -> dict[str, Array]:
    rows, steps = _rows(inputs), _STEP * _spreads(pilot)
    sides = rows[:, None] + np.multiply.outer([1, -1], np.diag(steps))[:, None]
    values = solver(**_named(sides.reshape(-1, len(steps)), inputs))
    ahead, behind = values.reshape(2, *rows.shape, -1).swapaxes(2, 3)
    slopes = np.nan_to_num((ahead - behind) / (2 * steps)).reshape(len(rows), -1)
    return {output: solver(**inputs), "slopes": slopes}
