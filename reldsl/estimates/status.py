"""How a solve ended. docs/results.md explains each stop reason to the user."""

from collections.abc import Mapping
from enum import Enum
from typing import Any


class Status(Enum):
    """Each value is the `stop_reason` of a result, but for `TOO_FEW_SAMPLES`."""

    RUNNING = ""

    PRECISE = "target_cov"
    DECIDED = "decided"
    RULE_CONFIRMED = "stopping_rule"
    DESIGN_POINT = "design_point"
    SAMPLED = "samples"

    BUDGET_SPENT = "max_calls"
    INTERRUPTED = "interrupted"
    WAITING = "waiting"
    NO_FAILURE = "no_failure"
    NO_SURVIVAL = "no_survival"
    # No surrogate shows the failure boundary, or no run has given a value.
    NO_FIT = "no_fit"
    UNMOVED_OUTPUT = "unmoved_output"
    LOST_RUNS = "lost_runs"
    FAILED_RUNS = "failed_runs"
    UNDEFINED = "undefined"
    NO_MOMENT = "no_moment"
    # A table lacks runs that the checks would ask for.
    UNTESTED = "untested"
    IMPOSSIBLE_EVIDENCE = "impossible_evidence"
    IMPLAUSIBLE_EVIDENCE = "implausible_evidence"
    TOO_FEW_SAMPLES = "too few samples"
    COARSE_SAMPLING = "sampling"
    SMALL_POOL = "pool"
    COARSE_PARTITION = "partition"
    MISSED_REGION = "missed_region"
    UNCONFIRMED = "unconfirmed"
    NO_DESIGN_POINT = "no_design_point"
    SHARP_CURVATURE = "curvature"
    NO_DESIGN = "no_design"
    # A case has no result: its row or its model is bad, or it could not be evaluated.
    BAD_CASE = "bad_case"
    FAILED_CASE = "failed_case"
    # Of a cheap solve that only prepares a step of a design.
    SCOUTED = "scouted"

    @property
    def is_converged(self) -> bool:
        """The one place that says so. `solving/claims.py` sees that a solve has earned its status."""
        return self in _CONVERGED

    @property
    def is_halt(self) -> bool:
        """Whether nothing more can be run for now."""
        return self in (Status.INTERRUPTED, Status.WAITING)

    @property
    def is_one_sided(self) -> bool:
        """Whether only one outcome was seen, so that the interval is a mere bound."""
        return self in (Status.NO_FAILURE, Status.NO_SURVIVAL)

    @property
    def is_contradiction(self) -> bool:
        return self in (Status.IMPOSSIBLE_EVIDENCE, Status.IMPLAUSIBLE_EVIDENCE)

    @property
    def as_fields(self) -> dict[str, Any]:
        """The `converged` and `stop_reason` of a result."""
        shown = Status.SAMPLED if self is Status.TOO_FEW_SAMPLES else self
        return {"converged": self.is_converged, "stop_reason": shown.value}

    @staticmethod
    def of(fields: Mapping[str, Any]) -> "Status":
        """The inverse of `as_fields`."""
        status = Status(fields["stop_reason"])
        is_short = status is Status.SAMPLED and not fields["converged"]
        return Status.TOO_FEW_SAMPLES if is_short else status


_CONVERGED = frozenset(
    {Status.PRECISE, Status.DECIDED, Status.RULE_CONFIRMED, Status.DESIGN_POINT, Status.SAMPLED}
)
