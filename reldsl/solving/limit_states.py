"""Each limit state's own pf, at no simulator run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from reldsl.engines import importance
from reldsl.engines.settings import CommonSettings
from reldsl.estimates.estimate import Estimate, unknown
from reldsl.estimates.status import Status
from reldsl.evaluation.aim import Aim
from reldsl.evaluation.evaluator import Evaluator
from reldsl.findings.limit_shares import Share, values_at
from reldsl.problem.graph import Node, Program
from reldsl.problem.problem import Problem
from reldsl.sampling.intervals import Z_95, Interval, binomial_interval
from reldsl.sampling.weighted import effective_size
from reldsl.solving.planner import Plan
from reldsl.solving.running import Ledger, Solved, drive

# Each may take a tenth of a second, and a longer table is not read.
MOST_LISTED = 20
# The c.o.v. of a limit state without a requirement, in that of the system: by a solve of its own,
# and by the system's failures, which cost nothing. By default these give β to about 0.01.
OWN_COV, _SHARED_COV = 2.0, 3.0
_USUAL_COV = 0.01
# For all such solves together, which then take a few seconds at most.
_MOST_CALLS, _MOST_VALUES = 20_000_000, 300_000_000
# From this share of the failures on, the system's learning has looked at a limit state.
_LEARNT_SHARE = 0.1
# The runs lie near the system's boundary. Away from it a surrogate's β may be off by this part of
# the distance, whatever its variance says.
_EXTRAPOLATION = 0.25
# Points that rank the limit states of which no failure was seen.
_PILOT_SIZE = 200
# The failures of these methods are independent draws.
_INDEPENDENT = ("importance", "monte_carlo")


def of_formula(
    problem: Problem,
    plan: Plan,
    aim: Aim,
    ledger: Ledger,
    budget: int | None = None,
    looseness: float = 1.0,
) -> Solved:
    """By FORM or SORM if the system is, and else by importance sampling. No call is counted."""
    settings: CommonSettings = CommonSettings(plan.settings.seed)
    if not plan.is_first_order:
        target = target_cov(plan) * looseness
        settings = importance.Settings(settings.seed, budget, target_cov=target)
    evaluator = Evaluator(problem, [], budget, interrupt=ledger.resources.interrupt, aim=aim)
    method = plan.method if plan.is_first_order else "importance"
    return Solved(evaluator, drive(method, evaluator, settings, ledger.off_the_record())[0])


def target_cov(plan: Plan) -> float:
    return min(getattr(plan.settings, "target_cov", None) or _USUAL_COV, 0.1)


def within_its_limits(
    problem: Problem, system: Estimate, limits: Mapping[str, Estimate]
) -> Estimate:
    """A system without a requirement is known only roughly, but its limit states bound it."""
    members = [own for name, own in limits.items() if name in problem.in_series and own.interval]
    if not members or system.interval is None:
        return system
    lows, highs = np.transpose([own.interval for own in members])
    low, high = max(system.interval[0], lows.max()), max(system.interval[1], highs.max())
    if len(members) == len(problem.limits):
        high = min(high, highs.sum())
    low = min(low, high)
    return replace(system, pf=float(np.clip(system.pf, low, high)), interval=(low, high))


@dataclass(frozen=True)
class LimitStates:
    problem: Problem
    plan: Plan
    ledger: Ledger
    # The system's.
    evaluator: Evaluator
    system: Estimate
    shares: Mapping[str, Share]

    def estimates(self, required: Mapping[str, Estimate]) -> tuple[dict[str, Estimate], list[str]]:
        """In the order of their declarations; and a warning if some are left out."""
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
        return {n: required[n] if n in required else self._own(n) for n in names}, warnings

    def _ranks(self) -> dict[str, tuple[float, float, int]]:
        """By their shares of the failures, and then by their mean margins in standard deviations."""
        limits, indices = self.problem.limits, {}
        pilot = np.random.default_rng(0).standard_normal((_PILOT_SIZE, self.evaluator.dimension))
        if not self.evaluator.interrupt.is_requested:
            margins = values_at(self.evaluator, self.system, pilot, [*limits.values()])
            with np.errstate(all="ignore"):
                ratios = [own.mean() / own.std() for own in margins or ()]
            indices = dict(zip(limits, np.nan_to_num(ratios, nan=np.inf), strict=False))
        for name, margin in limits.items():
            if margin in self.system.of_limits:
                indices[name] = self.system.of_limits[margin].index
        return {
            name: (-self.shares.get(name, (0.0,))[0], indices.get(name, np.inf), place)
            for place, name in enumerate(self.problem.declared_limits)
        }

    def _own(self, name: str) -> Estimate:
        margin, system = self.problem.margin_of(name), self.system
        if margin is self.problem.margin:
            return system
        if (
            system.status.is_halt
            or system.status is Status.IMPOSSIBLE_EVIDENCE
            or self.evaluator.interrupt.is_requested
        ):
            return self._unknown(name)
        if not self.problem.alone(name).simulators:
            return self._of_formula(name)
        if self.plan.is_first_order:
            return system.of_limits.get(margin, Estimate(np.nan))
        if system.surrogate is not None and not self.problem.evidence:
            return self._by_surrogate(name, margin)
        return self._by_share(name)

    def _unknown(self, name: str) -> Estimate:
        if self.system.interval is None:
            return Estimate(np.nan)
        top = self.system.interval[1] if name in self.problem.in_series else 1.0
        return Estimate(np.nan, None, (0.0, top))

    def _of_formula(self, name: str) -> Estimate:
        problem, system = self.problem.alone(name), self.system
        if not problem.prior.vector.dimension:
            values = problem.prior.vector.to_physical(np.empty((1, 0)))
            pf = float(Program([problem.margin])(values, 1)[0][0] <= 0)
            return Estimate(pf, None, None if self.plan.is_first_order else (pf, pf))
        if self.plan.method in _INDEPENDENT and system.converged and not system.change:
            shared = self._by_share(name)
            if shared.meets(_SHARED_COV * target_cov(self.plan)):
                return shared
        if self.plan.is_first_order and problem.unsplit:
            return self._unknown(name)
        count = min(len(self.problem.declared_limits), MOST_LISTED)
        budget = min(_MOST_CALLS, _MOST_VALUES // problem.vector.width) // count
        own = of_formula(
            problem,
            self.plan,
            Aim(is_checked=False, wants_curves=False),
            self.ledger,
            budget,
            OWN_COV,
        ).estimate
        return own if own.converged or own.interval else self._unknown(name)

    def _by_share(self, name: str) -> Estimate:
        system, share = self.system, self.shares.get(name)
        if share is None or system.interval is None or system.failures is None or not system.cov:
            return self._unknown(name)
        # The points of a chain are worth less than their weights say, as the system's c.o.v. shows.
        worth = share.worth / max(1.0, system.cov**2 * effective_size(system.failures.weights))
        least, most = binomial_interval(worth * min(share.value, 1.0), worth)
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
        from reldsl.learning.other_events import estimate_of

        system, bound = self.system, self._unknown(name)
        own = estimate_of(
            margin, self.evaluator, system, np.random.default_rng(self.plan.settings.seed)
        )
        if own is None or own.interval is None or bound.interval is None:
            return bound
        share, top = self.shares.get(name, Share(0.0, 0.0)).value, bound.interval[1]
        if name in self.problem.in_series and share >= _LEARNT_SHARE and own.pf and system.pf:
            # The system's pf may have an audit's correction, and its interval has the guard's allowance.
            pf = system.pf * share
            widths = _log_widths(system.pf, system.interval or bound.interval)
            down, up = np.hypot(widths, _log_widths(own.pf, own.interval))
            return Estimate(pf, None, (pf * np.exp(-down), min(pf * np.exp(up), top)))
        low, high = (own.unfinished() if 0 < own.pf < 1 else own).interval or bound.interval
        if 0 < own.pf < 1 and 0 < system.pf < 1:
            doubt = _EXTRAPOLATION * abs(own.index - system.index)
            low = min(low, float(ndtr(-own.index - doubt)))
            high = max(high, float(ndtr(doubt - own.index)))
        pf = min(own.pf, system.pf) if name in self.problem.in_series else own.pf
        return Estimate(pf, None, (min(low, pf), min(high, top)))


def _log_widths(value: float, interval: Interval) -> tuple[float, float]:
    with np.errstate(divide="ignore"):
        return float(np.log(value / np.float64(interval[0]))), float(np.log(interval[1] / value))
