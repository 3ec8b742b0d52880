"""One module a method.

An engine is a module with a frozen `Settings` record and a generator
`run(query, responses, settings, rng)` that yields its `Progress` and returns an `Estimate` with a status.
The responses raise when the budget is spent, and the driver then keeps the last progress.
"""

from importlib import import_module
from typing import Any

_OF_PAPERS = ("ak_pdem", "ak_pdemi", "ktimser", "ak_mcs", "cfak_mcs", "rasa", "agpc_is")
METHODS = ("form", "sorm", "monte_carlo", "importance", "subset", "pdem", *_OF_PAPERS, "active")


def engine(method: str) -> Any:
    """Imported on demand: a solve pays for the libraries of its own engine only."""
    return import_module(f"reldsl.methods.{'papers.' * (method in _OF_PAPERS)}{method}")
