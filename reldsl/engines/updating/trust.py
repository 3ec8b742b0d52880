"""Whether a surrogate's own variance may be believed."""

import numpy as np

from reldsl.engines.updating.doubts import Doubts
from reldsl.engines.updating.following import TESTING_RUNS
from reldsl.estimates.trail import LEARNING, PRIOR, STORED
from reldsl.learning.belief import Belief
from reldsl.learning.models.composed import ComposedMargin

# In standard deviations: the length scales of smooth responses are several times this.
_SHORT_SCALE = 1.3
# A fit that foretells each run from the others to this part of their spread may say that none fails.
_CLOSE_FIT = 0.1


def is_tested(model: ComposedMargin, belief: Belief, enough_stored: float) -> bool:
    """Whether runs that were aimed at its doubts have borne it out. Stored runs were aimed at another
    question, so it takes many, and only serves if this question has needed none."""
    parts = belief.chosen_by
    aimed = np.isin(parts[-TESTING_RUNS:], (LEARNING, PRIOR)).sum()
    is_stored = not (parts == LEARNING).any() and (parts == STORED).sum() >= enough_stored
    return bool(aimed >= TESTING_RUNS or is_stored or all(f.fitted.is_exact for f in model.fits))


def may_be_noise(model: ComposedMargin, doubts: Doubts, tolerance: float) -> bool:
    """A few runs of a noisy solver look like short waves, of which Kriging is too sure. That matters
    if pf is within its tolerance only because such waves would average out."""
    fits = (own.fitted for own in model.fits if not own.fitted.is_exact)
    has_waves = any(own.kriging.hyper.scales.min() < _SHORT_SCALE for own in fits)
    return bool(has_waves and doubts.openness[0].sum() > 2 * tolerance)


def fits_closely(model: ComposedMargin) -> bool:
    return all(fit.misfit < _CLOSE_FIT for fit in model.fits)


def has_crashed(belief: Belief) -> bool:
    """Whether `on_error` has judged a run, of which a fit of the outputs knows nothing."""
    return bool(np.isinf(belief.runs.margins[np.isnan(belief.runs.outputs).any(axis=1)]).any())
