"""An importance density for shown statistics: the body of the distribution, and all that is rare and may
yet rule them.

That is the far tails of each value, which chains walk out along; the rare sides of its conditions, to
which no slope leads; and the events that quantiles and probabilities turn on.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from reldsl.integration.statistics import (
    Estimator,
    Figures,
    Found,
    Replicate,
    ValueReader,
    Weighted,
    influence,
    is_in_tail,
)
from reldsl.integration.survey import Survey, Surveyor
from reldsl.problem.graph import Node, ancestry, apply, constant, is_source
from reldsl.problem.operations import CHOICES
from reldsl.problem.shown import Kind, Measure
from reldsl.responses.budget import BudgetSpent
from reldsl.responses.states import StateReader
from reldsl.sampling.chains import run_chains
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.mixture import GaussianMixture, Mixture, fit_gaussians, wide_scale
from reldsl.sampling.proposal import Proposal, Region
from reldsl.sampling.sample import Sample, systematic, weighted_quantiles
from reldsl.support.arrays import Array, squared_norms


class Effort(NamedTuple):
    # Points of a pilot sample, and of each level of a walk.
    pilot: int
    level: int
    # A walk has at least so many levels, each a tenth as likely as the last.
    depth: int


# The shares that are kept for the body, and for a density wide enough to meet this probability.
BODY_SHARE, _WIDE_SHARE, _WIDE_FOR = 0.15, 0.08, 1e-6
# A new region starts with this share, beside a body with 1.
_FIRST_SHARE = 0.1
_CHAIN_LENGTH, _MOST_LEVELS = 10, 25
# A level matters from this part of a moment. If the last one holds the second, the moment has no limit.
_MATTERS, _UNBOUNDED = 1e-4, 2e-3
# A walk that ends at a plateau nearer than this many levels has found a bound, and not the end of the digits.
_BEYOND_DIGITS = 11
# A pole is judged by the values within this probability of it, on so many ways, each bisected to the end.
_POLE_DEPTH, _POLE_POINTS, _POLE_HALVINGS = 1e-12, 15, 52
# An event is searched for if a pilot sample has fewer than this part of its points in it, by their worth.
_SELDOM_MET = 0.01
# Searches for the conditions of the values, and for the events of quantiles and probabilities.
_MOST_SWITCHES, _MOST_AIMS = 24, 12
# A step of a discrete variable is rare beyond this score.
_RARE_STEP = 2.0
# A point that holds this part of a pilot sample's variance gets a region of its own.
_LOPSIDED, _ADAPTATIONS = 0.3, 3
# A condition counts for the guard from this part of the error that the sample is aimed at.
_RULING = 0.05
# Searches take no more than this part of a budget.
_SEARCH_PART = 0.5


class Pilot(NamedTuple):
    mixture: Mixture
    batch: Replicate
    found: Found
    figures: Mapping[Measure, Figures]

    @property
    def weights(self) -> Array:
        return self.batch.weights(self.found)[0]


class TailDensity:
    def __init__(self, statistics: Estimator, effort: Effort, rng: np.random.Generator) -> None:
        self._statistics, self._effort, self._rng = statistics, effort, rng
        self._responses = responses = statistics.reader.responses
        dimension = responses.dimension
        standard = Region(GaussianMixture.isotropic(dimension, 1.0), 1.0, effective=np.inf)
        self.body: Survey | None = None
        regions, bounds, self._whitening = [standard], [], None
        if responses.problem.evidence:
            self.body = Surveyor(statistics.reader.states, rng).posterior()
            regions, bounds = self.body.proposal.regions, self.body.proposal.bounds
            self._whitening = self.body.whitening if len(self.body.whitening.scales) else None
        total = sum(region.probability for region in regions)
        wide = GaussianMixture.isotropic(dimension, wide_scale(_WIDE_FOR, dimension))
        self._proposal = Proposal(
            dimension,
            [replace(own, probability=own.probability / total) for own in regions],
            [
                *(
                    replace(own, probability=BODY_SHARE * own.probability / total)
                    for own in regions
                ),
                Region(wide, _WIDE_SHARE, whitening=self._whitening),
                *bounds,
            ],
        )
        # For each subject, the lowest order of a moment that it lacks.
        self.lacks: dict[Node, int] = {}
        # For each vector of probabilities, a bound on those whose events a search did not find.
        self.bounds = {own: np.ones(own.length or 1) for own in statistics.measures}
        # The least probability of an event that the statistics turn on.
        self.rarest = 1.0
        # Whether the budget let every search end.
        self.is_complete = False

    @property
    def is_possible(self) -> bool:
        """Whether any point was found that suits the evidence."""
        return bool(self._proposal.regions)

    def mixture(self) -> Mixture:
        return self._proposal.mixture()

    def pilot(self) -> Pilot:
        statistics, mixture = self._statistics, self.mixture()
        batch = statistics.batch(mixture, self._effort.pilot, self._rng)
        found = statistics.reader.at(batch.points)
        return Pilot(mixture, batch, found, statistics.figures(batch, found))

    def explore(self) -> None:
        budget = self._responses.budget
        whole = budget.max_calls
        if whole is not None:
            budget.max_calls = whole - int((1 - _SEARCH_PART) * budget.remaining)
        try:
            with suppress(BudgetSpent):
                self._explore()
                self.is_complete = True
        finally:
            budget.max_calls = whole

    def _explore(self) -> None:
        measures = self._statistics.measures
        subjects = [*dict.fromkeys(m.value for m in measures if m.kind in (Kind.MEAN, Kind.STD))]
        pilot = self.pilot()
        if self.body:
            self.adapt(pilot)
            pilot = self.pilot()
        self._add_rare_steps()
        switches = [*islice(_switches(subjects), _MOST_SWITCHES)]
        for margin, is_met in zip(switches, self._hits(switches, pilot), strict=True):
            if _is_seldom(pilot.weights * is_met):
                self._search(margin)
        for subject in subjects if self._effort.depth else ():
            has_std = any(m.subject is subject and m.kind is Kind.STD for m in measures)
            for place in sorted({0, subject.size // 2, subject.size - 1}):
                self._walk(subject, place, 1 + has_std, pilot)
            for divisor in islice(
                _divisors(subject), 0 if self._responses.runners else _MOST_SWITCHES
            ):
                self._look_for_pole(subject, divisor, pilot)
        self._aim()
        for _ in range(1 if self._responses.runners else _ADAPTATIONS):
            wanted = self.adapt(pilot := self.pilot())
        for is_met in self._hits(switches, pilot):
            if wanted @ is_met > _RULING:
                self.rarest = min(self.rarest, float(pilot.weights @ is_met))

    def _hits(self, margins: Sequence[Node], pilot: Pilot) -> list[Array]:
        """For each margin, whether it is ≤ 0 at each point. A simulator has been run there already."""
        reader = ValueReader(self._responses, margins)
        found = reader.of(self._responses.recall(pilot.batch.points))
        return [found.values[margin][0, 0] <= 0 for margin in margins]

    def adapt(self, pilot: Pilot) -> Array:
        """Moves the density towards the least sum of all squared errors, each over its scale. Returns the
        share of each point of the pilot in that."""
        squares = np.ones(len(weights := pilot.weights))
        for measure in self._statistics.measures:
            if not self.is_unbounded(measure):
                effects = influence(measure, pilot.found.values[measure.value][0], pilot.figures)
                squares += (effects.clip(-1e150, 1e150) ** 2).mean(axis=0)
        wanted, points = weights * np.sqrt(squares), pilot.batch.points
        if not (total := wanted.sum()) > 0:
            return wanted
        wanted = wanted / total
        parts = pilot.mixture.parts(points)
        # The share of the fixed densities is theirs, and must not pull a region after it.
        own = parts[: len(self._proposal.regions)].sum(axis=0)
        if (wanted @ own) > 0:
            self._proposal.adapt(Sample(points, wanted * own / (wanted @ own)), parts, self._rng)
        if wanted.max() ** 2 > _LOPSIDED * (wanted @ wanted):
            self._add_around(points[[wanted.argmax()]])
        return wanted

    def is_unbounded(self, measure: Measure) -> bool:
        order = {Kind.MEAN: 1, Kind.STD: 2, Kind.INDICES: 2}.get(measure.kind, 0)
        return order >= self.lacks.get(measure.value, 3)

    def _add_around(self, point: Array) -> None:
        centre = self._whitening.whitened(point) if self._whitening else point
        if length := float(np.linalg.norm(centre)):
            one = np.ones((1, 1))
            density = GaussianMixture(
                centre.T / length, one[0], length * one, one[None], one, one[0]
            )
            self._proposal.regions.append(Region(density, _FIRST_SHARE, whitening=self._whitening))

    def _add_rare_steps(self) -> None:
        """Where a rare value of a discrete variable lies is known without a search."""
        vector, steps = self._responses.problem.vector, list[tuple[int, float]]()
        for variable in vector.variables:
            if variable.is_discrete and not (variable.is_conditional or variable in vector.fields):
                for place in np.flatnonzero(variable.is_random).tolist():
                    edges, row = (
                        vector.steps(variable, place)[1],
                        vector.dimensions_of[variable.node],
                    )
                    rare = [edges[edges < -_RARE_STEP][::-1], edges[edges > _RARE_STEP]]
                    count = None if variable.family == "Discrete" else 1
                    steps += [(row[place], edge) for side in rare for edge in side[:count]]
        if steps:
            rows, edges = np.transpose(steps)
            directions = np.sign(edges[:, None]) * vector.axes(rows.astype(int))
            density = HalfSpaces(directions, np.abs(edges), np.full(len(edges), 1 / len(edges)))
            self._proposal.regions.append(Region(density, _FIRST_SHARE, effective=np.inf))

    def _search(self, margin: Node) -> float | None:
        """Adds the regions where the margin is ≤ 0. Returns a bound on their probability if it finds none."""
        reader = StateReader(self._responses.asking(margin), along_axis=False)
        survey = Surveyor(reader, self._rng).survey(self.body)
        regions = survey.proposal.regions[len(self.body.proposal.regions) if self.body else 0 :]
        total = sum(region.probability for region in regions)
        self._proposal.regions += [
            replace(region, probability=_FIRST_SHARE * np.sqrt(region.probability / total))
            for region in regions
        ]
        return survey.pf_bound

    def _aim(self) -> None:
        """Searches for the event that a pilot sample meets least, until it meets them all."""
        tails = [m for m in self._statistics.measures if m.kind in (Kind.QUANTILE, Kind.EVENTS)]
        tries = {measure: np.zeros(measure.length or 1) for measure in tails}
        for _ in range(_MOST_AIMS * len(tails)):
            pilot, worths = self.pilot(), {}
            for measure in tails:
                hits = is_in_tail(measure, pilot.found.values[measure.value][0], pilot.figures)
                if measure.kind is Kind.EVENTS and _is_smooth(measure.value):
                    # Such as the first of a history, which nothing random has reached yet.
                    self.bounds[measure][
                        np.ptp(pilot.found.values[measure.value][0], axis=1) == 0
                    ] = 0
                is_given_up = (tries[measure] >= _MOST_TRIES) | (self.bounds[measure] < 1)
                worths[measure] = np.where(is_given_up, 1.0, _worth(pilot.weights * hits))
                shares = (
                    pilot.figures[measure].values[0] if measure.shares is None else measure.shares
                )
                rarities = np.minimum(shares, 1 - shares)
                self.rarest = min(self.rarest, rarities.min(initial=1.0, where=rarities > 0))
            measure = min(tails, key=lambda own: worths[own].min())
            if worths[measure].min() >= _SELDOM_MET:
                return
            rows = np.flatnonzero(worths[measure] == worths[measure].min())
            rows = rows if measure.shares is None else rows[[len(rows) // 2]]
            bound = self._search(_tail_event(measure, rows, pilot.figures[measure].values[0]))
            tries[measure][rows] += 1
            self.bounds[measure][rows] = 1.0 if bound is None else bound

    def _look_for_pole(self, subject: Node, divisor: Node, pilot: Pilot) -> None:
        """Chains seldom get near where a divisor changes its sign, so that is found by bisection."""
        reader, weights, points = (
            ValueReader(self._responses, [divisor, subject]),
            pilot.weights,
            pilot.batch.points,
        )
        signs = np.sign(reader.of(self._responses.recall(points)).values[divisor][0])
        shares = np.minimum((signs > 0) @ weights, (signs < 0) @ weights)
        if (share := shares[place := int(shares.argmax())]) <= _POLE_DEPTH:
            return
        ends = np.array(
            [
                Sample(points, weights * (signs[place] == side)).resampled(_POLE_POINTS, self._rng)
                for side in (-1, 1)
            ]
        )
        ways = (ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0], axis=1, keepdims=True)
        for _ in range(_POLE_HALVINGS):
            middles = ends.mean(axis=0)
            is_above = reader.at(middles).values[divisor][0, place] > 0
            ends[is_above.astype(int), np.arange(_POLE_POINTS)] = middles
        # About this far from the pole, the probability of being nearer is the depth.
        found = reader.at(ends[1] + ways * _POLE_DEPTH / share)
        usual = Weighted(pilot.found.values[subject], weights[None])
        centres = weighted_quantiles(usual.values, usual.weights, np.array([0.05, 0.5, 0.95]))[:, 0]
        with np.errstate(all="ignore"):
            offs = np.abs(found.values[subject][0] - centres[1][:, None]) * (
                found.log_support[0] > -np.inf
            )
            # In deviations, were the value normal between its 5 % and 95 % points.
            sizes = (
                np.median(np.nan_to_num(offs), axis=1) / (centres[2] - centres[0]) * 2 * ndtri(0.95)
            )
        for order in (2, 1):
            if (_POLE_DEPTH * sizes[np.isfinite(sizes)] ** order > _MATTERS).any():
                self.lacks[subject] = min(self.lacks.get(subject, 3), order)

    def _walk(self, subject: Node, place: int, order: int, pilot: Pilot) -> None:
        """Follows both tails of one element for as long as they add to its moments up to this order."""
        values, weights = pilot.found.values[subject][0, place], pilot.weights
        if not (weights := weights * ~np.isnan(values)).any():
            return
        rows = systematic(weights, self._effort.level, self._rng)
        rows = rows[weights[rows] > 0]
        start, whitening, centre = (
            pilot.batch.points[rows],
            self._whitening,
            np.median(values[rows]),
        )
        start = whitening.whitened(start) if whitening else start
        reader, orders = ValueReader(self._responses, [subject]), np.arange(1, order + 1)[:, None]

        def at(v: Array) -> tuple[Array, Array]:
            """The value less its median, and the log ratio of the posterior to what the chains follow."""
            found = reader.at(u := whitening.coloured(v) if whitening else v)
            logs = found.log_support[0] + (squared_norms(v) - squared_norms(u)) / 2
            return np.where(logs > -np.inf, found.values[subject][0, place] - centre, np.nan), logs

        usual = np.median(at(start)[1]) if self.body else 0.0
        totals = (np.abs(values[rows] - centre) ** orders).mean(axis=1)
        for side in (1, -1):
            points, margins, scale = start, -side * (values[rows] - centre), 0.6
            parts = 0 * totals
            for level in range(1, _MOST_LEVELS + 1):
                seeds = np.argsort(margins)[: max(len(margins) // _CHAIN_LENGTH, 1)]
                # Values that tie at the top are a bound, or all the digits that there are.
                if not margins[seeds[0]] < (threshold := margins[seeds[-1]]):
                    if level < _BEYOND_DIGITS:
                        parts = 0 * totals
                    break
                chains = run_chains(
                    lambda v, side=side: -side * at(v)[0],  # type: ignore[misc]
                    threshold,
                    points[seeds],
                    margins[seeds],
                    _CHAIN_LENGTH,
                    self._rng,
                    scale,
                )
                points, scale = chains.points.reshape(-1, start.shape[1]), chains.scale
                margins = chains.values.ravel()
                ratios = np.exp((at(points)[1] - usual).clip(None, 50)) if self.body else 1.0
                with np.errstate(over="ignore", invalid="ignore"):
                    parts = (
                        np.median(ratios * np.abs(margins) ** orders, axis=1) / _CHAIN_LENGTH**level
                    )
                    totals = totals + parts
                if not (parts <= _MATTERS * totals).all() or not np.isfinite(totals).all():
                    density = fit_gaussians(Sample.evenly(points), len(seeds), self._rng)
                    self._proposal.regions.append(
                        Region(density, _FIRST_SHARE, whitening=whitening)
                    )
                elif level >= self._effort.depth:
                    break
            if (is_open := ~(parts <= _UNBOUNDED * totals) | np.isinf(totals)).any():
                self.lacks[subject] = min(self.lacks.get(subject, 3), int(is_open.argmax()) + 1)


# A quantile's search goes about two orders of magnitude further each time.
_MOST_TRIES = 6


def _is_smooth(node: Node) -> bool:
    return not any(own.is_stepped or own.operation in CHOICES for own in ancestry([node]))


def _worth(weights: Array) -> Array:
    """The effective size of each row, as a part of its length."""
    scaled = weights / weights.max(axis=-1, keepdims=True).clip(1e-300)
    return scaled.sum(axis=-1) ** 2 / (scaled**2).sum(axis=-1).clip(1.0) / weights.shape[-1]


def _is_seldom(weights: Array) -> bool:
    return bool(_worth(weights) < _SELDOM_MET)


def _tail_event(measure: Measure, rows: Array, levels: Array) -> Node:
    """A margin that is ≤ 0 where any of these elements is in its tail."""
    subject = measure.value
    elements = [
        apply("index", subject, detail=row) if subject.length else subject for row in rows.tolist()
    ]
    if measure.shares is None:
        return elements[0] if len(elements) == 1 else apply("least", apply("vector", *elements))
    sides = elements[0], constant(levels[rows[0]])
    return apply("-", *sides[:: -1 if measure.shares[rows[0]] > 0.5 else 1])


def _divisors(subject: Node) -> Iterator[Node]:
    for node in ancestry([subject], is_source):
        is_inverse = (
            node.operation == "^"
            and node.arguments[1].is_constant
            and (node.arguments[1].detail < 0).any()
        )
        if (node.operation == "/" or is_inverse) and not (
            divisor := node.arguments[not is_inverse]
        ).is_constant:
            yield divisor


def _switches(subjects: Sequence[Node]) -> Iterator[Node]:
    """A margin for each side of each `if`, and of each max or min of two, within the sides that lead to it."""
    within: dict[Node, Node | None] = dict.fromkeys(subjects)
    for node in reversed(ancestry(subjects, lambda own: own.operation == "output")):
        if node not in within or (is_source(node) and node.operation != "variable"):
            continue
        outer, sides = within[node], {}
        if node.operation == "if" and (margin := _margin_of(node.arguments[0])):
            sides = {1: margin, 2: apply("negate", margin)}
        elif node.operation in ("max", "min") and len(node.arguments) == 2:
            margin = apply("-", *node.arguments[:: 1 if node.operation == "min" else -1])
            sides = {0: margin, 1: apply("negate", margin)}
        for place, argument in enumerate(node.arguments):
            if (side := sides.get(place)) is not None and not side.is_constant:
                side = apply("least", side) if side.length else side
                yield (side := apply("max", side, outer) if outer else side)
            else:
                side = outer
            # A value that is reached in several ways is within none of them.
            within[argument] = side if within.get(argument, side) is side else None


def _margin_of(condition: Node) -> Node | None:
    """One that is ≤ 0 where the condition holds, but for ties."""
    margins: dict[Node, Node] = {}
    for node in ancestry([condition], lambda own: own.operation not in ("and", "or")):
        if node.is_constant:
            margins[node] = apply("-", constant(0.5), node)
        elif node.operation in ("and", "or"):
            gate = "max" if node.operation == "and" else "min"
            margins[node] = apply(gate, *(margins[own] for own in node.arguments))
        elif node.operation in ("<", "<="):
            margins[node] = apply("-", *node.arguments)
        else:
            return None
    return margins[condition]
