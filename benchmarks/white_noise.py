"""First passage of an oscillator under white noise, as a simulator with very many inputs.

ẍ + 2ζωẋ + ω²x = w, from rest, with ω = 2π and ζ = 0.02. The noise is √(2π/Δt) u at each step of 0.01 s.
The problem is that of Au and Beck, "Estimation of small failure probabilities in high dimensions by
subset simulation". Name budgets to solve it by `auto` with each.
"""

import time

import numpy as np
from scipy.signal import fftconvolve

import reldsl
from benchmarks import study

STEPS, LEVEL = 1501, 2.2508
# By Monte Carlo, to 2 %.
PF = 1.60e-3
_STEP, _OMEGA, _ZETA = 0.01, 2 * np.pi, 0.02


def peak(noise: np.ndarray) -> np.ndarray:
    time, damped = _STEP * np.arange(noise.shape[1]), _OMEGA * np.sqrt(1 - _ZETA**2)
    impulse = np.exp(-_ZETA * _OMEGA * time) * np.sin(damped * time) / damped
    x = fftconvolve(noise, impulse[None], axes=1)[:, : len(time)]
    return np.sqrt(2 * np.pi * _STEP) * np.abs(x).max(axis=1)


def model(steps: int = STEPS, level: float = LEVEL) -> reldsl.Model:
    text = f"""
    noise[{steps}] ~ Normal(mean = 0, std = 1)
    simulator oscillator {{ inputs = [noise], outputs = [peak], vectorized = true }}
    limit g fails when peak >= {level}
    """
    return reldsl.compile(text, simulators={"oscillator": peak})


def trial(budget: int, seed: int) -> tuple[study.Trial, float]:
    started = time.process_time()
    result = model().solve(seed=seed, max_calls=budget or None, cache=False)
    return study.Trial.of(result, PF), time.process_time() - started


def main() -> None:
    options = study.arguments(__doc__, seeds=20).parse_args()
    print(f"| Budget | Top / bottom | Within 30 % {study.COLUMNS}")
    for budget in map(int, options.names or (60, 300, 1000, 3000, 10_000)):
        tasks = [(budget, options.first_seed + seed) for seed in range(options.seeds)]
        trials = [own for own, _ in study.run_all(trial, tasks, options.jobs)]
        width, near = np.median([t.width for t in trials]), sum(abs(t.error) <= 0.3 for t in trials)
        print(f"| {budget:,} | {width:.2f} | {near} {study.row(trials)}", flush=True)


if __name__ == "__main__":
    main()
