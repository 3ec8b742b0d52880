"""Sobol indices from few runs, beside OpenTURNS' sparse polynomial chaos expansion.

    python -m benchmarks.sensitivity [--seeds 10] [--calls 50 100]

The error of a solve is that of its worst index, first-order or total. The expansion is fitted to a Latin
hypercube by least angle regression with corrected leave-one-out selection, at the degree that this favours.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import openturns as ot
from scipy.stats import qmc

import reldsl

# Of the reference, which is then good to about 1e-4.
_REFERENCE_POWER = 18
_MOST_TERMS = 1500


def borehole(rw: Any, r: Any, Tu: Any, Hu: Any, Tl: Any, Hl: Any, L: Any, Kw: Any) -> Any:
    return 2 * np.pi * Tu * (Hu - Hl) / (np.log(r / rw) * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw))


def wing(
    Sw: Any, Wfw: Any, A: Any, sweep: Any, q: Any, taper: Any, tc: Any, Nz: Any, Wdg: Any, Wp: Any
) -> Any:
    cosine = np.cos(np.radians(sweep))
    shape = (A / cosine**2) ** 0.6 * taper**0.04 * (100 * tc / cosine) ** -0.3
    return 0.036 * Sw**0.758 * Wfw**0.0035 * shape * q**0.006 * (Nz * Wdg) ** 0.49 + Sw * Wp


def ishigami(a: Any, b: Any, c: Any) -> Any:
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def _uniform(**ranges: tuple[float, float]) -> dict[str, str]:
    return {name: f"Uniform(lower = {low}, upper = {high})" for name, (low, high) in ranges.items()}


class Case(NamedTuple):
    function: Callable[..., Any]
    variables: dict[str, str]

    def model(self) -> reldsl.Model:
        lines = [f"{name} ~ {law}" for name, law in self.variables.items()]
        lines += [f"simulator sim {{ inputs = [{', '.join(self.variables)}], outputs = [y] }}"]
        text = "\n".join([*lines, "show shares = sobol(y)"])
        return reldsl.compile(text, simulators={"sim": self.function})


CASES = {
    "borehole": Case(
        borehole,
        {
            "rw": "Normal(mean = 0.1, std = 0.0161812)",
            "r": "LogNormal(mu_log = 7.71, sigma_log = 1.0056)",
        }
        | _uniform(Tu=(63070, 115600), Hu=(990, 1110), Tl=(63.1, 116), Hl=(700, 820))
        | _uniform(L=(1120, 1680), Kw=(9855, 12045)),
    ),
    "wing weight": Case(
        wing,
        _uniform(
            Sw=(150, 200), Wfw=(220, 300), A=(6, 10), sweep=(-10, 10), q=(16, 45), taper=(0.5, 1)
        )
        | _uniform(tc=(0.08, 0.18), Nz=(2.5, 6), Wdg=(1700, 2500), Wp=(0.025, 0.08)),
    ),
    "Ishigami": Case(ishigami, _uniform(**dict.fromkeys("abc", (-np.pi, np.pi)))),
}


def reference(case: Case) -> np.ndarray:
    """Rows of the first-order and total indices, by Saltelli's and Jansen's estimators."""
    joint, count = case.model().distribution, len(case.variables)
    cube = qmc.Sobol(2 * count, rng=0).random_base2(_REFERENCE_POWER).clip(1e-9, 1 - 1e-9)
    columns = [joint.getMarginal(i % count).computeQuantile(cube[:, i]) for i in range(2 * count)]
    a, b = np.split(np.hstack(columns).T, 2)
    at_a, at_b = case.function(*a), case.function(*b)
    mixed = np.array(
        [case.function(*np.where(own[:, None], b, a)) for own in np.eye(count, dtype=bool)]
    )
    terms = (at_b - at_b.mean()) * (mixed - at_a), (mixed - at_a) ** 2 / 2
    return np.mean(terms, axis=2) / at_a.var()


def by_chaos(case: Case, calls: int, seed: int) -> np.ndarray:
    ot.RandomGenerator.SetSeed(seed)
    joint, count = case.model().distribution, len(case.variables)
    x = ot.LHSExperiment(joint, calls).generate()
    y = ot.Sample(case.function(*np.array(x).T)[:, None])
    basis = ot.OrthogonalProductPolynomialFactory([joint.getMarginal(i) for i in range(count)])
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    fits = []
    for degree in range(2, 15):
        if (size := basis.getEnumerateFunction().getBasisSizeFromTotalDegree(degree)) > _MOST_TERMS:
            break
        strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
        algorithm = ot.FunctionalChaosAlgorithm(x, y, joint, *strategies)
        algorithm.run()
        fits.append(algorithm.getResult())
    indices = ot.FunctionalChaosSobolIndices(min(fits, key=lambda fit: min(fit.getErrorHistory())))
    return np.array(
        [
            [kind(i) for i in range(count)]
            for kind in (indices.getSobolIndex, indices.getSobolTotalIndex)
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--calls", type=int, nargs="+", default=[50, 100])
    parser.add_argument("--only", choices=CASES, nargs="+", default=[*CASES])
    options = parser.parse_args()
    ot.Log.Show(ot.Log.NONE)
    print(
        "| Function | Budget | Calls | Our error: median, worst | OpenTURNS' | "
        "Within theirs or 0.01 | Intervals that hold | Seconds |"
    )
    print("| --- " * 8 + "|")
    for name in options.only:
        case = CASES[name]
        truth = reference(case)
        for calls in options.calls:
            rows = []
            for seed in range(options.first, options.first + options.seeds):
                started = time.perf_counter()
                result = case.model().solve(cache=False, seed=seed, max_calls=calls)
                seconds, shares = time.perf_counter() - started, result.shown["shares"]
                ours = np.array([[*shares[kind].values()] for kind in ("first", "total")])
                ends = np.array([[*own.values()] for own in shares["intervals"].values()])
                # To the reference's own error.
                holds = (ends[..., 0] - 1e-4 <= truth) & (truth <= ends[..., 1] + 1e-4)
                errors = (np.abs(own - truth).max() for own in (ours, by_chaos(case, calls, seed)))
                rows.append((result.calls, *errors, holds.mean(), seconds))
            made, ours, theirs, holds, times = np.transpose(rows)
            pairs = (f"{np.median(own):.4f}, {own.max():.4f}" for own in (ours, theirs))
            cells = (
                name,
                calls,
                f"{np.median(made):.0f}",
                *pairs,
                f"{(ours <= np.maximum(theirs, 0.01)).sum()}/{len(ours)}",
                f"{holds.mean():.0%}",
                f"{np.median(times):.0f}",
            )
            print("".join(f"| {cell} " for cell in cells) + "|", flush=True)


if __name__ == "__main__":
    main()
