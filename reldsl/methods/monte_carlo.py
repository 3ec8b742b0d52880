"""Plain Monte Carlo, in blocks, on all cores and in constant memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from reldsl.distributions.whitening import Whitening
from reldsl.estimates.estimate import Estimate, Progress, Steps, empirical_curve, no_failure
from reldsl.estimates.status import Status
from reldsl.integration.deciding import decided, has_reached
from reldsl.integration.sampler import Sampler
from reldsl.integration.survey import Survey
from reldsl.methods.parts.settings import FRACTION, CommonSettings, key, whole
from reldsl.problem.query import Query
from reldsl.responses.budget import BudgetSpent
from reldsl.responses.responses import Responses
from reldsl.responses.states import StateReader
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.proposal import Proposal
from reldsl.sampling.sample import Sample, binomial_interval, kept_count
from reldsl.sampling.streams import NormalStream
from reldsl.support.arrays import Array
from reldsl.support.portable import core_count
from reldsl.support.threads import map_on_cores

# With fewer failures than this, a fixed sample says little more than an order of magnitude.
_FEWEST_FAILURES = 10
_BLOCKS_A_ROUND = 512
_CURVE_POINTS = 200_000
# With evidence, the first sample is a few times this, for a formula and for a simulator.
_FORMULA_SIZE, _SIMULATOR_SIZE = 3000, 100
# A fixed sample that gives a larger c.o.v. says little more than an order of magnitude.
_ROUGHEST = 0.3
_TOO_FEW = "Too few samples of the prior suit the evidence and fail. Take more, or use method = importance."


@dataclass(frozen=True)
class Settings(CommonSettings):
    target_cov: float | None = key(None, FRACTION)
    samples: int | None = key(None, whole(1))


@dataclass
class _Part:
    failures: int
    points: Array
    margins: Array
    undefined: Array


def run(query: Query, responses: Responses, settings: Settings, rng: np.random.Generator) -> Steps:
    stream = NormalStream(settings.seed, responses.dimension)
    target = settings.target_cov or responses.usual_target_cov
    if responses.problem.evidence:
        asked = settings.target_cov if settings.samples else target
        return (yield from _weighted(query, responses, asked, settings.samples, rng))
    usual_most = min(10**9, 10**10 // responses.problem.vector.width)
    usual_most = usual_most if responses.is_formula else 10**6
    most = settings.samples or settings.max_calls or usual_most
    most_in_vain = most if settings.samples or settings.max_calls else usual_most // 50
    count = failures = 0
    kept, margins = np.empty((0, responses.dimension)), np.empty(0)
    curve = None
    while True:
        size = max(count, 10_000 if responses.is_formula else 100)
        if failures and not settings.samples:
            needed = (count - failures) / failures / target**2
            size = min(4 * size, max(int(needed - count), count // 20, 1))
        largest = _BLOCKS_A_ROUND * stream.block_size if responses.is_formula else 2**16
        size = int(min(size, largest, most - count, responses.budget.remaining))
        if size <= 0:
            raise BudgetSpent
        room = kept_count(responses.dimension) - len(kept)
        parts = _sample(responses, stream, count, size, room, settings.workers)
        failures += sum(part.failures for part in parts)
        kept = np.concatenate([kept, *(part.points for part in parts)])[: len(kept) + room]
        if count < _CURVE_POINTS:
            margins = np.concatenate([margins, *(part.margins for part in parts)])
            curve = empirical_curve(margins, np.full(len(margins), 1 / len(margins)))
        count += size
        pf, interval = failures / count, binomial_interval(failures, count)
        if not failures:
            estimate = no_failure(interval[1])
            if last := decided(query, responses, estimate):
                return last
            if count >= most_in_vain:
                return estimate
            yield Progress(Estimate(0.0, None, interval))
            continue
        cov = float(np.sqrt(max(count - failures, 1) / (failures * count)))
        more = (settings.samples or count * (cov / target) ** 2) - count
        estimate = Estimate(pf, cov, interval, failures=Sample.evenly(kept), curve=curve)
        is_enough = failures >= _FEWEST_FAILURES
        if count == settings.samples:
            return _judge_fixed_sample(estimate, failures, settings.target_cov)
        if not settings.samples and is_enough and has_reached(responses, estimate, target):
            return estimate.reached(target)
        if last := decided(query, responses, estimate):
            return last
        yield Progress(estimate, more)


def _weighted(
    query: Query,
    responses: Responses,
    target: float | None,
    samples: int | None,
    rng: np.random.Generator,
) -> Steps:
    """Samples of the prior, each weighted by its likelihood."""
    dimension, reader = responses.dimension, StateReader(responses, along_axis=False)
    size = _FORMULA_SIZE if responses.is_formula else _SIMULATOR_SIZE
    survey = Survey(Proposal(dimension), Whitening.none(dimension), size, has_body=True)
    sampler = Sampler(query, reader, survey, target or _ROUGHEST, rng)
    estimate = yield from sampler.sample(Mixture.isotropic(dimension, 1.0), fixed=samples)
    assert estimate is not None
    if estimate.status is Status.COARSE_SAMPLING or np.isnan(estimate.pf):
        return estimate.reopened().ended(Status.TOO_FEW_SAMPLES, _TOO_FEW)
    return estimate.ended(Status.SAMPLED) if samples and estimate.converged else estimate


def _judge_fixed_sample(estimate: Estimate, failures: int, target: float | None) -> Estimate:
    if failures < _FEWEST_FAILURES:
        return estimate.ended(Status.TOO_FEW_SAMPLES, f"Only {failures} samples failed: take more.")
    if target is not None and not estimate.meets(target):
        return estimate.ended(
            Status.TOO_FEW_SAMPLES, f"This many samples do not reach target_cov = {target:g}."
        )
    return estimate.ended(Status.SAMPLED)


def _sample(
    responses: Responses,
    stream: NormalStream,
    start: int,
    size: int,
    room: int,
    workers: int | None,
) -> list[_Part]:
    pieces = stream.pieces(start, start + size)
    margin_of = responses.free_margin if responses.is_formula else responses.margin
    is_long = responses.is_formula and stream.is_compiled(pieces[-1][0])
    bytecode = responses.problem.bytecode if is_long else None

    def part(index: int, rows: slice, room: int) -> _Part:
        points_at: Callable[[Array], Array]
        if bytecode and stream.is_compiled(index):
            responses.budget.interrupt.check()
            points_at = partial(stream.points, index, start=rows.start)
            # It counts for itself, since threads wait for each other after each call of NumPy.
            margin, failures, left = stream.margins(index, rows, bytecode)
            if is_uncounted := left > 0:
                places = np.flatnonzero(np.isnan(margin))
                margin[places] = margin_of(points_at(places))
        else:
            u = stream.block(index)[rows]
            margin, points_at, is_uncounted = margin_of(u), u.__getitem__, True
        points = undefined = np.empty((0, stream.dimension))
        if is_uncounted:
            failures = int(np.count_nonzero(margin <= 0))
            if np.isnan(margin.min()):
                undefined = points_at(np.flatnonzero(np.isnan(margin))[:4])
        if failures and room > 0:
            points = points_at(np.flatnonzero(margin <= 0)[:room])
        shown = margin[: max(0, _CURVE_POINTS - index * stream.block_size - rows.start)].copy()
        return _Part(failures, points, shown, undefined)

    def lane(blocks: list[tuple[int, slice]]) -> list[_Part]:
        parts, left = [], room
        for index, rows in blocks:
            parts.append(part(index, rows, left))
            left -= len(parts[-1].points)
        return parts

    if not responses.is_formula:
        return lane(pieces)
    share = -(-len(pieces) // min(workers or core_count(), core_count()))
    lanes = [pieces[first : first + share] for first in range(0, len(pieces), share)]
    parts = [part for parts in map_on_cores(lane, lanes) for part in parts]
    responses.charge(size)
    undefined = np.concatenate([part.undefined for part in parts])
    responses.note_undefined(undefined, np.full(len(undefined), np.nan))
    return parts
