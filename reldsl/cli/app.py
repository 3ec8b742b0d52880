"""The command line. Only Typer is imported here, so that --help starts at once."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from reldsl._version import __version__
from reldsl.cli.invocation import ExitStatus, Invocation
from reldsl.errors import ModelError, SimulatorError, bad_call
from reldsl.support.interrupts import leave_when_interrupted
from reldsl.support.portable import prepare_streams

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 converged, 1 the run failed, 2 a bad model or call, "
    "3 not converged, 4 a requirement is not met or is undecided, 130 interrupted.",
)
cache_app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(cache_app, name="cache", help="Inspect, export, import or clear stored runs.")


def _option(flag: str, metavar: str, help: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar=metavar, help=help, show_default=False)


ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A .rel file.")]
ModelFiles = Annotated[list[Path], typer.Argument(metavar="MODEL...", help="The .rel files.")]
Json = Annotated[bool, typer.Option("--json", help="Print strict JSON.")]
Method = Annotated[str | None, _option("--method", "M", "Use this engine instead of the file's.")]
Seed = Annotated[int | None, _option("--seed", "N", "Seed of the random numbers.")]
Values = Annotated[
    list[str] | None, _option("--set", "NAME=VALUE", "Override a const or threshold.")
]
Keys = Annotated[list[str] | None, _option("--solver", "KEY=VALUE", "Override a solver key.")]
Workers = Annotated[int | None, _option("--workers", "N", "Simulator runs at once.")]
Scheduler = Annotated[str | None, _option("--scheduler", "ADDRESS", "Run on this Dask cluster.")]
CacheFile = Annotated[Path | None, _option("--cache", "FILE", "Use this store of runs.")]
NoCache = Annotated[bool, typer.Option("--no-cache", help="Neither read nor store runs.")]
Report = Annotated[Path | None, _option("--report", "FILE.html", "Also write a report.")]
CaseFile = Annotated[Path | None, _option("--cases", "FILE", "Take the cases from this table.")]
Simulator = Annotated[
    str | None, _option("--simulator", "NAME", "Which one, if there are several.")
]


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        print(error, file=sys.stderr)
        raise typer.Exit(ExitStatus.BAD_CALL) from None
    except SimulatorError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(ExitStatus.FAILED) from None
    except MemoryError:
        print("error: out of memory; use smaller 'samples'", file=sys.stderr)
        raise typer.Exit(ExitStatus.FAILED) from None
    except KeyboardInterrupt:
        raise typer.Exit(ExitStatus.INTERRUPTED) from None


@contextmanager
def _loading() -> Iterator[None]:
    """Imports make objects by the hundred thousand and no garbage, so none is looked for among them."""
    is_first = "numpy" not in sys.modules
    gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
        gc.enable()


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"reldsl {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print it.")
    ] = False,
) -> None:
    """Failure probabilities, with honest intervals, from declarative models."""


def _add_solving_command(name: str, designs: bool, help: str) -> None:
    @app.command(name, help=help)
    def command(
        model: ModelFile,
        json: Json = False,
        method: Method = None,
        seed: Seed = None,
        values: Values = None,
        keys: Keys = None,
        workers: Workers = None,
        scheduler: Scheduler = None,
        cache: CacheFile = None,
        no_cache: NoCache = False,
        report: Report = None,
        csv: Annotated[
            Path | None,
            _option("--csv", "FILE", "Also write the cases, or else the curves, as CSV."),
        ] = None,
        cases: CaseFile = None,
    ) -> None:
        with _reporting():
            with _loading():
                from reldsl.cli import solving

            flags = {"method": method, "seed": seed, "workers": workers}
            invocation = Invocation.read(model, values, keys, flags, scheduler, cache, no_cache)
            raise typer.Exit(
                solving.solve(replace(invocation, cases=cases), json, report, csv, designs)
            )


_add_solving_command(
    "solve",
    False,
    "Compute a model's failure probability and shown values. This runs any code the model names.",
)
_add_solving_command(
    "design",
    True,
    "Find the design that just meets a model's requirements, or the cheapest that does.",
)


@app.command()
def sweep(
    model: ModelFile,
    axes: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME=V1,V2,...", help="Or NAME=START:STOP:COUNT. A second one gives a grid."
        ),
    ],
    json: Json = False,
    method: Method = None,
    seed: Seed = None,
    values: Values = None,
    keys: Keys = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cache: CacheFile = None,
    no_cache: NoCache = False,
    report: Report = None,
    csv: Annotated[Path | None, _option("--csv", "FILE", "Also write the table as CSV.")] = None,
    cases: CaseFile = None,
) -> None:
    """Solve for several values of a threshold or constant, or of two."""
    with _reporting():
        with _loading():
            from reldsl.cli import solving

        flags = {"method": method, "seed": seed, "workers": workers}
        invocation = Invocation.read(model, values, keys, flags, scheduler, cache, no_cache)
        raise typer.Exit(solving.sweep(replace(invocation, cases=cases), axes, json, report, csv))


@app.command()
def run(
    model: ModelFile,
    values: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=VALUE]...", help="For a variable, const or threshold."),
    ] = None,
    at: Annotated[
        str,
        _option(
            "--at",
            "PLACE",
            "Where the other variables stand: median (the default) or design_point.",
        ),
    ] = "median",
    method: Method = None,
    seed: Seed = None,
    constants: Values = None,
    keys: Keys = None,
    scheduler: Scheduler = None,
    cache: CacheFile = None,
    no_cache: NoCache = False,
) -> None:
    """Make one run, and show its inputs, its outputs with their text, and the margins."""
    with _reporting():
        with _loading():
            from reldsl.cli import running

        flags, values = {"method": method, "seed": seed}, [*(constants or ()), *(values or ())]
        invocation = Invocation.read(model, values, keys, flags, scheduler, cache, no_cache, "run")
        running.run(invocation, at)


@app.command()
def check(models: ModelFiles, cases: CaseFile = None) -> None:
    """Show diagnostics, the variables as understood and the plan. Runs nothing."""
    with _reporting():
        with _loading():
            from reldsl.cli import inspecting

        raise typer.Exit(inspecting.check(models, cases))


@app.command()
def fmt(
    models: ModelFiles,
    check: Annotated[
        bool, typer.Option("--check", help="Change nothing; exit 1 if untidy.")
    ] = False,
) -> None:
    """Tidy the layout of models, keeping comments and meaning."""
    with _reporting():
        from reldsl.cli import formatting

        raise typer.Exit(formatting.format_files(models, check))


@app.command()
def lsp(
    # Some editors pass it to every server.
    stdio: Annotated[bool, typer.Option("--stdio", hidden=True)] = True,
) -> None:
    """Serve an editor over standard input and output. Runs nothing."""
    with _reporting():
        if find_spec("pygls") is None:
            help = "in reldsl's folder, run: pip install '.[lsp]'"
            raise bad_call("the language server needs the package pygls", help)
        from reldsl.lsp.server import serve

        raise typer.Exit(serve())


@cache_app.command("info")
def cache_info(model: ModelFile, cache: CacheFile = None, json: Json = False) -> None:
    """Count the stored runs of a model's simulators."""
    with _reporting():
        with _loading():
            from reldsl.cli import caching

        caching.info(model, cache, json)


