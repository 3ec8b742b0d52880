"""Which limit states the failures belong to."""

from typing import NamedTuple

import numpy as np

from reldsl.estimates.estimate import Estimate, OutputSurrogate
from reldsl.evaluation.evaluator import Evaluator
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node, Program
from reldsl.sampling.weighted import effective_size


class Share(NamedTuple):
    """The probability that a limit state has failed, given that the system has."""

    value: float
    # The number of independent failures that would give it as exactly.
    worth: float


def values_at(
    evaluator: Evaluator, estimate: Estimate, points: Array, nodes: list[Node]
) -> list[Array] | None:
    """Without a run: from the formulas, the runs at those very points, or the surrogate."""
    if estimate.surrogate is None or evaluator.is_formula:
        evaluated, program = evaluator.recall(points), Program(nodes)
        return evaluated.compute(program) if evaluated.values.keys() >= {*program.inputs} else None
    if isinstance(estimate.surrogate, OutputSurrogate):
        return estimate.surrogate.predict_nodes(points, nodes)
    return None


def limit_shares(evaluator: Evaluator, estimate: Estimate) -> dict[str, Share]:
    limits, failures = evaluator.problem.limits, estimate.failures
    if len(limits) == 1:
        return dict.fromkeys(limits, Share(1.0, np.inf)) if estimate.pf > 0 else {}
    if failures is None or not len(failures):
        return {}
    blocks = evaluator.problem.vector.blocks(failures.points)
    parts = [values_at(evaluator, estimate, block, [*limits.values()]) for block in blocks]
    if parts[0] is None:
        return {}
    margins = np.hstack([part for part in parts if part is not None])
    weights = failures.weights * ~np.isnan(margins).any(axis=0)
    if not weights.any():
        return {}
    return {name: _share(weights, own <= 0) for name, own in zip(limits, margins, strict=True)}


def _share(weights: Array, failed: Array) -> Share:
    value, weights = float(weights @ failed / weights.sum()), weights / weights.sum()
    worth = effective_size(weights)
    if failed.any() and not failed.all() and (variance := weights**2 @ (failed - value) ** 2) > 0:
        worth = min(worth, value * (1 - value) / variance)
    return Share(value, worth)
