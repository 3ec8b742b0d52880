"""Gives an estimate its posterior and its curves, whichever check has ended the learning."""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.along import Curves
from reldsl.estimates.estimate import Estimate
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import STRETCH, settles
from reldsl.learning.belief import Belief
from reldsl.learning.checks.curve_runs import CurveRuns
from reldsl.learning.estimators import ROUGH_COV, ErrorBudget, by_importance
from reldsl.responses.black_box import BlackBox
from reldsl.support.arrays import squared_distances

_FAILED_RUNS = (
    "Some runs failed and count by on_error, which does not say whether they suit the evidence. pf "
    "judges that by the outputs of runs nearby, and its interval also allows for none of them suiting it."
)


@dataclass(frozen=True)
class Conclusion:
    box: BlackBox
    budget: ErrorBudget
    curve_runs: CurveRuns
    rng: np.random.Generator

    def of(self, belief: Belief, estimate: Estimate) -> Estimate:
        return self.curve_runs.with_curves(belief, self._completed(belief, estimate))

    def _completed(self, belief: Belief, estimate: Estimate) -> Estimate:
        population = belief.tracked
        if population is None or population.reader.is_plain or estimate.status is Status.SCOUTED:
            return estimate
        is_audited = estimate.audit is not None
        # Else the estimator has made it, from a large sample.
        if is_audited or estimate.status is not Status.PRECISE:
            fine = by_importance(population, population.mixture, self.budget, self.rng)
            if fine.status.is_contradiction:
                return fine if estimate.is_final else estimate
            estimate = _joined(estimate, fine)
        crashes = self.box.crash_margins(belief.runs)
        is_rough = belief.needs_audit or (
            estimate.converged and population.surrogate_cov > ROUGH_COV
        )
        if is_audited or is_rough or (crashes < 0).any():
            # The surrogate's errors along the axis are then unknown, and its failures give rougher curves.
            estimate = replace(estimate, over=None)
        if crashes.any() and population.reader.observes_runs:
            return self._with_crashes(belief, estimate)
        return estimate

    def _with_crashes(self, belief: Belief, estimate: Estimate) -> Estimate:
        """Each point of the posterior is taken to crash if its nearest run did."""
        population, placed = belief.population, belief.frame.placed
        runs = belief.runs[~np.isnan(belief.runs.margins)]
        nearest = squared_distances(placed(population.points), placed(runs.u)).argmin(axis=1)
        crashing = population.weights * (self.box.crash_margins(runs)[nearest] != 0)
        fails, (low, high) = population.mean <= 0, estimate.bounds
        of_pf, of_all = crashing @ fails / (population.pf or 1.0), crashing @ ~fails
        interval = low * max(1 - of_pf, 0.0), min(high / max(1 - of_all, 1e-300), 1.0)
        estimate = replace(estimate, interval=interval)
        if max(of_pf, of_all) <= self.budget.target or not estimate.converged:
            return estimate
        is_decided = estimate.status is Status.DECIDED and settles(estimate, belief.target.required)
        return estimate.ended(Status.DECIDED if is_decided else Status.FAILED_RUNS, _FAILED_RUNS)


def _joined(estimate: Estimate, fine: Estimate) -> Estimate:
    """The estimate with the posterior, the failures and the curves of the large sample."""
    curves: Curves | None = None
    if fine.over and estimate.pf > 0:
        sharp = fine.over.times(estimate.pf / fine.pf).stretched(STRETCH - 1, 1.0, 1.0)
        # Runs have shown no more of pf than the bottom of its interval, and so no more of any place.
        sharp = replace(sharp, lows=np.minimum(sharp.lows, estimate.bounds[0]))
        curves = sharp if estimate.converged else estimate.over
        curves = curves and curves.ending_in(estimate.pf, estimate.bounds)
    failures = fine.failures or estimate.failures
    estimate = replace(estimate, posterior=fine.posterior, failures=failures, over=curves)
    if fine.status is Status.UNDEFINED and estimate.converged:
        return estimate.with_unseen(fine.bounds[1] - fine.pf).ended(fine.status, *fine.warnings)
    warnings = *estimate.warnings, *(() if fine.is_final else fine.warnings)
    return replace(estimate, warnings=(*dict.fromkeys(warnings),))
