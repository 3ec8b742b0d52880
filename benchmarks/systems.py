"""FORM and SORM on generated systems: how often a wrong β is given as converged and unremarked."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from benchmarks import study
from benchmarks.system_generator import KINDS, system

TOLERANCE = 0.1


@dataclass(frozen=True)
class Verdict:
    seed: int
    kind: str
    error: float
    converged: bool
    # Told by how much it is off. The general remark that FORM is an approximation does not count.
    is_warned: bool
    seconds: float

    @property
    def is_silently_wrong(self) -> bool:
        return self.converged and not self.is_warned and not self.error <= TOLERANCE


def verdict(seed: int, method: str = "form") -> Verdict:
    case = system(seed)
    result = case.model().solve(method=method)
    error = np.nan if result.beta is None else abs(result.beta + ndtri(case.pf))
    is_warned = any("times too" in warning for warning in result.warnings)
    return Verdict(seed, case.name, error, result.converged, is_warned, result.seconds)


def main() -> None:
    options = study.arguments(__doc__, seeds=300).parse_args()
    method = options.solver.get("method", "form")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    verdicts = list(study.run_all(verdict, [(seed, method) for seed in seeds], options.jobs))
    print(
        "| Systems | Cases | Converged | Within 0.1 | Warned | Silently wrong | Worst unwarned | Seconds |"
    )
    for kind in (*KINDS, "all"):
        own = [v for v in verdicts if kind in (v.kind, "all")]
        flags = [(v.converged, v.error <= TOLERANCE, v.is_warned, v.is_silently_wrong) for v in own]
        worst = max((v.error for v in own if v.converged and not v.is_warned), default=np.nan)
        counts = " | ".join(map(str, np.sum(flags, axis=0)))
        seconds = np.median([v.seconds for v in own])
        print(f"| {kind} | {len(own)} | {counts} | {worst:.3f} | {seconds:.2g} |")
    for odd in verdicts:
        if odd.is_silently_wrong or not odd.converged:
            print(odd)


if __name__ == "__main__":
    main()
