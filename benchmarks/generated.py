"""`active` on generated black boxes with max_calls = 300.

Defaults were tuned on seeds 0 to 199. Figures are reported on seeds from 1000.
"""

from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.generator import generate


def trial(seed: int, solver: dict[str, Any]) -> study.Trial:
    problem = generate(seed)
    result = problem.model().solve(**{"seed": seed, "max_calls": 300, "cache": False, **solver})
    return study.Trial.of(result, problem.pf)


def main() -> None:
    parser = study.arguments(__doc__, seeds=100)
    parser.set_defaults(first_seed=1000)
    parser.add_argument("--most-variables", type=int, default=50)
    options = parser.parse_args()
    seeds = list(map(int, options.names)) or range(
        options.first_seed, options.first_seed + options.seeds
    )
    seeds = [seed for seed in seeds if generate(seed).dimension <= options.most_variables]
    trials = []
    for seed, done in zip(
        seeds, study.run_all(trial, [(s, options.solver) for s in seeds], options.jobs), strict=True
    ):
        problem = generate(seed)
        trials.append(done)
        print(
            f"{seed} {problem.family:10} d={problem.dimension:<2} pf={problem.pf:.0e} calls={done.calls:<3} "
            f"error={done.error:+.3f} cov={done.cov:.3f} {done.ending} {done.seconds:.1f} s"
            + " OUTSIDE"
            * (not done.is_covered),
            flush=True,
        )
    errors = np.abs([done.error for done in trials])
    wrong = [t for t in trials if t.converged and abs(t.error) > 0.1 and not t.is_covered]
    silent = sum(not t.is_unguarded for t in wrong)
    print(
        f"of {len(trials)}: {(errors <= 0.05).sum()} within 5 %, {sum(t.is_covered for t in trials)} covered, "
        f"{sum(t.converged for t in trials)} converged, {len(wrong)} of them wrong, {silent} silently; "
        f"median calls {np.median([t.calls for t in trials]):.0f}"
    )


if __name__ == "__main__":
    main()
