"""Discrete variables, copulas and extremes against exact values; and whether predictive fits are honest.

Name a problem as ENGINE/PROBLEM for its formula, as ENGINE/PROBLEM+box to hide that in a simulator,
or `predictive`, or `bounds` for the tolerance bounds.
"""

import re

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import reldsl
from benchmarks import study
from benchmarks.black_box import hidden
from benchmarks.problems import Case

_RG = "R ~ Normal(mean = 10, std = 1)\nG ~ Normal(mean = 4, std = 1)\n"
_COUNTS = np.arange(200)
_KINDS, _EXTRAS = [40, 0.01, 30, 0.1, 0.001, 20, 0.01, 9.879], [0, 0, 0.5, 2, 7, 0.2, 4, 0.1]
_ENGINES = ("importance/{}", "subset/{}", "importance/{}+box", "active/{}+box")
_TESTS, _LEVELS = 10, np.array([0.05, 0.01])
# As SciPy has them, and any parameter that the model gives.
_FITTED = {
    "LogNormal": (stats.lognorm(0.2, scale=30), ""),
    "Gumbel": (stats.gumbel_r(30, 4), ""),
    "Weibull": (stats.weibull_min(6, scale=30), ""),
    "Gamma": (stats.gamma(20, scale=2), ""),
    "GEV": (stats.genextreme(-0.1, 30, 4), ""),
    "GeneralizedPareto": (stats.genpareto(0.1, 20, 4), ", loc = 20"),
    "Triangular": (stats.triang(0.3, 20, 20), ""),
    "Beta": (stats.beta(4, 6, 0, 60), ", lower = 0, upper = 60"),
    "StudentT": (stats.t(6, 30, 4), ""),
}


def _extra_load(
    name: str, lines: str, extra: str, shares: object, means: object, added: object
) -> Case:
    """R against G and an extra load, which for each value of the discrete variables is normal."""
    pf = np.sum(np.multiply(shares, ndtr((np.array(means) - 6) / np.sqrt(2 + np.array(added)))))
    return Case(name, f"{_RG}{lines}\nlimit g fails when R <= G + {extra}", float(pf))


def _clayton_pair() -> Case:
    """Two strengths that are low together, in parallel. Given one, the other has a closed form."""

    def density(z: float) -> float:
        u, v = ndtr(z), ndtr(-7.5 - z)
        return stats.norm.pdf(z) * u**-3 * (u**-2 + v**-2 - 1) ** -1.5

    lines = "P[2] ~ Normal(mean = 10, std = 1)\ncopula(P) = Clayton(tau = 0.5)"
    pf = integrate.quad(density, -9, 1, points=[-3.75], epsabs=0)[0]
    return Case("clayton", f"{lines}\nlimit g fails when sum(P) <= 12.5", pf)


def _gumbel_four() -> Case:
    """Any of four loads that are high together."""
    lines = "S[4] ~ Gumbel(loc = 0, scale = 1, max_of = 50)\ncopula(S) = Gumbel(tau = 0.5)"
    return Case(
        "gumbel", f"{lines}\nlimit g fails when max(S) >= 14", -np.expm1(-100 * np.exp(-14))
    )


def cases() -> dict[str, Case]:
    load = "Q ~ Normal(mean = 7, std = 1)"
    found = [
        _extra_load(
            "rare_load",
            f"B ~ Bernoulli(p = 2e-5)\n{load}",
            "B * Q",
            [1 - 2e-5, 2e-5],
            [0, 7],
            [0, 1],
        ),
        _extra_load(
            "count",
            "n ~ Poisson(mean = 3)",
            "0.4 * n",
            stats.poisson(3).pmf(_COUNTS),
            0.4 * _COUNTS,
            0,
        ),
        _extra_load(
            "rare_count",
            "n ~ Poisson(mean = 0.02)",
            "1.2 * n^2",
            stats.poisson(0.02).pmf(_COUNTS),
            1.2 * _COUNTS**2,
            0,
        ),
        _extra_load(
            "load_cases",
            f"c ~ Discrete(values = range(1, 8), weights = {_KINDS})",
            f"interp(c, range(1, 8), {_EXTRAS})",
            np.array(_KINDS) / 100,
            _EXTRAS,
            0,
        ),
        _extra_load(
            "switches",
            "B[6] ~ Bernoulli(p = 1e-4)",
            "3 * sum(B)",
            stats.binom(6, 1e-4).pmf(_COUNTS),
            3 * _COUNTS,
            0,
        ),
        _clayton_pair(),
        _gumbel_four(),
    ]
    return {case.name: case for case in found}


