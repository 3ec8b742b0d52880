"""The parts of a learner, and what they say to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from reldsl.estimates.estimate import Estimate
from reldsl.learning.acquisition import Batch, CandidateSource, LearningFunction
from reldsl.learning.answers import Check, Pass, Request, Stop
from reldsl.learning.belief import Belief, Forecast
from reldsl.learning.stopping_rules import StoppingRule
from reldsl.responses.runs import Runs
from reldsl.support.arrays import Array
from reldsl.surrogates.gaussian import MarginModel


class SurrogateFitter(Protocol):
    def fit(self, beliefs: Sequence[Belief], review: bool) -> list[MarginModel | None]:
        """A model of each target's margin. With `review`, choices of earlier fits are made anew."""

    def describe(self) -> dict[str, str]:
        """What the last fit chose, by the name of what it models."""

    def forecast(self, model: MarginModel, runs: Runs) -> Forecast:
        """What one of its models foretold of runs that it had not seen."""
        return Forecast(runs, *model.predict(runs.u))

    def is_surprised_by(self, forecast: Forecast) -> bool:
        """Whether the next fit should be a review."""
        return False


@dataclass(frozen=True)
class Checks:
    # In this order, until one does not pass.
    before_learning: Sequence[Check] = ()
    before_stopping: Sequence[Check] = ()
    # Gives the estimator's result its status, or wants runs after all.
    judge: Callable[[Belief, Estimate], Stop | Request] = lambda belief, estimate: Stop(estimate)
    # May want runs before a converged estimate stands.
    before_ending: Check = Pass
    # Completes the estimate with which a target ends, whichever check gave it.
    conclude: Callable[[Belief, Estimate], Estimate] = lambda belief, estimate: estimate
    # May add to any request.
    top_up: Callable[[Belief, Request], Request] = lambda belief, request: request


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A learning method. Parts that take candidates get those of its source, whatever their class."""

    # From the stored runs that the learner starts with, if any, to the first points.
    first_design: Callable[[Runs | None], Array]
    surrogate: SurrogateFitter
    # They remember what they have checked, so each target gets its own.
    checks: Callable[[], Checks]
    # Those for the shown statistics, if it can learn them. They answer before any other part is asked.
    value_checks: Callable[[], Checks] | None = None
    # The rows of the stored runs to start with. Without it, the learner starts with none.
    worth_reusing: Callable[[Runs], Array] | None = None
    candidates: CandidateSource
    learning_function: LearningFunction
    stopping_rule: StoppingRule
    estimator: Callable[[Any], Estimate]
    batch: Batch = Batch()  # noqa: RUF009
    # Whether to go on as if the stopping rule held.
    waiver: Callable[[Belief], bool] = lambda belief: False
