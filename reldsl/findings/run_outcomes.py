"""What the runs of each part of a learner showed."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from reldsl.estimates.trail import LearningRecord

FAILED, SAFE, NO_VALUE = "failed", "safe", "no value"
# Of the runs with a forecast: those that failed though foretold safe, and the other way round.
FORETOLD, UNFORESEEN, FALSE_ALARM = "foretold", "unforeseen", "false alarm"

# By part and outcome.
RunOutcomes = Counter[tuple[str, str]]


def run_outcomes(trails: Sequence[LearningRecord]) -> RunOutcomes:
    """The trails of one learner's events. A run counts as failed if any of them happened in it."""
    count = min(len(trail.runs) for trail in trails)
    margins = np.array([trail.runs.margins[:count] for trail in trails])
    foretold = np.array([trail.foretold[:count] for trail in trails])
    has_value = np.isfinite(trails[0].runs.outputs[:count]).all(axis=1)
    masks = {
        FAILED: (margins <= 0).any(axis=0),
        SAFE: (margins > 0).all(axis=0),
        FORETOLD: ~np.isnan(foretold).all(axis=0),
        UNFORESEEN: ((margins <= 0) & (foretold > 0)).any(axis=0),
        FALSE_ALARM: ((margins > 0) & (foretold <= 0)).any(axis=0),
    }
    masks = {outcome: mask & has_value for outcome, mask in masks.items()} | {NO_VALUE: ~has_value}
    parts = trails[0].chosen_by[:count]
    return Counter((part, outcome) for outcome, mask in masks.items() for part in parts[mask])
