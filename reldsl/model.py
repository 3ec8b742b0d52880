"""The Python interface."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import product
from pathlib import Path
from typing import Any

from reldsl.errors import Diagnostic, bad_call
from reldsl.language.compiler.pipeline import Compiled, compile_model
from reldsl.language.syntax.imports import Whole, with_imports
from reldsl.language.syntax.parser import parse, read_source, text_source
from reldsl.problem.problem import Problem
from reldsl.result import Result
from reldsl.simulators.resources import Resources, check_bound
from reldsl.simulators.storing.database import default_path
from reldsl.simulators.storing.store import Store
from reldsl.solving.planner import Plan, check_solver, plan
from reldsl.studies.cases import CaseStudy
from reldsl.studies.study import Study, Sweep
from reldsl.studies.variants import Variants
from reldsl.support.interrupts import watching

Cache = bool | str | os.PathLike[str]


@dataclass(frozen=True)
class _Recipe:
    """All that a model is compiled from."""

    whole: Whole
    is_file: bool
    functions: Mapping[str, Callable[..., Any]]
    # A table in place of the model's own cases, or False to leave those out.
    cases: Path | bool = True
    values: Mapping[str, Any] = field(default_factory=dict)
    # A model given as text has no folder for a store; it and its variants share this one.
    passing_store: Callable[[], Store] = field(default_factory=lambda: cache(lambda: Store(None)))


def compile(
    source: str | os.PathLike[str],
    *,
    simulators: Mapping[str, Callable[..., Any]] | None = None,
    cases: str | os.PathLike[str] | None = None,
) -> "Model":
    """Compile a model from a path or from its text. None of the model's code is run.

    `simulators` gives the function for each block that names no `python` or `command`. `cases` is a
    table of cases, in place of any that the model names. Raises `ModelError` with every diagnostic.
    """
    if not isinstance(cases, str | os.PathLike | None):
        raise bad_call(f"a table of cases is a path, not {type(cases).__name__}")
    return _compiled(source, simulators, True if cases is None else Path(cases))


def without_cases(path: Path) -> "Model":
    """The model with its constants as they are declared."""
    return _compiled(path, None, False)


def _compiled(
    source: str | os.PathLike[str],
    simulators: Mapping[str, Callable[..., Any]] | None,
    cases: Path | bool,
) -> "Model":
    if not isinstance(source, str | os.PathLike):
        raise bad_call(f"a model is a path or text, not {type(source).__name__}")
    for name, function in (simulators or {}).items():
        if not callable(function):
            raise bad_call(f"simulator '{name}' must be given a function, not {function!r}")
    functions = dict(simulators or {})
    if (
        isinstance(source, str)
        and re.search(r"[\r\n=]|^\s*$", source)
        and not os.path.isfile(source)
    ):
        return Model(
            _Recipe(with_imports(parse(text_source(source)), Path.cwd()), False, functions, cases)
        )
    path = Path(source)
    whole = with_imports(parse(read_source(path)), path.absolute().parent, path)
    return Model(_Recipe(whole, True, functions, cases))


class Model:
    """A compiled model, made by `reldsl.compile`."""

    def __init__(self, recipe: _Recipe) -> None:
        self._recipe = recipe
        self._compiled: Compiled = compile_model(
            recipe.whole, recipe.values, recipe.functions, check_solver, recipe.cases
        )

    def __repr__(self) -> str:
        return f"<reldsl.Model {self._recipe.whole.source.name}>"

    @property
    def warnings(self) -> list[Diagnostic]:
        """What the compiler found doubtful but not wrong."""
        return list(self._compiled.warnings)

    @cached_property
    def distribution(self) -> Any:
        """The joint distribution of all variables, as an OpenTURNS object."""
        from reldsl.problem.joint import joint_distribution

        return joint_distribution(self._compiled.problem.declared)

    def with_values(self, /, **values: Any) -> "Model":
        """The same model with other values for constants or thresholds, of which a vector may have another
        length; or with a SciPy or OpenTURNS distribution for a variable."""
        return Model(replace(self._recipe, values={**self._recipe.values, **values}))

    def solve(
        self, *, cache: Cache = True, client: Any = None, progress: bool = False, **solver: Any
    ) -> Result:
        """Solve, with solver keys as keywords. Ctrl-C gives a partial result.

        `cache` is a store file, or False for none. `client` is a Dask client or a scheduler's
        address. Raises `ModelError` for a bad key and `SimulatorError` for a failed run.
        """
        if self._compiled.cases:
            cases = CaseStudy(self._compiled, self._variants, solver)
            with self._resources(cache, client, is_shared=True) as resources:
                return cases.solve(Study(resources, progress))
        single = Sweep(self._compiled, self._variants, [{}], solver)
        with self._resources(cache, client, is_shared=False) as resources:
            return single.results(Study(resources, progress))[0]

    def design(
        self, *, cache: Cache = True, client: Any = None, progress: bool = False, **solver: Any
    ) -> Result:
        """Find the values of the `design` constants that just meet the requirements, or the
        cheapest that do. The result is a solve there, with the values in its `design`."""
        from reldsl.studies.design.design import design
        from reldsl.studies.design.space import DesignSpace

        if self._compiled.cases:
            cases = CaseStudy(self._compiled, self._variants, solver)
            with self._resources(cache, client, is_shared=True) as resources:
                return cases.design(Study(resources, progress))
        space, chosen = DesignSpace(self._compiled, self._variants), self._plan(solver)
        with self._resources(cache, client, is_shared=True) as resources:
            return design(space, chosen, Study(resources, progress))

    def sweep(
        self,
        name: str,
        values: Iterable[float],
        *second: Any,
        cache: Cache = True,
        client: Any = None,
        progress: bool = False,
        **solver: Any,
    ) -> list[Result]:
        """Solve for each value of a threshold or constant. The solves share their runs.

        A second name and its values give a grid, in which the second changes fastest.
        """
        if second and (len(second) != 2 or not isinstance(second[0], str) or second[0] == name):
            raise bad_call(
                "a grid takes two different names", 'write sweep("a", [1, 2], "b", [3, 4])'
            )
        axes = dict([(name, values), second] if second else [(name, values)])
        return self._sweep(axes, cache, client, progress, **solver)

    def _sweep(
        self,
        axes: Mapping[str, Iterable[float]],
        /,
        cache: Cache,
        client: Any,
        progress: bool,
        **solver: Any,
    ) -> list[Result]:
        places = [dict(zip(axes, place, strict=True)) for place in product(*axes.values())]
        if self._compiled.cases:
            return self._sweep_of_cases(places, cache, client, progress, solver)
        sweep = Sweep(self._compiled, self._variants, places, solver)
        with self._resources(cache, client, is_shared=True) as resources:
            return sweep.results(Study(resources, progress))

    def _sweep_of_cases(
        self,
        places: list[dict[str, float]],
        cache: Cache,
        client: Any,
        progress: bool,
        solver: Mapping[str, Any],
    ) -> list[Result]:
        models, results = [self.with_values(**place) for place in places], list[Result]()
        compiled = [model._compiled for model in models]
        with self._resources(cache, client, is_shared=True) as resources:
            for model in models:
                cases = CaseStudy(model._compiled, model._variants, solver, compiled)
                results.append(cases.solve(Study(resources, progress)))
                if results[-1]._status.is_halt:
                    break
        return results

    @property
    def _variants(self) -> Variants:
        return Variants(self._recipe.whole, self._recipe.values, self._recipe.functions)

    def _plan(self, solver: Mapping[str, Any]) -> Plan:
        return plan(self._compiled.problem, self._compiled.solver, solver)

    @contextmanager
    def _resources(
        self, cache: Cache, client: Any, is_shared: bool, problem: Problem | None = None
    ) -> Iterator[Resources]:
        problem, recipe = problem or self._compiled.problem, self._recipe
        check_bound(problem)
        store, run_root = None, None
        with watching() as interrupt, ExitStack() as stack:
            is_stored = any(s.spec.cache for s in problem.simulators) and (cache or is_shared)
            if is_stored and cache is True and not recipe.is_file:
                store = recipe.passing_store()
            elif is_stored:
                path = (
                    default_path(problem.folder)
                    if cache is True
                    else Path(cache)
                    if cache
                    else None
                )
                run_root = path.parent / "runs" if path and cache is True else None
                store = stack.enter_context(closing(Store(path)))
            yield Resources(store, run_root, client, interrupt)
