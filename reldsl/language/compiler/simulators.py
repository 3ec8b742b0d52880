"""Simulator blocks. Their files are looked at, never run."""

import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from reldsl.errors import Fault, Remark
from reldsl.files.table import read_runs
from reldsl.files.text import read_template
from reldsl.language.compiler import unit_rules
from reldsl.language.compiler.brackets import compile_unit, is_unit, warn_if_also_unit
from reldsl.language.compiler.expressions import (
    compile_constant,
    compile_length,
    compile_number,
    compile_value,
    one_number,
)
from reldsl.language.compiler.scope import Reported, Scope, Value
from reldsl.language.compiler.vectors import refuse_matrix, refuse_threshold
from reldsl.language.syntax import tree
from reldsl.problem.graph import Node, is_whole_number
from reldsl.problem.problem import Simulator
from reldsl.problem.simulator import (
    REDUCTIONS,
    Pattern,
    Port,
    RunTable,
    SimulatorSpec,
    column_names,
    plain_path,
    sheet_name,
    template_faults,
)
from reldsl.support.command_lines import split_command
from reldsl.support.messages import suggest
from reldsl.support.portable import relative_name
from reldsl.units.unit import PLAIN, Unit


class Output(NamedTuple):
    name: tree.Name
    length: int | None
    unit: Unit


def compile_input(scope: Scope, item: tree.Expression) -> tuple[str, Value]:
    name, written = item, None
    if isinstance(item, tree.Index) and not item.last and tree.unit_names(item.first):
        name, written = item.base, item.first
    if not isinstance(name, tree.Name):
        raise Fault("an input must be a name", "name this value with 'let' first")
    value = compile_value(scope, name)
    refuse_threshold(value.node, item.span, "a simulator")
    refuse_matrix(value, "an input")
    if written is None:
        _check_derived(scope, name, value.unit)
        return name.text, value
    if value.node.length and not value.unit and not is_unit(scope, written):
        raise Fault("an input must be a name", "name this element with 'let' first")
    unit = compile_unit(scope, written)
    if not unit_rules.are_alike(value.unit, unit) or not (
        value.unit or value.unit.is_computed or unit.is_number
    ):
        fault = unit_rules.mismatch(
            "convert this", (f"'{name.text}'", value.unit), ("the port", unit)
        )
        raise fault if value.unit else Fault(fault.message, f"declare {name.text} with its unit")
    return name.text, Value(unit_rules.converted(value, unit), unit)


def _check_derived(scope: Scope, name: tree.Name, unit: Unit) -> None:
    """The unit of a formula's result is whichever its terms happened to leave."""
    if not unit.is_computed or unit.is_number:
        return
    if len(unit.powers) > 1 and unit not in scope.written_units:
        message = f"'{name.text}' comes from a formula, in {unit}"
        raise Fault(message, f"say which unit the simulator expects, as in {name.text} [...]")
    message = f"'{name.text}' comes from a formula, and reaches the simulator in {unit}"
    scope.warn(name.span, message, f"confirm it or name another unit: {name.text} [{unit}]")


def compile_output(scope: Scope, item: tree.Expression) -> Output:
    match item:
        case tree.Name():
            return Output(item, None, PLAIN)
        case tree.Index(base=tree.Name() as name, last=None):
            if is_unit(scope, item.first):
                return Output(name, None, compile_unit(scope, item.first))
            warn_if_also_unit(scope, item.first, "a length")
            return Output(name, compile_length(scope, item.first), PLAIN)
        case tree.Index(base=tree.Index(base=tree.Name() as name, last=None) as sized, last=None):
            return Output(name, compile_length(scope, sized.first), compile_unit(scope, item.first))
    raise Fault("an output must be a new name", "as in [tip [mm], drift[10] [mm]]")


# --- Simulator blocks. Their files are looked at, never run.

FLAGS = ("vectorized", "shell", "discontinuous", "cache", "manual")
KEYS = (
    *("python", "command", "table", "inputs", "outputs", "files", "templates"),
    *("timeout", "retries", "on_error", "version", "relative_cost", *FLAGS),
)
_MANUAL_KEYS = ("manual", "inputs", "outputs", "files", "on_error", "discontinuous", "version")
_TABLE_KEYS = ("table", "inputs", "outputs", "discontinuous")
# The keys by which a block has runs of its own, and so takes no function.
_OWN_RUNS = {
    "table": "is a table",
    "manual": "is manual",
    **dict.fromkeys(("python", "command"), "names its own code"),
}
# With fewer, no fit can be tested at all.
_FEWEST_IN_A_TABLE = 3
# Two runs whose inputs agree to this many digits are at one place.
_SAME_DIGITS = 12
POLICIES = ("stop", "failure", "safe", "unknown")
_READ_FORM = 'write name = read("result file", "regular expression")'


