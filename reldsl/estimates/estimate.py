"""What an engine gives: an estimate with what it rests on, and its progress on the way."""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.distributions.whitening import Whitening
from reldsl.estimates.along import Curves
from reldsl.estimates.readings import Reading
from reldsl.estimates.status import Status
from reldsl.problem.query import Target
from reldsl.problem.shown import Measure
from reldsl.responses.responses import Surrogate
from reldsl.responses.runs import Runs
from reldsl.sampling.sample import Z_95, Interval, Sample
from reldsl.support.arrays import Array
from reldsl.surrogates.gaussian import MarginModel

# A probability that rests on fewer points is mostly noise, and is not drawn.
_FEWEST_BELOW = 20
# Enough for a smooth line in a figure.
_CURVE_POINTS = 120


@dataclass(frozen=True)
class Curve:
    """The distribution of the margin: P(margin ≤ m) and, where known, its density."""

    margins: Array
    probabilities: Array
    densities: Array | None = None


def empirical_curve(margins: Array, weights: Array) -> Curve | None:
    """The margin's distribution from a weighted sample of all space, evenly spaced in log probability."""
    order = np.argsort(margins)
    margins, below = margins[order], np.cumsum(weights[order])
    usable = np.flatnonzero(np.isfinite(margins) & (below > 0) & (below <= 1))[_FEWEST_BELOW:]
    if len(usable) < _FEWEST_BELOW:
        return None
    wanted = np.geomspace(below[usable[0]], below[usable[-1]], _CURVE_POINTS)
    rows = np.unique(usable[np.searchsorted(below[usable], wanted).clip(0, len(usable) - 1)])
    return Curve(margins[rows], below[rows])


class Chooser(StrEnum):
    """The parts that choose runs, which are the keys of a result's `runs_by`."""

    STORED = auto()
    FIRST_DESIGN = auto()
    SEARCH = auto()
    LEARNING = auto()
    PRECISION = auto()
    GUARD = auto()
    AUDIT = auto()
    VERDICT = auto()
    PRIOR = auto()
    DESIGN = auto()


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


# --- An engine's answer so far.


class Widening(NamedTuple):
    """An unfinished interval grows by this part of its logarithmic width, and then by these factors."""

    part: float
    lower_by: float
    higher_by: float


# More at the top, as a region that has not been seen can only add to pf.
UNGUARDED = Widening(0.5, 1.1, 2.0)
# Once the guard's probes have found nothing, such a region is small.
GUARDED = Widening(0.5, 1.0, 1.05)
# An approximation has the kinks of which a fit is too sure, so one that is guided needs less.
GUARDED_AND_GUIDED = Widening(0.25, 1.0, 1.05)
# A surrogate less sure than this may have made up the region that it shows.
_BASELESS_COV = 0.5
# Away from its runs a surrogate's β may be off by this part of the distance, whatever its variance says.
_EXTRAPOLATION = 0.25


@dataclass(frozen=True)
class FailureRegion:
    """A region's share of pf, its likeliest point, and the unit vector towards failure there."""

    share: float
    design_point: Array
    direction: Array
    # Of a corner between several planes: the mean of the points in it.
    mean: Array | None = None


@dataclass(frozen=True)
class Posterior:
    """The distribution of standard space, given the evidence."""

    sample: Sample
    # A normal fit, which is narrow where the measurements make it so.
    whitening: Whitening


class MethodChange(NamedTuple):
    """The engine that took over, and a sentence on it for the result's plan."""

    method: str
    sentence: str

    @staticmethod
    def to(method: str, cause: str) -> "MethodChange":
        return MethodChange(method, f"It handed over to {method}, because {cause}.")


class MethodCaveat(str):
    """A warning that holds for every result of a method, and so is given once in a solve."""


