"""Problems with known answers: the published ones in models/, and hard formulas."""

import re
import textwrap
from dataclasses import dataclass, field
from functools import cache, reduce
from pathlib import Path

import numpy as np
from scipy import integrate, special, stats

import reldsl

MODELS = Path(__file__).parents[1] / "models"
STANDARD = "Normal(mean = 0, std = 1)"


@dataclass(frozen=True)
class Case:
    name: str
    text: str
    pf: float
    values: dict[str, float] = field(default_factory=dict)

    def model(self) -> reldsl.Model:
        return reldsl.compile(self.text).with_values(**self.values)


def published() -> dict[str, Case]:
    """Every reference that a file in models/ states, as `truss` or `truss:v_max=0.14`."""
    cases = []
    for path in sorted(MODELS.glob("*.rel")):
        text = path.read_text("utf-8")
        for changes, pf in re.findall(r"^# Reference(?: with (.*))?: pf = (\S+)", text, re.M):
            values = {
                name: float(value) for name, value in re.findall(r"(\w+) = ([\d.]+)", changes)
            }
            name = f"{path.stem}:{changes.replace(' ', '')}".rstrip(":")
            cases.append(Case(name, text, float(pf), values))
    return {case.name: case for case in cases}


def tail(z: float) -> float:
    return float(special.ndtr(-z))


def _ball(radius: float, distance: float, dimension: int) -> float:
    return float(stats.ncx2.cdf(radius**2, dimension, distance**2))


def _either(*chances: float) -> float:
    return float(-np.expm1(np.log1p(-np.array(chances)).sum()))


def _over(density: object, function: object, low: float, high: float) -> float:
    return integrate.quad(lambda t: density(t) * function(t), low, high, epsabs=0, limit=400)[0]


def _stairs(count: int, level: int) -> float:
    """P(the sum of `count` floors ≥ level), by convolution."""
    step = -np.diff(special.ndtr(-np.arange(-10, 12)))
    return float(reduce(np.convolve, [step] * count)[10 * count + level :].sum())


def hard() -> dict[str, Case]:
    """Formulas in standard normal variables, each with an exact pf."""
    chi2, normal = stats.chi2, stats.norm.pdf
    product = 2 * _over(normal, lambda t: tail(12 / t), 0.01, 12)
    events = {
        "far_plane": (10, "sum(x) >= 9 * sqrt(10)", tail(9)),
        "two_sides": (1, "x[1]^2 >= 36", 2 * tail(6)),
        "ring": (2, "sum(x^2) >= 40", chi2.sf(40, 2)),
        "thin_ring": (
            2,
            "abs(sqrt(sum(x^2)) - 4) <= 0.005",
            chi2.sf(3.995**2, 2) - chi2.sf(4.005**2, 2),
        ),
        "thin_slab": (5, "(sum(x) / sqrt(5) - 4)^2 <= 1e-6", tail(3.999) - tail(4.001)),
        "island": (3, "(x[1] - 3)^2 + (x[2] - 4)^2 + x[3]^2 <= 0.04", _ball(0.2, 5, 3)),
        "hidden_island": (
            2,
            "4.5 - x[1] - 1e3 * floor(0.25 / (0.125 + ((x[1] + 3)^2 + (x[2] - 2)^2) / 2)) <= 0",
            tail(4.5) + _ball(0.5, 13**0.5, 2),
        ),
        "scaled_branches": (
            2,
            "min(1e6 * (4 - x[1]), 1e-3 * (4.2 - x[2])) <= 0",
            _either(tail(4), tail(4.2)),
        ),
        "scaled_product": (
            2,
            "(5.5 - x[1]) * tanh(20 * (4.5 + x[2])) <= 0",
            tail(5.5) + tail(4.5) - 2 * tail(5.5) * tail(4.5),
        ),
        "hidden_side_50": (50, "(5.5 - x[1]) * tanh(20 * (5 + x[7])) <= 0", tail(5.5) + tail(5)),
        "pass_fail": (
            4,
            "(if x[1] + x[2] >= 9 and x[3] >= 2 then -1 else 1) <= 0",
            tail(9 / 2**0.5) * tail(2),
        ),
        "steps": (3, "floor(sum(x) / sqrt(3)) >= 6.5", tail(7)),
        "saturated": (2, "tanh(50 * (5 - x[1])) <= 0", tail(5)),
        "corner": (6, "min(x) >= 2", tail(2) ** 6),
        "any_of_100": (100, "max(x) >= 5", _either(*[tail(5)] * 100)),
        "any_abs_30": (30, "max(abs(x)) >= 6", 60 * tail(6)),
        "four_of_20": (20, "sum(if x > 3 then 1 else 0) >= 4", stats.binom.sf(3, 20, tail(3))),
        "stairs_30": (30, "sum(floor(x)) >= 15", _stairs(30, 15)),
        "hyperbola_60": (60, "x[1] * x[2] >= 12", product),
        "shell_100": (100, "sum(x^2) >= 200", chi2.sf(200, 100)),
        "core_20": (20, "sum(x^2) <= 2", chi2.cdf(2, 20)),
        "shell_8": (8, "sum(x^2) >= 60", chi2.sf(60, 8)),
        "paraboloid": (5, "x[5] - sum(x[1:4]^2) >= 3.5", 2.81017e-6),
        "bowl_100": (
            100,
            "x[1] + 0.02 * sum(x[2:100]^2) >= 7",
            _over(lambda t: chi2.pdf(t, 99), lambda t: tail(7 - 0.02 * t), 20, 300),
        ),
        "plane_1000": (1000, "sum(x) >= 5 * sqrt(1000)", tail(5)),
        "nearly_certain": (2, "x[1] <= 3", tail(-3)),
    }
    return {
        name: Case(name, f"x[{size}] ~ {STANDARD}\nlimit g fails when {event}\n", float(pf))
        for name, (size, event, pf) in events.items()
    }


