"""Samples shown statistics in independent batches, whose scatter gives their intervals.

Each batch is a randomised Sobol sequence through the importance density, and gives every statistic by
itself. So no sample is held whole, and the intervals hold for ratios, quantiles and indices alike.
"""

from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrik, stdtrit

from reldsl.estimates.estimate import Estimate, Progress, Steps
from reldsl.estimates.readings import Reading
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import STRETCH, Verdict, value_verdict
from reldsl.integration.deciding import CLOSE_CALL_COV
from reldsl.integration.indices import SobolIndices
from reldsl.integration.plausibility import impossible, judged
from reldsl.integration.statistics import (
    LEAST_PROBABILITY,
    Estimator,
    Figures,
    Statistics,
    influence,
)
from reldsl.integration.sums import Drawn, Sums
from reldsl.integration.tails import BODY_SHARE, Effort, Pilot, TailDensity
from reldsl.problem.graph import (
    UNSAID_ENDS,
    Node,
    Program,
    ancestry,
    is_beyond_table,
    is_source,
    undefined_origin,
)
from reldsl.problem.query import Query
from reldsl.problem.shown import Kind, Measure, measures_in
from reldsl.responses.budget import BudgetSpent
from reldsl.responses.responses import Responses
from reldsl.sampling.sample import Sample, systematic
from reldsl.support.arrays import Array
from reldsl.support.memory import Room
from reldsl.support.messages import shortened

# A formula is followed to a probability of 1e-12. Runs are too dear to go on where nothing is seen.
ON_FORMULAS, _ON_RUNS = Effort(4096, 400, 12), Effort(256, 100, 3)
# With fewer runs than this, walks would leave too few for the sample.
_FEWEST_FOR_WALKS = 4000
# Student's t is then within a tenth of the normal factor. With more than the second number, the bias of
# a batch's ratios would begin to show beside their mean's error, so the batches grow instead.
_FEWEST_BATCHES, _MOST_BATCHES = 16, 64
# A short budget gives at least so many. A quantile of a batch that is smaller than the second is biased.
_FEWEST_AFFORDED, _FOR_QUANTILES = 3, 64
_SMALLEST_BATCH = 16
# Values that are computed for the target, and for a part of it as small as the third number, where they
# cost nothing: about 20 s and ½ s.
_MOST_VALUES, _CHEAP_VALUES, _AIMED_PART = 1e9, 1.5e7, 0.1
# A point costs as much as so many values besides its own, and so many for each figure that it goes into.
_OVERHEAD, _FIGURE_COST = 10, 5
# A statistic stands if its subject is undefined with less than this probability, or this part of that of
# its tail. A hundredth of either gets a warning.
_UNDEFINED_IN_BODY, _UNDEFINED_IN_TAIL, _NOTABLE = 1e-4, 0.01, 0.01
# A spread is rounding if it is this small beside the numbers that it comes from, and as large between
# points that are the second number apart.
_ROUNDING, _JITTER = 1e-13, 1e-7
# A table that ends within this part of what a statistic rests on gets a warning.
_BEYOND_A_TABLE = 0.01
_OUTLINE_SIZE, _POSTERIOR_PILOTS = 1000, 5

_NO_MOMENT = (
    "'{label}' has no finite {moment}, or one that is ruled by values too rare to sample: its tail is too "
    "heavy, as where a divisor can be 0. Show its quantiles, or give the variables bounds."
)
_UNDEFINED = "'{label}' is undefined with a probability of about {share:.2g}{cause}. "
_LEFT_OUT = "Its statistics are those of the other points"
_REMEDY = ", and have no interval. Truncate the variable, or say what holds there with 'if'."
_TABLE_ENDS = (
    "The statistics of '{label}' rest in part on {table} beyond the ends of its table, where it stays level. "
    "Write beyond = linear to go on with its end slopes, or beyond = level if that is meant."
)
_FLAT = "'{label}' does not vary, but for rounding, and so has no Sobol indices."
_COARSE = "Sampling does not reach target_cov for '{label}': raise it, or go by the interval."


class Doubt(NamedTuple):
    """A warning, with the status that it leads to unless the result stands."""

    status: Status | None
    warning: str


