"""How a learner came to its estimate, kept so that a checker can follow it."""

from dataclasses import dataclass
from typing import NamedTuple

from reldsl.evaluation.black_box.runs import Runs
from reldsl.numerics.arrays import Array
from reldsl.sampling.intervals import Interval
from reldsl.surrogates.gaussian import MarginModel

# The parts that choose runs, which are the keys of a result's `runs_by`.
STORED, FIRST_DESIGN, SEARCH = "stored", "first_design", "search"
LEARNING, PRECISION, GUARD, AUDIT = "learning", "precision", "guard", "audit"
VERDICT, PRIOR, DESIGN = "verdict", "prior", "design"


@dataclass(frozen=True)
class LearningRecord:
    """How one target was learnt. The first three fields have an entry for each run."""

    runs: Runs
    # The part that asked for it.
    chosen_by: Array
    # The margin that the surrogate gave it before it was made; NaN if there was no surrogate yet.
    foretold: Array
    # The last fit, and what it is in words.
    model: MarginModel | None
    description: dict[str, str]
    # Whether the method's own stopping rule held.
    is_rule_met: bool
    # The points with a known outcome, and whether each failed.
    evaluated: tuple[Array, Array]


class AuditFinding(NamedTuple):
    """What runs drawn at random say of pf, beside what the surrogate says alone."""

    draws: int
    pf: float
    interval: Interval
    surrogate_pf: float
    # Whether the estimate's interval is this one, and not the surrogate's own.
    is_result: bool
