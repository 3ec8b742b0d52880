"""A method as published: the paper's parts, with nothing of ours but a second opinion on the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from reldsl.estimates.estimate import Chooser, Estimate, unknown
from reldsl.estimates.status import Status
from reldsl.learning.answers import Pass, Request, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.checks.interim import unfounded
from reldsl.learning.checks.planes import Planes, reach_for
from reldsl.learning.driving import RecipeMaker
from reldsl.learning.estimators import ErrorBudget, by_importance
from reldsl.learning.models.features import Features
from reldsl.learning.models.labels import LabelClassifier
from reldsl.learning.models.outputs import OutputKriging
from reldsl.learning.recipe import Checks, Recipe, SurrogateFitter
from reldsl.learning.tracker import Tracker
from reldsl.methods.parts.learner_settings import PublishedSettings
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.streams import substream
from reldsl.support.arrays import Array
from reldsl.surrogates.classifier import PropagationFitter

# --- What surrounds a method as published. It chooses no run of its own and never changes pf.
# The papers give no interval, and their surrogates' variances are too small to give one. So our
# surrogate is fitted once to the method's runs, and sampled properly. That sets the interval, and
# says whether the method's pf may be called converged.

# A method's own sampling explains a difference of this many of its standard errors.
_EXPLAINED = 3.0
# The papers' target_cov is for sampling alone, so the surrogate gets this many times as much.
_SURROGATE_TARGETS = 2.0
# The papers assume that a first design can be learnt from. This many in all are tried.
_MOST_DESIGNS = 5
_COARSE = "The method's sample cannot reach target_cov: raise that, or its capacity or samples."
_ENHANCE = "Solve again with variant = enhanced, which starts from these runs."


@dataclass(frozen=True)
class SecondOpinion:
    box: BlackBox
    surrogate: Callable[[], SurrogateFitter]
    sees_values: bool
    budget: ErrorBudget
    rng: np.random.Generator

    def judge(self, belief: Belief, estimate: Estimate) -> Stop:
        """`estimate` has the method's sampling error, or none if it does not sample. A status
        in it is the one that applies if our surrogate disagrees."""
        planes = Planes(self.box.vector.zero_scores(), self.sees_values, self.rng)
        ours = self._our_belief(belief)
        if ours.tracked is None or not 0 < ours.tracked.pf < 1:
            return Stop(self._unfounded(ours, planes, estimate))
        other = by_importance(ours.tracked, ours.tracked.mixture, self.budget, self.rng)
        gap = abs(np.log(estimate.pf / other.pf)) if estimate.pf and other.pf else np.inf
        status, warnings = self._status(estimate, other, gap, ours.has_both_outcomes)
        unguarded = self._unguarded(ours, planes)
        if unguarded and not status.is_converged:
            other = other.unfinished()
        ends = [estimate.pf, *(estimate.interval or ()), *(other.bounds)]
        cov = float(np.hypot(max(estimate.cov or 0.0, gap), other.cov or np.inf))
        shown = replace(estimate, interval=(min(ends), max(ends)), cov=cov, warnings=())
        return Stop(shown.ended(status, *warnings, *unguarded))

    def _status(
        self, estimate: Estimate, other: Estimate, gap: float, has_both_outcomes: bool
    ) -> tuple[Status, Sequence[str]]:
        """How far our surrogate's `other` estimate bears out the method's, and the warnings that say so."""
        claimed = estimate.status if estimate.is_final else None
        target = self.budget.target
        if gap >= max(_EXPLAINED * (estimate.cov or 0.0), target):
            differs = (
                f"As published, the method gives pf = {estimate.pf:.3g}, but its own runs point to "
                f"{other.pf:.3g}; the interval holds both. {_ENHANCE}"
            )
            return claimed or Status.UNCONFIRMED, [*estimate.warnings, differs]
        if not has_both_outcomes:
            warning = f"As published, it stops with no run beyond its boundary. {_ENHANCE}"
            return Status.UNCONFIRMED, [warning]
        if not other.meets(_SURROGATE_TARGETS * target):
            warning = f"As published, it stops while its runs leave pf open. {_ENHANCE}"
            return Status.UNCONFIRMED, [warning]
        if estimate.cov is not None and not estimate.meets(target):
            return claimed or Status.COARSE_SAMPLING, estimate.warnings or [_COARSE]
        return Status.RULE_CONFIRMED, []

    def _our_belief(self, belief: Belief) -> Belief:
        # The forecasts tested the method's surrogate, and say nothing of ours.
        belief = replace(belief, forecasts=())
        belief = replace(belief, fitted=self.surrogate().fit([belief], review=True)[0])
        if belief.fitted is None:
            return belief
        tracker = Tracker(self.box.responses, False, self.budget.unseen, self.rng)
        return replace(belief, tracked=tracker.search_thoroughly(belief))

    def _unfounded(self, ours: Belief, planes: Planes, estimate: Estimate) -> Estimate:
        bounded = unfounded(ours, planes)
        if estimate.pf == bounded.pf:
            return bounded.ended(Status.NO_SURVIVAL if bounded.pf else Status.NO_FAILURE)
        warning = f"Our own surrogate finds no failure boundary in the method's runs. {_ENHANCE}"
        return replace(estimate, cov=None, interval=(0.0, 1.0)).ended(Status.UNCONFIRMED, warning)

    def _unguarded(self, ours: Belief, planes: Planes) -> tuple[str, ...]:
        reach = reach_for(ours.population.pf, self.budget.target)
        untested = planes.untested(
            ours.frame, ours.runs.located, reach, lambda ways: ours.model.margin(reach * ways) > 0
        )
        share = len(untested) / len(planes.normals)
        warning = (
            "As published, the method does not look for failure regions that no run has met, and "
            f"{100 * share:.0f} % of the directions have no run beyond {reach:.1f} standard deviations. A "
            "region there would be missing from pf and its interval; variant = enhanced checks."
        )
        return (warning,) if share else ()


def unguarded(opinion: SecondOpinion, design: Callable[[], Array]) -> Checks:
    """Besides the second opinion, only what to do where a paper's method has no next step."""

    def check_learnable(belief: Belief) -> Pass | Request | Stop:
        if opinion.sees_values and np.isinf(belief.runs.margins).any():
            warning = "As published, the method has no place for a run without a value. " + _ENHANCE
            return Stop(unknown().ended(Status.NO_FIT, warning))
        if belief.fitted is not None:
            return Pass(belief)
        more = design()
        if len(belief.pending) or belief.is_last:
            return Request.by(Chooser.FIRST_DESIGN, more[:0])
        if len(belief.runs) < _MOST_DESIGNS * len(more):
            return Request.by(Chooser.FIRST_DESIGN, more)
        return opinion.judge(belief, unknown(float(len(belief.failed) > 0)))

    return Checks(before_learning=(check_learnable,), judge=opinion.judge)


def published_recipe(
    box: BlackBox,
    settings: PublishedSettings,
    rng: np.random.Generator,
    *,
    first_design: Callable[[], Array],
    surrogate: SurrogateFitter,
    **parts: Any,
) -> Recipe:
    sees_values = not isinstance(surrogate, LabelClassifier)
    rng = substream(rng, "second opinion")

    def ours() -> SurrogateFitter:
        if sees_values:
            return OutputKriging(box, Features(box), "auto", "auto", rng)
        return LabelClassifier(partial(PropagationFitter, box.vector.dimension), box.vector)

    opinion = SecondOpinion(box, ours, sees_values, settings.budget, rng)
    return Recipe(
        first_design=lambda stored: first_design(),
        surrogate=surrogate,
        checks=partial(unguarded, opinion, first_design),
        **parts,
    )


def by_variant(enhanced: RecipeMaker, published: RecipeMaker) -> RecipeMaker:
    def recipe(box: BlackBox, settings: Any, rng: np.random.Generator) -> Recipe:
        return (published if isinstance(settings, PublishedSettings) else enhanced)(
            box, settings, rng
        )

    return recipe
