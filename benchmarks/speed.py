"""reldsl and its peers side by side. Each peer gets the best of several settings."""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import openturns as ot
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from threadpoolctl import threadpool_limits

from benchmarks import problems
from reldsl.sampling.streams import NormalStream
from reldsl.support.portable import core_count
from reldsl.support.threads import map_on_cores, serial_blas
from reldsl.surrogates.kriging import Kriging
from reldsl.surrogates.trends import Polynomial

TRUSS = (
    "{} - (36*(x4+x9) + 100*(x5+x8) + 140*(x6+x7)) / (x0*x2)"
    " - sqrt(2) * (2*(x4+x9) + 6*(x5+x8) + 10*(x6+x7)) / (x1*x3)"
)
# The same margins as OpenTURNS' symbolic functions, its fastest kind.
MARGINS = {
    "four_branch": "min(3 + 0.1*(x0-x1)^2 - abs(x0+x1)/sqrt(2), 6/sqrt(2) - abs(x0-x1))",
    "truss": TRUSS.format(0.12),
    "linear_100": "35 - " + " - ".join(f"x{i}" for i in range(100)),
    "oscillator_rare": "3*x3 - abs(2*x5 / (x1+x2) * sin(sqrt((x1+x2)/x0) * x4/2))",
    "truss:v_max=0.14": TRUSS.format(0.14),
    "two_component": "min(3 - x1 + exp(-(x0^2)/10) + (x0/5)^4, 8 - x0*x1)",
}
CASES = problems.published()
# A mean squared error from so many seeds is good to about 8 %, and from the second number to 20 %.
SEEDS, CROSS_ENTROPY_SEEDS = 300, 50


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    value = action()
    return time.perf_counter() - started, value


def fastest(action: Callable[[], Any], repeats: int = 5) -> float:
    return min(timed(action)[0] for _ in range(repeats))


def event(name: str) -> Any:
    joint = CASES[name].model().distribution
    if name in ("four_branch", "linear_100", "two_component"):
        joint = ot.Normal(joint.getDimension())
    margin = ot.SymbolicFunction([f"x{i}" for i in range(joint.getDimension())], [MARGINS[name]])
    return ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(joint)), ot.Less(), 0)


