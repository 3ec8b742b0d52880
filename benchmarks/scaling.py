"""Formulas with many terms or variables. Run it on an idle machine."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import reldsl
from benchmarks.problems import STANDARD, tail

SEEDS = 5
MONTE_CARLO_SAMPLES = 20_000_000


def timed(text: str, **solver: object) -> tuple[float, reldsl.Result]:
    """Compiling counts too."""
    started = time.perf_counter()
    result = reldsl.compile(text).solve(**solver)
    return time.perf_counter() - started, result


def medians(*trials: Callable[..., tuple[float, reldsl.Result]]) -> list[tuple[float, list]]:
    """Each one's median time and its results. They take turns, as a shared machine's speed drifts."""
    rounds = [[trial(seed=seed) for trial in trials] for seed in range(SEEDS)]
    columns = (list(zip(*column, strict=True)) for column in zip(*rounds, strict=True))
    return [(float(np.median(seconds)), results) for seconds, results in columns]


def row(task: str, seconds: float, results: list, pf: float) -> str:
    worst = max(abs(result.pf / pf - 1) for result in results)
    cov = max(result.cov for result in results)
    return (
        f"| {task} | {seconds:.2f} s | c.o.v. {100 * cov:.1f} %, worst error {100 * worst:.1f} % |"
    )


def greatest_of_many() -> None:
    text = "R ~ Normal(mean = 9, std = 0.6)\nQ[365] ~ Normal(mean = 4, std = 0.8)\n"
    z = np.linspace(-9, 9, 3601)
    pf = np.trapezoid(stats.norm.pdf(z) * (1 - stats.norm.cdf(9 + 0.6 * z, 4, 0.8) ** 365), z)
    (measured,) = medians(partial(timed, f"{text}limit g fails when max(Q) >= R"))
    print(row("The greatest of 365 loads", *measured, pf), flush=True)


def long_sums() -> None:
    texts = (
        f"x[{n}] ~ {STANDARD}\nlimit g fails when sum(x) >= 4 * sqrt({n})" for n in (1000, 10_000)
    )
    short, long = medians(*(partial(timed, text) for text in texts))
    print(row("A sum of 1,000 variables", *short, tail(4)))
    print(row(f"Of 10,000: {long[0] / short[0]:.1f} times as long", *long, tail(4)), flush=True)


def separate_declarations() -> None:
    weights = [1 + index / 100 for index in range(100)]
    for family in (STANDARD, "LogNormal(mean = 0.1, cov = 1)"):
        separate = "".join(f"x{index} ~ {family}\n" for index in range(100))
        terms = " + ".join(f"{weight} * x{index}" for index, weight in enumerate(weights))
        texts = (
            f"x[100] ~ {family}\nlimit g fails when dot({weights}, x) >= 21",
            f"{separate}limit g fails when {terms} >= 21",
        )
        keys = {"method": "monte_carlo", "samples": MONTE_CARLO_SAMPLES}
        vector, scalars = (
            MONTE_CARLO_SAMPLES / seconds / 1e6
            for seconds, _ in medians(*(partial(timed, text, **keys) for text in texts))
        )
        print(
            f"| Monte Carlo on 100 separate {family.partition('(')[0]} variables | {scalars:.2f} million/s "
            f"| {100 * scalars / vector:.0f} % of the rate for one vector |",
            flush=True,
        )


if __name__ == "__main__":
    print("| Task | Median | |")
    greatest_of_many()
    long_sums()
    separate_declarations()
