"""What the learner of an updated model does next: learn, guard, audit, or end."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from reldsl.estimates.estimate import Chooser, Estimate, no_failure, unknown
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import for_repeated_looks, settles
from reldsl.learning.answers import Handover, Pass, Request, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.checks.dips import Dips
from reldsl.learning.checks.far_runs import FarFailures
from reldsl.learning.checks.interim import NO_FIT
from reldsl.learning.checks.noise import NoiseTest
from reldsl.learning.checks.planes import reach_for, reach_for_verdict
from reldsl.learning.estimators import ROUGH_COV
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.features import Features
from reldsl.learning.tracker import LEAST_PF
from reldsl.methods.parts.learner_settings import KrigingSettings
from reldsl.methods.updating import trust
from reldsl.methods.updating.audit import FEWEST_AUDITED, RatioAudit
from reldsl.methods.updating.following import Follower
from reldsl.methods.updating.guard import InputGuard
from reldsl.methods.updating.prior import Prior
from reldsl.methods.updating.surrogate_error import SurrogateError
from reldsl.methods.updating.tolerances import Tolerances, cautious
from reldsl.problem.query import Target
from reldsl.responses.black_box import BlackBox
from reldsl.responses.unmoved import has_dead_output
from reldsl.sampling.streams import substream

# Probes go this far out, in turn, while nothing fails.
_BLIND_REACHES = (4.5, 6.0)
# Learning has stalled after so many runs and more for each input. A third as many stored runs test a fit.
_PATIENCE, _PATIENCE_AN_INPUT = 60, 10
# A bound on what was not found is this many times the probability that was looked for.
_MISSED = 100
_NO_PLACES = "{}, which leaves no runs for single places along the axis"
_FAILED_RUNS = (
    "Some runs failed and count by on_error, which a surrogate of the outputs cannot weigh against "
    "the evidence: pf leaves them out. Use method = importance, or on_error = unknown if they say "
    "nothing about the structure."
)


class Steering:
    """Two checks that never pass, and so take the place of the plain recipe's other parts."""

    _model: ComposedMargin
    _answer: Request | Stop | Handover

    def __init__(
        self,
        box: BlackBox,
        features: Features,
        settings: KrigingSettings,
        hand_over: Callable[[str], Handover],
        rng: np.random.Generator,
    ) -> None:
        query, problem = box.query, box.query.problem
        self._unseen, self._batch = settings.budget.unseen, settings.batch_rule
        self._box, self._hand_over, self._step = box, hand_over, query.step
        verdicts = query.system.required if query.seeks_verdict else None
        self._tolerances = Tolerances(settings.target_cov, verdicts)
        self._follower = Follower(box, problem, settings.target_cov, substream(rng, "tracker"))
        self._guard = InputGuard(box, features, substream(rng, "guard"))
        self._prior = (
            Prior(box, self._guard, settings.budget, substream(rng, "prior"))
            if problem.evidence
            else None
        )
        self._audit = RatioAudit(box, self._follower.reader, substream(rng, "audit"))
        self._noise, self._dips = NoiseTest(settings.target_cov), Dips()
        self._reach = _BLIND_REACHES[0]
        self._far_runs = FarFailures(lambda: self._reach, substream(rng, "far runs"))
        self._patience, self._learnt = _PATIENCE + _PATIENCE_AN_INPUT * features.widest, 0

    def look(self, belief: Belief) -> Pass:
        self._answer, interim = self._decide(belief)
        return Pass(replace(belief, interim=interim))

    def answer(self, belief: Belief) -> Request | Stop | Handover:
        return self._answer

    def _decide(self, belief: Belief) -> tuple[Request | Stop | Handover, Estimate]:
        """What to do next, and the result if the solve ended here."""
        if not isinstance(belief.fitted, ComposedMargin):
            wanted = self._search(belief)
            return Stop(
                unknown().ended(Status.NO_FIT, NO_FIT)
            ) if wanted is None else wanted, unknown()
        self._model, has_crashed = belief.fitted, self._has_crashed(belief)
        belief = self._noise.note(belief).belief
        self._audit.inherit(belief)
        self._learnt = self._learnt or int((belief.chosen_by == Chooser.LEARNING).sum())
        is_rough = belief.needs_audit or self._learnt >= self._patience
        if self._prior is None and (is_rough or has_crashed):
            cause = "some runs failed" if has_crashed else "the response is rough"
            return self._hand_over(_NO_PLACES.format(cause)), unknown()
        self._follower.follow(self._model)
        outcome = self._next(belief, is_rough)
        if isinstance(outcome, Request):
            interim = self._interim(belief)
            return outcome, _unbounded(interim) if has_crashed else interim
        if has_crashed:
            outcome = _unbounded(outcome).ended(Status.FAILED_RUNS)
        return Stop(self._with_prior(belief, outcome), outcome.converged), outcome.unfinished()

    def _has_crashed(self, belief: Belief) -> bool:
        """Whether `on_error` has judged a run, of which a fit of the outputs knows nothing."""
        has_no_value = np.isnan(belief.runs.outputs).any(axis=1)
        return bool(self._box.crash_margins(belief.runs)[has_no_value].any())

    def _next(self, belief: Belief, is_rough: bool) -> Request | Estimate:
        follower = self._follower
        if (scouting := self._step.scouting_runs) is not None:
            if follower.doubts and self._learnt < scouting:
                return self._learn(belief, follower.doubts)
            return replace(self._interim(belief), surrogate=follower.emulator).ended(Status.SCOUTED)
        if has_dead_output(self._box.responses) and (wanted := self._search(belief)) is not None:
            return wanted
        if isinstance(followed := self._far_runs.follow_up(belief), Request):
            return followed
        if (
            follower.doubts
            and (outcome := self._needed(belief, follower.doubts, is_rough)) is not None
        ):
            return outcome
        follower.search_thoroughly()
        if (doubts := follower.doubts) is None:
            wanted = self._search(belief)
            return self._without_failures(belief) if wanted is None else wanted
        outcome = self._needed(belief, doubts, is_rough)
        return self._result(belief, doubts) if outcome is None else outcome

    def _needed(
        self, belief: Belief, doubts: SurrogateError, is_rough: bool
    ) -> Request | Estimate | None:
        """None if by these doubts the surrogate will do."""
        if self._audit.has_begun:
            return self._audited(belief)
        tolerances = self._tolerances.of(doubts)
        is_precise = bool((doubts.covs <= tolerances).all())
        # As soon as pf is roughly known, lest runs go into polishing half of the answer.
        if is_precise or doubts.covs[0] < ROUGH_COV or self._learnt >= self._patience:
            if (wanted := self._guarded(belief, float(doubts.values[0]))) is not None:
                return wanted
            if is_rough:
                return self._audited(belief)
        if is_precise and trust.is_tested(self._model, belief, self._patience / 3):
            step = self._noise.step(belief, self._follower.sums.failures, float(doubts.values[0]))
            return step if isinstance(step, Request) else None
        return self._learn(belief, doubts)

    def _learn(self, belief: Belief, doubts: SurrogateError) -> Request:
        points = doubts.next_points(self._tolerances.of(doubts), belief.promised, self._batch)
        self._learnt += len(points)
        return Request.by(Chooser.LEARNING, points)

    def _guarded(self, belief: Belief, pf: float) -> Request | None:
        sums, tolerances = self._follower.sums, self._tolerances
        self._reach = reach = reach_for(min(tolerances.verdicts or [pf]), tolerances.target)
        if (probes := self._guard.probes(belief, sums.posterior, reach)) is not None:
            return probes
        if (
            wanted := self._guard.confirmations(belief, sums.posterior, sums.failures, pf)
        ) is not None:
            return wanted
        centre = self._dips.next_point(belief, reach)
        return Request.by(Chooser.GUARD, centre) if len(centre) else None

    def _search(self, belief: Belief) -> Request | None:
        """Far out all round, while the surrogate shows no failure or cannot meet the evidence."""
        is_known = belief.fitted is not None and self._follower.sums.total
        posterior = self._follower.sums.posterior if is_known else None
        for reach in _BLIND_REACHES:
            if (wanted := self._guard.probes(belief, posterior, reach)) is not None:
                return Request.by(Chooser.SEARCH, wanted.points, True)
        return None

    def _without_failures(self, belief: Belief) -> Estimate:
        follower, reach = self._follower, _BLIND_REACHES[-1]
        estimate = follower.final(self._tolerances.target, self._unseen)
        if estimate.status.is_contradiction:
            return estimate
        is_sure = follower.sums.total and self._guard.is_tested(
            belief, follower.sums.posterior, reach
        )
        if estimate.pf > _MISSED * LEAST_PF or not (is_sure and trust.fits_closely(self._model)):
            estimate = replace(estimate, interval=(0.0, 1.0), warnings=(), over=None)
            return estimate.ended(Status.NO_FIT, NO_FIT)
        return replace(no_failure(_MISSED * float(ndtr(-reach))), posterior=estimate.posterior)

    def _result(self, belief: Belief, doubts: SurrogateError) -> Request | Estimate:
        follower, tolerances = self._follower, self._tolerances
        if tolerances.verdicts is None:
            prior = None if self._step.is_of_design else self._prior
            if prior and (wanted := prior.next_runs(self._model, belief, self._batch)) is not None:
                return wanted
        elif doubts.covs[0] > tolerances.surrogate:
            estimate = cautious(follower.final(tolerances.target, self._unseen))
            if not estimate.converged:
                return estimate
            if settles(estimate, tolerances.verdicts):
                return estimate.ended(Status.DECIDED)
            # The verdict is closer than it looked, and gets the precision of a plain solve.
            self._tolerances = replace(tolerances, verdicts=None)
            return self._learn(belief, doubts)
        estimate = follower.final(tolerances.sampling, self._unseen)
        return estimate.reached(tolerances.target) if estimate.converged else estimate

    def _audited(self, belief: Belief) -> Request | Estimate:
        follower, target, verdicts = (
            self._follower,
            self._tolerances.target,
            self._tolerances.verdicts,
        )
        follower.search_thoroughly()
        if follower.doubts is None:
            return self._without_failures(belief)
        estimate, count = self._audit.corrected(
            follower.rough(self._unseen), belief.runs, self._unseen
        )
        is_precise = estimate.meets(target)
        is_decided = verdicts is not None and settles(for_repeated_looks(estimate), verdicts)
        if count < FEWEST_AUDITED or not (is_precise or is_decided):
            cov = follower.sums.estimate().cov or 0.0
            return self._audit.next_round(follower.doubts, cov, belief)
        estimate = self._audit.corrected(
            follower.final(target, self._unseen), belief.runs, self._unseen
        )[0]
        if not estimate.converged:
            return estimate
        if is_precise:
            return estimate.reached(target)
        return for_repeated_looks(estimate).ended(Status.DECIDED)

    def _interim(self, belief: Belief) -> Estimate:
        follower = self._follower
        if follower.doubts is None:
            return unknown()
        estimate = follower.rough(self._unseen)
        if belief.is_last:
            estimate = self._with_prior(
                belief, follower.final(self._tolerances.target, self._unseen)
            )
        estimate, count = self._audit.corrected(estimate, belief.runs, self._unseen)
        estimate = estimate.reopened() if count >= FEWEST_AUDITED else estimate.unfinished()
        # No requirement is met, even for a part of the axis, before the guard has looked.
        problem, posterior = self._box.responses.problem, follower.sums.posterior
        lowest = estimate.over.highs[0, 0] if estimate.over else estimate.bounds[1]
        kept = [target for target in problem.required_pfs(problem.margin) if target >= lowest]
        if kept and not self._guard.is_tested(belief, posterior, reach_for_verdict(min(kept))):
            return estimate.with_unseen(self._guard.bound(belief, posterior))
        return estimate

    def _with_prior(self, belief: Belief, estimate: Estimate) -> Estimate:
        if self._prior is None or estimate.status is Status.SCOUTED:
            return estimate
        is_trusted = not (self._audit.has_begun or belief.is_last or self._has_crashed(belief))
        prior = self._prior.estimate(self._model, belief, is_trusted)
        return replace(estimate, others={Target(belief.target.margin, is_prior=True): prior})


def _unbounded(estimate: Estimate) -> Estimate:
    return replace(estimate.unfinished(), interval=(0.0, 1.0), over=None, warnings=(_FAILED_RUNS,))
