"""What a solve gives back."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from reldsl.errors import bad_call
from reldsl.estimates.status import Status
from reldsl.problem.problem import Problem
from reldsl.problem.simulator import RunTable
from reldsl.results.findings.grounds import Grounds
from reldsl.results.report.figure_data import Portraits, Scene
from reldsl.support.arrays import Array


class Later:
    """Stands for a field of a result until that is first read."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self.compute = compute


class Answers(Protocol):
    """What a result asks of the model that it was solved from."""

    @property
    def problem(self) -> Problem: ...

    def runs(self) -> dict[str, Array]: ...

    def sample(self, count: Any, given: Any) -> dict[str, Array]: ...

    def predict(self, columns: Any) -> dict[str, dict[str, Array]]: ...


@dataclass(frozen=True, repr=False)
class Result:
    """The fields of `reldsl solve --json`; docs/results.md explains each."""

    pf: float | None
    beta: float | None
    interval: list[float] | None
    cov: float | None
    converged: bool
    stop_reason: str
    warnings: list[str]
    method: str
    plan: str
    seed: int
    calls: int
    new_calls: int
    iterations: int
    failed_runs: int
    design_point: dict[str, float] | None
    importance: dict[str, float] | None
    regions: list[dict[str, Any]]
    limit_shares: dict[str, float]
    values: dict[str, Any]
    seconds: float
    version: str
    model_hash: str
    curve: dict[str, Any] | None
    history: list[dict[str, Any]]
    runs_by: dict[str, int] | None = None
    surrogate: dict[str, str] | None = None
    stopping_rule_met: bool | None = None
    units: dict[str, str] = field(default_factory=dict)
    requirements: list[dict[str, str]] = field(default_factory=list)
    limits: dict[str, dict[str, Any]] = field(default_factory=dict)
    alpha: dict[str, float] | None = None
    factors: dict[str, float | None] | None = None
    sensitivity: dict[str, dict[str, float | None]] | None = None
    design: dict[str, dict[str, Any]] | None = None
    prior: dict[str, Any] | None = None
    posterior: dict[str, dict[str, float | None]] | None = None
    over: dict[str, Any] | None = None
    over_intervals: dict[str, list[list[float]]] | None = None
    met_until: list[dict[str, Any]] | None = None
    calls_by: dict[str, int] | None = None
    shown: dict[str, dict[str, Any]] = field(default_factory=dict)
    cost: float | None = None
    cost_interval: list[float] | None = None
    label: str | None = None
    rank: int | None = None
    carried: dict[str, str] | None = None
    cases: "list[Result] | None" = None
    # In β, what its worst requirement has to spare. None without one, or if that is not known.
    _spare: float | None = field(default=None, compare=False)
    # Equally likely values of each shown random value, for its histogram.
    _outlines: dict[str, Array] = field(default_factory=dict, compare=False)
    _scene: Scene | None = field(default=None, compare=False)
    _portraits: Portraits | None = field(default=None, compare=False)
    _grounds: Grounds = field(default_factory=Grounds, compare=False)
    # The runs of each simulator, and of the black box that several make up.
    _tables: list[RunTable] | None = field(default=None, compare=False)
    _joint_runs: RunTable | None = field(default=None, compare=False)
    # It holds the compiled model, and so is neither stored nor pickled. `asdict` leaves a function as it is.
    _solved: Callable[[], Answers] | None = field(default=None, compare=False)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            if name == "__dict__":
                self._complete()
            value = object.__getattribute__(self, name)
            if isinstance(value, Later):
                object.__setattr__(self, name, value := value.compute())
            return value

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solved": None}

    def _complete(self) -> "Result":
        """Computes the fields that still wait, and so lets go of the samples behind them."""
        for name in object.__getattribute__(self, "__dict__"):
            getattr(self, name)
        return self

    def _with(self, **changes: Any) -> "Result":
        """A copy with changes, as `dataclasses.replace`, but the fields that wait go on waiting."""
        return Result(**object.__getattribute__(self, "__dict__") | changes)

    @property
    def _status(self) -> Status:
        return Status.of({"stop_reason": self.stop_reason, "converged": self.converged})

    def to_dict(self) -> dict[str, Any]:
        """The JSON fields, as plain lists, dicts, numbers and strings."""
        names = [field.name for field in fields(self) if not field.name.startswith("_")]
        return {name: _plain(getattr(self, name)) for name in names}

    @property
    def _answers(self) -> Answers:
        if self._solved is None:
            message = "a result that was copied or unpickled has no model to ask"
            raise bad_call(message, "solve again; stored runs are not paid for twice")
        return self._solved()

    @property
    def runs(self) -> dict[str, Array]:
        """The simulator's runs as columns: its inputs, its outputs and `chosen_by`."""
        return self._answers.runs()

    def sample(self, n: int, given: str | None = None) -> dict[str, Array]:
        """Columns of the variables and named values at `n` equally likely points, given the observations;
        with `given="failure"`, at failing ones. Outputs come from the surrogate, and no run is made."""
        return self._answers.sample(n, given)

    def predict(self, columns: Any) -> dict[str, dict[str, Array]]:
        """For each output, the surrogate's `mean` and `std` at columns of the simulator's inputs."""
        return self._answers.predict(columns)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes the report, as one HTML file."""
        from reldsl.files.writing import check_writable, write_text
        from reldsl.results.report.contents import solve_page

        problem, beside = self._answers.problem, (self._scene, self._portraits, self._outlines)
        check_writable(Path(path), Path(problem.source.name))
        write_text(Path(path), solve_page(problem, self.to_dict(), *beside, self._grounds))

    def plot(self) -> list[Any]:
        """The Matplotlib figures of the result, as in the report."""
        from reldsl.results.report.cases import case_figures
        from reldsl.results.report.figures import result_figures
        from reldsl.results.report.shown_figures import shown_figures

        fields = self.to_dict()
        figures = [*case_figures(fields), *shown_figures(fields, self._outlines)]
        return [own for _, own in (*figures, *result_figures(fields, self._scene, self._portraits))]

    def __str__(self) -> str:
        from reldsl.results.report.summary import summary_text

        return summary_text(self.to_dict())

    def __repr__(self) -> str:
        shown = (
            *(("pf", "interval") if self.limits else ("shown",)),
            "converged",
            "method",
            "calls",
        )
        return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def _repr_html_(self) -> str:
        from reldsl.results.report.page import notebook_table

        return notebook_table(self.to_dict())


def _plain(value: Any) -> Any:
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
