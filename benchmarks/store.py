"""What the store and the workers cost."""

import tempfile
import time
from pathlib import Path

import reldsl
from benchmarks.problems import STANDARD


def model_in(folder: Path, body: str, options: str = "") -> reldsl.Model:
    folder.mkdir()
    (folder / "sim.py").write_text(f"import time\ndef f(x):\n    {body}\n")
    block = f'simulator s {{ python = "sim.py:f", inputs = [x], outputs = [y], {options} }}'
    (folder / "m.rel").write_text(f"x[10] ~ {STANDARD}\n{block}\nlimit g fails when y >= 5\n")
    return reldsl.compile(folder / "m.rel")


def seconds(model: reldsl.Model, samples: int, new_calls: int, **keys: object) -> float:
    started = time.perf_counter()
    result = model.solve(method="monte_carlo", samples=samples, **keys)
    assert result.new_calls == new_calls
    return time.perf_counter() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        scalar = model_in(root / "scalar", "return x.sum()")
        print(
            f"scalar function, each run stored: {seconds(scalar, 20_000, 20_000) / 20:.2f} ms a run"
        )

        vectorised, count = (
            model_in(root / "vectorised", "return x.sum(axis=1)", "vectorized = true"),
            200_000,
        )
        for seed, rows in ((1, "an empty store"), (3, "1e6 rows")):
            # One sample fewer, or the second would be the stored result and no look-up.
            times = [
                seconds(vectorised, *own, seed=seed) for own in ((count, count), (count - 1, 0))
            ]
            rates = [count / own for own in times]
            print(f"vectorised, {rows}: {rates[0]:,.0f} points/s stored, {rates[1]:,.0f} looked up")
            if seed == 1:
                seconds(vectorised, 800_000, 800_000, seed=2)

        sleeper = model_in(root / "sleeper", "time.sleep(1); return x.sum()")
        one, eight = (seconds(sleeper, 96, 96, workers=n, seed=n) for n in (1, 8))
        print(
            f"96 runs of 1 s: {one:.1f} s on 1 worker, {eight:.1f} s on 8, {one / eight:.1f} times as fast"
        )


if __name__ == "__main__":
    main()
