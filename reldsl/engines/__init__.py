"""One module a method.

An engine is a module with a frozen `Settings` record and a generator
`run(evaluator, settings, rng)` that yields an `Estimate` after each iteration. The last one has a
`stop_reason`. The evaluator raises when the budget is spent, and the driver keeps the last estimate.
"""

from importlib import import_module
from typing import Any

METHODS = (
    "form",
    "sorm",
    "monte_carlo",
    "importance",
    "subset",
    "pdem",
    "ak_pdem",
    "ak_pdemi",
    "ktimser",
    "ak_mcs",
    "cfak_mcs",
    "rasa",
    "agpc_is",
    "active",
)


def engine(method: str) -> Any:
    """Imported on demand: a solve pays for the libraries of its own engine only."""
    return import_module(f"reldsl.engines.{method}")
