"""What the learner knows of one target, as its parts are shown it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from reldsl.estimates.estimate import AuditFinding, Chooser, Estimate
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.population import Population
from reldsl.problem.query import Goal, Target
from reldsl.responses.runs import Runs
from reldsl.sampling.streams import substream
from reldsl.support.arrays import Array, squared_norms
from reldsl.surrogates.classifier import Classifier
from reldsl.surrogates.gaussian import MarginModel

# A first design, the guard and an audit take about a hundred runs together. With fewer than this in all,
# they would leave learning too little, and each must earn its share.
SHORT = 150
# The last runs of such a budget are kept for what the guard's probes may find.
FOLLOW_UP_RUNS = 3
# In standard deviations: a run lies far out beyond this, and beyond the bulk of the probability.
FAR = 5.5
# A run is alarming if it is this many deviations worse than foretold.
SHOCK = 10.0


@dataclass(frozen=True)
class Forecast:
    """Runs that a fit had not seen, and what it foretold of them."""

    runs: Runs
    mean: Array
    std: Array
    # In deviations: its errors in outputs that the evidence or shown statistics need, where those mattered.
    of_outputs: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def aimed_errors(self) -> Array:
        margins, mean, std = self.runs.margins, self.mean, self.std
        is_aimed = np.isfinite(margins) & (np.abs(mean) < AIMED_WITHIN * std)
        # A run on a plateau is foretold exactly, and tests no deviation.
        is_aimed &= margins != mean
        return np.concatenate([(margins - mean)[is_aimed] / std[is_aimed], self.of_outputs])


@dataclass(frozen=True, kw_only=True)
class Belief:
    target: Target
    # With this target's margins.
    runs: Runs
    # For each run, the part that asked for it.
    chosen_by: Array
    # Every point that has been asked for, and those of them that are not yet told.
    asked: Array
    pending: Array
    forecasts: tuple[Forecast, ...] = ()
    # The `grounds` of the requests for this target that an earlier learner made.
    retraced: tuple[Mapping[str, Any], ...] = ()
    # None while there is nothing to learn from.
    fitted: MarginModel | None = None
    # The fit was chosen afresh, so what rested on the last one may be out of date.
    is_reviewed: bool = False
    # In the budget, with the pending ones.
    runs_left: float = np.inf
    # As last foretold.
    runs_needed: float | None = None
    # From `checks.interim`: the posterior's coordinates, a sample of what may fail, and the result
    # if the solve ended here.
    frame: PosteriorFrame
    tracked: Population | None = None
    interim: Estimate | None = None
    # From `checks.audit`, once it has enough runs.
    audit: AuditFinding | None = None
    # From `checks.noise` and `checks.discontinuities`: the response is noisy, or jumps.
    is_rough: bool = False
    # From `checks.far_runs`: a far run has failed, and nothing shows how near its region comes.
    has_unfollowed_failure: bool = False

    @property
    def model(self) -> MarginModel:
        assert self.fitted is not None, "nothing is fitted yet"
        return self.fitted

    @property
    def population(self) -> Population:
        assert self.tracked is not None, "the recipe's checks track no population"
        return self.tracked

    @property
    def needs_audit(self) -> bool:
        """Whether the surrogate's own variance is not to be trusted."""
        return self.is_rough or self.model.needs_audit

    @property
    def has_curves(self) -> bool:
        """Whether the places of an axis are followed."""
        return self.tracked is not None and self.tracked.reader.places > 1

    @property
    def is_last(self) -> bool:
        return self.runs_left < 1

    @property
    def is_short(self) -> bool:
        """Whether the solve's whole budget is `SHORT`. A classifier's never is: far runs do not bend it,
        and it has no pf worth the name until it is guarded and audited."""
        budget = self.runs_left + (self.chosen_by != Chooser.STORED).sum()
        return bool(budget < SHORT) and not isinstance(self.fitted, Classifier)

    @property
    def is_set_aside(self) -> Array:
        """For each run, whether it is a far probe that the fit does without. One that was no worse than
        foretold says little of the boundary, and a fit of few runs would bend to meet it.

        That is so on a short budget for the guard's first round, until it asks for more, and for its
        last. No solve converges while any run is set aside.
        """
        guarded = self.runs.u[self.chosen_by == Chooser.GUARD]
        if not (len(guarded) and self.is_short and self.target.goal is Goal.PRECISION):
            return np.zeros(len(self.runs), bool)
        late, early, later = [], [], self.runs_left
        for forecast in reversed(self.forecasts):
            u, margins, mean = forecast.runs.u, forecast.runs.margins, forecast.mean
            is_guard = is_among(u, guarded)
            is_far = is_guard & (squared_norms(u) > FAR**2 + self.dimension)
            is_foreseen = is_far & ((margins > 0) | (mean <= 0))
            # With no runs left to follow a shock up, only a failure that was not foreseen counts.
            if later <= FOLLOW_UP_RUNS:
                late.append(u[is_foreseen])
            elif is_guard.any():
                early.append(u[is_foreseen & (margins > mean - SHOCK * forecast.std)])
            later += len(u)
        return is_among(
            self.runs.u, np.concatenate([guarded[:0], *late, *early * (len(early) == 1)])
        )

    @property
    def room(self) -> float:
        """The runs that may still be asked for."""
        return max(self.runs_left - len(self.pending), 0)

    @property
    def dimension(self) -> int:
        return self.runs.u.shape[1]

    @property
    def taken(self) -> Array:
        """Points at which another run would add nothing."""
        return np.concatenate([self.runs.located, self.pending])

    @property
    def promised(self) -> Array:
        """Pending points, and runs in a region where they are lost. A learning function takes both
        as known, or it would keep asking where the solver cannot answer."""
        return np.concatenate([self.pending, self.runs.u[self.runs.is_in_lost_region]])

    def fresh(self, rng: np.random.Generator) -> np.random.Generator:
        """A stream for points that are to test the fit. That of a resumed solve would else begin
        again, and repeat draws that the fit has since seen."""
        return substream(rng, len(self.runs) + len(self.pending))

    def inherited(self, word: str) -> list[Any]:
        """What a part of an earlier learner left under this word, in order."""
        return [grounds[word] for grounds in self.retraced if word in grounds]

    def margin_at(self, point: Array) -> float | None:
        """The margin at a point that was asked for: None while pending, and NaN if its run says nothing."""
        if is_among(point[None], self.pending)[0]:
            return None
        margins = self.runs.margins[(self.runs.u == point).all(axis=1)]
        return float(margins[0]) if len(margins) else np.nan

    @property
    def failed(self) -> Array:
        return self.runs.u[self.runs.margins <= 0]

    @property
    def has_both_outcomes(self) -> bool:
        return 0 < len(self.failed) < len(self.runs.labelled)

    @property
    def shows_boundary(self) -> bool:
        """Whether the population, as well as the runs, holds both outcomes."""
        return self.tracked is not None and 0 < self.tracked.pf < 1 and self.has_both_outcomes


