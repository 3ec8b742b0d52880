"""How AK-PDEMi as published depends on the grid of its equation, which the paper does not give."""

import numpy as np

from benchmarks import black_box, study
from benchmarks.generator import generate
from reldsl.methods.papers import ak_pdem

GRIDS = (15, 25, 35, 50, 70)
KEYS = {"variant": "published", "max_calls": 200}
EXAMPLE = "four_branch:a=3.5,b=7.5"


def trial(cells: int, seed: int, is_example: bool) -> study.Trial:
    ak_pdem.GRID_CELLS = cells
    if is_example:
        return black_box.trial("ak_pdemi", EXAMPLE, seed, KEYS)
    problem = generate(seed)
    result = problem.model().solve(method="ak_pdemi", seed=seed, cache=False, **KEYS)
    return study.Trial.of(result, problem.pf)


def main() -> None:
    # Those that 2,000 representative points can serve at all.
    small = [s for s in range(400) if (p := generate(s)).dimension <= 3 and 5e-5 < p.pf < 2e-2]
    print(
        f"| Cells | {len(small)} generated problems: calls | error | The paper's example: calls | error |"
    )
    for cells in GRIDS:
        row = f"| {cells} |"
        for seeds, is_example in ((small, False), (range(10), True)):
            trials = study.run_all(trial, [(cells, seed, is_example) for seed in seeds], 2)
            calls, error = np.median([(t.calls, abs(t.error)) for t in trials], axis=0)
            row += f" {calls:.0f} | {100 * error:.0f} % |"
        print(row, flush=True)


if __name__ == "__main__":
    main()
