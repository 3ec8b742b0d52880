"""A compiled model."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from reldsl.distributions.whitening import Whitening
from reldsl.errors import Source, Span
from reldsl.problem.axis import Axis, FirstPassage
from reldsl.problem.bytecode import Bytecode, bytecode_of
from reldsl.problem.evidence import Evidence
from reldsl.problem.graph import Node, ancestry, constant, needs_simulator
from reldsl.problem.kinks import StepCases
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.rolled import RolledMargin
from reldsl.problem.shown import Kind, Measure, ShownValue, ValueRequirement, measures_in
from reldsl.problem.simulator import RunTable, SimulatorSpec
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

_USUAL_RELATIVE_COST = 0.01
# The margin of a problem that has no limit state.
NEVER = constant(1.0)


class Requirement(NamedTuple):
    """It is met up to this pf, and so from this β on."""

    text: str
    # None for the system.
    limit: str | None
    pf: float
    beta: float
    # Whether it is on the conditional pf of each step along the axis, as an annual target is.
    is_stepwise: bool = False


class Characteristic(NamedTuple):
    """The characteristic value of a value, in its unit; with a name and a number for each element."""

    node: Node
    names: list[str]
    values: Array
    unit: str


class DesignRange(NamedTuple):
    low: float
    high: float
    span: Span
    # Else each case is sized by itself.
    is_shared: bool = False


@dataclass(frozen=True)
class Questions:
    requirements: tuple[Requirement, ...] = ()
    characteristics: tuple[Characteristic, ...] = ()
    ranges: Mapping[str, DesignRange] = field(default_factory=dict)
    # The formula of `minimize`: a constant, unless it has shown statistics.
    cost: Node | None = None
    shown: tuple[ShownValue, ...] = ()
    # The statistics behind those that no declared distribution gives.
    measures: tuple[Measure, ...] = ()
    on_values: tuple[ValueRequirement, ...] = ()

    @property
    def events(self) -> list[Node]:
        """The margins, other than the system's, whose probabilities are shown."""
        return [own.subject for own in self.measures if own.kind is Kind.EVENT and own.subject]

    @property
    def sampled(self) -> list[Measure]:
        """The statistics that are no single probability, and so share one sample."""
        return [measure for measure in self.measures if measure.kind is not Kind.EVENT]

    @property
    def stepwise(self) -> tuple[Requirement, ...]:
        return tuple(own for own in self.requirements if own.is_stepwise)

    @property
    def of_the_cost(self) -> list[Measure]:
        """The statistics in the formula of `minimize`."""
        return measures_in(self.cost) if self.cost else []

    @property
    def has_estimated_cost(self) -> bool:
        return not {*self.of_the_cost}.isdisjoint(self.measures)

    @property
    def required_limits(self) -> list[str]:
        return list(dict.fromkeys(r.limit for r in self.requirements if r.limit))


@dataclass(frozen=True, eq=False)
class Simulator:
    spec: SimulatorSpec
    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]
    # That of the file which declares it. Its paths are relative to this.
    folder: Path
    # The function given to `compile`, for a block that names no code.
    function: Callable[..., Any] | None = None
    # Of one that approximates another, if it is given: the cost of its run over that of the other's.
    relative_cost: float | None = None
    # The runs in its `table`.
    table: RunTable | None = None
    # It is a block's simulator with some inputs replaced, and shares that one's spec and runs.
    is_load_case: bool = False

    @property
    def cost(self) -> float:
        return self.relative_cost or _USUAL_RELATIVE_COST


def one_of_each(simulators: Iterable[Simulator]) -> list[Simulator]:
    """The first of those that share a block, which stands for its runs."""
    firsts: dict[str, Simulator] = {}
    return [own for own in simulators if firsts.setdefault(own.spec.name, own) is own]


