"""Time and memory of whole commands, and of `active`'s own work. Each runs in a new process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MODELS = Path(__file__).parents[1] / "models"
COMMAND = str(Path(sys.executable).with_name("reldsl"))

LARGE = {
    "An axis of 10,000 points": """const t = range(1, 10000) / 100 * 1 [rad]
        a[5] ~ Normal(mean = 0, std = 1)
        let wave = a[1] * sin(0.4 * t) + a[2] * cos(0.4 * t) + a[3] * sin(t) + a[4] * cos(t)
        limit g fails when wave >= 6.5 + 0.4 * a[5] over t""",
    "A sum of 10,000 Gumbel variables": """x[10000] ~ Gumbel(mean = 0, std = 1)
        limit g fails when sum(x) >= 400""",
    "The greatest of 9,999 loads against a strength": """R ~ Normal(mean = 10, std = 0.6)
        Q[9999] ~ Normal(mean = 4, std = 0.8)
        limit g fails when max(Q) >= R""",
    "An axis of 9,998 points, with a load for each": """const t = range(1, 9998)
        R ~ LogNormal(mean = 12, cov = 0.1)
        k ~ LogNormal(median = 0.1, cov = 0.3)
        S[9998] ~ Gumbel(mean = 3, cov = 0.15)
        limit g fails when S >= R * (1 - k * t / 9998) over t""",
}


def measure(label: str, command: list[str], repeats: int = 1) -> None:
    seconds, megabytes = [], 0.0
    for _ in range(repeats):
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        assert os.waitstatus_to_exitcode(status) == 0, printed
        seconds.append(time.perf_counter() - started)
        megabytes = max(megabytes, usage.ru_maxrss / 1024)
    note = printed.strip() if command[0] == sys.executable else ""
    print(
        f"| {label} | {statistics.median(seconds):.2f} s | {megabytes:.0f} MB | {note} |",
        flush=True,
    )


def learn(dimension: int, runs: int, batch: int) -> None:
    """`active` on a response that no trend matches, with a target that it cannot reach."""
    # Imported here, because a child process starts with the memory of its parent.
    import numpy as np

    import reldsl

    weights = np.linspace(1, 2, dimension) / np.linalg.norm(np.linspace(1, 2, dimension))
    moments = []

    def margin(x: np.ndarray) -> np.ndarray:
        moments.append(time.perf_counter())
        return 3.2 - x @ weights + 0.3 * np.sin(x * np.roll(x, 1, axis=1) / 2) @ weights

    text = f"""x[{dimension}] ~ Normal(mean = 0, std = 1)
        simulator box {{ inputs = [x], outputs = [y], vectorized = true }}
        limit g fails when y <= 0"""
    model = reldsl.compile(text, simulators={"box": margin})
    calls = model.solve(max_calls=runs, batch=batch, target_cov=0.002, cache=False).calls
    gaps = np.diff(moments)
    print(
        f"{calls} runs; an iteration takes {gaps.mean():.2f} s, {gaps[-20:].mean():.2f} s over the last 20"
    )


def main() -> None:
    truss = [COMMAND, "solve", str(MODELS / "truss.rel")]
    measure("`reldsl --help`", [COMMAND, "--help"], 9)
    measure("`reldsl solve models/truss.rel`, to 1 %", truss, 9)
    with tempfile.TemporaryDirectory() as folder:
        spelt = Path(folder, "truss.rel")
        text = (MODELS / "truss.rel").read_text("utf-8")
        spelt.write_text(text.replace("[N]", "[newton]"), "utf-8")
        measure("the same with a unit that needs Pint", [COMMAND, "solve", str(spelt)], 9)
        for label, text in LARGE.items():
            (path := Path(folder, "large.rel")).write_text(text, "utf-8")
            measure(label, [COMMAND, "solve", str(path)])
    measure("The truss with `ktimser`", [*truss, "--method", "ktimser"], 3)
    measure(
        "with 1e9 Monte Carlo samples",
        [*truss, "--method", "monte_carlo", "--solver", "samples=1e9"],
    )
    for dimension, runs, batch in ((20, 200, 1), (100, 1000, 100)):
        script = f"from benchmarks.resources import learn; learn({dimension}, {runs}, {batch})"
        measure(f"`active`, {dimension} variables, batch {batch}", [sys.executable, "-c", script])


if __name__ == "__main__":
    main()
