"""`reldsl run`."""

import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from reldsl.cli.invocation import Invocation
from reldsl.cli.output import show
from reldsl.errors import bad_call, printable
from reldsl.estimates.status import Status
from reldsl.model import Model, without_cases
from reldsl.problem.problem import Problem
from reldsl.problem.simulator import Pattern, column_names
from reldsl.results.report.text import number, table_text, wrapped
from reldsl.simulators.job import Excerpt, unpack_values
from reldsl.solving.one_run import OneRun, ShownRun, one_run, whole_of
from reldsl.studies.study import Study, Sweep
from reldsl.support.messages import notify, suggest

PLACES = ("median", "design_point")
# Enough to compare a value with the solver's own print of it.
_DIGITS = 7
# A field's thousands of values are in the run's folder.
_MOST_ROWS = 60


def run(invocation: Invocation, at: str) -> None:
    if (at := at.replace("-", "_")) not in PLACES:
        raise bad_call(f"--at takes {' or '.join(PLACES)}, not '{at}'", "or give NAME=VALUE")
    model = without_cases(invocation.model)
    constants, given = _parted(model, invocation.values)
    model = model.with_values(**constants) if constants else model
    for warning in model.warnings:
        print(warning, end="\n\n", file=sys.stderr)
    options, problem = dict(invocation.options), whole_of(model._compiled.problem)
    cache, client = options.pop("cache"), options.pop("client")
    start = _design_point(model, cache, options) if at == "design_point" else {}
    with model._resources(cache, client, is_shared=False, problem=problem) as resources:
        found = one_run(problem, start | given, resources)
    place = f"at the {at.replace('_', ' ')}" + f", but for {', '.join(invocation.values)}" * bool(
        given
    )
    show("\n\n".join(_sections(problem, found, place)))


def _parted(model: Model, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, float]]:
    """The values of constants, and those of the variables' elements."""
    variables = model._compiled.problem.declared.variables
    elements = {name: [name] for variable in variables for name in variable.names}
    elements |= {variable.name: variable.names for variable in variables}
    constants: dict[str, Any] = {}
    given: dict[str, float] = {}
    for name, value in values.items():
        if name in model._compiled.constants:
            constants[name] = value
        elif (names := elements.get(name.replace(" ", ""))) is None:
            known = [*(variable.name for variable in variables), *model._compiled.constants]
            help = suggest(name, known, f"it has: {', '.join(known)[:200]}")
            raise bad_call(f"the model has no variable, const or threshold '{name}'", help)
        elif isinstance(value, list) and len(value) != len(names):
            raise bad_call(
                f"'{name}' cannot be set to {len(value)} values", f"give {len(names)}, or one"
            )
        else:
            spread = value if isinstance(value, list) else [value] * len(names)
            given.update(zip(names, spread, strict=True))
    return constants, given


def _design_point(model: Model, cache: Any, solver: Mapping[str, Any]) -> dict[str, float]:
    """The design point of a solve that makes no run, and so replays or starts from the stored ones."""
    single = Sweep(model._compiled, model._variants, [{}], solver)
    with model._resources(cache, None, is_shared=False) as resources:
        (result,) = single.results(Study(replace(resources, may_run=False)))
    if result._status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if result.design_point is None:
        message, help = "the solve gives no design point", "give the values as NAME=VALUE"
        if result._status is Status.WAITING:
            message = "the stored runs give no design point, and finding one takes many runs"
            help = f"use 'reldsl solve' first, with the same flags; or {help}"
        raise bad_call(message, help)
    if not result.converged:
        notify("the design point is rough, since the stored runs do not make this solve converge.")
    return {name: value for name, value in result.design_point.items() if value is not None}


def _sections(problem: Problem, found: OneRun, place: str) -> Iterator[str]:
    yield f"variables {place}\n{_table(_rows(found.variables, problem.units))}"
    for run in found.runs:
        yield "\n".join(_of_simulator(run))
    rows = [
        (name, f"{number(margin, _DIGITS)} {problem.margin_units[name]}".rstrip(), _state(margin))
        for name, margin in found.margins.items()
    ]
    if rows:
        yield f"margins\n{_table(rows)}"
    if found.warnings:
        yield "\n".join(wrapped("warning: ", warning) for warning in found.warnings)


def _state(margin: float) -> str:
    return "fails" if margin <= 0 else "safe" if margin > 0 else "undefined"


def _rows(values: Mapping[str, float], units: Mapping[str, Any]) -> list[tuple[str, ...]]:
    return [
        (name, f"{number(value, _DIGITS)} {units.get(name.partition('[')[0], '')}".rstrip())
        for name, value in values.items()
    ]


def _table(rows: Sequence[tuple[str, ...]], indent: str = "  ") -> str:
    more = f"\n… and {len(rows) - _MOST_ROWS:,} more" * (len(rows) > _MOST_ROWS)
    return textwrap.indent(table_text([*rows[:_MOST_ROWS]]) + more, indent)


def _of_simulator(run: ShownRun) -> Iterator[str]:
    spec, outcome, units = run.spec, run.outcome, dict(run.spec.units)
    yield f"simulator {spec.name}, in {outcome.seconds:.2f} s"
    inputs = dict(zip(column_names(spec.inputs), run.inputs, strict=True))
    yield f"  inputs\n{_table(_rows(inputs, units), '    ')}\n  outputs"
    outputs = dict(
        zip(column_names(spec.outputs), unpack_values(outcome.outputs or b""), strict=True)
    )
    patterns, excerpts = ({p.output: p for p in spec.patterns}, list(outcome.excerpts))
    width = max(map(len, outputs))
    for name, value in _rows(outputs, units)[:_MOST_ROWS]:
        if pattern := patterns.get(name.partition("[")[0]):
            excerpts.remove(excerpt := next(e for e in excerpts if e.output == pattern.output))
            yield f"    {name:{width}}  {value}  {_source(pattern, excerpt)}"
            before = printable(excerpt.text[: excerpt.start]).expandtabs()
            yield f"      | {excerpt.text.expandtabs()}\n      | {' ' * len(before)}{'^' * excerpt.width}"
        else:
            yield f"    {name:{width}}  {value}" + "  from outputs.json" * bool(spec.command)
    if len(outputs) > _MOST_ROWS:
        yield f"    … and {len(outputs) - _MOST_ROWS:,} more"
    if outcome.log and not spec.command:
        yield f"  end of its output\n{textwrap.indent(outcome.log, '    | ')}"
    if outcome.folder:
        yield f"  folder: {outcome.folder}"


def _source(pattern: Pattern, excerpt: Excerpt) -> str:
    place, reduction = f"{pattern.file}, line {excerpt.line:,}", pattern.reduction or "last"
    if excerpt.matches == 1:
        return f"from {place}"
    of = f"the {reduction} of {excerpt.matches:,} {'absolute ' * pattern.is_absolute}values"
    return f"{of}, {'the last in' if reduction in ('sum', 'mean') else 'from'} {place}"
