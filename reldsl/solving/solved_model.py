"""What a result can still tell once its solve has ended: its runs, samples and predictions."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from reldsl.errors import bad_call
from reldsl.integration.sampler import even_sample
from reldsl.problem.graph import Node, Program, ancestry, from_rows, to_rows
from reldsl.problem.problem import NEVER, Problem, Questions, Simulator, one_of_each
from reldsl.problem.simulator import RunTable, column_names, element_names
from reldsl.responses.black_box import SAME_CONSTANT, ports_of
from reldsl.responses.responses import Evaluated, Responses
from reldsl.sampling.streams import substream
from reldsl.support.arrays import Array
from reldsl.support.memory import BUDGET
from reldsl.support.messages import listed, suggest
from reldsl.support.threads import serial_blas

if TYPE_CHECKING:
    from reldsl.learning.models.composed import ComposedMargin

# A fit whose leave-one-out error is a greater part of the runs' spread gives no sample worth having.
_POOREST_FIT = 0.5


@dataclass(frozen=True)
class SolvedModel:
    problem: Problem
    seed: int
    # The runs of each of the problem's simulators.
    tables: Callable[[], Sequence[RunTable]]
    # With several simulators: the runs of the black box that they make up, if a surrogate learnt from them.
    joint_runs: RunTable | None = None
    # That of the solve. A stored result has none, and fits one to its runs when that is first needed.
    surrogate: "ComposedMargin | None" = None
    # Else they lie about design points, and show nothing of the rest.
    are_runs_spread: bool = True

    def runs(self) -> dict[str, Array]:
        pairs, parts = [*zip(one_of_each(self.problem.simulators), self.tables(), strict=True)], []
        for simulator, (inputs, outputs, chosen_by) in pairs:
            names = column_names(simulator.spec.inputs + simulator.spec.outputs)
            columns = dict(zip(names, np.hstack([inputs, outputs]).T, strict=True))
            labels = {"simulator": [simulator.spec.name] * len(inputs)} if pairs[1:] else {}
            parts.append((columns, labels | {"chosen_by": chosen_by}, np.full(len(inputs), np.nan)))
        numbers = {
            name: np.concatenate([columns.get(name, none) for columns, _, none in parts])
            for name in dict.fromkeys(name for columns, *_ in parts for name in columns)
        }
        words = {
            key: np.array([word for _, labels, _ in parts for word in labels[key]], str)
            for key in (parts[0][1] if parts else ())
        }
        return words | numbers if words.keys() & numbers.keys() else numbers | words

    @cached_property
    def _fits(self) -> "list[ComposedMargin]":
        """Together they give every output that can be given, and the first of them that has it counts."""
        from reldsl.learning.refitting import refitted

        problem, fits = self.problem, [self.surrogate] if self.surrogate else []
        if len(problem.simulators) == 1:
            outputs = problem.simulators[0].outputs
            lacking = [node for node in outputs if not (fits and node in fits[0].box.outputs)]
            own = self.tables()[0]
            values = from_rows(outputs, own.outputs)
            table = own._replace(outputs=to_rows([values[n] for n in lacking], len(own.inputs)))
            problem = replace(problem.of_values((), lacking), evidence=None)
            refit = refitted(problem, table) if lacking else None
        else:
            refit = refitted(problem, self.joint_runs) if self.joint_runs and not fits else None
        return [*fits, *filter(None, [refit])]

    @cached_property
    def _as_declared(self) -> "SolvedModel | None":
        """For the load cases of one simulator: its block as it stands, with the runs of them all."""
        used = self.problem.simulators
        if len(one_of_each(used)) != 1 or not any(own.is_load_case for own in used):
            return None
        block = next(own for own in self.problem.declared_simulators if own.spec is used[0].spec)
        problem = replace(self.problem.of_values((), block.outputs), evidence=None)
        return SolvedModel(problem, self.seed, self.tables)

    def predict(self, columns: Any) -> dict[str, dict[str, Array]]:
        if self._as_declared:
            return self._as_declared.predict(columns)
        if not self.problem.simulators:
            raise bad_call(
                "the model has no simulator, and so no surrogate", "use sample for its values"
            )
        with serial_blas():
            if not self._fits:
                raise bad_call(
                    "no surrogate can be fitted to these runs", "solve with method = active"
                )
            predicted: dict[str, dict[str, Array]] = {}
            for fit in self._fits[::-1]:
                mean, std = fit.predict_outputs(self._inputs(fit, columns))
                means, stds = (from_rows(fit.box.outputs, own.T) for own in (mean, std))
                predicted |= {n.detail: {"mean": means[n].T, "std": stds[n].T} for n in means}
        names = (port.name for own in self.problem.simulators for port in own.spec.outputs)
        return {name: predicted[name] for name in names if name in predicted}

    def _inputs(self, fit: "ComposedMargin", columns: Any) -> Array:
        """The black box's inputs. A constant that is left out is the model's."""
        if not hasattr(columns, "keys"):
            raise bad_call("predict takes columns by name", 'write predict({"load": [1.0, 1.2]})')
        ports, found = _port_names(self.problem.simulators), list[tuple[str, Array]]()
        for node in ports_of(self.problem).inputs:
            if (name := ports.get(node)) is None:
                raise bad_call("these simulators' inputs do not fix their outputs", "use sample")
            names = element_names(name, node.length)
            if name in columns and node.length:
                whole = _numbers(columns, name, 2)
                if whole.shape[1] != node.length:
                    raise bad_call(
                        f"'{name}' must have a row of {node.length} values for each point"
                    )
                found += zip(names, whole.T, strict=True)
            elif all(own in columns for own in names):
                found += [(own, _numbers(columns, own, 1)) for own in names]
            elif node.is_constant:
                found += zip(names, node.detail.reshape(-1, 1), strict=True)
            else:
                help = suggest(
                    name, [*map(str, columns.keys())], f"give {listed([*ports.values()])}"
                )
                raise bad_call(f"there is no column for the input '{name}'", help)
        if len({len(values) for _, values in found} - {1}) > 1:
            raise bad_call(
                "the columns differ in length", "give each input one value, or one a point"
            )
        inputs = np.column_stack(np.broadcast_arrays(*(values for _, values in found)))
        for (name, _), column, fixed in zip(found, inputs.T, fit.fixed_inputs, strict=True):
            if (np.abs(column - fixed) > SAME_CONSTANT * abs(fixed)).any():
                message = (
                    f"'{name}' is {fixed:g} in every run, so the surrogate knows no other value"
                )
                raise bad_call(message, "sweep it, and predict from a result of that")
        return inputs

    def sample(self, count: Any, given: Any) -> dict[str, Array]:
        problem = self.problem
        if given not in (None, "failure"):
            raise bad_call(
                f"a sample cannot be given {given!r}", 'write given="failure", or leave it out'
            )
        if given and not problem.limits:
            raise bad_call("the model has no limit state, and so no failures", "leave 'given' out")
        width = problem.declared.width + sum(node.size for node in problem.named.values())
        if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < 1:
            raise bad_call(f"a sample cannot have {count!r} rows", "give a whole number from 1")
        if int(count) * width > BUDGET:
            message = f"the sample would have more than the limit of {BUDGET:,} values"
            raise bad_call(message, f"take at most {BUDGET // width:,} rows")
        margin, observed = problem.margin if given else NEVER, problem.evidence
        with serial_blas():
            responses = _Fitted(self._whole(margin), self._sound_fits)
            if not all(map(responses.gives, [margin, *(observed.nodes if observed else ())])):
                message = "this sample needs a surrogate, and the runs give none that fits"
                raise bad_call(message, "solve with method = active, or with more runs")
            rng = substream(np.random.default_rng(self.seed), "sample")
            if (u := even_sample(responses, int(count), bool(given), rng)) is None:
                raise bad_call(
                    f"no point was found that {'fails' if given else 'suits the evidence'}"
                )
            named = {name: node for name, node in problem.named.items() if responses.gives(node)}
            values = responses.recall(u).compute(Program(named.values()))
        used = set(problem.nodes)
        if lacking := [n for n, node in problem.named.items() if n not in named and node in used]:
            warnings.warn(
                f"No surrogate gives {listed(lacking)}, so the sample lacks that.", stacklevel=3
            )
        return {
            element: column
            for (name, node), own in zip(named.items(), values, strict=True)
            for element, column in zip(
                element_names(name, node.length), np.array(own, ndmin=2), strict=True
            )
        }

    def _whole(self, margin: Node) -> Problem:
        """The problem with this margin, and every declared variable."""
        problem = self.problem
        asked = replace(problem, margin=margin, viewed=problem.declared, questions=Questions())
        return replace(asked, axis=None, further_margins=(), measures=())

    @property
    def _sound_fits(self) -> "list[tuple[ComposedMargin, Program]]":
        if not (self.problem.simulators and self.are_runs_spread):
            return []
        inputs = Program(ports_of(self.problem).inputs)
        return [
            (own, inputs)
            for own in self._fits
            if own is self.surrogate or np.median([fit.misfit for fit in own.fits]) <= _POOREST_FIT
        ]


class _Fitted(Responses):
    """The formulas, with each output by the first fit that has it."""

    def __init__(self, problem: Problem, fits: "Sequence[tuple[ComposedMargin, Program]]") -> None:
        super().__init__(problem)
        self._fits = fits

    def gives(self, node: Node) -> bool:
        known = {output for fit, _ in self._fits for output in fit.box.outputs}
        return known.issuperset(
            own for own in ancestry([node], known.__contains__) if own.operation == "output"
        )

    def complete(self, u: Array, may_run: bool, is_expendable: Array | None = None) -> Evaluated:
        values = self.problem.vector.to_physical(u)
        for fit, program in self._fits[::-1]:
            outputs = fit.predict_outputs(to_rows(program(values, len(u)), len(u)), False)[0]
            values |= from_rows(fit.box.outputs, outputs.T)
        return Evaluated(values, np.zeros(len(u)))


def _port_names(simulators: Sequence[Simulator]) -> dict[Node, str]:
    return {
        node: port.name
        for simulator in simulators
        for node, port in zip(simulator.inputs, simulator.spec.inputs, strict=True)
    }


def _numbers(columns: Mapping[str, Any], name: str, dimensions: int) -> Array:
    try:
        values = np.array(columns[name], float, ndmin=dimensions)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != dimensions or not values.size or not np.isfinite(values).all():
        raise bad_call(
            f"the column '{name}' must hold finite numbers", "give them in the port's unit"
        )
    return values
