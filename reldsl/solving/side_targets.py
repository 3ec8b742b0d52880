"""What stands beside the system's pf: that of each limit state, the prior one, and the curves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from reldsl.errors import SimulatorError
from reldsl.estimates.along import KINDS, Curves, CurveTally
from reldsl.estimates.estimate import Estimate, unknown
from reldsl.estimates.status import Status
from reldsl.integration.sums import LOOSENESS
from reldsl.problem.axis import FirstPassage
from reldsl.problem.graph import Node, Program
from reldsl.problem.problem import Problem, Questions
from reldsl.problem.query import Query, Target
from reldsl.responses.responses import Responses
from reldsl.results.findings.limit_shares import Share, values_at
from reldsl.sampling.sample import Z_95, Interval, binomial_interval, effective_size
from reldsl.solving.driver import Driver, Solved
from reldsl.support.messages import listed

# Each may take a tenth of a second, and a longer table is not read.
MOST_LISTED = 20
# The c.o.v. of a limit state without a requirement, in that of the system: by a solve of its own,
# and by the system's failures, which cost nothing. By default these give β to about 0.01.
SIDE_LOOSENESS, _SHARED_COV = 2.0, 3.0
# For all such solves together, which then take a few seconds at most.
_MOST_CALLS, _MOST_VALUES = 20_000_000, 300_000_000
# From this share of the failures on, the system's learning has looked at a limit state.
_LEARNT_SHARE = 0.1
# Points that rank the limit states of which no failure was seen.
_PILOT_SIZE = 200
# The failures of these methods are independent draws.
_INDEPENDENT = ("importance", "monte_carlo")
_SAMPLED_TO_THE_END = Status.PRECISE, Status.SAMPLED, Status.TOO_FEW_SAMPLES

_NO_CURVES = (
    "This method leaves no sample of the responses, so there are no curves along the axis. "
    "method = active or importance gives them."
)
_ROUGH_PLACES = "The {} pf has a c.o.v. of up to {:.0f} % at some places: go by its intervals."
_SAMPLED_APART = "The curves along the axis come from importance sampling, and not from {}."


@dataclass(frozen=True)
class SideTargets:
    """What is known of other targets once the system is solved. `estimate` has the order of the sources."""

    problem: Problem
    driver: Driver
    responses: Responses
    system: Estimate
    shares: Mapping[str, Share]
    # Runs the plan's own engine, whose calls count.
    run: Callable[[Query], Solved]

    def estimate(self, limit: str | None = None, is_prior: bool = False) -> Estimate:
        """The estimate of a limit state without a requirement, or of the system before the evidence."""
        system, plan = self.system, self.driver.plan
        target = Target(self.problem.margin_of(limit), is_prior)
        if target == Target(self.problem.margin):
            return system
        if target in system.others:
            return system.others[target]
        alone = self.problem.alone(limit)
        alone = replace(alone, evidence=None, questions=Questions()) if is_prior else alone
        is_void = system.status is Status.IMPOSSIBLE_EVIDENCE and not is_prior
        if self._is_halted(system) or is_void:
            return self._bound(limit)
        if not alone.simulators:
            return self._by_formula(limit, alone)
        if limit is None:
            return self._by_more_runs(alone)
        if plan.is_first_order:
            return self._bound(limit)
        if system.surrogate is not None:
            return self._by_surrogate(limit, target.margin)
        return self._by_share(limit)

    def limits(self, required: Mapping[str, Estimate]) -> tuple[dict[str, Estimate], list[str]]:
        """Each limit state's estimate in the order of declaration, and a warning if some are left out."""
        declared, warnings = self.problem.declared_limits, []
        listed = {*declared}
        if len(declared) > MOST_LISTED:
            others = sorted(declared.keys() - required.keys(), key=self._ranks().__getitem__)
            listed = {*required, *others[: max(MOST_LISTED - len(required), 0)]}
        if len(listed) < len(declared):
            warnings.append(
                f"Only the {len(listed)} leading ones of {len(declared):,} limit states are given "
                "their own β. One with a requirement always is."
            )
        names = (name for name in declared if name in listed)
        return {n: required[n] if n in required else self.estimate(n) for n in names}, warnings

    def curves(self, problem: Problem, solved: Solved) -> tuple[Curves | None, list[str]]:
        """The curves along the axis of a problem that was solved, and warnings on them."""
        plan, estimate, notes = self.driver.plan, solved.estimate, []
        curves = estimate.over
        if problem.passage is None or np.isnan(estimate.pf):
            return None, []
        if curves is None and self._is_halted(estimate):
            return None, []
        if curves is None and not problem.simulators:
            stepwise = problem.questions.stepwise
            alone = replace(problem.alone(), questions=Questions(stepwise))
            query = Query(alone, is_reported=bool(stepwise))
            curves = self.driver.run_aside(query, samples=True).estimate.over
            if curves and plan.method == "importance":
                # Two samples of one pf, as a design leaves them, must not give two verdicts.
                curves = curves.tied_to(estimate.pf, estimate.interval)
            notes += [_SAMPLED_APART.format(plan.method.upper())] * plan.is_first_order
        elif curves is None and (curves := _curves_by_share(problem.passage, solved)) is None:
            return None, [_NO_CURVES] * (estimate.pf > 0)
        roughest = 2 * LOOSENESS * max(plan.side_cov, estimate.cov or 0.0)
        if curves and estimate.status in _SAMPLED_TO_THE_END and curves.worst > roughest:
            covs = (curves.covs * (curves.values > curves.scales / 2)).max(axis=1)
            kinds = listed([*compress(KINDS, covs > roughest * curves.tolerances[:, 0])])
            notes.append(_ROUGH_PLACES.format(kinds, 100 * covs.max()))
        return curves, notes

    def _is_halted(self, estimate: Estimate) -> bool:
        return estimate.status.is_halt or self.driver.interrupt.is_requested

    def _ranks(self) -> dict[str, tuple[float, float, int]]:
        """Ranks limit states by their shares of the failures, then by their mean margins in deviations."""
        limits, indices = self.problem.limits, {}
        pilot = np.random.default_rng(0).standard_normal((_PILOT_SIZE, self.responses.dimension))
        if not self.driver.interrupt.is_requested:
            margins = values_at(self.responses, self.system, pilot, [*limits.values()])
            with np.errstate(all="ignore"):
                ratios = [margin.mean() / margin.std() for margin in margins or ()]
            indices = dict(zip(limits, np.nan_to_num(ratios, nan=np.inf), strict=False))
        for name, margin in limits.items():
            if made := self.system.others.get(Target(margin)):
                indices[name] = made.index
        return {
            name: (-self.shares.get(name, (0.0,))[0], indices.get(name, np.inf), place)
            for place, name in enumerate(self.problem.declared_limits)
        }

    def _bound(self, limit: str | None) -> Estimate:
        """No value, and the interval that follows from the system's."""
        if limit is None:
            return unknown()
        if self.system.interval is None:
            return Estimate(np.nan)
        top = self.system.interval[1] if limit in self.problem.in_series else 1.0
        return Estimate(np.nan, None, (0.0, top))

    def _by_formula(self, limit: str | None, problem: Problem) -> Estimate:
        """An estimate by a solve of its own, unless the system's failures give it well enough."""
        system, plan = self.system, self.driver.plan
        if limit is None:
            return self.driver.run_aside(Query.aside(problem)).estimate
        if not problem.prior.vector.dimension:
            values = problem.prior.vector.to_physical(np.empty((1, 0)))
            pf = float(Program([problem.margin])(values, 1)[0][0] <= 0)
            return Estimate(pf, None, None if plan.is_first_order else (pf, pf))
        if plan.method in _INDEPENDENT and system.converged and not system.change:
            shared = self._by_share(limit)
            if shared.meets(_SHARED_COV * plan.side_cov):
                return shared
        if plan.is_first_order and problem.unsplit:
            return self._bound(limit)
        count = min(len(self.problem.declared_limits), MOST_LISTED)
        most_calls = min(_MOST_CALLS, _MOST_VALUES // problem.vector.width) // count
        found = self.driver.run_aside(Query.aside(problem), SIDE_LOOSENESS, most_calls).estimate
        return found if found.converged or found.interval else self._bound(limit)

    def _by_more_runs(self, prior: Problem) -> Estimate:
        """The prior pf, by sampling the simulator again. A learner would have given it on the way."""
        if self.driver.plan.learns or self.driver.calls_left == 0:
            return unknown()
        try:
            return self.run(Query.aside(prior)).estimate
        except SimulatorError:
            # The evidence may rule out the very inputs that the simulator cannot take.
            return unknown()

    def _by_share(self, name: str) -> Estimate:
        system, share = self.system, self.shares.get(name)
        if share is None or system.interval is None or system.failures is None or not system.cov:
            return self._bound(name)
        # The points of a chain are worth less than their weights say, as the system's c.o.v. shows.
        trials = share.effective_size / max(
            1.0, system.cov**2 * effective_size(system.failures.weights)
        )
        least, most = binomial_interval(trials * min(share.value, 1.0), trials)
        if not share.value:
            is_bound = name in self.problem.in_series
            return Estimate(0.0, None, (0.0, most * system.interval[1])) if is_bound else unknown()
        down, up = np.hypot(
            _log_widths(system.pf, system.interval), _log_widths(share.value, (least, most))
        )
        pf = system.pf * share.value
        if name not in self.problem.in_series:
            # It also fails where the system does not, and no run has looked there.
            return Estimate(np.nan, None, (pf * np.exp(-down), 1.0))
        interval = pf * np.exp(-down), min(pf * np.exp(up), system.interval[1])
        return Estimate(pf, (down + up) / (2 * Z_95), interval)

    def _by_surrogate(self, name: str, margin: Node) -> Estimate:
        from reldsl.learning.other_targets import estimate_of

        system, bound = self.system, self._bound(name)
        found = estimate_of(
            margin, self.responses, system, np.random.default_rng(self.driver.plan.settings.seed)
        )
        if found is None or found.interval is None or bound.interval is None:
            return bound
        share, top = self.shares.get(name, Share(0.0, 0.0)).value, bound.interval[1]
        if name in self.problem.in_series and share >= _LEARNT_SHARE and found.pf and system.pf:
            # The system's pf may have an audit's correction, and its interval has the guard's allowance.
            pf = system.pf * share
            widths = _log_widths(system.pf, system.interval or bound.interval)
            down, up = np.hypot(widths, _log_widths(found.pf, found.interval))
            return Estimate(pf, None, (pf * np.exp(-down), min(pf * np.exp(up), top)))
        rough = found.unfinished() if 0 < found.pf < 1 else found
        if 0 < found.pf < 1 and 0 < system.pf < 1:
            # The runs lie near the system's boundary.
            rough = rough.extrapolated(system.index)
        low, high = rough.interval or bound.interval
        pf = min(found.pf, system.pf) if name in self.problem.in_series else found.pf
        return Estimate(pf, None, (min(low, pf), min(high, top)))


def _log_widths(value: float, interval: Interval) -> tuple[float, float]:
    with np.errstate(divide="ignore"):
        return float(np.log(value / np.float64(interval[0]))), float(np.log(interval[1] / value))


def _curves_by_share(passage: FirstPassage, outcome: Solved) -> Curves | None:
    """Every event along the axis lies within the system's failure, of which there is a sample."""
    responses, estimate, _ = outcome
    failures, pf = estimate.failures, estimate.pf
    if failures is None or not len(failures) or not estimate.cov or not estimate.interval:
        return None
    tally, weights = CurveTally(len(passage.axis.at)), failures.weights / failures.weights.sum()
    for rows in responses.problem.blocks(np.arange(len(failures))):
        if (
            values := values_at(responses, estimate, failures.points[rows], passage.leaves)
        ) is None:
            return None
        failing, first = passage.states(dict(zip(passage.leaves, values, strict=True)))
        # A run that failed counts by `on_error`, and says nothing of when.
        is_placed = first < len(failing)
        tally.add(pf * weights[rows], failing | ~is_placed, first * is_placed)
    tally.add_survivors(1 - pf)
    # The points of a chain are worth less than their weights say, as the system's c.o.v. shows.
    is_chain = estimate.surrogate is None
    curves = tally.curves(max(1.0, is_chain * estimate.cov**2 * effective_size(weights)))
    with np.errstate(divide="ignore"):
        down, up = np.abs(np.log(np.divide(estimate.interval, pf)))
    # The runs of a surrogate lie near the boundary of the whole axis.
    doubt = curves.extrapolation_errors(pf) * (estimate.surrogate is not None)
    curves = curves.widened(down + doubt, up + doubt)
    if estimate.surrogate and estimate.status is Status.DECIDED:
        # Runs that settle a verdict do not show that the surrogate's failures are real.
        curves = replace(curves, lows=0 * curves.lows)
    if estimate.surrogate and any(
        r.failed and r.spec.on_error == "failure" for r in responses.runners
    ):
        # Such a run fails from the first place on, and the surrogate's outputs do not show it.
        curves = curves.up_to(estimate.interval[1])
    return curves.ending_in(pf, estimate.interval)
