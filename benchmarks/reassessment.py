"""The corroding strut of examples/reassessment, against sampling that shares no code with reldsl.

The thickness readings pick walls and rates from a large sample of the prior, OpenSees analyses each,
and the loads are integrated out by their distributions. It takes about ten minutes on one core.
"""

import runpy
import shutil
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import roots_hermitenorm

import reldsl
from benchmarks import study

EXAMPLE = Path(__file__).parents[1] / "examples" / "reassessment"
_AGES, _YEARS, _SHOWN = np.array([40.0, 50, 60, 70]), np.arange(41, 71), (50, 60, 65, 70)
_READINGS, _PROOF_LOAD = np.array([6.5, 6.2, 6.4]), 600.0
# The weak struts that matter get their share of runs if scores are drawn so much wider, and this far
# towards a low yield stress, a large bow and fast rust.
_WIDER, _SHIFTS = 1.25, (-0.8, 1.0, 1.0)


def _lognormal(mean: float, cov: float, scores: np.ndarray) -> np.ndarray:
    sigma = np.sqrt(np.log1p(cov**2))
    return mean * np.exp(sigma * scores - sigma**2 / 2)


def _struts(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows of fy, bow, wall and five rates; and their weights given the readings."""
    x, pool = np.arange(5.0), 2_000_000
    pearson = np.exp(-(((x[:, None] - x) / 3) ** 2))
    variances, modes = np.linalg.eigh(np.log1p(pearson * 0.35**2) / np.log1p(0.35**2))
    scores = rng.standard_normal((pool, 5)) @ (modes * np.sqrt(variances.clip(0))).T
    rates, walls = _lognormal(0.03, 0.35, scores), rng.normal(8, 0.25, pool)
    likelihoods = stats.norm.pdf(_READINGS, walls[:, None] - 40 * rates[:, 1:4], 0.25).prod(axis=1)
    middle = scores[:, 1:4].mean(axis=1)
    mean = np.average(middle, weights=likelihoods)
    tilts = np.cosh(
        _SHIFTS[2] * (middle - mean) / np.sqrt(np.cov(middle, aweights=likelihoods)) + 0.7
    )
    rows = rng.choice(pool, count, p=likelihoods * tilts / (likelihoods @ tilts))
    z = rng.normal(_SHIFTS[:2], _WIDER, (count, 2))
    weights = (stats.norm.pdf(z) / stats.norm.pdf(z, _SHIFTS[:2], _WIDER)).prod(axis=1) / tilts[
        rows
    ]
    first = _lognormal(390, 0.07, z[:, 0]), _lognormal(3, 0.3, z[:, 1]), walls[rows]
    return np.column_stack([*first, rates[rows]]), weights


def _failed_by(capacities: np.ndarray) -> np.ndarray:
    """The chance of each strut to have failed by each year."""
    yearly = np.array([np.interp(_YEARS, _AGES, own) for own in capacities])
    scale = 13.5 * np.sqrt(6) / np.pi
    live, (nodes, weights) = (
        stats.gumbel_r(90 - np.euler_gamma * scale, scale),
        roots_hermitenorm(40),
    )
    with np.errstate(over="ignore"):
        by_dead = [-np.expm1(live.logcdf(yearly - 300 - 15 * z).cumsum(axis=1)) for z in nodes]
    return np.average(by_dead, axis=0, weights=weights)


def sampled(count: int) -> dict[str, np.ndarray]:
    """For each model, rows of the cumulative pf and its c.o.v."""
    analyse = runpy.run_path(str(EXAMPLE / "strut.py"))["capacities"]
    struts, weights = _struts(count, np.random.default_rng(0))
    capacities = np.array([analyse(*own[:3], own[3:], _AGES)["capacity"] for own in struts]) / 1e3
    chances, found = _failed_by(capacities), {}
    for name, own in (
        ("strut", weights),
        ("proof_loaded", weights * (capacities[:, 0] >= _PROOF_LOAD)),
    ):
        pf = own @ chances / own.sum()
        found[name] = np.array([pf, np.sqrt(own**2 @ (chances - pf) ** 2) / own.sum() / pf])
    return found


def solved(seed: int, solver: dict[str, float]) -> dict[str, reldsl.Result]:
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(EXAMPLE, Path(folder) / "strut", ignore=shutil.ignore_patterns(".*"))
        names = ("strut", "proof_loaded")
        return {n: reldsl.compile(copy / f"{n}.rel").solve(seed=seed, **solver) for n in names}


def main() -> None:
    parser = study.arguments(__doc__, seeds=5)
    parser.add_argument("--runs", type=int, default=20_000, help="of the sample; 0 for none")
    options = parser.parse_args()
    places = np.searchsorted(_YEARS, _SHOWN)
    print(f"| Model | New runs | Met until | {' | '.join(f'pf by {age}' for age in _SHOWN)} |")
    for name, (pfs, covs) in sampled(options.runs).items() if options.runs else ():
        cells = [f"{pfs[place]:.3g} ± {100 * covs[place]:.1f} %" for place in places]
        until = _YEARS[pfs <= stats.norm.sf(4.2)].max()
        print(f"| {name}, sampled | {options.runs:,} | {until} | {' | '.join(cells)} |", flush=True)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for results in (
        study.run_all(solved, [(s, options.solver) for s in seeds], options.jobs) if seeds else ()
    ):
        for name, own in results.items():
            ends, pfs = own.over_intervals["cumulative"], own.over["cumulative"]
            cells = [f"{pfs[p]:.3g} ({ends[p][0]:.3g} to {ends[p][1]:.3g})" for p in places]
            print(
                f"| {name} | {own.new_calls} | {own.met_until[0]['at']:g} | {' | '.join(cells)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
