"""`reldsl check`."""

import sys
from pathlib import Path

from reldsl.cli.invocation import ExitStatus
from reldsl.cli.output import show
from reldsl.errors import ModelError
from reldsl.model import Model, compile
from reldsl.problem.problem import one_of_each
from reldsl.results.report.contents import code_of
from reldsl.results.report.shown import shown_tables
from reldsl.results.report.text import counted, number, one_line, table_text, wrapped
from reldsl.results.report.variables import variable_notes, variable_table
from reldsl.solving.shown_values import shown_fields
from reldsl.support.messages import listed


def check(paths: list[Path], cases: Path | None = None) -> ExitStatus:
    status = ExitStatus.DONE
    for index, path in enumerate(paths):
        try:
            model = compile(path, cases=cases)
            text = _describe(path, model)
        except ModelError as error:
            print(error, end="\n\n", file=sys.stderr)
            status = ExitStatus.BAD_CALL
            continue
        for warning in model.warnings:
            print(warning, end="\n\n", file=sys.stderr)
        show("\n" * bool(index) + text)
    return status


def _describe(path: Path, model: Model) -> str:
    problem, plan = model._compiled.problem, model._plan({})
    notes = variable_notes(problem.declared)
    notes += [f"limit states: {', '.join(problem.limits)}"] * bool(problem.limits)
    if axis := problem.axis:
        ends = f"{number(axis.at[0], 6)} to {number(axis.at[-1], 6)} {axis.unit}".rstrip()
        notes.append(f"axis {axis.name}: {len(axis.at):,} points from {ends}")
        if axis.is_pointwise:
            notes.append(f"system: its limit states must fail at the same point of {axis.name}")
        elif problem.passage and problem.passage.joins_places:
            notes.append(
                f"system: its limit states may fail at different points of {axis.name}; "
                f"add 'over {axis.name}' to it if they must fail at the same one"
            )
    notes += [f"observes {text}" for text in (problem.evidence.texts if problem.evidence else ())]
    questions = problem.questions
    known = [own for own in questions.shown if own.is_known(questions.measures)]
    if others := [own.name for own in questions.shown if own not in known]:
        notes.append(f"shows, once solved: {', '.join(others)}")
    notes += [f"requires {own.text}" for own in questions.requirements]
    notes += [f"requires {own.text}" for own in questions.on_values]
    fields = {"shown": shown_fields(problem, {}, known), "units": problem.units, "over": None}
    for name, (low, high, _, is_shared) in problem.questions.ranges.items():
        ends = f"{number(low, 6)} and {number(high, 6)} {problem.units.get(name, '')}"
        notes.append(f"designs {name} between {ends.rstrip()}" + " for all cases" * is_shared)
    if cases := model._compiled.cases:
        names, labels = ", ".join(cases.names), listed([one_line(c.label) for c in cases.rows])
        notes.append(f"{counted(len(cases.rows), 'case')}, which set {names}: {labels}")
    for word, aided in (
        ("an approximation", problem.approximations),
        ("a gradient", problem.gradients),
    ):
        notes += [f"{output.detail} has {word}" for output in aided]
    for simulator in one_of_each((*problem.simulators, *problem.cheap_simulators)):
        spec = simulator.spec
        code = code_of(spec) or "no code named; bind a function from Python"
        notes.append(f"simulator {spec.name}: {code}")
        if simulator in problem.cheap_simulators:
            notes[-1] += f"; cheap, at a relative cost of {simulator.cost:g}"
        if ports := [f"{name} in {unit}" for name, unit in spec.units]:
            notes[-1] += f"; {', '.join(ports)}"
        if (count := sum(own.spec is spec for own in problem.simulators)) > 1:
            notes[-1] += f"; {count} load cases, each a run"
    if problem.imported:
        notes.append(f"imports: {', '.join(source.name for source in problem.imported)}")
    blocks = [
        f"{path}: no errors",
        table_text(variable_table(problem)) * bool(problem.declared.variables),
        *map(table_text, shown_tables(fields)),
        "\n".join(wrapped("", note) for note in notes),
        wrapped("plan: ", " ".join([plan.reason, *plan.advice])),
    ]
    return "\n\n".join(filter(None, blocks))
