"""Do the intervals of shown values hold? Generated models with exact moments, quantiles and Sobol indices.

    python -m benchmarks.values [--count 100] [--first 0] [--jobs 2] [--as formula simulator] [--each]

A model is a sum or a product of functions of one variable each, or a function of a plane in normal
variables, which may be correlated or observed. The functions are smooth, wavy, kinked, stepped or heavy-tailed.
The exact values come from quadrature in one or two dimensions, and from convolution on a fine grid.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.signal import fftconvolve
from scipy.special import ndtr, ndtri

import reldsl

_SHARES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
_SCORES = np.linspace(-9, 9, 180_001)
_WEIGHTS = stats.norm.pdf(_SCORES) / stats.norm.pdf(_SCORES).sum()
_BINS = 2**19
# As parts of a value's scale: how exact the exact values are.
_EXACT_TO = 1e-4
_NAMES = {
    "max": np.maximum,
    "abs": np.abs,
    "exp": np.exp,
    "sin": np.sin,
    "tanh": np.tanh,
    "floor": np.floor,
}

# Each has a spread of about 1 around about 0.
_LAWS = {
    "Normal(mean = 0, std = 1)": stats.norm(),
    "Uniform(lower = -1.7, upper = 1.7)": stats.uniform(-1.7, 3.4),
    "Gumbel(loc = -0.4, scale = 0.7)": stats.gumbel_r(-0.4, 0.7),
    "LogNormal(mu_log = 1, sigma_log = 0.3, loc = -2.8)": stats.lognorm(0.3, -2.8, np.e),
    "Triangular(lower = -2, mode = -0.5, upper = 2.5)": stats.triang(1 / 3, -2, 4.5),
}
_TERMS = (
    "{x}",
    "{x} + 0.2 * {x}^2",
    "sin(1.5 * {x})",
    "tanh({x})",
    "abs({x} - 0.4)",
    "{x} + 3 * max({x} - 1.5, 0)",
    "0.7 * {x}^2",
)
_FACTORS = (
    "exp(0.3 * tanh({x}) + 0.1 * {x})",
    "(1 + 0.2 * {x}^2)",
    "(2 + sin({x}))",
    "(1 + 0.5 * abs({x}))",
)
# They all rise. The last is a formula around the simulator's output z.
_OF_A_PLANE = (
    "{z}",
    "exp(0.8 * {z})",
    "{z} + 0.15 * {z}^3",
    "tanh({z}) + 0.1 * {z}",
    "{z} + 20 * max({z} - 2.7, 0)",
    "{z} + 0.5 * floor(tanh({z} - 0.6))",
    "{z} + (if {z} > 4.2 then 1e5 else 0)",
)


def _computed(formula: str, **values: Any) -> Any:
    text = formula.replace("^", "**").replace("(if z > 4.2 then 1e5 else 0)", "1e5 * (z > 4.2)")
    return eval(text, dict(_NAMES), values)


class Generated(NamedTuple):
    declarations: list[str]
    names: list[str]
    # What a simulator computes, and the value as a formula of that, which is `out`.
    inner: str
    outer: str
    tail: float
    truth: dict[str, float]

    def model(self, is_simulated: bool) -> reldsl.Model:
        block = f"simulator sim {{ inputs = [{', '.join(self.names)}], outputs = [out] }}"
        lines = [*self.declarations, block if is_simulated else f"let out = {self.inner}"]
        lines += [f"let y = {self.outer}", "show y", f"show tail = quantile(y, {self.tail})"]

        def run(*values: float, **named: float) -> float:
            return float(
                _computed(self.inner, **named, **dict(zip(self.names, values, strict=False)))
            )

        text = "\n".join([*lines, "show shares = sobol(y)"])
        return reldsl.compile(text, simulators={"sim": run} if is_simulated else None)


def _quantiles_of_sum(parts: list[np.ndarray], shares: list[float]) -> np.ndarray:
    """Each part has its values at the scores. Each of those is shared between its two nearest bins."""
    kept = np.abs(_SCORES) < 6.5
    step = sum(np.ptp(part[kept]) for part in parts) / _BINS
    masses, start = np.ones(1), 0.0
    for part in (own[kept] for own in parts):
        bins, rest = np.divmod((part - part.min()) / step, 1)
        both = (
            np.append(bins, bins + 1).astype(int),
            np.append(1 - rest, rest) * np.tile(_WEIGHTS[kept], 2),
        )
        masses, start = fftconvolve(masses, np.bincount(*both)).clip(0), start + part.min()
    return start + step * np.interp(shares, np.cumsum(masses) - masses / 2, np.arange(len(masses)))


def _separable(rng: np.random.Generator, shares: list[float]) -> tuple[Any, ...]:
    is_product, count = rng.random() < 0.4, int(rng.integers(2, 8))
    names, laws = [f"x{i}" for i in range(1, count + 1)], rng.choice([*_LAWS], count)
    terms = [
        f"{rng.choice(_FACTORS)}^{size:.2f}"
        if is_product
        else f"{size:.2f} * ({rng.choice(_TERMS)})"
        for size in 0.75 ** np.arange(count) * rng.uniform(0.5, 1.2, count)
    ]
    parts = []
    for term, law in zip(terms, map(_LAWS.get, laws), strict=True):
        tails = ndtr(-np.abs(_SCORES))
        parts.append(
            _computed(term.format(x="x"), x=np.where(_SCORES < 0, law.ppf(tails), law.isf(tails)))
        )
    means, squares = (np.power(parts, power) @ _WEIGHTS for power in (1, 2))
    variances = squares - means**2
    if is_product:
        mean, variance = means.prod(), squares.prod() - means.prod() ** 2
        indices = variances * np.array([mean**2 / means**2, squares.prod() / squares]) / variance
        quantiles = np.exp(_quantiles_of_sum([*np.log(parts)], shares))
    else:
        mean, variance, quantiles = means.sum(), variances.sum(), _quantiles_of_sum(parts, shares)
        indices = np.array([variances, variances]) / variance
    inner = (" * " if is_product else " + ").join(
        t.format(x=x) for t, x in zip(terms, names, strict=True)
    )
    lines = [f"{name} ~ {law}" for name, law in zip(names, laws, strict=True)]
    return (
        lines,
        names,
        inner,
        "out",
        mean,
        variance,
        quantiles,
        dict(zip(names, indices.T, strict=True)),
    )


def _of_a_plane(rng: np.random.Generator, shares: list[float]) -> tuple[Any, ...]:
    count, shape = int(rng.integers(3, 11)), str(rng.choice(_OF_A_PLANE))
    names, groups = [f"x{i}" for i in range(1, count + 1)], [[i] for i in range(count)]
    lines = [f"{name} ~ Normal(mean = 0, std = 1)" for name in names]
    centre, covariance, feature = np.zeros(count), np.eye(count), rng.integers(3)
    if feature == 1:
        covariance[0, 1] = covariance[1, 0] = rho = round(rng.uniform(-0.5, 0.7), 2)
        lines.append(f"correlation(x1, x2) = {rho}")
    elif feature == 2:
        reading, gain = round(rng.normal(), 2), np.append([1, 1], np.zeros(count - 2)) / 2.09
        centre, covariance = gain * reading, covariance - np.outer(gain, gain) * 2.09
        lines.append(f"observe {reading} ~ Normal(mean = x1 + x2, std = 0.3)")
    groups[:2] = [[0, 1]] if feature else groups[:2]
    slopes = rng.standard_normal(count) * 0.8 ** np.arange(count)
    slopes = (slopes / np.sqrt(slopes @ covariance @ slopes)).round(3)
    middle, std = slopes @ centre, np.sqrt(slopes @ covariance @ slopes)
    response: Callable[[Any], Any] = lambda z: _computed(shape.format(z="z"), z=middle + std * z)  # noqa: E731
    mean = response(_SCORES) @ _WEIGHTS
    centred = response(_SCORES) - mean
    variance = centred**2 @ _WEIGHTS

    def explained(part: float) -> float:
        """The share of the variance that goes with this part of that of the plane."""
        kernel = stats.norm.pdf(_SCORES / np.sqrt(max(1 - part, 1e-9)))
        smoothed = fftconvolve(centred, kernel / kernel.sum(), "same")
        return float(
            np.interp(np.sqrt(part) * _SCORES, _SCORES, smoothed) ** 2 @ _WEIGHTS / variance
        )

    parts = [slopes[own] @ covariance[np.ix_(own, own)] @ slopes[own] / std**2 for own in groups]
    indices = {
        ", ".join(names[i] for i in own): (explained(part), 1 - explained(1 - part))
        for own, part in zip(groups, parts, strict=True)
    }
    plane = "(" + " + ".join(f"{slope} * {x}" for slope, x in zip(slopes, names, strict=True)) + ")"
    inner, outer = (
        (plane, shape.format(z="out")) if "if" in shape else (shape.format(z=plane), "out")
    )
    return lines, names, inner, outer, mean, variance, response(ndtri(shares)), indices


def generated(number: int) -> Generated:
    rng = np.random.default_rng([7, number])
    tail = float(rng.choice([1e-3, 0.01, 0.99, 0.999, 0.9999]))
    make = _separable if number % 2 else _of_a_plane
    *parts, mean, variance, quantiles, indices = make(rng, [*_SHARES.values(), tail])
    truth = {
        "mean": mean,
        "std": np.sqrt(variance),
        **dict(zip([*_SHARES, "tail"], quantiles, strict=True)),
    }
    for name, pair in indices.items():
        truth |= {f"first {name}": pair[0], f"total {name}": pair[1]}
    return Generated(*parts, tail, truth)


def entries(shown: dict[str, Any]) -> Iterator[tuple[str, float, Any]]:
    for key, own in (shown["y"] | {"tail": shown["tail"]}).items():
        yield key, own["value"], own["interval"]
    for kind, intervals in shown["shares"]["intervals"].items():
        for name, interval in intervals.items():
            yield f"{kind} {name}", shown["shares"][kind][name], interval


class Outcome(NamedTuple):
    number: int
    result: dict[str, Any]
    # By the name of each value: whether its interval holds, and its error over its scale.
    values: dict[str, tuple[bool, float]]
    seconds: float


def solved(number: int, is_simulated: bool, solver: dict[str, Any]) -> Outcome:
    case, started, values = generated(number), time.perf_counter(), {}
    result = case.model(is_simulated).solve(cache=False, seed=number, **solver)
    for key, value, interval in entries(result.shown):
        truth, scale = case.truth[key], 1.0 if " " in key else case.truth["std"]
        slack = _EXACT_TO * (scale if " " in key or key in ("mean", "std") else min(scale, 1.0))
        holds = bool(interval) and interval[0] - slack <= truth <= interval[1] + slack
        values[key] = holds, np.inf if value is None else abs(value - truth) / scale
    fields = {key: getattr(result, key) for key in ("converged", "stop_reason", "calls")}
    return Outcome(number, fields, values, time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--as", dest="ways", nargs="+", default=["formula", "simulator"])
    parser.add_argument("--max-calls", type=int, default=300, help="of a simulator")
    parser.add_argument("--each", action="store_true", help="print a line for each model")
    options = parser.parse_args()
    numbers = range(options.first, options.first + options.count)
    for way in options.ways:
        is_simulated, outcomes = way == "simulator", list[Outcome]()
        solver = {"max_calls": options.max_calls} if is_simulated else {}
        with ProcessPoolExecutor(options.jobs) as pool:
            for own in pool.map(
                solved, numbers, *([x] * len(numbers) for x in (is_simulated, solver))
            ):
                outcomes.append(own)
                if options.each:
                    misses = [
                        f"{key} {error:.3f}"
                        for key, (holds, error) in own.values.items()
                        if not holds
                    ]
                    print(
                        own.number, *own.result.values(), f"{own.seconds:.0f} s", misses, flush=True
                    )
        by_kind = defaultdict(list)
        for key, (holds, _) in (pair for own in outcomes for pair in own.values.items()):
            by_kind["quantiles" if key in _SHARES else "indices" if " " in key else key].append(
                holds
            )
        converged = [own for own in outcomes if own.result["converged"]]
        wrong = sum(
            any(not holds and error > 0.1 for holds, error in own.values.values())
            for own in converged
        )
        calls, seconds = np.median([(own.result["calls"], own.seconds) for own in outcomes], axis=0)
        print(
            f"{way}: {np.concatenate([*by_kind.values()]).mean():.1%} of the intervals hold;",
            end=" ",
        )
        print(", ".join(f"{kind} {np.mean(holds):.1%}" for kind, holds in by_kind.items()))
        print(
            f"  {len(converged)} converged, {wrong} of them with a miss of over a tenth of the scale;",
            end=" ",
        )
        print(f"median {calls:,.0f} calls and {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
