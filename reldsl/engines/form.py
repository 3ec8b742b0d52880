"""The first-order reliability method, for systems."""

from dataclasses import replace

import numpy as np

from reldsl.engines.first_order.analysis import analyse
from reldsl.engines.settings import CommonSettings
from reldsl.estimates.estimate import Steps
from reldsl.evaluation.evaluator import Evaluator

Settings = CommonSettings


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Steps:
    analysis = yield from analyse(evaluator)
    estimate = analysis.conclusion("FORM", analysis.combine())
    return replace(estimate, of_limits=analysis.of_limits())