@dataclass(frozen=True)
class Response:
    """A lone limit state with a constant side: response = threshold + sign · margin."""

    label: str
    threshold: float
    sign: float
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Problem:
    """The system fails where `margin` ≤ 0, and each limit state where its own margin is."""

    source: Source
    folder: Path
    declared: RandomVector
    declared_simulators: tuple[Simulator, ...]
    # Those of the system.
    limits: Mapping[str, Node]
    margin: Node
    response: Response | None
    imported: tuple[Source, ...]
    # Of each variable, constant, threshold and output that has one.
    units: Mapping[str, str]
    declared_limits: Mapping[str, Node]
    questions: Questions
    # The margins of other events whose probabilities are required or shown, and need a simulator.
    further_margins: tuple[Node, ...] = ()
    # Every probability is conditional on it.
    evidence: Evidence | None = None
    axis: Axis | None = None
    # The `correlation` and `copula` statements, as they are written.
    dependence: tuple[str, ...] = ()
    # Of a view: the variables of the problem that it is of, in its own coordinates.
    viewed: RandomVector | None = None
    # Of each limit state's margin; empty for a plain number.
    margin_units: Mapping[str, str] = field(default_factory=dict)
    # By output: a cheap stand-in for it, and its slopes by each input value of its simulator.
    declared_approximations: Mapping[Node, Node] = field(default_factory=dict)
    gradients: Mapping[Node, Node] = field(default_factory=dict)
    # The variables, outputs and other random values that have a name.
    named: Mapping[str, Node] = field(default_factory=dict)
    # The sampled statistics that a solve of this problem gives. As compiled, those that need a simulator.
    measures: tuple[Measure, ...] = ()

    def alone(self, limit: str | None = None) -> "Problem":
        """This problem with only what the system needs, or with one limit state as the system."""
        return self.of_event(self.margin_of(limit), limit or "")

    def of_event(self, margin: Node, name: str) -> "Problem":
        """This problem with one event as the system, and only what that needs."""
        if margin is self.margin:
            has_more = self.further_margins or self.measures
            return replace(self, further_margins=(), measures=()) if has_more else self
        questions = Questions(tuple(r for r in self.questions.requirements if r.limit == name))
        return replace(
            self,
            limits={name: margin},
            margin=margin,
            response=None,
            questions=questions,
            further_margins=(),
            measures=(),
        )

    def of_values(self, measures: Sequence[Measure], further: Sequence[Node] = ()) -> "Problem":
        """This problem without a system: with these statistics, and the probabilities of these margins."""
        requirements = tuple(
            r for r in self.questions.requirements if self.margin_of(r.limit) in further
        )
        return replace(
            self,
            limits={},
            margin=NEVER,
            response=None,
            questions=replace(self.questions, requirements=requirements),
            further_margins=tuple(further),
            measures=tuple(measures),
            axis=self.axis if further else None,
        )

    @cached_property
    def prior(self) -> "Problem":
        """This problem with nothing observed."""
        return replace(self, evidence=None) if self.evidence else self

    def view(self, margin: Node, whitening: Whitening | None = None) -> "Problem":
        """Another event of the same variables and simulators, perhaps in other coordinates."""
        return replace(
            self,
            margin=margin,
            questions=Questions(),
            further_margins=tuple(self.roots),
            evidence=None,
            axis=None if self.evidence and margin is self.evidence.margin else self.axis,
            viewed=replace(self.vector, whitening=whitening),
        )

    def asking(self, margin: Node, is_prior: bool = False) -> "Problem":
        """Another event of the same variables and simulators, given the evidence unless it `is_prior`."""
        if margin is self.margin and not is_prior:
            return self
        return replace(self.view(margin), evidence=None if is_prior else self.evidence)

    @cached_property
    def passage(self) -> FirstPassage | None:
        """The system's first passage along the axis; None unless one of its limit states is over that."""
        passage = self.axis and FirstPassage(self.axis, self.margin)
        return passage if passage and passage.varies else None

    def margin_of(self, limit: str | None) -> Node:
        return self.margin if limit is None else self.declared_limits[limit]

    def required_pfs(self, margin: Node, of_a_step: bool = False) -> tuple[float, ...]:
        """The values of pf that the requirements on this margin allow, in all or for each step."""
        requirements = (r for r in self.questions.requirements if r.is_stepwise == of_a_step)
        return tuple(r.pf for r in requirements if self.margin_of(r.limit) is margin)

    @cached_property
    def in_series(self) -> set[str]:
        """The limit states whose failure is one of the system."""
        members = ancestry([self.margin], lambda node: node.operation != "min")
        return {name for name, margin in self.limits.items() if margin in members}

    @property
    def roots(self) -> list[Node]:
        """All that a solve computes at a point."""
        subjects = dict.fromkeys(measure.value for measure in self.measures)
        observed = self.evidence.nodes if self.evidence else ()
        return [self.margin, *self.further_margins, *subjects, *observed]

    @cached_property
    def observes_runs(self) -> bool:
        """Whether the evidence rests on a simulator's outputs."""
        return bool(self.evidence and any(map(needs_simulator, self.evidence.nodes)))

    @cached_property
    def nodes(self) -> list[Node]:
        return ancestry(self.roots)

    @cached_property
    def width(self) -> int:
        """The values that a point takes in memory: those of its variables, or of its longest vector."""
        return max(self.vector.width, *(node.size for node in self.nodes))

    def blocks(self, rows: Array) -> list[Array]:
        """Points, or their places, in blocks whose formulas there is room for."""
        return Room.BLOCK.split(rows, self.width)

    @cached_property
    def informed(self) -> list[Variable]:
        """The variables of which the evidence may say something, even if no limit state has them."""
        return self.declared.related_to(ancestry(self.evidence.nodes)) if self.evidence else []

    @cached_property
    def vector(self) -> RandomVector:
        """The variables that reach the failure event or are `informed`; engines work in their
        standard space."""
        informed = [variable.node for variable in self.informed]
        return self.viewed or self.declared.restricted_to([*self.nodes, *informed])

    @cached_property
    def unsplit(self) -> list[Variable]:
        """The discrete variables whose values cannot be taken one by one."""
        return StepCases(self.vector).unresolved(self.margin)

    @cached_property
    def formula(self) -> RolledMargin:
        """The margin as a function of standard space, where there is no simulator."""
        return RolledMargin(self.vector, self.margin)

    @cached_property
    def bytecode(self) -> Bytecode | None:
        """The same for the compiled machine, if that suits it."""
        return bytecode_of(self.vector, self.margin)

    @property
    def is_manual(self) -> bool:
        return any(simulator.spec.manual for simulator in self.simulators)

    @property
    def table(self) -> RunTable | None:
        """The runs of a simulator that is a table, which is then its only one."""
        return next((own.table for own in self.simulators if own.table), None)

    @cached_property
    def simulators(self) -> tuple[Simulator, ...]:
        needed = set(self.nodes)
        return tuple(s for s in self.declared_simulators if needed.intersection(s.outputs))

    @cached_property
    def runs_a_point(self) -> int:
        """The most load cases of one simulator. Different simulators count as one run together."""
        varied = (s for s in self.simulators if not all(node.is_constant for node in s.inputs))
        return max(Counter(simulator.spec.name for simulator in varied).values(), default=1)

    @cached_property
    def approximations(self) -> dict[Node, Node]:
        """Those of the outputs that it needs."""
        needed = set(self.nodes)
        return {y: node for y, node in self.declared_approximations.items() if y in needed}

    @cached_property
    def cheap_simulators(self) -> tuple[Simulator, ...]:
        """Those that only the approximations need."""
        needed = set(ancestry(self.approximations.values()))
        others = (s for s in self.declared_simulators if s not in self.simulators)
        return tuple(s for s in others if needed.intersection(s.outputs))