def no_moment(measure: Measure) -> Doubt:
    moment = "mean" if measure.kind is Kind.MEAN else "variance"
    return Doubt(Status.NO_MOMENT, _NO_MOMENT.format(label=measure.label, moment=moment))


def with_doubts(estimate: Estimate, doubts: Sequence[Doubt]) -> Estimate:
    """It keeps its status unless that is converged, or one of theirs is a halt."""
    statuses = [estimate.status, *(doubt.status for doubt in doubts if doubt.status)]
    status = max(statuses, key=lambda own: (own.is_halt, not own.is_converged))
    warnings = dict.fromkeys(doubt.warning for doubt in doubts if doubt.warning)
    return estimate.ended(status, *(own for own in warnings if own not in estimate.warnings))


def estimators_of(responses: Responses, measures: Sequence[Measure]) -> list[Estimator]:
    """The first is that of all but the indices. Each deviation gets the mean that it is about."""
    indices = [measure for measure in measures if measure.kind is Kind.INDICES]
    others = [measure for measure in measures if measure.kind is not Kind.INDICES]
    means = {measure.subject for measure in others if measure.kind is Kind.MEAN}
    others += [
        replace(own, kind=Kind.MEAN)
        for own in measures
        if own.kind is Kind.STD and own.subject not in means
    ]
    return [Statistics(responses, others), *([SobolIndices(responses, indices)] if indices else [])]


