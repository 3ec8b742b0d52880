"""Each run as the surrogate predicts it from all the others: leave-one-out, with its settings kept."""

import numpy as np
from scipy.special import ndtr

from reldsl.estimates.estimate import LearningRecord
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.crashes import of_values
from reldsl.learning.models.margins import KrigedMargin
from reldsl.results.findings.grounds import HeldOut, Validation
from reldsl.support.arrays import Array
from reldsl.surrogates.classifier import Classifier


@np.errstate(all="ignore")
def validation_of(trail: LearningRecord) -> Validation:
    model, margins = trail.model, trail.runs.margins
    outcomes = np.where(np.isnan(margins), np.nan, margins <= 0)
    if composed := of_values(model):
        return _of_outputs(composed, trail, outcomes)
    if isinstance(model, KrigedMargin):
        actual = model.kriging.values
        predicted = actual - model.kriging.leave_one_out()
        held_out = HeldOut("margin", actual, predicted, (actual <= 0) * 1.0)
        return _with_sides([held_out], actual, predicted)
    if isinstance(model, Classifier):
        # A classifier's runs keep their places.
        known = margins[~np.isnan(margins)][: len(model.points)]
        scores, failed = model.leave_one_out(), (known <= 0) * 1.0
        return _with_sides([HeldOut("margin", failed, ndtr(-scores), failed, True)], known, scores)
    return Validation([])


def _of_outputs(model: ComposedMargin, trail: LearningRecord, outcomes: Array) -> Validation:
    runs, names = trail.runs, model.box.output_names
    outputs, approximations, is_left_out = [], [], np.zeros(len(runs), bool)
    for fit in model.fits:
        if fit.approximated is not None and (is_known := np.isfinite(fit.approximated)).any():
            rows, member = fit.rows[is_known], fit.members[0]
            beside = runs.outputs[rows, member], fit.approximated[is_known], outcomes[rows]
            approximations.append((HeldOut(names[member], *beside), fit.guide is not None))
        rows = np.unique(fit.rows)
        is_left_out[rows] = True
        for member, predicted in zip(fit.members, fit.held_out[:, rows], strict=True):
            predicted = predicted if fit.levels is None else predicted.clip(*fit.levels)
            outputs.append(
                HeldOut(names[member], runs.outputs[rows, member], predicted, outcomes[rows])
            )
    rows = np.flatnonzero(is_left_out & np.isfinite(runs.margins))
    predicted = model.held_out_margins(runs.u[rows], rows) if len(rows) else rows
    validation = _with_sides(outputs, runs.margins[rows], predicted)
    return validation._replace(approximations=approximations)


def _with_sides(outputs: list[HeldOut], margins: Array, predicted: Array) -> Validation:
    """A run that cannot be predicted at all counts as misjudged."""
    is_right = np.where(margins <= 0, predicted <= 0, predicted > 0)
    return Validation(outputs, len(margins), int((~is_right).sum()))
