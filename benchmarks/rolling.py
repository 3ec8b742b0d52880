"""`batch = rolling` against `batch = 8`, on 8 workers whose runs sleep for 1 to 5 units of time.

Busy is the time asleep over 8 times the solve's, from the start of its first run.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.physical.cases import cases
from benchmarks.physical.numerics import scramble

_WORKERS = 8


def timed(name: str, seed: int, batch: int | str, unit: float) -> tuple[float, float, int, float]:
    """Seconds, the busy share, calls, and the error of pf."""
    case = cases()[name]
    solver = case.solver
    with tempfile.TemporaryDirectory() as folder:

        def slow(**inputs: Any) -> Any:
            arrays = {key: np.array([value]) for key, value in inputs.items()}
            started, seconds = time.time(), unit * (1 + 4 * scramble(*arrays.values())[0])
            time.sleep(seconds)
            Path(folder, f"{started!r} {seconds}").touch()
            return solver(**arrays)[0]

        model = case.bound(slow, vectorized=False)
        result = model.solve(batch=batch, workers=_WORKERS, seed=seed, max_calls=300, cache=False)
        starts, sleeps = np.array([path.name.split() for path in Path(folder).iterdir()], float).T
        seconds = time.time() - starts.min()
    return seconds, sleeps.sum() / (_WORKERS * seconds), result.calls, result.pf / case.pf - 1


def main() -> None:
    parser = study.arguments(__doc__, seeds=3)
    parser.add_argument("--unit", type=float, default=2.0, help="the shortest run, in seconds")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Model | batch | Seconds | Busy | Least busy | Calls | Worst error |")
    for name in options.names or ["footing", "secondary"]:
        for batch in ("rolling", _WORKERS):
            tasks = [(name, seed, batch, options.unit) for seed in seeds]
            rows = np.array(list(study.run_all(timed, tasks, options.jobs)))
            seconds, busy, calls, _ = np.median(rows, axis=0)
            print(
                f"| {name} | {batch} | {seconds:.0f} | {100 * busy:.0f} % | {100 * rows[:, 1].min():.0f} % "
                f"| {calls:.0f} | {100 * np.abs(rows[:, 3]).max():.1f} % |",
                flush=True,
            )


if __name__ == "__main__":
    main()
