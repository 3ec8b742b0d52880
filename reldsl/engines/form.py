"""The first-order reliability method, for systems."""

from dataclasses import replace

import numpy as np

from reldsl.engines.first_order.analysis import analyse
from reldsl.engines.settings import CommonSettings
from reldsl.estimates.estimate import Steps
from reldsl.evaluation.responses import Responses
from reldsl.problem.query import Query

Settings = CommonSettings


def run(query: Query, responses: Responses, settings: Settings, rng: np.random.Generator) -> Steps:
    analysis = yield from analyse(query, responses)
    estimate = analysis.conclusion("FORM", analysis.combine())
    return replace(estimate, others=analysis.of_limits())