def compile_simulator(
    scope: Scope, statement: tree.Simulator, function: Callable[..., Any] | None
) -> Simulator | None:
    """Declares the outputs even if the block has faults, so that their uses raise no more."""
    known_errors = scope.error_count
    block = _Block(scope, statement, scope.place.folder)
    inputs = block.inputs()
    nodes, units = (tuple(v.node for v in inputs.values()), {n: v.unit for n, v in inputs.items()})
    outputs = []
    for name, length, unit in block.outputs():
        # Nothing says whether an output is a count, so it is taken as one that may be.
        span = scope.placed(name.span)
        outputs.append(Node("output", nodes, length, name.text, span, is_stepped=True))
        scope.declare(name, "output", Value(outputs[-1], unit))
        units[name.text] = unit
        if name.text in block.reads and (symbol := scope.find(name.text)):
            symbol.uses.append(scope.placed(block.reads[name.text].key.span))
    options = block.options()
    # It changes no run, and so is no part of what a worker or the store knows of the simulator.
    cost = options.pop("relative_cost", None)
    spec = SimulatorSpec(
        statement.name.text,
        tuple(Port(name, value.node.length) for name, value in inputs.items()),
        tuple(Port(node.detail, node.length) for node in outputs),
        whole=tuple(
            name for name, value in inputs.items() if is_whole_number(value.node, scope.counts)
        ),
        units=tuple((name, unit) for name, unit in units.items() if unit),
        **options,
    )
    if scope.error_count > known_errors:
        return None
    table = None
    with scope.recovering(statement.name.span):
        block.check(spec, is_bound=function is not None)
        if spec.table:
            spec, table = replace(spec, cache=False), block.table(spec)
    return Simulator(spec, nodes, tuple(outputs), scope.place.folder, function, cost, table)


def beside(simulator: Simulator, folder: Path) -> Simulator:
    """A manual simulator has its file of runs in the model's folder, wherever it is declared."""
    spec = simulator.spec
    if not spec.manual or simulator.folder == folder:
        return simulator
    files = tuple(plain_path(relative_name(simulator.folder / name, folder)) for name in spec.files)
    return replace(simulator, spec=replace(spec, files=files), folder=folder)


def _text(value: tree.Expression) -> str:
    if not isinstance(value, tree.String) or not value.value.strip():
        raise Fault("text belongs here", 'write it in quotes, as in "beam.py"', value.span)
    return value.value


def _word(value: tree.Expression, choices: tuple[str, ...]) -> str:
    word = getattr(value, "text", None) or str(getattr(value, "value", ""))
    if word.casefold() not in choices:
        raise Fault("this is not one of the choices", f"write {' or '.join(choices)}", value.span)
    return word.casefold()


def _items(value: tree.Expression) -> tuple[tree.Expression, ...]:
    return value.items if isinstance(value, tree.Vector) else (value,)


def _holds_read(value: tree.Expression) -> bool:
    waiting = [value]
    while waiting and not _is_call(waiting[-1], ("read",)):
        waiting += tree.parts_of(waiting.pop())
    return bool(waiting)


def _is_call(value: tree.Expression, names: tuple[str, ...]) -> bool:
    return isinstance(value, tree.Call) and value.function.text in names


def _unwrapped(value: tree.Expression, names: tuple[str, ...]) -> tuple[str, tree.Expression]:
    """The function round it, if it is one of these, and what that holds."""
    if isinstance(value, tree.Call) and _is_call(value, names) and len(tree.parts_of(value)) == 1:
        return value.function.text, tree.parts_of(value)[0]
    return "", value


