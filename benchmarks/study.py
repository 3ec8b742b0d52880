"""Solves a problem with many seeds, on both cores, and sums the results up."""

import argparse
import json
import resource
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

import reldsl

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Trial:
    error: float
    is_covered: bool
    converged: bool
    calls: int
    iterations: int
    seconds: float
    cov: float
    megabytes: float
    ending: str
    is_rule_met: bool
    # Whether it warned that it may have missed a region.
    is_unguarded: bool
    runs_by: dict[str, int]
    # The top of the interval over its bottom.
    width: float

    @staticmethod
    def of(result: reldsl.Result, truth: float) -> "Trial":
        low, high = result.interval or (0, 0)
        return Trial(
            (result.pf or 0.0) / truth - 1,
            low <= truth <= high,
            result.converged,
            result.calls,
            result.iterations,
            result.seconds,
            np.inf if result.cov is None else result.cov,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
            f"{result.method}/{result.stop_reason}",
            bool(result.stopping_rule_met),
            any("does not look for failure regions" in warning for warning in result.warnings),
            result.runs_by or {},
            high / low if low else np.inf,
        )


COLUMNS = "| Calls | Iterations | Error | Worst | Covered | Converged | Seconds |"


def row(trials: Sequence[Trial]) -> str:
    """Medians, the largest error, and counts."""
    errors = np.abs([trial.error for trial in trials])
    calls, iterations, seconds = np.median(
        [(t.calls, t.iterations, t.seconds) for t in trials], axis=0
    )
    covered, converged = np.sum([(t.is_covered, t.converged) for t in trials], axis=0)
    return (
        f"| {calls:,.0f} | {iterations:.0f} | {100 * np.median(errors):.1f} % "
        f"| {100 * errors.max():.1f} % | {covered}/{len(trials)} | {converged}/{len(trials)} "
        f"| {seconds:.2g} |"
    )


def run_all(
    trial: Callable[..., Outcome], tasks: Iterable[tuple[Any, ...]], jobs: int
) -> Iterable[Outcome]:
    with ProcessPoolExecutor(jobs) as pool:
        yield from pool.map(trial, *zip(*tasks, strict=True))


def arguments(description: str | None, seeds: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--solver", type=json.loads, default={}, help="solver keys, as JSON")
    return parser
