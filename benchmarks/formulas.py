"""Accuracy and interval coverage on formulas: every reference in models/, or the hard set."""

from itertools import islice
from typing import Any

from benchmarks import problems, study


def trial(case: problems.Case, seed: int, solver: dict[str, Any]) -> study.Trial:
    return study.Trial.of(case.model().solve(seed=seed, **solver), case.pf)


def main() -> None:
    parser = study.arguments(__doc__, seeds=20)
    parser.add_argument("--hard", action="store_true")
    options = parser.parse_args()
    known = problems.hard() if options.hard else problems.published()
    cases = [known[name] for name in options.names or known]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    tasks = [(case, seed, options.solver) for case in cases for seed in seeds]
    trials, everything = iter(study.run_all(trial, tasks, options.jobs)), []
    print(f"| Problem | pf {study.COLUMNS}")
    for case in cases:
        everything += (own := list(islice(trials, len(seeds))))
        print(f"| {case.name} | {case.pf:.3g} {study.row(own)}", flush=True)
    print(f"| all | {study.row(everything)}")


if __name__ == "__main__":
    main()
