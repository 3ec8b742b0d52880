"""Shown statistics as functions of one weighted sample.

Arrays of values have the shape (draws, elements, points). A formula has one draw, and a surrogate one for
each way in which it may be wrong.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from reldsl.problem.graph import Node, Program
from reldsl.problem.shown import Kind, Measure
from reldsl.responses.responses import Evaluated, Responses
from reldsl.responses.states import StateReader
from reldsl.sampling.designs import sobol_normal
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.sample import weighted_quantiles
from reldsl.support.arrays import Array, normal_density
from reldsl.support.memory import Room

# In more dimensions a Sobol sequence is slow to scramble, and hardly more even than random points.
_MOST_SOBOL_DIMENSIONS = 64
# The deviation of a normal variable over its mean absolute deviation.
_NORMAL_RATIO = 1.2533
# A probability along an axis needs no digits of its own below this.
LEAST_PROBABILITY = 1e-12
# Squares of greater values would overflow.
_HUGE = 1e140


class Found(NamedTuple):
    """What a model says at some points."""

    # As in `States`, with a row for each draw.
    log_support: Array
    values: Mapping[Node, Array]

    @staticmethod
    def of_draws(parts: "Sequence[Found]") -> "Found":
        values = {
            node: np.concatenate([own.values[node] for own in parts]) for node in parts[0].values
        }
        return Found(np.concatenate([own.log_support for own in parts]), values)


class ValueReader:
    """Reads the evidence and some values of a problem's responses."""

    def __init__(self, responses: Responses, nodes: Iterable[Node]) -> None:
        self.responses, self.states = responses, StateReader(responses, along_axis=False)
        self.nodes = [*dict.fromkeys(nodes)]
        self._program = Program(self.nodes)
        self.width = self.states.width + sum(node.size for node in self.nodes)

    def at(self, u: Array) -> Found:
        self.responses.charge(len(u))
        blocks = Room.BLOCK.split(u, self.width)
        parts = [self.of(self.responses.complete(block, may_run=True)) for block in blocks]
        values = {
            n: np.concatenate([part.values[n] for part in parts], axis=-1) for n in self.nodes
        }
        return Found(np.hstack([part.log_support for part in parts]), values)

    def of(self, evaluated: Evaluated, draws: int = 1) -> Found:
        """The points come once for each draw. An infinite value counts as undefined."""
        count = len(evaluated.verdict) // draws
        has_evidence = self.responses.problem.evidence is not None
        logs = self.states.of(evaluated).log_support if has_evidence else np.zeros(draws * count)
        values = {
            node: np.where(np.abs(x) < _HUGE, x, np.nan).reshape(-1, draws, count).swapaxes(0, 1)
            for node, x in zip(self.nodes, evaluated.compute(self._program), strict=True)
        }
        return Found(logs.reshape(draws, count), values)


class Replicate(NamedTuple):
    """Its first points are a sample of a mixture, with the log ratios of the prior to that."""

    points: Array
    log_ratios: Array

    def weights(self, found: Found) -> Array:
        """Those of the posterior, with a row for each draw that sums to 1."""
        logs = self.log_ratios + found.log_support[:, : len(self.log_ratios)]
        with np.errstate(invalid="ignore"):
            weights = np.nan_to_num(np.exp(logs - logs.max(axis=1, keepdims=True)))
        return weights / weights.sum(axis=1, keepdims=True).clip(1.0)


