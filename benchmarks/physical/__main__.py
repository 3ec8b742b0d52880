"""`active` on the physical models, with max_calls = 300.

Name models, or a half: `tuning`, on which defaults are chosen, or `held_out`, which is reported.
"""

from itertools import islice
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.physical.cases import cases

_NEAR, _NARROW = 0.1, 1.35


def trial(name: str, seed: int, solver: dict[str, Any]) -> study.Trial:
    case = cases()[name]
    result = case.model().solve(**{"seed": seed, "max_calls": 300, "cache": False, **solver})
    return study.Trial.of(result, case.pf)


def main() -> None:
    parser = study.arguments(__doc__, seeds=5)
    parser.add_argument("--each", action="store_true", help="also print each solve")
    options = parser.parse_args()
    wanted = set(options.names or ["held_out"])
    names = [case.name for case in cases().values() if {case.name, case.half} & wanted]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    tasks = [(name, seed, options.solver) for name in names for seed in seeds]
    done, trials = iter(study.run_all(trial, tasks, options.jobs)), []
    print(f"| Model | Top / bottom {study.COLUMNS}")
    for name in names:
        trials += (own := list(islice(done, len(seeds))))
        print(f"| {name} | {np.median([t.width for t in own]):.2f} {study.row(own)}", flush=True)
        for t in own * options.each:
            print(f"    {t.error:+.3f} {t.width:.2f} {t.is_covered} {t.ending} {t.runs_by}")
    wrong = [t for t in trials if t.converged and abs(t.error) > _NEAR and not t.is_covered]
    print(
        f"of {len(trials)}: {sum(abs(t.error) <= _NEAR for t in trials)} within 10 %, "
        f"{sum(t.width <= _NARROW for t in trials)} narrow, "
        f"{sum(t.is_covered for t in trials)} covered, "
        f"{sum(t.converged for t in trials)} converged, {len(wrong)} of them wrong"
    )


if __name__ == "__main__":
    main()
