"""Made-up models with exact answers, each of which mixes two or three features.

Wrong verdicts sit where features meet. This counts those that say "met" with a true β more than 0.1
below its target, and the intervals that hold. Name seeds to see those alone.
Seeds below 1000 were used in development; figures are reported on the others.
"""

import time
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import reldsl
from benchmarks import study

FEATURES = (
    *("crashes", "noise", "pass_fail", "counts", "units"),
    *("observations", "axis", "sweep", "design", "budget"),
)
# These are drawn apart, each with its chance; the second only for a model with an axis.
FURTHER_FEATURES = {"cases": 0.3, "each": 0.4}
_OF_SIMULATORS = {"crashes", "noise", "pass_fail", "budget"}
# In β: a "met" is wrong if the truth is further than this below the target.
TOLERANCE = 0.1
_SWEPT = (0.0, 0.5, 1.0)
# Of each variable's logarithm.
_SPREAD = 0.2
_TRIALS, _CHANCE = 12, 0.05
_PHASES = np.sin(np.linspace(0, 2 * np.pi, 200, endpoint=False))
# Responses that rise with the severity s, by their formulas.
_SHAPES = {
    "s": lambda s: s,
    "exp(0.3 * s)": lambda s: np.exp(0.3 * s),
    "s + 0.04 * s^3": lambda s: s + 0.04 * s**3,
    "sinh(0.4 * s)": lambda s: np.sinh(0.4 * s),
}


