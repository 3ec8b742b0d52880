"""One model with other values of its constants, as sweeps, designs and cases need it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from reldsl.files.text import files_as_read
from reldsl.language.compiler.pipeline import Compiled, compile_cost, compile_model, of_the_cost
from reldsl.language.syntax.imports import Whole
from reldsl.problem.graph import Node
from reldsl.solving.planner import check_solver

# An optimiser comes back to its points, and cases often share a cost.
_KEPT_COSTS = 4096


@dataclass(frozen=True)
class Variants:
    """Compiles the model without its cases. Once it has done so, it can be sent to another machine."""

    whole: Whole
    values: Mapping[str, Any]
    functions: Mapping[str, Callable[..., Any]]
    _files: dict[str, bytes] = field(default_factory=dict)
    _costs: dict[tuple[tuple[str, Any], ...], Node | None] = field(default_factory=dict)

    def __call__(self, values: Mapping[str, Any]) -> Compiled:
        with files_as_read(self._files):
            given = {**self.values, **values}
            return compile_model(self.whole, given, self.functions, check_solver, cases=False)

    def at(self, values: Mapping[str, Any]) -> "Variants":
        """Those of the model with these values."""
        return replace(self, values={**self.values, **values})

    def cost(self, values: Mapping[str, float]) -> Node | None:
        """The formula of `minimize`, in a small part of the time. None if it takes the whole model."""
        if self._of_cost is None:
            return None
        part, names = self._of_cost
        given = {name: own for name, own in {**self.values, **values}.items() if name in names}
        if (key := tuple((name, repr(own)) for name, own in given.items())) not in self._costs:
            if len(self._costs) >= _KEPT_COSTS:
                self._costs.clear()
            with files_as_read(self._files):
                self._costs[key] = compile_cost(part, given)
        return self._costs[key]

    @cached_property
    def _of_cost(self) -> tuple[Whole, set[str]] | None:
        part = of_the_cost(self.whole)
        return (part, {own.statement.name.text for own in part.statements}) if part else None