def trial(name: str, seed: int, solver: dict[str, object]) -> study.Trial:
    method, problem, is_hidden = re.split("[/+]", f"{name}+")[:3]
    case = cases()[problem]
    model = hidden(case) if is_hidden else case.model()
    return study.Trial.of(model.solve(method=method, seed=seed, cache=False, **solver), case.pf)


def exceeded(family: str, seed: int) -> np.ndarray:
    """The true probabilities beyond the lower and upper fractiles of a plain and a predictive fit."""
    truth, given = _FITTED[family]
    data = truth.rvs(_TESTS, random_state=seed).tolist()
    found = []
    for flag in ("false", "true"):
        text = f"V ~ {family}(data = {data}, predictive = {flag}{given})\nlimit g fails when V < 0"
        marginal = reldsl.compile(text)._compiled.problem.vector.variables[0].marginal
        low, high = (marginal.from_score(side * ndtri(_LEVELS)) for side in (1, -1))
        found.append([*truth.cdf(low), *truth.sf(high)])
    return np.array(found)


def _predictive(seeds: range, jobs: int) -> None:
    print(
        "| Family | Plain: below, above | Predictive | Its standard errors |\n| --- | --- | --- | --- |"
    )
    for family in _FITTED:
        shares = 100 * np.array(
            [*study.run_all(exceeded, [(family, seed) for seed in seeds], jobs)]
        )
        rows = *shares.mean(axis=0), shares[:, 1].std(axis=0) / np.sqrt(len(seeds))
        print(
            f"| {family} |",
            *(", ".join(f"{x:.1f}" for x in row) + " |" for row in rows),
            flush=True,
        )


def bounds_missed(family: str, seed: int) -> list[bool]:
    """Whether the 95 % bounds lie on the wrong side of the true fractiles at 1, 10, 90 and 99 %."""
    (truth, given), shares = _FITTED[family], np.array([0.01, 0.1, 0.9, 0.99])
    text = f"V ~ {family}(data = {truth.rvs(2 * _TESTS, random_state=seed).tolist()}{given})\n"
    model = reldsl.compile(f"{text}show b = quantile(V, {shares.tolist()}, confidence = 0.95)")
    return list((model.solve().shown["b"]["value"] > truth.ppf(shares)) == (shares < 0.5))


def _bounds(seeds: range, jobs: int) -> None:
    print("| Family | Missed, in per cent |\n| --- | --- |")
    for family in _FITTED:
        missed = np.mean(
            [*study.run_all(bounds_missed, [(family, s) for s in seeds], jobs)], axis=0
        )
        print(f"| {family} | {', '.join(f'{100 * x:.1f}' for x in missed)} |", flush=True)


def main() -> None:
    options = study.arguments(__doc__, seeds=20).parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    if options.names in (["predictive"], ["bounds"]):
        (_bounds if options.names == ["bounds"] else _predictive)(seeds, options.jobs)
        return
    print(f"| Problem {study.COLUMNS}\n{'| --- ' * 8}|")
    for name in options.names or [form.format(own) for form in _ENGINES for own in cases()]:
        tasks = [(name, seed, options.solver) for seed in seeds]
        print(f"| {name} {study.row([*study.run_all(trial, tasks, options.jobs)])}", flush=True)


if __name__ == "__main__":
    main()