class Mixed:
    """The response rises with a severity, which is the worse of two modes plus a drift along the axis.

    The first mode is a weighted sum of normal scores, with a count and noise, less `relief` times the
    constant w. The second is hump · 4 w (1 - w) (Z - 1), and so governs only amid the range of w. Cases
    add a constant c to the first mode, and may set w too.
    """

    def __init__(self, seed: int) -> None:
        self.seed, rng = seed, np.random.default_rng([30, seed])
        while True:
            self.features = {*map(str, rng.choice(FEATURES, rng.integers(2, 4), replace=False))}
            if not self.features >= {"sweep", "design"}:
                break
        has, further = self.features.__contains__, np.random.default_rng([38, seed])
        self.features |= {
            name for name, chance in FURTHER_FEATURES.items() if further.random() < chance
        }
        self.features -= set() if has("axis") else {"each"}
        self.shifts = further.uniform(-0.4, 0.3, 2).round(2).tolist() if has("cases") else [0.0]
        # Else a design sizes each case by itself, and the values of a sweep are swept.
        self.is_joined = has("cases") and further.random() < 0.5
        self.is_formula = not self.features & _OF_SIMULATORS and rng.random() < 0.3
        weights = rng.uniform(0.3, 1, rng.integers(2, 5)) * rng.choice([-1, 1])
        self.weights = (weights / np.linalg.norm(weights)).round(4)
        self.shape, self.level = str(rng.choice([*_SHAPES])), round(rng.uniform(3.0, 4.2), 2)
        self.noise = has("noise") * rng.choice([0.02, 0.1, 0.25])
        self.crash_level = self.level - rng.uniform(-0.2, 0.9) if has("crashes") else np.inf
        self.is_declared = rng.random() < 0.6
        # A count adds to the severity, and from `most` on it fails by itself, at a tie.
        self.step, self.most = has("counts") * round(rng.uniform(0.1, 0.5), 2), rng.integers(5, 8)
        self.reading = round(rng.normal(), 2) if has("observations") else None
        self.drifts = np.linspace(-rng.uniform(0.4, 1.2), 0, 5).round(3)[
            -5 if has("axis") else -1 :
        ]
        self.is_varied = has("sweep") or has("design")
        self.relief = self.is_varied * round(rng.uniform(0.8, 2), 2)
        self.hump = self.is_varied * (rng.random() < 0.5) * round(rng.uniform(1.2, 2.2), 2)
        self.start = round(rng.uniform(0, 1), 2)
        # More targets lie above the truth than below, since only those can be wrongly met.
        offset = rng.uniform(-0.3, 0.3) if has("design") else rng.uniform(-0.5, 0.7)
        self.target = round(self.beta(rng.uniform(0, 1) if self.is_varied else 0.0) + offset, 3)
        self.solver: dict[str, Any] = {"seed": seed}
        if not self.is_formula and not (
            has("pass_fail") and has("observations") and self.is_declared
        ):
            self.solver["max_calls"] = 500 if has("design") else 200
        if has("budget"):
            self.solver["max_calls"] = int(rng.integers(12, 70))
        if not self.is_formula and rng.random() < 0.3:
            self.solver["target_cov"] = 0.05

    def curve(self, w: float, c: float = 0.0) -> np.ndarray:
        """The exact cumulative pf at each point of the axis."""
        levels = np.minimum(self.level - self.drifts, self.crash_level)
        mean, variance = 0.0, float(self.weights @ self.weights)
        if self.reading is not None:
            # The first score is read with an error of its own size.
            mean, variance = self.weights[0] * self.reading / 2, variance - self.weights[0] ** 2 / 2
        counts = np.arange(self.most if self.step else 1)
        chances = stats.binom.pmf(counts, _TRIALS, _CHANCE) if self.step else np.ones(1)
        shifts = mean + c - self.relief * w + self.step * counts[:, None] + self.noise * _PHASES
        first = ndtr((shifts - levels[:, None, None]) / np.sqrt(variance)).mean(axis=2) @ chances
        first += 1 - chances.sum()
        height = self.hump * 4 * w * (1 - w)
        second = ndtr(-1 - levels / height) if height > 0 else 0.0
        return first + second - first * second

    def beta(self, w: float, c: float = 0.0) -> float:
        """That on which the requirement is."""
        curve = np.append(0.0, self.curve(w, c))
        steps = np.diff(curve) / (1 - curve[:-1])
        return float(-ndtri(steps.max() if "each" in self.features else curve[-1]))

    def place(self, result: reldsl.Result) -> tuple[float, float]:
        """Its w and c."""
        return result.values.get("w", self.start * self.is_varied), result.values.get("c", 0.0)

    def _simulator(
        self, X: Any, K: Any = 0, Z: Any = 0.0, w: Any = 0.0, c: Any = 0.0
    ) -> np.ndarray:
        scores = np.log(X / 10) / _SPREAD
        first = scores @ self.weights + self.step * K - self.relief * w + c
        first = first + self.noise * np.sin(1e4 * scores @ np.arange(1, 1 + len(self.weights)))
        second = self.hump * 4 * w * (1 - w) * (Z - 1)
        worst = np.maximum(first, second) if self.hump else first
        y = _SHAPES[self.shape](worst[:, None] + self.drifts)
        if "pass_fail" in self.features:
            y = np.where(y >= self._limit, 2 * self._limit, 0.0)
        y = np.where(worst[:, None] > self.crash_level, np.nan, y)
        return y if "axis" in self.features else y[:, 0]

    @property
    def _limit(self) -> float:
        return float(_SHAPES[self.shape](self.level))

    @cached_property
    def text(self) -> str:
        has, count = self.features.__contains__, len(self.weights)
        kN, one, mm = (" [kN]", "10000 [N]", " [mm]") if has("units") else ("", "10", "")
        lines = [f"X[{count}] ~ LogNormal(median = 10, sigma_log = {_SPREAD}){kN}"]
        lines += [f"let scores = log(X / {one}) / {_SPREAD}"]
        lines += [f"K ~ Binomial(n = {_TRIALS}, p = {_CHANCE})"] * has("counts")
        lines += ["Z ~ Normal(mean = 0, std = 1)"] * bool(self.hump)
        lines += [f"const w = {self.start}"] * self.is_varied
        lines += ["const c = 0", f"cases c in {self.shifts}"] * has("cases")
        lines += [f"cases w in {[*_SWEPT]}"] * (self.is_joined and has("sweep"))
        lines += ["const t = range(1, 5)"] * has("axis")
        lines += self._formula(mm) if self.is_formula else self._block(kN, mm)
        limit = f"{self._limit / 1000!r} [m]" if has("units") else repr(self._limit)
        lines += [f"limit load fails when y >= {limit}" + " over t" * has("axis")]
        lines += [f"limit count fails when 0.3 * K >= {0.3 * self.most:.1f}"] * has("counts")
        if self.reading is not None:
            lines += [f"observe {self.reading} ~ Normal(mean = scores[1], std = 1)"]
        lines += [f"require beta >= {self.target}" + " each t" * has("each")]
        lines += ["design w between 0 and 1" + " for all cases" * self.is_joined] * has("design")
        return "\n".join(lines)

    def _formula(self, mm: str) -> list[str]:
        worst = f"sum({self.weights.tolist()} * scores)" + f" + {self.step} * K" * bool(self.step)
        worst += f" - {self.relief} * w" * self.is_varied + " + c" * ("cases" in self.features)
        if self.hump:
            worst = f"max({worst}, {self.hump} * 4 * w * (1 - w) * (Z - 1))"
        drifts = f" + {self.drifts.tolist()}" * ("axis" in self.features)
        return [f"let s = {worst}{drifts}", f"let y = ({self.shape}) * 1{mm}"]

    def _block(self, kN: str, mm: str) -> list[str]:
        has = self.features.__contains__
        inputs = [
            f"X{kN}",
            *["K"] * has("counts"),
            *["Z"] * bool(self.hump),
            *["w"] * self.is_varied,
            *["c"] * has("cases"),
        ]
        keys = [f"inputs = [{', '.join(inputs)}]", f"outputs = [y{'[5]' * has('axis')}{mm}]"]
        keys += ["vectorized = true", *["on_error = failure"] * has("crashes")]
        keys += ["discontinuous = true"] * (has("pass_fail") and self.is_declared)
        return [f"simulator box {{ {', '.join(keys)} }}"]

    def results(self) -> list[reldsl.Result]:
        model = reldsl.compile(
            self.text, simulators={} if self.is_formula else {"box": self._simulator}
        )
        if "sweep" in self.features and not self.is_joined:
            return model.sweep("w", _SWEPT, cache=False, **self.solver)
        solve = model.design if "design" in self.features else model.solve
        return [solve(cache=False, **self.solver)]