def is_among(points: Array, others: Array) -> Array:
    """For each point, whether one of the others is the very same."""
    found = np.isin(points[:, 0], others[:, 0])
    for row in np.flatnonzero(found):
        found[row] = (others == points[row]).all(axis=1).any()
    return found


# A run was aimed at the boundary if that lay within this many deviations of its forecast.
AIMED_WITHIN = 3.0
# A run this many deviations from its forecast is a surprise, and counts for no more in the variance.
_SURPRISE = 4.0
# The variance is corrected by this many of the latest aimed runs; older ones tested older fits.
_RECENT = 10


def aimed_errors(forecasts: Sequence[Forecast]) -> Array:
    """Of the runs that were aimed at the boundary or the evidence, each error in the deviations foretold."""
    return np.concatenate([np.empty(0), *(forecast.aimed_errors for forecast in forecasts)])


def inflation(belief: Belief) -> float:
    """New runs are the only true test of the variance: the fit had not seen them."""
    recent = np.minimum(np.abs(aimed_errors(belief.forecasts)[-_RECENT:]), _SURPRISE)
    return max(1.0, float(np.sqrt(np.mean(recent**2)))) if len(recent) else 1.0


def is_surprising(forecast: Forecast) -> bool:
    margins = forecast.runs.margins
    is_far_off = np.abs(margins - forecast.mean) > _SURPRISE * forecast.std
    return bool(
        (np.isfinite(margins) & is_far_off).any() or (forecast.of_outputs > _SURPRISE).any()
    )
