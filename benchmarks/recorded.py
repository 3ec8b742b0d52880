"""Records seeded solves, or compares with a record: does a change of structure leave them as they were?

A record holds a digest of the points that each simulator was asked for, in order, and every field of
the result. It is exact to the last bit, and so holds on one machine only.
"""

import argparse
import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import reldsl
from benchmarks.problems import MODELS, STANDARD
from benchmarks.study import run_all

PAIR = f"X1 ~ {STANDARD}\nX2 ~ {STANDARD}\n"
FIVE = f"P[5] ~ LogNormal(mean = 1, cov = 0.2)\n{PAIR}"
FAILS, READING = "limit g fails when y <= 0\n", "observe 1 ~ Normal(mean = X1, std = 1)\n"
TWO_LIMITS = f"{FAILS}limit h fails when y >= 7\nlimit k fails when X2 > 3.6\n"
YEARS = "const t = range(1, 20)\nlimit g fails when y <= t / 20 - 1 over t\n"
DESIGN = "const k = 3\nrequire beta >= 3.5\ndesign k between 2 and 5\n"
ROUGHLY = {"target_cov": 0.06}


def curved(X1: float, X2: float, k: float = 3.0) -> float:
    return k - X1 + 0.3 * abs(X2) ** 1.5


def noisy(X1: float, X2: float) -> float:
    return 4 - X1 - X2 - 0.3 * np.sin(1e4 * X1 + 3e4 * X2)


def jumping(X1: float, X2: float) -> float:
    return 5 - 0.1 * X1 if X1 + X2 < 3.5 else -1 - 0.1 * X2


def crashing(X1: float, X2: float) -> float:
    return np.nan if X2 > 2.8 else curved(X1, X2)


def two_modes(P: Any, X1: float, X2: float) -> float:
    return min(P.sum() - 0.6 * X1 - 2.6, 4.2 * P[0] - 0.4 * X2 - 1.4)


def simulated(
    function: Callable[..., float], rest: str, before: str = PAIR, block: str = ""
) -> Any:
    inputs = "P, " * (before == FIVE) + "X1, X2" + ", k" * (DESIGN in before)
    return (
        f"{before}simulator s {{ inputs = [{inputs}], outputs = [y], {block} }}\n{rest}",
        function,
    )


def formula(name: str) -> Any:
    return MODELS / f"{name}.rel", None


# By name: the model, its solver keys, and what is asked of it if not a solve.
SOLVES: dict[str, tuple[Any, ...]] = {
    "active": (simulated(curved, TWO_LIMITS), {}),
    "active, seven variables": (simulated(two_modes, FAILS, FIVE), {"batch": 3, **ROUGHLY}),
    "audit": (simulated(noisy, FAILS), {"max_calls": 90, **ROUGHLY}),
    "handover": (simulated(jumping, FAILS), {"max_calls": 90}),
    "crashes": (simulated(crashing, FAILS, block="on_error = failure"), {"max_calls": 60}),
    "lost runs": (simulated(crashing, FAILS, block="on_error = unknown"), {"max_calls": 60}),
    "verdicts": (
        simulated(curved, f"{TWO_LIMITS}require beta(g) >= 2.6\nrequire beta(h) >= 4"),
        {},
    ),
    "updated": (simulated(curved, READING + TWO_LIMITS), ROUGHLY),
    "updated audit": (simulated(noisy, READING + FAILS), {"max_calls": 110, "batch": 4}),
    "updated verdict": (simulated(curved, f"{READING}{TWO_LIMITS}require beta(g) >= 2"), {}),
    "axis": (simulated(curved, f"{YEARS}require beta >= 3.3"), ROUGHLY),
    "axis by subsets": (simulated(curved, YEARS), {"method": "subset", "samples": 300}),
    "design": (simulated(curved, FAILS, PAIR + DESIGN), {}, "design"),
    "design by form": (simulated(curved, FAILS, PAIR + DESIGN), {"method": "form"}, "design"),
    "sweep": (simulated(curved, FAILS, PAIR + DESIGN), ROUGHLY, "sweep"),
    **{
        method: (simulated(curved, FAILS), {"method": method, "target_cov": 0.1})
        for method in ("ak_pdemi", "ktimser", "ak_mcs", "cfak_mcs", "rasa", "pdem")
    },
    "published": (simulated(curved, FAILS), {"method": "ktimser", "variant": "published"}),
    "sampled": (simulated(curved, READING + TWO_LIMITS), {"method": "importance", **ROUGHLY}),
    "sorm": (simulated(curved, TWO_LIMITS), {"method": "sorm"}),
    **{name: (formula(name), {}) for name in ("dike", "inspection", "tie_50_years", "wear")},
    "four_branch": (formula("four_branch"), {"method": "subset"}),
    "truss": (formula("truss"), {"method": "monte_carlo", "samples": 200_000}),
    "partial_factors": (formula("partial_factors"), {"method": "form"}),
    "tie": (formula("tie"), {}, "design"),
}


def record(name: str) -> dict[str, Any]:
    (source, function), solver, *study = SOLVES[name]
    asked = hashlib.sha256()
    _LOG.clear()
    model = reldsl.compile(source, simulators=function and {"s": _logged(function)})
    if study == ["sweep"]:
        results = model.sweep("k", [2.6, 3, 3.4], cache=False, **solver)
    else:
        results = [(model.design if study else model.solve)(cache=False, **solver)]
    for inputs in _LOG:
        asked.update(inputs)
    fields = [result.to_dict() | {"seconds": 0, "version": ""} for result in results]
    return json.loads(json.dumps({"points": asked.hexdigest(), "results": fields}))


_LOG: list[bytes] = []


def _logged(function: Callable[..., float]) -> Callable[..., float]:
    def simulator(**inputs: Any) -> float:
        _LOG.append(np.hstack([*inputs.values()]).tobytes())
        return function(**inputs)

    return simulator


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    pairs = zip(old["results"], new["results"], strict=True)
    fields = {name for first, second in pairs for name in first if first[name] != second[name]}
    return ["the points"] * (old["points"] != new["points"]) + sorted(fields)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="written if it does not exist, and else compared")
    parser.add_argument("names", nargs="*", help="only these solves")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    names = options.names or [*SOLVES]
    records = dict(zip(names, run_all(record, zip(names), options.jobs), strict=True))
    if not options.file.exists():
        options.file.write_text(json.dumps(records), "utf-8")
    earlier = json.loads(options.file.read_text("utf-8"))
    changed = {name: differences(earlier[name], new) for name, new in records.items()}
    for name, new in records.items():
        last = new["results"][-1]
        outcome = f"differs in {', '.join(changed[name])}" if changed[name] else "same"
        print(f"| {name} | {last['calls']:,} | {last['stop_reason']} | {outcome} |")
    sys.exit(any(changed.values()))


if __name__ == "__main__":
    main()
