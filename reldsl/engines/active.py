"""The learning loop as it stands: cross-validated Kriging and expected variance reduction."""

from collections.abc import Iterator

import numpy as np

from reldsl.engines.learning.regression import KrigingSettings, learn_with_kriging
from reldsl.engines.learning.strategy import Strategy
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.evaluator import Evaluator

Settings = KrigingSettings


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    return learn_with_kriging(evaluator, settings, Strategy(settings, rng), rng)
