"""`Tabulated` and `Discrete`, which are made of the lists that a declaration gives."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from reldsl.errors import Fault, Span
from reldsl.problem.discrete import listed_values
from reldsl.problem.families import Family
from reldsl.problem.graph import Node
from reldsl.problem.tabulated import tabulated


def listed_family(lists: Mapping[str, Node], spans: Mapping[str, Span]) -> Family:
    key = next(key for key in lists if key != "values")
    values, others, span = lists["values"].detail[:, 0], lists[key].detail[:, 0], spans[key]
    for name, node in lists.items():
        if not np.isfinite(node.detail).all():
            raise Fault(
                f"'{name}' must be finite numbers", "look for a division by zero", spans[name]
            )
    if len(values) != len(others):
        message = f"'values' has {len(values)} entries, and '{key}' has {len(others)}"
        raise Fault(message, "give one for each value", span)
    if key == "weights":
        if (others < 0).any() or not others.any():
            message = "weights cannot be negative, or all 0"
            raise Fault(
                message, "they are probabilities or counts, and are scaled to a sum of 1", span
            )
        return listed_values(values, others)
    if len(values) < 2:
        raise Fault("a table needs at least two points", "add another", span)
    if not ((others > 0) & (others < 1)).all():
        help = "leave a point of 0 or 1 out, and give its value as 'lower' or 'upper'"
        raise Fault(f"'{key}' must lie strictly between 0 and 1", help, span)
    order = np.argsort(values, kind="stable")
    values, scores = values[order], ndtri(others[order]) * (1 if key == "cdf" else -1)
    if (flat := np.flatnonzero((np.diff(values) <= 0) | (np.diff(scores) <= 0))).size:
        way, other = ("rise", "exceedance") if key == "cdf" else ("fall", "cdf")
        first, second = values[flat[0] : flat[0] + 2]
        message = (
            f"'{key}' must {way} as the values rise, and does not from {first:g} to {second:g}"
        )
        help = (
            f"write '{other}' instead"
            if (np.diff(scores) < 0).all()
            else "correct or remove that point"
        )
        raise Fault(message, help, span)
    return tabulated(values, scores)
