"""What the learner of an updated model does next: learn, guard, audit, or end."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from reldsl.engines.learners.settings import KrigingSettings
from reldsl.engines.updating.audit import FEWEST_AUDITED, Audit
from reldsl.engines.updating.doubts import Doubts
from reldsl.engines.updating.following import LEAST_PF, TESTING_RUNS, Follower
from reldsl.engines.updating.guard import InputGuard
from reldsl.engines.updating.plausibility import IMPLAUSIBLE
from reldsl.estimates.estimate import Estimate, no_failure, unknown
from reldsl.estimates.verdicts import DECIDED, STRETCH, for_repeated_looks, settles
from reldsl.evaluation.black_box.box import BlackBox
from reldsl.learning.belief import Belief
from reldsl.learning.error_budget import ROUGH_COV
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.features import Features
from reldsl.learning.recipe import LEARNING, PRIOR, SEARCH, STORED, Handover, Request
from reldsl.learning.safeguards.planes import reach_for
from reldsl.learning.safeguards.tracking import NO_FIT
from reldsl.numerics.arrays import Array

Outcome = Request | Estimate | Handover

# Of target_cov, for sampling the surrogate and for the surrogate itself. With the part that is kept
# for unseen regions, their squares add up to just under 1.
_SAMPLING_PART, _SURROGATE_PART = 0.4, 0.74
# The surrogate's c.o.v. at each place along the axis, and of the prior pf, in target_cov.
_PLACE_COV, _PRIOR_COV = 4.0, 3.0
# For a verdict, a probability needs no more than a c.o.v. of its distance from the target in
# logarithms over this; but it gets at least the second number.
_DISTANCES, _ROUGHEST = 6.0, 0.5
# The interval of an early verdict is this much wider each way, as that of a plain solve is.
_CAUTION = 1.3
# Probes go this far out, in turn, while nothing fails.
_BLIND_REACHES = (4.5, 6.0)
# Learning has stalled after so many runs and more for each input; the prior gets no more than the last.
_PATIENCE, _PATIENCE_AN_INPUT, _PRIOR_RUNS = 60, 10, 12
# A bound on what was not found is this many times the probability that was looked for.
_MISSED = 100
# In standard deviations: the length scales of smooth responses are several times this.
_SHORT_SCALE = 1.3
# A fit that foretells each run from the others to this part of their spread may say that none fails.
_CLOSE_FIT = 0.1
_FAILED_RUNS = (
    "Some runs failed and count by on_error, which a surrogate of the outputs cannot weigh against "
    "the evidence: pf leaves them out. Use method = importance, or on_error = unknown if they say "
    "nothing about the structure."
)


class Steering:
    def __init__(
        self,
        box: BlackBox,
        features: Features,
        settings: KrigingSettings,
        hand_over: Callable[[str], Handover],
        rng: np.random.Generator,
    ) -> None:
        evaluator, problem = box.evaluator, box.evaluator.problem
        self._target, self._unseen = settings.target_cov, settings.budget.unseen
        self._batch, self._hand_over, self._aim = settings.batch_rule, hand_over, evaluator.aim
        self._evidence, self._rng = problem.evidence, rng
        self._follower, self._guard = (
            Follower(evaluator, problem, rng),
            InputGuard(box, features, rng),
        )
        prior = replace(problem.view(problem.margin), axis=None)
        self._prior = Follower(evaluator, prior, rng) if problem.evidence else None
        self._audit = Audit(box, self._follower.reader, rng)
        self._verdicts = problem.targets(problem.margin) if self._aim.is_verdict else None
        self._patience = _PATIENCE + _PATIENCE_AN_INPUT * features.widest
        self._learnt = 0

    def step(self, belief: Belief) -> tuple[Outcome, Estimate]:
        """And the result if the solve ended here."""
        if not isinstance(model := belief.fitted, ComposedMargin):
            return self._search(belief) or unknown().ended("no_fit", NO_FIT), unknown()
        has_crashed = bool(
            np.isinf(belief.runs.margins[np.isnan(belief.runs.outputs).any(axis=1)]).any()
        )
        is_rough = model.needs_audit or self._learnt >= self._patience
        if not self._evidence and (is_rough or has_crashed):
            cause = "some runs failed" if has_crashed else "the response is rough"
            return self._hand_over(
                f"{cause}, which leaves no runs for single places along the axis"
            ), unknown()
        self._follower.follow(model)
        outcome = self._next(belief, is_rough)
        if isinstance(outcome, Request):
            return outcome, self._interim(belief)
        if has_crashed:
            outcome = replace(outcome.unfinished(), interval=(0.0, 1.0)).ended(
                "failed_runs", _FAILED_RUNS
            )
        return outcome, outcome

    def _interim(self, belief: Belief) -> Estimate:
        follower = self._follower
        if follower.doubts is None:
            return unknown()
        estimate = (
            follower.final(_SAMPLING_PART * ROUGH_COV, self._unseen)
            if belief.is_last
            else follower.rough(self._unseen)
        )
        estimate, count = self._audit.corrected(estimate, belief.runs, self._unseen)
        excess = (follower.doubts.covs[0] / (_SURROGATE_PART * self._target)) ** 0.5 - 1
        estimate = replace(estimate, runs_needed=None if count else max(self._learnt * excess, 1.0))
        if belief.is_last and self._prior and isinstance(belief.fitted, ComposedMargin):
            self._prior.follow(belief.fitted)
            estimate = replace(estimate, prior=self._prior.rough(self._unseen).unfinished())
        if count >= FEWEST_AUDITED:
            return replace(estimate, stop_reason="", converged=False, warnings=())
        return estimate.unfinished()

    def _next(self, belief: Belief, is_rough: bool) -> Request | Estimate:
        follower = self._follower
        if (scouting := self._aim.scouting_runs) is not None:
            if follower.doubts and self._learnt < scouting:
                return self._learn(belief, follower.doubts)
            return replace(self._interim(belief), surrogate=follower.emulator).ended("scouted")
        for is_thorough in (False, True):
            if is_thorough:
                follower.search_thoroughly()
            if (doubts := follower.doubts) is None:
                continue
            is_precise = (doubts.covs <= self._tolerances(doubts)).all()
            is_guard_due = (
                is_precise or doubts.covs[0] < ROUGH_COV or self._learnt >= self._patience
            )
            if (
                is_guard_due
                and not self._audit.has_begun
                and (wanted := self._guarded(belief, doubts))
            ):
                return wanted
            is_rough = is_rough or (is_precise and self._may_be_noise(belief, doubts))
            if self._audit.has_begun or (is_rough and is_guard_due):
                follower.search_thoroughly()
                return self._audited(belief)
            if not (is_precise and self._is_tested(belief)):
                return self._learn(belief, doubts)
        if follower.doubts is None:
            return self._search(belief) or self._without_failures(belief)
        return self._for_the_prior(belief) or self._result(belief, follower.doubts)

    def _is_tested(self, belief: Belief) -> bool:
        """Whether runs that were aimed at its doubts have borne the fit out. Of stored runs, which
        were aimed at another question, it takes many."""
        assert isinstance(belief.fitted, ComposedMargin)
        aimed = np.isin(belief.chosen_by[-TESTING_RUNS:], (LEARNING, PRIOR)).sum()
        is_exact = all(fit.fitted.is_exact for fit in belief.fitted.fits)
        is_stored = not self._learnt and (belief.chosen_by == STORED).sum() >= self._patience / 3
        return bool(is_exact or is_stored or aimed >= TESTING_RUNS)

    def _may_be_noise(self, belief: Belief, doubts: Doubts) -> bool:
        """A few runs of a noisy solver look like short waves, of which Kriging is too sure."""
        assert isinstance(belief.fitted, ComposedMargin)
        fits = (own.fitted for own in belief.fitted.fits if not own.fitted.is_exact)
        has_waves = any(own.kriging.hyper.scales.min() < _SHORT_SCALE for own in fits)
        return has_waves and doubts.openness[0].sum() > 2 * self._tolerances(doubts)[0]

    def _tolerances(self, doubts: Doubts) -> Array:
        """For the surrogate's c.o.v. of each event."""
        tolerances = np.full(len(doubts.values), _PLACE_COV * self._target)
        tolerances[0] = _SURROGATE_PART * self._target
        if self._verdicts is not None:
            distances = np.abs(np.log(doubts.scales[:, None] / np.array(self._verdicts)))
            loose = np.minimum(
                (distances.min(axis=1, initial=np.inf) - np.log(_CAUTION)) / _DISTANCES, _ROUGHEST
            )
            # No requirement is on the probability of failing at a place.
            loose[1 + (len(loose) - 1) // 2 :] = _ROUGHEST
            tolerances = np.maximum(tolerances, loose)
        return np.where(doubts.values < doubts.scales, np.inf, tolerances)

    def _learn(self, belief: Belief, doubts: Doubts) -> Request:
        points = doubts.next_points(self._tolerances(doubts), belief.promised, self._batch)
        self._learnt += len(points)
        return Request.by(LEARNING, points)

    def _guarded(self, belief: Belief, doubts: Doubts) -> Request | None:
        sums, pf = self._follower.sums, float(doubts.values[0])
        reach = reach_for(min(self._verdicts or [pf]), self._target)
        failures = sums.estimate().failures
        return (
            self._guard.probes(belief, sums.posterior, reach)
            or (failures and self._guard.confirmations(belief, sums.posterior, failures, pf))
            or None
        )

    def _search(self, belief: Belief) -> Request | None:
        """Far out all round, while the surrogate shows no failure or cannot meet the evidence."""
        is_known = belief.fitted is not None and self._follower.sums.total
        for reach in _BLIND_REACHES:
            posterior = self._follower.sums.posterior if is_known else None
            if wanted := self._guard.probes(belief, posterior, reach):
                return Request.by(SEARCH, wanted.points, True)
        return None

    def _without_failures(self, belief: Belief) -> Estimate:
        estimate = self._with_prior(belief, self._follower.final(self._target, self._unseen))
        if estimate.posterior is None and self._evidence:
            return estimate
        is_tested = self._guard.is_tested(belief, self._follower.sums.posterior, _BLIND_REACHES[-1])
        assert isinstance(belief.fitted, ComposedMargin)
        is_sure = is_tested and all(fit.misfit < _CLOSE_FIT for fit in belief.fitted.fits)
        if estimate.pf > _MISSED * LEAST_PF or not is_sure:
            return replace(estimate, interval=(0.0, 1.0), warnings=()).ended("no_fit", NO_FIT)
        none = no_failure(float(ndtr(-_BLIND_REACHES[-1])) * _MISSED)
        return replace(none, posterior=estimate.posterior, prior=estimate.prior)

    def _for_the_prior(self, belief: Belief) -> Request | None:
        """A verdict does not turn on it, so it gets no run then."""
        if self._prior is None or self._verdicts is not None or self._aim.is_of_design:
            return None
        assert isinstance(belief.fitted, ComposedMargin)
        self._prior.follow(belief.fitted)
        doubts, tolerance = self._prior.doubts, np.array([_PRIOR_COV * self._target])
        is_spent = (belief.chosen_by == PRIOR).sum() >= _PRIOR_RUNS or belief.is_last
        if doubts is None or doubts.covs[0] <= tolerance[0] or is_spent:
            return None
        return Request.by(PRIOR, doubts.next_points(tolerance, belief.promised, self._batch))

    def _with_prior(self, belief: Belief, estimate: Estimate) -> Estimate:
        if self._prior is None or not isinstance(belief.fitted, ComposedMargin):
            return estimate
        self._prior.follow(belief.fitted)
        prior = self._prior.final(self._target, 2 * self._unseen)
        reach = reach_for(prior.pf, self._target) if prior.pf > 0 else np.inf
        is_sound = self._guard.is_tested(belief, None, reach) and not self._audit.has_begun
        return replace(estimate, prior=prior if is_sound else prior.unfinished())

    def _result(self, belief: Belief, doubts: Doubts) -> Request | Estimate:
        follower = self._follower
        if self._verdicts is not None and doubts.covs[0] > _SURROGATE_PART * self._target:
            estimate = self._cautious(follower.final(self._target, self._unseen))
            if estimate.converged and settles(estimate, self._verdicts):
                return self._with_prior(belief, estimate.ended(DECIDED, converged=True))
            # The verdict is closer than it looked, and gets the precision of a plain solve.
            self._verdicts = None
            return self._learn(belief, doubts)
        return self._with_prior(belief, follower.final(_SAMPLING_PART * self._target, self._unseen))

    def _cautious(self, estimate: Estimate) -> Estimate:
        """With an interval on which a verdict may rest before pf is precise."""
        low, high = for_repeated_looks(estimate).interval or (0.0, 1.0)
        interval = low / _CAUTION, min(high * _CAUTION, 1.0)
        over = estimate.over and estimate.over.stretched(STRETCH - 1, 1.0, 1.0)
        over = over and over.ending_in(estimate.pf, interval)
        return replace(estimate, interval=interval, over=over)

    def _audited(self, belief: Belief) -> Request | Estimate:
        follower = self._follower
        rough = follower.rough(self._unseen)
        estimate, count = self._audit.corrected(rough, belief.runs, self._unseen)
        cautious = for_repeated_looks(estimate)
        is_decided = self._verdicts is not None and settles(cautious, self._verdicts)
        if count >= FEWEST_AUDITED and (is_decided or estimate.meets(self._target)):
            final = follower.final(self._target, self._unseen)
            estimate = self._audit.corrected(final, belief.runs, self._unseen)[0]
            if estimate.stop_reason != IMPLAUSIBLE:
                is_precise = estimate.meets(self._target)
                estimate = estimate if is_precise else for_repeated_looks(estimate)
                estimate = estimate.ended("target_cov" if is_precise else DECIDED, converged=True)
            return self._with_prior(belief, estimate)
        if follower.doubts is None:
            return self._without_failures(belief)
        cov = follower.sums.estimate().cov or 0.0
        return self._audit.next_round(follower.doubts, cov, len(belief.runs), belief.room)
