"""Engines on the published problems, hidden behind a simulator: calls, error and coverage.

Name a problem as ENGINE/PROBLEM, an engine alone for all of its problems, or
ENGINE/awkward for made-up problems that no learnt trend matches. PROBLEM+outputs returns each
limit state as an output of its own, and PROBLEM+turned is `turned`.
"""

import re
from itertools import islice
from typing import Any

import numpy as np

import reldsl
from benchmarks import problems, study
from benchmarks.physical.numerics import scramble
from reldsl.problem.graph import Program

# The most calls that each engine should need, as a median.
GOALS: dict[str, dict[str, int]] = {
    "pdem": {"four_branch": 20_000, "truss": 20_000},
    "agpc_is": {"snap_through": 150, "four_branch": 300},
    "active": {
        "four_branch": 65,
        "four_branch+outputs": 25,
        "two_component": 80,
        "parabola": 20,
        "wavy": 35,
        "rastrigin": 300,
        "oscillator": 32,
        "oscillator_rare": 40,
        "truss": 65,
        "truss:v_max=0.14": 85,
        "tube": 40,
        "quadratic_20": 100,
        "truss_30": 250,
        "linear_100": 140,
    },
}
# A fixed turn spoils a sum of curves, but leaves a quadratic one. The twist spoils that too.
_TURN, _TWIST = np.radians(30), np.radians(5)


def turned(u: np.ndarray) -> np.ndarray:
    """Turns each pair of coordinates by 30°, and by 5° more for each unit of its distance from the
    origin. That keeps the standard normal density, and so pf."""
    even = 2 * (u.shape[1] // 2)
    pairs, u = u[:, :even:2] + 1j * u[:, 1:even:2], u.copy()
    pairs *= np.exp(1j * (_TURN + _TWIST * np.abs(pairs)))
    u[:, :even:2], u[:, 1:even:2] = pairs.real, pairs.imag
    return u


def hidden(
    case: problems.Case,
    each_limit: bool = False,
    sign_only: bool = False,
    turn: bool = False,
    lost: float = 0.0,
    reach: float = np.inf,
) -> reldsl.Model:
    """The case's variables, and a simulator that returns nothing but its margin; or no value at
    all, for a share of its runs that are `lost`, and beyond a `reach` in standard space."""
    problem = case.model()._compiled.problem
    variables = problem.vector.variables
    program = Program(problem.limits.values() if each_limit else [problem.margin])
    outputs = [f"margin{index}" for index in range(len(program.results))]

    def simulator(**inputs: Any) -> dict[str, Any]:
        values = {variable.node: inputs[variable.name].T for variable in variables}
        if turn:
            values = problem.vector.to_physical(turned(problem.vector.to_standard(values)))
        margins = program(values, len(inputs[variables[0].name]))
        if lost:
            margins = np.where(scramble(*inputs.values()) < lost, np.nan, margins)
        if reach < np.inf:
            is_far = np.linalg.norm(problem.vector.to_standard(values), axis=1) > reach
            margins = np.where(is_far, np.nan, margins)
        return dict(zip(outputs, np.sign(margins) if sign_only else margins, strict=True))

    lines = re.findall(r"^(?:\S+ *~ |copula\().*$", case.text, re.M)
    names = ", ".join(variable.name for variable in variables)
    keys = "vectorized = true" + ", on_error = unknown" * bool(lost or reach < np.inf)
    lines += [f"simulator box {{ inputs = [{names}], outputs = [{', '.join(outputs)}], {keys} }}"]
    lines += [f"limit on_{output} fails when {output} <= 0" for output in outputs]
    return reldsl.compile("\n".join(lines), simulators={"box": simulator})


def trial(method: str, name: str, seed: int, solver: dict[str, Any]) -> study.Trial:
    stem, _, change = name.partition("+")
    case = problems.published().get(stem) or problems.awkward()[stem]
    model = hidden(case, change == "outputs", method == "agpc_is", change == "turned")
    return study.Trial.of(model.solve(method=method, seed=seed, cache=False, **solver), case.pf)


def main() -> None:
    options = study.arguments(__doc__, seeds=10).parse_args()
    pairs = []
    for entry in options.names or GOALS:
        method, _, name = entry.partition("/")
        names = problems.awkward() if name == "awkward" else [name] if name else GOALS[method]
        pairs += [(method, problem) for problem in names]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    tasks = [(*pair, seed, options.solver) for pair in pairs for seed in seeds]
    trials = iter(study.run_all(trial, tasks, options.jobs))
    print(f"| Engine | Problem | Goal {study.COLUMNS} Peak MB |")
    for method, name in pairs:
        own = list(islice(trials, len(seeds)))
        memory = max(trial.megabytes for trial in own)
        print(
            f"| {method} | {name} | {GOALS.get(method, {}).get(name, '')} {study.row(own)} {memory:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
