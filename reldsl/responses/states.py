"""All that a model says at a point: how well it suits the evidence, and where it fails."""

from dataclasses import dataclass, fields

import numpy as np

from reldsl.problem.evidence import Likelihood
from reldsl.problem.graph import Program
from reldsl.responses.responses import Evaluated, Responses
from reldsl.support.arrays import Array
from reldsl.support.memory import FEWEST_IN_A_PASS, Room

# Runs that are asked for together, so that many workers stay busy.
_RUNS_AT_ONCE = 2000


@dataclass(frozen=True)
class States:
    """The last axis of each array is over the points."""

    margins: Array
    # The conditions hold where this is ≤ 0. It and the next are NaN where the evidence is undefined.
    slacks: Array
    log_likelihoods: Array
    is_excluded: Array
    # Of the measured values in their distributions: the sum of their squares, and if asked for, each.
    misfits: Array
    scores: Array
    # Whether a failed run left open what holds there.
    is_lost: Array
    # As `FirstPassage.states` gives them; without an axis there are no places.
    failing: Array
    first: Array

    @staticmethod
    def joined(parts: "list[States]") -> "States":
        if len(parts) == 1:
            return parts[0]
        arrays = ([getattr(part, field.name) for part in parts] for field in fields(States))
        return States(*(np.concatenate(array, axis=-1) for array in arrays))

    @staticmethod
    def of_margins(margins: Array, is_lost: Array) -> "States":
        """Of a model without evidence or an axis."""
        zeros, no_rows = np.zeros(len(margins)), np.empty((0, len(margins)))
        none = zeros.astype(bool), no_rows.astype(bool), zeros.astype(int)
        return States(margins, zeros, zeros, none[0], zeros, no_rows, is_lost, *none[1:])

    def __getitem__(self, rows: Array) -> "States":
        return States(*(getattr(self, field.name)[..., rows] for field in fields(self)))

    @property
    def fails(self) -> Array:
        return self.margins <= 0

    @property
    def log_support(self) -> Array:
        """The logarithm of the factor by which the evidence weighs each point; -inf if it rules it out."""
        is_possible = (self.slacks <= 0) & ~self.is_excluded & ~np.isnan(self.log_likelihoods)
        return np.where(is_possible, self.log_likelihoods, -np.inf)


class StateReader:
    def __init__(self, responses: Responses, along_axis: bool = True) -> None:
        self.responses, problem = responses, responses.problem
        self.problem, self._evidence = problem, problem.evidence
        self.passage = problem.passage if along_axis else None
        self.places = len(self.passage.axis.at) if self.passage else 0
        observed = self._evidence.nodes if self._evidence else []
        nodes = [problem.margin, *observed, *(self.passage.leaves if self.passage else ())]
        self._program = Program(nodes)
        self.observes_runs = problem.observes_runs
        self.is_plain = not (self._evidence or self.passage)
        # The values that a point takes, as a measure of its cost.
        self.width = problem.vector.width + self.places
        self.width += self._evidence.count if self._evidence else 0

    def at(self, u: Array, with_scores: bool = False, is_free: bool = False) -> States:
        """The states at these points. With `is_free`, no run is made and no call is counted."""
        responses = self.responses
        if self.is_plain and not is_free:
            margins = responses.margin(u)
            return States.of_margins(margins, np.isnan(margins) & bool(responses.lost))
        if self.is_plain and responses.is_formula:
            return States.of_margins(responses.free_margin(u), np.zeros(len(u), bool))
        if not is_free:
            responses.charge(len(u))
        least = _RUNS_AT_ONCE if responses.runners else FEWEST_IN_A_PASS
        blocks = Room.PASS.blocks(len(u), self.width, least)
        return States.joined(
            [self.of(responses.complete(u[rows], not is_free), with_scores) for rows in blocks]
        )

    def of(self, evaluated: Evaluated, with_scores: bool = False) -> States:
        evidence, verdict, count = self._evidence, evaluated.verdict, len(evaluated.verdict)
        values = dict(zip(self._program.results, evaluated.compute(self._program), strict=True))
        if verdict.any():
            for node in (self.problem.margin, *(self.passage.leaves if self.passage else ())):
                values[node] = np.where(verdict == 0, values[node], verdict)
        slacks = values[evidence.margin] if evidence and evidence.margin else np.zeros(count)
        logs, scores, is_excluded = (
            evidence.likelihood(values, count)
            if evidence
            else Likelihood(np.zeros(count), np.empty((0, count)), np.zeros(count, bool))
        )
        failing, first = np.empty((0, count), bool), np.zeros(count, int)
        if self.passage:
            failing, first = self.passage.states(values)
        return States(
            values[self.problem.margin],
            slacks,
            logs,
            is_excluded,
            np.einsum("ij,ij->j", scores, scores),
            scores if with_scores else np.empty((0, count)),
            ~np.isfinite(verdict) if self.observes_runs else np.isnan(verdict),
            failing,
            first,
        )
