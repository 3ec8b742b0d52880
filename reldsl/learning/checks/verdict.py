"""Aims the runs at a target's verdicts, and ends its learning when those are settled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, rel_entr

from reldsl.estimates.estimate import Chooser, Estimate, unknown
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import for_repeated_looks, settles
from reldsl.learning.answers import Answer, Check, Pass, Request, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.checks.planes import UNSEEN_PART, Planes, reach_for_verdict
from reldsl.learning.models.crashes import log_supports, of_values
from reldsl.problem.query import Goal
from reldsl.sampling.levels import Level, descend
from reldsl.sampling.streams import substream
from reldsl.support.arrays import Array, squared_norms

# Wants runs until no region within this distance of the origin can have been overlooked.
ReachCheck = Callable[[Belief, float], Pass | Request]

# The top of the surrogate's interval, times this, must be below the target. It is about what
# the surrogate still moves by once the guard and the band have had their runs.
_CAUTION = 1.3
# Where its mean never fails, the top is pf with this many times its deviation.
_DOUBT = 2.5
# Before it may say "met", so many runs must have been aimed at the surrogate's own boundary, one must
# have failed, and the c.o.v. of its own pf must be below the second number. One that is unsure of
# that by orders of magnitude has often missed a resonance, which its interval does not allow for.
_FEWEST_TRIES, _LARGEST_COV = 3, 1.0
# A surrogate that foretells each run from the others to this part of their spread needs no failure:
# after so many tries, or with a β that exceeds the target by the third number.
_CLOSE_FIT, _MOST_TRIES, _REMOTE = 0.1, 10, 3.0


class VerdictCheck:
    def __init__(
        self,
        planes: Planes,
        checks: Sequence[ReachCheck],
        audited: Callable[[Belief], Estimate | None],
        places: Check,
        batch_size: int,
        rng: np.random.Generator,
    ) -> None:
        """`audited` gives the audit's estimate, once that may end a solve. `places` wants runs while
        it is open how far along an axis a requirement is met."""
        self._places = places
        self._planes, self._checks, self._audited = planes, checks, audited
        self._batch_size = batch_size
        self._bets, self._band = Bets(substream(rng, "bets")), BandRuns(substream(rng, "band"))

    def check(self, belief: Belief) -> Answer:
        answer = self._of_pf(belief)
        if not isinstance(answer, Stop) or belief.tracked is None or not belief.target.required:
            return answer
        if not isinstance(wanted := self._places(belief), Pass):
            return wanted
        # A requirement that the whole axis misses may be met for a part of it.
        curves = belief.interim and belief.interim.over
        lowest = curves.values[0, 0] if curves else np.inf
        partly = [pf for pf in belief.target.required if lowest <= pf < answer.estimate.pf]
        probes = self._guarded(belief, min(partly)) if partly else None
        return answer if probes is None else probes

    def _of_pf(self, belief: Belief) -> Pass | Request | Stop:
        goal, targets = belief.target.goal, belief.target.required
        if goal is Goal.PRECISION:
            return Pass(belief)
        if goal is Goal.NONE:
            return Stop(self._rough(belief).ended(Status.DECIDED))
        if belief.tracked is None:
            return Pass(belief)
        if (audited := self._audited(belief)) is not None:
            return self._by_audit(belief, for_repeated_looks(audited), targets)
        rough = self._rough(belief)
        low, high = rough.bounds
        exceeded = [target for target in targets if target < rough.pf]
        if exceeded and (low := self._bets.lower_bound(belief)) <= max(exceeded):
            points = self._bets.next_points(belief, max(exceeded), self._batch_size)
            return Request.by(Chooser.VERDICT, points) if len(points) else Pass(belief)
        if kept := [target for target in targets if target >= rough.pf]:
            if (wanted := self._bears_out(belief, min(kept))) is not None:
                return wanted
            high = min(_widened_top(belief) + UNSEEN_PART * min(kept), min(kept))
        low = min(low, rough.pf)
        estimate = replace(rough, interval=(low, high))
        return Stop(estimate.ended(Status.DECIDED)) if settles(estimate, targets) else Pass(belief)

    def _bears_out(self, belief: Belief, target: float) -> Pass | Request | None:
        """What is still needed to show that pf is at most the target; None once it is shown."""
        # A classifier's own variance bounds nothing, so only its audit can show that.
        if not of_values(belief.model) or _top(belief) > (1 - UNSEEN_PART) * target:
            return Pass(belief)
        if not _has_tried_its_boundary(belief, target):
            return Pass(belief)
        if (wanted := self._guarded(belief, target)) is not None:
            return wanted
        # These come last, so that they test the surrogate on which the verdict rests.
        if missing := self._band.missing(belief, target):
            points = self._band.next_points(belief, target, min(missing, self._batch_size))
            return Request.by(Chooser.VERDICT, points) if len(points) else Pass(belief)
        return None

    def _guarded(self, belief: Belief, target: float) -> Request | None:
        for check in self._checks:
            if isinstance(wanted := check(belief, reach_for_verdict(target)), Request):
                return wanted
        return None

    def _by_audit(
        self, belief: Belief, estimate: Estimate, targets: Sequence[float]
    ) -> Pass | Request | Stop:
        low, high = estimate.bounds
        kept = [target for target in targets if target >= estimate.pf]
        high = min(high + UNSEEN_PART * min(kept, default=0.0), 1.0)
        estimate = replace(estimate, interval=(max(low, self._bets.lower_bound(belief)), high))
        if not settles(estimate, targets):
            return Pass(belief)
        wanted = self._guarded(belief, min(kept)) if kept else None
        return Stop(estimate.ended(Status.DECIDED)) if wanted is None else wanted

    def _rough(self, belief: Belief) -> Estimate:
        """The estimate with no check made: its top allows for any region that the runs may have missed."""
        if belief.tracked is None:
            return unknown()
        estimate = belief.population.estimate().unfinished()
        low = estimate.bounds[0] if belief.has_both_outcomes else 0.0
        high = _widened_top(belief) + self._planes.bound(belief.frame, belief.runs.located)
        return replace(estimate, interval=(low, min(high, 1.0)))


def _has_tried_its_boundary(belief: Belief, target: float) -> bool:
    """A first fit knows the body of the distribution, and guesses the rest."""
    population, model = belief.population, of_values(belief.model)
    if model and any(fit.is_mostly_flat for fit in model.fits):
        return False
    tries = np.isin(
        belief.chosen_by,
        (Chooser.SEARCH, Chooser.LEARNING, Chooser.PRECISION, Chooser.VERDICT, Chooser.STORED),
    ).sum()
    is_far = tries >= _MOST_TRIES or population.beta > _REMOTE - ndtri(target)
    if is_far and model and all(fit.misfit <= _CLOSE_FIT for fit in model.fits):
        return True
    return bool(
        tries >= _FEWEST_TRIES and len(belief.failed) and population.surrogate_cov <= _LARGEST_COV
    )


def _top(belief: Belief) -> float:
    population = belief.population
    if not population.pf:
        return population.expected_with(_DOUBT)
    return _CAUTION * population.estimate().bounds[1]


def _widened_top(belief: Belief) -> float:
    if not belief.population.pf:
        return _top(belief)
    return belief.population.estimate().unfinished().bounds[1]


# --- Runs that show pf to exceed a target. An early surrogate is often sure of one ten times too high.

# The winnings that refute a pf. A false one is then refuted within n bets with a chance of at most
# n over this, and only a surrogate that is wrong by a factor of two or more bets against it at all.
_WINNINGS = 40.0
# Points that are safe by more deviations add much to a set's size, and seldom what they promise to
# its failures.
_SAFEST_SCORE = 0.5
# A bet takes the deviation of a foretold failure this much larger.
_BET_DOUBT = 2.0
# Nor is it surer than the bets among so many of the latest runs have been right, counting the second
# number of imagined ones that were right at the third rate. A lost bet costs more the surer it was.
_RECENT_RUNS, _IMAGINED, _USUAL_RATE = 12, 6, 0.85
# Bets are made while they are expected to win within about 15 runs; else learning is cheaper.
_LEAST_GROWTH = 0.25
# A set's probability is taken at this many standard errors below its estimate.
_MASS_ERRORS = 2.0


class _Bet(NamedTuple):
    """A bet that a point fails which was drawn from a set of this probability."""

    point: Array
    mass: float
    chance: float
    # The number of runs before it.
    made_at: int


@dataclass
class Bets:
    """A lower bound on pf that assumes nothing of the surrogate.

    Each point is drawn from the posterior within a set of probability m. If pf ≤ p, it fails with a chance of
    at most r = p / m. The stake is multiplied by a / r if it does and by (1 - a) / (1 - r) if not,
    where a > r is the surrogate's chance, and so cannot grow on average. One more unit joins it
    before each bet, so that what a poor early surrogate lost need not be won back. That is the
    statistic of Shiryaev and Roberts, and Doob's inequality bounds how high it gets by chance.

    Evidence on a simulator's outputs makes m itself rest on the surrogate. It is then taken lower by
    the surrogate's error, and a run that the evidence rules out loses its bet.
    """

    rng: np.random.Generator
    _bets: list[_Bet] = field(default_factory=list)

    def next_points(self, belief: Belief, target: float, count: int) -> Array:
        """The next bets, from the set that promises the fastest proof that pf exceeds the target; or none."""
        population = belief.population
        scores = population.mean / population.std
        order = np.argsort(scores)[: np.count_nonzero(scores <= _SAFEST_SCORE)]
        if not len(order):
            return population.points[:0]
        weights = population.weights[order]
        sizes = np.cumsum(weights).clip(1e-300)
        chances = ndtr(-np.maximum(scores, scores / _BET_DOUBT))[order]
        chances = np.minimum(np.cumsum(weights * chances) / sizes, self._record(belief))
        masses = np.minimum(sizes - _MASS_ERRORS * np.sqrt(np.cumsum(weights**2)), 1.0)
        if population.reader.observes_runs:
            masses *= np.exp(-_MASS_ERRORS * population.surrogate_cov)
        rates = np.minimum(target / masses.clip(1e-300), chances)
        growth = rel_entr(chances, rates) + rel_entr(1 - chances, 1 - rates)
        if growth[last := int(growth.argmax())] < _LEAST_GROWTH:
            return population.points[:0]
        odds = weights[: last + 1] / sizes[last]
        rows = belief.fresh(self.rng).choice(order[: last + 1], count, p=odds)
        points = population.points[np.unique(rows)]
        self._bets += [_Bet(p, masses[last], chances[last], len(belief.runs)) for p in points]
        return points

    def _record(self, belief: Belief) -> float:
        recent = [bet for bet in self._bets if bet.made_at >= len(belief.runs) - _RECENT_RUNS]
        wins = [is_won for bet in recent if (is_won := _is_won(belief, bet)) is not None]
        return (sum(wins) + _IMAGINED * _USUAL_RATE) / (len(wins) + _IMAGINED)

    def lower_bound(self, belief: Belief) -> float:
        made = [(bet.mass, bet.chance, _is_won(belief, bet)) for bet in self._bets]
        rows = [row for row in made if row[-1] is not None]
        if not rows:
            return 0.0
        masses, chances, failed = np.array(rows).T
        bounds = masses.max() * np.geomspace(1e-20, 1, 4000)[:, None]
        rates = np.minimum(bounds / masses, chances)
        gains = np.log(np.where(failed, chances / rates, (1 - chances) / (1 - rates)))
        since = np.cumsum(gains[:, ::-1], axis=1)[:, ::-1]
        stakes = np.logaddexp.reduce(since, axis=1)
        is_refuted = np.logical_and.accumulate(stakes >= np.log(_WINNINGS))
        return float(bounds[is_refuted].max(initial=0.0))


def _is_won(belief: Belief, bet: _Bet) -> bool | None:
    """None while its run is pending. A lost run counts as safe, which can only lower the bound."""
    if (margin := belief.margin_at(bet.point)) is None:
        return None
    if not (margin <= 0 and belief.tracked and belief.tracked.reader.observes_runs):
        return margin <= 0
    run = belief.runs[(belief.runs.u == bet.point).all(axis=1)]
    return bool(log_supports(belief.tracked, run)[0] > -np.inf)


# --- Runs that bear out a surrogate which puts pf below a target.
# The band is the surrogate's worst points, as many as the target allows to fail. Were pf that large,
# many of them would fail, or the surrogate would miss their margins by much.

# Safe runs that are needed, and how many of them a failed one undoes. If the band fails half the
# time, five in a row have a chance of 3 %.
_SAFE_RUNS, _SETBACK = 5, 3
# The β that they give is taken this many standard errors lower: the 90 % point of Student's t.
_ERRORS = 1.53
# By their number, a factor on their spread. Five show less than 0.8 of the true one once in three times.
# Fewer will do only if the surrogate foretells them all closely.
_SPREAD_CAUTION = {3: 4.0, 4: 2.5, 5: 1.25}
# Points a level on the way to the band. A tenth or more of the last level lie in it.
_LEVEL_SIZE = 500
# The margin's slope is taken from the band to one this many times as likely, or to the second number.
_WIDER, _WIDEST = 10.0, 0.9
# A point with less than this part of the mean weight is not of the posterior.
_LIGHT = 0.1
# Stands for the β of a run on a plateau, or without a value.
_FAR = 40.0


class Band(NamedTuple):
    # Those that are foretold safe, in random order.
    points: Array
    # The margin at its edge, and the change of that for a unit of β.
    edge: float
    slope: float


def band_of(belief: Belief, probability: float, rng: np.random.Generator) -> Band:
    """The walk is in the belief's frame, and its points are then weighted to be of the posterior."""
    model, frame, population = belief.model, belief.frame, belief.population
    has_evidence = bool(population.reader.problem.evidence)

    def weights_at(v: Array) -> Array:
        if not has_evidence:
            return np.ones(len(v))
        u, log_mean = frame.coloured(v), population.log_total - np.log(len(population.points))
        logs = population.reader.at(u).log_support + (squared_norms(v) - squared_norms(u)) / 2
        return np.exp(np.minimum(logs + frame.whitening.log_volume - log_mean, _FAR))

    def raised(v: Array) -> Array:
        # Above 0, so that the walk goes on past the boundary.
        values = np.exp(np.arcsinh(model.margin(frame.coloured(v))) / 2)
        return np.where(weights_at(v) > 0, values, np.inf)

    first = rng.standard_normal((_LEVEL_SIZE, belief.dimension))
    levels = [
        (own, weights_at(own.points))
        for own in descend(raised, first, raised(first), rng, floor=probability)
    ]
    wider = max(min(_WIDER * probability, _WIDEST), (1 + probability) / 2 * (probability > 0.5))
    worst, outer = (frame.coloured(_worst(levels, share)) for share in (probability, wider))
    if not (len(worst) and len(outer)):
        return Band(worst[:0], 0.0, 0.0)
    margins = model.margin(worst)
    rise = float(model.margin(outer[-1:])[0] - margins[-1])
    points = rng.permutation(np.unique(worst[margins > 0], axis=0))
    return Band(points, float(margins[-1]), rise / float(ndtri(wider) - ndtri(probability)))