@dataclass(frozen=True)
class Judged:
    seed: int
    features: set[str]
    # By kind of claim: how many were made, and how many were right.
    claims: Counter[str]
    right: Counter[str]
    in_words: str


def judged(seed: int, stretch: float = 1.0) -> Judged:
    problem, claims, right, words = Mixed(seed), Counter[str](), Counter[str](), []
    started = time.perf_counter()
    wholes = problem.results()
    for whole in (own for own in wholes if own.cases and own.requirements[0]["verdict"] == "met"):
        slacks = [problem.beta(*problem.place(case)) - problem.target for case in whole.cases]
        claims["met in all cases"] += 1
        right["met in all cases"] += min(slacks) >= -TOLERANCE
    for result in (case for whole in wholes for case in whole.cases or [whole]):
        w, c = problem.place(result)
        for kind, is_right in claims_of(problem, result, stretch):
            claims[kind] += 1
            right[kind] += bool(is_right)
        low, high = result.interval or (0.0, 1.0)
        words.append(
            f"{result.requirements[0]['verdict']} by {problem.beta(w, c) - problem.target:+.2f}, "
            f"{problem.curve(w, c)[-1]:.2e} in {low:.2e} to {high:.2e}, "
            f"{result.method}/{result.stop_reason} {result.calls}"
        )
    seconds = f"{time.perf_counter() - started:.0f} s"
    return Judged(seed, problem.features, claims, right, "; ".join([*words, seconds]))


def claims_of(
    problem: Mixed, result: reldsl.Result, stretch: float = 1.0
) -> list[tuple[str, bool]]:
    """The ends of the intervals along an axis count as `stretch` times as far from their values."""
    w, c = problem.place(result)
    curve, slack = problem.curve(w, c), problem.beta(w, c) - problem.target

    def slack_of_design(w: float) -> float:
        return (
            min(problem.beta(w, own) for own in (problem.shifts if problem.is_joined else [c]))
            - problem.target
        )

    (low, high), verdict = result.interval or (0.0, 1.0), result.requirements[0]["verdict"]
    claims = [("interval", low <= curve[-1] <= high)]
    claims += [("converged interval", claims[0][1])] * result.converged
    claims += [("met", slack >= -TOLERANCE)] * (verdict == "met")
    claims += [("not met", slack <= TOLERANCE)] * (verdict == "not_met")
    if result.stop_reason == "target_cov" and "target_cov" in problem.solver:
        claims += [("target reached", result.cov <= problem.solver["target_cov"])]
    for kind in ("cumulative", "instantaneous") if result.over_intervals else ():
        ends, values = np.transpose(result.over_intervals[kind]), np.array(result.over[kind], float)
        lows, highs = ends + (stretch - 1) * np.nan_to_num(ends - values)
        claims += [("interval along the axis", own) for own in (lows <= curve) & (curve <= highs)]
    if result.design and (sizes := result.design["w"]["interval"]):
        slacks = [*map(slack_of_design, np.linspace(*sizes, 20))]
        claims += [("design's interval", min(slacks) <= 0 <= max(slacks))]
    for sign, words in ((1, "No design in the range meets"), (-1, "Every design in the range")):
        if any(warning.startswith(words) for warning in result.warnings):
            slacks = [*map(slack_of_design, np.linspace(0, 1, 101))]
            claims += [("whole range", max(sign * np.array(slacks)) <= TOLERANCE)]
    return claims


def main() -> None:
    parser = study.arguments(__doc__, seeds=300)
    parser.set_defaults(first_seed=1000)
    options = parser.parse_args()
    seeds = [*map(int, options.names)] or range(
        options.first_seed, options.first_seed + options.seeds
    )
    claims, right = Counter[str](), Counter[str]()
    for own in study.run_all(judged, [(seed,) for seed in seeds], options.jobs):
        claims, right = claims + own.claims, right + own.right
        wrong = "".join(f" WRONG {kind}" for kind in own.claims - own.right)
        print(f"{own.seed} {'+'.join(sorted(own.features))}: {own.in_words}{wrong}", flush=True)
    print("| Claim | Made | Right |")
    for kind, count in claims.items():
        print(f"| {kind} | {count} | {right[kind]} |")


if __name__ == "__main__":
    main()
