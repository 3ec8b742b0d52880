"""Engines on the published problems, hidden behind a simulator: calls, error and coverage.

Name a problem as ENGINE/PROBLEM, an engine alone for all of its problems, or
ENGINE/awkward for made-up problems that no learnt trend matches.
"""

import re
from itertools import islice
from typing import Any

import numpy as np

import reldsl
from benchmarks import problems, study
from reldsl.problem.graph import Program

# The most calls that each engine should need, as a median.
GOALS: dict[str, dict[str, int]] = {
    "pdem": {"four_branch": 20_000, "truss": 20_000},
    "ktimser": {"four_branch": 75, "four_branch:b=7": 75, "truss": 90},
    "ak_pdem": {"four_branch": 100},
    "ak_pdemi": {"four_branch:a=3.5,b=7.5": 90, "quadratic_20": 300},
    "ak_mcs": {"four_branch": 130, "oscillator": 150},
    "cfak_mcs": {
        "two_branch:k=3.9": 40,
        "two_component": 100,
        "oscillator_rare": 55,
        "truss:v_max=0.14": 130,
        "linear_100": 360,
        "rastrigin": 560,
    },
    "rasa": {"tube": 320, "truss_30": 1500},
    "agpc_is": {"piecewise": 55, "snap_through": 150, "four_branch": 300},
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


def hidden(case: problems.Case, each_limit: bool = False, sign_only: bool = False) -> reldsl.Model:
    """The case's variables, and a simulator that returns nothing but its margin."""
    problem = case.model()._compiled.problem
    variables = problem.vector.variables
    program = Program(problem.limits.values() if each_limit else [problem.margin])
    outputs = [f"margin{index}" for index in range(len(program.results))]

    def simulator(**inputs: Any) -> dict[str, Any]:
        values = {variable.node: inputs[variable.name].T for variable in variables}
        margins = program(values, len(inputs[variables[0].name]))
        return dict(zip(outputs, np.sign(margins) if sign_only else margins, strict=True))

    lines = re.findall(r"^\S+ *~ .*$", case.text, re.M)
    names = ", ".join(variable.name for variable in variables)
    lines += [
        f"simulator box {{ inputs = [{names}], outputs = [{', '.join(outputs)}], vectorized = true }}"
    ]
    lines += [f"limit on_{output} fails when {output} <= 0" for output in outputs]
    return reldsl.compile("\n".join(lines), simulators={"box": simulator})


def trial(method: str, name: str, seed: int, solver: dict[str, Any]) -> study.Trial:
    case = problems.published().get(name.removesuffix("+outputs")) or problems.awkward()[name]
    model = hidden(case, name.endswith("+outputs"), sign_only=method == "agpc_is")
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
            f"| {method} | {name} | {GOALS[method].get(name, '')} {study.row(own)} {memory:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
