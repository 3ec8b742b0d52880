"""The report's table of variables: each as it was written, and what that comes to."""

from reldsl.messages.spelling import shortened
from reldsl.problem.problem import Problem
from reldsl.report.blocks import Block, Cell
from reldsl.report.text import number, quantity
from reldsl.report.variables import descriptions, variable_notes

# A list of data or of means may run for pages, and the model's text below has it whole.
_SHOWN_WIDTH, _SHOWN_STATEMENTS = 140, 30
_HEADS = ("variable", "as declared", "mean", "std", "c.o.v.", "5 %", "95 %")


def variables_block(problem: Problem) -> Block:
    rows: list[tuple[str | Cell, ...]] = []
    for variable in problem.declared.variables:
        unit, found = problem.units.get(variable.name, ""), descriptions(problem.declared, variable)
        for own in found:
            written = shortened(variable.written, _SHOWN_WIDTH) * (own is found[0])
            understood = own.distribution * (own.distribution not in written)
            mean, std, low, high = (
                quantity(value, unit, own.digits, like=max(abs(own.fractiles)))
                for value in (own.mean, own.std, *own.fractiles[::2])
            )
            rows.append(
                (
                    own.label,
                    Cell(written, understood),
                    *map(Cell, (mean, std, number(own.cov, 3), low, high)),
                )
            )
        if 1 < len(found) < variable.node.size:
            rows.append((f"{variable.node.size - len(found):,} more", *[""] * 6))
    statements = [shortened(own, _SHOWN_WIDTH) for own in problem.dependence[:_SHOWN_STATEMENTS]]
    statements += ["…"] * (len(problem.dependence) > len(statements))
    notes = [f"Dependence, as declared: {'; '.join(statements)}."] if statements else []
    return Block("", table=[_HEADS, *rows], notes=notes + variable_notes(problem.declared))
