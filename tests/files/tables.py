"""One sample, and the means to write it down and to see what a model makes of it."""

from typing import NamedTuple

import numpy as np
from helpers import write

import reldsl

# In MPa, to a tenth.
CORES = (38 + 4 * np.random.default_rng(5).standard_normal(32)).round(1).tolist()
PSI = 4.4482216152605 / 0.0254**2 / 1e6


class Seen(NamedTuple):
    # In rising order; None if the model was refused.
    values: list[float] | None
    said: str

    def is_of(self, values, rel=1e-9):
        same_size = self.values is not None and len(self.values) == len(values)
        return same_size and np.allclose(self.values, sorted(values), rtol=rel, atol=0)


def seen(folder, table, data='"t.csv"', unit="MPa", before=""):
    """The values that a fit is given, and all that the compiler says but of their number and fit."""
    if table is not None:
        (folder / "t.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
    declared = f" [{unit}]" * bool(unit)
    text = f"{before}\nV ~ Normal(data = {data}){declared}\nlimit g fails when V <= 1{declared}"
    try:
        model = reldsl.compile(write(folder, m_rel=text))
    except reldsl.ModelError as error:
        values, diagnostics = None, error.diagnostics
    else:
        values = model._compiled.problem.declared.variables[-1].fit.values.tolist()
        diagnostics = model.warnings
    said = [f"{own.message} ({own.help})" for own in diagnostics]
    return Seen(
        values, "\n".join(s for s in said if "fitted to only" not in s and "badly" not in s)
    )


def column(heading, values=CORES):
    return "\n".join([heading, *map(str, values)]) + "\n"
