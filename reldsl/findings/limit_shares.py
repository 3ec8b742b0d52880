"""Which limit states the failures belong to."""

import numpy as np

from reldsl.estimates.estimate import Estimate, OutputSurrogate
from reldsl.evaluation.evaluator import Evaluator
from reldsl.problem.graph import Program


def limit_shares(evaluator: Evaluator, estimate: Estimate) -> dict[str, float]:
    """The probability that each limit state has failed, given that the system has."""
    limits, failures = evaluator.problem.limits, estimate.failures
    if len(limits) == 1:
        return dict.fromkeys(limits, 1.0) if estimate.pf > 0 else {}
    if failures is None or not len(failures):
        return {}
    program = Program(limits.values())
    if estimate.surrogate is None or evaluator.is_formula:
        margins = evaluator.recall(failures.points).compute(program)
    elif (
        isinstance(estimate.surrogate, OutputSurrogate)
        and (predicted := estimate.surrogate.predict_nodes(failures.points, [*limits.values()]))
        is not None
    ):
        margins = predicted
    else:
        return {}
    weights = failures.weights * ~np.isnan(margins).any(axis=0)
    if not weights.any():
        return {}
    shares = [float(weights @ (margin <= 0) / weights.sum()) for margin in margins]
    return dict(zip(limits, shares, strict=True))