@cache
def awkward() -> dict[str, Case]:
    """Black boxes that none of the learnt trends matches. Their pf is sampled to 0.3 %."""
    mixed = """
        R[4] ~ LogNormal(mean = [10, 11, 12, 10], cov = 0.12)
        S[3] ~ Gumbel(mean = 3, cov = 0.2)
        W ~ Weibull(mean = 1, cov = 0.15)
    """
    events = {
        "curved_modes": (
            mixed,
            "min(R[1] - W * S[1] - S[2] * 0.5, R[2] * R[3] / 10 - S[2] * S[3] / 2.2, 4 * (R[4] - 1.6 * S[3]))",
        ),
        "interaction": (
            mixed,
            "1 - (S[1] * W / R[1])^2 - (S[2] / R[2])^1.5 - S[3] / (R[3] + R[4])",
        ),
        "resonance": (mixed, "R[1] - S[1] / sqrt((1 - (W / 1.6)^2)^2 + 0.1)"),
        "plane_and_island": (2, "min(3.5 - x[1], sqrt((x[1] + 2)^2 + (x[2] - 2.2)^2) - 0.5)"),
        "bump": (
            3,
            "4 - x[1] - 0.1 * x[2]^2 - 8 * exp(-((x[1] + 1)^2 + (x[2] - 3)^2 + x[3]^2) / 2)",
        ),
        "diamond": (4, "8.5 - sum(abs(x))"),
        "corner_3": (6, "max(2 - x[1], 1.5 - x[2] + 0.2 * x[4]^2, 5 * (1.2 - x[3] - 0.3 * x[5]))"),
        "hyperbola_12": (12, "7 - x[1] * x[2] - 0.1 * sum(x[3:12])"),
        "cubic_8": (8, "9 - sum(x) / 2 - 0.1 * sum(x^3)"),
        "steep_curved_15": (
            15,
            "min(3.6 - sum(x) / sqrt(15) + 0.05 * x[1]^2, 6 * (3.7 + x[2] - 0.1 * x[3]^2))",
        ),
        "ripples": (5, "3.4 - x[1] + 0.3 * sin(2 * x[2]) + 0.2 * cos(x[3] * x[4]) + 0.1 * x[5]"),
        "rounded": (mixed, "floor(100 * (R[1] * W - S[1] - 0.3 * S[2]) + 0.5) / 100 + 0.005"),
        "jump": (3, "if x[1] + 0.2 * x[2]^2 + 0.5 * x[3] > 3.6 then -2 - x[2]^2 else 5 - x[1]"),
        "staircase": (2, "3.5 - floor(x[1] + 0.3 * x[2])"),
        "noisy": (4, "3.2 - x[1] - 0.3 * x[2] * x[3] + 0.02 * sin(1e4 * sum(x))"),
    }
    return _sampled(events)


@cache
def traps() -> dict[str, Case]:
    """Black boxes of the kinds that single safeguards are meant for, where the awkward ones have none."""
    distance = "sqrt((x[1] + 1.5)^2 + (x[2] - 2.4)^2)"
    weights = [500, 300, 150, 30, 10, 5, 2, 1, 0.9, 0.6, 0.3, 0.2]
    load_cases = f"x[4] ~ {STANDARD}\nc ~ Discrete(values = range(1, 12), weights = {weights})"
    events = {
        "steep_island": (2, f"min(3.3 - x[1], 20 * ({distance} - 0.7))"),
        "slight_waves": (2, "4 - sum(x) - 0.05 * sin(1e4 * x[1] + 3e4 * x[2])"),
        "far_side": (5, "min(3.3 - sum(x) / sqrt(5), 8 * (3.4 + x[2]))"),
        "narrow_resonance": (4, "3.8 - x[1] * (1 + 0.5 * exp(-8 * (x[2] + x[3] - 1)^2))"),
        "one_load_case": (load_cases, "3.5 - sum(x) / 2 - (if c == 8 then 3 else 0)"),
    }
    return _sampled(events)


def _sampled(events: dict[str, tuple[int | str, str]]) -> dict[str, Case]:
    """From each one's variables, or their number, and its margin."""
    cases = {}
    for name, (variables, margin) in events.items():
        lines = (
            f"x[{variables}] ~ {STANDARD}"
            if isinstance(variables, int)
            else textwrap.dedent(variables)
        )
        text = f"{lines}\nlimit g fails when ({margin}) <= 0\n"
        cases[name] = Case(name, text, reldsl.compile(text).solve(target_cov=0.003).pf)
    return cases
