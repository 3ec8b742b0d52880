"""Times this checkout and an earlier one in turns, since a shared machine's speed drifts.

Both use the packages of this environment. Compile the bytecode of each first.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import wraps
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parents[1]
TRUSS, HANGER = HERE / "models" / "truss.rel", HERE / "examples" / "hanger" / "hanger.rel"
WEIBULLS = """x[1000] ~ Weibull(mean = 1 + range(1, 1000) / 1000, std = 0.2)
correlation(x) = 0.3
limit g fails when sum(x) >= 1800"""
_MADE_UP_A_SEED, _FIRST_MADE_UP = 6, 1000


def row(task: str, seconds: np.ndarray) -> str:
    before, now = seconds.mean(axis=0)
    return f"| {task} | {before:.2f} s | {now:.2f} s | {now / before:.2f} |"


def commands(checkouts: list[Path], seeds: range) -> None:
    def timed(checkout: Path, *arguments: Any) -> float:
        command, started = (
            [sys.executable, "-m", "reldsl", *map(str, arguments)],
            time.perf_counter(),
        )
        done = subprocess.run(command, cwd=checkout, capture_output=True, text=True)
        assert done.returncode in (0, 4), done.stderr
        return time.perf_counter() - started

    with tempfile.TemporaryDirectory() as folder:
        (weibulls := Path(folder, "weibulls.rel")).write_text(WEIBULLS, "utf-8")
        tasks = {
            "`reldsl solve models/truss.rel`": [("solve", TRUSS)] * 3 * len(seeds),
            "The hanger's solve": [("solve", HANGER, "--seed", seed) for seed in seeds],
            "Its design": [("design", HANGER, "--seed", seed) for seed in seeds],
            "`reldsl check` of 1,000 unlike Weibulls, all correlated": [("check", weibulls)],
        }
        for checkout in checkouts:
            timed(checkout, "check", TRUSS)
        for task, calls in tasks.items():
            seconds = [[timed(checkout, *call) for checkout in checkouts] for call in calls]
            print(row(task, np.array(seconds)), flush=True)


def _use(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))


def _own_time(suite: str, name: str, seed: int) -> tuple[float, int, float, bool]:
    """A solve's seconds without those of its simulator, its calls, its error and whether that is covered."""
    # Only now, when the checkout has been chosen.
    import reldsl
    from benchmarks import conjugate
    from benchmarks.physical.cases import USUAL_LOSS, cases
    from benchmarks.physical.numerics import losing

    spent = []

    def timed(simulator: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(simulator)
        def run(*inputs: Any, **named: Any) -> Any:
            started = time.perf_counter()
            try:
                return simulator(*inputs, **named)
            finally:
                spent.append(time.perf_counter() - started)

        return run

    if suite == "physical":
        case = cases()[name]
        lost = USUAL_LOSS * ("on_error = unknown" in case.text)
        model = case.bound(timed(losing(case.solver, lost)))
    else:
        case = conjugate.simulated(np.random.default_rng(int(name)))
        simulators = {key: timed(own) for key, own in case.simulators.items()}
        model = reldsl.compile(case.text, simulators=simulators)
    started = time.perf_counter()
    result = model.solve(seed=seed, max_calls=300, cache=False)
    seconds, (low, high) = time.perf_counter() - started - sum(spent), result.interval or (0, 1)
    return seconds, result.calls, abs((result.pf or 0) / case.pf - 1), low <= case.pf <= high


def _learning(task: str, checkouts: list[Path], solves: list[tuple[str, str, int]]) -> None:
    workers = [ProcessPoolExecutor(1, get_context("spawn"), _use, (own,)) for own in checkouts]
    found = np.array([[own.submit(_own_time, *key).result() for own in workers] for key in solves])
    for worker in workers:
        worker.shutdown()
    seconds, calls, errors, are_covered = found.transpose(2, 0, 1)
    calls, errors, covered = np.exp(np.log(calls).mean(0)), np.median(errors, 0), are_covered.sum(0)
    print(
        f"{row(task, seconds)} Calls {calls[0]:.0f} and {calls[1]:.0f}, error {errors[0]:.1%} and "
        f"{errors[1]:.1%}, covered {covered[0]:.0f} and {covered[1]:.0f} of {len(solves)}",
        flush=True,
    )


def learner(checkouts: list[Path], seeds: range) -> None:
    names = sorted(path.stem for path in HERE.glob("benchmarks/physical/models/held_out/*.rel"))
    solves = [("physical", name, seed) for seed in seeds for name in names]
    _learning("The learner's own time on the physical models", checkouts, solves)


def evidence(checkouts: list[Path], seeds: range) -> None:
    first, stop = (_FIRST_MADE_UP + _MADE_UP_A_SEED * seed for seed in (seeds.start, seeds.stop))
    solves = [("updated", str(number), number) for number in range(first, stop)]
    _learning("The same on made-up models with evidence", checkouts, solves)


def main() -> None:
    parts = {part.__name__: part for part in (commands, learner, evidence)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="the folder of the earlier one")
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Task | Earlier | Now | Ratio |")
    for name in options.parts or parts:
        parts[name]([options.checkout.resolve(), HERE], seeds)


if __name__ == "__main__":
    main()
