"""Whether a surrogate's own variance may be believed."""

import numpy as np

from reldsl.estimates.estimate import Chooser
from reldsl.learning.belief import Belief
from reldsl.learning.models.composed import ComposedMargin
from reldsl.methods.updating.following import TESTING_RUNS

# A fit that foretells each run from the others to this part of their spread may say that none fails.
_CLOSE_FIT = 0.1


def is_tested(model: ComposedMargin, belief: Belief, enough_stored: float) -> bool:
    """Whether runs that were aimed at its doubts have borne it out. Stored runs were aimed at another
    question, so it takes many, and only serves if this question has needed none."""
    parts = belief.chosen_by
    aimed = np.isin(parts[-TESTING_RUNS:], (Chooser.LEARNING, Chooser.PRIOR)).sum()
    is_stored = (
        not (parts == Chooser.LEARNING).any() and (parts == Chooser.STORED).sum() >= enough_stored
    )
    is_exact = all(fit.fitted.is_exact and not fit.untested_piece for fit in model.fits)
    return bool(aimed >= TESTING_RUNS or is_stored or is_exact)


def fits_closely(model: ComposedMargin) -> bool:
    return all(fit.misfit < _CLOSE_FIT for fit in model.fits)
