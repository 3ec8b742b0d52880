"""Tables of cases and designs of least expected cost: `time`, `runs`, `cost` or `simulated_cost`.

`time` solves the dike's table and calibrates the partial factors. `runs` counts the truss's runs for
twenty cases. The last two design made-up problems whose cheapest design is known.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from scipy.optimize import minimize
from scipy.special import ndtr

import reldsl
from benchmarks import study
from benchmarks.designs import sag
from benchmarks.problems import MODELS


def measured(*arguments: object) -> tuple[float, float]:
    """The seconds of a command, and the most megabytes that it and its workers held together."""
    started, most = time.perf_counter(), 0
    command = [sys.executable, "-m", "reldsl", *map(str, arguments)]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while True:
        try:
            assert process.wait(0.25) == 0
            return time.perf_counter() - started, most / 2**20
        except psutil.TimeoutExpired:
            family = [process, *process.children(recursive=True)]
            most = max(most, sum(own.memory_info().rss for own in family if own.is_running()))


def times() -> None:
    lines = (MODELS / "dike_sections.csv").read_text().splitlines()
    with tempfile.TemporaryDirectory() as folder:
        for repeats in (1, 10):
            rows = [f"{n}-{line}" for n in range(repeats) for line in lines[1:]]
            (table := Path(folder, "sections.csv")).write_text("\n".join([lines[0], *rows]))
            flags = "--cases", table, "--csv", Path(folder, "out.csv"), "--json"
            seconds, megabytes = measured("solve", MODELS / "dike_sections.rel", *flags)
            print(f"| {len(rows):,} sections | {seconds:.1f} s | {megabytes:.0f} MB |", flush=True)
    seconds = np.median([measured("design", MODELS / "calibration.rel")[0] for _ in range(5)])
    print(f"| The calibration | {seconds:.1f} s | |")


_TRUSS = """
    const load = 5e4
    const chord = 2e-3
    const fixed = 2e-3
    threshold v_max = 0.12
    E[2] ~ LogNormal(mean = 2.1e11, cov = 0.1)
    {area}
    A2 ~ LogNormal(mean = 1e-3, cov = 0.1)
    P[6] ~ Gumbel(mean = load, cov = 0.15)
    simulator truss {{ inputs = [E, A1, A2, P], outputs = [v], vectorized = true }}
    limit sag fails when v >= v_max
    {more}
