"""Buckling of a column, from Python: a bound function, a solve and a sweep."""

import math

import reldsl

MODEL = """
E    ~ LogNormal(mean = 210e3, cov = 0.05)
I    ~ LogNormal(mean = 4.0e6, cov = 0.08)
load ~ Gumbel(mean = 400e3, cov = 0.15)
threshold safety_factor = 1

simulator column { inputs = [E, I], outputs = [critical] }
limit buckles fails when safety_factor * load >= critical
"""


def euler_load(E: float, I: float) -> float:
    return math.pi**2 * E * I / 3000**2


def main() -> None:
    model = reldsl.compile(MODEL, simulators={"column": euler_load})
    print(model.solve(seed=1))
    for result in model.sweep("safety_factor", [1.2, 1.4, 1.6]):
        print(f"{result.values}: pf = {result.pf:.3g} after {result.new_calls} more runs")


if __name__ == "__main__":
    main()
