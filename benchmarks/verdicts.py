"""`require` on the physical models, with max_calls = 300: the calls, and the wrong verdicts.

Name models, or a half. Each target is the true β plus an offset. With --near the offsets are drawn
evenly from -0.1 to 0.1, and else they are -0.5 and 0.5.
"""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from benchmarks import study
from benchmarks.aids import AIDS, aided, true_pf
from benchmarks.physical.cases import cases

_NEAR = 0.1


class Trial(NamedTuple):
    name: str
    offset: float
    verdict: str
    ending: str
    calls: int
    is_covered: bool
    beta_error: float
    runs_by: dict[str, int] | None

    @property
    def is_wrong(self) -> bool:
        return self.verdict == ("met" if self.offset > 0 else "not_met")


def trial(name: str, seed: int, offset: float, solver: dict[str, Any], aid: str = "") -> Trial:
    case = cases()[name]
    beta = -float(ndtri(pf := true_pf(aid, case.pf)))
    with aided(aid, name, case.pf):
        model = replace(case, text=f"{case.text}\nrequire beta >= {beta + offset}\n").model()
    result = model.solve(**{"seed": seed, "max_calls": 300, "cache": False, **solver})
    low, high = result.interval or (0, 0)
    error = np.inf if result.beta is None else result.beta - beta
    verdict, is_covered = result.requirements[0]["verdict"], low <= pf <= high
    return Trial(
        name, offset, verdict, result.stop_reason, result.calls, is_covered, error, result.runs_by
    )


def _row(label: str, trials: list[Trial]) -> str:
    calls = [
        np.median([t.calls for t in trials if t.offset * side > 0] or [np.nan]) for side in (-1, 1)
    ]
    return (
        f"| {label} | {np.median([t.calls for t in trials]):.0f} | {calls[0]:.0f} | {calls[1]:.0f} "
        f"| {max(t.calls for t in trials)} | {sum(t.ending == 'decided' for t in trials)}/{len(trials)} "
        f"| {sum(t.is_wrong for t in trials)} | {sum(t.is_covered for t in trials)} "
        f"| {np.median([abs(t.beta_error) for t in trials]):.2f} |"
    )


def main() -> None:
    parser = study.arguments(__doc__, seeds=3)
    parser.add_argument("--near", action="store_true")
    parser.add_argument("--offset", type=float, default=0.5)
    parser.add_argument("--aid", choices=AIDS, default="")
    parser.add_argument("--each", action="store_true", help="also print each solve")
    options = parser.parse_args()
    wanted, rng = set(options.names or ["held_out"]), np.random.default_rng(options.first_seed)
    names = [case.name for case in cases().values() if {case.name, case.half} & wanted]
    tasks = [
        (
            name,
            seed,
            side * (rng.uniform(0, _NEAR) if options.near else options.offset),
            options.solver,
            options.aid,
        )
        for seed in range(options.first_seed, options.first_seed + options.seeds)
        for name in names
        for side in (-1, 1)
    ]
    trials = []
    for done in study.run_all(trial, tasks, options.jobs):
        trials.append(done)
        if options.each:
            print(*done, "WRONG" * done.is_wrong, flush=True)
    print("| Model | Calls | If met | If not | Most | Decided | Wrong | Covered | Error of β |")
    for name in names:
        print(_row(name, [t for t in trials if t.name == name]))
    print(_row("all", trials))
    print(dict(Counter(f"{t.verdict}/{t.ending}" for t in trials)))


if __name__ == "__main__":
    main()