"""
_RANDOM_AREA, _FIXED_AREA = "A1 ~ LogNormal(mean = chord, cov = 0.1)", "let A1 = fixed"
# What the cases differ in, by the range of each constant.
_VARIED = {
    "threshold": {"v_max": (0.11, 0.14)},
    "load": {"load": (4.4e4, 5.4e4)},
    "load, area and threshold": {
        "load": (4.5e4, 5.3e4),
        "chord": (1.9e-3, 2.3e-3),
        "v_max": (0.115, 0.13),
    },
    "a constant input": {"fixed": (1.8e-3, 2.3e-3)},
}


def truss_runs(kind: str, more: str, seed: int) -> tuple[int, int, int, int]:
    """The runs of the declared model and of twenty cases; and of those, the converged and the covered."""
    area, rng = (
        _FIXED_AREA if "fixed" in _VARIED[kind] else _RANDOM_AREA,
        np.random.default_rng(seed),
    )
    text = _TRUSS.format(area=area, more=more)
    block = text[text.index("simulator") : text.index("limit")]
    formula = text.replace(block, _SAG)

    one = reldsl.compile(text, simulators={"truss": sag}).solve(seed=seed, cache=False).calls
    columns = {name: rng.uniform(*ends, 20).tolist() for name, ends in _VARIED[kind].items()}
    with tempfile.TemporaryDirectory() as folder:
        rows = [columns, *(map(repr, row) for row in zip(*columns.values(), strict=True))]
        (table := Path(folder, "cases.csv")).write_text("\n".join(map(",".join, rows)))
        result = reldsl.compile(text, simulators={"truss": sag}, cases=table).solve(
            seed=seed, cache=False
        )
        exact = reldsl.compile(formula, cases=table).solve(target_cov=0.004, workers=1).cases
    pairs = zip(result.cases, exact, strict=True)
    covered = sum(case.interval[0] <= truth.pf <= case.interval[1] for case, truth in pairs)
    return one, result.new_calls, sum(case.converged for case in result.cases), covered


_SAG = """let chords = sum([36, 100, 140, 140, 100, 36] * P) / (E[1] * A1)
    let v = chords + sqrt(2) * sum([2, 6, 10, 10, 6, 2] * P) / (E[2] * A2)
    """


def runs(seeds: range, jobs: int) -> None:
    print("| The cases differ in | Asked | Runs of one | Of twenty | Ratio | Converged | Covered |")
    for kind in _VARIED:
        for asked, more in (("pf", ""), ("a verdict", "require beta >= 2.9")):
            found = np.array([*study.run_all(truss_runs, [(kind, more, s) for s in seeds], jobs)])
            (one, twenty), (converged, covered) = np.median(found[:, :2], 0), found[:, 2:].sum(0)
            cells = f"{one:.0f} | {twenty:.0f} | {twenty / one:.1f} | {converged} | {covered}"
            print(f"| {kind} | {asked} | {cells} of {20 * len(found)} |", flush=True)


class Costed:
    """A made-up cost with an exact pf. β rises with one to three sizes, and may dip at a resonance; the
    ranges begin where failure may be sure, and may be far too wide."""

    def __init__(self, seed: int, is_simulated: bool = False) -> None:
        rng, self.is_simulated = np.random.default_rng([38, seed]), is_simulated
        count = int(rng.choice([1, 1, 1, 2] if is_simulated else [1, 1, 1, 2, 2, 3]))
        self.names = [f"h{n}" for n in range(1, count + 1)]
        self.top = float(rng.choice([10, 15] if is_simulated else [10, 15, 40, 200]))
        self.gains, self.prices = rng.uniform(0.5, 1.5, (2, count)).round(2)
        self.power = 1.0 if count == 1 and rng.random() < 0.5 else round(rng.uniform(0.5, 0.8), 2)
        self.demand = round(rng.uniform(0.2, 0.6) * self.gains.sum() * 8**self.power, 2)
        self.damage = round(10 ** rng.uniform(1, 5))
        self.dip = (rng.random() < 0.3 and not is_simulated) * round(rng.uniform(1, 3), 2)
        self.dip_at, self.spread = (
            round(rng.uniform(0.3, 0.8) * 10, 2),
            round(rng.uniform(0.4, 1), 2),
        )
        self.target = (rng.random() < 0.3) * round(rng.uniform(2, 4), 2)
        self.start = rng.uniform(0, self.top, count).round(1)
        if self.target > self.beta(np.full(count, self.top)) - 0.5:
            self.target = 0.0

    def beta(self, h: np.ndarray) -> np.ndarray:
        dip = self.dip * np.exp(-((h[..., 0] - self.dip_at) ** 2))
        return (h**self.power @ self.gains - dip - self.demand) / self.spread

    def cost(self, h: np.ndarray) -> np.ndarray:
        return h @ self.prices + self.damage * ndtr(-self.beta(h))

    def cheapest(self) -> np.ndarray:
        def penalised(h: np.ndarray) -> np.ndarray:
            return self.cost(h) + 1e3 * bool(self.target) * np.maximum(
                self.target - self.beta(h), 0
            )

        grid = self.top * np.random.default_rng(0).uniform(size=(200_000, len(self.names))) ** 3
        bounds = [(0, self.top)] * len(self.names)
        options = {"xatol": 1e-7, "fatol": 1e-10, "maxiter": 5000}
        start = grid[penalised(grid).argmin()]
        return minimize(penalised, start, method="Nelder-Mead", bounds=bounds, options=options).x

    def model(self) -> reldsl.Model:
        terms = [f"{g} * {n}^{self.power}" for g, n in zip(self.gains, self.names, strict=True)]
        strength = f"{' + '.join(terms)} - {self.dip} * exp(-(h1 - {self.dip_at})^2)"
        lines = [f"const {n} = {h}" for n, h in zip(self.names, self.start, strict=True)]
        lines += ["X[3] ~ Normal(mean = 0, std = 1)"]
        lines += [f"let y = {self.demand} + {self.spread} * sum(X) / sqrt(3) - ({strength})"]
        if self.is_simulated:
            keys = f"inputs = [X, {', '.join(self.names)}], outputs = [y], vectorized = true"
            lines[-1] = f"simulator box {{ {keys} }}"
        lines += [
            "limit g fails when y >= 0",
            *[f"require beta >= {self.target}"] * bool(self.target),
        ]
        lines += [f"design {name} between 0 and {self.top}" for name in self.names]
        price = " + ".join(f"{p} * {n}" for p, n in zip(self.prices, self.names, strict=True))
        lines += [f"minimize {price} + {self.damage} * pf"]
        bound = {"box": self._simulator} if self.is_simulated else {}
        return reldsl.compile("\n".join(lines), simulators=bound)

    def _simulator(self, X: np.ndarray, **sizes: np.ndarray) -> np.ndarray:
        h = np.column_stack([sizes[name] for name in self.names])
        return np.sinh(0.2 * self.spread * (X.sum(axis=1) / np.sqrt(3) - self.beta(h)))


class Designed(NamedTuple):
    seed: int
    converged: bool
    # The true cost over the least, less 1.
    excess: float
    is_covered: bool
    is_wrongly_met: bool
    calls: int
    seconds: float


def designed(seed: int, is_simulated: bool = False) -> Designed:
    problem = Costed(seed, is_simulated)
    result, best = problem.model().design(seed=seed, cache=False), problem.cheapest()
    found = np.array([result.design[name]["value"] for name in problem.names])
    ends = np.array([result.design[name]["interval"] or (np.nan,) * 2 for name in problem.names])
    is_met = [own["verdict"] for own in result.requirements] == ["met"]
    return Designed(
        seed,
        result.converged,
        float(problem.cost(found) / problem.cost(best) - 1),
        bool(((ends[:, 0] - 1e-4 <= best) & (best <= ends[:, 1] + 1e-4)).all()),
        bool(is_met and problem.beta(found) < problem.target - 0.1),
        result.calls,
        result.seconds,
    )


def costs(seeds: range, jobs: int, is_simulated: bool) -> None:
    found = []
    for own in study.run_all(designed, [(seed, is_simulated) for seed in seeds], jobs):
        found.append(own)
        if not (own.converged and own.is_covered) or own.excess > 0.01 or is_simulated:
            print(own, flush=True)
    excess = np.array([own.excess for own in found if own.converged])
    print(
        "| Converged | Median excess | Worst | Over 1 % | Covered | Wrongly met | Calls | Seconds |"
    )
    cells = [f"{len(excess)}/{len(found)}", f"{np.median(excess):.2%}", f"{excess.max():.2%}"]
    cells += [
        (excess > 0.01).sum(),
        *np.sum([(own.is_covered, own.is_wrongly_met) for own in found], 0),
    ]
    calls, seconds = np.median([(own.calls, own.seconds) for own in found], axis=0)
    print(f"| {' | '.join(map(str, cells))} | {calls:,.0f} | {seconds:.1f} |")


def main() -> None:
    options = study.arguments(__doc__, seeds=4).parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for name in options.names or ["time"]:
        if name == "time":
            times()
        elif name == "runs":
            runs(seeds, options.jobs)
        else:
            costs(seeds, options.jobs, name == "simulated_cost")


if __name__ == "__main__":
    main()