def even_noise(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Standard normal points. Each call is an independent randomisation."""
    even = sobol_normal(count, min(dimension, _MOST_SOBOL_DIMENSIONS), rng)
    return np.hstack([even, rng.standard_normal((count, dimension - even.shape[1]))])


class Figures(NamedTuple):
    """Of one measure in one batch, each with the shape (draws, elements)."""

    values: Array
    scales: Array
    # The probability that its subject has no value.
    undefined: Array


class Estimator(Protocol):
    measures: Sequence[Measure]
    reader: ValueReader
    # The points that a batch takes for each of its sample.
    cost: int

    def batch(self, mixture: Mixture, size: int, rng: np.random.Generator) -> Replicate: ...

    def figures(self, batch: Replicate, found: Found) -> dict[Measure, Figures]: ...


class Weighted:
    """One subject's values with their weights, of which those without a value have none."""

    def __init__(self, values: Array, weights: Array) -> None:
        is_undefined = np.isnan(values)
        self.values, self.weights = values, np.where(is_undefined, 0.0, weights[:, None])
        self.undefined = (weights[:, None] * is_undefined).sum(axis=-1)
        with np.errstate(invalid="ignore"):
            self.weights /= self.weights.sum(axis=-1, keepdims=True)

    def mean_of(self, terms: Array) -> Array:
        return (self.weights * np.where(self.weights > 0, terms, 0.0)).sum(axis=-1)

    @cached_property
    def mean(self) -> Array:
        # About a typical value, or a large mean would take the digits of a small spread.
        typical = np.take_along_axis(self.values, self.weights.argmax(axis=-1)[..., None], -1)
        return typical[..., 0] + self.mean_of(self.values - typical)

    @cached_property
    def deviations(self) -> Array:
        return self.values - self.mean[..., None]

    @cached_property
    def std(self) -> Array:
        return np.sqrt(self.mean_of(self.deviations**2))

    @cached_property
    def spread(self) -> Array:
        """The deviation, or less if the tails are long. That of a rare loss would dwarf its mean."""
        return np.fmin(self.std, _NORMAL_RATIO * self.mean_of(np.abs(self.deviations)))


class Statistics:
    """Estimates means, deviations, quantiles and vectors of probabilities."""

    cost = 1

    def __init__(self, responses: Responses, measures: Sequence[Measure]) -> None:
        self.measures, self.reader = measures, ValueReader(responses, (m.value for m in measures))

    def batch(self, mixture: Mixture, size: int, rng: np.random.Generator) -> Replicate:
        points = mixture.sample(size, rng, even_noise(size, mixture.dimension, rng))
        return Replicate(points, mixture.log_weights(points))

    @np.errstate(all="ignore")
    def figures(self, batch: Replicate, found: Found) -> dict[Measure, Figures]:
        figures, weights = {}, batch.weights(found)
        for node, values in found.values.items():
            sample = Weighted(values, weights)
            own = [measure for measure in self.measures if measure.subject is node]
            quantiles = _quantiles(sample, [m for m in own if m.kind is Kind.QUANTILE])
            for measure in own:
                if measure.kind is Kind.MEAN:
                    value, scale = sample.mean, sample.spread
                elif measure.kind is Kind.STD:
                    value = scale = sample.std
                elif measure.kind is Kind.QUANTILE:
                    value = quantiles[measure]
                    scale = np.fmin(sample.std, np.fmax(sample.spread, np.abs(value - sample.mean)))
                else:
                    value = sample.mean_of(values <= 0).clip(0, 1)
                    scale = np.maximum(value, LEAST_PROBABILITY)
                figures[measure] = Figures(*np.broadcast_arrays(value, scale, sample.undefined))
        return figures


def _quantiles(sample: Weighted, measures: Sequence[Measure]) -> dict[Measure, Array]:
    """All of one subject from one sorting."""
    if not measures:
        return {}
    is_vector = sample.values.shape[1] > 1
    # A vector has a share for each element, and a single value may have many.
    shares = [np.asarray(m.shares).reshape((1, -1) if is_vector else (-1, 1)) for m in measures]
    found = weighted_quantiles(sample.values, sample.weights, np.vstack(shares))
    parts = np.split(found, np.cumsum([len(own) for own in shares])[:-1])
    return {
        measure: part[0] if is_vector else part[..., 0].T
        for measure, part in zip(measures, parts, strict=True)
    }


def is_in_tail(measure: Measure, values: Array, figures: Mapping[Measure, Figures]) -> Array:
    """For each element and point, whether it lies on the rarer side of a quantile, or in an event."""
    if measure.shares is None:
        return values <= 0
    levels = figures[measure].values[0, :, None]
    return np.where(measure.shares[:, None] > 0.5, values >= levels, values <= levels)


@np.errstate(all="ignore")
def influence(measure: Measure, values: Array, figures: Mapping[Measure, Figures]) -> Array:
    """How much each point moves the statistic for a unit of its weight, in parts of the scale. The
    `figures` of a deviation must come with those of the mean."""
    value, scale = (own[0, :, None] for own in figures[measure][:2])
    if measure.kind is Kind.MEAN:
        effects = (values - value) / scale
    elif measure.kind is Kind.STD:
        mean = next(
            own.values[0, :, None]
            for other, own in figures.items()
            if other.kind is Kind.MEAN and other.subject is measure.subject
        )
        effects = (((values - mean) / value) ** 2 - 1) / 2
    elif measure.shares is None:
        effects = (is_in_tail(measure, values, figures) - value) / scale
    else:
        # With the density of a normal variable there, which is near enough to share points out by.
        tails = np.minimum(measure.shares, 1 - measure.shares)[:, None]
        effects = (is_in_tail(measure, values, figures) - tails) / normal_density(ndtri(tails))
    return np.nan_to_num(effects, posinf=0.0, neginf=0.0)