class Measurer:
    """Reads the statistics of a problem's `measures` off its responses."""

    def __init__(self, responses: Responses, effort: Effort, rng: np.random.Generator) -> None:
        self.responses, self._rng, self.measures = responses, rng, responses.problem.measures
        self.estimators = estimators_of(responses, self.measures)
        most = max(
            _power_of_two(Room.SAMPLE.values / self.estimators[0].reader.width), _ON_RUNS.pilot
        )
        self._effort = effort = effort._replace(pilot=min(effort.pilot, most))
        self.density = TailDensity(self.estimators[0], effort, rng)
        # The subjects that do not vary.
        self._flat: set[Node] = set()
        self._undefined: dict[Measure, Array] = {}

    def explore(self) -> None:
        self.density.explore()
        self.pilot = self.density.pilot()
        self._flat = {own.value for own in self.measures if self._is_flat(own, self.pilot)}

    def is_open(self, measure: Measure) -> bool:
        """Whether more points or runs could tell more of it."""
        return not (self.density.is_unbounded(measure) or measure.value in self._flat)

    def readings(
        self, target: float, aim: float, size: int
    ) -> Generator[dict[Measure, Reading], None, None]:
        """Better and better ones, from batches of at least this size, until their errors are within the
        `target`, and within the `aim` if that is cheap."""
        readings = {measure: Reading.unknown(measure.length or 1) for measure in self.measures}
        for place, estimator in enumerate(self.estimators):
            calls = self.responses.budget.remaining / (len(self.estimators) - place)
            for found in self._sampled(estimator, target, aim, size, calls):
                readings = {**readings, **{m: found[m] for m in self.measures if m in found}}
                yield readings

    def _sampled(
        self, estimator: Estimator, target: float, aim: float, size: int, calls: float
    ) -> Generator[dict[Measure, Reading], None, None]:
        mixture, width = self.density.mixture(), estimator.reader.width
        figures = sum(measure.length or 1 for measure in estimator.measures)
        point_cost = float(estimator.cost * (width + _OVERHEAD) + _FIGURE_COST * figures)
        point_cost += mixture.component_count * min(mixture.dimension, _OVERHEAD) / 2
        largest = _power_of_two(Room.SAMPLE.values / (estimator.cost * width))
        affordable = calls / _FEWEST_BATCHES / (estimator.cost + bool(self.density.body))
        size = min(_power_of_two(size / estimator.cost**0.5), largest, _power_of_two(affordable))
        most = self.responses.usual_most_calls / estimator.cost
        most = min(most, _MOST_VALUES / point_cost)
        cheap = 0 if self.responses.runners else _CHEAP_VALUES * estimator.cost**0.5 / point_cost
        batches = list[Mapping[Measure, Figures]]()
        wanted = int(
            np.clip(affordable / size * _FEWEST_BATCHES, _FEWEST_AFFORDED, _FEWEST_BATCHES)
        )
        while True:
            while len(batches) < wanted:
                batch = estimator.batch(mixture, size, self._rng)
                batches.append(estimator.figures(batch, estimator.reader.at(batch.points)))
            source = object()
            found = {
                measure: self._reading(measure, [own[measure] for own in batches], source)
                for measure in estimator.measures
            }
            for measure in (m for m in found if m.kind is Kind.QUANTILE and size < _FOR_QUANTILES):
                found[measure] = found[measure].without_interval()
            yield found
            excesses = [
                # More points would not meet an event that a search has missed.
                own.excess(1.0)[(own.values > 0) | (m.kind is not Kind.EVENTS)]
                for m, own in found.items()
                if m in self.measures and self.is_open(m)
            ]
            worst = max((own.max(initial=0, where=np.isfinite(own)) for own in excesses), default=0)
            count = len(batches) * size
            needed = max(count * (worst / target) ** 2, min(count * (worst / aim) ** 2, cheap))
            if needed <= count or count >= most:
                return
            needed = min(max(1.2 * needed, 1.25 * count), 8 * count, most)
            if needed > _MOST_BATCHES * size and size < largest and np.isinf(calls):
                batches, size = [], min(_power_of_two(needed / _FEWEST_BATCHES), largest)
            wanted = max(int(np.ceil(needed / size)), _FEWEST_BATCHES)
            if (room := self.responses.budget.remaining / size / estimator.cost) >= 2:
                wanted = int(min(wanted, len(batches) + room / (1 + bool(self.density.body))))

    def _reading(self, measure: Measure, batches: Sequence[Figures], source: object) -> Reading:
        values, scales, undefined = (np.array(own)[:, 0] for own in zip(*batches, strict=True))
        self._undefined[measure], count = undefined.mean(axis=0), len(batches)
        if self.density.is_unbounded(measure):
            return Reading.unknown(values.shape[1])
        centre = values[0] + (values - values[0]).mean(axis=0)
        if measure.value in self._flat:
            fixed = {Kind.STD: 0.0, Kind.INDICES: np.nan}.get(measure.kind, 1.0)
            return Reading.exact(fixed * np.nan_to_num(centre))
        errors = (values - centre).T / np.sqrt(count * (count - 1))
        down = up = stdtrit(count - 1, 0.975) * np.linalg.norm(errors, axis=1)
        if measure.kind is Kind.QUANTILE:
            # A quantile that comes twice is a value with a probability of its own, and is not averaged.
            ordered, rank = np.sort(values, axis=0), int(bdtrik(0.025, count, 0.5))
            is_twice = np.diff(ordered, axis=0) == 0
            offs = np.abs(np.arange(count - 1) + 1 - count / 2)[:, None] + count * ~is_twice
            is_step, middle = is_twice.any(axis=0), ordered[offs.argmin(axis=0), range(len(centre))]
            centre = np.where(is_step, middle, centre)
            down = np.where(is_step, (middle - ordered[rank]).clip(0), down)
            up = np.where(is_step, (ordered[-1 - rank] - middle).clip(0), up)
        elif measure.kind is Kind.EVENTS:
            unseen = np.fmin(
                self.density.bounds[measure], 3 / count / self._effort.pilot / BODY_SHARE
            )
            up = np.where(
                centre == 0, unseen * (unseen > _UNDEFINED_IN_TAIL * LEAST_PROBABILITY), up
            )
        elif measure.kind is Kind.INDICES:
            centre = centre.clip(0, 1)
        reading = Reading(centre, centre, centre, np.median(scales, axis=0), errors, source)
        reading = reading.widened(measure.kind, down, up)
        return reading.without_interval(self._undefined[measure] > _tolerated(measure, centre))

    def _is_flat(self, measure: Measure, pilot: Pilot) -> bool:
        if measure.kind is not Kind.STD or measure.length:
            return False
        std, points = pilot.figures[measure].values.item(), pilot.batch.points
        points = points[systematic(pilot.weights + 1e-300, _SMALLEST_BATCH**2, self._rng)]
        traces = [
            Program([measure.value]).trace(self.responses.recall(u).values)
            for u in (points, points + _JITTER * self.responses.is_formula)
        ]
        with np.errstate(invalid="ignore"):
            sizes = {node: np.median(np.abs(np.nan_to_num(x))) for node, x in traces[0].items()}
            jumps = np.nan_to_num(traces[1][measure.value] - traces[0][measure.value])
        is_noise = std <= _ROUNDING * max(sizes.values()) and 0.3 * std <= jumps.std()
        return bool(is_noise or std <= _ROUNDING / 100 * sizes[measure.value]) and bool(
            self.density.is_complete
        )

    def outlined(self, readings: Mapping[Measure, Reading]) -> dict[Measure, Reading]:
        """The readings, of which that of the mean of a single value has an outline of that."""
        outlined = dict(readings)
        for measure in (own for own in readings if own.kind is Kind.MEAN and not own.length):
            values = self.pilot.found.values[measure.value][0, 0]
            if (weights := self.pilot.weights * ~np.isnan(values)).any():
                order = np.argsort(values)[: np.isfinite(values).sum()]
                outline = Sample(values[order], weights[order]).resampled(_OUTLINE_SIZE)
                outlined[measure] = replace(readings[measure], outline=outline)
        return outlined

    def doubts(self, readings: Mapping[Measure, Reading]) -> list[Doubt]:
        """What stands against the readings, whatever their precision."""
        doubts, undefined = [], dict[Node, tuple[bool, float, Measure]]()
        for measure in self.measures:
            if self.density.is_unbounded(measure):
                doubts.append(no_moment(measure))
            elif (
                measure.kind is Kind.MEAN
                and measure.value in self.density.lacks
                and np.isnan(readings[measure].lows).all()
            ):
                doubts.append(no_moment(replace(measure, kind=Kind.STD)))
            elif measure.kind is Kind.INDICES and measure.value in self._flat:
                doubts.append(Doubt(None, _FLAT.format(label=measure.label)))
            shares = self._undefined.get(measure, np.zeros(1))
            excess = (shares / _tolerated(measure, readings[measure].values)).max()
            if excess > _NOTABLE and not undefined.get(measure.value, (False,))[0]:
                undefined[measure.value] = bool(excess > 1), shares.max(), measure
        return [*doubts, *starmap(self._of_undefined, undefined.values()), *self._of_table_ends()]

    def _of_table_ends(self) -> Iterator[Doubt]:
        """A warning for each table that is read beyond its ends where that may move a statistic."""
        pilot, problem = self.pilot, self.responses.problem
        for measure in self.estimators[0].measures:
            tables = [n for n in ancestry([measure.value], is_source) if n.detail is UNSAID_ENDS]
            if not (tables and measure in self.measures and self.is_open(measure)):
                continue
            effects = influence(measure, pilot.found.values[measure.value][0], pilot.figures)
            weights = pilot.weights * np.abs(effects).mean(axis=0)
            places = self.responses.recall(pilot.batch.points).compute(
                Program(n.arguments[0] for n in tables)
            )
            for table, x in zip(tables, places, strict=True):
                beyond = is_beyond_table(x, table.arguments[1], table.arguments[2])
                is_beyond = np.atleast_2d(beyond).any(axis=0)
                if weights @ is_beyond > _BEYOND_A_TABLE * weights.sum() and table.span:
                    text = shortened(" ".join(problem.source.at(table.span).split()), 60)
                    yield Doubt(None, _TABLE_ENDS.format(label=measure.label, table=text))

    def _of_undefined(self, is_decisive: bool, share: float, measure: Measure) -> Doubt:
        status, cause, remedy = Status.UNDEFINED, "", _REMEDY
        is_undefined = np.isnan(self.pilot.found.values[measure.value][0]).any(axis=0)
        if any(runner.failed for runner in self.responses.runners):
            status, cause = Status.FAILED_RUNS, ", where runs gave no value"
            remedy = ", and have no interval. on_error says nothing of a value."
        elif (weights := self.pilot.weights * is_undefined).any():
            known = self.responses.recall(self.pilot.batch.points[[weights.argmax()]]).values
            node = undefined_origin(measure.value, Program([measure.value]).trace(known))
            if node.span and node in ancestry([measure.value]):
                text = " ".join(self.responses.problem.source.at(node.span).split())
                cause = f", where {shortened(text, 60)} has no finite value"
        warning = _UNDEFINED.format(label=measure.label, share=share, cause=cause) + _LEFT_OUT
        return Doubt(status, warning + remedy) if is_decisive else Doubt(None, warning + ".")

    def with_posterior(self, estimate: Estimate) -> Estimate:
        """The estimate with a sample of the posterior, and with what the evidence has against it."""
        body, evidence = self.density.body, self.responses.problem.evidence
        if body is None or evidence is None:
            return estimate
        reader, mixture = self.estimators[0].reader.states, self.density.mixture()
        size = self._effort.pilot * (1 if self.responses.runners else _POSTERIOR_PILOTS)
        sums = Sums(reader, body).add(Drawn.of(reader, mixture, size, True, self._rng))
        if not sums.total:
            return self.impossible()
        is_emulated = not (self.responses.is_formula or self.responses.runners)
        estimate = replace(estimate, posterior=sums.posterior)
        return judged(estimate, evidence, sums, body.conditions, is_emulated)

    def impossible(self) -> Estimate:
        assert self.density.body and self.responses.problem.evidence
        return impossible(self.responses.problem.evidence, self.density.body.conditions)


