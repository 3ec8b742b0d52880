"""The calls that `active` takes when one run in twenty is lost at random, against none."""

from typing import Any

import numpy as np

from benchmarks import problems, study
from benchmarks.black_box import hidden
from benchmarks.physical.cases import USUAL_LOSS, cases

_NAMES = ["four_branch", "oscillator_rare", "truss", "tube", "cable", "secondary"]


def trial(name: str, seed: int, lost: float, solver: dict[str, Any]) -> study.Trial:
    if name in cases():
        case = cases()[name]
        model = case.model(lost)
    else:
        case = problems.published()[name]
        model = hidden(case, lost=lost)
    result = model.solve(**{"seed": seed, "max_calls": 300, "cache": False, **solver})
    return study.Trial.of(result, case.pf)


def main() -> None:
    options = study.arguments(__doc__, seeds=10).parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Problem | Calls, none lost | Calls, 5 % lost | Covered | Converged |")
    for name in options.names or _NAMES:
        tasks = [(name, seed, lost, options.solver) for lost in (0, USUAL_LOSS) for seed in seeds]
        trials = list(study.run_all(trial, tasks, options.jobs))
        calls = np.median(np.reshape([t.calls for t in trials], (2, -1)), axis=1)
        covered, converged = np.sum([(t.is_covered, t.converged) for t in trials[len(seeds) :]], 0)
        print(f"| {name} | {calls[0]:.0f} | {calls[1]:.0f} | {covered} | {converged} |", flush=True)


if __name__ == "__main__":
    main()