class _Block:
    def __init__(self, scope: Scope, statement: tree.Simulator, folder: Path) -> None:
        self._scope, self._name, self._folder = scope, statement.name, folder
        self.reads: dict[str, tree.Entry] = {}
        others = []
        for entry in statement.entries:
            if _holds_read(entry.value):
                self.reads[entry.key.text] = entry
            else:
                others.append(entry)
        self._entries = scope.entries(tuple(others))

    def _listed(self, key: str) -> tuple[tree.Expression, ...]:
        items = _items(self._entries[key].value) if key in self._entries else ()
        if not items:
            message = f"simulator '{self._name.text}' has no {key}"
            self._scope.error(self._name.span, message, f"add {key} = [a, b]")
        return items

    def inputs(self) -> dict[str, Value]:
        inputs: dict[str, Value] = {}
        for item in self._listed("inputs"):
            with self._scope.recovering(item.span):
                name, value = compile_input(self._scope, item)
                if inputs.setdefault(name, value) is not value:
                    raise Fault(f"'{name}' is listed twice", "keep one")
        return inputs

    def outputs(self) -> list[Output]:
        outputs: list[Output] = []
        for item in self._listed("outputs"):
            count, name = len(outputs), item
            with self._scope.recovering(item.span):
                outputs.append(compile_output(self._scope, item))
            while isinstance(name, tree.Index):
                name = name.base
            if len(outputs) == count and isinstance(name, tree.Name):
                self._scope.declare(name, "output")
        return outputs

    def options(self) -> dict[str, Any]:
        options: dict[str, Any] = {}
        for key, entry in self._entries.items():
            with self._scope.recovering(entry.value.span):
                if key not in KEYS:
                    help = suggest(key, KEYS, f"the keys are {', '.join(KEYS)}")
                    raise Fault(f"a simulator has no key '{key}'", help, entry.key.span)
                if key not in ("inputs", "outputs"):
                    options[key] = self._option(key, entry.value)
        patterns = []
        for output, entry in self.reads.items():
            with self._scope.recovering(entry.value.span):
                patterns.append(self._pattern(output, entry.value))
        return {**options, "patterns": tuple(patterns)}

    def _option(self, key: str, value: tree.Expression) -> Any:
        if key in FLAGS:
            return _word(value, ("true", "false")) == "true"
        if key == "on_error":
            return _word(value, POLICIES)
        if key in ("files", "templates"):
            return tuple(self._existing(item, _text(item)) for item in _items(value))
        if key == "table":
            return self._existing(value, _text(value))
        if key == "timeout":
            node, unit, _ = compile_constant(self._scope, value, "a time-out")
            if unit and unit.dimensions != (("time", 1),):
                raise Fault(f"the time-out is {unit.in_words}", "give a time, as in 2 [hour]")
            seconds = one_number(node, value.span, "a time-out") * unit.scale
            if seconds <= 0:
                raise Fault("the time-out must be positive", "give it in seconds")
            return seconds
        if key == "retries":
            retries = compile_number(self._scope, value, "the number of retries")
            if retries < 0 or not retries.is_integer():
                raise Fault("'retries' must be a whole number", "write 0 or more")
            return int(retries)
        if key == "relative_cost":
            cost = compile_number(self._scope, value, "a relative cost")
            if not 0 < cost < 1:
                help = "give its run's cost over that of the costly one, as in 0.01"
                raise Fault("'relative_cost' must lie between 0 and 1", help)
            return cost
        if key == "version" and isinstance(value, tree.Number):
            return self._scope.text(value.span)
        if key == "python":
            home, _, function = _text(value).rpartition(":")
            if not home or not all(part.isidentifier() for part in function.split(".")):
                raise Fault("this names no function", 'write "file.py:name" or "module:name"')
            return f"{self._existing(value, home) if home.endswith('.py') else home}:{function}"
        return _text(value)

    def _existing(self, item: tree.Expression, name: str) -> str:
        path = self._folder / plain_path(name)
        if not path.exists():
            beside = [other.name for other in path.parent.glob("*")]
            help = suggest(path.name, beside, "paths are relative to the model file")
            raise Fault(f"there is no file '{name}'", help, item.span)
        return plain_path(name)

    def _pattern(self, output: str, written: tree.Expression) -> Pattern:
        reduction, call = _unwrapped(written, REDUCTIONS)
        absolute, call = _unwrapped(call, ("abs",))
        if not (isinstance(call, tree.Call) and _is_call(call, ("read",))):
            help = (
                f"round read(...) may stand abs, and round that one of {', '.join(REDUCTIONS)}; "
                "compute anything else with 'let'"
            )
            raise Fault("this is no way to read an output", help)
        if len(call.positional) != 2 or call.named:
            raise Fault("read takes a file and a pattern", _READ_FORM)
        file, regex = map(_text, call.positional)
        try:
            groups = re.compile(regex).groups
        except (re.error, RecursionError, OverflowError) as error:
            message = f"this is not a regular expression: {error}"
            raise Fault(message, _READ_FORM, call.positional[1].span) from None
        if not groups:
            help = r"put the number in brackets, as in tip\s+(\S+)"
            raise Fault("this pattern captures nothing", help, call.positional[1].span)
        return Pattern(output, plain_path(file), regex, reduction, bool(absolute))

    def check(self, spec: SimulatorSpec, is_bound: bool) -> None:
        entries: Mapping[str, tree.Entry] = {**self.reads, **self._entries}
        if is_bound and (key := next((k for k in _OWN_RUNS if getattr(spec, k)), None)):
            help = f"remove '{key}' from the block, or do not pass a function"
            raise Fault(f"simulator '{spec.name}' {_OWN_RUNS[key]} and cannot be bound", help)
        if spec.table:
            self._check_table(entries)
        if spec.manual:
            self._check_manual(spec, entries)
        if spec.python and spec.command:
            raise Fault("a simulator has 'python' or 'command', not both", "keep one")
        misplaced = ["vectorized"] if spec.command else ["shell", "templates", *self.reads]
        for key in misplaced:
            if key in entries:
                owner = "a Python function" if spec.command else "a command"
                raise Fault(f"'{key}' belongs to {owner}", "remove it", entries[key].key.span)
        if spec.command:
            self._check_placeholders(spec, entries["command"].value)
        if spec.command and not spec.shell:
            self._check_words(spec.command, entries["command"].value)
        outputs = [port.name for port in spec.outputs]
        for output, entry in self.reads.items():
            if output not in outputs:
                help = suggest(output, outputs, "add it to 'outputs'")
                raise Fault(f"'{output}' is not an output", help, entry.key.span)
        for file in spec.templates:
            span = entries["templates"].value.span
            text, _ = read_template(self._folder / file)
            faults = list(template_faults(file, text, column_names(spec.inputs)))
            for _, fault in faults[:20]:
                self._scope.error(span, fault.message, fault.help)
            if faults:
                raise Reported

    def table(self, spec: SimulatorSpec) -> RunTable:
        scope, span, remarks = self._scope, self._entries["table"].value.span, list[Remark]()
        inputs, outputs = column_names(spec.inputs), column_names(spec.outputs)
        try:
            path = self._folder / spec.table
            rows, lines = read_runs(path, inputs, outputs, remarks.append, dict(spec.units))
        except Fault as fault:
            raise Fault(fault.message, fault.help, span) from None
        finally:
            for remark in (own for own in remarks if own.help):
                scope.warn(span, *remark)
        first_at: dict[tuple[str, ...], int] = {}
        written = [tuple(f"{x:.{_SAME_DIGITS}g}" for x in row) for row in rows]
        for place, row in enumerate(written):
            earlier = first_at.setdefault(row[: len(inputs)], place)
            for name, one, other in zip(inputs + outputs, written[earlier], row, strict=True):
                if one != other:
                    message = (
                        f"{path.name}: lines {lines[earlier]} and {lines[place]} have the same inputs, "
                        f"but '{name}' is {one} in one and {other} in the other"
                    )
                    raise Fault(
                        message, "remove the wrong row, or add the input that differs", span
                    )
        if len(first_at) < _FEWEST_IN_A_TABLE:
            raise Fault(f"{path.name} has too few runs to learn from", "give at least 3", span)
        # In one order, so that the result does not depend on how the file is sorted.
        values = np.array(sorted(rows[place] for place in first_at.values()))
        scope.read_numbers.append(values)
        scope.read_columns.append(hashlib.sha256(values.astype("<f8").tobytes()).hexdigest())
        return RunTable(values[:, : len(inputs)], values[:, len(inputs) :], [])

    @staticmethod
    def _check_table(entries: Mapping[str, tree.Entry]) -> None:
        for key in (key for key in entries if key not in _TABLE_KEYS):
            help = (
                "remove it; to add old runs to a simulator that can run, use 'reldsl cache import'"
            )
            raise Fault(f"a table of runs takes no '{key}'", help, entries[key].key.span)

    @staticmethod
    def _check_manual(spec: SimulatorSpec, entries: Mapping[str, tree.Entry]) -> None:
        for key, entry in entries.items():
            if key not in _MANUAL_KEYS and not (key == "cache" and spec.cache):
                help = f"remove it, or remove 'manual'; a person makes the runs in {sheet_name(spec.name)}"
                raise Fault(f"a manual simulator takes no '{key}'", help, entry.key.span)

    def _check_placeholders(self, spec: SimulatorSpec, command: tree.Expression) -> None:
        """Double braces that name nothing of the model may be the program's own."""
        ports = [port.name for port in spec.inputs]
        for name, fault in template_faults("", spec.command, column_names(spec.inputs)):
            if name.partition("[")[0] in ports:
                raise Fault(fault.message, fault.help, command.span)
            if re.fullmatch(r"[^\W\d]\w*", name) and (
                self._scope.find(name) or suggest(name, ports)
            ):
                message = f"{fault.message}, so its placeholder reaches the program as it stands"
                self._scope.warn(command.span, message, fault.help)

    @staticmethod
    def _check_words(command: str, value: tree.Expression) -> None:
        try:
            split_command(command)
        except ValueError as error:
            raise Fault(f"the command is incomplete: {error}", "close it", value.span) from None
        # In quotes or after a backslash, a sign is a word for the program, as find's ';' is.
        for word in re.sub(r"""\\.|"(\\.|[^"\\])*"|'[^']*'""", "_", command).split():
            if word in ("|", "||", "&&", ";", ">", ">>", "<", "2>&1", "2>"):
                raise Fault(f"'{word}' needs a shell", "add shell = true", value.span)