def run_peer(algorithm: Any, block: int, total: int, seed: int = 0) -> tuple[float, float]:
    ot.RandomGenerator.SetSeed(seed)
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(total // block)
    algorithm.setMaximumCoefficientOfVariation(-1.0)
    return timed(algorithm.run)[0], algorithm.getResult().getProbabilityEstimate()


def monte_carlo() -> None:
    print("| Problem | reldsl | OpenTURNS | Ratio | Our generator alone | NumPy's alone |")
    for name in ("four_branch", "truss", "linear_100"):
        model = CASES[name].model()
        dimension = model.distribution.getDimension()
        count, theirs = 2 * 10**9 // (dimension + 2), 0.0
        for threads in {1, core_count()}:
            ot.TBB.SetThreadsNumber(threads)
            for block in (1000, 10_000, 100_000):
                total = 10**7 // dimension // block * block
                algorithm = ot.ProbabilitySimulationAlgorithm(
                    event(name), ot.MonteCarloExperiment()
                )
                with suppress(RuntimeError):
                    theirs = max(theirs, total / run_peer(algorithm, block, total)[0])
        model.solve(method="monte_carlo", samples=count // 20)
        ours = count / timed(partial(model.solve, method="monte_carlo", samples=count))[0]
        stream = NormalStream(0, dimension)
        alone = [_generator_rate(stream, first) for first in (10**6, 0)]
        rates = [f"{rate / 1e6:.3g}" for rate in (ours, theirs, *alone)]
        print(
            f"| {name} | {rates[0]} | {rates[1]} | {ours / theirs:.1f} | {rates[2]} | {rates[3]} |",
            flush=True,
        )


def _generator_rate(stream: NormalStream, first: int) -> float:
    def lane(_: int) -> None:
        for index in range(first, first + 100):
            stream.block(index)

    return (
        100
        * core_count()
        * stream.block_size
        / fastest(lambda: map_on_cores(lane, range(core_count())), 3)
    )


def cost(runs: list[tuple[float, float]], truth: float) -> float:
    """Mean squared relative error times seconds: the time to reach a given accuracy."""
    seconds, estimates = np.transpose(runs)
    return float(np.mean((estimates / truth - 1) ** 2) * seconds.mean())


def rare_events() -> None:
    # On several threads, these algorithms of OpenTURNS 1.27 fail or hang on a symbolic function.
    ot.TBB.SetThreadsNumber(1)
    print("| Problem | `auto` | Covered | Subset | Ratio | Cross-entropy | Ratio |")
    kinds = ot.SubsetSampling, ot.StandardSpaceCrossEntropyImportanceSampling
    for name in ("oscillator_rare", "truss:v_max=0.14", "two_component"):
        model, failure = CASES[name].model(), event(name)
        truth = model.solve(target_cov=0.001, seed=SEEDS).pf
        solves, peers = [], {(kind, size): [] for kind in kinds for size in (10_000, 30_000)}
        # In turns, since a shared machine's speed drifts.
        for seed in range(SEEDS):
            solves.append(timed(partial(model.solve, seed=seed)))
            for (kind, size), runs in peers.items():
                if kind is ot.SubsetSampling or seed < CROSS_ENTROPY_SEEDS:
                    # On a few seeds OpenTURNS finds a negative variance; those do not count against it.
                    with suppress(TypeError):
                        runs.append(run_peer(kind(failure), 1000, size, seed))
        ours = cost([(seconds, result.pf) for seconds, result in solves], truth)
        covered = sum(result.interval[0] <= truth <= result.interval[1] for _, result in solves)
        best = [min(cost(peers[key], truth) for key in peers if key[0] is kind) for kind in kinds]
        columns = " | ".join(f"{peer:.1e} | {peer / ours:.0f}" for peer in best)
        print(f"| {name} | {ours:.1e} | {covered}/{SEEDS} | {columns} |", flush=True)


def kriging() -> None:
    rng = np.random.default_rng(0)
    x, new = rng.standard_normal((100, 10)), rng.standard_normal((200_000, 10))
    y, truth = (np.sin(p[:, 0]) + p[:, 1] * p[:, 2] / 4 + p.sum(axis=1) / 3 for p in (x, new))
    peer = GaussianProcessRegressor(
        kernels.ConstantKernel() * kernels.Matern(np.full(10, 3.0), nu=2.5), normalize_y=True
    )
    their_fit = their_prediction = np.inf
    for threads in {1, core_count()}:
        with threadpool_limits(threads), warnings.catch_warnings(action="ignore"):
            their_fit = min(their_fit, fastest(lambda: peer.fit(x, y)))
            for parts in (1, 20, 200):
                blocks = np.array_split(new, parts)
                seconds = fastest(
                    lambda blocks=blocks: [peer.predict(b, return_std=True) for b in blocks], 3
                )
                their_prediction = min(their_prediction, seconds)
    with serial_blas():
        fit = partial(Kriging.fit, x, y, "matern52", Polynomial("linear"))
        our_fit, model = fastest(fit), fit()
        our_prediction = fastest(lambda: model.predict(new))
    errors = [np.std(predicted - truth) for predicted in (model.mean(new), peer.predict(new))]
    print("| | reldsl | scikit-learn | Ratio |")
    times = [f"{1e3 * seconds:.1f} ms" for seconds in (our_fit, their_fit)]
    print(f"| Fit from a cold start | {times[0]} | {times[1]} | {their_fit / our_fit:.1f} |")
    rates = [f"{len(new) / seconds:,.0f}/s" for seconds in (our_prediction, their_prediction)]
    print(
        f"| Mean and variance | {rates[0]} | {rates[1]} | {their_prediction / our_prediction:.1f} |"
    )
    print(f"| Error on new points | {errors[0]:.3f} | {errors[1]:.3f} | |")


def main() -> None:
    parts = {part.__name__: part for part in (monte_carlo, rare_events, kriging)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    ot.Log.Show(ot.Log.NONE)
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
