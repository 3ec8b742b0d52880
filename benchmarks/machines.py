"""Makes stores with this machine's BLAS kernel, and repeats their solves with another.

Each problem is solved whole, and again until half its runs are stored, when the process is killed.
The other kernel then repeats the first solve and finishes the second.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import reldsl
from benchmarks import designs, problems, study
from benchmarks.physical.cases import cases

KILLED = 9
MEASURED = "[351, 363, 378, 340, 369, 359, 381, 356, 348, 372, 365, 390, 360, 350]"


class Problem(NamedTuple):
    model: Callable[[], reldsl.Model]
    solver: dict[str, Any] = {}  # noqa: RUF012
    verb: str = "solve"


def truss(more: str = "") -> reldsl.Model:
    return reldsl.compile(designs._TRUSS + more, simulators={"truss": designs.sag})


def four_branch(sign_only: bool = False) -> reldsl.Model:
    text = f"""X[2] ~ {problems.STANDARD}
        simulator s {{ inputs = [X], outputs = [y], vectorized = true }}
        limit g fails when y <= 0"""

    def margin(X: np.ndarray) -> np.ndarray:
        along, across = (X[:, 0] + X[:, 1]) / 2**0.5, X[:, 0] - X[:, 1]
        y = np.minimum(3 + 0.1 * across**2 - abs(along), 7 / 2**0.5 - abs(across))
        return np.sign(y) if sign_only else y

    return reldsl.compile(text, simulators={"s": margin})


def fitted() -> reldsl.Model:
    text = f"""fy ~ Weibull(data = {MEASURED}, predictive = true)
        S[3] ~ Gumbel(mean = 60, cov = 0.2)
        correlation(S[1], S[2]) = 0.5
        simulator s {{ inputs = [S], outputs = [y], vectorized = true }}
        limit g fails when y >= fy"""
    return reldsl.compile(text, simulators={"s": lambda S: (S**2.5).sum(axis=1) ** 0.4 * 2.2})


def observed() -> reldsl.Model:
    text = f"""X[2] ~ {problems.STANDARD}
        simulator s {{ inputs = [X], outputs = [y], vectorized = true }}
        limit g fails when y >= 4
        observe 1 ~ Normal(mean = X[1], std = 1)"""

    def noisy(X: np.ndarray) -> np.ndarray:
        return X.sum(axis=1) + 0.15 * np.sin(X @ [1e4, 3e4])

    return reldsl.compile(text, simulators={"s": noisy})


FIVE = {
    "truss": Problem(truss),
    "four branches": Problem(four_branch),
    "fitted and correlated": Problem(fitted),
    "rough (bundle)": Problem(lambda: cases()["bundle"].model(), {"target_cov": 0.1}),
    "design of the truss": Problem(lambda: truss(designs._SIZED), verb="design"),
}
FURTHER = {
    "noisy and observed": Problem(observed, {"target_cov": 0.07}),
    "agpc_is": Problem(lambda: four_branch(sign_only=True), {"method": "agpc_is"}),
    "ktimser": Problem(four_branch, {"method": "ktimser"}),
    "ak_mcs as published": Problem(four_branch, {"method": "ak_mcs", "variant": "published"}),
    **{name: Problem(truss, {"method": name}) for name in ("sorm", "subset", "importance", "pdem")},
}


def solve_here(name: str, seed: str, store: str, most_runs: str) -> None:
    """In a process of its own, which ends as by a kill once it has stored so many runs."""
    # Its module is not the same in every release that may be making the stores.
    from reldsl.simulators.storing.store import Store

    add, left = Store.add, float(most_runs)

    def add_or_die(self: Store, simulator: int, runs: list[Any], *solve: Any) -> int:
        nonlocal left
        if (left := left - len(runs)) > 0:
            return add(self, simulator, runs, *solve)
        # Within a call of a vectorised function, as if its runs ended one by one.
        add(
            self,
            simulator,
            runs[: len(runs) + int(left)],
            *solve and (solve[0], solve[1] + int(left)),
        )
        os._exit(KILLED)

    Store.add = add_or_die
    problem = (FIVE | FURTHER)[name]
    result = getattr(problem.model(), problem.verb)(cache=store, seed=int(seed), **problem.solver)
    print(json.dumps(result.to_dict()))


def solve(name: str, seed: int, store: str, most_runs: float, **variables: str) -> Any:
    command = [sys.executable, "-P", __file__, "--one", name, str(seed), store, str(most_runs)]
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1]), **variables}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == (KILLED if most_runs < np.inf else 0), done.stderr
    return done.stdout and json.loads(done.stdout) | {"has_said": "other points" in done.stderr}


def trial(name: str, seed: int, kernel: str, maker: str) -> list[float]:
    first_machine = {"PYTHONPATH": maker} if maker else {}
    with tempfile.TemporaryDirectory() as folder:
        whole, half = (os.path.join(folder, own) for own in ("whole.sqlite", "half.sqlite"))
        first = solve(name, seed, whole, np.inf, **first_machine)
        solve(name, seed, half, made := first["new_calls"] // 2, **first_machine)
        again, resumed = (
            solve(name, seed, s, np.inf, OPENBLAS_CORETYPE=kernel) for s in (whole, half)
        )
    low, high = first["interval"] or np.multiply(first["pf"], [0.999, 1.001])
    least, most = resumed["interval"] or [resumed["pf"]] * 2
    return [
        first["new_calls"],
        again["new_calls"],
        low <= again["pf"] <= high,
        made + resumed["new_calls"],
        least <= high and most >= low,
        resumed["has_said"],
    ]


def main() -> None:
    parser = study.arguments(__doc__, seeds=4)
    parser.add_argument("--kernel", default="Sandybridge", help="a value of OPENBLAS_CORETYPE")
    parser.add_argument(
        "--made-by", default="", help="a checkout of another release, to make the stores"
    )
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    names = options.names or [*FIVE, *FURTHER]
    tasks = [(name, seed, options.kernel, options.made_by) for name in names for seed in seeds]
    rows = np.reshape([*study.run_all(trial, tasks, options.jobs)], (len(names), len(seeds), -1))
    print(
        "| Problem | Runs | Repeated: new runs | In its interval | Killed: runs in all | Worst |",
        end="",
    )
    print(" Intervals overlap | Said it must pay |\n" + "| --- " * 8 + "|")
    for name, own in zip(names, rows, strict=True):
        runs, new, _, in_all, *_ = own.mean(axis=0)
        _, _, within, _, overlap, said = own.sum(axis=0)
        more, worst = 100 * (in_all / runs - 1), 100 * (own[:, 3] / own[:, 0] - 1).max()
        print(
            f"| {name} | {runs:,.0f} | {new:.3g} | {within:.0f} | {in_all:,.0f} ({more:+.0f} %) | "
            f"{worst:+.0f} % | {overlap:.0f} | {said:.0f} |"
        )


if __name__ == "__main__":
    solve_here(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main()
