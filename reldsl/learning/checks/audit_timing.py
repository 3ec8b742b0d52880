"""Whether the next run gains more by learning or by auditing.

An audit of m runs has the c.o.v. A / √m, where A is the spread of one run's term. Learning lowers A,
and the surrogate's own c.o.v., about as a power of the number of runs n: A ∝ n^-a. One more audit
run adds 1 / A² to the final precision. One more learning run adds 2 a / n of what the m runs after
it will give, m / A². An audit run teaches a part η of that too. So learning pays while
2 a (1 - η) m / n > 1, or if it can meet the target by itself.
"""

from dataclasses import dataclass, field

import numpy as np

from reldsl.learning.belief import Belief
from reldsl.learning.estimators import ErrorBudget

# An audit's runs teach the surrogate too, nearly as much as chosen ones do on a rough response.
_TAUGHT_BY_AUDIT = 0.6
# A slope is fitted from this part of the runs on, and the level is a median from the second.
_SLOPE_FROM, _LEVEL_FROM = 0.45, 0.9
# Or of so many fits, if they all had this part of the runs: a batch outdates the fits before it.
_FEWEST_FOR_LEVEL, _OUTDATED_BELOW = 5, 0.75
# Early slopes are mostly noise. They are drawn towards a usual one, which counts for so many runs.
_USUAL_SLOPE, _USUAL_SLOPE_RUNS = 1.0, 60
# In many variables the error falls late. Learning gets this many runs for each, or half the budget.
_RUNS_A_VARIABLE = 5
# Fewer runs than this say too little of their own variance to give an interval.
FEWEST_AUDITED = 20
# Learning that hopes to finish leaves enough runs for an audit to reach this c.o.v. if it does not.
_USEFUL_COV = 0.05
# The draws' heavy tails raise A by about this.
_TAIL_COST = 1.2


@dataclass
class Gains:
    budget: ErrorBudget
    # The surrogate's own c.o.v., and A, by the number of runs.
    _history: dict[int, tuple[float, float]] = field(default_factory=dict)

    def note(self, belief: Belief) -> None:
        population = belief.population
        spread = _TAIL_COST * population.relative_openness
        # Without the drift of pf, which a few more fits end.
        self._history[len(belief.runs)] = float(population.covs[0]), spread

    def prefer_audit(self, belief: Belief, audited: int) -> bool:
        """`audited` is the number of runs that the audit has asked for so far."""
        count, left, (spread, slope) = len(belief.runs), belief.room, self._trend(1)
        # On a short budget so few runs gain more by learning, and no audit of fewer could end the solve.
        if left + audited < FEWEST_AUDITED * (1 + belief.is_short):
            return False
        audit_runs = min(max(self._audit_runs(spread) - audited, 0), left)
        reserve = max(FEWEST_AUDITED, (spread / _USEFUL_COV) ** 2) - audited
        if self._learning_runs(belief) < min(audit_runs, left - reserve):
            return False
        if count < min(_RUNS_A_VARIABLE * belief.frame.rank, left):
            return False
        # No better surrogate could shorten an audit that is as short as any may be.
        if self._audit_runs(spread) <= 2 * FEWEST_AUDITED:
            return True
        gain = 2 * slope * (1 - _TAUGHT_BY_AUDIT) * audit_runs / count
        return gain < 1 or left + audited <= FEWEST_AUDITED

    def runs_needed(self, belief: Belief) -> float:
        """The runs that it takes to meet the target in the cheaper way."""
        audit_runs = self._audit_runs(self._trend(1)[0])
        return min(self._learning_runs(belief), audit_runs)

    def _audit_runs(self, spread: float) -> float:
        return max((spread / self.budget.surrogate) ** 2, 2 * FEWEST_AUDITED)

    def _learning_runs(self, belief: Belief) -> float:
        if belief.model.needs_audit:
            return np.inf
        cov, slope = self._trend(0)
        growth = np.log(max(cov / self.budget.surrogate, 1.0)) / max(slope, 0.1)
        return float(len(belief.runs) * np.expm1(min(growth, 50)))

    def _trend(self, column: int) -> tuple[float, float]:
        """The level now, and the power by which it falls."""
        runs = np.array(list(self._history))
        logs = np.log(np.array([pair[column] for pair in self._history.values()]).clip(1e-9, 1e9))
        latest = max(int((runs >= _LEVEL_FROM * runs[-1]).sum()), _FEWEST_FOR_LEVEL)
        latest = min(latest, int((runs >= _OUTDATED_BELOW * runs[-1]).sum()))
        level = float(np.exp(np.median(logs[-latest:])))
        recent = runs >= _SLOPE_FROM * runs[-1]
        if recent.sum() < 3:
            return level, _USUAL_SLOPE
        span = runs[-1] - runs[recent][0]
        fitted = max(-np.polyfit(np.log(runs[recent]), logs[recent], 1)[0], 0.0)
        weight = 2 * span / (2 * span + _USUAL_SLOPE_RUNS)
        return level, float(weight * fitted + (1 - weight) * _USUAL_SLOPE)
