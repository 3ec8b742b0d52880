"""Samples the references of the physical models, and writes them to references.json.

Each is by `importance` on the solver itself. Where the solver is quick, plain Monte Carlo checks
that no failure region was missed.
"""

import json
from typing import Any

from benchmarks import study
from benchmarks.physical.cases import REFERENCES, cases

# The c.o.v. that a few minutes buy, where that is more than the usual one.
_USUAL_COV, _SLOW = 0.005, {"calculix": 0.02, "opensees": 0.01, "seepage": 0.007, "pile": 0.007}
_CHECK_COV, _CHECK_CALLS = 0.02, 1_000_000
# Where no importance density fits the failure region.
_FALLBACK_SAMPLES = 10_000_000


def reference(name: str) -> dict[str, Any]:
    model = cases()[name].model(lost=0)
    options = {"cache": False, "seed": 1}
    sampled = model.solve(method="importance", target_cov=_SLOW.get(name, _USUAL_COV), **options)
    if not sampled.converged:
        sampled = model.solve(method="monte_carlo", samples=_FALLBACK_SAMPLES, cache=False, seed=2)
    found = {"pf": float(f"{sampled.pf:.4g}"), "cov": round(sampled.cov, 4), "calls": sampled.calls}
    if name not in _SLOW:
        check = model.solve(
            method="monte_carlo", target_cov=_CHECK_COV, max_calls=_CHECK_CALLS, **options
        )
        found["monte_carlo"] = [float(f"{end:.4g}") for end in check.interval]
    return found


def main() -> None:
    options = study.arguments(__doc__, seeds=1).parse_args()
    names = options.names or list(cases())
    for name, found in zip(names, study.run_all(reference, zip(names), options.jobs), strict=True):
        print(name, found, flush=True)
        known = json.loads(REFERENCES.read_text("utf-8")) if REFERENCES.exists() else {}
        rows = (f'  "{k}": {json.dumps(v)}' for k, v in sorted({**known, name: found}.items()))
        REFERENCES.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main()
