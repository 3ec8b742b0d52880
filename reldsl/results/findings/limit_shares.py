"""Which limit states the failures belong to."""

from typing import NamedTuple

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.problem.graph import Node, Program
from reldsl.responses.responses import OutputSurrogate, Responses
from reldsl.sampling.sample import Sample, effective_size, mean_of
from reldsl.support.arrays import Array, PointFunction


class Share(NamedTuple):
    """The probability that a limit state has failed, given that the system has."""

    value: float
    # The number of independent failures that would give it as exactly.
    effective_size: float


def values_at(
    responses: Responses, estimate: Estimate, points: Array, nodes: list[Node]
) -> list[Array] | None:
    """The nodes' values without a run: from the formulas, the runs at those very points, or the surrogate."""
    if estimate.surrogate is None or responses.is_formula:
        evaluated, program = responses.recall(points), Program(nodes)
        return evaluated.compute(program) if evaluated.values.keys() >= {*program.inputs} else None
    if isinstance(estimate.surrogate, OutputSurrogate):
        return estimate.surrogate.predict_nodes(points, nodes)
    return None


def limit_shares(responses: Responses, estimate: Estimate) -> dict[str, Share]:
    limits, failures = responses.problem.limits, estimate.failures
    if len(limits) == 1:
        return dict.fromkeys(limits, Share(1.0, np.inf)) if estimate.pf > 0 else {}
    if failures is None or not len(failures):
        return {}
    blocks = responses.problem.blocks(failures.points)
    parts = [values_at(responses, estimate, block, [*limits.values()]) for block in blocks]
    if parts[0] is None:
        return {}
    margins = np.hstack([part for part in parts if part is not None])
    weights = failures.weights * ~np.isnan(margins).any(axis=0)
    if not weights.any():
        return {}
    pairs = zip(limits, margins <= 0, strict=True)
    return {name: _share(Sample(failures.points, weights, fails)) for name, fails in pairs}


def _share(sample: Sample) -> Share:
    share, effective = mean_of(sample), effective_size(sample.weights / sample.weights.sum())
    if 0 < share.value < 1 and share.variance > 0:
        effective = min(effective, share.value * (1 - share.value) / share.variance)
    return Share(share.value, effective)


def free_margin_of(responses: Responses, estimate: Estimate) -> PointFunction:
    """The system's margin without a run: the formula, the surrogate, or else the runs that were made."""
    if estimate.surrogate is None or responses.is_formula:
        return responses.free_margin
    return estimate.surrogate.margin
