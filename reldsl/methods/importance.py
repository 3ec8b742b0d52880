"""Adaptive importance sampling: explore each branch, fit a mixture, adapt it, then sample."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.estimate import (
    Estimate,
    MethodChange,
    Progress,
    Steps,
    no_failure,
    with_answer,
)
from reldsl.estimates.lost_runs import lost_bound
from reldsl.methods import monte_carlo, subset
from reldsl.methods.parts.deciding import CLOSE_CALL_COV, decided, has_reached, is_close_call
from reldsl.methods.parts.exploring import explore
from reldsl.methods.parts.guides import pilot_sample
from reldsl.methods.parts.settings import FRACTION, CommonSettings, key
from reldsl.methods.updating.methods import by_importance
from reldsl.problem.query import Query
from reldsl.responses.budget import BudgetSpent
from reldsl.responses.responses import Responses
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.sample import Sample, Tally, binomial_interval, kept_count, log_interval

# Above this pf the standard normal density is as good an importance density as any.
_COMMON = 0.1
_MAX_ADAPTATIONS = 8
_MAX_RESTARTS = 6
# No single point may carry more of a converged estimate than this many times its c.o.v.
_LARGEST_SHARE = 0.4
_FEWEST_EFFECTIVE = 100
# A verdict has a wider interval, which allows for a variance that is known less well.
_FEWEST_TO_DECIDE = 30
# The share of a sample that counts, below which Gaussians alone are doing badly.
_POOR = 0.02
# Below this the squares of the weights underflow. It is a β of about 26.
_SMALLEST_WEIGHT = 1e-150
_BLOCK_VALUES = 2_000_000


@dataclass(frozen=True)
class Settings(CommonSettings):
    target_cov: float | None = key(None, FRACTION)


def run(query: Query, responses: Responses, settings: Settings, rng: np.random.Generator) -> Steps:
    target = settings.target_cov or responses.usual_target_cov
    if not query.is_plain:
        return (yield from by_importance(query, responses, target, rng))
    pilot = pilot_sample(responses, rng)
    size = len(pilot.verdict)
    failures = int((pilot.margins(responses.margin_program)[0] <= 0).sum())
    first = Estimate(failures / size, None, binomial_interval(failures, size))
    if last := decided(query, responses, first):
        return last
    yield Progress(first)
    if failures >= _COMMON * size:
        plain = monte_carlo.Settings(settings.seed, settings.max_calls, settings.workers, target)
        estimate = yield from monte_carlo.run(query, responses, plain, rng)
        if not (estimate.converged and is_close_call(query, responses, estimate)):
            return estimate
        yield Progress(estimate.reopened())
        sharper = replace(plain, target_cov=CLOSE_CALL_COV)
        return (yield from monte_carlo.run(query, responses, sharper, rng))
    explorer = explore(responses, pilot, query.wants_curves, rng)
    if not explorer.proposal.regions:
        return no_failure(explorer.bound)
    most_lost = binomial_interval(int(np.isnan(pilot.verdict).sum()), size)[1]
    sampler = _Sampler(query, responses, explorer, size, target, most_lost, rng)
    for _ in range(_MAX_RESTARTS):
        if not (yield from sampler.adapt()):
            return no_failure(responses.lowest_probability)
        if (answer := (yield from sampler.estimate())) is not None:
            return answer
    change = MethodChange.to("subset", "no importance density fitted the failure region")
    levels = subset.Settings(settings.seed, settings.max_calls, settings.workers, target)
    for estimate, _ in with_answer(subset.run(query, responses, levels, rng)):
        if estimate.cov is not None and not estimate.is_final:
            yield Progress(replace(estimate, change=change))
    return replace(estimate, change=change)


class _Sampler:
    def __init__(
        self,
        query: Query,
        responses: Responses,
        explorer: Explorer,
        size: int,
        target: float,
        most_lost: float,
        rng: np.random.Generator,
    ) -> None:
        """`most_lost` is the pilot's bound on the probability of points whose runs are lost."""
        self._query, self._most_lost = query, most_lost
        self._responses, self._explorer, self._target, self._rng = responses, explorer, target, rng
        self._largest = max(1000, min(100_000, _BLOCK_VALUES // responses.dimension))
        self._has_rivals = False
        # Of the points of the present density whose runs gave no verdict.
        self._lost = Tally()
        regions = len(explorer.proposal.regions)
        self._size = (
            size * min(3 + regions, 50) if responses.is_formula else size * min(1 + regions, 5)
        )
        self._most = responses.usual_most_calls

    def _draw(self, mixture: Mixture, count: int) -> tuple[Sample, Tally]:
        count = int(min(count, self._responses.budget.remaining))
        if count < 1:
            raise BudgetSpent
        parts = []
        for start in range(0, count, self._largest):
            points = mixture.sample(min(self._largest, count - start), self._rng)
            margins = self._responses.margin(points)
            if self._responses.lost:
                self._lost.add(mixture.weights(points[np.isnan(margins)]), 0)
            points = points[margins <= 0]
            parts.append(Sample(points, mixture.weights(points)))
        failures, tally = Sample.joined(parts), Tally()
        tally.add(failures.weights, count)
        self._lost.count += count
        return failures, tally

    def adapt(self) -> Generator[Progress, None, bool]:
        """Refit until the density stops improving. These samples do not enter the result.
        Returns False if failure is too rare to be told from none."""
        proposal, best = self._explorer.proposal, 0.0
        for _ in range(_MAX_ADAPTATIONS):
            mixture = proposal.mixture()
            failures, tally = self._draw(mixture, self._size)
            if len(failures) >= _FEWEST_EFFECTIVE and tally.largest < _SMALLEST_WEIGHT:
                return False
            if tally.total:
                yield Progress(_estimate(tally, failures))
                weighted = Sample(failures.points, failures.weights / tally.count)
                proposal.adapt(weighted, mixture.parts(failures.points), self._rng)
            efficiency = tally.effective / tally.count
            if self._needs_rivals(efficiency) and len(failures):
                self._has_rivals = True
                proposal.add_rivals(Sample(failures.points, np.sqrt(failures.weights)))
                best = 0.0
            elif self._is_lopsided(tally) and self._cover(failures):
                best = 0.0
            elif tally.effective >= _FEWEST_EFFECTIVE and (
                efficiency > 0.15 or efficiency < 1.3 * best
            ):
                break
            best = max(best, efficiency)
            if tally.effective < 3 * _FEWEST_EFFECTIVE and self._responses.is_formula:
                self._size = max(self._size, min(2 * self._size, 5 * self._largest))
        return True

    def _needs_rivals(self, efficiency: float) -> bool:
        return not self._has_rivals and efficiency < _POOR and self._responses.dimension > 3

    def estimate(self) -> Generator[Progress, None, Estimate | None]:
        """Samples one fixed density. Returns None if it proves to be a poor one."""
        mixture, tally, size = self._explorer.proposal.mixture(), Tally(), self._size
        kept: list[Sample] = []
        self._lost = Tally()
        while True:
            failures, drawn = self._draw(mixture, size)
            tally.add(failures.weights, drawn.count)
            if sum(map(len, kept)) < kept_count(self._responses.dimension):
                kept.append(failures)
            if not tally.total:
                return None
            estimate = replace(
                _estimate(tally, Sample.joined(kept)),
                lost_bound=min(lost_bound(self._lost), self._most_lost),
            )
            if estimate.meets(self._target) and is_close_call(
                self._query, self._responses, estimate
            ):
                self._target = min(self._target, CLOSE_CALL_COV)
            is_even = tally.largest <= _LARGEST_SHARE * self._target * tally.total
            is_precise = has_reached(self._responses, estimate, self._target)
            if is_precise and is_even and tally.effective >= _FEWEST_EFFECTIVE:
                return estimate.reached(self._target)
            is_sound = tally.effective >= _FEWEST_TO_DECIDE and not self._is_lopsided(tally)
            if is_sound and (last := decided(self._query, self._responses, estimate)):
                return last
            needed = tally.count * (tally.cov / self._target) ** 2
            yield Progress(estimate, needed - tally.count)
            if (
                drawn.largest == tally.largest
                and self._is_lopsided(tally)
                and self._cover(failures)
            ):
                return None
            if max(needed, tally.count) > self._most and tally.count > self._most / 50:
                return None
            size = int(np.clip(1.05 * needed - tally.count, tally.count / 8, 4 * tally.count))
            size = min(size, 10 * self._largest)

    @staticmethod
    def _is_lopsided(tally: Tally) -> bool:
        """One point makes up a good part of the variance."""
        return tally.largest**2 > 0.2 * tally.squares and tally.largest > 30 * tally.mean

    def _cover(self, failures: Sample) -> bool:
        heaviest = failures.weights >= failures.weights.max() / 3
        return self._explorer.cover(failures.points[heaviest])


def _estimate(tally: Tally, failures: Sample) -> Estimate:
    pf = min(tally.mean, 1.0)
    return Estimate(pf, tally.cov, log_interval(pf, tally.cov, tally.effective), failures=failures)