@dataclass(frozen=True)
class Estimate:
    """A probability with its 95 % interval, its status, and what it rests on."""

    pf: float
    cov: float | None = None
    interval: Interval | None = None
    status: Status = Status.RUNNING
    warnings: tuple[str, ...] = ()
    # The target that its engine says it has reached.
    target_cov: float = 0.0
    # Given where it cannot be recovered from pf, which rounds to 0 or 1 far out.
    beta: float | None = None
    # Of a sampler: a bound on the probability of the points whose runs were lost.
    lost_bound: float | None = None

    # From the engines that search for design points.
    regions: tuple[FailureRegion, ...] = ()
    failures: Sample | None = None
    surrogate: Surrogate | None = None
    curve: Curve | None = None
    over: Curves | None = None
    posterior: Posterior | None = None
    # Of the shown statistics that were sampled with it.
    readings: Mapping[Measure, Reading] = field(default_factory=dict)

    learning: LearningRecord | None = None
    audit: AuditFinding | None = None
    change: MethodChange | None = None
    # Those of other targets, which the engine made on the way.
    others: Mapping[Target, "Estimate"] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return self.status.is_converged

    @property
    def is_final(self) -> bool:
        return self.status is not Status.RUNNING

    @property
    def bounds(self) -> Interval:
        """The interval, or 0 and 1 if there is none."""
        return self.interval or (0.0, 1.0)

    @property
    def index(self) -> float:
        """β, which is infinite where pf is 0 or 1."""
        return -float(ndtri(self.pf)) if self.beta is None else self.beta

    def ended(self, status: Status, *warnings: str) -> "Estimate":
        return replace(self, status=status, warnings=(*self.warnings, *warnings))

    def reopened(self) -> "Estimate":
        """This estimate without its status and warnings."""
        return replace(self, status=Status.RUNNING, warnings=())

    def reached(self, target_cov: float) -> "Estimate":
        return replace(self, target_cov=target_cov).ended(Status.PRECISE)

    def meets(self, target_cov: float) -> bool:
        return self.cov is not None and self.cov <= target_cov

    def widened(self, cov: float) -> "Estimate":
        """This estimate, widened by a further error that is independent of its own."""
        if self.cov is None or self.interval is None:
            return self
        low, high = self.interval
        down, up = (
            math.hypot(math.log(ratio), Z_95 * cov)
            for ratio in (self.pf / (low or 1e-300), high / self.pf)
        )
        interval = self.pf * math.exp(-down), min(self.pf * math.exp(min(up, 700)), 1.0)
        over = self.over and self.over.ending_in(self.pf, interval)
        return replace(self, cov=math.hypot(self.cov, cov), interval=interval, over=over)

    def times(self, factor: float) -> "Estimate":
        """This estimate with pf, its interval and its curves all times a factor."""
        low, high = np.minimum(np.multiply(self.bounds, factor), 1.0).tolist()
        over = self.over and self.over.times(factor)
        return replace(self, pf=min(self.pf * factor, 1.0), interval=(low, high), over=over)

    def with_unseen(self, probability: float) -> "Estimate":
        """This estimate, with room at the top of its intervals for a region that no run may have met."""
        low, high = self.bounds
        over = self.over and replace(
            self.over, highs=np.minimum(self.over.highs + probability, 1.0)
        )
        return replace(self, interval=(low, min(high + probability, 1.0)), over=over)

    def extrapolated(self, tested: float) -> "Estimate":
        """Widened, for a surrogate whose runs reach only to the reliability index `tested`."""
        (low, high), doubt = self.bounds, _EXTRAPOLATION * abs(self.index - tested)
        ends = ndtr(-self.index - doubt), ndtr(doubt - self.index)
        return replace(self, interval=(min(low, float(ends[0])), max(high, float(ends[1]))))

    def unfinished(self, widening: Widening = UNGUARDED) -> "Estimate":
        """Widened, for until its checks are satisfied a surrogate's view of its own error is
        not to be trusted."""
        estimate = self.reopened()
        if not self.pf > 0:
            return estimate
        (low, high), (part, lower_by, higher_by) = self.bounds, widening
        low = low * (low / self.pf) ** part / lower_by if self.meets(_BASELESS_COV) else 0.0
        high = min(1.0, higher_by * high * (high / self.pf) ** part)
        cov = self.cov and max(self.cov, (high - low) / (2 * Z_95 * self.pf))
        over = self.over and self.over.stretched(*UNGUARDED)
        over = over and over.ending_in(self.pf, (low, high))
        return replace(estimate, interval=(low, high), cov=cov, over=over)


def unknown(pf: float = math.nan) -> Estimate:
    """An estimate with nothing yet to bound its error."""
    return Estimate(pf, None, (0.0, 1.0))


def no_failure(bound: float) -> Estimate:
    bound = min(bound, 1.0)
    warning = (
        f"No failure was found, so pf is given as 0; it is below about {bound:.1g}. "
        "Check that the limit state can be reached, and its units."
    )
    return Estimate(0.0, None, (0.0, bound), status=Status.NO_FAILURE, warnings=(warning,))


class Progress(NamedTuple):
    """What an engine reports on its way. The estimate stands only if the solve is cut short."""

    estimate: Estimate
    # A rough forecast of the further runs that the target takes.
    runs_needed: float | None = None


Answer = TypeVar("Answer")
# An engine at work: it yields its progress, and returns its answer.
Steps = Generator[Progress, None, Estimate]


def with_answer(steps: Steps) -> Generator[Progress, None, None]:
    """The engine's reports, and then one with its answer."""
    yield Progress((yield from steps))


def answer_of(steps: Generator[Progress, None, Answer]) -> Answer:
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value
