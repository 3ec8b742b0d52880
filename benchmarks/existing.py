"""The time and memory of whole commands: the jobs on existing structures, and long fields."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import study
from benchmarks.problems import Case

MODELS = Path(__file__).parents[1] / "models"
JOBS = {
    "tie_50_years": 1.282e-3,
    "dike": 0.1162,
    "wear": 1.570e-2,
    "coupons": 4.084e-3,
    "sister_bar": 5.602e-3,
    "inspection": 1.08e-4,
}
_ALONG = "const x = range(0, 99.98, step = 0.02)\n"
_ACROSS = "const k = range(0, 4999)\nconst y = floor(k / 100)\nconst x = k - 100 * y\n"
_FIELD = "R[5000] ~ LogNormal(mean = 30, cov = 0.15)\nS ~ Gumbel(mean = 10, cov = 0.2)\n"
_SMOOTH = f"{_ALONG}{_FIELD}correlation(R) = squared_exponential(x, length = 10)\n"
FIELDS = {
    "field_mean": f"{_SMOOTH}limit g fails when mean(R) <= S",
    "field_least": f"{_SMOOTH}limit g fails when min(R) <= S",
    "field_over": f"{_SMOOTH}limit g fails when R <= S over x",
    "field_plane": f"{_ACROSS}{_FIELD}correlation(R) = squared_exponential(x, y = y, length = 25)\n"
    "limit g fails when min(R) <= S",
}


def cases() -> dict[str, Case]:
    return {
        name: Case(name, (MODELS / f"{name}.rel").read_text("utf-8"), JOBS[name]) for name in JOBS
    }


def command(path: Path, seed: int) -> tuple[dict[str, float], float, float]:
    """Its result, its seconds and its megabytes."""
    line = [sys.executable, "-m", "reldsl", "solve", str(path), "--json", "--seed", str(seed)]
    started = time.perf_counter()
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
        fields = json.loads(process.stdout.read())
        usage = os.wait4(process.pid, 0)[2]
    return fields, time.perf_counter() - started, usage.ru_maxrss / 1024


def main() -> None:
    options = study.arguments(__doc__, seeds=5).parse_args()
    print("| Model | pf | Worst error | Converged | Solve | Command | Slowest | Memory |")
    for name in options.names or [*JOBS, *FIELDS]:
        with tempfile.TemporaryDirectory() as folder:
            path = MODELS / f"{name}.rel" if name in JOBS else Path(folder) / "field.rel"
            if name in FIELDS:
                path.write_text(FIELDS[name], "utf-8")
            results, seconds, sizes = zip(
                *(command(path, s) for s in range(options.seeds)), strict=True
            )
        pfs = np.array([own["pf"] for own in results])
        error = f"{100 * np.abs(pfs / JOBS[name] - 1).max():.1f} %" if name in JOBS else ""
        converged = sum(own["converged"] for own in results)
        print(
            f"| {name} | {np.median(pfs):.3g} | {error} | {converged}/{len(pfs)} "
            f"| {np.median([own['seconds'] for own in results]):.1f} s | {np.median(seconds):.1f} s "
            f"| {max(seconds):.1f} s | {max(sizes):.0f} MB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
