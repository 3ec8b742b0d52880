"""Rounds and runs when the simulator is a person with a spreadsheet. Name problems, or none for all."""

import csv
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

import reldsl
from benchmarks import problems
from reldsl.problem.graph import Program, from_rows

NAMES = ("truss", "tube", "oscillator", "four_branch", "wavy", "quadratic_20", "truss_30")
SEEDS = range(10)


def by_hand(case: problems.Case, seed: int) -> tuple[list[int], reldsl.Result]:
    """The size of each round, and the result. The outputs are typed with five digits."""
    problem = case.model()._compiled.problem
    variables = problem.vector.variables
    lines = re.findall(r"^\S+ *~ .*$", case.text, re.M)
    names = ", ".join(variable.name for variable in variables)
    lines.append(f"simulator lab {{ manual = true, inputs = [{names}], outputs = [reserve] }}")
    rounds: list[int] = []
    with tempfile.TemporaryDirectory() as folder:
        model, sheet = Path(folder, "m.rel"), Path(folder, "lab_runs.csv")
        model.write_text("\n".join([*lines, "limit g fails when reserve <= 0"]), "utf-8")
        while (result := reldsl.compile(model).solve(seed=seed)).stop_reason == "waiting":
            header, *rows = csv.reader(sheet.read_text("utf-8-sig").splitlines())
            empty = [row for row in rows if not row[-1]]
            inputs = np.array([row[1:-1] for row in empty], float)
            values = from_rows([variable.node for variable in variables], inputs)
            for row, margin in zip(
                empty, Program([problem.margin])(values, len(empty))[0], strict=True
            ):
                row[-1] = f"{margin:.5g}"
            sheet.write_text("".join(",".join(row) + "\n" for row in [header, *rows]), "utf-8")
            rounds.append(len(empty))
    return rounds, result


def main() -> None:
    print("problem        rounds (most)  runs  worst error  covered  rounds of the first seed")
    for name in sys.argv[1:] or NAMES:
        case = problems.published().get(name) or problems.awkward()[name]
        rounds, results = zip(*(by_hand(case, seed) for seed in SEEDS), strict=True)
        counts = list(map(len, rounds))
        error = max(abs(result.pf / case.pf - 1) for result in results)
        covered = sum(r.converged and r.interval[0] <= case.pf <= r.interval[1] for r in results)
        print(
            f"{name:14} {np.median(counts):4g} ({max(counts):2})    {np.median(list(map(sum, rounds))):6g}"
            f"  {error:9.1%}  {covered:5}/{len(SEEDS)}  {rounds[0]}",
            flush=True,
        )


if __name__ == "__main__":
    main()