@cache_app.command("export")
def cache_export(
    model: ModelFile,
    file: Annotated[Path | None, typer.Argument(help="Default: standard output.")] = None,
    simulator: Simulator = None,
    cache: CacheFile = None,
) -> None:
    """Write the stored runs of the simulator, as it is now, as CSV."""
    with _reporting():
        with _loading():
            from reldsl.cli import caching

        caching.export(model, cache, simulator, file)


@cache_app.command("import")
def cache_import(
    model: ModelFile,
    file: Annotated[
        Path, typer.Argument(help="A CSV file with a column for each input and output.")
    ],
    simulator: Simulator = None,
    cache: CacheFile = None,
) -> None:
    """Store runs that you already have."""
    with _reporting():
        with _loading():
            from reldsl.cli import caching

        caching.import_runs(model, cache, simulator, file)


@cache_app.command("clear")
def cache_clear(
    model: ModelFile,
    cache: CacheFile = None,
    failed: Annotated[
        bool, typer.Option("--failed", help="Only the runs that gave no value.")
    ] = False,
) -> None:
    """Delete the stored runs of a model's simulators."""
    with _reporting():
        with _loading():
            from reldsl.cli import caching

        caching.clear(model, cache, failed)


def main() -> None:
    prepare_streams()
    leave_when_interrupted()
    app(prog_name="reldsl")