def _worst(levels: list[tuple[Level, Array]], probability: float) -> Array:
    """The worst first, of levels with their points' weights."""
    wide_enough = [pair for pair in levels if pair[0].probability * pair[1].mean() >= probability]
    level, weights = (wide_enough or levels[:1])[-1]
    order = np.argsort(level.values, kind="stable")
    size = np.searchsorted(np.cumsum(weights[order]), len(order) * probability / level.probability)
    order = order[: size + 1]
    return level.points[order[weights[order] > _LIGHT * weights[order].mean()]]


class _Run(NamedTuple):
    point: Array
    # The margin that would put the boundary at the band's edge.
    critical: float
    slope: float


@dataclass
class BandRuns:
    rng: np.random.Generator
    _runs: list[_Run] = field(default_factory=list)

    def next_points(self, belief: Belief, target: float, count: int) -> Array:
        band = band_of(belief, target, belief.fresh(self.rng))
        points = band.points[:count]
        margins = belief.model.margin(points) if len(points) else np.empty(0)
        pairs = zip(points, margins, strict=True)
        self._runs += [_Run(point, mean - band.edge, band.slope) for point, mean in pairs]
        return points

    def missing(self, belief: Belief, target: float) -> int:
        """The runs that are still wanted, if the pending ones turn out as foretold."""
        margins = [belief.margin_at(run.point) for run in self._runs]
        score = 0
        for margin in margins:
            change = 1 if margin is None or margin > 0 else -_SETBACK if margin <= 0 else 0
            score = min(max(score + change, 0), _SAFE_RUNS)
        if None in margins or score < min(_SPREAD_CAUTION):
            return _SAFE_RUNS - score
        made = np.array([(m, *run[1:]) for m, run in zip(margins, self._runs, strict=True)])
        made = made[~np.isnan(made[:, 0])]
        if score < min(len(made), _SAFE_RUNS):
            return _SAFE_RUNS - score
        return (
            0
            if _is_beyond(made[-_SAFE_RUNS:], -float(ndtri(target)))
            else max(_SAFE_RUNS - score, 1)
        )


def _is_beyond(runs: Array, target: float) -> bool:
    """Each run says by how much β exceeds its target. What they scatter by is a variable that the
    surrogate has not learnt, and with a spread of s that divides β by √(1 + s²)."""
    margins, critical, slopes = runs.T
    gaps = margins - critical
    # Where the surrogate is flat each run alone seems infinitely safe, and only their scatter tells.
    slopes = np.maximum(slopes, np.abs(gaps[np.isfinite(gaps)]).max(initial=0) / _FAR)
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(gaps / slopes, nan=_FAR).clip(-_FAR, _FAR)
    # Far on the safe side a margin may grow in any way, and that scatter does no harm.
    excess = np.minimum(excess, np.median(excess) + 2 * (np.median(excess) - excess.min()))
    spread = _SPREAD_CAUTION[len(excess)] * excess.std(ddof=1)
    least = target + excess.mean() - _ERRORS * spread / np.sqrt(len(excess))
    return bool(min(least, least / np.hypot(1, spread)) >= target)
