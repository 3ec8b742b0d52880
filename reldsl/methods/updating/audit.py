"""Corrects an updated pf by runs drawn at random, where a surrogate's variance is not to be trusted.

A run at a point of probability q adds what it changes in ln pf, over q. The mean of these terms is
unbiased to first order however wrong the surrogate is, and their scatter gives the interval.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reldsl.estimates.estimate import AuditFinding, Chooser, Estimate
from reldsl.learning.answers import Request
from reldsl.learning.belief import Belief
from reldsl.methods.updating.surrogate_error import SurrogateError
from reldsl.problem.graph import from_rows
from reldsl.responses.black_box import BlackBox
from reldsl.responses.responses import Evaluated
from reldsl.responses.runs import Runs
from reldsl.responses.states import StateReader
from reldsl.sampling.sample import log_interval
from reldsl.support.arrays import Array

# The surrogate is fitted again after this many runs, or after this part of all the runs if more.
_ROUND, _ROUND_PART = 20, 0.1
# A variance from fewer runs than this may be too small by luck, and must not end the solve.
FEWEST_AUDITED = 60
# This part of the runs goes where the surrogate is sure, or an error there could never show.
_ANYWHERE = 0.35
# No round counts as better than a surrogate that is open on this part of pf.
_LEAST_OPENNESS = 0.1
_GROUNDS = "updated audit"


class _Round(NamedTuple):
    points: Array
    # For each point: its probability of being drawn, the log of its weight before any evidence, and
    # its weight and its part in pf as the surrogate had them.
    odds: Array
    log_ratios: Array
    weights: Array
    parts: Array
    # The surrogate's pf, the c.o.v. of that from its sample, and the part of it that was open; the
    # log of the sum of the weights, and that of the most that one may rise to.
    figures: Array


class RatioAudit:
    def __init__(self, box: BlackBox, reader: StateReader, rng: np.random.Generator) -> None:
        self._box, self._reader, self._rng = box, reader, rng
        self._rounds: list[_Round] = []

    @property
    def has_begun(self) -> bool:
        return bool(self._rounds)

    def inherit(self, belief: Belief) -> None:
        self._rounds = self._rounds or [_Round(**own) for own in belief.inherited(_GROUNDS)]

    def next_round(self, doubts: SurrogateError, cov: float, belief: Belief) -> Request:
        openness, pf = doubts.openness[0], doubts.values[0]
        anywhere = doubts.weights * (1 + doubts.drawn.states.fails / pf)
        # Failures that the surrogate misses lie near those that it sees, as the sample's points do.
        anywhere = anywhere / anywhere.sum() + 2 * (doubts.weights > 0) / (doubts.weights > 0).sum()
        odds = (1 - _ANYWHERE) * openness / (openness.sum() or 1.0) + _ANYWHERE * anywhere / 3
        odds /= odds.sum()
        count = int(min(max(_ROUND, _ROUND_PART * len(belief.runs)), belief.room))
        rows = belief.fresh(self._rng).choice(len(odds), count, p=odds)
        drawn, weights = doubts.drawn, doubts.weights[rows]
        figures = np.array([pf, cov, openness.sum(), doubts.log_total, doubts.log_ceiling])
        parts = drawn.states.fails[rows] * weights
        own = _Round(
            drawn.points[rows], odds[rows], drawn.log_ratios[rows], weights, parts, figures
        )
        self._rounds.append(own)
        return replace(
            Request.by(Chooser.AUDIT, drawn.points[np.unique(rows)]),
            grounds={_GROUNDS: own._asdict()},
        )

    def corrected(self, estimate: Estimate, runs: Runs, unseen: float) -> tuple[Estimate, int]:
        """And the number of runs that it rests on."""
        terms = [self._terms(own, runs) for own in self._rounds]
        counts = np.array([len(own) for own in terms])
        if counts.sum() < 2 or not estimate.pf > 0:
            return estimate, 0
        pfs, covs, openness, *_ = np.transpose([own.figures for own in self._rounds])
        sizes = np.maximum(openness, _LEAST_OPENNESS)
        # Early rounds count by their worth alone, lest one that saw too small a pf outweigh the rest.
        worths = 1 / (sizes * np.maximum(pfs, pfs[-1])) ** 2
        worths /= worths @ counts
        values, weights = np.concatenate(terms), np.repeat(worths, counts)
        pf = float(np.clip(weights @ values, estimate.pf / 100, 1.0))
        # One more error than was seen, since none at all does not show that there are none.
        variance = (
            weights**2 @ (values - pf) ** 2 + ((worths * sizes * pfs)[counts > 0] ** 2).max() * 4
        )
        variance += ((worths * counts * pfs * covs) ** 2).sum()
        cov = float(np.hypot(np.sqrt(variance) / pf, unseen))
        errors = max(float((np.abs(values - np.repeat(pfs, counts)) > 1e-3 * pf).sum()), 10)
        interval, curves = log_interval(pf, cov, errors), estimate.over
        if curves is not None:
            widths = np.abs(np.log(np.divide(interval, pf))) + abs(np.log(pf / estimate.pf))
            curves = curves.times(pf / estimate.pf).widened(*widths).ending_in(pf, interval)
        found = AuditFinding(int(counts.sum()), pf, interval, estimate.pf, is_result=True)
        estimate = replace(estimate, pf=pf, cov=cov, interval=interval, over=curves, audit=found)
        return estimate, found.draws

    def _terms(self, own: _Round, runs: Runs) -> Array:
        """One estimate of pf for each of its runs that has ended with a value."""
        place = {u.tobytes(): row for row, u in enumerate(runs.u)}
        points = own.points
        found = np.array([place.get(u.tobytes(), -1) for u in points], int)
        is_known = (found >= 0) & np.isfinite(runs.outputs[found]).all(axis=1)
        if not is_known.any():
            return np.empty(0)
        values = self._box.vector.to_physical(points[is_known])
        values |= from_rows(self._box.outputs, runs.outputs[found[is_known]])
        states = self._reader.of(Evaluated(values, np.zeros(is_known.sum())))
        pf, _, _, log_total, ceiling = own.figures
        logs = states.log_support + own.log_ratios[is_known] - log_total
        weights = np.exp(np.minimum(logs, ceiling))
        total, parts = weights - own.weights[is_known], states.fails * weights - own.parts[is_known]
        return pf + (parts - pf * total) / own.odds[is_known]
