"""The estimate of a shown statistic, and what follows from several for a formula of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.problem.graph import Node, Program
from reldsl.problem.shown import Kind, Measure, measures_in
from reldsl.sampling.sample import Z_95
from reldsl.support.arrays import Array

# A formula's interval comes from so many draws of its statistics, at evenly spaced probabilities. The
# 2.5 % point is one of them, so a monotone formula of one statistic gets the image of that one's ends.
_DRAWS = 2001
_SCORES = ndtri(np.linspace(0, 1, _DRAWS).clip(0.25 / _DRAWS, 1 - 0.25 / _DRAWS))
_SCORES *= Z_95 / ndtri(0.975)
_END = round((1 - float(ndtr(Z_95))) * (_DRAWS - 1))
_SHARES = Kind.EVENT, Kind.EVENTS, Kind.INDICES


@dataclass(frozen=True)
class Reading:
    """Arrays have an entry for each element. What is not known is NaN."""

    values: Array
    # The ends of the 95 % interval.
    lows: Array
    highs: Array
    # What the standard error is measured against.
    scales: Array
    # A column for each independent part of the error. Readings with the same `source` share those.
    errors: Array | None = None
    source: object = None
    # Else a region that no run has met could move it, so it meets no requirement.
    is_guarded: bool = True
    # Equally likely values of its subject, for a histogram.
    outline: Array | None = None

    @staticmethod
    def exact(values: Array) -> "Reading":
        return Reading(values, values, values, np.zeros(len(values)))

    @staticmethod
    def unknown(size: int) -> "Reading":
        return Reading(*np.full((4, size), np.nan))

    @property
    def standard_errors(self) -> Array:
        return (self.highs - self.lows) / (2 * Z_95)

    def excess(self, target: float) -> Array:
        """Each standard error over what is asked of it."""
        errors = self.standard_errors
        with np.errstate(all="ignore"):
            ratios = np.where(errors == 0, 0.0, errors / (target * self.scales))
        return np.where(np.isnan(ratios), np.inf, ratios)

    def without_interval(self, rows: Array | bool = True) -> "Reading":
        lows, highs = (np.where(rows, np.nan, ends) for ends in (self.lows, self.highs))
        return replace(self, lows=lows, highs=highs)

    def stretched(self, kind: Kind, factor: float) -> "Reading":
        """With an interval that is so many times as wide."""
        more = np.sqrt(factor**2 - 1) * np.abs([self.lows, self.highs] - self.values)
        return self.widened(kind, *more)

    def widened(self, kind: Kind, down: Array, up: Array) -> "Reading":
        """With a further, independent error that reaches so far to either side."""
        values = self.values
        down, up = np.hypot(values - self.lows, down), np.hypot(self.highs - values, up)
        if kind in (Kind.STD, Kind.EVENTS):
            # These are positive and skewed, so a wide interval is about even in logarithms.
            with np.errstate(all="ignore"):
                down = np.where(down > 0, -values * np.expm1(-down / values), down)
                up = up * (1 + np.fmin(up / values, 1) / 2)
        lows, highs = _possible(kind, values - down), _possible(kind, values + up)
        return replace(self, lows=lows, highs=highs)


def _possible(kind: Kind, values: Array) -> Array:
    return values.clip(0, 1) if kind in _SHARES else values.clip(0) if kind is Kind.STD else values


class Figure(NamedTuple):
    """A formula of statistics, with the arrays of a `Reading`."""

    values: Array
    lows: Array
    highs: Array
    scales: Array
    is_guarded: bool


def reading_of(measure: Measure, readings: Mapping[Measure, Reading]) -> Reading:
    if measure in readings:
        return readings[measure]
    assert measure.declared is not None
    return Reading.exact(measure.declared)


def figure_of(formula: Node, readings: Mapping[Measure, Reading]) -> Figure:
    """`readings` has each statistic that no declared distribution gives."""
    known = {measure: reading_of(measure, readings) for measure in measures_in(formula)}
    is_guarded = all(reading.is_guarded for reading in known.values())
    if formula.operation == "statistic":
        (own,) = known.values()
        return Figure(own.values, own.lows, own.highs, own.scales, is_guarded)
    program = Program([formula])

    def at(columns: Mapping[Measure, Array], count: int) -> Array:
        given = {m.leaf: rows if m.length else rows[0] for m, rows in columns.items()}
        return program(given, count)[0].reshape(-1, count)

    centres = {measure: reading.values[:, None] for measure, reading in known.items()}
    values, noises = at(centres, 1)[:, 0], dict[object, Array]()
    draws = np.sort(at({m: _draws(m, own, noises) for m, own in known.items()}, _DRAWS), axis=1)
    # Draws at which the formula has no value are sorted last.
    lows, highs = np.minimum(draws[:, _END], values), np.maximum(draws[:, -1 - _END], values)
    is_open = np.isnan(draws[:, -1 - _END // 2]) | any(
        np.isnan(own.lows + own.highs).all() for own in known.values()
    )
    with np.errstate(invalid="ignore"):
        moves = [
            at({**centres, m: centres[m] - _SLIGHT * own.scales[:, None]}, 1)[:, 0] - values
            for m, own in known.items()
        ]
    scales = np.linalg.norm([np.zeros(len(values)), *moves], axis=0) / _SLIGHT
    lows, highs = (np.where(is_open, np.nan, ends) for ends in (lows, highs))
    return Figure(values, lows, highs, scales, is_guarded)


# The part of its scale by which a statistic is moved to see how a formula answers.
_SLIGHT = 1e-3


def _draws(measure: Measure, reading: Reading, noises: dict[object, Array]) -> Array:
    """A row for each element, with the reading's own interval, and as correlated as its errors are."""
    errors, source = reading.errors, reading.source or reading.values.tobytes()
    errors = np.ones((len(reading.values), 1)) if errors is None else np.nan_to_num(errors)
    key = source, errors.shape[1]
    if key not in noises:
        noises[key] = np.random.default_rng(len(noises)).standard_normal((key[1], _DRAWS))
    scores = _SCORES[np.argsort(np.argsort(errors @ noises[key], axis=1), axis=1)]
    values, lows, highs = (own[:, None] for own in (reading.values, reading.lows, reading.highs))
    draws = values + scores / Z_95 * np.where(scores < 0, values - lows, highs - values)
    return _possible(measure.kind, draws)
