"""`reldsl design`: its time on formulas, its intervals, and its runs on the truss as a black box.

Name any of `time`, `intervals` and `truss`; by default all.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri

import reldsl
from benchmarks import study

MODELS = Path(__file__).parents[1] / "models"
_TIMED = [
    (name, method)
    for name in ("tie", "partial_factors", "three_modes")
    for method in ("form", "auto")
]
_TRUSS = """
const area = 2e-3
E[2] ~ LogNormal(mean = 2.1e11, cov = 0.1)
A1   ~ LogNormal(mean = area, std = 2e-4)
A2   ~ LogNormal(mean = 1e-3, std = 1e-4)
P[6] ~ Gumbel(mean = 5e4, std = 7.5e3)
simulator truss { inputs = [E, A1, A2, P], outputs = [sag], vectorized = true }
limit sags fails when sag >= 0.12
"""
_SIZED = "require beta >= 3.8\ndesign area between 1e-3 and 5e-3\n"
_NORMALS = "X ~ Normal(mean = 0, std = 1)\nY ~ Normal(mean = 0, std = 1)\n"


def sag(E: np.ndarray, A1: np.ndarray, A2: np.ndarray, P: np.ndarray) -> np.ndarray:
    chords, diagonals = P @ [36, 100, 140, 140, 100, 36], P @ [2, 6, 10, 10, 6, 2]
    return chords / (E[:, 0] * A1) + np.sqrt(2) * diagonals / (E[:, 1] * A2)


def truss_trial(seed: int) -> tuple[int, int, int, float, list[float], bool]:
    def model(text: str) -> reldsl.Model:
        return reldsl.compile(text, simulators={"truss": sag})

    result = model(_TRUSS + _SIZED).design(seed=seed, cache=False)
    plain = model(_TRUSS)
    solves = [
        own.solve(seed=seed, cache=False) for own in (plain, plain.with_values(**result.values))
    ]
    found = result.design["area"]
    return (
        result.calls,
        solves[0].calls,
        solves[1].calls,
        found["value"],
        found["interval"],
        result.converged,
    )


def truss(seeds: range, jobs: int) -> None:
    sampled = reldsl.compile(_TRUSS + _SIZED, simulators={"truss": sag})
    interval = sampled.design(method="importance", target_cov=0.005, cache=False).design["area"][
        "interval"
    ]
    exact, trials = np.mean(interval), list(study.run_all(truss_trial, [(s,) for s in seeds], jobs))
    calls, as_declared, at_design, values, intervals, converged = map(
        np.array, zip(*trials, strict=True)
    )
    errors, covered = (
        np.abs(values / exact - 1),
        (intervals[:, 0] <= exact) & (exact <= intervals[:, 1]),
    )
    print(
        f"truss: {exact:.5g} by sampling. Design {np.median(calls):.0f} calls (most {calls.max()}); one solve "
        f"{np.median(as_declared):.0f} as declared and {np.median(at_design):.0f} at the design. "
        f"Error {100 * np.median(errors):.2f} % (worst {100 * errors.max():.2f} %); "
        f"{covered.sum()} covered and {converged.sum()} converged of {len(trials)}"
    )


def made_up(seed: int) -> tuple[str, dict[str, float]]:
    """A model with an exact design, of one of four kinds."""
    rng = np.random.default_rng(seed)
    beta, spread, other = rng.uniform(1.5, 4.7), rng.uniform(0.1, 0.5), rng.uniform(0.3, 1.5)
    asked = (
        f"require beta >= {beta}\nconst t = {rng.uniform(0.5, 9)}\ndesign t between 0.2 and 60\n"
    )
    if seed % 4 == 0:
        text = f"R ~ LogNormal(median = t, sigma_log = {spread})\nlimit g fails when R <= exp(X / 4 + 0 * Y)"
        return _NORMALS + asked + text, {"t": np.exp(beta * np.hypot(spread, 0.25))}
    if seed % 4 == 1:
        text = f"limit a fails when X >= t\nlimit b fails when Y >= {beta + other}"
        return _NORMALS + asked + text, {"t": -ndtri(1 - ndtr(beta) / ndtr(beta + other))}
    if seed % 4 == 2:
        text = "limit g fails when X^2 + Y^2 >= t^2"
        return _NORMALS + asked + text, {"t": np.sqrt(-2 * np.log(ndtr(-beta)))}
    text = f"const s = 5\ndesign s between 0.2 and 60\nminimize s + {other} * t\n"
    t = beta * np.sqrt(1 + other ** (-2 / 3))
    return f"{_NORMALS}{asked}{text}limit g fails when X / s + Y / t >= 1", {
        "t": t,
        "s": t * other ** (1 / 3),
    }


def interval_trial(seed: int) -> list[tuple[float, bool, bool]]:
    text, exact = made_up(seed)
    result = reldsl.compile(text).design(seed=seed)
    is_met = result.converged and result.requirements[0]["verdict"] == "met"
    found = [(result.design[name], value) for name, value in exact.items()]
    return [
        (abs(own["value"] / value - 1), own["interval"][0] <= value <= own["interval"][1], is_met)
        for own, value in found
    ]


def intervals(seeds: range, jobs: int) -> None:
    trials = list(study.run_all(interval_trial, [(seed,) for seed in seeds], jobs))
    for count in (1, 2):
        errors, covered, met = np.transpose(
            [row for own in trials if len(own) == count for row in own]
        )
        print(
            f"{count} constant(s), {len(errors)} values: error {100 * np.median(errors):.2f} % (worst "
            f"{100 * errors.max():.2f} %); {covered.sum():.0f} covered; {met.sum():.0f} converged and met"
        )


def times() -> None:
    for name, method in _TIMED:
        command = [
            sys.executable,
            "-m",
            "reldsl",
            "design",
            MODELS / f"{name}.rel",
            "--method",
            method,
        ]
        seconds, searching = [], []
        for seed in range(5):
            started = time.perf_counter()
            printed = subprocess.check_output([*command, "--json", "--seed", str(seed)])
            seconds.append(time.perf_counter() - started)
            searching.append(json.loads(printed)["seconds"])
        print(
            f"{name} by {method}: {np.median(seconds):.1f} s, at most {max(seconds):.1f} s; "
            f"{np.median(searching):.1f} s without the start",
            flush=True,
        )


def main() -> None:
    options = study.arguments(__doc__, seeds=20).parse_args()
    wanted, first = options.names or ["time", "intervals", "truss"], options.first_seed
    if "time" in wanted:
        times()
    if "intervals" in wanted:
        intervals(range(first, first + 10 * options.seeds), options.jobs)
    if "truss" in wanted:
        truss(range(first, first + options.seeds), options.jobs)


if __name__ == "__main__":
    main()