def _power_of_two(size: float) -> int:
    """A Sobol sequence is even at these sizes."""
    return 2 ** int(np.log2(np.clip(size, _SMALLEST_BATCH, 2**30)))


def _tolerated(measure: Measure, values: Array) -> Array:
    """The probability with which a subject may be undefined."""
    shares = values if measure.kind is Kind.EVENTS else measure.shares
    tails = 1.0 if shares is None else np.fmax(np.minimum(shares, 1 - shares), LEAST_PROBABILITY)
    return np.minimum(_UNDEFINED_IN_BODY, _UNDEFINED_IN_TAIL * np.asarray(tails))


def short_of(target: float, readings: Mapping[Measure, Reading]) -> list[Measure]:
    """The measures with an interval that is too wide."""
    return [
        m for m, own in readings.items() if np.nan_to_num(own.excess(target), posinf=0).max() > 1
    ]


def coarse(measure: Measure) -> Doubt:
    return Doubt(Status.COARSE_SAMPLING, _COARSE.format(label=measure.label))


def without_pf(readings: Mapping[Measure, Reading]) -> Estimate:
    """An estimate that has no probability of its own."""
    return Estimate(np.nan, readings=readings)


def measure(query: Query, responses: Responses, target: float, rng: np.random.Generator) -> Steps:
    """Samples the statistics of a problem without a system: on its formulas, or by runs."""
    effort, calls = ON_FORMULAS if responses.is_formula else _ON_RUNS, responses.budget.remaining
    pilot = min(effort.pilot, _power_of_two(calls / (2 * _FEWEST_BATCHES)))
    effort = effort._replace(pilot=pilot, depth=effort.depth * (calls >= _FEWEST_FOR_WALKS))
    measurer = Measurer(responses, effort, rng)
    if not measurer.density.is_possible:
        return measurer.impossible()
    measurer.explore()
    if (first := measurer.with_posterior(without_pf({}))).is_final:
        return first
    aim = _AIMED_PART * target
    for readings in measurer.readings(target, aim, max(pilot, _FOR_QUANTILES)):
        is_guarded = measurer.density.is_complete
        readings = {m: replace(own, is_guarded=is_guarded) for m, own in readings.items()}
        yield Progress(replace(first, readings=measurer.outlined(readings)))
    if responses.is_formula and query.is_reported and _is_close_call(query, readings):
        *_, readings = measurer.readings(min(target, CLOSE_CALL_COV) / 2, aim / 4, 4 * pilot)
    doubts = [*measurer.doubts(readings), *map(coarse, short_of(target, readings))]
    is_open = any(np.isnan(own.lows).any() for m, own in readings.items() if measurer.is_open(m))
    if not measurer.density.is_complete or (is_open and not any(own.status for own in doubts)):
        raise BudgetSpent
    estimate = replace(first, readings=measurer.outlined(readings)).reached(target)
    return with_doubts(estimate, doubts)


def _is_close_call(query: Query, readings: Mapping[Measure, Reading]) -> bool:
    """By wider intervals, or the two looks together would err twice as often as one."""
    readings = {m: own.stretched(m.kind, STRETCH) for m, own in readings.items()}
    return any(
        value_verdict(own, readings) is Verdict.UNDECIDED
        for own in query.problem.questions.on_values
        if all(m in readings or m.declared is not None for m in measures_in(own.lower, own.upper))
    )
