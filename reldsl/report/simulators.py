"""The simulators behind a result: their code, their files with hashes, and their failed runs."""

from reldsl.findings.simulators import SimulatorRecord
from reldsl.problem.simulator import SimulatorSpec, column_names, sheet_name
from reldsl.report.blocks import Block, Cell, counted
from reldsl.report.text import number, unit_of

_SHOWN_FILES, _SHOWN_RUNS, _SHOWN_INPUTS, _INPUT_DIGITS = 200, 20, 12, 6
_COUNTED_AS = {
    "failure": "They count as failures of the structure (on_error = failure).",
    "safe": "They count as safe (on_error = safe).",
    "unknown": "They are taken to say nothing of the structure (on_error = unknown).",
    "stop": "They were probes far out, so the solve went on without them.",
}
_HASHES = (
    "The hashes are those of sha256sum, with the line ends of a text file taken as LF. Installed programs "
    "and packages are not covered, nor is a file that only they read."
)


def code_of(spec: SimulatorSpec) -> str:
    by_hand = f"run by hand, through {sheet_name(spec.name)}" * spec.manual
    return spec.python or spec.command or by_hand


def simulator_blocks(record: SimulatorRecord) -> list[Block]:
    spec, code = record.spec, code_of(record.spec) or "a function given from Python"
    facts = [f"It is {code}." if spec.manual or not code_of(spec) else f"It runs {code}."]
    facts += [f"Its version is {spec.version}."] if spec.version else []
    facts += [f"It reads the environment variables {', '.join(record.environment)}."] * bool(
        record.environment
    )
    facts += ["Every run gave a value."] * (not record.failed_count)
    files: list[tuple[str | Cell, ...]] = [
        (own.name, own.role, Cell(own.digest, is_code=True)) for own in record.files[:_SHOWN_FILES]
    ]
    if len(record.files) > len(files):
        files.append((f"{len(record.files) - len(files):,} more", "", ""))
    table = [("file", "role", "SHA-256"), *files] if files else []
    return [
        Block(f"Simulator {spec.name}", [" ".join(facts)], table, [_HASHES] * bool(files)),
        _failed_runs(record),
    ]


def _failed_runs(record: SimulatorRecord) -> Block:
    spec, count, shown = record.spec, record.failed_count, record.failed[:_SHOWN_RUNS]
    if not count:
        return Block("")
    names, units, rows = column_names(spec.inputs), {n: str(own) for n, own in spec.units}, []
    for place, run in enumerate(shown, 1):
        inputs = [
            f"{name} = {number(value, _INPUT_DIGITS)} {unit_of(name, units)}".rstrip().replace(
                " ", "\xa0"
            )
            for name, value in zip(names[:_SHOWN_INPUTS], run.inputs, strict=False)
        ]
        rows.append((str(place), ", ".join(inputs + ["…"] * (len(names) > len(inputs))), run.error))
    text = f"{counted(count, 'run')} gave no value. {_COUNTED_AS[spec.on_error]}"
    text += f" These are the first {len(shown)}." * (count > len(shown))
    return Block(f"Failed runs of {spec.name}", [text], [("", "inputs", "what went wrong"), *rows])
