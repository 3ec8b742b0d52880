"""How often the interval of an updated pf holds the truth, on the made-up models of `conjugate`.

Seed n makes a model of the n-th kind in turn, and solves it with that seed.
"""

from typing import Any

import numpy as np

import reldsl
from benchmarks import conjugate, study


def trial(kind: str, seed: int, solver: dict[str, Any]) -> study.Trial:
    made = getattr(conjugate, kind)(np.random.default_rng(seed))
    result = reldsl.compile(made.text, simulators=made.simulators).solve(**{"seed": seed, **solver})
    return study.Trial.of(result, made.pf)


def main() -> None:
    parser = study.arguments(__doc__, seeds=100)
    parser.add_argument("--each", action="store_true", help="a line for every model")
    options = parser.parse_args()
    kinds = options.names or [kind.__name__ for kind in conjugate.FORMULAS]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    tasks = [(kinds[seed % len(kinds)], seed, options.solver) for seed in seeds]
    by_kind: dict[str, list[study.Trial]] = {kind: [] for kind in kinds}
    for (kind, seed, _), own in zip(tasks, study.run_all(trial, tasks, options.jobs), strict=True):
        by_kind[kind].append(own)
        if options.each:
            print(
                kind,
                seed,
                f"{own.error:+.3f} {own.cov:.3f}",
                own.ending,
                study.row([own]),
                flush=True,
            )
    print(f"| Kind {study.COLUMNS}\n|{' --- |' * 8}")
    everything = [own for trials in by_kind.values() for own in trials]
    for kind, trials in (*by_kind.items(), ("all", everything)):
        print(f"| {kind} {study.row(trials)}")


if __name__ == "__main__":
    main()
